//! The result of one run, for people and as JSON.

use std::collections::BTreeMap;
use std::fmt;

use serde::Serialize;

use super::Args;
use super::driver::Tally;
use super::workload::Audit;
use crate::text::{count, counts, one_line};

#[derive(Serialize)]
pub(super) struct Report {
    workload: &'static str,
    target: String,
    sessions: u32,
    keys: u32,
    seconds: f64,
    commits: u64,
    commits_per_second: f64,
    rollbacks: u64,
    /// The share of all attempts that lost a conflict.
    abort_rate: f64,
    aborts: BTreeMap<String, u64>,
    latency_ms: Latency,
    pub invariants_hold: bool,
    audit: String,
}

/// Of whole transactions, retries included.
#[derive(Serialize)]
struct Latency {
    p50: f64,
    p90: f64,
    p99: f64,
    p999: f64,
    max: f64,
}

impl Report {
    pub(super) fn new(
        workload: &'static str,
        target: String,
        args: &Args,
        tally: &Tally,
        audit: Audit,
    ) -> Self {
        let seconds = tally.elapsed.as_secs_f64();
        let aborts: u64 = tally.aborts.values().sum();
        let attempts = tally.commits + tally.rollbacks + aborts;
        let quantiles = [0.5, 0.9, 0.99, 0.999, 1.0];
        let [p50, p90, p99, p999, max] =
            quantiles.map(|q| tally.latencies.value_at_quantile(q) as f64 / 1000.0);
        Self {
            workload,
            target,
            sessions: args.sessions,
            keys: args.keys,
            seconds,
            commits: tally.commits,
            commits_per_second: tally.commits as f64 / seconds,
            rollbacks: tally.rollbacks,
            abort_rate: aborts as f64 / attempts.max(1) as f64,
            aborts: tally.aborts.clone(),
            latency_ms: Latency { p50, p90, p99, p999, max },
            invariants_hold: audit.is_ok(),
            audit: audit.unwrap_or_else(|fault| fault),
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { workload, sessions, seconds, .. } = self;
        let Latency { p50, p90, p99, p999, max } = self.latency_ms;
        let (rate, commits) = (count(self.commits_per_second as u64), count(self.commits));
        let verdict = if self.invariants_hold { "passed" } else { "FAILED" };
        writeln!(
            f,
            "{workload} on {}, {sessions} sessions, {seconds:.1} s",
            one_line(&self.target)
        )?;
        writeln!(f, "  commits    {rate} per second ({commits} in all)")?;
        writeln!(
            f,
            "  latency    p50 {p50:.2} ms, p90 {p90:.2}, p99 {p99:.2}, p99.9 {p999:.2}, max {max:.2}"
        )?;
        writeln!(
            f,
            "  aborts     {:.2}% of attempts: {}",
            self.abort_rate * 100.0,
            counts(&self.aborts)
        )?;
        writeln!(f, "  rollbacks  {} by the workload's own rules", count(self.rollbacks))?;
        writeln!(f, "  audit      {verdict}: {}", self.audit)
    }
}
