//! A SennitDB server, through one gRPC call per operation, as a generated client would use it.

use bytes::Bytes;
use sennitdb_proto::v1::database_client::DatabaseClient;
use sennitdb_proto::v1::{self, BeginRequest, Failure, Mutation, mutation};
use tonic::transport::Channel;
use tonic::{Status, async_trait};

use super::{Access, Connection, Fault};

pub(super) struct Unary {
    client: DatabaseClient<Channel>,
    begin: BeginRequest,
    txn_id: Option<u64>,
    mutations: Vec<Mutation>,
}

impl Unary {
    pub(super) fn new(channel: Channel) -> Self {
        Self {
            client: DatabaseClient::new(channel),
            begin: BeginRequest::default(),
            txn_id: None,
            mutations: Vec::new(),
        }
    }

    /// Sends what was put off, and takes the transaction's id. An error leaves no id behind,
    /// since it ends the transaction.
    async fn catch_up(&mut self) -> Result<u64, Status> {
        let txn_id = match self.txn_id.take() {
            Some(txn_id) => txn_id,
            None => self.client.begin(self.begin.clone()).await?.into_inner().txn_id,
        };
        if !self.mutations.is_empty() {
            let mutations = std::mem::take(&mut self.mutations);
            self.client.write(v1::WriteRequest { txn_id, mutations }).await?;
        }
        Ok(txn_id)
    }
}

impl From<Status> for Fault {
    fn from(status: Status) -> Self {
        let failure = Failure::from(status);
        Self::new(failure.conflict.as_ref().map(|conflict| &*conflict.rule), &failure.message)
    }
}

#[async_trait]
impl Connection for Unary {
    fn begin(&mut self, access: Access) {
        self.begin.read_only = access == Access::ReadOnly;
    }

    async fn read(&mut self, keys: &[Bytes]) -> Result<Vec<Option<Bytes>>, Fault> {
        let txn_id = self.catch_up().await?;
        let read =
            self.client.read(v1::ReadRequest { txn_id, keys: keys.to_vec(), ..Default::default() });
        let values = read.await?.into_inner().values;
        self.txn_id = Some(txn_id);
        Ok(values.into_iter().map(|value| value.value).collect())
    }

    fn put(&mut self, key: Bytes, value: Bytes) {
        self.mutations.push(Mutation { kind: Some(mutation::Kind::Put(v1::Put { key, value })) });
    }

    async fn commit(&mut self) -> Result<(), Fault> {
        let txn_id = self.catch_up().await?;
        self.client.commit(v1::CommitRequest { txn_id, ..Default::default() }).await?;
        Ok(())
    }

    async fn rollback(&mut self) -> Result<(), Fault> {
        self.mutations.clear();
        if let Some(txn_id) = self.txn_id.take() {
            self.client.abort(v1::AbortRequest { txn_id }).await?;
        }
        Ok(())
    }
}
