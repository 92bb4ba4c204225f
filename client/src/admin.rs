//! Looking after a server: its status, its rules, and who contends for what.

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt};
use sennitdb_proto::v1::admin_client::AdminClient;
use sennitdb_proto::v1::{self, HotKey, OpenTransaction, Rule, StatusResponse};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use crate::nodes::Channel;
use crate::scan::copy;
use crate::{Client, Error};

pub(crate) fn unwrap<T>(reply: Result<tonic::Response<T>, tonic::Status>) -> Result<T, Error> {
    reply.map(tonic::Response::into_inner).map_err(Error::from_status)
}

impl Client {
    async fn admin(&self) -> Result<AdminClient<Channel>, Error> {
        Ok(AdminClient::new(self.nodes().for_calls().await?).max_decoding_message_size(usize::MAX))
    }

    /// The server's settings and counters.
    pub async fn status(&self) -> Result<StatusResponse, Error> {
        unwrap(self.admin().await?.status(v1::StatusRequest {}).await)
    }

    /// Whether the server takes commits, by the standard health check. It needs no token.
    pub async fn is_serving(&self) -> Result<bool, Error> {
        let reply = HealthClient::new(self.nodes().for_calls().await?)
            .check(HealthCheckRequest::default())
            .await;
        Ok(unwrap(reply)?.status() == ServingStatus::Serving)
    }

    /// Sets the class and bounds for a prefix. It fails, naming a key, if stored data breaks them.
    pub async fn set_rule(&self, rule: Rule) -> Result<(), Error> {
        unwrap(self.admin().await?.set_rule(v1::SetRuleRequest { rule: Some(rule) }).await)
            .map(drop)
    }

    /// The rules in force, by prefix.
    pub async fn rules(&self) -> Result<Vec<Rule>, Error> {
        Ok(unwrap(self.admin().await?.list_rules(v1::ListRulesRequest {}).await)?.rules)
    }

    /// Removes the rule with exactly this prefix.
    pub async fn delete_rule(&self, prefix: impl AsRef<[u8]>) -> Result<(), Error> {
        unwrap(
            self.admin().await?.delete_rule(v1::DeleteRuleRequest { prefix: copy(prefix) }).await,
        )
        .map(drop)
    }

    /// Changes a setting of the protocol, such as `orpe-gamma`, until the server stops.
    pub async fn configure(&self, name: &str, value: &str) -> Result<(), Error> {
        unwrap(
            self.admin()
                .await?
                .configure(v1::ConfigureRequest { name: name.into(), value: value.into() })
                .await,
        )
        .map(drop)
    }

    /// The most contended keys, the hottest first.
    pub async fn hot_keys(&self, limit: u32) -> Result<Vec<HotKey>, Error> {
        Ok(unwrap(self.admin().await?.list_hot_keys(v1::ListHotKeysRequest { limit }).await)?.keys)
    }

    /// The open transactions, the oldest first.
    pub async fn transactions(&self, limit: u32) -> Result<Vec<OpenTransaction>, Error> {
        Ok(unwrap(
            self.admin().await?.list_transactions(v1::ListTransactionsRequest { limit }).await,
        )?
        .transactions)
    }

    /// Has the server take a checkpoint, which shortens its log and its next restart.
    pub async fn checkpoint(&self) -> Result<(), Error> {
        unwrap(self.admin().await?.checkpoint(v1::CheckpointRequest {}).await).map(drop)
    }

    /// The bytes of a backup file, in pieces. The file is whole if the stream ends without an error.
    pub async fn backup(
        &self,
    ) -> Result<impl Stream<Item = Result<Bytes, Error>> + Send + Unpin + use<>, Error> {
        let pieces = unwrap(
            self.admin().await?.backup(v1::BackupRequest { with_idempotency_keys: true }).await,
        )?;
        Ok(pieces.map_ok(|piece| piece.data).map_err(Error::from_status))
    }

    /// Aborts one of the [`Client::transactions`], by its id there.
    pub async fn abort_transaction(&self, id: u64) -> Result<(), Error> {
        unwrap(self.admin().await?.abort_transaction(v1::AbortTransactionRequest { id }).await)
            .map(drop)
    }
}
