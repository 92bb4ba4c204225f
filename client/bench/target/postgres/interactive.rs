//! PostgreSQL as a key-value store: one table, with the key as its primary key.
//!
//! It gets what SennitDB's client gets. Every statement is prepared. `BEGIN` and the writes are
//! pipelined with the next read or the `COMMIT`, so a transaction takes the same round trips.
//! A row that was just read is changed by `UPDATE`, which is cheaper than an upsert, and an add is
//! an `UPDATE` in place. A transaction that writes all it reads locks those rows and runs at
//! `READ COMMITTED`, where such an update waits instead of failing.

use std::collections::{HashMap, HashSet};

use anyhow::{Context, Result};
use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, stream::FuturesOrdered};
use sennitdb_client::{Isolation, Rule};
use tokio_postgres::types::ToSql;
use tokio_postgres::{Client, Statement};
use tonic::async_trait;

use super::server::Server;
use crate::bench::args::Args;
use crate::bench::connection::{Access, Change, Connection, Fault, Mode, Row, Span};
use crate::bench::target::contract::{Target, floor};
use crate::common::keyspace::Keyspace;

const LEVELS: [&str; 3] = ["SERIALIZABLE", "REPEATABLE READ", "READ COMMITTED"];

pub(crate) struct Interactive {
    server: Server,
    table: String,
    isolation: Isolation,
    rules: Vec<Rule>,
}

impl Interactive {
    pub(crate) async fn open(
        url: &str,
        args: &Args,
        keyspace: &Keyspace,
        rules: Vec<Rule>,
    ) -> Result<Self> {
        let server = Server::open(url, "interactive").await?;
        // The free space lets an update stay in its page, and so leave the index alone. An add
        // that would pass its floor sets the value to NULL, which fails its transaction.
        let table = format!("sennitdb_bench_{}", keyspace.id);
        let create = format!(
            "CREATE TABLE {table} (key bytea PRIMARY KEY, value bytea NOT NULL) WITH (fillfactor = 80)"
        );
        server.admin.batch_execute(&create).await.context("cannot create the benchmark's table")?;
        Ok(Self { server, table, isolation: args.isolation.into(), rules })
    }
}

#[async_trait]
impl Target for Interactive {
    fn describe(&self) -> String {
        self.server.description.clone()
    }

    async fn connect(&self) -> Result<Box<dyn Connection>> {
        let client = self.server.connect().await?;
        // A sequential scan would lock the whole table against writers, and a bitmap scan would
        // read a whole range to return its first row.
        let planner = "SET plan_cache_mode = force_generic_plan; SET enable_seqscan = off; SET enable_bitmapscan = off";
        client.batch_execute(planner).await?;
        let prepare = async |sql: &str| client.prepare(&sql.replace("{table}", &self.table)).await;
        let mut begin = Vec::new();
        for (level, access) in
            LEVELS.iter().flat_map(|level| [(level, "READ WRITE"), (level, "READ ONLY")])
        {
            begin.push(prepare(&format!("BEGIN ISOLATION LEVEL {level} {access}")).await?);
        }
        let sum = "encode(value, 'escape')::bigint + $2";
        let scan = "SELECT key, value FROM {table} WHERE key >= $1 AND key < $2 ORDER BY key";
        let statements = Statements {
            begin,
            select: prepare("SELECT key, value FROM {table} WHERE key = $1").await?,
            select_many: prepare("SELECT key, value FROM {table} WHERE key = ANY($1)").await?,
            select_locking: prepare("SELECT key, value FROM {table} WHERE key = ANY($1) ORDER BY key FOR UPDATE").await?,
            scan: [prepare(&format!("{scan} LIMIT $3")).await?, prepare(&format!("{scan} DESC LIMIT $3")).await?],
            update: prepare("UPDATE {table} SET value = $2 WHERE key = $1").await?,
            upsert: prepare("INSERT INTO {table} VALUES ($1, $2) ON CONFLICT (key) DO UPDATE SET value = $2").await?,
            add: prepare(&format!("UPDATE {{table}} SET value = CASE WHEN {sum} >= $3 THEN decode(({sum})::text, 'escape') END WHERE key = $1")).await?,
            delete: prepare("DELETE FROM {table} WHERE key = $1").await?,
            insert_many: prepare("INSERT INTO {table} SELECT * FROM unnest($1::bytea[], $2::bytea[])").await?,
            commit: prepare("COMMIT").await?,
            rollback: prepare("ROLLBACK").await?,
        };
        let (isolation, rules, unsent, present) =
            (self.isolation, self.rules.clone(), Vec::new(), HashSet::new());
        Ok(Box::new(Backend {
            client,
            statements,
            isolation,
            rules,
            unsent,
            present,
            locks: false,
            open: false,
        }))
    }

    async fn loaded(&self) -> Result<()> {
        Ok(self.server.admin.batch_execute(&format!("VACUUM ANALYZE {}", self.table)).await?)
    }

    async fn close(self: Box<Self>) -> Result<()> {
        let dropped = self.server.admin.batch_execute(&format!("DROP TABLE {}", self.table)).await;
        dropped.with_context(|| format!("cannot drop the table {}", self.table))
    }
}

struct Statements {
    /// For each of [`LEVELS`], one that may write and one that may not.
    begin: Vec<Statement>,
    select: Statement,
    select_many: Statement,
    select_locking: Statement,
    /// Forward and in reverse.
    scan: [Statement; 2],
    update: Statement,
    upsert: Statement,
    add: Statement,
    delete: Statement,
    insert_many: Statement,
    commit: Statement,
    rollback: Statement,
}

type Parameter = Box<dyn ToSql + Send + Sync>;

struct Backend {
    client: Client,
    statements: Statements,
    isolation: Isolation,
    rules: Vec<Rule>,
    unsent: Vec<(Statement, Vec<Parameter>)>,
    /// The keys that this transaction has found.
    present: HashSet<Bytes>,
    /// Its reads lock their rows.
    locks: bool,
    /// The server has been sent a `BEGIN` and no `COMMIT`.
    open: bool,
}

fn bytea(bytes: &Bytes) -> Parameter {
    Box::new(bytes.to_vec())
}

fn array<'a>(items: impl Iterator<Item = &'a Bytes>) -> Parameter {
    Box::new(items.map(|bytes| bytes.to_vec()).collect::<Vec<_>>())
}

impl Backend {
    /// Sends the unsent statements and then `last` without waiting in between, and returns its rows.
    async fn pipeline(
        &mut self,
        last: Statement,
        parameters: Vec<Parameter>,
    ) -> Result<Vec<Row>, Fault> {
        self.unsent.push((last, parameters));
        let client = &self.client;
        let run = |(statement, parameters): (Statement, Vec<Parameter>)| async move {
            let parameters: Vec<_> =
                parameters.iter().map(|parameter| &**parameter as &(dyn ToSql + Sync)).collect();
            client.query(&statement, &parameters).await
        };
        // Each query is sent when it is first polled, which happens in this order.
        let results: Vec<_> =
            self.unsent.drain(..).map(run).collect::<FuturesOrdered<_>>().collect().await;
        let rows = results.into_iter().collect::<Result<Vec<_>, _>>()?.pop().unwrap_or_default();
        let column =
            |row: &tokio_postgres::Row, index: usize| Bytes::copy_from_slice(row.get(index));
        Ok(rows.iter().map(|row| (column(row, 0), column(row, 1))).collect())
    }
}

#[async_trait]
impl Connection for Backend {
    fn begin(&mut self, mode: Mode) {
        self.locks = mode.access == Access::WritesWhatItReads;
        // PostgreSQL's REPEATABLE READ is snapshot isolation.
        let level = match mode.isolation.unwrap_or(self.isolation) {
            _ if self.locks => 2,
            Isolation::ReadCommitted | Isolation::ReadUncommitted => 2,
            Isolation::Snapshot => 1,
            _ => 0,
        };
        let begin =
            &self.statements.begin[2 * level + usize::from(mode.access == Access::ReadOnly)];
        self.unsent.push((begin.clone(), Vec::new()));
        self.present.clear();
    }

    async fn read(&mut self, keys: &[Bytes]) -> Result<Vec<Option<Bytes>>, Fault> {
        self.open = true;
        let (statement, parameter) = match keys {
            _ if self.locks => (&self.statements.select_locking, array(keys.iter())),
            [key] => (&self.statements.select, bytea(key)),
            _ => (&self.statements.select_many, array(keys.iter())),
        };
        let rows: HashMap<_, _> =
            self.pipeline(statement.clone(), vec![parameter]).await?.into_iter().collect();
        self.present.extend(rows.keys().cloned());
        Ok(keys.iter().map(|key| rows.get(key).cloned()).collect())
    }

    async fn scan(&mut self, span: Span) -> Result<Vec<Row>, Fault> {
        self.open = true;
        let parameters =
            vec![bytea(&span.start), bytea(&span.end), Box::new(i64::from(span.limit))];
        self.pipeline(self.statements.scan[usize::from(span.reverse)].clone(), parameters).await
    }

    fn change(&mut self, change: Change) {
        let Statements { update, upsert, add, delete, .. } = &self.statements;
        let (statement, parameters) = match change {
            Change::Put(key, value) => (
                if self.present.contains(&key) { update } else { upsert },
                vec![bytea(&key), bytea(&value)],
            ),
            Change::Delete(key) => (delete, vec![bytea(&key)]),
            Change::Add(key, delta) => (
                add,
                vec![
                    bytea(&key),
                    Box::new(delta),
                    Box::new(floor(&self.rules, &key).unwrap_or(i64::MIN)),
                ],
            ),
        };
        self.unsent.push((statement.clone(), parameters));
    }

    /// After a failed statement PostgreSQL turns the `COMMIT` into a rollback.
    async fn commit(&mut self) -> Result<(), Fault> {
        self.open = false;
        self.pipeline(self.statements.commit.clone(), Vec::new()).await.map(drop)
    }

    /// The `ROLLBACK` is sent at once, to free the locks, and like an abort in SennitDB's client
    /// it is not waited for.
    async fn rollback(&mut self) -> Result<(), Fault> {
        self.unsent.clear();
        if std::mem::take(&mut self.open) {
            self.client.execute(&self.statements.rollback, &[]).now_or_never().transpose()?;
        }
        Ok(())
    }

    async fn read_alone(&mut self, key: Bytes) -> Result<Option<Bytes>, Fault> {
        Ok(self
            .pipeline(self.statements.select.clone(), vec![bytea(&key)])
            .await?
            .pop()
            .map(|(_, value)| value))
    }

    async fn load(&mut self, rows: Vec<Row>) -> Result<(), Fault> {
        let columns =
            vec![array(rows.iter().map(|row| &row.0)), array(rows.iter().map(|row| &row.1))];
        self.pipeline(self.statements.insert_many.clone(), columns).await.map(drop)
    }
}
