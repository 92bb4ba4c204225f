//! The body of a response: encoded only while its client takes what has been sent before.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Body as HttpBody, Frame};
use tokio::sync::OwnedSemaphorePermit;
use tonic::Status;
use tonic::body::Body;

use crate::gauge::{Charge, Gauge, KeepUntilEncoded, Waiter};

/// Smaller frames are not counted: h2's own limits on streams and buffers bound them.
const COUNTED_BYTES: usize = 4096;

pub(super) struct Outbound {
    inner: Body,
    unsent: Arc<Gauge>,
    waiter: Waiter,
    kept: Option<KeepUntilEncoded>,
    _permit: Option<OwnedSemaphorePermit>,
}

impl Outbound {
    pub(super) fn new(
        inner: Body,
        unsent: Arc<Gauge>,
        kept: Option<KeepUntilEncoded>,
        permit: Option<OwnedSemaphorePermit>,
    ) -> Self {
        Self { inner, unsent, waiter: Waiter::default(), kept, _permit: permit }
    }
}

/// Bytes that stay on their gauge until h2 has written the last of them.
struct Counted {
    bytes: Bytes,
    _charge: Charge,
}

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl HttpBody for Outbound {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let this = self.get_mut();
        ready!(this.waiter.poll_room(&this.unsent, cx));
        let frame = ready!(Pin::new(&mut this.inner).poll_frame(cx));
        this.kept = None;
        let count = |bytes: Bytes| match bytes.len() {
            size @ COUNTED_BYTES.. => {
                Bytes::from_owner(Counted { bytes, _charge: this.unsent.charge(size) })
            }
            _ => bytes,
        };
        Poll::Ready(frame.map(|frame| frame.map(|frame| frame.map_data(count))))
    }

    fn is_end_stream(&self) -> bool {
        self.inner.is_end_stream()
    }
}
