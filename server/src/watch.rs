//! The `Watch` stream.
//!
//! It is polled only while its client takes what has been sent, so a client that does not read
//! leaves its watch standing still in the engine.

use std::future::poll_fn;
use std::task::Poll;

use futures_util::{FutureExt, Stream, stream};
use sennitdb_engine::{Engine, Error};
use sennitdb_proto::v1::{WatchRequest, WatchResponse};
use tonic::Status;

use crate::access::Caller;
use crate::convert;
use crate::messages::Reader;
use crate::unary::Unary;

pub(crate) async fn open(
    engine: &Engine,
    unary: &Unary,
    caller: Caller,
    mut requests: Reader,
) -> Result<impl Stream<Item = Result<WatchResponse, Status>> + Unpin + use<>, Status> {
    let request = poll_fn(|cx| requests.poll_next::<WatchRequest>(cx)).await;
    let watch =
        convert::watch(&request.ok_or_else(|| Status::internal("the request is missing"))??);
    caller.grant.admit_watch(&watch).map_err(Status::permission_denied)?;
    unary.confirm(&caller).await?;
    let status = |error: Error| Status::from(convert::failure(&error));
    let mut watcher = engine.watch(&caller.account(), &watch).map_err(status)?;

    let (lease, mut lease_end) = (caller.lease.clone(), caller.lease.end().boxed());
    Ok(stream::poll_fn(move |cx| {
        lease.check()?;
        match watcher.poll_next(cx) {
            Poll::Ready(next) => Poll::Ready(Some(next.map(convert::changes).map_err(status))),
            Poll::Pending => lease_end.poll_unpin(cx).map(|why| Some(Err(why))),
        }
    }))
}
