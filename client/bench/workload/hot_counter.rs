//! `hot-counter`: update a random account, then take one from a counter that everyone shares and
//! that may not fall below zero.

use rand::prelude::*;
use sennitdb_client::{KeyClass, Rule};

use super::contract::{Ending, Turn, Workload};
use super::findings::Audit;
use super::ledger::Ledger;
use super::rows::read_numbers;
use crate::bench::args::Args;
use crate::bench::connection::{
    Access, Connection, Fault, Procedure, Row, decode_number, encode_number,
};
use crate::common::keyspace::{Cut, Keyspace};

pub(crate) struct HotCounter {
    accounts: Ledger,
    counter: Ledger,
    stock: i64,
}

impl HotCounter {
    pub(crate) fn new(keyspace: &Keyspace, args: &Args) -> Self {
        let stock = args.stock.unwrap_or(1_000_000_000_000);
        Self {
            accounts: Ledger::new(keyspace, b'a', args.keys(), 0),
            counter: Ledger::new(keyspace, b'n', 1, stock),
            stock,
        }
    }
}

impl Workload for HotCounter {
    type Job = u32;

    const PROCEDURE: Option<Procedure> = Some(Procedure {
        lua: include_str!("procedures/hot_counter.lua"),
        sql: include_str!("procedures/hot_counter.sql"),
        function: "hot_counter",
        arguments: 2,
    });

    fn rules(&self) -> Vec<Rule> {
        vec![Rule {
            prefix: self.counter.prefix(),
            key_class: KeyClass::Reconcile.into(),
            min: Some(0),
            max: None,
        }]
    }

    fn cuts(&self) -> Vec<Cut> {
        [self.accounts.cuts(self.accounts.len()), self.counter.cuts(1)].concat()
    }

    fn row_count(&self) -> u64 {
        self.accounts.len().into()
    }

    fn rows(&self) -> impl Iterator<Item = Row> {
        self.accounts.rows().chain(self.counter.rows())
    }

    fn choose(&self, _: Turn, random: &mut SmallRng) -> Option<u32> {
        Some(random.random_range(0..self.accounts.len()))
    }

    fn kind(_: &u32) -> &'static str {
        "take-one"
    }

    async fn attempt(&self, account: &u32, txn: &mut dyn Connection) -> Result<Ending, Fault> {
        if let Some(caller) = txn.caller() {
            let places = [self.accounts.place(*account), self.counter.place(0)];
            caller.call(&places, &[]).await?.ok_or(Fault::Bound)?;
        } else {
            txn.start(Access::WritesWhatItReads);
            let [taken] = read_numbers(txn, [self.accounts.key(*account)]).await?;
            txn.put(self.accounts.key(*account), encode_number(taken + 1));
            txn.add(self.counter.key(0), -1);
            txn.commit().await?;
        }
        self.accounts.acknowledge(*account, 1);
        self.counter.acknowledge(0, -1);
        Ok(Ending::Committed)
    }

    async fn audit(&self, txn: &mut dyn Connection) -> Result<Audit, Fault> {
        let left = decode_number(txn.read_alone(self.counter.key(0)).await?.as_ref())?;
        if left < 0 {
            return Ok(Err(format!("the counter has fallen to {left}")));
        }
        let audit = Ledger::audit(txn, &[&self.accounts, &self.counter]).await?;
        Ok(audit
            .map(|passed| format!("{passed}; {} were taken from the counter", self.stock - left)))
    }
}
