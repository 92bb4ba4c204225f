//! Estimates of the memory that records and versions take.

use crate::base::Blob;

/// A record and its entries in both indexes, without what its newest version counts for.
const RECORD_BYTES: usize = 64;
const VERSION_BYTES: usize = 48;
/// An entry among the expiries, in a tree whose nodes are half full.
const EXPIRY_BYTES: usize = 40;

pub(crate) fn record_bytes(key: &[u8]) -> isize {
    (RECORD_BYTES + key.len()).cast_signed()
}

pub(crate) fn version_bytes(value: Option<&Blob>) -> isize {
    let bytes = |value: &Blob| value.heap_bytes() + value.expiry().map_or(0, |_| EXPIRY_BYTES);
    (VERSION_BYTES + value.map_or(0, bytes)).cast_signed()
}

/// What a key with this value adds to the data.
pub(crate) fn data_bytes(key: &[u8], value: Option<&Blob>) -> isize {
    key_bytes(key, value.map(|value| version_bytes(Some(value))))
}

/// The same, from the size of its newest version if that has a value.
pub(crate) fn key_bytes(key: &[u8], version: Option<isize>) -> isize {
    version.map_or(0, |bytes| record_bytes(key) + bytes)
}
