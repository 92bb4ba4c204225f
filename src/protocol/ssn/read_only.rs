//! Transactions that are declared read-only. They read from a snapshot, also under `rc-ssn`.
//!
//! A short one is tracked like any other, so it costs the writers of other keys nothing. A writer of
//! what it has read gives way to it, so it aborts only if it comes to a key after the writer that
//! has spoiled its snapshot. A long one would do that too often, so from some point on its snapshot is
//! protected like a [safe](crate::protocol::common::safe_snapshot) one. It stays tracked, since a
//! commit before that point may have made the snapshot unsafe already.

use std::str::FromStr;

use crate::api::Setting;

pub(super) const SAFE_SNAPSHOTS: Setting = Setting::new::<Protected>(
    "ssn-safe-snapshots",
    "long",
    "Which read-only transactions are kept from aborting, at the cost of writers: long, true (all) or false (none)",
);

/// A transaction is long once it has read this many keys and rows.
pub(super) const LONG_READS: usize = if cfg!(test) { 5 } else { 256 };

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Protected {
    None,
    Long,
    /// From their first read on, so that they need no tracking.
    All,
}

impl FromStr for Protected {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        match name {
            "false" => Ok(Self::None),
            "long" => Ok(Self::Long),
            "true" => Ok(Self::All),
            _ => Err("expected long, true or false"),
        }
    }
}
