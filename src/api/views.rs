//! What an operator can see of contention: the hottest keys and the open transactions.

use std::sync::Arc;
use std::time::Duration;

use super::{Isolation, KeyClass};
use crate::base::Blob;

/// A key that transactions have met on.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct HotKey {
    /// The key.
    pub key: Blob,
    /// The aborts over it, since it became one of the keys that are followed.
    pub conflicts: u64,
    /// The calls that waited for it, in the same time.
    pub waits: u64,
    /// How it is treated now, if the protocol has classes.
    pub class: Option<KeyClass>,
    /// Why it has that class, in words that may change between releases.
    pub reason: Option<&'static str>,
}

/// A transaction that is open.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct OpenTransaction {
    /// Names it to [`Engine::abort`](crate::Engine::abort). No call can be made under this id.
    pub id: u64,
    /// Its label.
    pub label: Option<Arc<str>>,
    /// The level granted.
    pub isolation: Isolation,
    /// The time since it began.
    pub age: Duration,
    /// The time since its last call ended, or zero while one runs or waits.
    pub idle: Duration,
    /// The number of keys that it has written.
    pub writes: usize,
    /// What it is waiting for.
    pub waits_for: Option<WaitsFor>,
}

/// What a transaction is waiting for.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct WaitsFor {
    /// The key.
    pub key: Blob,
    /// The [`OpenTransaction::id`] of the transaction that has to end first.
    pub transaction: u64,
    /// That transaction's label.
    pub label: Option<Arc<str>>,
}
