//! PostgreSQL in its best form: a transaction is one prepared call of a PL/pgSQL function.
//!
//! The tables have integer keys and `bigint` values, in a schema of the run's own. The functions
//! lock the rows that they depend on, which makes them serializable at `READ COMMITTED`, where a
//! conflict waits instead of failing.

use std::collections::HashMap;

use anyhow::{Context, Result};
use tokio_postgres::types::ToSql;
use tokio_postgres::{Client, Statement};
use tonic::async_trait;

use super::server::Server;
use crate::bench::connection::{Caller, Connection, Fault, Place, Procedure};
use crate::bench::target::contract::Target;
use crate::bench::target::procedural::{Procedural, Tables};
use crate::common::keyspace::Keyspace;

pub(crate) struct Function {
    server: Server,
    keyspace: Keyspace,
    schema: String,
    call: String,
}

impl Function {
    pub(crate) async fn open(url: &str, keyspace: &Keyspace, procedure: Procedure) -> Result<Self> {
        let server = Server::open(url, "a function").await?;
        let Procedure { function, arguments, sql, .. } = procedure;
        let schema = format!("sennitdb_bench_{}", keyspace.id);
        let create = format!("CREATE SCHEMA {schema}; SET search_path = {schema}; {sql}");
        server
            .admin
            .batch_execute(&create)
            .await
            .context("cannot create the benchmark's schema")?;
        let parameters = Vec::from_iter((1..=arguments).map(|index| format!("${index}")));
        let call = format!("SELECT {function}({})", parameters.join(", "));
        Ok(Self { server, keyspace: keyspace.clone(), schema, call })
    }
}

#[async_trait]
impl Target for Function {
    fn describe(&self) -> String {
        self.server.description.clone()
    }

    async fn connect(&self) -> Result<Box<dyn Connection>> {
        let client = self.server.connect().await?;
        let settings = format!(
            "SET search_path = {}; SET default_transaction_isolation = 'read committed'",
            self.schema
        );
        client.batch_execute(&settings).await?;
        let call = client.prepare(&self.call).await?;
        Ok(Box::new(Procedural::new(Backend { client, call }, &self.keyspace)))
    }

    async fn loaded(&self) -> Result<()> {
        let tables = "SELECT tablename::text FROM pg_tables WHERE schemaname::text = $1";
        for table in self.server.admin.query(tables, &[&self.schema]).await? {
            let vacuum = format!("VACUUM ANALYZE {}.{}", self.schema, table.get::<_, &str>(0));
            self.server.admin.batch_execute(&vacuum).await?;
        }
        Ok(())
    }

    async fn close(self: Box<Self>) -> Result<()> {
        let drop = format!("DROP SCHEMA {} CASCADE", self.schema);
        let dropped = self.server.admin.batch_execute(&drop).await;
        dropped.with_context(|| format!("cannot drop the schema {}", self.schema))
    }
}

struct Backend {
    client: Client,
    call: Statement,
}

fn ids(places: &[Place]) -> Vec<i32> {
    places.iter().map(|place| place.row as i32).collect()
}

#[async_trait]
impl Caller for Backend {
    async fn call(&mut self, places: &[Place], numbers: &[i64]) -> Result<Option<Vec<i64>>, Fault> {
        let ids = ids(places);
        let ids = ids.iter().map(|id| id as &(dyn ToSql + Sync));
        let arguments = Vec::from_iter(ids.chain(numbers.iter().map(|number| number as _)));
        Ok(self.client.query_one(&self.call, &arguments).await?.try_get(0)?)
    }
}

#[async_trait]
impl Tables for Backend {
    async fn insert(&mut self, places: &[Place], numbers: &[i64]) -> Result<(), Fault> {
        let table = char::from(places[0].table);
        let insert = format!("INSERT INTO {table} SELECT * FROM unnest($1::int[], $2::bigint[])");
        Ok(self.client.execute(&insert, &[&ids(places), &numbers]).await.map(drop)?)
    }

    async fn select(&mut self, places: &[Place]) -> Result<Vec<Option<i64>>, Fault> {
        let (table, ids) = (char::from(places[0].table), ids(places));
        let select = format!("SELECT id, value FROM {table} WHERE id = ANY($1)");
        let rows = self.client.query(&select, &[&ids]).await?;
        let found: HashMap<i32, i64> = rows.iter().map(|row| (row.get(0), row.get(1))).collect();
        Ok(ids.iter().map(|id| found.get(id).copied()).collect())
    }
}
