//! The frames of the `Session` stream, as bytes.
//!
//! Calls come encoded, and each response is decoded by whoever has waited for it. So only the
//! envelopes are handled here, with the numbers that their fields have in `database.proto`.

use std::collections::VecDeque;

use bytes::{Buf, BufMut, Bytes};
use prost::Message;
use sennitdb_proto::v1::SessionResponse;
use sennitdb_proto::wire::{Fields, Sink, field_size, size};
use tonic::Status;
use tonic::codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};

use crate::unsent::Kind;

const FAILURE: u8 = 2;
/// What a frame has room for at first.
const USUAL_BYTES: usize = 4096;

/// The calls that wait for the transport.
pub(crate) struct Queue {
    /// Each a `SessionRequest`, with the highest id in it.
    frames: VecDeque<(Vec<u8>, u64)>,
    /// A frame takes no call that would make it larger than this, unless that is its first.
    frame_bytes: usize,
}

impl Queue {
    pub(crate) fn new(frame_bytes: usize) -> Self {
        Self { frames: VecDeque::new(), frame_bytes }
    }

    pub(crate) fn push(&mut self, call_id: u64, quiet: bool, (kind, request): (Kind, &[u8])) {
        let start = |sink: &mut usize| put_start(sink, call_id, quiet);
        let bytes = size(start) + field_size(request.len());
        let (frame, last_id) = match self.frames.back_mut() {
            Some(last) if last.0.len() + field_size(bytes) <= self.frame_bytes => last,
            _ => self.frames.push_back_mut((Vec::with_capacity(USUAL_BYTES), 0)),
        };
        *last_id = call_id.max(*last_id);
        frame.open(1, bytes);
        put_start(frame, call_id, quiet);
        frame.bytes(kind as u8, request);
    }

    pub(crate) fn pop(&mut self) -> Option<(Vec<u8>, u64)> {
        self.frames.pop_front()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.frames.is_empty()
    }

    pub(crate) fn clear(&mut self) {
        self.frames.clear();
    }
}

fn put_start(sink: &mut impl Sink, call_id: u64, quiet: bool) {
    sink.number(1, call_id);
    sink.number(2, quiet.into());
}

/// The `response` of a reply, still encoded.
#[derive(Default)]
pub(crate) struct Answer {
    field: u8,
    bytes: Bytes,
}

impl Answer {
    pub(crate) fn is_failure(&self) -> bool {
        self.field == FAILURE
    }

    /// `None` unless it is a well-formed response to that kind of call.
    pub(crate) fn to<M: Message + Default>(self, kind: Kind) -> Option<M> {
        (self.field == kind as u8).then(|| self.decode())?
    }

    pub(crate) fn decode<M: Message + Default>(self) -> Option<M> {
        M::decode(self.bytes).ok()
    }

    /// Whether this release knows its kind.
    pub(crate) fn is_known(&self) -> bool {
        self.field != 0
    }
}

/// Hands `take` each reply of a `SessionResponse`, with its call id. Returns `None` if the frame is
/// malformed.
pub(crate) fn each_reply(frame: &Bytes, mut take: impl FnMut(u64, Answer)) -> Option<()> {
    let rest = each_plain_reply(frame, &mut take);
    if rest.is_empty() {
        return Some(());
    }
    // `prost` drops the fields that this release does not know, and puts the others in order.
    let plain = SessionResponse::decode(rest).ok()?.encode_to_vec().into();
    each_plain_reply(&plain, &mut take).is_empty().then_some(())
}

/// Stops at the first reply with anything unexpected in its envelope, and returns what is left.
fn each_plain_reply<'f>(frame: &'f Bytes, take: &mut impl FnMut(u64, Answer)) -> &'f [u8] {
    let mut replies = Fields(frame);
    loop {
        let rest = replies.0;
        let Some(mut reply) = replies.present(1).map(Fields) else { return rest };
        let call_id = reply.number(1);
        let is_bare = reply.end().is_some();
        match reply.last() {
            Some((field, Fields(bytes))) if (FAILURE..=Kind::Abort as u8).contains(&field) => {
                take(call_id, Answer { field, bytes: frame.slice_ref(bytes) });
            }
            None if is_bare => take(call_id, Answer::default()),
            _ => return rest,
        }
    }
}

/// Lets tonic carry frames as they are.
pub(crate) struct Raw;

impl Codec for Raw {
    type Encode = Vec<u8>;
    type Decode = Bytes;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

impl Encoder for Raw {
    type Item = Vec<u8>;
    type Error = Status;

    fn encode(&mut self, frame: Vec<u8>, out: &mut EncodeBuf<'_>) -> Result<(), Status> {
        out.put_slice(&frame);
        Ok(())
    }
}

impl Decoder for Raw {
    type Item = Bytes;
    type Error = Status;

    fn decode(&mut self, frame: &mut DecodeBuf<'_>) -> Result<Option<Bytes>, Status> {
        Ok(Some(frame.copy_to_bytes(frame.remaining())))
    }
}

#[cfg(test)]
mod tests {
    use sennitdb_proto::v1::{self, call, reply};

    use super::*;

    #[test]
    fn calls_are_cut_into_frames_that_prost_reads() {
        let (mut queue, mut expected) = (Queue::new(300), Vec::new());
        for (call_id, key_bytes) in [(1, 0), (200, 130), (0, 100), (u64::MAX, 100), (5, 400)] {
            let commit =
                v1::CommitRequest { txn_id: 7, idempotency_key: vec![1; key_bytes].into() };
            queue.push(call_id, call_id < 2, (Kind::Commit, &commit.encode_to_vec()));
            expected.push(v1::Call {
                call_id,
                quiet: call_id < 2,
                request: Some(call::Request::Commit(commit)),
            });
        }
        let frame = |calls: &[v1::Call]| v1::SessionRequest { calls: calls.into() }.encode_to_vec();
        let frames = [
            (frame(&expected[..3]), 200),
            (frame(&expected[3..4]), u64::MAX),
            (frame(&expected[4..]), 5),
        ];
        assert!(std::iter::from_fn(|| queue.pop()).eq(frames));
    }

    #[test]
    fn replies_are_found_among_the_fields_of_a_later_release() {
        let written = v1::WriteResponse { sums: vec![-3], ..Default::default() };
        let reply =
            v1::Reply { call_id: 300, response: Some(reply::Response::Write(written.clone())) };
        // A number, bytes and four bytes, in the fields 15, 14 and 13.
        let unknown = [15 << 3, 1, 14 << 3 | 2, 1, 9, 13 << 3 | 5, 1, 2, 3, 4];
        let mut frame = unknown.to_vec();
        for reply in [[&unknown[..], &reply.encode_to_vec(), &unknown].concat(), unknown.into()] {
            frame.bytes(1, &reply);
        }
        let (frame, mut found) = (Bytes::from(frame), Vec::new());
        each_reply(&frame, |id, answer| {
            found.push((id, answer.is_known(), answer.to(Kind::Write)))
        })
        .unwrap();
        assert_eq!(found, [(300, true, Some(written)), (0, false, None)]);
        assert_eq!(each_reply(&frame.slice(..frame.len() - 1), |_, _| {}), None);
    }
}
