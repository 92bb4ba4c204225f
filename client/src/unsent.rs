//! The calls that a transaction has yet to send.
//!
//! They are encoded as they are made, into one buffer. As messages, each key and each value would
//! take an allocation of its own. The numbers of the fields are those of `database.proto`.

use std::ops::Range;

use prost::Message;
use sennitdb_proto::v1;
use sennitdb_proto::wire::{Sink, field_size, size};

/// The kinds of call, by their field in `Call`. A reply has its response in the same field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Begin = 3,
    Read = 4,
    Write = 5,
    Scan = 6,
    Commit = 7,
    Abort = 8,
    Forget = 9,
}

/// A mutation, whose key is given beside it.
#[derive(Clone, Copy)]
pub(crate) enum Change<'a> {
    Put { value: &'a [u8], ttl_ms: u64 },
    Delete,
    DeleteRange { end: &'a [u8] },
    Add { delta: i64, ttl_ms: u64 },
    Check { value: Option<&'a [u8]> },
}

#[derive(Default)]
pub(crate) struct Unsent {
    /// The requests, one after the other.
    bytes: Vec<u8>,
    /// The kind of each, and where it starts.
    calls: Vec<(Kind, usize)>,
    /// How many of them have gone ahead of the others.
    sent: usize,
    /// Where the first key of a read or a write is.
    first_key: Option<Range<usize>>,
}

/// Most transactions send no more than this at once.
const USUAL_BYTES: usize = 192;
/// A buffer that has grown beyond this is not kept.
const KEPT_BYTES: usize = 4096;

impl Change<'_> {
    /// Its field in `Mutation`.
    fn field(self) -> u8 {
        match self {
            Self::Put { .. } => 1,
            Self::Delete => 2,
            Self::DeleteRange { .. } => 3,
            Self::Add { .. } => 4,
            Self::Check { .. } => 5,
        }
    }

    /// Writes what follows the key.
    fn put(self, sink: &mut impl Sink) {
        match self {
            Self::Put { value, ttl_ms } => {
                sink.bytes(2, value);
                sink.number(3, ttl_ms);
            }
            Self::Add { delta, ttl_ms } => {
                sink.signed(2, delta);
                sink.number(3, ttl_ms);
            }
            Self::DeleteRange { end: bytes } | Self::Check { value: Some(bytes) } => {
                sink.bytes(2, bytes)
            }
            Self::Delete | Self::Check { value: None } => {}
        }
    }
}

impl Unsent {
    pub(crate) fn len(&self) -> usize {
        self.calls.len() - self.sent
    }

    pub(crate) fn last_kind(&self) -> Option<Kind> {
        self.calls.last().map(|(kind, _)| *kind)
    }

    pub(crate) fn first_key(&self) -> Option<&[u8]> {
        self.first_key.clone().map(|range| &self.bytes[range])
    }

    /// Each with its encoded request.
    pub(crate) fn calls(&self) -> impl ExactSizeIterator<Item = (Kind, &[u8])> + Clone {
        (self.sent..self.calls.len()).map(|index| {
            let (kind, start) = self.calls[index];
            let end = self.calls.get(index + 1).map_or(self.bytes.len(), |(_, next)| *next);
            (kind, &self.bytes[start..end])
        })
    }

    /// Drops the first so many.
    pub(crate) fn advance(&mut self, calls: usize) {
        self.sent += calls;
        if self.len() == 0 {
            self.clear();
        }
    }

    pub(crate) fn clear(&mut self) {
        self.bytes.clear();
        self.bytes.shrink_to(KEPT_BYTES);
        self.calls.clear();
        (self.sent, self.first_key) = (0, None);
    }

    /// Starts a request, with the `txn_id` that each has as its first field.
    pub(crate) fn start(&mut self, kind: Kind, txn: u64) {
        self.bytes.reserve(USUAL_BYTES.saturating_sub(self.bytes.len()));
        self.calls.push((kind, self.bytes.len()));
        self.bytes.number(1, txn);
    }

    /// Adds a request whose own `txn_id` is 0.
    pub(crate) fn push(&mut self, kind: Kind, txn: u64, request: &impl Message) {
        self.start(kind, txn);
        request.encode_raw(&mut self.bytes);
    }

    fn put_key(&mut self, field: u8, key: &[u8]) {
        self.bytes.open(field, key.len());
        self.first_key.get_or_insert(self.bytes.len()..self.bytes.len() + key.len());
        self.bytes.extend_from_slice(key);
    }

    /// `flags` is the request without its keys. Returns the number of those.
    pub(crate) fn read<K: AsRef<[u8]>>(
        &mut self,
        txn: u64,
        keys: impl IntoIterator<Item = K>,
        flags: &v1::ReadRequest,
    ) -> usize {
        self.start(Kind::Read, txn);
        let count = keys.into_iter().map(|key| self.put_key(2, key.as_ref())).count();
        flags.encode_raw(&mut self.bytes);
        count
    }

    /// Adds a mutation to the last call, if that is a write and stays within `most_bytes`.
    pub(crate) fn mutate(&mut self, txn: u64, key: &[u8], change: Change, most_bytes: usize) {
        let inner = field_size(key.len()) + size(|size| change.put(size));
        let added = field_size(field_size(inner));
        let has_room = |&(kind, start): &(Kind, usize)| {
            kind == Kind::Write && self.bytes.len() - start + added <= most_bytes
        };
        if !self.calls.last().is_some_and(has_room) {
            self.start(Kind::Write, txn);
        }
        self.bytes.reserve(added);
        self.bytes.open(2, field_size(inner));
        self.bytes.open(change.field(), inner);
        self.put_key(1, key);
        change.put(&mut self.bytes);
    }
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;
    use v1::mutation::Kind as Wire;

    use super::*;

    #[test]
    fn requests_are_what_prost_would_make_of_them() {
        for (length, number) in [(1, 1), (110, 0), (127, -64), (128, i64::MIN), (20_000, i64::MAX)]
        {
            let (key, value) = (Bytes::from(vec![b'k'; length]), Bytes::from(vec![7; length + 1]));
            let (ttl_ms, delta, txn_id) = (number.cast_unsigned(), number, number.cast_unsigned());
            let (k, v) = (|| key.clone(), || value.clone());
            let changes = [
                (
                    Change::Put { value: &value, ttl_ms },
                    Wire::Put(v1::Put { key: k(), value: v(), ttl_ms }),
                ),
                (Change::Delete, Wire::Delete(v1::Delete { key: k() })),
                (
                    Change::DeleteRange { end: &value },
                    Wire::DeleteRange(v1::DeleteRange { start: k(), end: v() }),
                ),
                (Change::Add { delta, ttl_ms }, Wire::Add(v1::Add { key: k(), delta, ttl_ms })),
                (Change::Check { value: None }, Wire::Check(v1::Check { key: k(), value: None })),
                (
                    Change::Check { value: Some(b"") },
                    Wire::Check(v1::Check { key: k(), value: Some(Bytes::new()) }),
                ),
            ];
            let mut unsent = Unsent::default();
            changes.iter().for_each(|(change, _)| unsent.mutate(txn_id, &key, *change, usize::MAX));
            let flags = v1::ReadRequest { for_update: true, ..Default::default() };
            assert_eq!(unsent.read(txn_id, [&value, &key], &flags), 2);

            let mutations = changes.map(|(_, kind)| v1::Mutation { kind: Some(kind) }).into();
            let write =
                v1::WriteRequest { txn_id, mutations, ..Default::default() }.encode_to_vec();
            let read = v1::ReadRequest { txn_id, keys: vec![v(), k()], ..flags }.encode_to_vec();
            assert!(unsent.calls().eq([(Kind::Write, &write[..]), (Kind::Read, &read[..])]));
            assert_eq!(unsent.first_key(), Some(&key[..]));
        }
    }

    #[test]
    fn mutations_are_cut_into_calls_of_a_bounded_size() {
        let mut unsent = Unsent::default();
        for bytes in [40, 40, 40, 500, 40] {
            unsent.mutate(1, b"k", Change::Put { value: &vec![0; bytes], ttl_ms: 0 }, 100);
        }
        let count = |(_, request): (Kind, &[u8])| {
            v1::WriteRequest::decode(request).unwrap().mutations.len()
        };
        assert!(unsent.calls().map(count).eq([2, 1, 1, 1]));
        unsent.advance(3);
        assert!(unsent.calls().map(count).eq([1]));
    }
}
