//! What callers ask of the engine, and what it answers.

use std::sync::Arc;
use std::time::Duration;

use super::{Error, PageCharge, Rule};
use crate::base::Blob;

/// One request on behalf of one transaction.
#[derive(Debug)]
#[non_exhaustive]
pub struct Call {
    /// Comes back in the reply.
    pub tag: Tag,
    /// The caller's name for the transaction, unique among the open ones of its session.
    pub txn: u64,
    /// What to do.
    pub request: Request,
}

impl Call {
    /// The name that runs a call as a transaction of its own, retried on conflict.
    pub const AUTOCOMMIT: u64 = 0;

    /// Makes a call.
    pub fn new(tag: Tag, txn: u64, request: Request) -> Self {
        Self { tag, txn, request }
    }
}

/// Two words of the caller's, which the engine passes from a call to its reply unread.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tag(pub u64, pub u64);

/// The answer to a [`Call`]. Every call gets exactly one.
#[derive(Debug)]
#[non_exhaustive]
pub struct Reply {
    /// The call's tag.
    pub tag: Tag,
    /// The outcome.
    pub result: Result<Response, Error>,
    pub(crate) sums: Option<Box<[i64]>>,
    pub(crate) _charge: PageCharge,
}

impl Reply {
    pub(crate) fn new(tag: Tag, result: Result<Response, Error>) -> Self {
        Self { tag, result, sums: None, _charge: PageCharge::default() }
    }

    /// After an autocommit write that took effect, the number that each of its adds left under its
    /// key, in the order of the adds.
    pub fn sums(&self) -> &[i64] {
        self.sums.as_deref().filter(|_| self.result.is_ok()).unwrap_or_default()
    }
}

/// An operation on a transaction.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Request {
    /// Opens the transaction.
    Begin(Begin),
    /// Reads keys.
    Read(Read),
    /// Applies mutations in order.
    Write(Vec<Mutation>),
    /// Reads one page of a range.
    Scan(Scan),
    /// Commits, and answers once the commit is as durable as the engine is set to make it.
    Commit,
    /// Rolls back. Always succeeds.
    Abort,
    /// Sets the rule for a prefix, unless a stored value breaks it. Only as an autocommit call.
    SetRule(Rule),
    /// Removes the rule for a prefix, unless a stored value breaks the rule that then applies. Only
    /// as an autocommit call.
    DeleteRule(Blob),
    /// Ends the transaction with this error, in its turn among the transaction's calls. It stands
    /// in for a request that the caller found malformed.
    Reject(Error),
    /// Commits, unless a commit with this idempotency key has taken effect within
    /// [`Limits::idempotency_window`](crate::Limits). The answer is then [`Response::Duplicate`],
    /// even if the transaction is not open.
    CommitOnce(Blob),
    /// Reads the next piece of a backup, in a read-only transaction that does nothing else. The
    /// backup counts once that has committed. The limit on its lifetime does not apply.
    ///
    /// It leaves out the idempotency keys, so that every release can read it. Prefer
    /// [`Request::BackupWithKeys`].
    Backup,
    /// A [`Request::Write`] that takes effect once, as [`Request::CommitOnce`] does. If the key is
    /// used, the answer is [`Response::DuplicateWrite`]. Only as an autocommit call.
    WriteOnce {
        /// The idempotency key.
        key: Blob,
        /// The changes, in order.
        mutations: Vec<Mutation>,
    },
    /// Rolls back, and succeeds only if the transaction could have committed without its writes.
    /// What it has read is then as true as after a commit.
    Validate,
    /// [`Request::Backup`], with the idempotency keys of the commits that the backup holds.
    BackupWithKeys,
    /// Lets a replica drop these idempotency keys before their window ends, since they will not be
    /// used or asked about again. A single server keeps them. Only as an autocommit call.
    Forget(Vec<Blob>),
    /// Takes one bounded step towards giving `[start, end)` to the shard `to`. The answer is a
    /// [`Response::Count`] of its rows, with `more` set unless all of the range is there. Only as an
    /// autocommit call, on the leader of shard 0.
    #[doc(hidden)]
    Move { start: Blob, end: Blob, to: u32 },
}

impl Request {
    /// The single keys that it names.
    pub(crate) fn keys(&self) -> impl Iterator<Item = &[u8]> {
        let (read, mutations): (&[Blob], &[Mutation]) = match self {
            Self::Read(read) => (&read.keys, &[]),
            Self::Write(mutations) | Self::WriteOnce { mutations, .. } => (&[], mutations),
            _ => (&[], &[]),
        };
        read.iter().map(|key| &**key).chain(mutations.iter().filter_map(Mutation::key))
    }

    pub(crate) fn has_idempotency_key(&self) -> bool {
        match self {
            Self::Begin(begin) => begin.idempotency_key.is_some(),
            _ => matches!(self, Self::CommitOnce(_) | Self::WriteOnce { .. } | Self::Forget(_)),
        }
    }

    pub(crate) fn is_commit(&self) -> bool {
        matches!(self, Self::Commit | Self::CommitOnce(_))
    }
}

/// The result of a [`Request`] that succeeded.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Response {
    /// The transaction is open, at this level.
    Begun(Isolation),
    /// The values of the keys read, in order.
    Values(Vec<Option<Blob>>),
    /// The mutations are part of the transaction, or the rules are changed.
    Written,
    /// One page of a scan.
    Page {
        /// The rows, in scan order.
        entries: Vec<Entry>,
        /// Whether the range may go on after them.
        more: bool,
    },
    /// The transaction has committed.
    Committed,
    /// The transaction is not open any more.
    Aborted,
    /// Another commit has used the idempotency key, and this one changed nothing.
    Duplicate {
        /// Whether that one wrote anything.
        first_wrote: bool,
    },
    /// A piece of a backup. The pieces in order are a file that [`restore`](crate::restore) reads.
    Backup {
        /// Its bytes.
        bytes: Vec<u8>,
        /// Whether more pieces follow.
        more: bool,
    },
    /// A commit has used the key in [`Begin::idempotency_key`], so no transaction was opened.
    DuplicateBegin {
        /// Whether that commit wrote anything.
        first_wrote: bool,
    },
    /// A commit has used the key of a [`Request::WriteOnce`], which changed nothing.
    DuplicateWrite {
        /// Whether that commit wrote anything.
        first_wrote: bool,
    },
    /// The answer to a scan with [`Scan::count_only`].
    Count {
        /// How many rows match.
        count: u64,
        /// Whether the scan's limit stopped it before the end of the range.
        more: bool,
    },
}

impl Response {
    /// Whether its transaction is over.
    pub(crate) fn is_last(&self) -> bool {
        matches!(self, Self::Committed | Self::Aborted) || self.is_duplicate()
    }

    pub(crate) fn is_duplicate(&self) -> bool {
        use Response::{Duplicate, DuplicateBegin, DuplicateWrite};
        matches!(self, Duplicate { .. } | DuplicateBegin { .. } | DuplicateWrite { .. })
    }
}

/// An isolation level, as Adya defines them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Isolation {
    /// No anomaly.
    #[default]
    Serializable,
    /// Reads come from one snapshot and the first writer of a key wins; write skew is possible.
    Snapshot,
    /// Serializable except for phantoms.
    RepeatableRead,
    /// Reads see only committed values.
    ReadCommitted,
    /// Reads may see values that are never committed.
    ReadUncommitted,
}

/// The options of a transaction.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Begin {
    /// The weakest level that will do.
    pub isolation: Isolation,
    /// Refuses writes, and lets the protocol take a cheaper path.
    pub read_only: bool,
    /// Shortens the transaction's lifetime.
    pub timeout: Option<Duration>,
    /// Names the transaction in the conflicts it causes.
    pub label: Option<Arc<str>>,
    /// Makes its commit a [`Request::CommitOnce`] with this key. If the key is already used, the
    /// answer is [`Response::DuplicateBegin`].
    pub idempotency_key: Option<Blob>,
    /// The [`Conflict::retry_token`](crate::Conflict::retry_token) of the attempt before this one.
    /// One that the engine cannot read counts as none.
    pub retry_token: Blob,
}

/// A read of single keys.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Read {
    /// The keys.
    pub keys: Vec<Blob>,
    /// Claims each key until the transaction ends, which under most protocols is a lock.
    pub for_update: bool,
    /// Returns the newest committed values and takes no part in conflict detection.
    pub unchecked: bool,
}

/// A change to the data.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mutation {
    /// Sets a key, which then does not expire.
    Put {
        /// The key.
        key: Blob,
        /// Its new value.
        value: Blob,
    },
    /// Removes a key, if it exists.
    Delete {
        /// The key.
        key: Blob,
    },
    /// Removes every key in a range.
    DeleteRange {
        /// The first key of the range.
        start: Blob,
        /// The first key after the range; empty for no bound.
        end: Blob,
    },
    /// Adds to a value that is a decimal `i64`. An absent key counts as 0. The key keeps its expiry.
    Add {
        /// The key.
        key: Blob,
        /// The amount.
        delta: i64,
    },
    /// Sets a key, and has the engine delete it some time after the commit.
    PutExpiring {
        /// The key.
        key: Blob,
        /// Its new value.
        value: Blob,
        /// That time, which may be up to ten years; 0 for never.
        ttl_ms: u64,
    },
    /// A [`Mutation::Add`] that gives the key an expiry if it creates the key.
    AddExpiring {
        /// The key.
        key: Blob,
        /// The amount.
        delta: i64,
        /// As in [`Mutation::PutExpiring`].
        ttl_ms: u64,
    },
    /// Changes nothing, and fails unless a key has the given value. It counts as a read.
    Check {
        /// The key.
        key: Blob,
        /// The value that it must have; `None` if it must be absent.
        value: Option<Blob>,
    },
}

impl Mutation {
    /// The key that it names, unless it is of a range.
    pub(crate) fn key(&self) -> Option<&[u8]> {
        match self {
            Self::Put { key, .. }
            | Self::PutExpiring { key, .. }
            | Self::Delete { key }
            | Self::Add { key, .. }
            | Self::AddExpiring { key, .. }
            | Self::Check { key, .. } => Some(key),
            Self::DeleteRange { .. } => None,
        }
    }

    pub(crate) fn is_add(&self) -> bool {
        matches!(self, Self::Add { .. } | Self::AddExpiring { .. })
    }

    pub(crate) fn is_check(&self) -> bool {
        matches!(self, Self::Check { .. })
    }

    /// 0 if it gives no expiry.
    pub(crate) fn ttl_ms(&self) -> u64 {
        match self {
            Self::PutExpiring { ttl_ms, .. } | Self::AddExpiring { ttl_ms, .. } => *ttl_ms,
            _ => 0,
        }
    }
}

/// A read of the keys in `[start, end)`.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Scan {
    /// The first key of the range.
    pub start: Blob,
    /// The first key after the range; empty for no bound.
    pub end: Blob,
    /// The most rows to return; 0 for as many as fit a page.
    pub limit: usize,
    /// Goes from the last key to the first.
    pub reverse: bool,
    /// Returns empty values.
    pub keys_only: bool,
    /// Keeps only the rows that match.
    pub filter: Option<Filter>,
    /// Answers with a [`Response::Count`] of the rows, which no page size limits.
    pub count_only: bool,
}

/// A predicate on a field of the value: `start <= value[offset..offset + length] < end`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Filter {
    /// Where the field starts.
    pub offset: usize,
    /// The field's length; 0 for the rest of the value.
    pub length: usize,
    /// The lowest field that matches.
    pub start: Blob,
    /// The first field after those that match; empty for no bound.
    pub end: Blob,
}

impl Filter {
    /// A value too short to hold the field does not match.
    pub(crate) fn matches(&self, value: &[u8]) -> bool {
        let rest = value.get(self.offset..);
        let field = if self.length == 0 { rest } else { rest.and_then(|r| r.get(..self.length)) };
        field.is_some_and(|f| *f >= *self.start && (self.end.is_empty() || *f < *self.end))
    }
}

/// A row of a scan.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// The key.
    pub key: Blob,
    /// Its value.
    pub value: Blob,
}
