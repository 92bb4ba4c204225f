//! Encoding a frame of replies.
//!
//! Values and rows go straight from the store's bytes into the frame. `prost` would need a copy of
//! each in a message of its own first. It encodes all the other replies.

use prost::Message;
use sennitdb_engine::{Blob, Entry, Reply, Response};
use sennitdb_proto::v1;
use sennitdb_proto::wire::{Sink, field_size, size};

use crate::access::Grant;
use crate::convert;

/// The numbers of the fields, as in `database.proto`.
const REPLIES: u8 = 1;
const READ: u8 = 4;
const WRITE: u8 = 5;
const SCAN: u8 = 6;
const COMMIT: u8 = 7;

/// A reply whose size is known, and stays the same while it waits for a frame.
pub(super) enum Outgoing {
    /// `bytes` is the size of the body.
    Common {
        call_id: u64,
        body: Body,
        bytes: usize,
    },
    Other(Box<v1::Reply>),
}

pub(super) enum Body {
    /// Each with its `ttl_ms` in the second list, which is empty if none expires.
    Values(Vec<Option<Blob>>, Vec<u64>),
    Page(Vec<Entry>, Vec<u64>, bool),
    /// With its sums.
    Written(Vec<i64>),
    Committed,
}

fn put_value(sink: &mut impl Sink, value: Option<&Blob>, ttl_ms: u64) {
    value.into_iter().for_each(|value| sink.bytes(1, value));
    sink.number(2, ttl_ms);
}

fn put_entry(sink: &mut impl Sink, entry: &Entry, ttl_ms: u64) {
    sink.bytes(1, &entry.key);
    if !entry.value.is_empty() {
        sink.bytes(2, &entry.value);
    }
    sink.number(3, ttl_ms);
}

/// The clock is read only here, since the size of a time to live changes as it runs down.
fn ttls<'a>(values: impl Iterator<Item = Option<&'a Blob>> + Clone) -> Vec<u64> {
    let ttls = values.map(|value| value.map_or(0, convert::ttl_ms));
    if ttls.clone().any(|ms| ms > 0) { ttls.collect() } else { Vec::new() }
}

impl Body {
    fn put(&self, sink: &mut impl Sink) {
        let or_never = |ttls: &[u64], index: usize| ttls.get(index).copied().unwrap_or(0);
        match self {
            Self::Values(values, ttls) => {
                for (index, value) in values.iter().enumerate() {
                    let (value, ttl_ms) = (value.as_ref(), or_never(ttls, index));
                    sink.open(1, size(|bytes| put_value(bytes, value, ttl_ms)));
                    put_value(sink, value, ttl_ms);
                }
            }
            Self::Page(entries, ttls, more) => {
                for (index, entry) in entries.iter().enumerate() {
                    let ttl_ms = or_never(ttls, index);
                    sink.open(1, size(|bytes| put_entry(bytes, entry, ttl_ms)));
                    put_entry(sink, entry, ttl_ms);
                }
                sink.number(2, (*more).into());
            }
            Self::Written(sums) => sink.packed_signed(3, sums),
            Self::Committed => {}
        }
    }

    fn field(&self) -> u8 {
        match self {
            Self::Values(..) => READ,
            Self::Page(..) => SCAN,
            Self::Written(_) => WRITE,
            Self::Committed => COMMIT,
        }
    }

    fn take(reply: &mut Reply) -> Option<Self> {
        Some(match reply.result.as_mut().ok()? {
            Response::Values(values) => {
                let ttls = ttls(values.iter().map(Option::as_ref));
                Self::Values(std::mem::take(values), ttls)
            }
            Response::Page { entries, more } => {
                let ttls = ttls(entries.iter().map(|entry| Some(&entry.value)));
                Self::Page(std::mem::take(entries), ttls, *more)
            }
            Response::Written => Self::Written(convert::sums(reply)),
            Response::Committed => Self::Committed,
            _ => return None,
        })
    }
}

impl Outgoing {
    /// Takes the result out of `reply`.
    pub(super) fn new(call_id: u64, reply: &mut Reply, grant: &Grant) -> Self {
        let Some(body) = Body::take(reply) else {
            let response = Some(convert::response(reply, grant));
            return Self::Other(v1::Reply { call_id, response }.into());
        };
        Self::Common { call_id, bytes: size(|bytes| body.put(bytes)), body }
    }

    /// The size of the `Reply`.
    pub(super) fn len(&self) -> usize {
        match self {
            Self::Common { call_id, bytes, .. } => {
                size(|size| size.number(1, *call_id)) + field_size(*bytes)
            }
            Self::Other(reply) => reply.encoded_len(),
        }
    }

    /// Adds it to a `SessionResponse`.
    pub(super) fn append_to(&self, frame: &mut Vec<u8>) {
        let bytes = self.len();
        frame.open(REPLIES, bytes);
        frame.reserve(bytes);
        match self {
            Self::Common { call_id, body, bytes } => {
                frame.number(1, *call_id);
                frame.open(body.field(), *bytes);
                body.put(frame);
            }
            Self::Other(reply) => reply.encode_raw(frame),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::channel;

    use sennitdb_engine::{Call, Config, Engine, Mutation, Read, Request, Scan, Tag};

    use super::*;

    /// Times to live run down between two encodings, so they are only told from none.
    fn rounded(mut reply: v1::Reply) -> v1::Reply {
        match &mut reply.response {
            Some(v1::reply::Response::Read(read)) => {
                read.values.iter_mut().for_each(|it| it.ttl_ms = it.ttl_ms.div_ceil(1 << 30));
            }
            Some(v1::reply::Response::Scan(scan)) => {
                scan.entries.iter_mut().for_each(|it| it.ttl_ms = it.ttl_ms.div_ceil(1 << 30));
            }
            _ => {}
        }
        reply
    }

    #[test]
    fn replies_are_what_prost_would_make_of_them() {
        let engine = Engine::open(&Config::in_memory()).unwrap();
        let (sender, replies) = channel();
        let session = engine.session(move |batch| sender.send(batch).unwrap());
        let call = |request| {
            session.submit([Call::new(Tag::default(), Call::AUTOCOMMIT, request)]);
            replies.recv().unwrap().remove(0)
        };
        let keys = Vec::from_iter((1..200).map(|length| Blob::new(&vec![b'k'; length])));
        let put = |(index, key): (usize, &Blob)| Mutation::PutExpiring {
            key: key.clone(),
            value: Blob::new(&vec![7; index * index / 2]),
            ttl_ms: if index % 5 == 4 { 1 << 30 } else { 0 },
        };
        let mut requests = vec![Request::Write(keys[..190].iter().enumerate().map(put).collect())];
        for (count, limit) in [(0, 1), (3, 3), (199, 0)] {
            let (mut read, mut scan) = (Read::default(), Scan::default());
            (read.keys, scan.limit) = (keys[..count].into(), limit);
            requests.extend([Request::Read(read), Request::Scan(scan)]);
        }
        for deltas in [&[-1][..], &[0, 63, 1, i64::MAX - 64], &[1 << 40; 30]] {
            let add = |delta: &i64| Mutation::Add { key: "sum".into(), delta: *delta };
            let reset = Mutation::Delete { key: "sum".into() };
            requests.push(Request::Write(deltas.iter().map(add).chain([reset]).collect()));
        }
        requests.extend([Request::Commit, Request::Begin(Default::default())]);
        let grant = Grant::new(crate::access::Role::Admin, Vec::new());
        for (request, call_id) in
            requests.into_iter().zip([0, 1, 300, u64::MAX].into_iter().cycle())
        {
            let mut frame = Vec::new();
            Outgoing::new(call_id, &mut call(request.clone()), &grant).append_to(&mut frame);
            let found = v1::SessionResponse::decode(&frame[..]).unwrap();
            assert_eq!(found.encode_to_vec(), frame);
            let response = Some(convert::response(&mut call(request), &grant));
            let found = Vec::from_iter(found.replies.into_iter().map(rounded));
            assert_eq!(found, [rounded(v1::Reply { call_id, response })]);
        }
    }
}
