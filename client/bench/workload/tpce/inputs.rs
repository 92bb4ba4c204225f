//! The mix of Wang et al., and the random inputs of its transactions.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use rand::prelude::*;

use super::schema::{
    ACCOUNTS_PER_CUSTOMER, DAYS, INDUSTRIES, OLD_TRADES, SECURITIES_PER_ACCOUNT, TIERS, Trade,
    TradeId, TradeType, tier,
};
use super::state::{Submitted, Tpce};
use crate::bench::workload::skew::weighted;

/// The most trades that a Trade-Lookup or a Trade-Update finds.
pub(super) const LOOKED_UP: u32 = 20;
pub(super) const QUANTITIES: [i64; 4] = [100, 200, 400, 800];
const TICKER_LENGTH: u32 = 20;

pub(crate) enum Job {
    BrokerVolume { brokers: Vec<u32> },
    CustomerPosition { customer: u32, by_tax_id: bool, history_of: Option<u32> },
    MarketFeed(Vec<Tick>),
    MarketWatch { watched: Watched, day: u32 },
    SecurityDetail { security: u32, days: Range<u32> },
    TradeLookup(Trades),
    // The fourth frame of Trade-Lookup.
    HoldingLookup(TradeId),
    TradeOrder(Order),
    TradeResult(Submitted),
    TradeStatus { account: u32 },
    TradeUpdate(Trades),
    AssetEval { accounts: Range<u32>, serial: u64 },
}

pub(crate) struct Tick {
    pub security: u32,
    pub price: i64,
    pub quantity: i64,
}

/// Whose securities a Market-Watch follows.
#[derive(Clone, Copy)]
pub(crate) enum Watched {
    ListOf { customer: u32 },
    Account(u32),
    Industry(u32),
}

/// How the first three frames of Trade-Lookup and of Trade-Update find old trades.
pub(crate) enum Trades {
    Listed(Vec<TradeId>),
    OfAccount { from: TradeId },
    OfSecurity { security: u32, from: u32 },
}

pub(crate) struct Order {
    pub(super) id: TradeId,
    pub(super) trade: Trade,
    /// Whether someone other than the owner gives it, whose permission must be checked.
    pub(super) by_proxy: bool,
    /// The name of the company and the issue, if those are given in place of the symbol.
    pub(super) named: Option<[u32; 2]>,
    pub(super) rolls_back: bool,
}

impl Job {
    pub(super) fn name(&self) -> &'static str {
        match self {
            Self::BrokerVolume { .. } => "broker-volume",
            Self::CustomerPosition { .. } => "customer-position",
            Self::MarketFeed(_) => "market-feed",
            Self::MarketWatch { .. } => "market-watch",
            Self::SecurityDetail { .. } => "security-detail",
            Self::TradeLookup(_) | Self::HoldingLookup(_) => "trade-lookup",
            Self::TradeOrder(_) => "trade-order",
            Self::TradeResult(_) => "trade-result",
            Self::TradeStatus { .. } => "trade-status",
            Self::TradeUpdate(_) => "trade-update",
            Self::AssetEval { .. } => "asset-eval",
        }
    }

    pub(super) fn writes(&self) -> bool {
        matches!(
            self,
            Self::MarketFeed(_)
                | Self::TradeOrder(_)
                | Self::TradeResult(_)
                | Self::TradeUpdate(_)
                | Self::AssetEval { .. }
        )
    }
}

impl Tpce {
    pub(super) fn job(&self, random: &mut SmallRng) -> Job {
        // The mix is in thousandths, and its last 100 are the Trade-Results.
        let mut draw = random.random_range(0..1000u32);
        if draw >= 900 {
            match self.market.lock().pop_front() {
                Some(submitted) => return Job::TradeResult(submitted),
                None => draw = random.random_range(0..900),
            }
        }
        let (scale, account) = (self.scale, self.account(random));
        let customer = account / ACCOUNTS_PER_CUSTOMER;
        match draw {
            0..49 => Job::BrokerVolume {
                brokers: distinct(random.random_range(20..=40), scale.brokers, random),
            },
            49..129 => Job::CustomerPosition {
                customer,
                by_tax_id: random.random_bool(0.5),
                history_of: random.random_bool(0.5).then_some(account),
            },
            129..139 => Job::MarketFeed(self.ticker(random)),
            139..269 => Job::MarketWatch {
                watched: match random.random_range(0..100u32) {
                    0..60 => Watched::ListOf { customer },
                    60..95 => Watched::Account(account),
                    _ => Watched::Industry(random.random_range(0..INDUSTRIES.min(scale.companies))),
                },
                day: random.random_range(0..DAYS),
            },
            269..409 => {
                let length = random.random_range(5..=20);
                let security = random.random_range(0..scale.securities);
                Job::SecurityDetail { security, days: stretch(length, DAYS, random) }
            }
            409..481 => Job::TradeLookup(self.old_trades(account, random)),
            481..489 => {
                Job::HoldingLookup(TradeId { account, number: random.random_range(0..OLD_TRADES) })
            }
            489..590 => Job::TradeOrder(self.order(account, random)),
            590..680 => Job::TradeStatus { account },
            680..700 => Job::TradeUpdate(self.old_trades(account, random)),
            _ => Job::AssetEval {
                accounts: stretch(scale.accounts / 5, scale.accounts, random),
                serial: self.next_evaluation.fetch_add(1, Relaxed),
            },
        }
    }

    /// A customer of the third tier is three times as active as one of the first.
    fn account(&self, random: &mut SmallRng) -> u32 {
        loop {
            let account = random.random_range(0..self.scale.accounts);
            if random.random_range(0..TIERS) <= tier(account / ACCOUNTS_PER_CUSTOMER) {
                return account;
            }
        }
    }

    fn ticker(&self, random: &mut SmallRng) -> Vec<Tick> {
        let securities = distinct(TICKER_LENGTH, self.scale.securities, random);
        let tick = |security| Tick { security, price: price(random), quantity: quantity(random) };
        securities.into_iter().map(tick).collect()
    }

    fn old_trades(&self, account: u32, random: &mut SmallRng) -> Trades {
        let from = random.random_range(0..OLD_TRADES);
        let id = |trade| TradeId { account: trade / OLD_TRADES, number: trade % OLD_TRADES };
        match random.random_range(0..3u32) {
            0 => {
                let trades = distinct(LOOKED_UP, self.scale.accounts * OLD_TRADES, random);
                Trades::Listed(trades.into_iter().map(id).collect())
            }
            1 => Trades::OfAccount { from: TradeId { account, number: from } },
            _ => {
                Trades::OfSecurity { security: random.random_range(0..self.scale.securities), from }
            }
        }
    }

    fn order(&self, account: u32, random: &mut SmallRng) -> Order {
        let (trade, companies) = (self.trade(account, random), self.scale.companies);
        let name = [trade.security % companies, trade.security / companies];
        Order {
            id: TradeId {
                account,
                number: self.next_trade[account as usize].fetch_add(1, Relaxed),
            },
            trade,
            by_proxy: random.random_bool(0.1),
            named: random.random_bool(0.4).then_some(name),
            rolls_back: random.random_ratio(1, 101),
        }
    }

    /// As the customer asks for it, in one of the account's securities and with no fees yet.
    pub(super) fn trade(&self, account: u32, random: &mut SmallRng) -> Trade {
        use TradeType::*;
        let kinds =
            [(30, MarketBuy), (30, MarketSell), (20, LimitBuy), (10, LimitSell), (10, StopLoss)];
        let (kind, securities) = (weighted(&kinds, random), self.scale.securities);
        let stride = (securities / SECURITIES_PER_ACCOUNT).max(1);
        Trade {
            security: (account + stride * random.random_range(0..SECURITIES_PER_ACCOUNT))
                % securities,
            kind,
            status: kind.first_status(),
            quantity: quantity(random),
            price: price(random),
            is_cash: !(kind.buys() && random.random_bool(0.16)),
            is_lifo: random.random_bool(0.35),
            charge: 0,
            commission: 0,
            tax: 0,
            edits: 0,
        }
    }
}

pub(super) fn price(random: &mut SmallRng) -> i64 {
    random.random_range(2000..=3000)
}

fn quantity(random: &mut SmallRng) -> i64 {
    QUANTITIES[random.random_range(0..QUANTITIES.len())]
}

/// So many different ids below `count`, or all of them, in order.
pub(super) fn distinct(wanted: u32, count: u32, random: &mut SmallRng) -> Vec<u32> {
    let mut ids = Vec::new();
    // Floyd's sampling: `last` is above every id so far.
    for last in count.saturating_sub(wanted)..count {
        let id = random.random_range(0..=last);
        match ids.binary_search(&id) {
            Ok(_) => ids.push(last),
            Err(place) => ids.insert(place, id),
        }
    }
    ids
}

/// So many ids in a row, below `count`.
fn stretch(length: u32, count: u32, random: &mut SmallRng) -> Range<u32> {
    let first = random.random_range(0..=count - length);
    first..first + length
}
