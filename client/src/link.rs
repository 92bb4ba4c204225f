//! One `Session` stream, shared by many transactions.
//!
//! Callers put calls in a queue. Each time the stream can send, it takes everything in the queue
//! as one frame, and a task hands the replies back by call id.

use std::collections::HashMap;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Waker};

use futures_util::Stream;
use parking_lot::Mutex;
use prost::Message;
use sennitdb_proto::NOT_RUN;
use sennitdb_proto::v1::Failure;
use sennitdb_proto::wire::field_size;
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tonic::Status;
use tonic::client::Grpc;
use tonic::codegen::http::uri::PathAndQuery;

use crate::frames::{Answer, Queue, Raw, each_reply};
use crate::lookout::Route;
use crate::map::{FIRST_SHARD, Shard};
use crate::nodes::{Channel, Nodes};
use crate::unsent::Kind;
use crate::{Error, ErrorKind};

const SESSION: &str = "/sennitdb.v1.Database/Session";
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

type Outcome = Result<Answer, Box<Failed>>;

struct State {
    queue: Queue,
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
        let (sender, waiters, last_call, last_sent, closed) = Default::default();
        let queue = Queue::new(request_bytes.min(1 << 20));
        let state = State { queue, sender, waiters, last_call, last_sent, closed };
        let state = Arc::new(Mutex::new(state));
        let frames = Frames { state: state.clone(), yielded: false };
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
    pub(crate) fn call<'r>(
        &self,
        requests: impl ExactSizeIterator<Item = (Kind, &'r [u8])> + Clone,
    ) -> Result<Awaited, Error> {
        // The server would end the stream, and with it everyone else's transactions.
        let mut sizes = requests.clone().map(|it| field_size(it.1.len()) + CALL_OVERHEAD_BYTES);
        if let Some(bytes) = sizes.find(|bytes| *bytes > self.request_bytes) {
            let limit = self.request_bytes;
            let why = format!("a request of {bytes} bytes is over the limit of {limit} bytes");
            return Err(Error::new(ErrorKind::ResourceExhausted, why));
        }
        let (waiter, reply) = oneshot::channel();
        self.enqueue(|state| {
            state.last_call += 1;
            let (id, count) = (state.last_call, requests.len());
            (1..)
                .zip(requests)
                .for_each(|(position, it)| state.queue.push(id, position < count, it));
            state.waiters.insert(id, waiter);
            Awaited(reply)
        })
    }

    /// Sends a call whose outcome does not matter.
    pub(crate) fn send(&self, kind: Kind, request: &impl Message) {
        let request = request.encode_to_vec();
        let _ = self.enqueue(|state| state.queue.push(0, true, (kind, &request)));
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

/// The reply to a pipeline that has been queued.
pub(crate) struct Awaited(oneshot::Receiver<Outcome>);

impl Future for Awaited {
    type Output = Outcome;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Outcome> {
        let lost = |_| Err(Failed { error: ended(), in_doubt: true }.into());
        Pin::new(&mut self.0).poll(cx).map(|reply| reply.unwrap_or_else(lost))
    }
}

fn ended() -> Error {
    Error::new(ErrorKind::Unavailable, "the stream to the server has ended")
}

/// The requests of the stream.
struct Frames {
    state: Arc<Mutex<State>>,
    yielded: bool,
}

impl Stream for Frames {
    type Item = Vec<u8>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Vec<u8>>> {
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
        let (frame, last_id) = state.queue.pop().unwrap_or_default();
        state.last_sent = state.last_sent.max(last_id);
        Poll::Ready(Some(frame))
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

    async fn receive(&self, channel: Channel, frames: Frames) -> Result<(), Status> {
        let mut client = Grpc::new(channel).max_decoding_message_size(usize::MAX);
        client
            .ready()
            .await
            .map_err(|cause| Status::unknown(format!("Service was not ready: {cause}")))?;
        let (request, path) = (tonic::Request::new(frames), PathAndQuery::from_static(SESSION));
        let mut batches = client.streaming(request, path, Raw).await?.into_inner();
        while let Some(batch) = batches.message().await? {
            self.route.is_used.store(true, Relaxed);
            let handed_out = each_reply(&batch, |call_id, answer| {
                let (outcome, waiter) =
                    (self.outcome(answer), self.state.lock().waiters.remove(&call_id));
                // The caller may have stopped waiting.
                let _ = waiter.map(|waiter| waiter.send(outcome));
            });
            handed_out.ok_or_else(|| Status::internal("the server has sent a malformed frame"))?;
        }
        Ok(())
    }

    fn outcome(&self, answer: Answer) -> Outcome {
        if answer.is_known() && !answer.is_failure() {
            return Ok(answer);
        }
        let failure = answer.is_failure().then(|| answer.decode::<Failure>()).flatten();
        failure.iter().flat_map(|it| &it.conflict).for_each(|conflict| self.route.note(conflict));
        let error = failure.map_or_else(Error::unexpected_reply, Error::from_failure);
        let in_doubt = matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Other);
        Err(Failed { error, in_doubt }.into())
    }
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
            let _ =
                waiter.send(Err(Failed { error: error.clone(), in_doubt: id <= last_sent }.into()));
        }
    }
}
