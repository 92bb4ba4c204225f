//! Redis, with optimistic transactions: `WATCH` each key as it is read, then `MULTI` and `EXEC`.
//!
//! Each read and each commit is one pipelined round trip. `EXEC` cannot roll back, so a commit
//! with a bounded add is a script that checks the floors before it writes anything.

use anyhow::{Context, Result, anyhow};
use bytes::Bytes;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Client, RedisError, Value, cmd, pipe};
use sennitdb_client::Rule;
use tonic::async_trait;

use super::contract::{Target, floor};
use crate::bench::connection::{Change, Connection, Fault, Mode, Row, Span};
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

pub(super) struct Redis {
    client: Client,
    description: String,
    script: String,
    prefix: String,
    rules: Vec<Rule>,
}

async fn connect(client: &Client) -> Result<MultiplexedConnection> {
    let config = AsyncConnectionConfig::new().set_response_timeout(None);
    client
        .get_multiplexed_async_connection_with_config(&config)
        .await
        .map_err(|error| anyhow!("cannot reach Redis: {error}"))
}

impl Redis {
    pub(super) async fn open(url: &str, keyspace: &Keyspace, rules: Vec<Rule>) -> Result<Self> {
        let client = Client::open(url).context("the Redis URL is not valid")?;
        let mut admin = connect(&client).await?;
        let script = cmd("SCRIPT").arg("LOAD").arg(BOUNDED_COMMIT).query_async(&mut admin).await?;
        let info: String = cmd("INFO").arg("server").query_async(&mut admin).await?;
        let version =
            info.lines().find_map(|line| line.strip_prefix("redis_version:")).unwrap_or_default();
        let mut settings = Vec::new();
        for name in ["appendonly", "appendfsync"] {
            // A hosted server may forbid CONFIG.
            let pair: Vec<String> = cmd("CONFIG")
                .arg("GET")
                .arg(name)
                .query_async(&mut admin)
                .await
                .unwrap_or_default();
            settings.push(format!("{name} {}", pair.get(1).map_or("unknown", String::as_str)));
        }
        let description = format!("Redis {version} ({})", settings.join(", "));
        Ok(Self { client, description, script, prefix: keyspace.prefix.clone(), rules })
    }
}

#[async_trait]
impl Target for Redis {
    fn describe(&self) -> String {
        self.description.clone()
    }

    async fn connect(&self) -> Result<Box<dyn Connection>> {
        let (connection, script, rules) =
            (connect(&self.client).await?, self.script.clone(), self.rules.clone());
        Ok(Box::new(Watcher {
            connection,
            script,
            rules,
            changes: Vec::new(),
            watches: false,
            must_unwatch: false,
        }))
    }

    async fn close(self: Box<Self>) -> Result<()> {
        let (mut admin, mut cursor) = (connect(&self.client).await?, 0u64);
        loop {
            let mut scan = cmd("SCAN");
            scan.arg(cursor).arg("MATCH").arg(format!("{}*", self.prefix)).arg("COUNT").arg(10_000);
            let (next, keys): (u64, Vec<Vec<u8>>) = scan.query_async(&mut admin).await?;
            if !keys.is_empty() {
                cmd("DEL").arg(keys).exec_async(&mut admin).await?;
            }
            cursor = next;
            if cursor == 0 {
                return Ok(());
            }
        }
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

impl From<RedisError> for Fault {
    fn from(error: RedisError) -> Self {
        Self::Fatal(anyhow!("Redis failed: {error}"))
    }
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

    fn runs_scripts(&self) -> bool {
        true
    }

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
