//! The gRPC messages of a long stream, with no buffer kept between them.
//!
//! tonic gives each stream two buffers that grow to its largest message and never shrink, so idle
//! streams could hold any amount of memory.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use http::{HeaderMap, HeaderValue, header};
use http_body::{Body as HttpBody, Frame};
use prost::Message;
use tonic::body::Body;
use tonic::{Code, Status};

/// A compression flag and a 32-bit length.
pub(crate) const PREFIX_BYTES: usize = 5;

/// The length that a whole prefix gives.
pub(crate) fn length(prefix: &[u8]) -> Option<usize> {
    Some(u32::from_be_bytes(prefix.get(1..PREFIX_BYTES)?.try_into().ok()?) as usize)
}

/// It reserves whatever a prefix asks for, so the body or [`Reader::limited_to`] must limit that.
pub(crate) struct Reader {
    body: Body,
    /// What is left of the last frame.
    rest: Bytes,
    /// The start of a message that spans frames.
    partial: Vec<u8>,
    most_bytes: usize,
}

impl Reader {
    pub(crate) fn new(body: Body) -> Self {
        Self { body, rest: Bytes::new(), partial: Vec::new(), most_bytes: usize::MAX }
    }

    pub(crate) fn limited_to(self, most_bytes: usize) -> Self {
        Self { most_bytes, ..self }
    }

    /// The memory that a message takes of which only a part has arrived.
    pub(crate) fn held_bytes(&self) -> usize {
        self.partial.capacity()
    }

    pub(crate) fn poll_next<M: Message + Default>(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<M, Status>>> {
        let decode = |bytes| M::decode(bytes).map_err(|error| Status::internal(error.to_string()));
        self.poll_bytes(cx).map(|next| next.map(|bytes| decode(bytes?)))
    }

    pub(crate) fn poll_bytes(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Bytes, Status>>> {
        loop {
            if let Some(message) = self.take()? {
                return Poll::Ready(Some(match message[0] {
                    0 => Ok(message.slice(PREFIX_BYTES..)),
                    _ => Err(Status::unimplemented("the server takes no compressed messages")),
                }));
            }
            match ready!(Pin::new(&mut self.body).poll_frame(cx)).transpose()? {
                Some(frame) => {
                    // The trailers of another node's response.
                    let status = frame.trailers_ref().and_then(Status::from_header_map);
                    status.filter(|it| it.code() != Code::Ok).map_or(Ok(()), Err)?;
                    self.rest = frame.into_data().unwrap_or_default();
                }
                None if self.partial.is_empty() => return Poll::Ready(None),
                None => Err(Status::internal("the stream ends within a message"))?,
            }
        }
    }

    /// The next message with its prefix, if all of it has arrived.
    fn take(&mut self) -> Result<Option<Bytes>, Status> {
        let size = |start: &[u8]| length(start).map(|bytes| PREFIX_BYTES + bytes);
        match size(&self.rest) {
            Some(size) if self.partial.is_empty() && size <= self.rest.len() => {
                return Ok(Some(self.rest.split_to(size)));
            }
            _ => {}
        }
        while !self.rest.is_empty() {
            let missing = size(&self.partial).unwrap_or(PREFIX_BYTES) - self.partial.len();
            if missing > self.most_bytes {
                return Err(Status::resource_exhausted("a message is larger than any should be"));
            }
            self.partial.reserve_exact(missing);
            self.partial.extend_from_slice(&self.rest.split_to(missing.min(self.rest.len())));
            if size(&self.partial) == Some(self.partial.len()) {
                return Ok(Some(std::mem::take(&mut self.partial).into()));
            }
        }
        Ok(None)
    }
}

/// Sends each message in a frame of its own, and ends with the first error.
pub(crate) fn respond<M: Message>(
    messages: impl Stream<Item = Result<M, Status>> + Unpin + Send + 'static,
) -> http::Response<Body> {
    respond_with_frames(messages.map(|message| encode(&message?)))
}

/// The same for messages that are encoded, each with its prefix.
pub(crate) fn respond_with_frames(
    messages: impl Stream<Item = Result<Bytes, Status>> + Unpin + Send + 'static,
) -> http::Response<Body> {
    let mut response = http::Response::new(Body::new(Writer(Some(messages))));
    response
        .headers_mut()
        .insert(header::CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    response
}

/// The body of a request that has one message.
pub(crate) fn single(message: &impl Message) -> Result<Body, Status> {
    Ok(Body::new(Single(Some(encode(message)?))))
}

struct Single(Option<Bytes>);

impl HttpBody for Single {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        Poll::Ready(self.0.take().map(|bytes| Ok(Frame::data(bytes))))
    }

    fn is_end_stream(&self) -> bool {
        self.0.is_none()
    }
}

/// `None` after the trailers.
struct Writer<S>(Option<S>);

impl<S: Stream<Item = Result<Bytes, Status>> + Unpin> HttpBody for Writer<S> {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let Some(messages) = &mut self.0 else { return Poll::Ready(None) };
        let status = match ready!(Pin::new(messages).poll_next(cx)) {
            Some(Ok(bytes)) => return Poll::Ready(Some(Ok(Frame::data(bytes)))),
            Some(Err(status)) => status,
            None => Status::ok(""),
        };
        self.0 = None;
        let mut trailers = HeaderMap::new();
        Poll::Ready(Some(status.add_header(&mut trailers).map(|()| Frame::trailers(trailers))))
    }
}

pub(crate) fn encode(message: &impl Message) -> Result<Bytes, Status> {
    let mut frame = Vec::with_capacity(PREFIX_BYTES + message.encoded_len());
    frame.resize(PREFIX_BYTES, 0);
    message.encode_raw(&mut frame);
    seal(frame)
}

/// Fills in the prefix, for which the frame begins with zeros.
pub(crate) fn seal(mut frame: Vec<u8>) -> Result<Bytes, Status> {
    let too_large = |_| Status::resource_exhausted("a reply is over gRPC's limit of 4 GiB");
    let length = u32::try_from(frame.len() - PREFIX_BYTES).map_err(too_large)?;
    frame[1..PREFIX_BYTES].copy_from_slice(&length.to_be_bytes());
    // Only its length is counted while it waits to be sent.
    frame.shrink_to(frame.len() + frame.len() / 8 + 1024);
    Ok(frame.into())
}

#[cfg(test)]
pub(crate) mod tests {
    use std::collections::VecDeque;
    use std::task::Waker;

    use super::*;

    struct Frames(VecDeque<Bytes>);

    impl HttpBody for Frames {
        type Data = Bytes;
        type Error = Status;

        fn poll_frame(
            mut self: Pin<&mut Self>,
            _: &mut Context<'_>,
        ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
            Poll::Ready(self.0.pop_front().map(|bytes| Ok(Frame::data(bytes))))
        }
    }

    pub(crate) fn in_frames(body: &[u8], frame_bytes: usize) -> Body {
        Body::new(Frames(body.chunks(frame_bytes).map(Bytes::copy_from_slice).collect()))
    }

    fn read(body: &[u8], frame_bytes: usize) -> Result<Vec<String>, Code> {
        let (mut reader, mut cx) =
            (Reader::new(in_frames(body, frame_bytes)), Context::from_waker(Waker::noop()));
        let next = || match reader.poll_next(&mut cx) {
            Poll::Ready(next) => next,
            Poll::Pending => unreachable!(),
        };
        std::iter::from_fn(next).collect::<Result<_, _>>().map_err(|status| status.code())
    }

    #[test]
    fn messages_and_faults_are_found_however_the_body_is_cut() {
        let texts = ["", "a longer one", "", "b"].map(String::from);
        let body = texts.each_ref().map(|text| encode(text).unwrap()).concat();
        let then = |last: &[u8]| [&body, last].concat();
        for size in 1..body.len() + 8 {
            assert_eq!(read(&body, size), Ok(texts.to_vec()));
            assert_eq!(read(&body[..body.len() - 1], size), Err(Code::Internal));
            assert_eq!(read(&then(&[0, 0]), size), Err(Code::Internal));
            assert_eq!(read(&then(&[0, 0, 0, 0, 1, 0xff]), size), Err(Code::Internal));
            assert_eq!(read(&then(&[1, 0, 0, 0, 0]), size), Err(Code::Unimplemented));
        }
    }
}
