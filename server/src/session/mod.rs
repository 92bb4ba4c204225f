//! The `Session` stream: batches of calls in, batches of replies out.
//!
//! The response stream does all the work, so a batch costs no task switch on the way in. Nothing
//! waits to fill a batch: each frame takes the replies that are ready.
//!
//! The stream is polled only while the client takes its replies, and the gate stops reading while
//! too many calls are unanswered. A client that sends without end therefore fills its own
//! HTTP/2 window, and nothing else.

mod calls;
mod replies;

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::Stream;
use sennitdb_engine::{Call, Engine, Error, ErrorKind, Reply, Session};
use tokio::sync::mpsc;
use tonic::{Code, Status};

use crate::access::{Caller, Grant};
use crate::connection::value_bytes;
use crate::convert;
use crate::gauge::Charge;
use crate::messages::{self, PREFIX_BYTES, Reader};
use calls::Slip;
use replies::Outgoing;

/// Calls are submitted in waves of this many replies for each worker, and a wave's replies are sent
/// before the next is run. The client then works on one wave while the server works on another,
/// instead of taking turns with it.
const WAVE_CALLS: usize = 32;
/// A long queue is cut into larger waves, of one reply for every so many of its calls.
const CALLS_PER_WAVE_REPLY: usize = 12;
/// One turn stops reading at this many calls. A full window holds twenty times as many small ones,
/// which take far more memory once decoded.
const MOST_AT_ONCE: usize = 4096;
/// A frame takes no reply that would make it larger than this, unless it is the first.
const FRAME_BYTES: usize = 1 << 20;
/// Once its client has decoded them, small replies take twenty times as much memory as on the wire.
const FRAME_REPLIES: usize = 4096;
/// What a frame has room for at first.
const USUAL_FRAME_BYTES: usize = 1000;

pub(crate) struct SessionStream {
    /// `None` once no more calls are taken. Dropping the session aborts its transactions.
    input: Option<(Reader, Session)>,
    replies: mpsc::UnboundedReceiver<Vec<Reply>>,
    /// Calls received but not yet submitted.
    queued: VecDeque<Call>,
    /// The size of a wave: the least, and that for the calls which are queued.
    least_wave: usize,
    wave: usize,
    /// Whether to sit out a poll before the next wave.
    is_pausing: bool,
    /// Replies received but not yet sent.
    backlog: VecDeque<Reply>,
    /// A reply that did not fit the last frame.
    carried: Option<Outgoing>,
    /// The engine shares it, so that it lasts for as long as the engine has calls of this stream.
    unanswered: Arc<Charge>,
    /// The values in the replies that are not yet in a frame.
    untaken: Arc<Charge>,
    grant: Arc<Grant>,
    /// What to end the stream with, after the last reply.
    ending: Option<Status>,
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
            least_wave: WAVE_CALLS * engine.config().workers.get(),
            wave: 0,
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
            let batch = match requests.poll_bytes(cx) {
                Poll::Ready(Some(Ok(batch))) => batch,
                Poll::Ready(Some(Err(status))) => break Some(Some(status)),
                Poll::Ready(None) => break Some(None),
                Poll::Pending => break None,
            };
            if let Err(refusal) = accept(&batch, &self.grant, &self.unanswered, calls) {
                break Some(Some(refusal));
            }
            self.wave = self.least_wave.max(calls.len() / CALLS_PER_WAVE_REPLY);
            if calls.len() >= MOST_AT_ONCE {
                cx.waker().wake_by_ref();
                break None;
            }
        };
        let is_split = end.is_none() && (1..MOST_AT_ONCE).contains(&calls.len());
        let wave = is_split.then(|| first_wave(calls, self.wave)).flatten().unwrap_or(calls.len());
        if wave == 0 {
            calls.shrink_to_fit();
        } else {
            // Taken whole, the queue becomes the batch without a copy.
            let batch = if wave == calls.len() {
                std::mem::take(calls).into()
            } else {
                Vec::from_iter(calls.drain(..wave))
            };
            session.submit(batch);
        }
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
    ) -> (Vec<u8>, bool) {
        let mut frame = Vec::new();
        self.carried.take().into_iter().for_each(|reply| append(&reply, &mut frame));
        let mut room = FRAME_REPLIES;
        while room > 0 {
            let Some(mut reply) = self.backlog.pop_front() else {
                self.backlog.shrink_to_fit();
                match self.replies.poll_recv(cx) {
                    Poll::Ready(Some(batch)) => self.backlog = batch.into(),
                    Poll::Ready(None) => return (frame, true),
                    Poll::Pending => return (frame, false),
                }
                continue;
            };
            let Slip { call_id, quiet, weight } = reply.tag.into();
            *answered += weight;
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
            let reply = Outgoing::new(call_id, &mut reply, &self.grant);
            if frame.len() + reply.len() > FRAME_BYTES && !frame.is_empty() {
                self.carried = Some(reply);
                return (frame, false);
            }
            append(&reply, &mut frame);
            room -= 1;
        }
        (frame, false)
    }
}

fn append(reply: &Outgoing, frame: &mut Vec<u8>) {
    if frame.is_empty() {
        frame.reserve(USUAL_FRAME_BYTES);
        frame.resize(PREFIX_BYTES, 0);
    }
    reply.append_to(frame);
}

/// The length of the first wave, unless too little would be left for a second. A quiet call does not
/// count, and stays with the call after it, whose reply its client waits for.
fn first_wave(calls: &VecDeque<Call>, wave_calls: usize) -> Option<usize> {
    let mut awaited = (1..).zip(calls).filter(|(_, call)| !Slip::from(call.tag).quiet);
    let (length, _) = awaited.nth(wave_calls - 1)?;
    awaited.nth(wave_calls / 2).map(|_| length)
}

/// Adds a batch to `calls`, and its weight to `unanswered`. If a call is malformed, those before
/// it in the batch are not run either.
fn accept(
    batch: &Bytes,
    grant: &Grant,
    unanswered: &Charge,
    calls: &mut VecDeque<Call>,
) -> Result<(), Status> {
    // About the size of a small call.
    const CALL_BYTES: usize = 20;
    let earlier = calls.len();
    calls.reserve((batch.len() / CALL_BYTES).min(MOST_AT_ONCE));
    let accepted = calls::decode(batch, calls);
    if accepted.as_ref().is_err_and(|status| status.code() == Code::Internal) {
        calls.truncate(earlier);
        return accepted;
    }
    let weights = calls.range_mut(earlier..).map(|call| {
        convert::check(&mut call.request, grant);
        Slip::from(call.tag).weight
    });
    unanswered.add(weights.sum());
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
    type Item = Result<Bytes, Status>;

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
            Poll::Ready(Some(messages::seal(replies)))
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
