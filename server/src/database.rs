//! The unary methods of the `Database` service.

use std::sync::Arc;

use sennitdb_engine::replica::ShardId;
use sennitdb_proto::v1::database_server::Database;
use sennitdb_proto::v1::*;
use tonic::codegen::BoxStream;
use tonic::{Code, Request, Response, Status, Streaming};

use crate::access::Caller;
use crate::txn_id;
use crate::unary::Unary;

pub(crate) struct DatabaseService {
    pub unary: Arc<Unary>,
    /// It is 0 on a single server.
    pub shard: ShardId,
}

fn explain(status: Status, txn_id: u64) -> Status {
    if status.code() == Code::NotFound && txn_id::looks_rounded(txn_id) {
        return Status::not_found(format!(
            "the transaction is unknown: no id is {txn_id}, which looks rounded to a floating-point \
             number; keep all 64 bits of txn_id, in JavaScript with `longs: String`"
        ));
    }
    status
}

/// Runs a unary call. A request and its response have the same name in their `oneof`s.
macro_rules! forward {
    ($service:expr, $kind:ident, $request:expr) => {{
        let (caller, txn_id) = (Caller::of(&$request)?, $request.get_ref().txn_id);
        match $service
            .unary
            .call(&caller, call::Request::$kind($request.into_inner()))
            .await
            .map_err(|status| explain(status, txn_id))?
        {
            (reply::Response::$kind(message), kept) => {
                let mut response = Response::new(message);
                response.extensions_mut().insert(kept);
                Ok(response)
            }
            _ => Err(Status::internal("the engine's reply does not match the call")),
        }
    }};
}

#[tonic::async_trait]
impl Database for DatabaseService {
    async fn begin(
        &self,
        request: Request<BeginRequest>,
    ) -> Result<Response<BeginResponse>, Status> {
        if request.get_ref().txn_id != 0 {
            return Err(Status::invalid_argument("only a Begin on a Session may set txn_id"));
        }
        let txn_id = txn_id::new(self.shard);
        let request = request.map(|request| BeginRequest { txn_id, ..request });
        let begun: Result<_, Status> = forward!(self, Begin, request);
        Ok(begun?.map(|response| BeginResponse {
            txn_id: if response.duplicate { 0 } else { txn_id },
            ..response
        }))
    }

    async fn read(&self, request: Request<ReadRequest>) -> Result<Response<ReadResponse>, Status> {
        forward!(self, Read, request)
    }

    async fn write(
        &self,
        request: Request<WriteRequest>,
    ) -> Result<Response<WriteResponse>, Status> {
        forward!(self, Write, request)
    }

    async fn scan(&self, request: Request<ScanRequest>) -> Result<Response<ScanResponse>, Status> {
        forward!(self, Scan, request)
    }

    async fn commit(
        &self,
        request: Request<CommitRequest>,
    ) -> Result<Response<CommitResponse>, Status> {
        forward!(self, Commit, request)
    }

    async fn abort(
        &self,
        request: Request<AbortRequest>,
    ) -> Result<Response<AbortResponse>, Status> {
        forward!(self, Abort, request)
    }

    type SessionStream = BoxStream<SessionResponse>;

    async fn session(
        &self,
        _: Request<Streaming<SessionRequest>>,
    ) -> Result<Response<Self::SessionStream>, Status> {
        Err(Status::internal("the gate serves sessions itself"))
    }
}
