//! Unary calls. They all share one engine session, so a transaction may move between connections.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use dashmap::DashMap;
use sennitdb_engine::{Call, Engine, Error, Request, Response, Session, Tag};
use sennitdb_proto::v1::{call, reply};
use tokio::sync::oneshot;
use tonic::Status;

use crate::convert;

type Waiters = DashMap<u64, oneshot::Sender<Result<Response, Error>>, ahash::RandomState>;

pub(crate) struct Unary {
    session: Session,
    waiters: Arc<Waiters>,
    last_call: AtomicU64,
}

impl Unary {
    pub(crate) fn new(engine: &Engine) -> Self {
        let waiters = Arc::new(Waiters::default());
        let session = engine.session({
            let waiters = waiters.clone();
            move |replies| {
                for reply in replies {
                    if let Some((_, waiter)) = waiters.remove(&reply.tag.0) {
                        // The client may have cancelled the call.
                        let _ = waiter.send(reply.result);
                    }
                }
            }
        });
        Self { session, waiters, last_call: AtomicU64::new(0) }
    }

    pub(crate) async fn call(&self, request: call::Request) -> Result<reply::Response, Status> {
        let (txn, request) = convert::request(request);
        self.run(txn, request).await
    }

    pub(crate) async fn run(&self, txn: u64, request: Request) -> Result<reply::Response, Status> {
        let id = self.last_call.fetch_add(1, Relaxed) + 1;
        let (waiter, reply) = oneshot::channel();
        self.waiters.insert(id, waiter);
        self.session.submit([Call::new(Tag(id, 0), txn, request)]);

        let mut cancellation = AbortOnDrop { unary: self, txn };
        let result = reply.await.map_err(|_| Status::unavailable("the server is shutting down"))?;
        cancellation.txn = Call::AUTOCOMMIT;
        match convert::response(result) {
            reply::Response::Failure(failure) => Err(failure.into()),
            response => Ok(response),
        }
    }

    /// Aborts a transaction whose call has failed outside the engine.
    pub(crate) fn abort(&self, txn: u64) {
        if txn != Call::AUTOCOMMIT {
            self.session.submit([Call::new(Tag::default(), txn, Request::Abort)]);
        }
    }
}

/// A call that is cancelled or runs past its deadline is an error to the client, so it ends the
/// transaction too. A commit that was already submitted still runs.
struct AbortOnDrop<'a> {
    unary: &'a Unary,
    txn: u64,
}

impl Drop for AbortOnDrop<'_> {
    fn drop(&mut self) {
        self.unary.abort(self.txn);
    }
}
