//! A long read-mostly transaction among short writers, after Asset-Eval in Wang et al., section 8.1.
//!
//! An evaluation reads every price and a fifth of the holdings, key by key, and records their
//! value. Trades move units between two holdings, and the market feed changes a price.

use rand::prelude::*;

use super::contract::{Ending, Turn, Workload};
use super::findings::Audit;
use super::ledger::Ledger;
use super::rows::read_numbers;
use super::transfer::Move;
use crate::bench::args::Args;
use crate::bench::connection::{Access, Connection, Fault, Row, decode_number, encode_number};
use crate::common::keyspace::{Cut, Keyspace};

/// The table of what the evaluations have found.
const RECORDS: u8 = b'r';
const SECURITIES: u32 = 100;
const READ_AT_ONCE: usize = 1000;

pub(crate) struct AssetEval {
    keyspace: Keyspace,
    holdings: Ledger,
    prices: Ledger,
    /// How many evaluations each session has recorded.
    evaluations: Ledger,
}

pub(crate) enum Job {
    Evaluate { session: u32, first: u32 },
    Trade(Move),
    MarketFeed { security: u32, change: i64 },
}

impl AssetEval {
    pub(crate) fn new(keyspace: &Keyspace, args: &Args) -> Self {
        Self {
            keyspace: keyspace.clone(),
            holdings: Ledger::new(keyspace, b'h', args.keys(), 10_000),
            prices: Ledger::new(keyspace, b'p', SECURITIES, 1_000),
            evaluations: Ledger::new(keyspace, b'e', args.sessions, 0),
        }
    }

    fn evaluated(&self) -> u32 {
        self.holdings.len().div_ceil(5)
    }

    async fn evaluate(
        &self,
        txn: &mut dyn Connection,
        session: u32,
        first: u32,
    ) -> Result<Ending, Fault> {
        txn.start(Access::ReadWrite);
        let [recorded] = read_numbers(txn, [self.evaluations.key(session)]).await?;
        let prices = txn
            .read(&Vec::from_iter((0..SECURITIES).map(|security| self.prices.key(security))))
            .await?;
        let mut assets = 0;
        for holdings in Vec::from_iter(first..first + self.evaluated()).chunks(READ_AT_ONCE) {
            let units = txn
                .read(&Vec::from_iter(holdings.iter().map(|holding| self.holdings.key(*holding))))
                .await?;
            for (holding, units) in holdings.iter().zip(units) {
                assets += decode_number(units.as_ref())?
                    * decode_number(prices[(holding % SECURITIES) as usize].as_ref())?;
            }
        }
        txn.put(self.keyspace.key(RECORDS, &[session, recorded as u32]), encode_number(assets));
        Ledger::commit(txn, &[(&self.evaluations, session, recorded, recorded + 1)]).await
    }
}

impl Workload for AssetEval {
    type Job = Job;

    fn cuts(&self) -> Vec<Cut> {
        let ledgers = [&self.holdings, &self.prices, &self.evaluations];
        let records = self.keyspace.cuts(RECORDS, &[], self.evaluations.len());
        ledgers.into_iter().flat_map(|ledger| ledger.cuts(ledger.len())).chain(records).collect()
    }

    fn row_count(&self) -> u64 {
        self.holdings.len().into()
    }

    fn rows(&self) -> impl Iterator<Item = Row> {
        self.holdings.rows().chain(self.prices.rows()).chain(self.evaluations.rows())
    }

    fn choose(&self, turn: Turn, random: &mut SmallRng) -> Option<Job> {
        Some(match random.random_range(0..100) {
            0..20 => Job::Evaluate {
                session: turn.session,
                first: random.random_range(0..=self.holdings.len() - self.evaluated()),
            },
            20 => Job::MarketFeed {
                security: random.random_range(0..SECURITIES),
                change: random.random_range(-5..=5),
            },
            _ => Job::Trade(Move::random(&self.holdings, random)),
        })
    }

    fn kind(job: &Job) -> &'static str {
        match job {
            Job::Evaluate { .. } => "asset-eval",
            Job::Trade(_) => "trade",
            Job::MarketFeed { .. } => "market-feed",
        }
    }

    async fn attempt(&self, job: &Job, txn: &mut dyn Connection) -> Result<Ending, Fault> {
        match *job {
            Job::Evaluate { session, first } => self.evaluate(txn, session, first).await,
            Job::Trade(ref trade) => trade.attempt(&self.holdings, txn).await,
            Job::MarketFeed { security, change } => {
                txn.start(Access::ReadWrite);
                let [price] = read_numbers(txn, [self.prices.key(security)]).await?;
                Ledger::commit(txn, &[(&self.prices, security, price, price + change)]).await
            }
        }
    }

    async fn audit(&self, txn: &mut dyn Connection) -> Result<Audit, Fault> {
        Ledger::audit(txn, &[&self.holdings, &self.prices, &self.evaluations]).await
    }
}
