//! The top layer, and the only one with threads: it takes calls from sessions, runs them on
//! workers, and holds their replies until the log has settled.
//!
//! ```text
//! Session ─▶ inbox ─▶ worker ─▶ outbox ─┬──────────────────▶ outlet
//!                                       └▶ held ─ a flush ─▶
//! ```
//!
//! A [`Machine`](machine::Machine) is all of these parts with nothing to run them. An [`Engine`]
//! gives it a pool of threads; a test steps it by hand.

mod contention;
mod engine;
#[cfg(any(all(test, not(feature = "race-tests")), fuzzing))]
#[allow(unreachable_pub)]
pub mod fuzz;
pub(crate) mod held;
pub(crate) mod hub;
pub(crate) mod inbox;
mod janitor;
pub(crate) mod load;
pub(crate) mod machine;
mod outlet;
pub(crate) mod pool;
mod restore;
mod seat;
mod session;
mod span;
pub(crate) mod stepper;
mod worker;

pub use engine::Engine;
pub use restore::{BackupContents, check_backup, restore};
pub use session::Session;
