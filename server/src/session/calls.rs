//! Decoding a frame of calls.
//!
//! `prost` builds a tree of messages, each with counted references into the frame, only for it to be
//! copied into the engine's requests. So the common calls are read straight from the bytes, if their
//! fields are known and in order, as every library writes them. All else is left to `prost`.

use bytes::Bytes;
use prost::Message;
use prost::encoding::decode_varint;
use sennitdb_engine::{Blob, Error, Mutation, Read, Request};
use sennitdb_proto::v1::{self, SessionRequest};
use tonic::Status;

use crate::convert;

/// A call that has yet to be checked against its caller's rights.
#[cfg_attr(test, derive(Debug))]
pub(super) struct Decoded {
    pub call_id: u64,
    pub quiet: bool,
    /// See [`convert::weight`].
    pub weight: usize,
    pub txn: u64,
    pub request: Result<Request, Error>,
}

/// Hands each call to `take`, until one is malformed or of an unknown kind.
pub(super) fn decode(frame: &Bytes, mut take: impl FnMut(Decoded)) -> Result<(), Status> {
    let malformed = |error: prost::DecodeError| Status::internal(error.to_string());
    let mut calls = Fields(frame);
    while let Some(call) = calls.present(1) {
        take(match common_call(call) {
            Some(decoded) => decoded,
            None => any_call(v1::Call::decode(frame.slice_ref(call)).map_err(malformed)?)?,
        });
    }
    if calls.end().is_none() {
        for call in SessionRequest::decode(frame.slice_ref(calls.0)).map_err(malformed)?.calls {
            take(any_call(call)?);
        }
    }
    Ok(())
}

fn any_call(v1::Call { call_id, quiet, request }: v1::Call) -> Result<Decoded, Status> {
    // Such a call names no transaction to end, so it has to end them all.
    let unknown = || format!("call {call_id} has no request that this server knows");
    let request = request.ok_or_else(|| Status::invalid_argument(unknown()))?;
    let weight = convert::weight(&request);
    let (txn, request) = convert::unchecked(request);
    Ok(Decoded { call_id, quiet, weight, txn, request })
}

/// The numbers are those of `database.proto`.
fn common_call(bytes: &[u8]) -> Option<Decoded> {
    let mut call = Fields(bytes);
    let (call_id, quiet, before) = (call.number(1), call.flag(2), call.0.len());
    let (kind, mut fields) = call.last()?;
    let txn = fields.number(1);
    let (request, parts) = match kind {
        3 => {
            let (isolation, read_only) = (fields.number(2) as i32, fields.flag(3));
            (convert::begin(v1::BeginRequest { isolation, read_only, ..Default::default() }), 0)
        }
        4 => {
            let mut read = Read::default();
            read.keys.extend(std::iter::from_fn(|| fields.present(2).map(Blob::new)));
            (read.for_update, read.unchecked) = (fields.flag(3), fields.flag(4));
            let keys = read.keys.len();
            (Ok(Request::Read(read)), keys)
        }
        5 => {
            let mut mutations = Vec::new();
            while let Some(bytes) = fields.present(2) {
                mutations.push(mutation(bytes)?);
            }
            let count = mutations.len();
            (convert::write(mutations, fields.bytes(3)), count)
        }
        7 => (convert::commit(fields.bytes(2)), 0),
        _ => return None,
    };
    let weight = convert::weight_of(before, parts);
    fields.end().map(|()| Decoded { call_id, quiet, weight, txn, request })
}

fn mutation(bytes: &[u8]) -> Option<Mutation> {
    let (kind, mut fields) = Fields(bytes).last()?;
    let key = Blob::new(fields.bytes(1));
    let mutation = match kind {
        1 => Mutation::PutExpiring { key, value: fields.bytes(2).into(), ttl_ms: fields.number(3) },
        2 => Mutation::Delete { key },
        4 => Mutation::AddExpiring { key, delta: fields.signed(2), ttl_ms: fields.number(3) },
        5 => Mutation::Check { key, value: fields.present(2).map(Blob::new) },
        _ => return None,
    };
    fields.end().map(|()| mutation)
}

/// What is left of a message. Each method takes the named field if that is next and whole, so
/// anything unexpected stays, and makes [`Fields::end`] fail.
struct Fields<'a>(&'a [u8]);

/// The wire types.
const NUMBER: u8 = 0;
const BYTES: u8 = 2;

impl<'a> Fields<'a> {
    /// The number that follows `key`, and what follows that.
    #[inline]
    fn after(&self, key: u8) -> Option<(u64, &'a [u8])> {
        match self.0.strip_prefix(&[key])? {
            [small @ ..0x80, rest @ ..] => Some(((*small).into(), rest)),
            mut rest => decode_varint(&mut rest).ok().map(|number| (number, rest)),
        }
    }

    fn number(&mut self, field: u8) -> u64 {
        let Some((number, rest)) = self.after(field << 3 | NUMBER) else { return 0 };
        self.0 = rest;
        number
    }

    fn flag(&mut self, field: u8) -> bool {
        self.number(field) != 0
    }

    fn signed(&mut self, field: u8) -> i64 {
        let zigzag = self.number(field);
        (zigzag >> 1).cast_signed() ^ -(zigzag & 1).cast_signed()
    }

    fn present(&mut self, field: u8) -> Option<&'a [u8]> {
        let (length, rest) = self.after(field << 3 | BYTES)?;
        let bytes;
        (bytes, self.0) = rest.split_at_checked(length.try_into().ok()?)?;
        Some(bytes)
    }

    fn bytes(&mut self, field: u8) -> &'a [u8] {
        self.present(field).unwrap_or_default()
    }

    /// The one field that is left, which is a message, with its number.
    fn last(mut self) -> Option<(u8, Self)> {
        let field = self.0.first().filter(|key| **key < 0x80)? >> 3;
        let message = self.present(field)?;
        self.end().map(|()| (field, Self(message)))
    }

    fn end(&self) -> Option<()> {
        self.0.is_empty().then_some(())
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use v1::call::Request as Wire;
    use v1::mutation::Kind;

    use super::*;

    fn text() -> impl Strategy<Value = Bytes> {
        prop_oneof![Just(vec![]), vec(any::<u8>(), 1..4), vec(any::<u8>(), 120..140)]
            .prop_map(Into::into)
    }

    fn number() -> impl Strategy<Value = u64> {
        prop_oneof![Just(0), 1..300u64, any::<u64>()]
    }

    fn mutation() -> impl Strategy<Value = v1::Mutation> {
        (0..5, text(), text(), number(), number()).prop_map(|(kind, key, value, number, ttl_ms)| {
            let kind = match kind {
                0 => Kind::Put(v1::Put { key, value, ttl_ms }),
                1 => Kind::Delete(v1::Delete { key }),
                2 => Kind::Add(v1::Add { key, delta: number.cast_signed(), ttl_ms }),
                _ => Kind::Check(v1::Check { key, value: (kind == 3).then_some(value) }),
            };
            v1::Mutation { kind: Some(kind) }
        })
    }

    fn call() -> impl Strategy<Value = v1::Call> {
        let parts = (vec(text(), 0..3), vec(mutation(), 0..3), text(), -1..7);
        (0..4, number(), number(), any::<[bool; 3]>(), parts).prop_map(
            |(kind, call_id, txn_id, [quiet, first, second], (keys, mutations, key, isolation))| {
                let request = match kind {
                    0 => Wire::Begin(v1::BeginRequest {
                        txn_id,
                        isolation,
                        read_only: first,
                        ..Default::default()
                    }),
                    1 => Wire::Read(v1::ReadRequest {
                        txn_id,
                        keys,
                        for_update: first,
                        unchecked: second,
                    }),
                    2 => Wire::Write(v1::WriteRequest { txn_id, mutations, idempotency_key: key }),
                    _ => Wire::Commit(v1::CommitRequest { txn_id, idempotency_key: key }),
                };
                v1::Call { call_id, quiet, request: Some(request) }
            },
        )
    }

    /// A message that is not in its shortest form weighs what it takes.
    fn without_weight(decoded: Decoded) -> String {
        format!("{:?}", Decoded { weight: 0, ..decoded })
    }

    proptest! {
        #[test]
        fn common_calls_take_the_short_way_to_the_same_result(call in call()) {
            let short = common_call(&call.encode_to_vec());
            prop_assert_eq!(format!("{short:?}"), format!("{:?}", any_call(call).ok()));
        }

        #[test]
        fn any_frame_means_what_it_means_to_prost(
            calls in vec(call(), 1..3),
            damage in vec((any::<usize>(), 0..60u8, any::<bool>()), 0..3),
        ) {
            let mut frame = SessionRequest { calls }.encode_to_vec();
            for (place, byte, is_inserted) in damage {
                // Half of it goes to the first few bytes, where the keys and lengths are dense.
                let place = place / 2 % if place % 2 == 0 { frame.len() } else { frame.len().min(16) };
                if is_inserted { frame.insert(place, byte) } else { frame[place] = byte }
            }
            let expected = SessionRequest::decode(&frame[..]).ok().and_then(|frame| {
                frame.calls.into_iter().map(|call| any_call(call).ok().map(without_weight)).collect()
            });
            let mut found = Vec::new();
            let decoded = decode(&frame.into(), |call| found.push(without_weight(call)));
            prop_assert_eq!(decoded.ok().map(|()| found), expected);
        }
    }
}
