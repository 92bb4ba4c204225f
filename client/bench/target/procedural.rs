//! A peer that runs the workload's [`Procedure`](crate::bench::connection::Procedure).
//!
//! It keeps the numbers in the layout that suits it, so loading and auditing translate the keys.

use anyhow::anyhow;
use bytes::Bytes;
use tonic::async_trait;

use crate::bench::connection::{
    Caller, Change, Connection, Fault, Mode, Place, Row, Span, decode_number, encode_number,
};
use crate::common::keyspace::Keyspace;

/// Tables of numbers. Each call of a method stays within one table.
#[async_trait]
pub(super) trait Tables: Caller {
    async fn insert(&mut self, places: &[Place], numbers: &[i64]) -> Result<(), Fault>;

    async fn select(&mut self, places: &[Place]) -> Result<Vec<Option<i64>>, Fault>;
}

pub(super) struct Procedural<T> {
    tables: T,
    keyspace: Keyspace,
    has_changes: bool,
}

impl<T: Tables> Procedural<T> {
    pub(super) fn new(tables: T, keyspace: &Keyspace) -> Self {
        Self { tables, keyspace: keyspace.clone(), has_changes: false }
    }

    fn place(&self, key: &[u8]) -> Place {
        Place { table: key[self.keyspace.prefix.len()], row: self.keyspace.part(key, 0) }
    }
}

fn not_interactive() -> Fault {
    Fault::Fatal(anyhow!("a workload with a procedure scanned or wrote outside it"))
}

#[async_trait]
impl<T: Tables> Connection for Procedural<T> {
    fn caller(&mut self) -> Option<&mut dyn Caller> {
        Some(&mut self.tables)
    }

    fn begin(&mut self, _: Mode) {}

    async fn read(&mut self, keys: &[Bytes]) -> Result<Vec<Option<Bytes>>, Fault> {
        let places = Vec::from_iter(keys.iter().map(|key| self.place(key)));
        let mut numbers = Vec::new();
        for places in places.chunk_by(|a, b| a.table == b.table) {
            numbers.extend(self.tables.select(places).await?);
        }
        Ok(numbers.into_iter().map(|number| number.map(encode_number)).collect())
    }

    async fn scan(&mut self, _: Span) -> Result<Vec<Row>, Fault> {
        Err(not_interactive())
    }

    fn change(&mut self, _: Change) {
        self.has_changes = true;
    }

    async fn commit(&mut self) -> Result<(), Fault> {
        if self.has_changes { Err(not_interactive()) } else { Ok(()) }
    }

    async fn rollback(&mut self) -> Result<(), Fault> {
        Ok(())
    }

    async fn read_alone(&mut self, key: Bytes) -> Result<Option<Bytes>, Fault> {
        Ok(self.read(&[key]).await?.pop().flatten())
    }

    async fn load(&mut self, rows: Vec<Row>) -> Result<(), Fault> {
        let places = Vec::from_iter(rows.iter().map(|(key, _)| self.place(key)));
        let mut numbers = rows.iter().map(|(_, value)| decode_number(Some(value)));
        for places in places.chunk_by(|a, b| a.table == b.table) {
            let numbers: Vec<_> = numbers.by_ref().take(places.len()).collect::<Result<_, _>>()?;
            self.tables.insert(places, &numbers).await?;
        }
        Ok(())
    }
}
