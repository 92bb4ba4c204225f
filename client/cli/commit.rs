//! Committing one command's write, at most once if it has an idempotency key.

use std::ffi::OsString;

use sennitdb_client::{Client, Error, Transaction, TransactionOptions};

#[derive(clap::Args, Clone, Default)]
pub(crate) struct Once {
    /// Makes it safe to repeat: of the writes with this key, only the first takes effect
    #[arg(long, value_name = "KEY")]
    pub idempotency_key: Option<OsString>,
}

/// What to tell the user of a write that was not made again.
pub(crate) const DUPLICATE: &str =
    "duplicate: a write with this idempotency key has taken effect, and was not made again";

impl Once {
    /// Runs `body` and commits it. Returns `None` for a duplicate.
    pub(crate) async fn transact<T>(
        &self,
        client: &Client,
        options: TransactionOptions,
        body: impl AsyncFnOnce(&mut Transaction) -> Result<T, Error> + Clone,
    ) -> Result<Option<T>, Error> {
        match &self.idempotency_key {
            Some(key) => client.transact_once_with(&options, key.as_encoded_bytes(), body).await,
            None => client.transact_with(&options, body).await.map(Some),
        }
    }
}
