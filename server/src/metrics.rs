//! Prometheus metrics over HTTP. They name no key and no label.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use http::{Response, StatusCode, header};
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use prometheus::proto::{self, Metric, MetricFamily, MetricType};
use prometheus::{TEXT_FORMAT, TextEncoder};
use sennitdb_engine::replica::{Role, Route};
use sennitdb_engine::{Engine, Histogram, protocols};
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use crate::access::Access;
use crate::blocking::blocking;
use crate::cluster::Cluster;
use crate::connection::Connections;
use crate::listener::accept;

const MOST_SCRAPES: usize = 16;
const SCRAPE_TIMEOUT: Duration = Duration::from_secs(10);

/// Where the figures come from.
pub(crate) struct Metrics {
    pub engine: Arc<Engine>,
    pub connections: Arc<Connections>,
    pub access: Arc<Access>,
    pub cluster: Option<Arc<Cluster>>,
    pub dropped_log_lines: Option<Arc<AtomicU64>>,
}

impl Metrics {
    /// Serves until it is dropped.
    pub(crate) async fn serve(self: Arc<Self>, listener: TcpListener) {
        let mut scrapes = JoinSet::new();
        loop {
            while scrapes.try_join_next().is_some() {}
            if scrapes.len() >= MOST_SCRAPES {
                scrapes.join_next().await;
            }
            let (socket, metrics) = (TokioIo::new(accept(&listener).await.0), self.clone());
            let service = hyper::service::service_fn(move |request| {
                answer(request.uri().path() == "/metrics", metrics.clone())
            });
            let scrape = http1::Builder::new().keep_alive(false).serve_connection(socket, service);
            scrapes.spawn(tokio::time::timeout(SCRAPE_TIMEOUT, scrape));
        }
    }
}

async fn answer(is_known: bool, metrics: Arc<Metrics>) -> Result<Response<String>, Infallible> {
    let (status, body) = if is_known {
        let families = blocking(move || families(&metrics)).await;
        match TextEncoder::new().encode_to_string(&families) {
            Ok(text) => (StatusCode::OK, text),
            Err(cause) => (StatusCode::INTERNAL_SERVER_ERROR, cause.to_string()),
        }
    } else {
        (StatusCode::NOT_FOUND, "the metrics are at /metrics\n".into())
    };
    let mut response = Response::new(body);
    *response.status_mut() = status;
    response
        .headers_mut()
        .insert(header::CONTENT_TYPE, header::HeaderValue::from_static(TEXT_FORMAT));
    Ok(response)
}

fn families(metrics: &Metrics) -> Vec<MetricFamily> {
    let Metrics { engine, connections, access, cluster, dropped_log_lines } = metrics;
    let (status, config) = (engine.status(), engine.config());
    let oldest = engine.transactions(1).first().map_or(0.0, |txn| txn.age.as_secs_f64());
    let one = |value: u64| [(Vec::new(), value as f64)];
    let by = |label, values: Vec<(&'static str, u64)>| {
        values.into_iter().map(move |(name, value)| (vec![(label, name)], value as f64))
    };
    let about = vec![
        ("version", env!("CARGO_PKG_VERSION")),
        ("protocol", &*config.protocol),
        ("durability", config.durability.name()),
    ];
    let memory = vec![
        ("data", status.data_bytes),
        ("history", status.history_bytes),
        ("transactions", status.transaction_bytes),
    ];
    // Prometheus misses the first rise of a counter that it has not seen at 0.
    let running = protocols().iter().filter(|protocol| protocol.name == config.protocol);
    let unfired = running.flat_map(|protocol| protocol.abort_rules()).map(|rule| (rule, 0));
    let mut aborts = BTreeMap::from_iter(unfired);
    aborts.extend(status.aborts);
    let limit = Some(config.limits.memory_bytes).filter(|bytes| *bytes < usize::MAX);
    let families = [
        numbers("info", "The server's version and main settings.", [(about, 1.0)]),
        numbers("uptime_seconds", "The time since the start.", one(status.uptime.as_secs())),
        numbers(
            "commits_total",
            "Transactions committed, read-only ones included.",
            one(status.commits),
        ),
        numbers(
            "aborts_total",
            "Attempts that lost a conflict.",
            by("rule", Vec::from_iter(aborts)),
        ),
        numbers("expired_total", "Transactions that outlasted a time limit.", one(status.expired)),
        numbers(
            "protocol_events_total",
            "What the protocol counts.",
            by("event", Vec::from_iter(status.protocol_counters)),
        ),
        histogram(
            "transaction_duration_seconds",
            "From a transaction's begin until its commit is acknowledged.",
            &status.commit_latency,
        ),
        histogram(
            "log_flush_duration_seconds",
            "The write and sync of one group commit.",
            &status.flush_latency,
        ),
        numbers("open_transactions", "Transactions open now.", one(status.open_transactions)),
        numbers(
            "oldest_transaction_seconds",
            "The age of the oldest of them.",
            [(Vec::new(), oldest)],
        ),
        numbers("connections", "Connections open now.", one(connections.open() as u64)),
        numbers(
            "queued_calls",
            "Calls that no worker has looked at yet.",
            one(status.queued_calls),
        ),
        numbers(
            "unanswered_bytes",
            "Calls whose replies are not yet taken.",
            one(connections.unanswered.bytes() as u64),
        ),
        numbers(
            "log_queued_bytes",
            "Commits that wait for the next flush.",
            one(status.log_queued_bytes),
        ),
        numbers("log_bytes", "The log that a restart would read.", one(status.log_bytes)),
        numbers("checkpoints_total", "Checkpoints completed.", one(status.checkpoints)),
        numbers(
            "storage_failed",
            "1 once a disk failure has stopped all commits.",
            one(status.failure.is_some().into()),
        ),
        numbers(
            "reload_failed",
            "1 while the last reload has left old tokens or certificates in force.",
            one(access.has_reload_failed.load(Relaxed).into()),
        ),
        numbers(
            "dropped_log_lines_total",
            "Lines that standard error did not take in time.",
            dropped_log_lines.iter().flat_map(|lines| one(lines.load(Relaxed))),
        ),
        numbers("keys", "Keys that have a value.", one(status.keys)),
        numbers("expiring_keys", "Keys that have an expiry.", one(status.expiring_keys)),
        numbers(
            "expired_keys_total",
            "Keys deleted because their time was up.",
            one(status.expired_keys),
        ),
        numbers("watches", "Watches open now.", one(status.watches)),
        numbers("idempotency_keys", "Idempotency keys in memory.", one(status.idempotency_keys)),
        numbers("memory_bytes", "Estimated memory, by what it holds.", by("part", memory)),
        numbers(
            "connection_bytes",
            "What connections hold on top of that, by its share of the limit.",
            by("share", connections.totals().map(|(name, bytes)| (name, bytes as u64)).into()),
        ),
        numbers(
            "memory_limit_bytes",
            "The limit on data and transactions.",
            limit.map(|bytes| (Vec::new(), bytes as f64)),
        ),
        numbers(
            "resident_memory_bytes",
            "The memory of the process.",
            resident_bytes().map(|bytes| (Vec::new(), bytes)),
        ),
    ];
    let families = families.into_iter().chain(cluster.iter().flat_map(|it| node_families(it)));
    families.filter(|family| !family.get_metric().is_empty()).collect()
}

fn node_families(cluster: &Cluster) -> [MetricFamily; 10] {
    let (status, standing) = (cluster.status(), cluster.view.borrow().standing.clone());
    let one = |value: u64| [(Vec::new(), value as f64)];
    let roles = [
        ("leader", Role::Leader),
        ("follower", Role::Follower),
        ("learner", Role::Learner),
        ("unreachable", Role::Unreachable),
    ];
    let count = |role| status.nodes.iter().filter(|node| node.role == role).count() as f64;
    let replicas = || status.nodes.iter().filter(|node| node.shard == status.shard);
    let newest = replicas().map(|node| node.commits).max().unwrap_or(0);
    let own = replicas().find(|node| node.name == status.node).map_or(0, |node| node.commits);
    let traffic = cluster.replica.traffic();
    let packets = [
        ("transaction", traffic.transaction_packets),
        ("epoch", traffic.epoch_packets),
        ("upkeep", traffic.upkeep_packets),
    ];
    let epochs =
        [("committed", traffic.committed_epochs), ("rolled-back", traffic.rolled_back_epochs)];
    [
        numbers(
            "cluster_leading",
            "1 while this node leads.",
            one((standing.route == Route::Here).into()),
        ),
        numbers(
            "cluster_healthy",
            "1 while it has a leader, votes and has caught up.",
            one(standing.is_healthy.into()),
        ),
        numbers("cluster_term", "It rises with each election.", one(status.term)),
        numbers(
            "cluster_nodes",
            "The members, as this node sees them.",
            roles.map(|(name, role)| (vec![("role", name)], count(role))),
        ),
        numbers(
            "cluster_commits_behind",
            "The commits that another node of its shard has and this one lacks.",
            one(newest - own),
        ),
        numbers(
            "cluster_shard",
            "The shard that this node is a replica of.",
            one(status.shard.into()),
        ),
        numbers(
            "cluster_map_version",
            "It rises with each step of a move.",
            one(cluster.replica.map().version()),
        ),
        numbers(
            "cluster_crossing_commits_total",
            "Commits over several shards that began on this node.",
            one(traffic.crossing_commits),
        ),
        numbers(
            "cluster_shard_packets_total",
            "Packets sent for the sake of other shards.",
            packets.map(|(name, count)| (vec![("kind", name)], count as f64)),
        ),
        numbers(
            "cluster_epochs_total",
            "Epochs that have ended on its shard while this node led.",
            epochs.map(|(name, count)| (vec![("outcome", name)], count as f64)),
        ),
    ]
}

fn resident_bytes() -> Option<f64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kib: f64 = status.split_once("VmRSS:")?.1.split_whitespace().next()?.parse().ok()?;
    Some(kib * 1024.0)
}

fn family(name: &str, help: &str, kind: MetricType, metrics: Vec<Metric>) -> MetricFamily {
    let mut family = MetricFamily::default();
    family.set_name(format!("sennitdb_{name}"));
    family.set_help(help.into());
    family.set_field_type(kind);
    family.set_metric(metrics);
    family
}

/// A counter if the name ends as a counter's does, and otherwise a gauge.
fn numbers<'a>(
    name: &str,
    help: &str,
    values: impl IntoIterator<Item = (Vec<(&'a str, &'a str)>, f64)>,
) -> MetricFamily {
    let metrics = values.into_iter().map(|(labels, value)| {
        let label = |(name, value): (&str, &str)| {
            let mut label = proto::LabelPair::default();
            label.set_name(name.into());
            label.set_value(value.into());
            label
        };
        let (mut metric, mut counter, mut gauge) =
            <(Metric, proto::Counter, proto::Gauge)>::default();
        counter.set_value(value);
        gauge.set_value(value);
        metric.set_label(labels.into_iter().map(label).collect());
        metric.set_counter(counter);
        metric.set_gauge(gauge);
        metric
    });
    let kind = if name.ends_with("_total") { MetricType::COUNTER } else { MetricType::GAUGE };
    family(name, help, kind, metrics.collect())
}

fn histogram(name: &str, help: &str, durations: &Histogram) -> MetricFamily {
    let bucket = |&(bound, count): &(Duration, u64)| {
        let mut bucket = proto::Bucket::default();
        bucket.set_upper_bound(bound.as_secs_f64());
        bucket.set_cumulative_count(count);
        bucket
    };
    let (mut metric, mut histogram) = <(Metric, proto::Histogram)>::default();
    histogram.set_bucket(durations.buckets.iter().map(bucket).collect());
    histogram.set_sample_count(durations.count);
    histogram.set_sample_sum(durations.sum.as_secs_f64());
    metric.set_histogram(histogram);
    family(name, help, MetricType::HISTOGRAM, vec![metric])
}
