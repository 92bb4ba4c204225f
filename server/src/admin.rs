//! The `Admin` service.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use sennitdb_engine::{Blob, Call, Engine};
use sennitdb_proto::v1::admin_server::Admin;
use sennitdb_proto::v1::*;
use tonic::codegen::BoxStream;
use tonic::{Request, Response, Status};

use crate::access::Caller;
use crate::blocking::blocking;
use crate::cluster::Cluster;
use crate::connection::Connections;
use crate::convert::{self, bytes};
use crate::unary::Unary;

/// The lists are bounded so that they fit the 4 MiB that a stock client accepts.
const USUAL_LIMIT: u32 = 20;
const MOST_HOT_KEYS: u32 = 100;
const MOST_TRANSACTIONS: u32 = 1000;
const WAITED_KEY_BYTES: usize = 1024;

const CLASSES: [(KeyClass, Option<sennitdb_engine::KeyClass>); 5] = [
    (KeyClass::Unspecified, None),
    (KeyClass::Optimistic, Some(sennitdb_engine::KeyClass::Optimistic)),
    (KeyClass::Reconcile, Some(sennitdb_engine::KeyClass::Reconcile)),
    (KeyClass::Pessimistic, Some(sennitdb_engine::KeyClass::Pessimistic)),
    (KeyClass::Escrow, Some(sennitdb_engine::KeyClass::Escrow)),
];

type Reply<T> = Result<Response<T>, Status>;

pub(crate) struct AdminService {
    pub engine: Arc<Engine>,
    pub unary: Arc<Unary>,
    pub connections: Arc<Connections>,
    pub cluster: Option<Arc<Cluster>>,
}

#[tonic::async_trait]
impl Admin for AdminService {
    async fn status(&self, _: Request<StatusRequest>) -> Reply<StatusResponse> {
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
            settings: self.engine.settings(),
            max_memory_bytes: Some(config.limits.memory_bytes)
                .filter(|bytes| *bytes < usize::MAX)
                .unwrap_or(0) as u64,
            data_bytes: status.data_bytes,
            history_bytes: status.history_bytes,
            transaction_bytes: status.transaction_bytes,
            commit_latency: Some(histogram(&status.commit_latency)),
            flush_latency: Some(histogram(&status.flush_latency)),
            idempotency_keys: status.idempotency_keys,
            expiring_keys: status.expiring_keys,
            expired_keys: status.expired_keys,
            watches: status.watches,
            connections: self.connections.open() as u64,
            unanswered_bytes: self.connections.unanswered.bytes() as u64,
        }))
    }

    async fn set_rule(&self, request: Request<SetRuleRequest>) -> Reply<SetRuleResponse> {
        let caller = Caller::of(&request)?;
        let wire = request
            .into_inner()
            .rule
            .ok_or_else(|| Status::invalid_argument("the request has no rule"))?;
        let class = CLASSES.iter().find(|(class, _)| i32::from(*class) == wire.key_class);
        let class = class.ok_or_else(|| {
            Status::invalid_argument(format!("{} is not a key class", wire.key_class))
        })?;
        let mut rule = sennitdb_engine::Rule::default();
        (rule.prefix, rule.class, rule.min, rule.max) =
            (Blob::new(&wire.prefix), class.1, wire.min, wire.max);
        self.unary.run(&caller, Call::AUTOCOMMIT, sennitdb_engine::Request::SetRule(rule)).await?;
        Ok(Response::new(SetRuleResponse {}))
    }

    async fn list_rules(&self, request: Request<ListRulesRequest>) -> Reply<ListRulesResponse> {
        let rules = self.engine.rules();
        self.unary.confirm(&Caller::of(&request)?).await?;
        let rules = rules.into_iter().map(|rule| Rule {
            prefix: bytes(rule.prefix),
            key_class: wire_class(rule.class),
            min: rule.min,
            max: rule.max,
        });
        Ok(Response::new(ListRulesResponse { rules: rules.collect() }))
    }

    async fn delete_rule(&self, request: Request<DeleteRuleRequest>) -> Reply<DeleteRuleResponse> {
        let delete = sennitdb_engine::Request::DeleteRule(Blob::new(&request.get_ref().prefix));
        self.unary.run(&Caller::of(&request)?, Call::AUTOCOMMIT, delete).await?;
        Ok(Response::new(DeleteRuleResponse {}))
    }

    async fn configure(&self, request: Request<ConfigureRequest>) -> Reply<ConfigureResponse> {
        let ConfigureRequest { name, value } = request.into_inner();
        self.engine.configure(&name, &value).map_err(|error| convert::failure(&error))?;
        tracing::info!(?name, ?value, "changed a setting");
        Ok(Response::new(ConfigureResponse {}))
    }

    async fn list_hot_keys(
        &self,
        request: Request<ListHotKeysRequest>,
    ) -> Reply<ListHotKeysResponse> {
        let keys =
            self.engine.hot_keys(limit(request.get_ref().limit, MOST_HOT_KEYS)).into_iter().map(
                |hot| HotKey {
                    key: bytes(hot.key),
                    conflicts: hot.conflicts,
                    waits: hot.waits,
                    key_class: wire_class(hot.class),
                    reason: hot.reason.unwrap_or_default().into(),
                },
            );
        Ok(Response::new(ListHotKeysResponse { keys: keys.collect() }))
    }

    async fn list_transactions(
        &self,
        request: Request<ListTransactionsRequest>,
    ) -> Reply<ListTransactionsResponse> {
        let (engine, most) =
            (self.engine.clone(), limit(request.get_ref().limit, MOST_TRANSACTIONS));
        let transactions =
            blocking(move || engine.transactions(most)).await.into_iter().map(transaction);
        Ok(Response::new(ListTransactionsResponse { transactions: transactions.collect() }))
    }

    async fn abort_transaction(
        &self,
        request: Request<AbortTransactionRequest>,
    ) -> Reply<AbortTransactionResponse> {
        let (engine, id) = (self.engine.clone(), request.get_ref().id);
        if !blocking(move || engine.abort(id)).await {
            return Err(Status::not_found(format!(
                "transaction {id} is not open, or is already committing"
            )));
        }
        tracing::info!(id, "aborted a transaction on request");
        Ok(Response::new(AbortTransactionResponse {}))
    }

    async fn checkpoint(&self, _: Request<CheckpointRequest>) -> Reply<CheckpointResponse> {
        let (engine, cluster) = (self.engine.clone(), self.cluster.clone());
        let take =
            move || cluster.map_or_else(|| engine.checkpoint(), |it| it.replica.checkpoint());
        blocking(take).await.map_err(|error| convert::failure(&error))?;
        Ok(Response::new(CheckpointResponse {}))
    }

    async fn backup(&self, request: Request<BackupRequest>) -> Reply<BoxStream<BackupResponse>> {
        let (caller, with_keys) = (Caller::of(&request)?, request.get_ref().with_idempotency_keys);
        let pieces = crate::backup::start(self.unary.clone(), caller, with_keys).await?;
        tracing::info!("started a backup");
        if !with_keys && self.engine.status().idempotency_keys > 0 {
            tracing::warn!(
                "the backup leaves out the idempotency keys, since its client did not ask for \
                 them; upgrade the client, or set with_idempotency_keys"
            );
        }
        Ok(Response::new(Box::pin(pieces)))
    }
}

fn limit(asked: u32, most: u32) -> usize {
    (if asked == 0 { USUAL_LIMIT } else { asked.min(most) }) as usize
}

fn wire_class(class: Option<sennitdb_engine::KeyClass>) -> i32 {
    CLASSES.iter().find(|(_, known)| *known == class).map_or(0, |(wire, _)| (*wire).into())
}

fn transaction(txn: sennitdb_engine::OpenTransaction) -> OpenTransaction {
    let text = |label: Option<Arc<str>>| label.as_deref().unwrap_or_default().to_owned();
    OpenTransaction {
        id: txn.id,
        label: text(txn.label),
        isolation: convert::wire_isolation(txn.isolation),
        age_ms: txn.age.as_millis() as u64,
        idle_ms: txn.idle.as_millis() as u64,
        writes: txn.writes as u64,
        waits_for: txn.waits_for.map(|waits| WaitsFor {
            key: waits.key[..waits.key.len().min(WAITED_KEY_BYTES)].to_vec().into(),
            id: waits.transaction,
            label: text(waits.label),
        }),
    }
}

fn named(counts: BTreeMap<&str, u64>) -> BTreeMap<String, u64> {
    counts.into_iter().map(|(name, count)| (name.into(), count)).collect()
}

fn histogram(durations: &sennitdb_engine::Histogram) -> Histogram {
    let bucket =
        |&(bound, count): &(Duration, u64)| Bucket { up_to_us: bound.as_micros() as u64, count };
    let sum_us = durations.sum.as_micros() as u64;
    Histogram {
        buckets: durations.buckets.iter().map(bucket).collect(),
        count: durations.count,
        sum_us,
    }
}
