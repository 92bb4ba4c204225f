//! The body of a request: read only while its connection has room, and refused if it is too large.
//!
//! tonic has a size limit too, but it answers `OUT_OF_RANGE` and leaves the transaction open, so a
//! commit sent behind an oversized write would commit without it. Here a call whose body is not
//! read to its end, for whatever reason, ends its transaction.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Body as HttpBody, Frame};
use tokio::sync::OwnedSemaphorePermit;
use tonic::Status;
use tonic::body::Body;

use super::framing::{Framing, Refusal};
use crate::access::{Caller, Lease, Leased};
use crate::connection::Connection;
use crate::gauge::{Charge, Waiter};
use crate::unary::Unary;

/// Smaller messages are not counted: the charge for their stream covers them.
const COUNTED_BYTES: usize = 16 << 10;
/// What a refused call takes until it is answered.
const REFUSED_BYTES: usize = 4 << 10;

pub(super) struct Inbound {
    inner: Body,
    connection: Arc<Connection>,
    framing: Framing,
    /// What the decoder holds, and the number of the message up to which that is.
    receiving: Option<(Charge, u64)>,
    /// Held while a message waits for room.
    place: Option<OwnedSemaphorePermit>,
    waiters: [Waiter; 3],
    /// Whose transaction to end. It is cleared at the end of the body.
    owner: Option<(Arc<Unary>, Caller)>,
    leased: Leased,
}

impl Inbound {
    pub(super) fn new(
        inner: Body,
        connection: Arc<Connection>,
        (limit, is_session): (usize, bool),
        owner: Option<(Arc<Unary>, Caller)>,
        lease: Lease,
    ) -> Self {
        let (framing, waiters) = (Framing::new(limit, is_session), Default::default());
        Self {
            inner,
            connection,
            framing,
            receiving: None,
            place: None,
            waiters,
            owner,
            leased: Leased::new(lease),
        }
    }

    /// Ends the transaction of a call that is refused, which takes the frame that names it.
    /// Returns its id, or 0.
    pub(super) async fn discard(mut self) -> u64 {
        // On this gauge, a client that never sends the frames is closed for being stuck.
        let _waiting = self.connection.receiving.charge(REFUSED_BYTES);
        if self.owner.is_some() {
            std::future::poll_fn(|cx| self.poll_leased(cx)).await;
        }
        self.framing.txn_id()
    }

    /// Ready once more of the body may be read.
    fn poll_room(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Status>> {
        let ((bytes, message), connection) = (self.framing.held(), &*self.connection);
        // A unary call's first frame is read in any case, since it names the transaction.
        if message == 0 && self.owner.is_some() {
            return Poll::Ready(Ok(()));
        }
        self.receiving.take_if(|(_, charged)| *charged != message || bytes == 0);
        if bytes >= COUNTED_BYTES && self.receiving.is_none() {
            let Poll::Ready(charge) = self.waiters[0].poll_charge(&connection.receiving, bytes, cx)
            else {
                if self.place.is_none() {
                    let place = connection.waiting_messages.clone().try_acquire_owned();
                    let why = "too many large requests are arriving at once for max-memory";
                    self.place = Some(place.map_err(|_| Status::resource_exhausted(why))?);
                }
                return Poll::Pending;
            };
            (self.receiving, self.place) = (Some((charge, message)), None);
        }
        ready!(self.waiters[1].poll_room(&connection.untaken, cx));
        self.waiters[2].poll_room(&connection.unanswered, cx).map(Ok)
    }

    fn poll_data(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        loop {
            match self.framing.refusal() {
                Some(Refusal::TooLarge { bytes, limit }) => {
                    let limit = bytesize::ByteSize(limit as u64);
                    Err(Status::resource_exhausted(format!(
                        "a request of {bytes} bytes is over the limit of {limit:.0}"
                    )))
                }
                Some(Refusal::TooManyParts { limit }) => Err(Status::resource_exhausted(format!(
                    "the request is over the limit of {limit} keys, mutations and other fields"
                ))),
                None => ready!(self.poll_room(cx)),
            }?;
            let frame = ready!(Pin::new(&mut self.inner).poll_frame(cx)).transpose()?;
            let data = match frame.map(Frame::into_data) {
                Some(Ok(data)) => data,
                end => {
                    self.owner = None;
                    return Poll::Ready(end.and_then(Result::err).map(Ok));
                }
            };
            if self.receiving.is_some() {
                self.connection.receiving.note_progress();
            }
            let passed = self.framing.feed(&data);
            if passed > 0 {
                return Poll::Ready(Some(Ok(Frame::data(data.slice(..passed)))));
            }
        }
    }

    /// Nothing is read once the lease has ended, and a stream that is idle then ends too.
    fn poll_leased(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        self.leased.check()?;
        if let frame @ Poll::Ready(_) = self.poll_data(cx) {
            return frame;
        }
        self.leased.poll_end(cx).map(|why| Some(Err(why)))
    }

    fn abort(&mut self) {
        if let Some((unary, caller)) = self.owner.take() {
            unary.abort(&caller, caller.name(self.framing.txn_id()));
        }
    }
}

impl HttpBody for Inbound {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let frame = ready!(self.poll_leased(cx));
        if matches!(frame, Some(Err(_))) {
            self.abort();
        }
        Poll::Ready(frame)
    }
}

impl Drop for Inbound {
    fn drop(&mut self) {
        self.abort();
    }
}
