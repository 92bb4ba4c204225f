//! The result of one run, for people and as JSON.

use std::collections::BTreeMap;
use std::fmt;

use hdrhistogram::Histogram;
use serde::Serialize;

use super::args::{Args, spelling};
use super::driver::Tally;
use super::workload::{Audit, EdgeFaults};
use crate::common::text::{count, counts, one_line};
use crate::common::traffic::Costs;

#[derive(Clone, Serialize)]
pub(super) struct Report {
    pub workload: String,
    pub target: String,
    isolation: String,
    sessions: u32,
    /// How many of the sessions the target served at once.
    pub clients: u32,
    keys: u32,
    seconds: f64,
    commits: u64,
    pub commits_per_second: f64,
    pub commits_by_kind: BTreeMap<String, u64>,
    commits_per_second_by_kind: BTreeMap<&'static str, f64>,
    /// The attempts of each kind that lost a conflict.
    aborts_by_kind: BTreeMap<&'static str, u64>,
    /// The most attempts that one transaction of each kind made, whether or not it ended.
    most_attempts_by_kind: BTreeMap<&'static str, u32>,
    /// The commits per second in each slice of the run, with the slice's middle in seconds.
    pub timeline: Vec<(f64, f64)>,
    rollbacks: u64,
    /// The share of all attempts that lost a conflict.
    pub abort_rate: f64,
    pub aborts: BTreeMap<String, u64>,
    pub attempts: u64,
    /// Of whole transactions, retries included.
    pub latency_ms: Latency,
    /// From the call that commits a change until a watcher has it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub watch_delay_ms: Option<Latency>,
    /// How many the data was placed on, if it was.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub shards: Option<usize>,
    #[serde(flatten)]
    pub edges: Option<EdgeFaults>,
    /// Known only of a private cluster.
    #[serde(flatten)]
    costs: Option<Costs>,
    /// In an open loop, how far behind the arrivals the run was at its end.
    lag_seconds: f64,
    /// The age of the oldest transaction that was still running at the end.
    unfinished_seconds: f64,
    pub invariants_hold: bool,
    pub audit: String,
    #[serde(skip)]
    is_serializable: bool,
}

#[derive(Clone, Copy, Serialize)]
pub(super) struct Latency {
    pub mean: f64,
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

impl Latency {
    pub(super) fn of(microseconds: &Histogram<u64>) -> Self {
        let [p50, p90, p99, p999, max] =
            [0.5, 0.9, 0.99, 0.999, 1.0].map(|q| microseconds.value_at_quantile(q) as f64 / 1000.0);
        Self { mean: microseconds.mean() / 1000.0, p50, p90, p99, p999, max }
    }
}

impl fmt::Display for Latency {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { p50, p90, p99, p999, max, .. } = self;
        write!(f, "p50 {p50:.2} ms, p90 {p90:.2}, p99 {p99:.2}, p99.9 {p999:.2}, max {max:.2}")
    }
}

impl fmt::Display for EdgeFaults {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (halves, cycles) =
            (count(self.half_corrupted_edges), count(self.edge_order_violations));
        write!(
            f,
            "under {}, {halves} half-corrupted and {cycles} violations of edge order",
            self.edge_protocol
        )
    }
}

impl Report {
    pub(super) fn new(target: String, args: &Args, tally: &Tally, audit: Audit) -> Self {
        let (seconds, slice) = (tally.elapsed.as_secs_f64(), tally.slice.as_secs_f64());
        let (commits, aborts): (u64, u64) =
            (tally.commits_by_slice.iter().sum(), tally.aborts.values().sum());
        let attempts = commits + tally.rollbacks + aborts;
        let clients = args.client_count();
        let slices = (0u32..)
            .zip(&tally.commits_by_slice)
            .filter(|(index, _)| tally.slice * (index + 1) <= tally.elapsed);
        Self {
            workload: spelling(&args.workload),
            target: if clients < args.sessions {
                format!("{target} serving {clients} at once")
            } else {
                target
            },
            isolation: spelling(&args.isolation),
            sessions: args.sessions,
            clients,
            keys: args.keys(),
            seconds,
            commits,
            commits_per_second: if commits == 0 { 0.0 } else { commits as f64 / seconds },
            commits_by_kind: tally
                .commits
                .iter()
                .map(|(kind, count)| ((*kind).into(), *count))
                .collect(),
            commits_per_second_by_kind: (tally.commits.iter())
                .map(|(kind, count)| (*kind, *count as f64 / seconds.max(1e-9)))
                .collect(),
            aborts_by_kind: tally.aborts_by_kind.clone(),
            most_attempts_by_kind: tally.most_attempts.clone(),
            timeline: slices
                .map(|(index, commits)| {
                    ((f64::from(index) + 0.5) * slice, *commits as f64 / slice.max(1e-9))
                })
                .collect(),
            rollbacks: tally.rollbacks,
            abort_rate: aborts as f64 / attempts.max(1) as f64,
            aborts: tally.aborts.clone(),
            attempts,
            latency_ms: Latency::of(&tally.latencies),
            watch_delay_ms: None,
            shards: None,
            edges: None,
            costs: tally.traffic.map(|it| Costs::between(it, tally.commits.values().sum())),
            lag_seconds: tally.lag.as_secs_f64(),
            unfinished_seconds: tally.unfinished.as_secs_f64(),
            invariants_hold: audit.is_ok(),
            audit: audit.unwrap_or_else(|fault| fault),
            is_serializable: args.is_serializable() && args.target.as_deref() != Some("empty"),
        }
    }

    /// Weaker levels are allowed to break invariants.
    pub(super) fn is_fault(&self) -> bool {
        !self.invariants_hold && self.is_serializable
    }

    pub(super) fn title(&self) -> String {
        let Self { workload, isolation, sessions, seconds, .. } = self;
        format!(
            "{workload} on {}, {isolation}, {sessions} sessions, {seconds:.1} s",
            one_line(&self.target)
        )
    }

    /// Each figure with its name.
    pub(super) fn rows(&self) -> Vec<[String; 2]> {
        let verdict = if self.invariants_hold { "passed: the invariants hold;" } else { "FAILED:" };
        let rows = [
            (
                "commits",
                format!(
                    "{} per second ({} in all)",
                    count(self.commits_per_second as u64),
                    count(self.commits)
                ),
            ),
            (
                "latency",
                if self.commits + self.rollbacks == 0 {
                    "unknown, since no transaction ended".into()
                } else {
                    self.latency_ms.to_string()
                },
            ),
            (
                "aborts",
                format!("{:.2}% of attempts: {}", self.abort_rate * 100.0, counts(&self.aborts)),
            ),
            ("rollbacks", format!("{} by the workload's own rules", count(self.rollbacks))),
            ("audit", format!("{verdict} {}", self.audit)),
        ];
        let lag = (self.lag_seconds >= 0.1).then(|| {
            ("overload", format!("{:.1} s behind the arrivals at the end", self.lag_seconds))
        });
        let age = self.unfinished_seconds;
        let starved = (age >= 0.1 && age * 1000.0 > self.latency_ms.max)
            .then(|| ("unfinished", format!("a transaction was still running after {age:.1} s")));
        let kinds =
            self.commits_per_second_by_kind.iter().enumerate().map(|(index, (kind, rate))| {
                let attempts = match self.most_attempts_by_kind.get(kind) {
                    None | Some(1) => "never retried".into(),
                    Some(most) => format!("at most {most} attempts"),
                };
                let rate = if *rate < 10.0 { format!("{rate:.1}") } else { count(*rate as u64) };
                (
                    if index == 0 { "by kind" } else { "" },
                    format!("{kind}: {rate} per second, {attempts}{}", self.commit_ratio(kind)),
                )
            });
        let mut rows = rows.into_iter();
        (rows.next().into_iter().chain(kinds).chain(rows))
            .chain(self.watch_delay_ms.map(|delay| ("to watcher", delay.to_string())))
            .chain(self.edges.as_ref().map(|it| ("edges", it.to_string())))
            .chain(self.shard_rows())
            .chain(lag)
            .chain(starved)
            .map(|(name, value)| [name.into(), value])
            .collect()
    }

    /// Of the attempts that did not roll back by their own rules. Empty if none of them aborted.
    fn commit_ratio(&self, kind: &str) -> String {
        match (self.commits_by_kind.get(kind), self.aborts_by_kind.get(kind)) {
            (Some(&commits), Some(&aborts @ 1..)) => {
                // Rounded down, so that an abort never shows as 100%.
                let permille = commits * 1000 / (commits + aborts);
                format!(", {:.1}% of attempts commit", permille as f64 / 10.0)
            }
            _ => String::new(),
        }
    }

    fn shard_rows(&self) -> Vec<(&'static str, String)> {
        let Some(shards) = self.shards else { return Vec::new() };
        let Some(costs) = self.costs else { return vec![("shards", shards.to_string())] };
        vec![
            ("shards", format!("{shards}; {:.1}% of commits cross", costs.crossing_share * 100.0)),
            ("packets", format!("per commit, {}", costs.packets_per_commit)),
            (
                "flushes",
                format!("per commit, {:.3} on all nodes together", costs.flushes_per_commit),
            ),
        ]
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}", self.title())?;
        self.rows().iter().try_for_each(|[name, value]| writeln!(f, "  {name:<10} {value}"))
    }
}
