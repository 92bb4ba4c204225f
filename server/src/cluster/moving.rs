//! One call's share of a move: the engine's steps, one after the other, for about a second.

use std::time::Duration;

use sennitdb_engine::{Blob, Call, Request, Response};
use sennitdb_proto::v1::{MoveRequest, MoveResponse};
use tokio::time::{Instant, sleep};
use tonic::{Code, Status};

use super::Cluster;
use crate::access::Caller;
use crate::unary::Unary;

/// No step starts later than this.
const SHARE: Duration = Duration::from_secs(1);
const RETRY_PAUSE: Duration = Duration::from_millis(20);

/// Answers `ABORTED`, with the last cause, only if no step has got through.
pub(super) async fn advance(
    cluster: &Cluster,
    unary: &Unary,
    caller: &Caller,
    MoveRequest { start, end, to }: MoveRequest,
) -> Result<MoveResponse, Status> {
    // A new shard's nodes can be healthy a moment before this one knows. A step says if there is none.
    cluster.counts_in(to).await;
    let deadline = Instant::now() + SHARE;
    let step = Request::Move { start: Blob::new(&start), end: Blob::new(&end), to };
    let mut moved = None;
    loop {
        let abort = match unary.run(caller, Call::AUTOCOMMIT, step.clone()).await {
            Ok(Response::Count { count, more }) => {
                let keys = *moved.insert(moved.unwrap_or(0) + count);
                if !more {
                    tracing::info!(to, map = cluster.replica.map().version(), "finished a move");
                    return Ok(MoveResponse { keys, done: true });
                }
                None
            }
            Ok(_) => return Err(Status::internal("the engine's reply does not match the call")),
            Err(status) if status.code() == Code::Aborted => Some(status),
            Err(status) => return Err(status),
        };
        if Instant::now() >= deadline || caller.lease.check().is_err() {
            return match (moved, abort) {
                (None, Some(abort)) => Err(abort),
                _ => Ok(MoveResponse { keys: moved.unwrap_or(0), done: false }),
            };
        }
        if abort.is_some() {
            sleep(RETRY_PAUSE).await;
        }
    }
}
