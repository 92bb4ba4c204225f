//! The `Watch` stream.
//!
//! It is polled only while its client takes what has been sent, so a client that does not read
//! leaves its watch standing still in the engine.
//!
//! In a cluster, the node that the client has called merges the watch from its [`legs`], one on
//! the leader of each shard that has part of the range. A `Watch` on the peer port is such a leg.

mod legs;

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::{FutureExt, Stream, StreamExt, stream};
use sennitdb_engine::replica::Merger;
use sennitdb_engine::{Engine, Error, Watch};
use sennitdb_proto::v1::{WatchRequest, WatchResponse};
use tonic::Status;
use tonic::body::Body;

use crate::access::{Caller, Lease};
use crate::cluster::Cluster;
use crate::convert;
use crate::messages::{self, Reader};
use crate::unary::Unary;
use legs::{Legs, Patience};

pub(crate) async fn respond(
    engine: &Engine,
    cluster: Option<&Arc<Cluster>>,
    unary: &Arc<Unary>,
    caller: Caller,
    mut requests: Reader,
) -> Result<http::Response<Body>, Status> {
    let Some(cluster) = cluster.cloned() else {
        let watch = admitted(&caller, &mut requests).await?;
        let mut watcher = engine.watch(&caller.account(), &watch).map_err(status)?;
        let next = move |cx: &mut Context<'_>| watcher.poll_next(cx).map_err(status);
        return Ok(messages::respond(
            leased(&caller.lease, next).map(|it| it.map(convert::changes)),
        ));
    };
    let legs = Legs { cluster, unary: unary.clone(), caller };
    if legs.caller.connection.is_peer() {
        return Box::pin(legs.serve(requests)).await;
    }
    let watch = admitted(&legs.caller, &mut requests).await?;
    Box::pin(merge(legs, watch)).await.map(messages::respond)
}

fn status(error: Error) -> Status {
    convert::failure(&error).into()
}

async fn request<M: prost::Message + Default>(requests: &mut Reader) -> Result<M, Status> {
    let request = poll_fn(|cx| requests.poll_next(cx)).await;
    request.ok_or_else(|| Status::internal("the request is missing"))?
}

async fn admitted(caller: &Caller, requests: &mut Reader) -> Result<Watch, Status> {
    let watch = convert::watch(&request::<WatchRequest>(requests).await?);
    caller.grant.admit_watch(&watch).map_err(Status::permission_denied)?;
    Ok(watch)
}

/// What `next` gives, until the lease ends.
fn leased<T, F: FnMut(&mut Context<'_>) -> Poll<Result<T, Status>>>(
    lease: &Lease,
    mut next: F,
) -> impl Stream<Item = Result<T, Status>> + Unpin + use<T, F> {
    let (lease, mut lease_end) = (lease.clone(), lease.clone().end().boxed());
    stream::poll_fn(move |cx| {
        lease.check()?;
        match next(cx) {
            Poll::Ready(next) => Poll::Ready(Some(next)),
            Poll::Pending => lease_end.poll_unpin(cx).map(|why| Some(Err(why))),
        }
    })
}

/// Returns with the first response ready, so that the watch has started before its client hears so.
async fn merge(
    legs: Legs,
    watch: Watch,
) -> Result<impl Stream<Item = Result<WatchResponse, Status>> + Unpin, Status> {
    let patience = Patience::new();
    loop {
        let map = legs.cluster.replica.map();
        let mut merger = Merger::new(legs.clone(), &watch, &map).map_err(status)?;
        let next = move |cx: &mut Context<'_>| merger.poll_next(cx).map_ok(convert::changes);
        let mut responses = leased(&legs.caller.lease, next);
        match responses.next().await.transpose() {
            Ok(first) => return Ok(stream::iter(first.map(Ok)).chain(responses)),
            // The next attempt may have a newer map. A leg with a cursor needs none, and retries itself.
            Err(why) if watch.cursor.is_none() => {
                drop(responses);
                patience.pause_after(why, &legs.caller).await?;
            }
            Err(why) => return Err(why),
        }
    }
}
