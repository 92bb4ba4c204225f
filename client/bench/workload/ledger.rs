//! A table of numbers, with what each should be by the acknowledged commits.
//!
//! A lost update, a lost commit and a partial one each make a number differ from its account here.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use bytes::Bytes;

use super::contract::Ending;
use super::findings::{Audit, Findings};
use super::rows::read_each;
use crate::bench::connection::{Connection, Fault, Place, Row, decode_number, encode_number};
use crate::common::keyspace::{Cut, Keyspace};
use crate::common::spread::Spread;
use crate::common::text::{count, escape};

pub(super) struct Ledger {
    keyspace: Keyspace,
    table: u8,
    opening: i64,
    expected: Vec<AtomicI64>,
}

/// A row of a ledger, the value that was read from it, and the value to write.
pub(super) type Update<'a> = (&'a Ledger, u32, i64, i64);

impl Ledger {
    pub(super) fn new(keyspace: &Keyspace, table: u8, rows: u32, opening: i64) -> Self {
        Self {
            keyspace: keyspace.clone(),
            table,
            opening,
            expected: (0..rows).map(|_| AtomicI64::new(opening)).collect(),
        }
    }

    pub(super) fn len(&self) -> u32 {
        self.expected.len() as u32
    }

    pub(super) fn prefix(&self) -> Bytes {
        self.keyspace.key(self.table, &[])
    }

    pub(super) fn key(&self, row: u32) -> Bytes {
        self.keyspace.key(self.table, &[row])
    }

    pub(super) fn spread(&self) -> &Spread {
        &self.keyspace.spread
    }

    /// Divides its first so many rows among the shards. Any others follow the last of those.
    pub(super) fn cuts(&self, rows: u32) -> Vec<Cut> {
        self.keyspace.cuts(self.table, &[], rows)
    }

    pub(super) fn place(&self, row: u32) -> Place {
        Place { table: self.table, row }
    }

    pub(super) fn rows(&self) -> impl Iterator<Item = Row> {
        (0..self.len()).map(|row| (self.key(row), encode_number(self.opening)))
    }

    pub(super) fn acknowledge(&self, row: u32, delta: i64) {
        self.expected[row as usize].fetch_add(delta, Relaxed);
    }

    /// Writes the updates, in the order given, and commits.
    pub(super) async fn commit(
        txn: &mut dyn Connection,
        updates: &[Update<'_>],
    ) -> Result<Ending, Fault> {
        for &(ledger, row, _, new) in updates {
            txn.put(ledger.key(row), encode_number(new));
        }
        txn.commit().await?;
        updates.iter().for_each(|&(ledger, row, old, new)| ledger.acknowledge(row, new - old));
        Ok(Ending::Committed)
    }

    pub(super) async fn audit(txn: &mut dyn Connection, ledgers: &[&Self]) -> Result<Audit, Fault> {
        let (mut findings, mut rows) = (Findings::default(), 0);
        for ledger in ledgers {
            rows += u64::from(ledger.len());
            let check = |row: u32, value: Option<&Bytes>| {
                let (found, expected) =
                    (decode_number(value).ok(), ledger.expected[row as usize].load(Relaxed));
                let shown = || found.map_or("no number".into(), |number| number.to_string());
                findings.check(found == Some(expected), || {
                    format!("{} holds {} instead of {expected}", escape(&ledger.key(row)), shown())
                });
                Ok(())
            };
            read_each(txn, 0..ledger.len(), |row| ledger.key(*row), check).await?;
        }
        Ok(findings.verdict(format!("all {} balances match the acknowledged commits", count(rows))))
    }
}
