//! The two bodies of a call that is passed on to the leader.
//!
//! The leader knows nothing of the caller's token, or of this node's shutdown. So this node keeps the
//! call's lease for it, and passes on no byte of the request once that has ended.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::HeaderMap;
use http_body::{Body as HttpBody, Frame};
use hyper::body::Incoming;
use tonic::Status;
use tonic::body::Body;

use crate::access::{Lease, Leased};

type Polled = Poll<Option<Result<Frame<Bytes>, Status>>>;

/// What becomes of a call when its lease ends.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Shape {
    /// If its request has been passed on, it is answered.
    Unary,
    /// Its response is cut short.
    Stream,
    /// Its requests end, so the leader answers those that it has and then ends the response.
    Session,
}

pub(super) fn lost_leader() -> Status {
    Status::unavailable(
        "the connection to the cluster's leader has failed, and the call may have run",
    )
}

/// Gives the next frame, or why the lease has ended.
fn poll_leased<T>(
    leased: &mut Leased,
    cx: &mut Context<'_>,
    next: impl FnOnce(&mut Context<'_>) -> Poll<T>,
) -> Poll<Result<T, Status>> {
    leased.check()?;
    match next(cx) {
        Poll::Pending => leased.poll_end(cx).map(Err),
        frame => frame.map(Ok),
    }
}

/// The client's request.
pub(super) struct Onward {
    inner: Body,
    leased: Leased,
    shape: Shape,
}

impl Onward {
    pub(super) fn new(inner: Body, lease: Lease, shape: Shape) -> Self {
        Self { inner, leased: Leased::new(lease), shape }
    }
}

impl HttpBody for Onward {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let Self { inner, leased, shape } = self.get_mut();
        let frame = ready!(poll_leased(leased, cx, |cx| Pin::new(inner).poll_frame(cx)));
        Poll::Ready(frame.unwrap_or_else(|why| (*shape != Shape::Session).then_some(Err(why))))
    }

    fn is_end_stream(&self) -> bool {
        self.inner.is_end_stream()
    }
}

/// The leader's response. However that fails, this ends with a status.
pub(super) struct Relay {
    inner: Option<Incoming>,
    leased: Leased,
    shape: Shape,
}

impl Relay {
    pub(super) fn new(inner: Incoming, lease: Lease, shape: Shape) -> Self {
        Self { inner: Some(inner), leased: Leased::new(lease), shape }
    }

    fn poll_inner(&mut self, cx: &mut Context<'_>) -> Polled {
        let Some(inner) = &mut self.inner else { return Poll::Ready(None) };
        let mut next =
            |cx: &mut Context<'_>| Pin::new(&mut *inner).poll_frame(cx).map_err(|_| lost_leader());
        let frame = match self.shape {
            Shape::Stream => ready!(poll_leased(&mut self.leased, cx, next))?,
            Shape::Unary | Shape::Session => ready!(next(cx)),
        };
        if self.shape == Shape::Session && matches!(&frame, Some(Ok(it)) if it.is_trailers()) {
            self.leased.check()?;
        }
        Poll::Ready(frame)
    }
}

impl HttpBody for Relay {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let frame = ready!(self.poll_inner(cx));
        let Some(Err(status)) = frame else { return Poll::Ready(frame) };
        self.inner = None;
        let mut trailers = HeaderMap::new();
        Poll::Ready(Some(status.add_header(&mut trailers).map(|()| Frame::trailers(trailers))))
    }

    fn is_end_stream(&self) -> bool {
        self.inner.as_ref().is_none_or(HttpBody::is_end_stream)
    }
}
