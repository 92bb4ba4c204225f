//! The `Backup` stream. A piece is read only when the client has taken the one before it.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt, stream};
use sennitdb_engine::{Begin, Request, Response};
use sennitdb_proto::v1::BackupResponse;
use tonic::Status;

use crate::access::Caller;
use crate::unary::Unary;

const MESSAGE_BYTES: usize = 1 << 20;

/// Dropping it ends its transaction.
struct Backup {
    unary: Arc<Unary>,
    caller: Caller,
    txn: u64,
    /// What asks the engine for a piece.
    request: Request,
}

impl Backup {
    async fn run(&self, request: Request) -> Result<Response, Status> {
        self.unary.run(&self.caller, self.txn, request).await
    }

    /// The next piece, and the backup itself unless that was the last.
    async fn advance(self) -> Result<(Bytes, Option<Self>), Status> {
        self.caller.lease.check()?;
        let Response::Backup { bytes, more } = self.run(self.request.clone()).await? else {
            return Err(Status::internal("the engine's reply does not match the call"));
        };
        // The file is whole only with its last piece, which waits until all of it is durable.
        if !more {
            self.run(Request::Commit).await?;
        }
        Ok((bytes.into(), more.then_some(self)))
    }
}

impl Drop for Backup {
    fn drop(&mut self) {
        self.unary.abort(&self.caller, self.txn);
    }
}

pub(crate) async fn start(
    unary: Arc<Unary>,
    caller: Caller,
    with_keys: bool,
) -> Result<impl Stream<Item = Result<BackupResponse, Status>>, Status> {
    let request = if with_keys { Request::BackupWithKeys } else { Request::Backup };
    let backup = Backup { unary, caller, request, txn: rand::random_range(1..=u64::MAX) };
    let mut begin = Begin::default();
    (begin.read_only, begin.label) = (true, Some("backup".into()));
    backup.run(Request::Begin(begin)).await?;

    let pieces = stream::try_unfold(Some(backup), |backup| async {
        let Some(backup) = backup else { return Ok(None) };
        backup.advance().await.map(Some)
    });
    let messages = |piece: Bytes| {
        let starts = (0..piece.len()).step_by(MESSAGE_BYTES);
        let data =
            starts.map(move |start| piece.slice(start..piece.len().min(start + MESSAGE_BYTES)));
        stream::iter(data.map(|data| Ok(BackupResponse { data })))
    };
    Ok(pieces.map_ok(messages).try_flatten())
}
