//! A SennitDB server, through the client library.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use anyhow::{Result, ensure};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use sennitdb_client::{
    Client, Error, ErrorKind, Isolation, ListNodesResponse, Rule, Scan, StatusResponse,
    Transaction, TransactionOptions, Watch,
};
use tonic::async_trait;
use tonic::transport::{Channel, Endpoint};

use super::contract::{Needs, Target};
use super::unary::Unary;
use crate::bench::args::Args;
use crate::bench::connection::{
    Access, Change, Connection, Fault, Feed, Mode, Row, Span, has_held,
};
use crate::common::keyspace::Keyspace;
use crate::common::login::Login;
use crate::common::placement::{gather, place};
use crate::common::text::plural;

const SESSIONS_PER_CONNECTION: u32 = 1000;

pub(super) struct Remote {
    /// Each with a channel of its own if the sessions make unary calls.
    clients: Vec<(Client, Option<Channel>)>,
    sessions: AtomicUsize,
    isolation: Isolation,
    status: StatusResponse,
    /// Empty for a single server.
    cluster: ListNodesResponse,
    keyspace: Keyspace,
    rules: Vec<Rule>,
}

impl Remote {
    pub(super) async fn open(
        login: &Login,
        args: &Args,
        keyspace: &Keyspace,
        Needs { rules, cuts, .. }: Needs,
    ) -> Result<Self> {
        ensure!(!args.unary || login.is_plain(), "--unary works with neither a token nor TLS");
        if keyspace.spread.is_divided() {
            // The clients of the load connect afterwards, so that they start with the new map.
            place(&login.connect().await?, keyspace, cuts).await?;
        }
        let mut clients = Vec::new();
        let first = login.addr.split(',').next().unwrap_or_default();
        for _ in 0..args.connections.unwrap_or(args.sessions.div_ceil(SESSIONS_PER_CONNECTION)) {
            let client = login.connect().await?;
            let endpoint =
                args.unary.then(|| Endpoint::from_shared(format!("http://{first}"))).transpose()?;
            clients.push((client, endpoint.map(|endpoint| endpoint.connect_lazy())));
        }
        let (status, isolation) = (clients[0].0.status().await?, args.isolation.into());
        // A single server has no nodes to list.
        let cluster = clients[0].0.cluster_status().await.unwrap_or_default();
        Ok(Self {
            clients,
            cluster,
            sessions: AtomicUsize::new(0),
            isolation,
            status,
            keyspace: keyspace.clone(),
            rules,
        })
    }
}

#[async_trait]
impl Target for Remote {
    fn describe(&self) -> String {
        let StatusResponse { protocol, durability, .. } = &self.status;
        let calls = match &self.clients[..] {
            [(_, Some(_)), ..] => "unary calls".into(),
            [_] => "one Session stream".into(),
            clients => format!("{} Session streams", clients.len()),
        };
        let kept = match (self.cluster.nodes.len(), self.cluster.shards.len()) {
            (0, _) => format!("durability {durability}"),
            (replicas, ..=1) => plural(replicas as u64, "replica"),
            (nodes, shards) => format!("{shards} shards on {nodes} nodes"),
        };
        format!("SennitDB ({protocol}, {kept}, {calls})")
    }

    async fn connect(&self) -> Result<Box<dyn Connection>> {
        let isolation = self.isolation;
        Ok(match self.clients[self.sessions.fetch_add(1, Relaxed) % self.clients.len()].clone() {
            (_, Some(channel)) => Box::new(Unary::new(channel, isolation)),
            (client, None) => Box::new(Streamed::new(client, isolation)),
        })
    }

    async fn loaded(&self) -> Result<()> {
        for rule in &self.rules {
            self.clients[0].0.set_rule(rule.clone()).await?;
        }
        Ok(())
    }

    async fn close(self: Box<Self>) -> Result<()> {
        let client = &self.clients[0].0;
        let is_ours = |rule: &Rule| rule.prefix.starts_with(self.keyspace.prefix.as_bytes());
        for rule in client.rules().await?.into_iter().filter(is_ours) {
            client.delete_rule(rule.prefix).await?;
        }
        self.keyspace.remove(client).await?;
        gather(client, &self.keyspace).await
    }
}

pub(super) struct Streamed {
    client: Client,
    isolation: Isolation,
    txn: Option<Transaction>,
    retry_token: Bytes,
}

impl Streamed {
    pub(super) fn new(client: Client, isolation: Isolation) -> Self {
        Self { client, isolation, txn: None, retry_token: Bytes::new() }
    }

    fn txn(&mut self) -> &mut Transaction {
        self.txn.get_or_insert_with(|| self.client.begin())
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::new(
            error.conflict().map(|conflict| (&*conflict.rule, &*conflict.retry_token)),
            error.kind() == ErrorKind::FailedPrecondition,
            &error,
        )
    }
}

#[async_trait]
impl Connection for Streamed {
    fn begin(&mut self, mode: Mode) {
        let options =
            TransactionOptions::default().isolation(mode.isolation.unwrap_or(self.isolation));
        let options = if mode.access == Access::ReadOnly { options.read_only() } else { options };
        let options = options.retry_token(std::mem::take(&mut self.retry_token));
        self.txn = Some(self.client.begin_with(&options));
    }

    fn client(&self) -> Result<&Client, Fault> {
        Ok(&self.client)
    }

    fn retry_with(&mut self, token: Bytes) {
        self.retry_token = token;
    }

    async fn read(&mut self, keys: &[Bytes]) -> Result<Vec<Option<Bytes>>, Fault> {
        Ok(self.txn().get_many(keys).await?)
    }

    async fn scan(&mut self, span: Span) -> Result<Vec<Row>, Fault> {
        let scan = Scan::range(span.start, span.end).limit(span.limit as usize);
        let entries = self.txn().scan(if span.reverse { scan.reverse() } else { scan });
        Ok(entries.map_ok(|entry| (entry.key, entry.value)).try_collect().await?)
    }

    fn change(&mut self, change: Change) {
        match change {
            Change::Put(key, value) => self.txn().put(key, value),
            Change::Delete(key) => self.txn().delete(key),
            Change::Add(key, delta) => self.txn().add(key, delta),
        }
    }

    async fn commit(&mut self) -> Result<(), Fault> {
        let Some(txn) = self.txn.take() else { return Ok(()) };
        Ok(txn.commit().await?)
    }

    async fn rollback(&mut self) -> Result<(), Fault> {
        self.txn = None;
        Ok(())
    }

    async fn read_alone(&mut self, key: Bytes) -> Result<Option<Bytes>, Fault> {
        Ok(self.client.get(key).await?)
    }

    async fn swap(&mut self, key: Bytes, old: Bytes, new: Bytes) -> Result<bool, Fault> {
        let written = self.client.write(|txn| {
            txn.check(&key, old);
            txn.put(&key, new);
        });
        has_held(written.await)
    }

    async fn add_alone(&mut self, adds: &[(Bytes, i64)]) -> Result<(), Fault> {
        let add = |txn: &mut Transaction| adds.iter().for_each(|(key, delta)| txn.add(key, *delta));
        Ok(self.client.write(add).await.map(drop)?)
    }

    async fn watch(&mut self, prefix: Bytes) -> Result<Feed, Fault> {
        let watcher = self.client.watch(Watch::prefix(prefix)).await?;
        let feed = stream::try_unfold(watcher, |mut watcher| async move {
            let changes = watcher.next().await?.changes.into_iter();
            Ok(Some((changes.filter_map(|it| Some((it.key, it.value?))).collect(), watcher)))
        });
        Ok(feed.boxed())
    }
}
