//! What the loader, the transactions and the audit of one run share.

use std::sync::atomic::{AtomicI64, AtomicU32};

use anyhow::Result;

use super::inputs::{Inputs, Mix};
use super::schema::Keys;
use crate::bench::args::Args;
use crate::common::keyspace::Keyspace;

pub(crate) struct Tpcc {
    pub(super) keys: Keys,
    pub(super) inputs: Inputs,
    pub(super) seed: u64,
    /// Numbers the rows of the history table.
    pub(super) last_history: AtomicU32,
    pub(super) acknowledged: Acknowledged,
}

/// Totals of the commits that were acknowledged.
#[derive(Default)]
pub(super) struct Acknowledged {
    pub(super) orders: AtomicI64,
    pub(super) paid: AtomicI64,
    pub(super) deliveries: AtomicI64,
    /// The change to the stock counters of the `classes` mix.
    pub(super) stock: AtomicI64,
}

impl Tpcc {
    pub(crate) fn new(keyspace: &Keyspace, args: &Args) -> Result<Self> {
        let inputs = Inputs::new(args, &keyspace.spread)?;
        let last_history = AtomicU32::new(inputs.customers);
        Ok(Self {
            keys: Keys(keyspace.clone()),
            inputs,
            seed: args.seed,
            last_history,
            acknowledged: Acknowledged::default(),
        })
    }

    pub(super) fn counts_stock(&self) -> bool {
        self.inputs.mix == Mix::Classes
    }
}
