//! Estimates of the memory that records and versions take.

use crate::base::Blob;

/// A record's header and its entries in both indexes.
const RECORD_BYTES: usize = 112;
const VERSION_BYTES: usize = 48;

pub(crate) fn record_bytes(key: &[u8]) -> isize {
    (RECORD_BYTES + key.len()).cast_signed()
}

pub(crate) fn version_bytes(value: Option<&Blob>) -> isize {
    (VERSION_BYTES + value.map_or(0, Blob::heap_bytes)).cast_signed()
}

/// What a key with this value adds to the data.
pub(crate) fn data_bytes(key: &[u8], value: Option<&Blob>) -> isize {
    key_bytes(key, value.map(|value| version_bytes(Some(value))))
}

/// The same, from the size of its newest version if that has a value.
pub(crate) fn key_bytes(key: &[u8], version: Option<isize>) -> isize {
    version.map_or(0, |bytes| record_bytes(key) + bytes)
}
