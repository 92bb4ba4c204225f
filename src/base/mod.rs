//! The lowest layer: bytes, key ranges, time, synchronisation and counters. Nothing here knows
//! what a transaction is.

mod blob;
mod clock;
mod counter;
mod expiry;
mod histogram;
mod hot_table;
mod interval_tree;
mod key_range;
mod lsn;
mod prefetch;
#[cfg(test)]
#[cfg(feature = "race-tests")]
mod shuttled;
mod small_map;
pub(crate) mod sync;

pub use blob::Blob;
pub(crate) use blob::Quoted;
pub(crate) use clock::{Clock, Moment, SystemClock};
pub(crate) use counter::Counter;
pub(crate) use expiry::{Date, Expiry};
pub use histogram::Histogram;
pub(crate) use histogram::Timings;
pub(crate) use hot_table::HotTable;
pub(crate) use interval_tree::{EntryId, IntervalTree};
pub(crate) use key_range::{End, KeyRange};
pub(crate) use lsn::Lsn;
pub(crate) use prefetch::prefetch;
pub(crate) use small_map::{Cursor, SmallMap};

/// Handed to several threads with a task. Its maker learns that all are done when it is dropped.
pub(crate) type Token = sync::Arc<dyn Send + Sync>;
