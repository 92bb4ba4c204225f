//! Watches across shards.
//!
//! A watch is made of *legs*. A leg follows one shard's log for as long as that shard owns some part
//! of the range. The shard marks each [step](Step) of a move that touches the range, and a [`Merger`],
//! on any node, makes one stream of the legs:
//!
//! ```text
//! shard 0   ── a=1 ── b=1 ── step 1 ── b=2 ── step 2 ┤          a moves in step 1, and b in step 2
//!                              │ starts a leg    │ the legs meet
//! shard 1                      ├───── a=2 ─── step 2 ── b=3 ──▶
//! ```
//!
//! The watch's cursor is that of each leg. It needs no map, since the steps are in the logs.
//!
//! # Starting
//!
//! The first legs are those of the owners under one version of the map, and each starts before any
//! later step. The map may be old, so the watch gives its first cursor only once every leg has reached
//! the end that its log had when it was opened. Until then the rows that a step brings count as initial
//! contents, since they may have left their shard before it copied them.
//!
//! # Invariants
//!
//! 1. A step is passed by the legs at both of its ends together. So a key's changes on its new shard
//!    come after those on its old one, and every key of the range is with exactly one leg.
//! 2. Every log has its steps in the order of their versions. So the earliest step that is not yet
//!    passed can be reached by both of its legs, and they never wait in a circle.
//! 3. A shard that loses its last part of the range and later gets another has a new leg. The two may
//!    be open at once, but no record of its log counts for both.

mod cursor;
mod leg;
mod merger;
#[cfg(all(test, not(feature = "race-tests")))]
mod tests;
mod wire;

pub(super) use cursor::is_of_shards;
pub use leg::{Leg, LegWatcher, Report};
pub(super) use leg::{Marker, Step};
pub use merger::{Merger, Shards};
