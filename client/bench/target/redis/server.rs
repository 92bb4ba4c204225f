//! Reaching Redis, and removing a run's keys from it.

use anyhow::{Context, Result, anyhow};
use redis::aio::MultiplexedConnection;
use redis::io::tcp::TcpSettings;
use redis::{AsyncConnectionConfig, Client, IntoConnectionInfo, RedisError, cmd};

use crate::bench::connection::Fault;

pub(super) struct Server {
    pub client: Client,
    pub connection: MultiplexedConnection,
    pub description: String,
    /// The digest that `EVALSHA` takes.
    pub script: String,
}

async fn connect(client: &Client) -> Result<MultiplexedConnection> {
    let config = AsyncConnectionConfig::new().set_response_timeout(None);
    client
        .get_multiplexed_async_connection_with_config(&config)
        .await
        .map_err(|error| anyhow!("cannot reach Redis: {error}"))
}

impl Server {
    pub(super) async fn open(url: &str, form: &str, script: &str) -> Result<Self> {
        let address = url.into_connection_info().context("the Redis URL is not valid")?;
        // The crate leaves Nagle's algorithm on, unlike the clients of the other targets.
        let client =
            Client::open(address.set_tcp_settings(TcpSettings::default().set_nodelay(true)))?;
        let mut connection = connect(&client).await?;
        let script = cmd("SCRIPT").arg("LOAD").arg(script).query_async(&mut connection).await?;
        let info: String = cmd("INFO").arg("server").query_async(&mut connection).await?;
        let version =
            info.lines().find_map(|line| line.strip_prefix("redis_version:")).unwrap_or_default();
        let mut settings = Vec::new();
        for name in ["appendonly", "appendfsync"] {
            // A hosted server may forbid CONFIG.
            let pair: Vec<String> = cmd("CONFIG")
                .arg("GET")
                .arg(name)
                .query_async(&mut connection)
                .await
                .unwrap_or_default();
            settings.push(format!("{name} {}", pair.get(1).map_or("unknown", String::as_str)));
        }
        let description = format!("Redis {version} ({form}, {})", settings.join(", "));
        Ok(Self { client, connection, description, script })
    }

    pub(super) async fn connect(&self) -> Result<MultiplexedConnection> {
        connect(&self.client).await
    }

    /// On a new connection, since a failure may have broken the others.
    pub(super) async fn remove(&self, prefix: &str) -> Result<()> {
        let (mut admin, mut cursor) = (self.connect().await?, 0u64);
        loop {
            let mut scan = cmd("SCAN");
            scan.arg(cursor).arg("MATCH").arg(format!("{prefix}*")).arg("COUNT").arg(10_000);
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

impl From<RedisError> for Fault {
    fn from(error: RedisError) -> Self {
        Self::Fatal(anyhow!("Redis failed: {error}"))
    }
}
