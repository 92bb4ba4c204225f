//! The body of a request: read only while its connection has room, and refused if it is too large.
//!
//! tonic has a size limit too, but it answers `OUT_OF_RANGE` and leaves the transaction open, so a
//! commit sent behind an oversized write would commit without it. This one ends the transaction,
//! and never buffers the message.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Body as HttpBody, Frame};
use tonic::Status;
use tonic::body::Body;

use super::framing::{Framing, Refusal};
use crate::access::Caller;
use crate::connection::Connection;
use crate::gauge::{Charge, Waiter};
use crate::unary::Unary;

pub(super) struct Inbound {
    inner: Body,
    connection: Arc<Connection>,
    framing: Framing,
    /// The message that has not fully arrived.
    receiving: Option<Charge>,
    waiter: Waiter,
    /// Whose transaction a refusal ends.
    owner: Option<(Arc<Unary>, Caller)>,
}

impl Inbound {
    pub(super) fn new(
        inner: Body,
        connection: Arc<Connection>,
        (limit, is_session): (usize, bool),
        owner: Option<(Arc<Unary>, Caller)>,
    ) -> Self {
        let framing = Framing::new(limit, is_session);
        Self { inner, connection, framing, receiving: None, waiter: Waiter::default(), owner }
    }

    /// Returns how many leading bytes of `data` may be passed on.
    fn feed(&mut self, data: &[u8]) -> usize {
        let (gauge, receiving) = (&self.connection.receiving, &mut self.receiving);
        // Waiting for room could deadlock: the streams that wait would fill the connection's
        // window, and the messages that hold the room could never be completed.
        let passed = self.framing.feed(data, |bytes| {
            *receiving = None;
            *receiving = gauge.fits(bytes).then(|| gauge.charge(bytes));
            receiving.is_some()
        });
        receiving.take_if(|_| self.framing.is_between_messages());
        passed
    }

    fn refuse(&self, refusal: Refusal, txn_id: u64) -> Status {
        if let Some((unary, caller)) = &self.owner {
            unary.abort(caller.name(txn_id));
        }
        Status::resource_exhausted(match refusal {
            Refusal::TooLarge { bytes, limit } => {
                let limit = bytesize::ByteSize(limit as u64);
                format!("a request of {bytes} bytes is over the limit of {limit:.0}")
            }
            Refusal::TooManyParts { limit } => {
                format!("the request is over the limit of {limit} keys, mutations and other fields")
            }
            Refusal::NoRoom => "too many large requests are arriving at once for max-memory".into(),
        })
    }
}

impl HttpBody for Inbound {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let this = self.get_mut();
        loop {
            if let Some((refusal, txn_id)) = this.framing.refusal() {
                return Poll::Ready(Some(Err(this.refuse(refusal, txn_id))));
            }
            ready!(this.waiter.poll_room(&this.connection.unanswered, cx));
            let data = match ready!(Pin::new(&mut this.inner).poll_frame(cx)) {
                Some(Ok(frame)) => match frame.into_data() {
                    Ok(data) => data,
                    Err(trailers) => return Poll::Ready(Some(Ok(trailers))),
                },
                other => return Poll::Ready(other),
            };
            let passed = this.feed(&data);
            if passed > 0 {
                return Poll::Ready(Some(Ok(Frame::data(data.slice(..passed)))));
            }
        }
    }
}
