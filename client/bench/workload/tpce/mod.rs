//! TPC-EH (Wang et al., section 8.1): the brokerage of TPC-E, plus a long read-mostly transaction.
//!
//! ```text
//! Trade-Order ── at the market ─────────────────────> submitted ── Trade-Result ──> completed
//!      └──────── with a limit ──> pending ── Market-Feed ──┘
//! ```
//!
//! Trade-Update edits old trades, and six other transactions only read. Asset-Eval, a fifth of the
//! mix, values the holdings of a fifth of the accounts at the last prices and records the total. So
//! it reads what Trade-Result and Market-Feed write. As in the paper, there is no Data-Maintenance
//! or Trade-Cleanup.
//!
//! `--keys` is the number of customers. As in TPC-E, 1,000 of them come with 5,000 accounts, 10
//! brokers, 500 companies and 685 securities. All 33 tables are there, but results are not
//! comparable with published ones. It is scaled down:
//!
//! - An account starts with 20 trades, where the paper's ten working days give it about 115. So a
//!   look-up by account finds 10 on average instead of 20, and Trade-Status finds fewer than 50.
//! - A security has 30 days of prices instead of five years, and a news item 1 kB instead of 100.
//!   There are 100 postal codes and 10 tax rates.
//!
//! And it departs from the specification:
//!
//! - The data is not EGen's. Names and symbols are numbers, text is filler, and fees follow simple
//!   formulas. Every customer has five accounts, and every account deals in ten securities.
//! - A trade is known by its account and its number there, which also stands for its time.
//! - Inputs are uniform, except that customers act in proportion to their tier.
//! - The market is a queue with no delay, and Trade-Result and Market-Feed are drawn from the mix
//!   like the rest. Each customer starts with an open trade. If no trade is submitted, another
//!   transaction is drawn in place of a Trade-Result.
//! - A Market-Feed is one transaction, with random prices for 20 random securities.
//! - A join reads each row once, so an Asset-Eval reads a price once however many accounts hold it.
//!   What only a terminal would show is read but not computed.
//! - Every transaction runs at the level of the run, and is retried if it aborts. The paper drops it.
//!
//! Shards have whole customers, with their accounts and trades. The other tables are divided and
//! not copied, so most transactions read from several.

mod audit;
mod holdings;
mod inputs;
mod load;
mod lookups;
mod queries;
mod schema;
mod state;
#[cfg(test)]
mod tests;
mod trading;
mod transaction;

use rand::prelude::*;

use super::contract::{Ending, Turn, Workload};
use super::findings::Audit;
use crate::bench::connection::{Access, Connection, Fault, Row};
use crate::common::keyspace::Cut;
use inputs::Job;
pub(crate) use state::Tpce;
use transaction::Transaction;

impl Workload for Tpce {
    type Job = Job;

    fn scans(&self) -> bool {
        true
    }

    fn cuts(&self) -> Vec<Cut> {
        self.keys.cuts(self.scale)
    }

    fn row_count(&self) -> u64 {
        u64::from(self.scale.customers) * load::ROWS_PER_CUSTOMER
    }

    fn rows(&self) -> impl Iterator<Item = Row> {
        self.initial_rows()
    }

    fn choose(&self, _: Turn, random: &mut SmallRng) -> Option<Job> {
        Some(self.job(random))
    }

    fn kind(job: &Job) -> &'static str {
        job.name()
    }

    async fn attempt(&self, job: &Job, txn: &mut dyn Connection) -> Result<Ending, Fault> {
        txn.start(if job.writes() { Access::ReadWrite } else { Access::ReadOnly });
        let mut txn = Transaction::new(self, txn);
        match *job {
            Job::BrokerVolume { ref brokers } => txn.broker_volume(brokers).await?,
            Job::CustomerPosition { customer, by_tax_id, history_of } => {
                txn.customer_position(customer, by_tax_id, history_of).await?;
            }
            Job::MarketFeed(ref ticker) => txn.market_feed(ticker).await?,
            Job::MarketWatch { watched, day } => txn.market_watch(watched, day).await?,
            Job::SecurityDetail { security, ref days } => {
                txn.security_detail(security, days.clone()).await?;
            }
            Job::TradeLookup(ref trades) => txn.trade_lookup(trades).await?,
            Job::HoldingLookup(from) => txn.holding_lookup(from).await?,
            Job::TradeOrder(ref order) => {
                txn.trade_order(order).await?;
                if order.rolls_back {
                    return Ok(Ending::RolledBack);
                }
            }
            Job::TradeResult(submitted) => txn.trade_result(submitted).await?,
            Job::TradeStatus { account } => txn.trade_status(account).await?,
            Job::TradeUpdate(ref trades) => txn.trade_update(trades).await?,
            Job::AssetEval { ref accounts, serial } => {
                txn.asset_eval(accounts.clone(), serial).await?;
            }
        }
        txn.commit().await
    }

    async fn audit(&self, txn: &mut dyn Connection) -> Result<Audit, Fault> {
        self.check_consistency(txn).await
    }
}
