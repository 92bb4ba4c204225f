//! Redis, with optimistic transactions: `WATCH` each key as it is read, then `MULTI` and `EXEC`.
//!
//! Each read and each commit is one pipelined round trip. A watch belongs to its connection, so
//! sessions cannot share one. `EXEC` cannot roll back, so a commit with a bounded add holds a
//! script that checks the floors before it writes anything.

use anyhow::{Result, anyhow};
use bytes::Bytes;
use redis::aio::MultiplexedConnection;
use redis::{Value, cmd, pipe};
use sennitdb_client::Rule;
use tonic::async_trait;

use super::server::Server;
use crate::bench::connection::{Change, Connection, Fault, Mode, Row, Span};
use crate::bench::target::contract::{Target, floor};
use crate::common::keyspace::Keyspace;

/// For each key, the arguments are a command, its operand, and a floor or nothing.
const BOUNDED_COMMIT: &str = "
for i, key in ipairs(KEYS) do
  local floor = tonumber(ARGV[3 * i])
  if floor and tonumber(redis.call('GET', key)) + tonumber(ARGV[3 * i - 1]) < floor then return 0 end
end
for i, key in ipairs(KEYS) do
  if ARGV[3 * i - 2] == 'DEL' then redis.call('DEL', key) else redis.call(ARGV[3 * i - 2], key, ARGV[3 * i - 1]) end
end
return 1";

pub(crate) struct Interactive {
    server: Server,
    prefix: String,
    rules: Vec<Rule>,
}

impl Interactive {
    pub(crate) async fn open(url: &str, keyspace: &Keyspace, rules: Vec<Rule>) -> Result<Self> {
        let server = Server::open(url, "interactive", BOUNDED_COMMIT).await?;
        Ok(Self { server, prefix: keyspace.prefix.clone(), rules })
    }
}

#[async_trait]
impl Target for Interactive {
    fn describe(&self) -> String {
        self.server.description.clone()
    }

    async fn connect(&self) -> Result<Box<dyn Connection>> {
        Ok(Box::new(Watcher {
            connection: self.server.connect().await?,
            script: self.server.script.clone(),
            rules: self.rules.clone(),
            changes: Vec::new(),
            watches: false,
            must_unwatch: false,
        }))
    }

    async fn close(self: Box<Self>) -> Result<()> {
        self.server.remove(&self.prefix).await
    }
}

struct Watcher {
    connection: MultiplexedConnection,
    script: String,
    rules: Vec<Rule>,
    changes: Vec<Change>,
    /// Keys are being watched.
    watches: bool,
    /// They belong to a transaction that was rolled back.
    must_unwatch: bool,
}

impl Watcher {
    fn pipeline(&mut self) -> redis::Pipeline {
        let mut pipeline = pipe();
        if std::mem::take(&mut self.must_unwatch) {
            pipeline.cmd("UNWATCH").ignore();
        }
        pipeline
    }
}

#[async_trait]
impl Connection for Watcher {
    fn begin(&mut self, _: Mode) {}

    async fn read(&mut self, keys: &[Bytes]) -> Result<Vec<Option<Bytes>>, Fault> {
        let (mut pipeline, keys) =
            (self.pipeline(), Vec::from_iter(keys.iter().map(|key| &key[..])));
        self.watches = true;
        pipeline.cmd("WATCH").arg(&keys).ignore().cmd("MGET").arg(&keys);
        let (values,): (Vec<Option<Vec<u8>>>,) = pipeline.query_async(&mut self.connection).await?;
        Ok(values.into_iter().map(|value| value.map(Bytes::from)).collect())
    }

    async fn scan(&mut self, _: Span) -> Result<Vec<Row>, Fault> {
        Err(Fault::Fatal(anyhow!("Redis cannot scan a range of keys")))
    }

    fn change(&mut self, change: Change) {
        self.changes.push(change);
    }

    async fn commit(&mut self) -> Result<(), Fault> {
        let (mut pipeline, changes) = (self.pipeline(), std::mem::take(&mut self.changes));
        let commands = changes.iter().map(|change| match change {
            Change::Put(key, value) => ("SET", key, value.to_vec(), None),
            Change::Delete(key) => ("DEL", key, Vec::new(), None),
            Change::Add(key, delta) => {
                ("INCRBY", key, delta.to_string().into(), floor(&self.rules, key))
            }
        });
        let commands: Vec<_> = commands.collect();
        let is_bounded = commands.iter().any(|(.., floor)| floor.is_some());
        pipeline.cmd("MULTI").ignore();
        if is_bounded {
            pipeline
                .cmd("EVALSHA")
                .arg(&self.script)
                .arg(commands.len())
                .arg(Vec::from_iter(commands.iter().map(|command| &command.1[..])));
            for (name, _, operand, floor) in commands {
                pipeline
                    .arg(name)
                    .arg(operand)
                    .arg(floor.map(|floor| floor.to_string()).unwrap_or_default());
            }
            pipeline.ignore();
        } else {
            for (name, key, operand, _) in commands {
                pipeline
                    .cmd(name)
                    .arg(&key[..])
                    .arg(Some(operand).filter(|_| name != "DEL"))
                    .ignore();
            }
        }
        self.watches = false;
        match pipeline.cmd("EXEC").query_async(&mut self.connection).await? {
            (None::<Vec<Value>>,) => Err(Fault::Conflict("watched-key-changed".into())),
            (Some(results),) if is_bounded && results == [Value::Int(0)] => Err(Fault::Bound),
            (Some(results),) => {
                Ok(results.into_iter().try_for_each(|result| result.extract_error().map(drop))?)
            }
        }
    }

    async fn rollback(&mut self) -> Result<(), Fault> {
        self.changes.clear();
        self.must_unwatch |= std::mem::take(&mut self.watches);
        Ok(())
    }

    async fn read_alone(&mut self, key: Bytes) -> Result<Option<Bytes>, Fault> {
        let value: Option<Vec<u8>> =
            cmd("GET").arg(&key[..]).query_async(&mut self.connection).await?;
        Ok(value.map(Bytes::from))
    }
}
