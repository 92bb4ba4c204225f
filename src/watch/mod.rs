//! Watches: the changes to a range of keys, read from the log.
//!
//! Commits know nothing of watches. One [`Dispatcher`] reads each durable record once, finds the
//! watches whose range has a written key, and puts the change in their mailboxes:
//!
//! ```text
//!                     ┌ live: one pass over new records serves them all ┐
//! log ─▶ dispatcher ──┤                                                 ├─▶ mailbox ─▶ Watcher
//!                     └ behind: each reads on from a place of its own   ┘
//! ```
//!
//! A watch whose mailbox is full leaves the live ones, and from then on costs only its place in the
//! log. When its reader asks for more it catches up, from the disk if need be, and rejoins them.
//!
//! In a cluster, a watch is merged from one of these on each shard that has part of its range: see
//! [`across`].
//!
//! # Initial contents
//!
//! They need no snapshot. The watch notes the log position `base`, and copies the keys that have
//! not changed since. It then replays the log from `base` to where the log was when the copy ended,
//! which brings in all the others. Only then does it give its first cursor.
//!
//! # Invariants
//!
//! 1. Only durable records are sent, so no crash takes back a change or a cursor.
//! 2. A watch has been given exactly the changes before its place, each once and in log order.
//! 3. A cursor names a whole record. Every prefix of the log is a consistent state, so a copy is
//!    consistent at every cursor. It is a state that a crash could have left. Under a protocol whose
//!    serial order is not that of its commits, it need not be a prefix of the serial order.

mod across;
pub(crate) mod cursor;
mod dispatcher;
mod follower;
mod mailbox;
mod pace;
mod registry;

pub use across::{Leg, LegWatcher, Merger, Report, Shards};
pub(crate) use dispatcher::Dispatcher;
#[cfg(all(test, not(feature = "race-tests")))]
pub(crate) use dispatcher::Round;
pub use registry::Watcher;
pub(crate) use registry::Watches;
