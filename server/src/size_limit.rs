//! The limit on the size of a request.
//!
//! tonic has one too, but it answers `OUT_OF_RANGE` and leaves the transaction open, so a commit
//! sent behind an oversized write would commit without it. This one watches the gRPC length
//! prefixes go by, reads the `txn_id` off the front of a message that is too large, and ends that
//! transaction. The message is never buffered.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Body as HttpBody, Frame};
use prost::encoding::decode_varint;
use tonic::Status;
use tonic::body::Body;

use crate::unary::Unary;

/// A compression flag and a 32-bit length.
const PREFIX_BYTES: usize = 5;
/// Field 1 as a varint, which is `txn_id` in every unary request of the `Database` service.
const TXN_ID_TAG: u8 = 0x08;
const TXN_ID_BYTES: usize = 11;

pub(crate) fn limit(
    request: http::Request<Body>,
    bytes: usize,
    unary: &Arc<Unary>,
) -> http::Request<Body> {
    let unary = unary.clone();
    request.map(|inner| Body::new(Limited { inner, framing: Framing::new(bytes), unary }))
}

struct Limited {
    inner: Body,
    framing: Framing,
    unary: Arc<Unary>,
}

impl HttpBody for Limited {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        loop {
            if let Some((bytes, txn)) = self.framing.refusal() {
                self.unary.abort(txn);
                let limit = bytesize::ByteSize(self.framing.limit as u64);
                let why = format!("a request of {bytes} bytes is over the limit of {limit:.0}");
                return Poll::Ready(Some(Err(Status::resource_exhausted(why))));
            }
            let data = match ready!(Pin::new(&mut self.inner).poll_frame(cx)) {
                Some(Ok(frame)) => match frame.into_data() {
                    Ok(data) => data,
                    Err(trailers) => return Poll::Ready(Some(Ok(trailers))),
                },
                other => return Poll::Ready(other),
            };
            let passed = self.framing.feed(&data);
            if passed > 0 {
                return Poll::Ready(Some(Ok(Frame::data(data.slice(..passed)))));
            }
        }
    }
}

/// Follows the message boundaries in a gRPC body.
struct Framing {
    limit: usize,
    /// What is left of the current message.
    remaining: usize,
    /// The prefix of the next message, and its first bytes if it is too large.
    head: Vec<u8>,
}

impl Framing {
    fn new(limit: usize) -> Self {
        Self { limit, remaining: 0, head: Vec::new() }
    }

    fn length(&self) -> Option<usize> {
        let length = self.head.get(1..PREFIX_BYTES)?.try_into().ok()?;
        Some(u32::from_be_bytes(length) as usize)
    }

    /// Returns how many leading bytes of `data` may be passed on. The last byte of an oversized
    /// message's prefix is not, so the decoder never reserves room for that message.
    fn feed(&mut self, data: &[u8]) -> usize {
        let mut passed = 0;
        let mut rest = data;
        while !rest.is_empty() {
            let skipped = self.remaining.min(rest.len());
            self.remaining -= skipped;
            rest = &rest[skipped..];
            passed += skipped;
            let Some(&byte) = rest.split_off_first() else { break };
            self.head.push(byte);
            match self.length() {
                None => passed += 1,
                Some(length) if length <= self.limit => {
                    passed += 1;
                    self.remaining = length;
                    self.head.clear();
                }
                Some(_) if self.refusal().is_some() => break,
                Some(_) => {}
            }
        }
        passed
    }

    /// The size and the transaction of an oversized message, once enough of it has been seen.
    fn refusal(&self) -> Option<(usize, u64)> {
        let length = self.length()?;
        let front = self.head.get(PREFIX_BYTES..PREFIX_BYTES + TXN_ID_BYTES.min(length))?;
        let txn = front.strip_prefix(&[TXN_ID_TAG]).and_then(|mut id| decode_varint(&mut id).ok());
        Some((length, txn.unwrap_or(0)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_the_transaction_of_an_oversized_message_however_the_body_is_cut() {
        let small = [&[0, 0, 0, 0, 20][..], &[9; 20]].concat();
        let large = [&[0, 0, 0, 0, 21, TXN_ID_TAG, 0x81, 0x01][..], &[9; 18]].concat();
        let body = [&small[..], &[0; PREFIX_BYTES], &small, &large].concat();
        for size in 1..body.len() {
            let (mut framing, mut passed) = (Framing::new(20), 0);
            for chunk in body.chunks(size) {
                if framing.refusal().is_none() {
                    passed += framing.feed(chunk);
                }
            }
            assert_eq!(framing.refusal(), Some((21, 129)));
            assert_eq!(passed, body.len() - large.len() + PREFIX_BYTES - 1);
        }
    }
}
