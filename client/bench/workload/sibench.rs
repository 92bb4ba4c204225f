//! sibench (Cahill, section 5.2): queries for the row with the smallest value, against updates
//! that add one to a random row. Nothing can be anomalous, so it shows what readers cost writers.

use rand::prelude::*;

use super::contract::{Ending, Turn, Workload};
use super::findings::Audit;
use super::ledger::Ledger;
use super::rows::under;
use crate::bench::args::Args;
use crate::bench::connection::{Access, Connection, Fault, Row, decode_number};
use crate::common::keyspace::{Cut, Keyspace};

pub(crate) struct SiBench {
    table: Ledger,
    update_share: f64,
}

pub(crate) enum Job {
    Query,
    Update(u32),
}

impl SiBench {
    pub(crate) fn new(keyspace: &Keyspace, args: &Args) -> Self {
        Self {
            table: Ledger::new(keyspace, b't', args.keys(), 0),
            update_share: args.update_share.unwrap_or(0.5),
        }
    }
}

impl Workload for SiBench {
    type Job = Job;

    fn scans(&self) -> bool {
        true
    }

    fn cuts(&self) -> Vec<Cut> {
        self.table.cuts(self.table.len())
    }

    fn row_count(&self) -> u64 {
        self.table.len().into()
    }

    fn rows(&self) -> impl Iterator<Item = Row> {
        self.table.rows()
    }

    fn choose(&self, _: Turn, random: &mut SmallRng) -> Option<Job> {
        Some(if random.random_bool(self.update_share) {
            Job::Update(random.random_range(0..self.table.len()))
        } else {
            Job::Query
        })
    }

    fn kind(job: &Job) -> &'static str {
        if matches!(job, Job::Query) { "query" } else { "update" }
    }

    /// The query is not declared read-only, as in the thesis, so its reads are tracked.
    async fn attempt(&self, job: &Job, txn: &mut dyn Connection) -> Result<Ending, Fault> {
        txn.start(Access::ReadWrite);
        match *job {
            Job::Query => {
                let rows = txn.scan(under(self.table.prefix(), self.table.len())).await?;
                rows.iter().try_fold(i64::MAX, |least, (_, value)| {
                    decode_number(Some(value)).map(|value| value.min(least))
                })?;
                txn.commit().await?;
            }
            Job::Update(row) => {
                txn.add(self.table.key(row), 1);
                txn.commit().await?;
                self.table.acknowledge(row, 1);
            }
        }
        Ok(Ending::Committed)
    }

    async fn audit(&self, txn: &mut dyn Connection) -> Result<Audit, Fault> {
        Ledger::audit(txn, &[&self.table]).await
    }
}
