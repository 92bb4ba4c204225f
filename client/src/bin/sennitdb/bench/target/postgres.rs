//! PostgreSQL as a key-value store, at `SERIALIZABLE`.
//!
//! It gets what SennitDB's client gets. Every statement is prepared. `BEGIN` and the writes are
//! pipelined with the next read or the `COMMIT`, so a transaction takes the same round trips.
//! A row that was just read is changed by `UPDATE`, which is cheaper than an upsert.

use anyhow::{Context, Result, anyhow};
use bytes::Bytes;
use futures_util::{StreamExt, stream::FuturesOrdered};
use tokio_postgres::error::SqlState;
use tokio_postgres::types::ToSql;
use tokio_postgres::{Client, Config, NoTls, Statement};
use tonic::async_trait;

use super::{Access, Connection, Fault, Row, Target};
use crate::keyspace::Keyspace;

/// A read of more keys than this is one statement over an array.
const SEPARATE_READS: usize = 16;

pub(super) struct Postgres {
    config: Config,
    admin: Client,
    table: String,
    description: String,
}

impl Postgres {
    pub(super) async fn open(url: &str, keyspace: &Keyspace) -> Result<Self> {
        let config: Config = url.parse().context("the PostgreSQL URL is not valid")?;
        let admin = connect(&config).await?;
        let settings = "SELECT split_part(current_setting('server_version'), ' ', 1),
            current_setting('fsync'), current_setting('synchronous_commit')";
        let settings = admin.query_one(settings, &[]).await?;
        let [version, fsync, commit]: [&str; 3] = [0, 1, 2].map(|column| settings.get(column));
        let description =
            format!("PostgreSQL {version} (fsync {fsync}, synchronous_commit {commit})");
        // The free space lets an update stay in its page, and so leave the index alone.
        let table = format!("sennitdb_bench_{}", keyspace.id);
        let create = format!(
            "CREATE TABLE {table} (key bytea PRIMARY KEY, value bytea NOT NULL) WITH (fillfactor = 80)"
        );
        admin.batch_execute(&create).await.context("cannot create the benchmark's table")?;
        Ok(Self { config, admin, table, description })
    }
}

async fn connect(config: &Config) -> Result<Client> {
    let (client, connection) = config.connect(NoTls).await.context("cannot reach PostgreSQL")?;
    tokio::spawn(connection);
    Ok(client)
}

#[async_trait]
impl Target for Postgres {
    fn describe(&self) -> String {
        self.description.clone()
    }

    async fn connect(&self) -> Result<Box<dyn Connection>> {
        let client = connect(&self.config).await?;
        // A sequential scan would lock the whole table against writers.
        client
            .batch_execute("SET plan_cache_mode = force_generic_plan; SET enable_seqscan = off")
            .await?;
        let prepare = |sql: &str| {
            let (client, sql) = (&client, sql.replace("{table}", &self.table));
            async move { client.prepare(&sql).await }
        };
        let statements = Statements {
            begin: prepare("BEGIN ISOLATION LEVEL SERIALIZABLE").await?,
            begin_read_only: prepare("BEGIN ISOLATION LEVEL SERIALIZABLE READ ONLY").await?,
            select: prepare("SELECT value FROM {table} WHERE key = $1").await?,
            select_many: prepare(
                "SELECT (SELECT value FROM {table} WHERE key = wanted)
                 FROM unnest($1::bytea[]) WITH ORDINALITY AS keys (wanted, position) ORDER BY position",
            )
            .await?,
            update: prepare("UPDATE {table} SET value = $2 WHERE key = $1").await?,
            upsert: prepare("INSERT INTO {table} VALUES ($1, $2) ON CONFLICT (key) DO UPDATE SET value = $2").await?,
            insert_many: prepare("INSERT INTO {table} SELECT * FROM unnest($1::bytea[], $2::bytea[])").await?,
            commit: prepare("COMMIT").await?,
            rollback: prepare("ROLLBACK").await?,
        };
        Ok(Box::new(Backend {
            client,
            statements,
            unsent: Vec::new(),
            present: Vec::new(),
            open: false,
        }))
    }

    async fn loaded(&self) -> Result<()> {
        Ok(self.admin.batch_execute(&format!("VACUUM ANALYZE {}", self.table)).await?)
    }

    async fn close(self: Box<Self>) -> Result<()> {
        let dropped = self.admin.batch_execute(&format!("DROP TABLE {}", self.table)).await;
        dropped.with_context(|| format!("cannot drop the table {}", self.table))
    }
}

struct Statements {
    begin: Statement,
    begin_read_only: Statement,
    select: Statement,
    select_many: Statement,
    update: Statement,
    upsert: Statement,
    insert_many: Statement,
    commit: Statement,
    rollback: Statement,
}

struct Backend {
    client: Client,
    statements: Statements,
    /// Each statement with its parameters.
    unsent: Vec<(Statement, Vec<Bytes>)>,
    /// The keys that this transaction has found.
    present: Vec<Bytes>,
    /// The server has been sent a `BEGIN` and no `COMMIT`.
    open: bool,
}

impl Backend {
    /// Sends the unsent statements without waiting in between, and returns the rows of each.
    async fn pipeline(&mut self) -> Result<Vec<Vec<tokio_postgres::Row>>, Fault> {
        let client = &self.client;
        let run = |(statement, parameters): (Statement, Vec<Bytes>)| async move {
            let slices: Vec<&[u8]> = parameters.iter().map(|bytes| &bytes[..]).collect();
            let parameters: Vec<_> =
                slices.iter().map(|slice| slice as &(dyn ToSql + Sync)).collect();
            client.query(&statement, &parameters).await
        };
        // Each query is sent when it is first polled, which happens in this order.
        let results: Vec<_> =
            self.unsent.drain(..).map(run).collect::<FuturesOrdered<_>>().collect().await;
        Ok(results.into_iter().collect::<Result<_, _>>()?)
    }
}

impl From<tokio_postgres::Error> for Fault {
    fn from(error: tokio_postgres::Error) -> Self {
        match error.code() {
            Some(&SqlState::T_R_SERIALIZATION_FAILURE) => {
                Self::Conflict("serialization-failure".into())
            }
            Some(&SqlState::T_R_DEADLOCK_DETECTED) => Self::Conflict("deadlock".into()),
            _ => Self::Fatal(anyhow!(error).context("PostgreSQL failed")),
        }
    }
}

fn value(row: Option<&tokio_postgres::Row>) -> Option<Bytes> {
    row?.get::<_, Option<&[u8]>>(0).map(Bytes::copy_from_slice)
}

#[async_trait]
impl Connection for Backend {
    fn begin(&mut self, access: Access) {
        let Statements { begin, begin_read_only, .. } = &self.statements;
        let begin = if access == Access::ReadOnly { begin_read_only } else { begin };
        self.unsent.push((begin.clone(), Vec::new()));
        self.present.clear();
    }

    async fn read(&mut self, keys: &[Bytes]) -> Result<Vec<Option<Bytes>>, Fault> {
        self.open = true;
        if keys.len() > SEPARATE_READS {
            self.pipeline().await?;
            let keys: Vec<&[u8]> = keys.iter().map(|key| &key[..]).collect();
            let rows = self.client.query(&self.statements.select_many, &[&keys]).await?;
            return Ok(rows.iter().map(|row| value(Some(row))).collect());
        }
        let earlier = self.unsent.len();
        self.unsent
            .extend(keys.iter().map(|key| (self.statements.select.clone(), vec![key.clone()])));
        let values: Vec<_> =
            self.pipeline().await?[earlier..].iter().map(|rows| value(rows.first())).collect();
        let found = keys.iter().zip(&values).filter(|(_, value)| value.is_some());
        self.present.extend(found.map(|(key, _)| key.clone()));
        Ok(values)
    }

    fn put(&mut self, key: Bytes, value: Bytes) {
        let Statements { update, upsert, .. } = &self.statements;
        let statement = if self.present.contains(&key) { update } else { upsert };
        self.unsent.push((statement.clone(), vec![key, value]));
    }

    /// After a failed statement PostgreSQL turns the `COMMIT` into a rollback.
    async fn commit(&mut self) -> Result<(), Fault> {
        self.open = false;
        self.unsent.push((self.statements.commit.clone(), Vec::new()));
        self.pipeline().await.map(drop)
    }

    /// The `ROLLBACK` is sent at once, to free the locks, and like an abort in SennitDB's client
    /// it is not waited for.
    async fn rollback(&mut self) -> Result<(), Fault> {
        self.unsent.clear();
        if std::mem::take(&mut self.open) {
            let rollback = self.client.execute(&self.statements.rollback, &[]);
            futures_util::FutureExt::now_or_never(rollback).transpose()?;
        }
        Ok(())
    }

    async fn load(&mut self, rows: Vec<Row>) -> Result<(), Fault> {
        let (keys, values): (Vec<&[u8]>, Vec<&[u8]>) =
            rows.iter().map(|(key, value)| (&key[..], &value[..])).unzip();
        self.client.execute(&self.statements.insert_many, &[&keys, &values]).await?;
        Ok(())
    }
}
