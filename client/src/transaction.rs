//! An open transaction.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt, stream};
use prost::Message;
use sennitdb_proto::v1::{self, Mutation, ReadRequest};

use crate::frames::Answer;
use crate::link::{Failed, Link};
use crate::scan::copy;
use crate::unsent::{Change, Kind, Unsent};
use crate::{Client, Entry, Error, ErrorKind, Scan, TransactionOptions, prefix_end};

/// Mutations are grouped into calls of about this size.
const WRITE_BYTES: usize = 1 << 20;
/// The most calls sent ahead of a reply. If the first has to wait, the server queues the others,
/// and it stops reading a stream whose queue is long.
const PIPELINED_CALLS: usize = 4;

/// How a commit with an idempotency key has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// It took effect.
    Committed,
    /// An earlier one with the key had, and this one changed nothing.
    Duplicate,
}

/// A transaction. Dropping it without a commit rolls it back.
///
/// Writes are not awaited: they travel with the next read or the commit, which reports their
/// errors. After any error the transaction is over, and every later call returns that error. A call
/// that is dropped before its reply, as by a timeout, rolls the transaction back too.
#[must_use = "a transaction that is dropped is rolled back"]
pub struct Transaction {
    client: Client,
    id: u64,
    /// Calls that wait to go out with the next one that needs a reply.
    unsent: Unsent,
    /// The stream on which the server has the transaction open.
    link: Option<Arc<Link>>,
    has_written: bool,
    failure: Option<Error>,
}

impl Transaction {
    /// The id under which each call is its own transaction.
    pub(crate) const AUTOCOMMIT: u64 = 0;

    pub(crate) fn new(client: Client, id: u64, options: &TransactionOptions) -> Self {
        let mut unsent = Unsent::default();
        if id != Self::AUTOCOMMIT {
            unsent.push(Kind::Begin, id, &options.begin);
        }
        Self { client, id, unsent, link: None, has_written: false, failure: None }
    }

    /// The value of `key`, or `None` if it is absent.
    pub async fn get(&mut self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>, Error> {
        Ok(self.get_many([key]).await?.pop().flatten())
    }

    /// The value of `key` with the time until it expires, which is `None` if it does not.
    pub async fn get_with_ttl(
        &mut self,
        key: impl AsRef<[u8]>,
    ) -> Result<Option<(Bytes, Option<Duration>)>, Error> {
        let found =
            self.read_values([key], &ReadRequest::default()).await?.pop().unwrap_or_default();
        Ok(found.value.map(|value| (value, ttl(found.ttl_ms))))
    }

    /// The values of several keys, in order, in one round trip.
    pub async fn get_many<K: AsRef<[u8]>>(
        &mut self,
        keys: impl IntoIterator<Item = K>,
    ) -> Result<Vec<Option<Bytes>>, Error> {
        Ok(bare(self.read_values(keys, &ReadRequest::default()).await?))
    }

    /// Claims the keys, then reads them. Starting a transaction this way makes it
    /// queue for hot keys instead of aborting on them.
    pub async fn get_for_update<K: AsRef<[u8]>>(
        &mut self,
        keys: impl IntoIterator<Item = K>,
    ) -> Result<Vec<Option<Bytes>>, Error> {
        let flags = ReadRequest { for_update: true, ..Default::default() };
        Ok(bare(self.read_values(keys, &flags).await?))
    }

    /// The newest committed values of the keys. They cause no conflict and are not protected, so
    /// they are for display: nothing that the transaction writes should depend on them.
    pub async fn get_unchecked<K: AsRef<[u8]>>(
        &mut self,
        keys: impl IntoIterator<Item = K>,
    ) -> Result<Vec<Option<Bytes>>, Error> {
        let flags = ReadRequest { unchecked: true, ..Default::default() };
        Ok(bare(self.read_values(keys, &flags).await?))
    }

    fn read_values<K: AsRef<[u8]>>(
        &mut self,
        keys: impl IntoIterator<Item = K>,
        flags: &ReadRequest,
    ) -> impl Future<Output = Result<Vec<v1::Value>, Error>> {
        let keys = self.unsent.read(self.id, keys, flags);
        async move {
            match self.send_unsent().await?.to::<v1::ReadResponse>(Kind::Read) {
                Some(read) if read.values.len() == keys => Ok(read.values),
                _ => Err(self.fail(Error::unexpected_reply())),
            }
        }
    }

    /// The entries of a range, fetched a page at a time as the stream is read.
    pub fn scan(&mut self, scan: Scan) -> impl Stream<Item = Result<Entry, Error>> + Send + Unpin {
        self.scan_with_expiry(scan).map_ok(|(entry, _)| entry)
    }

    /// [`Transaction::scan`], with the time by this machine's clock at which each key expires.
    pub fn scan_with_expiry(
        &mut self,
        scan: Scan,
    ) -> impl Stream<Item = Result<(Entry, Option<SystemTime>), Error>> + Send + Unpin {
        let pages = stream::try_unfold((self, Some(scan)), |(txn, scan)| async move {
            let Some((request, mut scan)) = scan.and_then(|scan| Some((scan.next_page()?, scan)))
            else {
                return Ok(None);
            };
            let answer = txn.call(Kind::Scan, &request).await?;
            let Some(page) = answer.to::<v1::ScanResponse>(Kind::Scan) else {
                return Err(txn.fail(Error::unexpected_reply()));
            };
            let rest = page.entries.last().filter(|_| page.more).map(|last| {
                scan.advance(page.entries.len(), &last.key);
                scan
            });
            let now = SystemTime::now();
            let entries =
                page.entries.into_iter().map(move |v1::Entry { key, value, ttl_ms, .. }| {
                    Ok((Entry { key, value }, ttl(ttl_ms).and_then(|ttl| now.checked_add(ttl))))
                });
            Ok(Some((stream::iter(entries), (txn, rest))))
        });
        Box::pin(pages.try_flatten())
    }

    /// The number of entries that the scan would give, in one round trip.
    pub async fn count(&mut self, scan: Scan) -> Result<u64, Error> {
        let Some(request) = scan.count() else { return Ok(0) };
        match self.call(Kind::Scan, &request).await?.to::<v1::ScanResponse>(Kind::Scan) {
            // A server that cannot count sends the entries instead.
            Some(page) if page.entries.is_empty() => Ok(page.count),
            _ => Err(self.fail(Error::unexpected_reply())),
        }
    }

    /// Sets `key` to `value`. The key does not expire, even if it was going to.
    pub fn put(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        self.mutate(key.as_ref(), Change::Put { value: value.as_ref(), ttl_ms: 0 });
    }

    /// Sets `key` to `value`, and has the server delete it `ttl` after the commit. A server from
    /// before expiry ignores `ttl`, so upgrade the server first.
    pub fn put_with_ttl(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>, ttl: Duration) {
        self.mutate(key.as_ref(), Change::Put { value: value.as_ref(), ttl_ms: ttl_ms(ttl) });
    }

    /// Removes `key`, if it exists.
    pub fn delete(&mut self, key: impl AsRef<[u8]>) {
        self.mutate(key.as_ref(), Change::Delete);
    }

    /// Removes the keys in `[start, end)`. An empty `end` means no upper bound.
    pub fn delete_range(&mut self, start: impl AsRef<[u8]>, end: impl AsRef<[u8]>) {
        self.mutate(start.as_ref(), Change::DeleteRange { end: end.as_ref() });
    }

    /// Removes the keys that start with `prefix`.
    pub fn delete_prefix(&mut self, prefix: impl AsRef<[u8]>) {
        self.delete_range(&prefix, prefix_end(&prefix));
    }

    /// Adds `delta` to a value that is a decimal `i64`. An absent key counts as 0. The key keeps
    /// its expiry.
    pub fn add(&mut self, key: impl AsRef<[u8]>, delta: i64) {
        self.mutate(key.as_ref(), Change::Add { delta, ttl_ms: 0 });
    }

    /// [`Transaction::add`], and if that creates the key, it expires `ttl` after the commit.
    pub fn add_with_ttl(&mut self, key: impl AsRef<[u8]>, delta: i64, ttl: Duration) {
        self.mutate(key.as_ref(), Change::Add { delta, ttl_ms: ttl_ms(ttl) });
    }

    /// Makes the transaction fail with [`ErrorKind::FailedPrecondition`] unless `key` has `value`.
    /// It counts as a read, but travels with the writes and so costs no round trip.
    pub fn check(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        self.mutate(key.as_ref(), Change::Check { value: Some(value.as_ref()) });
    }

    /// As [`Transaction::check`], but `key` must be absent.
    pub fn check_absent(&mut self, key: impl AsRef<[u8]>) {
        self.mutate(key.as_ref(), Change::Check { value: None });
    }

    fn mutate(&mut self, key: &[u8], change: Change) {
        let most_bytes = match self.id {
            // The mutations of a one-call write are atomic only if they stay in one call.
            Self::AUTOCOMMIT => usize::MAX,
            _ => WRITE_BYTES.min(self.client.request_bytes() / 2),
        };
        self.has_written |= !matches!(change, Change::Check { .. });
        self.unsent.mutate(self.id, key, change, most_bytes);
    }

    /// The writes of a one-call transaction, for a call of another kind to carry.
    pub(crate) fn into_mutations(self) -> Vec<Mutation> {
        let write = self.unsent.calls().last().filter(|(kind, _)| *kind == Kind::Write);
        let write = v1::WriteRequest::decode(write.map_or(&[][..], |(_, request)| request));
        write.expect("it has encoded them itself").mutations
    }

    /// Sends the writes made so far and waits for the server to accept them.
    pub async fn flush(&mut self) -> Result<(), Error> {
        self.send_writes().await.map(drop)
    }

    /// Returns the sums of a one-call write.
    pub(crate) async fn send_writes(&mut self) -> Result<Vec<i64>, Error> {
        if self.unsent.len() == 0 {
            self.unsent.start(Kind::Write, self.id);
        }
        let is_write = self.unsent.last_kind() == Some(Kind::Write);
        match self.send_unsent().await?.to::<v1::WriteResponse>(Kind::Write) {
            Some(written) => Ok(written.sums),
            None if !is_write => Ok(Vec::new()),
            None if self.id == Self::AUTOCOMMIT => {
                Err(Error::outcome_unknown(&Error::unexpected_reply()))
            }
            None => Err(self.fail(Error::unexpected_reply())),
        }
    }

    /// Commits. What the transaction read counts only once this has succeeded.
    pub async fn commit(mut self) -> Result<(), Error> {
        self.send_commit(&[]).await.map(drop)
    }

    /// Commits, unless a commit with this idempotency key has taken effect within the server's
    /// `idempotency-window`. After [`ErrorKind::OutcomeUnknown`] it is therefore safe to run the
    /// transaction again with the same key.
    pub async fn commit_once(mut self, key: impl AsRef<[u8]>) -> Result<Outcome, Error> {
        let key = idempotency_key(key)?;
        self.has_written = true;
        match self.send_commit(&key).await {
            Ok(reply) if reply.duplicate => Ok(Outcome::Duplicate),
            Ok(_) => Ok(Outcome::Committed),
            Err(error) if error.is_retryable() || error.kind() == ErrorKind::OutcomeUnknown => {
                Err(error)
            }
            // A write may have failed just because the first commit has, say, taken the last item.
            Err(error) => match self.client.has_used(&key).await {
                Ok(true) => Ok(Outcome::Duplicate),
                Ok(false) => Err(error),
                Err(lost) => Err(Error::outcome_unknown(&lost)),
            },
        }
    }

    /// Sends the `Begin` on its own, and returns whether its idempotency key has been used.
    pub(crate) async fn begins_as_duplicate(&mut self) -> Result<bool, Error> {
        match self.send_unsent().await?.to::<v1::BeginResponse>(Kind::Begin) {
            Some(begun) => Ok(begun.duplicate),
            _ => Err(self.fail(Error::unexpected_reply())),
        }
    }

    /// Leaves out the `Begin`. A commit then only looks its idempotency key up.
    pub(crate) fn never_begun(mut self) -> Self {
        self.unsent.clear();
        self
    }

    pub(crate) async fn send_commit(&mut self, key: &[u8]) -> Result<v1::CommitResponse, Error> {
        let commit = v1::CommitRequest { txn_id: 0, idempotency_key: copy(key) };
        let Some(reply) = self.call(Kind::Commit, &commit).await?.to(Kind::Commit) else {
            return Err(Error::outcome_unknown(&Error::unexpected_reply()));
        };
        self.link = None;
        Ok(reply)
    }

    /// The stream that it is open on, or will be.
    pub(crate) fn link(&mut self) -> Arc<Link> {
        self.link.get_or_insert_with(|| self.client.link(&self.unsent)).clone()
    }

    pub(crate) fn has_written(&self) -> bool {
        self.has_written
    }

    /// Rolls back, as dropping the transaction does.
    pub fn abort(self) {}

    /// Rolls back, and fails unless what the transaction has seen so far can be relied on.
    pub(crate) async fn validate(mut self) -> Result<(), Error> {
        match self.failure.take() {
            Some(failure) if failure.is_retryable() => Err(failure),
            // The server has vouched for a refusal, and any other error says nothing about the data.
            Some(_) => Ok(()),
            None if self.link.is_none() => Ok(()),
            None => {
                self.unsent.clear();
                self.call(Kind::Abort, &v1::AbortRequest { txn_id: 0, validate: true }).await?;
                self.link = None;
                Ok(())
            }
        }
    }

    /// The request's own `txn_id` is 0.
    fn call<M: Message>(
        &mut self,
        kind: Kind,
        request: &M,
    ) -> impl Future<Output = Result<Answer, Error>> + use<'_, M> {
        self.unsent.push(kind, self.id, request);
        self.send_unsent()
    }

    /// Returns the reply to the last of them.
    async fn send_unsent(&mut self) -> Result<Answer, Error> {
        if let Some(failure) = &self.failure {
            self.unsent.clear();
            return Err(failure.clone());
        }
        let mut call = CallInFlight { txn: self, is_answered: false };
        loop {
            let txn = &mut *call.txn;
            let is_last = txn.unsent.len() <= PIPELINED_CALLS + 1;
            let calls = if is_last { txn.unsent.len() } else { PIPELINED_CALLS };
            let commits = txn.id == Self::AUTOCOMMIT
                || is_last && txn.unsent.last_kind() == Some(Kind::Commit);
            let link = txn.link.get_or_insert_with(|| txn.client.link(&txn.unsent));
            let queued = link.call(txn.unsent.calls().take(calls));
            txn.unsent.advance(calls);
            let outcome = match queued {
                Ok(reply) => reply.await,
                Err(error) => Err(Failed { error, in_doubt: false }.into()),
            };
            let error = match outcome {
                Ok(_) if !is_last => continue,
                Ok(response) => {
                    call.is_answered = true;
                    return Ok(response);
                }
                Err(failed) if failed.in_doubt && commits && txn.has_written => {
                    Error::outcome_unknown(&failed.error)
                }
                Err(failed) => failed.error,
            };
            call.is_answered = true;
            return Err(call.txn.fail(error));
        }
    }

    fn fail(&mut self, error: Error) -> Error {
        // The server ends a transaction for its own errors, but has not seen those found here.
        if error.conflict().is_some() {
            self.link = None;
        }
        self.release();
        self.unsent.clear();
        self.failure.insert(error).clone()
    }

    fn release(&mut self) {
        if let Some(link) = self.link.take().filter(|_| self.id != Self::AUTOCOMMIT) {
            link.send(Kind::Abort, &v1::AbortRequest { txn_id: self.id, validate: false });
        }
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        self.release();
    }
}

/// Ends the transaction if the caller stops waiting, since the server may never have seen the call,
/// or may have carried it out.
struct CallInFlight<'t> {
    txn: &'t mut Transaction,
    is_answered: bool,
}

impl Drop for CallInFlight<'_> {
    fn drop(&mut self) {
        if !self.is_answered {
            let why = "an earlier call of the transaction was cancelled";
            self.txn.fail(Error::new(ErrorKind::NotFound, why));
        }
    }
}

impl std::fmt::Debug for Transaction {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Transaction").field("failure", &self.failure).finish_non_exhaustive()
    }
}

fn ttl(ms: u64) -> Option<Duration> {
    (ms > 0).then(|| Duration::from_millis(ms))
}

/// It is rounded up, since a key must not expire early, and 0 would mean never.
fn ttl_ms(ttl: Duration) -> u64 {
    ttl.as_nanos().div_ceil(1_000_000).try_into().unwrap_or(u64::MAX).max(1)
}

fn bare(values: Vec<v1::Value>) -> Vec<Option<Bytes>> {
    values.into_iter().map(|value| value.value).collect()
}

pub(crate) fn idempotency_key(key: impl AsRef<[u8]>) -> Result<Bytes, Error> {
    let empty = || Error::new(ErrorKind::InvalidArgument, "an idempotency key must not be empty");
    Some(copy(key)).filter(|key| !key.is_empty()).ok_or_else(empty)
}
