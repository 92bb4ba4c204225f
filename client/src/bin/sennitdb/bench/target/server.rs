//! A SennitDB server, through the client library.

use anyhow::Result;
use bytes::Bytes;
use sennitdb_client::{Client, Error, StatusResponse, Transaction, TransactionOptions};
use tonic::async_trait;
use tonic::transport::{Channel, Endpoint};

use super::unary::Unary;
use super::{Access, Connection, Fault, Target};
use crate::keyspace::Keyspace;

pub(super) struct Remote {
    client: Client,
    /// Set if the sessions make unary calls.
    unary: Option<Channel>,
    status: StatusResponse,
    keyspace: Keyspace,
}

impl Remote {
    pub(super) async fn open(address: &str, unary: bool, keyspace: &Keyspace) -> Result<Self> {
        let client = Client::connect(address).await?;
        let status = client.status().await?;
        let endpoint =
            unary.then(|| Endpoint::from_shared(format!("http://{address}"))).transpose()?;
        let unary = endpoint.map(|endpoint| endpoint.connect_lazy());
        Ok(Self { client, unary, status, keyspace: keyspace.clone() })
    }
}

#[async_trait]
impl Target for Remote {
    fn describe(&self) -> String {
        let StatusResponse { protocol, durability, .. } = &self.status;
        let calls = if self.unary.is_some() { "unary calls" } else { "one Session stream" };
        format!("SennitDB ({protocol}, durability {durability}, {calls})")
    }

    async fn connect(&self) -> Result<Box<dyn Connection>> {
        Ok(match &self.unary {
            Some(channel) => Box::new(Unary::new(channel.clone())),
            None => Box::new(Streamed { client: self.client.clone(), txn: None }),
        })
    }

    async fn close(self: Box<Self>) -> Result<()> {
        self.keyspace.remove(&self.client).await
    }
}

struct Streamed {
    client: Client,
    txn: Option<Transaction>,
}

impl Streamed {
    fn txn(&mut self) -> &mut Transaction {
        self.txn.get_or_insert_with(|| self.client.begin())
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::new(error.conflict().map(|conflict| &*conflict.rule), &error)
    }
}

#[async_trait]
impl Connection for Streamed {
    fn begin(&mut self, access: Access) {
        let options = TransactionOptions::default();
        let options = if access == Access::ReadOnly { options.read_only() } else { options };
        self.txn = Some(self.client.begin_with(&options));
    }

    async fn read(&mut self, keys: &[Bytes]) -> Result<Vec<Option<Bytes>>, Fault> {
        Ok(self.txn().get_many(keys).await?)
    }

    fn put(&mut self, key: Bytes, value: Bytes) {
        self.txn().put(key, value);
    }

    async fn commit(&mut self) -> Result<(), Fault> {
        let Some(txn) = self.txn.take() else { return Ok(()) };
        Ok(txn.commit().await?)
    }

    async fn rollback(&mut self) -> Result<(), Fault> {
        self.txn = None;
        Ok(())
    }
}
