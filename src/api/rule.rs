//! Rules as callers state them: a class and bounds for the keys under a prefix.

use crate::base::Blob;

/// How the `orpe` protocol treats a key. The other protocols ignore it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum KeyClass {
    /// Reads come from a snapshot and are validated at commit.
    Optimistic = 1,
    /// An add is applied to the latest value at commit.
    Reconcile = 2,
    /// The key is locked when it is first read.
    Pessimistic = 3,
    /// An add reserves its amount at once, and then cannot fail the commit.
    Escrow = 4,
}

/// A class and bounds for the keys that start with a prefix.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rule {
    /// The prefix. An empty one covers every key.
    pub prefix: Blob,
    /// `None` treats the keys like those without a rule.
    pub class: Option<KeyClass>,
    /// The least value allowed.
    pub min: Option<i64>,
    /// The greatest value allowed.
    pub max: Option<i64>,
}
