//! The `Session` stream: batches of calls in, batches of replies out.
//!
//! The response stream does all the work, so a batch costs no task switch on the way in. Nothing
//! waits to fill a batch: each frame takes the replies that are ready.
//!
//! The stream is polled only while the client takes its replies, and the gate stops reading while
//! too many calls are unanswered. A client that sends without end therefore fills its own
//! HTTP/2 window, and nothing else.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::Stream;
use prost::Message;
use sennitdb_engine::{Call, Engine, Error, ErrorKind, Reply, Session, Tag};
use sennitdb_proto::v1::{self, SessionRequest, SessionResponse};
use tokio::sync::mpsc;
use tonic::{Code, Status};

use crate::access::{Caller, Grant};
use crate::connection::value_bytes;
use crate::convert;
use crate::gauge::Charge;
use crate::messages::Reader;

/// Calls are submitted in waves of this many replies for each worker, and a wave's replies are sent
/// before the next is run. The client then works on one wave while the server works on another,
/// instead of taking turns with it.
const WAVE_CALLS: usize = 32;
/// More than this go at once: the workers' own threads then run them beside this one.
const MOST_IN_WAVES: usize = 512;
/// One turn stops reading at this many calls. A full window holds twenty times as many small ones,
/// which take far more memory once decoded.
const MOST_AT_ONCE: usize = 4096;
/// A frame takes no reply that would make it larger than this, unless it is the first.
const FRAME_BYTES: usize = 1 << 20;
/// Until they are encoded, small replies take twenty times as much memory as on the wire.
const FRAME_REPLIES: usize = 4096;

pub(crate) struct SessionStream {
    /// `None` once no more calls are taken. Dropping the session aborts its transactions.
    input: Option<(Reader, Session)>,
    replies: mpsc::UnboundedReceiver<Vec<Reply>>,
    /// Calls received but not yet submitted.
    queued: VecDeque<Call>,
    wave_calls: usize,
    /// Whether to sit out a poll before the next wave.
    is_pausing: bool,
    /// Replies received but not yet sent.
    backlog: VecDeque<Reply>,
    /// A reply that did not fit the last frame.
    carried: Option<v1::Reply>,
    /// The engine shares it, so that it lasts for as long as the engine has calls of this stream.
    unanswered: Arc<Charge>,
    /// The values in the replies that are not yet in a frame.
    untaken: Arc<Charge>,
    grant: Arc<Grant>,
    /// What to end the stream with, after the last reply.
    ending: Option<Status>,
}

/// What the stream needs to know about a call when its reply comes back.
struct Slip {
    call_id: u64,
    quiet: bool,
    weight: u64,
}

impl From<Slip> for Tag {
    fn from(slip: Slip) -> Self {
        Self(slip.call_id, slip.weight << 1 | u64::from(slip.quiet))
    }
}

impl From<Tag> for Slip {
    fn from(Tag(call_id, packed): Tag) -> Self {
        Self { call_id, quiet: packed & 1 == 1, weight: packed >> 1 }
    }
}

impl SessionStream {
    pub(crate) fn new(engine: &Engine, caller: Caller, requests: Reader) -> Self {
        let (account, Caller { connection, grant, is_stale, .. }) = (caller.account(), caller);
        // The channel is bounded by `unanswered`, since every reply answers a call.
        let (sender, replies) = mpsc::unbounded_channel();
        let unanswered = Arc::new(connection.unanswered.charge(0));
        let untaken = Arc::new(connection.untaken.charge(0));
        let (kept, values) = (unanswered.clone(), untaken.clone());
        let session = engine.session_as(&account, move |batch| {
            values.add(batch.iter().map(value_bytes).sum());
            let _ = (&kept, sender.send(batch));
        });
        let session = if is_stale { session.stale() } else { session };
        Self {
            input: Some((requests, session.inline())),
            replies,
            queued: VecDeque::new(),
            wave_calls: WAVE_CALLS * engine.config().workers.get(),
            is_pausing: false,
            backlog: VecDeque::new(),
            carried: None,
            unanswered,
            untaken,
            grant,
            ending: None,
        }
    }

    /// Takes the calls that have arrived, and submits the next wave of them.
    fn read_calls(&mut self, cx: &mut Context<'_>) {
        let Some((requests, session)) = &mut self.input else { return };
        let calls = &mut self.queued;
        let end = loop {
            let batch = match requests.poll_next::<SessionRequest>(cx) {
                Poll::Ready(Some(Ok(batch))) => batch.calls,
                Poll::Ready(Some(Err(status))) => break Some(Some(status)),
                Poll::Ready(None) => break Some(None),
                Poll::Pending => break None,
            };
            if let Err(refusal) = accept(batch, &self.grant, &self.unanswered, calls) {
                break Some(Some(refusal));
            }
            if calls.len() >= MOST_AT_ONCE {
                cx.waker().wake_by_ref();
                break None;
            }
        };
        let is_split = end.is_none() && calls.len() <= MOST_IN_WAVES;
        let wave =
            is_split.then(|| first_wave(calls, self.wave_calls)).flatten().unwrap_or(calls.len());
        if wave > 0 {
            session.submit(calls.drain(..wave));
        }
        calls.shrink_to(if calls.is_empty() { 0 } else { MOST_IN_WAVES });
        if let Some(ending) = end {
            (self.input, self.ending) = (None, ending);
        }
    }

    /// Gathers the replies that are ready, and adds the weight of their calls to `answered` and
    /// the size of their values to `values`. Also returns whether there will be no more.
    fn next_frame(
        &mut self,
        cx: &mut Context<'_>,
        answered: &mut usize,
        values: &mut usize,
    ) -> (Vec<v1::Reply>, bool) {
        let mut frame = Vec::from_iter(self.carried.take());
        let mut frame_bytes = frame.first().map_or(0, Message::encoded_len);
        while frame.len() < FRAME_REPLIES {
            let Some(mut reply) = self.backlog.pop_front() else {
                self.backlog.shrink_to_fit();
                match self.replies.poll_recv(cx) {
                    Poll::Ready(Some(batch)) => self.backlog = batch.into(),
                    Poll::Ready(None) => return (frame, true),
                    Poll::Pending => return (frame, false),
                }
                frame.reserve(self.backlog.len().min(FRAME_REPLIES - frame.len()));
                continue;
            };
            let Slip { call_id, quiet, weight } = reply.tag.into();
            *answered += weight as usize;
            *values += value_bytes(&reply);
            // A shutdown or a new leader has closed the session, and its client should try again elsewhere or later.
            if let (Some(ending), Err(error)) = (&self.ending, &mut reply.result)
                && (ending.code(), error.kind()) == (Code::Unavailable, ErrorKind::NotFound)
            {
                *error = Error::new(ErrorKind::Unavailable, ending.message());
            }
            if quiet && convert::goes_without_saying(&reply.result) {
                continue;
            }
            let reply =
                v1::Reply { call_id, response: Some(convert::response(&mut reply, &self.grant)) };
            frame_bytes += reply.encoded_len();
            if frame_bytes > FRAME_BYTES && !frame.is_empty() {
                self.carried = Some(reply);
                return (frame, false);
            }
            frame.push(reply);
        }
        (frame, false)
    }
}

/// The length of the first wave, unless too little would be left for a second. A quiet call does not
/// count, and stays with the call after it, whose reply its client waits for.
fn first_wave(calls: &VecDeque<Call>, wave_calls: usize) -> Option<usize> {
    let mut awaited = (1..).zip(calls).filter(|(_, call)| !Slip::from(call.tag).quiet);
    let (length, _) = awaited.nth(wave_calls - 1)?;
    awaited.nth(wave_calls / 2).map(|_| length)
}

/// Adds a batch to `calls`, and its weight to `unanswered`.
fn accept(
    batch: Vec<v1::Call>,
    grant: &Grant,
    unanswered: &Charge,
    calls: &mut VecDeque<Call>,
) -> Result<(), Status> {
    let mut total = 0;
    calls.reserve(batch.len());
    let accepted = batch.into_iter().try_for_each(|v1::Call { call_id, quiet, request }| {
        // Such a call names no transaction to end, so it has to end them all.
        let unknown = || format!("call {call_id} has no request that this server knows");
        let request = request.ok_or_else(|| Status::invalid_argument(unknown()))?;
        let weight = convert::weight(&request);
        total += weight;
        let (txn, request) = convert::request(request, grant);
        let slip = Slip { call_id, quiet, weight: weight as u64 };
        calls.push_back(Call::new(slip.into(), txn, request));
        Ok(())
    });
    unanswered.add(total);
    accepted
}

/// The calls that have arrived still run, however the stream ends.
impl Drop for SessionStream {
    fn drop(&mut self) {
        if let Some((_, session)) = self.input.take() {
            session.submit(self.queued.drain(..));
        }
    }
}

impl Stream for SessionStream {
    type Item = Result<SessionResponse, Status>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        if std::mem::take(&mut self.is_pausing) {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        // Calls come first, since they may be answered at once.
        self.read_calls(cx);
        let (mut answered, mut values) = (0, 0);
        let (replies, finished) = self.next_frame(cx, &mut answered, &mut values);
        self.unanswered.release(answered);
        self.untaken.release(values);
        let has_more = self.input.is_some() && !self.queued.is_empty();
        if !replies.is_empty() {
            // The pause lets the connection write the frame.
            self.is_pausing = has_more;
            Poll::Ready(Some(Ok(SessionResponse { replies })))
        } else if finished {
            Poll::Ready(self.ending.take().map(Err))
        } else {
            if has_more {
                cx.waker().wake_by_ref();
            }
            Poll::Pending
        }
    }
}
