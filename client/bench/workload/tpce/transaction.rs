//! One attempt at a transaction: the look-ups that its frames are made of, and its commit.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::schema::{Keys, Table};
use super::state::{Submitted, Total, Tpce};
use crate::bench::connection::{Connection, Fault, Row, Span};
use crate::bench::workload::contract::Ending;
use crate::bench::workload::rows::under;

/// More rows than any scan can find.
pub(super) const ALL: u32 = i32::MAX as u32;

pub(super) struct Transaction<'a> {
    tpce: &'a Tpce,
    connection: &'a mut dyn Connection,
    pub keys: &'a Keys,
    /// The trades that go to the market if it commits.
    pub submitted: Vec<Submitted>,
    totals: [i64; Total::ALL.len()],
}

/// Below serializable, or in an attempt that is bound to abort, a row that another refers to may
/// not be there.
pub(super) fn present(value: Option<Bytes>) -> Result<Bytes, Fault> {
    value.ok_or_else(|| Fault::Conflict("inconsistent-read".into()))
}

impl<'a> Transaction<'a> {
    pub(super) fn new(tpce: &'a Tpce, connection: &'a mut dyn Connection) -> Self {
        let (submitted, totals) = Default::default();
        Self { tpce, connection, keys: &tpce.keys, submitted, totals }
    }

    /// Rows that may be missing, in one round trip.
    pub(super) async fn find(&mut self, keys: &[Bytes]) -> Result<Vec<Option<Bytes>>, Fault> {
        if keys.is_empty() { Ok(Vec::new()) } else { self.connection.read(keys).await }
    }

    /// Rows that must be there, in one round trip.
    pub(super) async fn get(&mut self, keys: &[Bytes]) -> Result<Vec<Bytes>, Fault> {
        self.find(keys).await?.into_iter().map(present).collect()
    }

    pub(super) async fn get_one(&mut self, table: Table, parts: &[u32]) -> Result<Bytes, Fault> {
        present(self.find(&[self.keys.of(table, parts)]).await?.pop().flatten())
    }

    /// The row of each id.
    pub(super) async fn get_each(
        &mut self,
        table: Table,
        ids: &[u32],
    ) -> Result<Vec<Bytes>, Fault> {
        let keys = Vec::from_iter(ids.iter().map(|id| self.keys.of(table, &[*id])));
        self.get(&keys).await
    }

    /// All rows whose keys start with these parts.
    pub(super) async fn list(&mut self, table: Table, parts: &[u32]) -> Result<Vec<Row>, Fault> {
        self.connection.scan(under(self.keys.of(table, parts), ALL)).await
    }

    /// Of the same rows, the next part of each key.
    pub(super) async fn ids(&mut self, table: Table, parts: &[u32]) -> Result<Vec<u32>, Fault> {
        let rows = self.list(table, parts).await?;
        Ok(rows.iter().map(|(key, _)| self.keys.part(key, parts.len())).collect())
    }

    /// The first rows whose keys start with these parts and go on with one of `next`.
    pub(super) async fn range(
        &mut self,
        table: Table,
        parts: &[u32],
        next: Range<u32>,
        limit: u32,
    ) -> Result<Vec<Row>, Fault> {
        let key = |part| self.keys.of(table, &[parts, &[part]].concat());
        let span = Span { start: key(next.start), end: key(next.end), limit, reverse: false };
        self.connection.scan(span).await
    }

    pub(super) async fn latest_trades(
        &mut self,
        account: u32,
        limit: u32,
    ) -> Result<Vec<Row>, Fault> {
        let span = under(self.keys.of(Table::Trade, &[account]), limit);
        self.connection.scan(Span { reverse: true, ..span }).await
    }

    pub(super) fn put(&mut self, table: Table, parts: &[u32], fields: &[i64]) {
        let (key, value) = self.keys.row(table, parts, fields);
        self.connection.put(key, value);
    }

    pub(super) fn put_all(&mut self, rows: Vec<Row>) {
        rows.into_iter().for_each(|(key, value)| self.connection.put(key, value));
    }

    pub(super) fn delete(&mut self, table: Table, parts: &[u32]) {
        self.connection.delete(self.keys.of(table, parts));
    }

    /// Tells the audit what to expect if this commits.
    pub(super) fn count(&mut self, total: Total, amount: i64) {
        self.totals[total as usize] += amount;
    }

    pub(super) async fn commit(self) -> Result<Ending, Fault> {
        self.connection.commit().await?;
        for (total, amount) in self.tpce.acknowledged.iter().zip(self.totals) {
            if amount != 0 {
                total.fetch_add(amount, Relaxed);
            }
        }
        if !self.submitted.is_empty() {
            self.tpce.market.lock().extend(self.submitted);
        }
        Ok(Ending::Committed)
    }
}

/// In order, and each once.
pub(super) fn unique(mut ids: Vec<u32>) -> Vec<u32> {
    ids.sort_unstable();
    ids.dedup();
    ids
}
