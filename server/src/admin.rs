//! The `Admin` service.

use std::collections::BTreeMap;
use std::sync::Arc;

use sennitdb_engine::Engine;
use sennitdb_proto::v1::admin_server::Admin;
use sennitdb_proto::v1::{StatusRequest, StatusResponse};
use tonic::{Request, Response, Status};

pub(crate) struct AdminService {
    pub engine: Arc<Engine>,
}

#[tonic::async_trait]
impl Admin for AdminService {
    async fn status(&self, _: Request<StatusRequest>) -> Result<Response<StatusResponse>, Status> {
        let (config, status) = (self.engine.config(), self.engine.status());
        Ok(Response::new(StatusResponse {
            version: env!("CARGO_PKG_VERSION").into(),
            protocol: config.protocol.clone(),
            durability: config.durability.name().into(),
            workers: config.workers.get() as u32,
            uptime_ms: status.uptime.as_millis() as u64,
            keys: status.keys,
            open_transactions: status.open_transactions,
            commits: status.commits,
            aborts: named(status.aborts),
            protocol_counters: named(status.protocol_counters),
            expired: status.expired,
            log_bytes: status.log_bytes,
            log_flushes: status.log_flushes,
            checkpoints: status.checkpoints,
            failure: status.failure.unwrap_or_default(),
        }))
    }
}

fn named(counts: BTreeMap<&str, u64>) -> BTreeMap<String, u64> {
    counts.into_iter().map(|(name, count)| (name.into(), count)).collect()
}
