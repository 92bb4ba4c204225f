//! The legs of a watch in a cluster: asking a shard's leader for one, and answering as that leader.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::{HeaderValue, Method, Uri, header};
use sennitdb_engine::Error;
use sennitdb_engine::replica::{Leg, Report, ShardId, Shards};
use tokio::time::{Instant, sleep};
use tonic::body::Body;
use tonic::{Code, Status};

use super::{leased, request, status};
use crate::access::Caller;
use crate::cluster::{Call, Cluster, Placed, Shape};
use crate::messages::{self, Reader};
use crate::peers::REPLY_WINDOW_BYTES;
use crate::unary::Unary;

/// How long a watch waits for a shard's next leader, or for news of a move.
const PATIENCE: Duration = Duration::from_secs(3);
const RETRY_PAUSE: Duration = Duration::from_millis(50);

type Reports = BoxStream<'static, Result<Report, Status>>;

/// Opens legs with the rights of one caller.
#[derive(Clone)]
pub(super) struct Legs {
    pub cluster: Arc<Cluster>,
    pub unary: Arc<Unary>,
    pub caller: Caller,
}

pub(super) struct Patience(Instant);

impl Patience {
    pub(super) fn new() -> Self {
        Self(Instant::now() + PATIENCE)
    }

    /// Returns the failure unless another attempt is due.
    pub(super) async fn pause_after(&self, why: Status, caller: &Caller) -> Result<(), Status> {
        caller.lease.check()?;
        if !Legs::is_passing(&why) || Instant::now() >= self.0 {
            return Err(why);
        }
        sleep(RETRY_PAUSE).await;
        Ok(())
    }
}

impl Legs {
    /// Answers another node. The gate has made sure that this one leads.
    pub(super) async fn serve(self, mut requests: Reader) -> Result<http::Response<Body>, Status> {
        let leg = Leg::decode(&request::<Vec<u8>>(&mut requests).await?);
        let leg = leg.ok_or_else(|| Status::internal("another node's watch is malformed"))?;
        let reports = self.open_here(&self.caller, &leg).await?;
        Ok(messages::respond(reports.map_ok(|report| report.encode())))
    }

    async fn open_here(&self, caller: &Caller, leg: &Leg) -> Result<Reports, Status> {
        caller.grant.admit_watch(&leg.watch).map_err(Status::permission_denied)?;
        self.unary.confirm(caller).await?;
        let mut watcher = self.cluster.replica.watch(&caller.account(), leg).map_err(status)?;
        Ok(leased(&caller.lease, move |cx| watcher.poll_next(cx).map_err(status)).boxed())
    }

    async fn open_once(&self, shard: ShardId, leg: &Leg) -> Result<Reports, Status> {
        let mut request = http::Request::new(messages::single(&leg.encode())?);
        *request.method_mut() = Method::POST;
        *request.uri_mut() = Uri::from_static("http://node/sennitdb.v1.Database/Watch");
        let grpc = HeaderValue::from_static("application/grpc");
        request.headers_mut().insert(header::CONTENT_TYPE, grpc);
        let call = Call { caller: &self.caller, request, shape: Shape::Stream, shard };
        match self.cluster.place(call).await? {
            Placed::Here(_, tenure) => {
                let mut caller = self.caller.clone();
                caller.lease.tenure = tenure;
                self.open_here(&caller, leg).await
            }
            Placed::Answered(response) => self.receive(response),
        }
    }

    fn receive(&self, response: http::Response<Body>) -> Result<Reports, Status> {
        Status::from_header_map(response.headers()).map_or(Ok(()), Err)?;
        let gauge = self.caller.connection.streams.clone();
        if !gauge.has_room() {
            let why = "too many calls are open at once for max-memory; end some, or raise it";
            return Err(Status::resource_exhausted(why));
        }
        let mut reader = Reader::new(response.into_body());
        let (charge, mut charged) = (gauge.charge(REPLY_WINDOW_BYTES as usize), 0);
        let reports = stream::poll_fn(move |cx| {
            let next = reader.poll_next::<Vec<u8>>(cx);
            // Half a report may stay here while the other legs are read, or while none is.
            charge.release(std::mem::replace(&mut charged, reader.held_bytes()));
            charge.add(charged);
            next
        });
        let malformed = || Status::internal("another node's report on a watch is malformed");
        Ok(reports.map(move |bytes| Report::decode(&bytes?).ok_or_else(malformed)).boxed())
    }

    async fn open_patiently(self, shard: ShardId, leg: Leg) -> Result<Reports, Status> {
        if leg.watch.cursor.is_none() {
            return self.open_once(shard, &leg).await;
        }
        let patience = Patience::new();
        loop {
            // A leader that is about to go may take the leg, and end it before its first report.
            let opening = async {
                let mut reports = self.open_once(shard, &leg).await?;
                let first = poll_fn(|cx| Self::poll(&mut reports, cx)).await?;
                Ok(stream::iter([Ok(first)]).chain(reports).boxed())
            };
            let why = match opening.await {
                Ok(reports) => return Ok(reports),
                Err(why) => why,
            };
            patience
                .pause_after(why, &self.caller)
                .await
                .map_err(|why| self.explain(why, shard))?;
        }
    }

    /// A shard that has been removed will not be back, and its log has gone with it.
    fn explain(&self, why: Status, shard: ShardId) -> Status {
        let status = self.cluster.status();
        let is_gone = status.outage.is_none()
            && !status.shards.is_empty()
            && status.shards.iter().all(|it| it.shard != shard);
        if !(is_gone && Self::is_passing(&why)) {
            return why;
        }
        Status::out_of_range(format!(
            "the next changes were on shard {shard}, which is not in the cluster any more; start \
             again with the initial contents"
        ))
    }
}

impl Shards for Legs {
    type Stream = Reports;
    type Error = Status;

    fn open(&self, shard: ShardId, leg: Leg) -> Reports {
        stream::once(Box::pin(self.clone().open_patiently(shard, leg))).try_flatten().boxed()
    }

    fn poll(reports: &mut Reports, cx: &mut Context<'_>) -> Poll<Result<Report, Status>> {
        let ended = || Err(Status::unavailable("a shard's leader has ended the watch"));
        reports.poll_next_unpin(cx).map(|next| next.unwrap_or_else(ended))
    }

    fn is_passing(error: &Status) -> bool {
        error.code() == Code::Unavailable
    }

    fn error(error: Error) -> Status {
        status(error)
    }
}
