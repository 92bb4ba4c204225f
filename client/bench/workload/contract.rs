//! What a run asks of a workload.

use hdrhistogram::Histogram;
use rand::prelude::*;
use sennitdb_client::Rule;

use super::findings::{Audit, EdgeFaults};
use crate::bench::connection::{Connection, Fault, Procedure, Row};
use crate::common::keyspace::Cut;

#[derive(Clone, Copy)]
pub(crate) enum Ending {
    Committed,
    /// The transaction's own logic decided against it.
    RolledBack,
}

/// Who asks for the next transaction, and when.
#[derive(Clone, Copy)]
pub(crate) struct Turn {
    pub session: u32,
    pub sessions: u32,
    /// The share of the measured time that has passed.
    pub progress: f64,
}

pub(crate) trait Workload: Send + Sync + 'static {
    /// A transaction with its parameters, which stay the same when it is retried.
    type Job: Send + Sync;

    /// The peers have a best form only for a workload that has one.
    const PROCEDURE: Option<Procedure> = None;

    /// Whether it, or its audit, scans ranges.
    fn scans(&self) -> bool {
        false
    }

    /// The rules to set once the data is loaded.
    fn rules(&self) -> Vec<Rule> {
        Vec::new()
    }

    /// Divides every table among the shards, with the rows of one entity together.
    fn cuts(&self) -> Vec<Cut>;

    /// About how many rows there are, for the progress bar.
    fn row_count(&self) -> u64;

    /// The data to start from.
    fn rows(&self) -> impl Iterator<Item = Row>;

    /// Called once the data is loaded.
    async fn prepare(&self, _: &mut dyn Connection) -> Result<(), Fault> {
        Ok(())
    }

    /// Removes whatever it has made outside the run's prefix.
    async fn clean_up(&self, _: &mut dyn Connection) -> anyhow::Result<()> {
        Ok(())
    }

    /// What the audit has counted, if the workload is of a graph.
    fn edge_faults(&self) -> Option<EdgeFaults> {
        None
    }

    /// How many microseconds each change took to reach its watcher, if any are watched.
    fn watch_delays(&self) -> Option<Histogram<u64>> {
        None
    }

    /// `None` if the session has nothing to do for now.
    fn choose(&self, turn: Turn, random: &mut SmallRng) -> Option<Self::Job>;

    fn kind(job: &Self::Job) -> &'static str;

    /// Whether the job is there to disturb the others, and so is counted only by its kind.
    fn is_background(_: &Self::Job) -> bool {
        false
    }

    /// Tries the job once. The caller rolls back unless it has committed.
    fn attempt(
        &self,
        job: &Self::Job,
        txn: &mut dyn Connection,
    ) -> impl Future<Output = Result<Ending, Fault>> + Send;

    /// Checks the data against its invariants and the transactions that were acknowledged.
    async fn audit(&self, txn: &mut dyn Connection) -> Result<Audit, Fault>;
}
