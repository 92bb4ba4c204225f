//! `transfer`: read two accounts, in key order, and move money between them.
//!
//! With `--mix one-call` it reads nothing, and adds to both in one call.

use anyhow::Result;
use clap::ValueEnum;
use rand::prelude::*;

use super::contract::{Ending, Turn, Workload};
use super::findings::Audit;
use super::ledger::Ledger;
use super::rows::read_numbers;
use super::skew::another;
use crate::bench::args::Args;
use crate::bench::connection::{Access, Connection, Fault, Procedure, Row};
use crate::common::keyspace::{Cut, Keyspace};

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Mix {
    Interactive,
    OneCall,
}

pub(crate) struct Transfer {
    accounts: Ledger,
    mix: Mix,
}

/// Moves `amount` from the lower account to the higher.
pub(crate) struct Move {
    accounts: [u32; 2],
    amount: i64,
}

impl Move {
    pub(super) fn random(ledger: &Ledger, random: &mut SmallRng) -> Self {
        let (rows, spread) = (ledger.len(), ledger.spread());
        let first = random.random_range(0..rows);
        let second = if spread.crossing().is_some() {
            let shard = spread.second_shard(spread.shard_of(first, rows), 1.0, random);
            spread.row_on(shard, rows, first, random)
        } else {
            another(first, rows, random)
        };
        let amount = random.random_range(1..=100);
        Self {
            accounts: [first.min(second), first.max(second)],
            amount: if first < second { amount } else { -amount },
        }
    }

    pub(super) async fn attempt(
        &self,
        ledger: &Ledger,
        txn: &mut dyn Connection,
    ) -> Result<Ending, Fault> {
        let Self { accounts: [low, high], amount } = *self;
        txn.start(Access::ReadWrite);
        let [first, second] = read_numbers(txn, [ledger.key(low), ledger.key(high)]).await?;
        Ledger::commit(
            txn,
            &[(ledger, low, first, first - amount), (ledger, high, second, second + amount)],
        )
        .await
    }
}

impl Transfer {
    pub(crate) fn new(keyspace: &Keyspace, args: &Args) -> Result<Self> {
        Ok(Self { accounts: Ledger::new(keyspace, b'a', args.keys(), 10_000), mix: args.mix()? })
    }
}

impl Workload for Transfer {
    type Job = Move;

    const PROCEDURE: Option<Procedure> = Some(Procedure {
        lua: include_str!("procedures/transfer.lua"),
        sql: include_str!("procedures/transfer.sql"),
        function: "transfer",
        arguments: 3,
    });

    fn cuts(&self) -> Vec<Cut> {
        self.accounts.cuts(self.accounts.len())
    }

    fn row_count(&self) -> u64 {
        self.accounts.len().into()
    }

    fn rows(&self) -> impl Iterator<Item = Row> {
        self.accounts.rows()
    }

    fn choose(&self, _: Turn, random: &mut SmallRng) -> Option<Move> {
        Some(Move::random(&self.accounts, random))
    }

    fn kind(_: &Move) -> &'static str {
        "transfer"
    }

    async fn attempt(&self, job: &Move, txn: &mut dyn Connection) -> Result<Ending, Fault> {
        let (&Move { accounts: [low, high], amount }, accounts) = (job, &self.accounts);
        if let Some(caller) = txn.caller() {
            caller.call(&job.accounts.map(|row| accounts.place(row)), &[amount]).await?;
        } else if self.mix == Mix::OneCall {
            txn.add_alone(&[(accounts.key(low), -amount), (accounts.key(high), amount)]).await?;
        } else {
            return job.attempt(accounts, txn).await;
        }
        self.accounts.acknowledge(low, -amount);
        self.accounts.acknowledge(high, amount);
        Ok(Ending::Committed)
    }

    async fn audit(&self, txn: &mut dyn Connection) -> Result<Audit, Fault> {
        Ledger::audit(txn, &[&self.accounts]).await
    }
}
