//! TPC-C (revision 5.11) over keys: five transactions, their inserts and secondary look-ups, and
//! the twelve consistency conditions. There are no terminals or keying times, so its results are
//! not comparable with published ones.
//!
//! `--keys` is the number of items, and the customers scale with it: 3,000 to a district at the
//! specification's 100,000.
//!
//! Shards have whole warehouses, and each has a copy of the items, which nobody changes.
//!
//! | mix            | from                                                                       |
//! | -------------- | -------------------------------------------------------------------------- |
//! | `standard`     | clause 5.2.3                                                               |
//! | `credit-check` | TPC-C++, whose Credit Check is unsafe under snapshot isolation (Cahill, 5.3) |
//! | `stock-level`  | ten Stock Levels to each New Order (Cahill, 5.3)                           |
//! | `reward`       | a scan for the top shopper, among New Orders and Payments (Guo, 6.1)       |
//! | `classes`      | Lessner's deck and classes (Table III), with stock as a bounded counter    |

mod audit;
mod inputs;
mod load;
mod schema;
mod state;
mod transactions;

use anyhow::Result;
use rand::prelude::*;
use sennitdb_client::{KeyClass, Rule};

use super::contract::{Ending, Turn, Workload};
use super::findings::Audit;
use crate::bench::connection::{Connection, Fault, Row};
use crate::common::keyspace::Cut;
use inputs::{Inputs, Job};
use schema::DISTRICTS;
pub(crate) use state::Tpcc;

impl Workload for Tpcc {
    type Job = Job;

    fn scans(&self) -> bool {
        true
    }

    fn rules(&self) -> Vec<Rule> {
        use schema::Table::*;
        let rule = |(table, class, min): (_, KeyClass, _)| Rule {
            prefix: self.keys.of(table, &[]),
            key_class: class.into(),
            min,
            max: None,
        };
        let classes = [
            (CustomerActivity, KeyClass::Pessimistic, None),
            (CustomerCredit, KeyClass::Pessimistic, None),
            (CustomerBalance, KeyClass::Reconcile, None),
            (WarehouseYtd, KeyClass::Reconcile, None),
            (DistrictYtd, KeyClass::Reconcile, None),
            (StockQuantity, KeyClass::Escrow, Some(0)),
        ];
        classes.into_iter().filter(|_| self.counts_stock()).map(rule).collect()
    }

    fn cuts(&self) -> Vec<Cut> {
        self.keys.cuts(self.inputs.warehouses)
    }

    fn row_count(&self) -> u64 {
        let Inputs { warehouses, items, customers, ref spread, .. } = self.inputs;
        u64::from(items) * u64::from(spread.count())
            + u64::from(warehouses)
                * (u64::from(items) + u64::from(DISTRICTS * customers) * 183 / 10)
    }

    fn rows(&self) -> impl Iterator<Item = Row> {
        self.initial_rows()
    }

    fn choose(&self, turn: Turn, random: &mut SmallRng) -> Option<Job> {
        Some(self.inputs.job(turn.session, random))
    }

    fn kind(job: &Job) -> &'static str {
        job.kind.name()
    }

    async fn attempt(&self, job: &Job, txn: &mut dyn Connection) -> Result<Ending, Fault> {
        self.run(job, txn).await
    }

    async fn audit(&self, txn: &mut dyn Connection) -> Result<Audit, Fault> {
        self.check_consistency(txn).await
    }
}
