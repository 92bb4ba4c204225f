//! Committing one command's write, at most once if it has an idempotency key.

use std::ffi::OsString;

use sennitdb_client::{Client, Error, Outcome, Transaction, TransactionOptions};

#[derive(clap::Args, Clone, Default)]
pub(crate) struct Once {
    /// Makes it safe to repeat: of the writes with this key, only the first takes effect
    #[arg(long, value_name = "KEY")]
    pub idempotency_key: Option<OsString>,
}

/// What to tell the user of a write that was not made again.
pub(crate) const DUPLICATE: &str =
    "duplicate: a write with this idempotency key has taken effect, so this one changed nothing";

impl Once {
    /// Runs `body` and commits it. Returns `None` for a duplicate.
    pub(crate) async fn transact<T>(
        &self,
        client: &Client,
        options: TransactionOptions,
        body: impl AsyncFnOnce(&mut Transaction) -> Result<T, Error> + Clone,
    ) -> Result<Option<T>, Error> {
        let Some(key) = &self.idempotency_key else {
            return client.transact_with(&options, body).await.map(Some);
        };
        let mut txn = client.begin_with(&options);
        let result = body(&mut txn).await;
        match txn.commit_once(key.as_encoded_bytes()).await? {
            Outcome::Committed => result.map(Some),
            Outcome::Duplicate => Ok(None),
        }
    }
}
