//! Decoding a frame of calls.
//!
//! `prost` builds a tree of messages, each with counted references into the frame, only for it to be
//! copied into the engine's requests. So the common calls are read straight from the bytes, if their
//! fields are known and in order, as every library writes them. All else is left to `prost`.

use std::collections::VecDeque;

use bytes::Bytes;
use prost::Message;
use sennitdb_engine::{Blob, Call, Mutation, Read, Request, Tag};
use sennitdb_proto::v1::{self, SessionRequest};
use sennitdb_proto::wire::Fields;
use tonic::Status;

use crate::convert;

/// What the stream needs to know about a call when its reply comes back.
pub(super) struct Slip {
    pub call_id: u64,
    pub quiet: bool,
    /// See [`convert::weight`].
    pub weight: usize,
}

impl From<Slip> for Tag {
    fn from(slip: Slip) -> Self {
        Self(slip.call_id, (slip.weight as u64) << 1 | u64::from(slip.quiet))
    }
}

impl From<Tag> for Slip {
    fn from(Tag(call_id, packed): Tag) -> Self {
        Self { call_id, quiet: packed & 1 == 1, weight: (packed >> 1) as usize }
    }
}

/// Adds each call to `calls`, until one is malformed or of an unknown kind. They have yet to be checked
/// against their caller's rights.
pub(super) fn decode(frame: &Bytes, calls: &mut VecDeque<Call>) -> Result<(), Status> {
    let malformed = |error: prost::DecodeError| Status::internal(error.to_string());
    let mut rest = Fields(frame);
    while let Some(call) = rest.present(1) {
        if add_common_call(call, calls).is_none() {
            calls.push_back(any_call(v1::Call::decode(frame.slice_ref(call)).map_err(malformed)?)?);
        }
    }
    if rest.end().is_none() {
        for call in SessionRequest::decode(frame.slice_ref(rest.0)).map_err(malformed)?.calls {
            calls.push_back(any_call(call)?);
        }
    }
    Ok(())
}

fn any_call(v1::Call { call_id, quiet, request }: v1::Call) -> Result<Call, Status> {
    // Such a call names no transaction to end, so it has to end them all.
    let unknown = || format!("call {call_id} has no request that this server knows");
    let request = request.ok_or_else(|| Status::invalid_argument(unknown()))?;
    let slip = Slip { call_id, quiet, weight: convert::weight(&request) };
    let (txn, request) = convert::unchecked(request);
    Ok(Call::new(slip.into(), txn, request.unwrap_or_else(Request::Reject)))
}

/// The numbers are those of `database.proto`.
fn add_common_call(bytes: &[u8], calls: &mut VecDeque<Call>) -> Option<()> {
    let mut call = Fields(bytes);
    let (call_id, quiet, before) = (call.number(1), call.flag(2), call.0.len());
    let (kind, mut fields) = call.last()?;
    let txn = fields.number(1);
    let (request, parts) = match kind {
        3 => (Request::Begin(convert::plain_begin(fields.number(2) as i32, fields.flag(3))?), 0),
        4 => {
            let mut read = Read::default();
            read.keys = room_for(&fields);
            while let Some(key) = fields.present(2) {
                read.keys.push(Blob::new(key));
            }
            (read.for_update, read.unchecked) = (fields.flag(3), fields.flag(4));
            let keys = read.keys.len();
            (Request::Read(read), keys)
        }
        5 => {
            let mut mutations = room_for(&fields);
            while let Some(bytes) = fields.present(2) {
                mutations.push(mutation(bytes)?);
            }
            let count = mutations.len();
            (convert::write(mutations, fields.bytes(3)).ok()?, count)
        }
        7 => (convert::commit(fields.bytes(2)).ok()?, 0),
        _ => return None,
    };
    fields.end()?;
    let slip = Slip { call_id, quiet, weight: convert::weight_of(before, parts) };
    calls.push_back(Call::new(slip.into(), txn, request));
    Some(())
}

/// A list for the keys or the mutations that are next, which are usually few.
fn room_for<T>(fields: &Fields) -> Vec<T> {
    Vec::with_capacity(fields.0.len().min(4))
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
        prop_oneof![Just(0), 1..300u64, (any::<u64>(), 0..64).prop_map(|(bits, cut)| bits >> cut)]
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
    fn without_weight(mut call: Call) -> String {
        call.tag = Slip { weight: 0, ..call.tag.into() }.into();
        format!("{call:?}")
    }

    proptest! {
        #[test]
        fn common_calls_take_the_short_way_to_the_same_result(call in call()) {
            let mut short = VecDeque::new();
            add_common_call(&call.encode_to_vec(), &mut short);
            let long = any_call(call).ok().filter(|it| !matches!(it.request, Request::Reject(_)));
            prop_assert_eq!(format!("{short:?}"), format!("{:?}", long.as_slice()));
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
            let mut found = VecDeque::new();
            let decoded = decode(&frame.into(), &mut found);
            let found = Vec::from_iter(found.into_iter().map(without_weight));
            prop_assert_eq!(decoded.ok().map(|()| found), expected);
        }
    }
}
