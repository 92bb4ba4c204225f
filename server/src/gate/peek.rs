//! Looking at the start of a request, and leaving it to be read again.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http_body::{Body as HttpBody, Frame};
use tonic::Status;
use tonic::body::Body;

use crate::access::{Lease, Leased};
use crate::messages::{self, PREFIX_BYTES};

type Next = Option<Result<Frame<Bytes>, Status>>;

pub(super) struct Peeked {
    seen: Bytes,
    /// What came after that, if it was not data.
    end: Option<Next>,
    rest: Body,
}

impl Peeked {
    /// Waits for `bytes` of the first message, or for all of a shorter one.
    pub(super) async fn read(rest: Body, bytes: usize, lease: &Lease) -> Self {
        let mut leased = Leased::new(lease.clone());
        let mut this = Self { seen: Bytes::new(), end: None, rest };
        let wanted = |seen: &[u8]| PREFIX_BYTES + messages::length(seen).unwrap_or(0).min(bytes);
        while this.end.is_none() && this.seen.len() < wanted(&this.seen) {
            let next = poll_fn(|cx| match Pin::new(&mut this.rest).poll_frame(cx) {
                Poll::Pending => leased.poll_end(cx).map(|why| Some(Err(why))),
                next => next,
            });
            match next.await.map(|frame| frame.map(Frame::into_data)) {
                Some(Ok(Ok(data))) if this.seen.is_empty() => this.seen = data,
                Some(Ok(Ok(data))) => this.seen = [&*this.seen, &*data].concat().into(),
                Some(Ok(Err(trailers))) => this.end = Some(Some(Ok(trailers))),
                Some(Err(status)) => this.end = Some(Some(Err(status))),
                None => this.end = Some(None),
            }
        }
        this
    }

    /// What has been seen of the first message.
    pub(super) fn front(&self) -> &[u8] {
        let front = self.seen.get(PREFIX_BYTES..).unwrap_or_default();
        &front[..front.len().min(messages::length(&self.seen).unwrap_or(0))]
    }

    /// The first message, if all of it has been seen and it is valid.
    pub(super) fn message<M: prost::Message + Default>(&self) -> Option<M> {
        let is_whole = messages::length(&self.seen)? == self.front().len() && self.seen[0] == 0;
        M::decode(self.front()).ok().filter(|_| is_whole)
    }

    /// A request that consists of this message.
    pub(super) fn of(message: &impl prost::Message) -> Result<Self, Status> {
        Ok(Self { seen: messages::encode(message)?, end: None, rest: Body::empty() })
    }
}

impl HttpBody for Peeked {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Next> {
        if !self.seen.is_empty() {
            return Poll::Ready(Some(Ok(Frame::data(std::mem::take(&mut self.seen)))));
        }
        match &mut self.end {
            Some(end) => Poll::Ready(end.take()),
            None => Pin::new(&mut self.rest).poll_frame(cx),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.seen.is_empty()
            && self.end.as_ref().map_or_else(|| self.rest.is_end_stream(), Option::is_none)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::messages::Reader;
    use crate::messages::tests::in_frames;

    #[tokio::test]
    async fn the_front_is_seen_and_nothing_is_lost_however_the_body_is_cut() {
        let (_running, stopped) = tokio::sync::watch::channel(());
        let lease = Lease { running: stopped, token: None, tenure: None };
        for text in ["", "short", "longer than what is looked at"].map(String::from) {
            let whole = messages::encode(&text).unwrap();
            for size in 1..=whole.len() {
                let peeked = Peeked::read(in_frames(&whole, size), 11, &lease).await;
                assert!(peeked.front().starts_with(&whole[PREFIX_BYTES..whole.len().min(16)]));
                let is_whole = peeked.seen == whole;
                assert_eq!(peeked.message(), is_whole.then(|| text.clone()));
                let mut reader = Reader::new(Body::new(peeked));
                assert_eq!(
                    poll_fn(|cx| reader.poll_next::<String>(cx)).await.unwrap().unwrap(),
                    text
                );
            }
        }
    }
}
