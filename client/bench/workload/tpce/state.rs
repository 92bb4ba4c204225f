//! What the loader, the transactions and the audit of one run share.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicI64, AtomicU32, AtomicU64};

use anyhow::{Result, ensure};
use parking_lot::Mutex;

use super::schema::{ACCOUNTS_PER_CUSTOMER, Keys, OLD_TRADES, Scale, TradeId};
use crate::bench::args::Args;
use crate::common::keyspace::{Keyspace, LARGEST_PART};
use crate::common::text::count;

pub(crate) struct Tpce {
    pub(super) keys: Keys,
    pub(super) scale: Scale,
    pub(super) seed: u64,
    /// For each account, the number of its next trade.
    pub(super) next_trade: Vec<AtomicU32>,
    /// Numbers the rows of the asset history.
    pub(super) next_evaluation: AtomicU64,
    /// The submitted trades that no Trade-Result has taken, oldest first.
    pub(super) market: Mutex<VecDeque<Submitted>>,
    /// For each [`Total`], what the acknowledged commits have added to it.
    pub(super) acknowledged: [AtomicI64; Total::ALL.len()],
}

/// A trade at the market, with the price that it gets.
#[derive(Clone, Copy)]
pub(crate) struct Submitted {
    pub id: TradeId,
    pub price: i64,
}

/// What both the data and the acknowledged commits tell.
#[derive(Clone, Copy)]
pub(super) enum Total {
    Orders,
    Triggers,
    Results,
    Settled,
    Volume,
    Edits,
    Evaluations,
}

impl Total {
    pub(super) const ALL: [(Self, &str); 7] = [
        (Self::Orders, "orders"),
        (Self::Triggers, "triggered requests"),
        (Self::Results, "completed trades"),
        (Self::Settled, "cents settled"),
        (Self::Volume, "shares on the ticker"),
        (Self::Edits, "edits of trades"),
        (Self::Evaluations, "evaluations"),
    ];
}

impl Tpce {
    pub(crate) fn new(keyspace: &Keyspace, args: &Args) -> Result<Self> {
        let most = LARGEST_PART / ACCOUNTS_PER_CUSTOMER;
        ensure!(args.keys() <= most, "--keys for tpce must be at most {}", count(most.into()));
        let scale = Scale::new(args.keys());
        let mut tpce = Self {
            keys: Keys(keyspace.clone()),
            scale,
            seed: args.seed,
            // The number after the old trades is for a trade that is open at the start.
            next_trade: (0..scale.accounts).map(|_| AtomicU32::new(OLD_TRADES + 1)).collect(),
            next_evaluation: AtomicU64::new(0),
            market: Mutex::default(),
            acknowledged: Default::default(),
        };
        tpce.market = tpce.opening_market().into();
        Ok(tpce)
    }
}
