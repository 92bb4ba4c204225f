//! Unary calls. They all share one engine session, so a transaction may move between connections.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use dashmap::DashMap;
use sennitdb_engine::{Call, Engine, Read, Reply, Request, Response, Session, Tag};
use sennitdb_proto::v1::{call, reply};
use tokio::sync::oneshot;
use tonic::{Code, Status};

use crate::access::Caller;
use crate::connection::value_bytes;
use crate::convert;
use crate::gauge::{Charge, KeepUntilEncoded};

/// The charge stays here and not with the caller, who may cancel while the engine has the call.
type Waiters = DashMap<u64, (oneshot::Sender<(Reply, Charge)>, Charge), ahash::RandomState>;

pub(crate) struct Unary {
    session: Session,
    /// For the callers that ask for stale reads.
    stale: Session,
    waiters: Arc<Waiters>,
    last_call: AtomicU64,
}

impl Unary {
    pub(crate) fn new(engine: &Engine) -> Self {
        let waiters = Arc::new(Waiters::default());
        let sink = {
            let waiters = waiters.clone();
            move |replies: Vec<Reply>| {
                for reply in replies {
                    if let Some((_, (waiter, charge))) = waiters.remove(&reply.tag.0) {
                        // The client may have cancelled the call.
                        let _ = waiter.send((reply, charge));
                    }
                }
            }
        };
        let (session, stale) =
            (engine.session(sink.clone()).inline(), engine.session(sink).inline().stale());
        Self { session, stale, waiters, last_call: AtomicU64::new(0) }
    }

    /// Runs a call of the `Database` service. Also returns what its memory is counted by.
    pub(crate) async fn call(
        &self,
        caller: &Caller,
        request: call::Request,
    ) -> Result<(reply::Response, KeepUntilEncoded), Status> {
        let weight = convert::weight(&request);
        let (txn_id, request) = convert::request(request, &caller.grant);
        let (mut reply, charge) = self.submit(caller, caller.name(txn_id), request, weight).await?;
        let values = caller.connection.untaken.charge(value_bytes(&reply));
        match convert::response(&mut reply, &caller.grant) {
            reply::Response::Failure(failure) => Err(failure.into()),
            response => Ok((response, KeepUntilEncoded(Arc::new((reply, charge, values))))),
        }
    }

    /// Runs a request of the server's own making, under the engine's name for a transaction.
    pub(crate) async fn run(
        &self,
        caller: &Caller,
        txn: u64,
        request: Request,
    ) -> Result<Response, Status> {
        let reply = self.reply(caller, txn, request).await?;
        reply.result.map_err(|error| convert::failure(&error).into())
    }

    /// [`Unary::run`], with the engine's own reply.
    pub(crate) async fn reply(
        &self,
        caller: &Caller,
        txn: u64,
        request: Request,
    ) -> Result<Reply, Status> {
        Ok(self.submit(caller, txn, request, convert::CALL_BYTES).await?.0)
    }

    /// Returns once all that the engine has done so far is settled, and it is known to have had the
    /// last word at the time of the call. On a cluster's leader, an empty read proves both.
    pub(crate) async fn confirm(&self, caller: &Caller) -> Result<(), Status> {
        if caller.lease.tenure.is_none() {
            return Ok(());
        }
        let confirmed = self.run(caller, Call::AUTOCOMMIT, Request::Read(Read::default())).await;
        confirmed.map(drop).map_err(|status| match status.code() {
            Code::Aborted => Status::unavailable("the cluster's leader has changed"),
            _ => status,
        })
    }

    fn session_of(&self, caller: &Caller) -> &Session {
        if caller.is_stale { &self.stale } else { &self.session }
    }

    async fn submit(
        &self,
        caller: &Caller,
        txn: u64,
        request: Request,
        weight: usize,
    ) -> Result<(Reply, Charge), Status> {
        let id = self.last_call.fetch_add(1, Relaxed) + 1;
        let (waiter, reply) = oneshot::channel();
        self.waiters.insert(id, (waiter, caller.connection.unanswered.charge(weight)));
        self.session_of(caller).submit_as(&caller.account(), [Call::new(Tag(id, 0), txn, request)]);

        let cancellation = self.guard(caller, txn);
        let reply = reply.await.map_err(|_| Status::unavailable("the server is shutting down"))?;
        cancellation.disarm();
        Ok(reply)
    }

    pub(crate) fn guard<'a>(&'a self, caller: &'a Caller, txn: u64) -> AbortOnDrop<'a> {
        AbortOnDrop { unary: self, caller, txn }
    }

    /// Aborts a transaction whose call has failed outside the engine.
    pub(crate) fn abort(&self, caller: &Caller, txn: u64) {
        if txn != Call::AUTOCOMMIT {
            self.session_of(caller).submit([Call::new(Tag::default(), txn, Request::Abort)]);
        }
    }
}

/// A call that is cancelled or runs past its deadline is an error to the client, so it ends the
/// transaction too. A commit that was already submitted still runs.
pub(crate) struct AbortOnDrop<'a> {
    unary: &'a Unary,
    caller: &'a Caller,
    txn: u64,
}

impl AbortOnDrop<'_> {
    pub(crate) fn disarm(mut self) {
        self.txn = Call::AUTOCOMMIT;
    }
}

impl Drop for AbortOnDrop<'_> {
    fn drop(&mut self) {
        self.unary.abort(self.caller, self.txn);
    }
}
