//! SmallBank (Alomari et al., 2008), as in Cahill's thesis, sections 2.8.3 and 5.1.
//!
//! Each customer has a row that maps a name to an id, a savings balance and a checking balance.
//! Five transactions are equally likely, and each starts by looking up its customers' ids.
//! `WriteCheck` reads savings without writing it, which makes the mix unsafe under snapshot
//! isolation. The hot spot is that of Waudby's thesis, section 2.3.3.

use anyhow::{Result, ensure};
use bytes::Bytes;
use rand::prelude::*;

use super::contract::{Ending, Turn, Workload};
use super::findings::Audit;
use super::ledger::Ledger;
use super::rows::read_numbers;
use super::skew::another;
use crate::bench::args::Args;
use crate::bench::connection::{
    Access, Caller, Connection, Fault, Place, Procedure, Row, encode_number, malformed,
};
use crate::common::keyspace::{Cut, Keyspace};

/// The table that maps names to ids.
const NAMES: u8 = b'a';
const OPENING_BALANCE: i64 = 10_000;
const LARGEST_AMOUNT: i64 = 500;
const OVERDRAFT_PENALTY: i64 = 1;
/// The share of `Amalgamate`, the only transaction with two customers.
const ABLE_TO_CROSS: f64 = 0.2;

pub(crate) struct SmallBank {
    keyspace: Keyspace,
    checking: Ledger,
    savings: Ledger,
    /// The number of hot customers, and the share of accesses that go to them.
    hot_spot: Option<(u32, f64)>,
}

pub(crate) enum Job {
    Balance { name: u32 },
    DepositChecking { name: u32, amount: i64 },
    TransactSaving { name: u32, amount: i64 },
    Amalgamate { from: u32, to: u32 },
    WriteCheck { name: u32, amount: i64 },
}

impl SmallBank {
    pub(crate) fn new(keyspace: &Keyspace, args: &Args) -> Result<Self> {
        ensure!(
            args.hot_spot.is_none_or(|hot| hot < args.keys()),
            "--hot-spot must be smaller than --keys"
        );
        ensure!(
            keyspace.spread.crossing.is_none_or(|share| share <= ABLE_TO_CROSS),
            "--crossing for smallbank is at most {ABLE_TO_CROSS}, the share of its transactions that \
             have two customers"
        );
        let [checking, savings] =
            [b'c', b's'].map(|table| Ledger::new(keyspace, table, args.keys(), OPENING_BALANCE));
        let hot_spot = args.hot_spot.map(|hot| (hot, args.hot_share.unwrap_or(0.25)));
        Ok(Self { keyspace: keyspace.clone(), checking, savings, hot_spot })
    }

    fn name_key(&self, name: u32) -> Bytes {
        self.keyspace.key(NAMES, &[name])
    }

    fn customer(&self, random: &mut SmallRng) -> u32 {
        match self.hot_spot {
            Some((hot, share)) if random.random_bool(share) => random.random_range(0..hot),
            Some((hot, _)) => random.random_range(hot..self.checking.len()),
            None => random.random_range(0..self.checking.len()),
        }
    }

    fn second_customer(&self, first: u32, random: &mut SmallRng) -> u32 {
        let (customers, spread) = (self.checking.len(), &self.keyspace.spread);
        let drawn = Some(self.customer(random)).filter(|second| *second != first);
        if spread.crossing().is_none() {
            return drawn.unwrap_or_else(|| another(first, customers, random));
        }
        let shard = spread.second_shard(spread.shard_of(first, customers), ABLE_TO_CROSS, random);
        let drawn = drawn.filter(|second| spread.shard_of(*second, customers) == shard);
        drawn.unwrap_or_else(|| spread.row_on(shard, customers, first, random))
    }

    async fn ids<const N: usize>(
        &self,
        txn: &mut dyn Connection,
        names: [u32; N],
    ) -> Result<[u32; N], Fault> {
        Ok(read_numbers(txn, names.map(|name| self.name_key(name))).await?.map(|id| id as u32))
    }

    /// Has the server run the job. The ledgers go by name, since each customer's id is the same.
    async fn call(&self, job: &Job, caller: &mut dyn Caller) -> Result<Ending, Fault> {
        let (names, kind_and_amount) = match *job {
            Job::Balance { name } => ([name; 2], [0, 0]),
            Job::DepositChecking { name, amount } => ([name; 2], [1, amount]),
            Job::TransactSaving { name, amount } => ([name; 2], [2, amount]),
            Job::Amalgamate { from, to } => ([from, to], [3, 0]),
            Job::WriteCheck { name, amount } => ([name; 2], [4, amount]),
        };
        let places = names.map(|row| Place { table: NAMES, row });
        let Some(results) = caller.call(&places, &kind_and_amount).await? else {
            return Ok(Ending::RolledBack);
        };
        match (job, &results[..]) {
            (Job::Balance { .. }, [_]) => {}
            (&Job::DepositChecking { name, amount }, _) => self.checking.acknowledge(name, amount),
            (&Job::TransactSaving { name, amount }, _) => self.savings.acknowledge(name, amount),
            (&Job::Amalgamate { from, to }, &[saved, held]) => {
                self.savings.acknowledge(from, -saved);
                self.checking.acknowledge(from, -held);
                self.checking.acknowledge(to, saved + held);
            }
            (&Job::WriteCheck { name, .. }, &[charged]) => {
                self.checking.acknowledge(name, -charged)
            }
            _ => return Err(malformed()),
        }
        Ok(Ending::Committed)
    }
}

impl Workload for SmallBank {
    type Job = Job;

    const PROCEDURE: Option<Procedure> = Some(Procedure {
        lua: include_str!("procedures/smallbank.lua"),
        sql: include_str!("procedures/smallbank.sql"),
        function: "smallbank",
        arguments: 4,
    });

    fn cuts(&self) -> Vec<Cut> {
        let customers = self.checking.len();
        let names = self.keyspace.cuts(NAMES, &[], customers);
        [names, self.checking.cuts(customers), self.savings.cuts(customers)].concat()
    }

    fn row_count(&self) -> u64 {
        3 * u64::from(self.checking.len())
    }

    fn rows(&self) -> impl Iterator<Item = Row> {
        let accounts =
            (0..self.checking.len()).map(|name| (self.name_key(name), encode_number(name.into())));
        accounts.chain(self.checking.rows()).chain(self.savings.rows())
    }

    fn choose(&self, _: Turn, random: &mut SmallRng) -> Option<Job> {
        let (name, amount) = (self.customer(random), random.random_range(1..=LARGEST_AMOUNT));
        Some(match random.random_range(0..5) {
            0 => Job::Balance { name },
            1 => Job::DepositChecking { name, amount },
            2 => {
                Job::TransactSaving { name, amount: if random.random() { amount } else { -amount } }
            }
            3 => Job::Amalgamate { from: name, to: self.second_customer(name, random) },
            _ => Job::WriteCheck { name, amount },
        })
    }

    fn kind(job: &Job) -> &'static str {
        match job {
            Job::Balance { .. } => "balance",
            Job::DepositChecking { .. } => "deposit-checking",
            Job::TransactSaving { .. } => "transact-saving",
            Job::Amalgamate { .. } => "amalgamate",
            Job::WriteCheck { .. } => "write-check",
        }
    }

    async fn attempt(&self, job: &Job, txn: &mut dyn Connection) -> Result<Ending, Fault> {
        if let Some(caller) = txn.caller() {
            return self.call(job, caller).await;
        }
        let Self { checking, savings, .. } = self;
        txn.start(if matches!(job, Job::Balance { .. }) {
            Access::ReadOnly
        } else {
            Access::ReadWrite
        });
        match *job {
            Job::Balance { name } => {
                let [id] = self.ids(txn, [name]).await?;
                read_numbers(txn, [savings.key(id), checking.key(id)]).await?;
                Ledger::commit(txn, &[]).await
            }
            Job::DepositChecking { name, amount } => {
                let [id] = self.ids(txn, [name]).await?;
                let [held] = read_numbers(txn, [checking.key(id)]).await?;
                Ledger::commit(txn, &[(checking, id, held, held + amount)]).await
            }
            Job::TransactSaving { name, amount } => {
                let [id] = self.ids(txn, [name]).await?;
                let [saved] = read_numbers(txn, [savings.key(id)]).await?;
                if saved + amount < 0 {
                    return Ok(Ending::RolledBack);
                }
                Ledger::commit(txn, &[(savings, id, saved, saved + amount)]).await
            }
            Job::Amalgamate { from, to } => {
                let [from, to] = self.ids(txn, [from, to]).await?;
                let [saved, held, had] =
                    read_numbers(txn, [savings.key(from), checking.key(from), checking.key(to)])
                        .await?;
                let mut updates = [
                    (checking, from, held, 0),
                    (checking, to, had, had + saved + held),
                    (savings, from, saved, 0),
                ];
                // Writing in key order spares every target needless deadlocks.
                updates[..2].sort_by_key(|update| update.1);
                Ledger::commit(txn, &updates).await
            }
            Job::WriteCheck { name, amount } => {
                let [id] = self.ids(txn, [name]).await?;
                let [saved, held] = read_numbers(txn, [savings.key(id), checking.key(id)]).await?;
                let penalty = if saved + held < amount { OVERDRAFT_PENALTY } else { 0 };
                Ledger::commit(txn, &[(checking, id, held, held - amount - penalty)]).await
            }
        }
    }

    async fn audit(&self, txn: &mut dyn Connection) -> Result<Audit, Fault> {
        Ledger::audit(txn, &[&self.checking, &self.savings]).await
    }
}
