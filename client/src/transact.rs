//! Running a closure as a transaction, until it has an answer that counts.
//!
//! An attempt can see values that no serial order explains. So whatever it answers, a value or an
//! error, reaches the caller only after the server has checked what it read.

use std::borrow::Cow;
use std::time::Duration;

use crate::map::random_key;
use crate::retry::Backoff;
use crate::transaction::idempotency_key;
use crate::{Client, Error, ErrorKind, Outcome, Transaction, TransactionOptions};

/// How long the last question about a lost commit may take.
const LEAST_ASKING: Duration = Duration::from_secs(1);

/// Why an attempt has not committed.
enum Failure<E> {
    /// The closure's error, which another attempt would not mend.
    Declined(E),
    /// The server's or the connection's.
    Failed(Error),
}

impl<E: From<Error>> Failure<E> {
    /// Ends an attempt whose closure has returned `error`.
    async fn of_closure(txn: Transaction, error: E) -> Self {
        match txn.validate().await {
            Ok(()) => Self::Declined(error),
            Err(failure) => Self::Failed(failure),
        }
    }

    fn is_retryable(&self) -> bool {
        matches!(self, Self::Failed(error) if error.is_retryable())
    }

    fn pass_age_to(&self, options: &mut TransactionOptions) {
        if let Self::Failed(error) = self {
            options.keep_age(error);
        }
    }

    fn into_error(self) -> E {
        match self {
            Self::Declined(error) => error,
            Self::Failed(error) => error.into(),
        }
    }
}

impl Client {
    /// Runs `body` in a serializable transaction and commits it, starting over after a conflict or
    /// a lost connection. A commit whose outcome is unknown is not retried, unless the options
    /// say [`exactly_once`](TransactionOptions::exactly_once) or the server is part of a cluster.
    /// Each attempt carries the last one's
    /// [retry token](TransactionOptions::retry_token). If a shard that it needs stays out of reach
    /// for [`retry_for`](TransactionOptions::retry_for), the error names the shard.
    ///
    /// `body` may run several times, so it should have no effect outside the transaction, and it
    /// should not panic on values that disagree. If it returns an error of its own, its writes are
    /// dropped and its reads are checked: the error is returned if they hold, and `body` runs
    /// again if they do not.
    pub async fn transact<T, E: From<Error>>(
        &self,
        body: impl AsyncFnOnce(&mut Transaction) -> Result<T, E> + Clone,
    ) -> Result<T, E> {
        self.transact_with(&TransactionOptions::default(), body).await
    }

    /// [`Client::transact`] with the given options.
    pub async fn transact_with<T, E: From<Error>>(
        &self,
        options: &TransactionOptions,
        body: impl AsyncFnOnce(&mut Transaction) -> Result<T, E> + Clone,
    ) -> Result<T, E> {
        let (mut backoff, mut options) = (Backoff::new(options.retry_for), Cow::Borrowed(options));
        loop {
            let mut txn = self.begin_with(&options);
            let failure = match body.clone()(&mut txn).await {
                Ok(value) => match self.commit(txn, &options, &mut backoff).await {
                    Ok(()) => return Ok(value),
                    Err(error) => Failure::Failed(error),
                },
                Err(error) => Failure::of_closure(txn, error).await,
            };
            if !(failure.is_retryable() && backoff.pause().await) {
                return Err(failure.into_error());
            }
            failure.pass_age_to(options.to_mut());
        }
    }

    /// [`Client::transact`], unless a commit with this idempotency key has taken effect within the
    /// server's `idempotency-window`. Then nothing changes, and the answer is `None`, even if
    /// `body` would now fail because of what that commit did.
    ///
    /// The key makes it safe to start over after a lost reply, so this does. `None` may then refer
    /// to an earlier attempt of the same call. Every commit uses the key up, also one that writes
    /// nothing: return an error from `body` to keep the key for later.
    pub async fn transact_once<T, E: From<Error>>(
        &self,
        key: impl AsRef<[u8]>,
        body: impl AsyncFnOnce(&mut Transaction) -> Result<T, E> + Clone,
    ) -> Result<Option<T>, E> {
        self.transact_once_with(&TransactionOptions::default(), key, body).await
    }

    /// [`Client::transact_once`] with the given options.
    pub async fn transact_once_with<T, E: From<Error>>(
        &self,
        options: &TransactionOptions,
        key: impl AsRef<[u8]>,
        body: impl AsyncFnOnce(&mut Transaction) -> Result<T, E> + Clone,
    ) -> Result<Option<T>, E> {
        let mut options = options.clone();
        options.begin.idempotency_key = idempotency_key(key)?;
        let (mut backoff, mut in_doubt) = (Backoff::new(options.retry_for), None);
        loop {
            let failure = match self.attempt_once(&options, body.clone()).await {
                Ok(value) => return Ok(value),
                Err(failure) => failure,
            };
            let is_in_doubt = matches!(&failure, Failure::Failed(error) if error.kind() == ErrorKind::OutcomeUnknown);
            if !((is_in_doubt || failure.is_retryable()) && backoff.pause().await) {
                // A commit that was lost on the way may still take effect.
                return Err(in_doubt.unwrap_or(failure).into_error());
            }
            failure.pass_age_to(&mut options);
            if is_in_doubt {
                in_doubt = Some(failure);
            }
        }
    }

    async fn attempt_once<T, E: From<Error>>(
        &self,
        options: &TransactionOptions,
        body: impl AsyncFnOnce(&mut Transaction) -> Result<T, E>,
    ) -> Result<Option<T>, Failure<E>> {
        let key = &options.begin.idempotency_key;
        let mut txn = self.begin_with(options);
        if txn.begins_as_duplicate().await.map_err(Failure::Failed)? {
            return Ok(None);
        }
        let failure = match body(&mut txn).await {
            Ok(value) => {
                let outcome = txn.commit_once(key).await.map_err(Failure::Failed)?;
                return Ok((outcome == Outcome::Committed).then_some(value));
            }
            Err(error) => Failure::of_closure(txn, error).await,
        };
        // The first commit may have come after this attempt began, and taken the last item.
        if !failure.is_retryable() && self.has_used(key).await.map_err(Failure::Failed)? {
            return Ok(None);
        }
        Err(failure)
    }

    async fn commit(
        &self,
        mut txn: Transaction,
        options: &TransactionOptions,
        backoff: &mut Backoff,
    ) -> Result<(), Error> {
        if !((options.exactly_once || self.writes_to_cluster()) && txn.has_written()) {
            return txn.commit().await;
        }
        // Kept by any other shard, the key would make the commit cross to that one.
        let link = txn.link();
        let home = link.home().await;
        let key = random_key(home);
        let unknown = match txn.commit_once(&key).await {
            Err(error) if error.kind() == ErrorKind::OutcomeUnknown => error,
            known => return known.map(|_| self.spend(key, home, &link)),
        };
        // An empty commit with the same key either finds the lost one, or keeps it from happening.
        while backoff.pause().await {
            let mut empty = self.autocommit();
            let asked =
                tokio::time::timeout(backoff.left().max(LEAST_ASKING), empty.send_commit(&key));
            let Ok(Ok(reply)) = asked.await else { continue };
            let lost =
                || Error::new(ErrorKind::Unavailable, "the commit was lost with its connection");
            return reply.first_wrote.then_some(()).ok_or_else(lost);
        }
        Err(unknown)
    }
}
