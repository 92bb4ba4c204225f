//! `contention`: transfers in the patterns that are hard for a protocol which adapts.
//!
//! The *hot spot* is ten neighbouring accounts. A plain transfer reads two accounts in one call.
//!
//! | mix         | transactions                                                                   |
//! | ----------- | ------------------------------------------------------------------------------ |
//! | `moving`    | transfers in a hot spot that moves every second                                |
//! | `unordered` | transfers in the hot spot that read their accounts one by one, in random order |
//! | `long`      | transfers among 1,000 accounts; one in 50 updates 200 of them, in four calls   |
//! | `thinking`  | transfers in the hot spot; one in ten thinks for 5 ms before it writes         |
//! | `all`       | all of these, with a hot spot that moves                                       |
//!
//! A session picks each transaction at random and retries it until it commits. So a kind that
//! starves ties up more and more sessions, and shows in the total as well as in its own rate.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::ValueEnum;
use rand::prelude::*;

use super::contract::{Ending, Turn, Workload};
use super::findings::Audit;
use super::ledger::Ledger;
use super::skew::{another, weighted};
use crate::bench::args::Args;
use crate::bench::connection::{Access, Connection, Fault, Row, decode_number};
use crate::common::keyspace::{Cut, Keyspace};

const HOT_ACCOUNTS: u32 = 10;
/// The accounts that the long updaters, and the transfers beside them, choose from.
const WARM_ACCOUNTS: u32 = 1000;
const LONG_ACCOUNTS: u32 = 200;
const LONG_CALL_ACCOUNTS: usize = 50;
const THOUGHT: Duration = Duration::from_millis(5);
/// How far the hot spot moves, round the warm accounts. It returns after a hundred moves.
const STRIDE: u32 = 37 * HOT_ACCOUNTS;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Mix {
    All,
    Moving,
    Unordered,
    Long,
    Thinking,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Hot,
    Unordered,
    Thinking,
    Warm,
    Long,
}

pub(crate) struct Job {
    kind: Kind,
    /// In the order of their reads. The first of each pair pays the second.
    accounts: Vec<u32>,
    amount: i64,
}

pub(crate) struct Contention {
    accounts: Ledger,
    mix: Mix,
    created: Instant,
}

impl Contention {
    pub(crate) fn new(keyspace: &Keyspace, args: &Args) -> Result<Self> {
        ensure!(
            args.keys() >= WARM_ACCOUNTS,
            "contention needs --keys of at least {WARM_ACCOUNTS}"
        );
        let accounts = Ledger::new(keyspace, b'a', args.keys(), 10_000);
        Ok(Self { accounts, mix: args.mix()?, created: Instant::now() })
    }

    /// The first account of the hot spot.
    fn hot_spot(&self) -> u32 {
        let moves = matches!(self.mix, Mix::Moving | Mix::All);
        let seconds = if moves { self.created.elapsed().as_secs() } else { 0 };
        (seconds * u64::from(STRIDE) % u64::from(WARM_ACCOUNTS)) as u32
    }
}

impl Workload for Contention {
    type Job = Job;

    fn cuts(&self) -> Vec<Cut> {
        self.accounts.cuts(WARM_ACCOUNTS)
    }

    fn row_count(&self) -> u64 {
        self.accounts.len().into()
    }

    fn rows(&self) -> impl Iterator<Item = Row> {
        self.accounts.rows()
    }

    fn choose(&self, _: Turn, random: &mut SmallRng) -> Option<Job> {
        use Kind::*;
        let shares: &[_] = match self.mix {
            Mix::Moving => &[(1, Hot)],
            Mix::Unordered => &[(1, Unordered)],
            Mix::Long => &[(49, Warm), (1, Long)],
            Mix::Thinking => &[(9, Hot), (1, Thinking)],
            Mix::All => &[(45, Hot), (25, Unordered), (3, Thinking), (26, Warm), (1, Long)],
        };
        let kind = weighted(shares, random);
        let mut pair = |first: u32, among: u32| {
            let one = random.random_range(0..among);
            vec![first + one, first + another(one, among, random)]
        };
        let accounts = match kind {
            Hot | Unordered | Thinking => pair(self.hot_spot(), HOT_ACCOUNTS),
            Warm => pair(0, WARM_ACCOUNTS),
            Long => {
                let first = random.random_range(0..=WARM_ACCOUNTS - LONG_ACCOUNTS);
                (first..first + LONG_ACCOUNTS).collect()
            }
        };
        Some(Job { kind, accounts, amount: random.random_range(1..=100) })
    }

    fn kind(job: &Job) -> &'static str {
        match job.kind {
            Kind::Hot => "hot-transfer",
            Kind::Unordered => "unordered-transfer",
            Kind::Thinking => "thinking-transfer",
            Kind::Warm => "transfer",
            Kind::Long => "long-update",
        }
    }

    async fn attempt(&self, job: &Job, txn: &mut dyn Connection) -> Result<Ending, Fault> {
        let ledger = &self.accounts;
        txn.start(Access::ReadWrite);
        let mut updates = Vec::with_capacity(job.accounts.len());
        let at_once = if job.kind == Kind::Unordered { 1 } else { LONG_CALL_ACCOUNTS };
        for accounts in job.accounts.chunks(at_once) {
            let values =
                txn.read(&Vec::from_iter(accounts.iter().map(|row| ledger.key(*row)))).await?;
            for (row, value) in accounts.iter().zip(values) {
                let old = decode_number(value.as_ref())?;
                let change = if updates.len() % 2 == 0 { -job.amount } else { job.amount };
                updates.push((ledger, *row, old, old + change));
            }
        }
        if job.kind == Kind::Thinking {
            tokio::time::sleep(THOUGHT).await;
        }
        Ledger::commit(txn, &updates).await
    }

    async fn audit(&self, txn: &mut dyn Connection) -> Result<Audit, Fault> {
        Ledger::audit(txn, &[&self.accounts]).await
    }
}
