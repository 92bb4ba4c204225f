//! One `Session` stream, shared by many transactions.
//!
//! Callers put calls in a queue. Each time the stream can send, it takes everything in the queue
//! as one frame, and a task hands the replies back by call id.

use std::collections::{HashMap, VecDeque};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Waker};
use std::vec::Drain;

use futures_util::Stream;
use parking_lot::Mutex;
use sennitdb_proto::NOT_RUN;
use sennitdb_proto::v1::database_client::DatabaseClient;
use sennitdb_proto::v1::{Call, SessionRequest, call, reply};
use tokio::sync::oneshot;
use tokio::task::JoinSet;

use crate::lookout::Route;
use crate::map::{FIRST_SHARD, Shard};
use crate::nodes::{Channel, Nodes};
use crate::{Error, ErrorKind};

/// An upper bound on what a call costs in a frame beyond its request.
const CALL_OVERHEAD_BYTES: usize = 32;

/// Dropping it ends the stream, after the calls still queued have been sent.
pub(crate) struct Link {
    state: Arc<Mutex<State>>,
    route: Arc<Route>,
    request_bytes: usize,
}

/// Why a pipeline of calls has no good reply.
pub(crate) struct Failed {
    pub error: Error,
    /// Its last call may have taken effect all the same.
    pub in_doubt: bool,
}

type Outcome = Result<reply::Response, Failed>;

#[derive(Default)]
struct State {
    /// Each call with its size.
    queue: VecDeque<(Call, usize)>,
    sender: Option<Waker>,
    waiters: HashMap<u64, oneshot::Sender<Outcome>, ahash::RandomState>,
    last_call: u64,
    /// The last call id handed to the transport.
    last_sent: u64,
    /// Why no more calls are taken.
    closed: Option<Error>,
}

impl Link {
    /// Returns at once. If the stream cannot be opened, the calls made on it fail.
    ///
    /// It goes to a node of `shard` if it can. That is `None` for a single server.
    pub(crate) fn open(nodes: Nodes, shard: Option<Shard>, request_bytes: usize) -> Self {
        let state = Arc::new(Mutex::new(State::default()));
        let frames = Frames {
            state: state.clone(),
            frame_bytes: request_bytes.min(1 << 20),
            yielded: false,
        };
        let route = Arc::new(Route::default());
        let mut receiver = Receiver {
            state: state.clone(),
            route: route.clone(),
            ending: None,
            has_answered_all: false,
        };
        tokio::spawn(async move { receiver.run(nodes, shard, frames).await });
        Self { state, route, request_bytes }
    }

    /// Whether a new transaction should use it.
    pub(crate) fn is_current(&self) -> bool {
        self.state.lock().closed.is_none() && !self.route.is_outdated.load(Relaxed)
    }

    /// The shard that runs its transactions, once that is known.
    pub(crate) async fn home(&self) -> Shard {
        match self.route.home.get() {
            Some(home) => *home,
            // Boxed, so that the future of every commit need not have room for it.
            None => *Box::pin(self.route.home.wait()).await,
        }
    }

    /// Sends the requests under one call id, all but the last quietly. The first reply with that id
    /// is then either the first failure or the answer to the last.
    pub(crate) fn call(
        &self,
        requests: Drain<'_, call::Request>,
    ) -> impl Future<Output = Outcome> + use<> {
        let sent = self.push_all(requests);
        async move {
            match sent {
                Ok(reply) => {
                    reply.await.unwrap_or_else(|_| Err(Failed { error: ended(), in_doubt: true }))
                }
                Err(error) => Err(Failed { error, in_doubt: false }),
            }
        }
    }

    fn push_all(
        &self,
        requests: Drain<'_, call::Request>,
    ) -> Result<oneshot::Receiver<Outcome>, Error> {
        let (waiter, reply) = oneshot::channel();
        self.enqueue(|state| {
            state.last_call += 1;
            let (id, first, count) = (state.last_call, state.queue.len(), requests.len());
            for (position, request) in (1..).zip(requests) {
                // The server would end the stream, and with it everyone else's transactions.
                let (bytes, limit) =
                    (state.push(id, position < count, request), self.request_bytes);
                if bytes > limit {
                    state.queue.truncate(first);
                    let why =
                        format!("a request of {bytes} bytes is over the limit of {limit} bytes");
                    return Err(Error::new(ErrorKind::ResourceExhausted, why));
                }
            }
            state.waiters.insert(id, waiter);
            Ok(reply)
        })?
    }

    /// Sends a call whose outcome does not matter.
    pub(crate) fn send(&self, request: call::Request) {
        let _ = self.enqueue(|state| state.push(0, true, request));
    }

    fn enqueue<T>(&self, push: impl FnOnce(&mut State) -> T) -> Result<T, Error> {
        let mut state = self.state.lock();
        if let Some(error) = &state.closed {
            return Err(error.clone());
        }
        let pushed = push(&mut state);
        let sender = state.sender.take();
        drop(state);
        sender.into_iter().for_each(Waker::wake);
        Ok(pushed)
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        let _ = self.enqueue(|state| state.closed = Some(ended()));
    }
}

impl State {
    /// Returns the call's size.
    fn push(&mut self, call_id: u64, quiet: bool, request: call::Request) -> usize {
        let bytes = request.encoded_len() + CALL_OVERHEAD_BYTES;
        self.queue.push_back((Call { call_id, quiet, request: Some(request) }, bytes));
        bytes
    }
}

fn ended() -> Error {
    Error::new(ErrorKind::Unavailable, "the stream to the server has ended")
}

/// The requests of the stream.
struct Frames {
    state: Arc<Mutex<State>>,
    frame_bytes: usize,
    yielded: bool,
}

impl Stream for Frames {
    type Item = SessionRequest;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<SessionRequest>> {
        let this = self.get_mut();
        let mut state = this.state.lock();
        if state.queue.is_empty() {
            if state.closed.is_some() {
                return Poll::Ready(None);
            }
            state.sender = Some(cx.waker().clone());
            return Poll::Pending;
        }
        // tokio runs a task that was just woken before the others that are ready. Going to the
        // back of the queue once lets those add their calls to this frame.
        this.yielded = !this.yielded;
        if this.yielded {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        let (mut calls, mut bytes) = (Vec::with_capacity(state.queue.len()), 0);
        while let Some((call, size)) =
            state.queue.pop_front_if(|(_, size)| bytes == 0 || bytes + *size <= this.frame_bytes)
        {
            bytes += size;
            state.last_sent = state.last_sent.max(call.call_id);
            calls.push(call);
        }
        Poll::Ready(Some(SessionRequest { calls }))
    }
}

/// Hands out the replies. However it ends, even with its runtime, it fails the calls still waiting.
struct Receiver {
    state: Arc<Mutex<State>>,
    route: Arc<Route>,
    ending: Option<Error>,
    /// The server has said that no call which is unanswered has run.
    has_answered_all: bool,
}

impl Receiver {
    async fn run(&mut self, nodes: Nodes, shard: Option<Shard>, frames: Frames) {
        let place = match nodes.place_for(shard.unwrap_or(FIRST_SHARD)).await {
            Ok(place) => place,
            Err(error) => return self.ending = Some(error),
        };
        let (channel, mut lookout) = (nodes.channel(&nodes.all[place]), JoinSet::new());
        match shard {
            Some(shard) => _ = lookout.spawn(self.route.clone().look_out(nodes, place, shard)),
            None => _ = self.route.home.set(FIRST_SHARD),
        }
        if let Err(status) = self.receive(channel, frames).await {
            self.has_answered_all = status.code() == tonic::Code::Unauthenticated
                || status.metadata().get(NOT_RUN.0).is_some_and(|value| value == NOT_RUN.1);
            self.ending = Some(Error::from_status(status));
        }
    }

    async fn receive(&self, channel: Channel, frames: Frames) -> Result<(), tonic::Status> {
        let mut client = DatabaseClient::new(channel).max_decoding_message_size(usize::MAX);
        let mut batches = client.session(frames).await?.into_inner();
        while let Some(batch) = batches.message().await? {
            self.route.is_used.store(true, Relaxed);
            for reply in batch.replies {
                if let Some(reply::Response::Failure(failure)) = &reply.response {
                    failure.conflict.iter().for_each(|conflict| self.route.note(conflict));
                }
                let Some(waiter) = self.state.lock().waiters.remove(&reply.call_id) else {
                    continue;
                };
                // The caller may have stopped waiting.
                let _ = waiter.send(outcome(reply.response));
            }
        }
        Ok(())
    }
}

fn outcome(response: Option<reply::Response>) -> Outcome {
    let error = match response {
        Some(reply::Response::Failure(failure)) => Error::from_failure(failure),
        Some(response) => return Ok(response),
        None => Error::unexpected_reply(),
    };
    let in_doubt = matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Other);
    Err(Failed { error, in_doubt })
}

impl Drop for Receiver {
    fn drop(&mut self) {
        let error = self.ending.take().unwrap_or_else(ended);
        let mut state = self.state.lock();
        state.closed = Some(error.clone());
        state.queue.clear();
        let (waiters, sender) = (std::mem::take(&mut state.waiters), state.sender.take());
        let last_sent = if self.has_answered_all { 0 } else { state.last_sent };
        drop(state);
        let _ = self.route.home.set(FIRST_SHARD);
        sender.into_iter().for_each(Waker::wake);
        for (id, waiter) in waiters {
            let _ = waiter.send(Err(Failed { error: error.clone(), in_doubt: id <= last_sent }));
        }
    }
}
