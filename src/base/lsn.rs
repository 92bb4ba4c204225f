//! Positions in the order in which commits become durable.

/// A log sequence number: the count of records appended up to and including one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Lsn(pub u64);
