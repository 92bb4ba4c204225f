//! Transactions: what each request means, whichever protocol runs.
//!
//! This layer buffers writes, lets a transaction see its own, checks limits and carries out the
//! commit. Wherever a key or a range is touched it asks the [`Protocol`], whose answer is a
//! [`Step`]: done, failed, or not yet. A request that stops part-way keeps its place in a
//! [`Progress`] and is run again later, so a worker never blocks.

mod age;
mod backup;
mod bounds;
mod bystander;
mod charge;
mod check;
mod commit;
mod context;
mod end;
mod expire;
mod handle;
mod handover;
mod key_state;
mod labels;
mod memory;
mod mirror;
mod order;
mod protocol;
mod read;
mod receipt;
mod receipt_book;
mod receipts;
mod refusal;
mod route;
mod rule_change;
mod scan;
mod shared;
mod span;
mod stats;
mod sums;
mod write;

use std::time::Duration;

use smallvec::SmallVec;

pub(crate) use age::{Age, LONG_KEYS};
pub(crate) use bounds::Delta;
pub(crate) use check::{check, check_range};
pub(crate) use context::{Cx, Local, TURN_KEYS};
pub(crate) use handle::{Handle, Link, Phase, TxnId, TxnRef};
pub(crate) use key_state::{Marks, Rec};
pub(crate) use labels::Labels;
pub(crate) use memory::{Memory, Usage};
pub(crate) use mirror::{Mirror, StoreMirror};
pub(crate) use protocol::{Classed, ENGINE_ABORT_RULES, Protocol};
pub(crate) use receipt::{Digest, Receipt, StoredReceipts};
pub(crate) use receipt_book::Kept;
pub(crate) use receipts::{Receipts, differs as key_differs, used as key_used};
pub(crate) use shared::{Common, Core};
pub(crate) use span::Manner;
pub(crate) use stats::WorkerStats;

use crate::api::{Account, Entry, Error, Isolation, Request, Response};
use crate::base::sync::Arc;
use crate::base::{Blob, KeyRange, Lsn, SmallMap};
use crate::rules::Table;
use crate::shard::{Epoch, Touched};
use crate::store::Timestamp;

/// The engine's part of an open transaction. It is owned by one worker.
pub(crate) struct Txn<P: Protocol> {
    pub handle: TxnRef<P::Shared>,
    /// It is one call, and commits as soon as that has run.
    pub is_autocommit: bool,
    /// It is known not to write: it was declared read-only, or is one call that only reads.
    pub only_reads: bool,
    /// It began after the log had stopped, so the data can no longer change.
    pub finds_log_stopped: bool,
    /// It is a one-call transaction that has been aborted and started over.
    pub is_retry: bool,
    /// It is the engine's own, and deletes the key of its one call if that is overdue.
    pub is_expiry: bool,
    /// It reads a follower's snapshot, so its outcome waits for no leader.
    pub is_stale: bool,
    /// Some of its writes have a time to live, which its commit turns into a date.
    has_ttl: bool,
    /// It reads a snapshot without the protocol's knowledge.
    pub is_bystander: bool,
    /// Taken by [`Cx::snapshot`]. No version at or after it is collected until the end.
    pub snapshot: Option<Timestamp>,
    /// The last value written to each key; `None` deletes it.
    pub writes: SmallMap<Rec<P>, Option<Blob>>,
    /// Adds that are applied to the latest value at commit. Their keys join `writes` then.
    pub deltas: SmallMap<Rec<P>, Delta>,
    /// Kept only for a one-call write.
    pub sums: sums::Sums,
    pub write_bytes: usize,
    /// The version of the rules that its first write was checked against.
    checked_under: Option<u64>,
    /// The rules that its commit puts in force.
    proposal: Option<Arc<Table>>,
    /// The keys of the records made for it, which stay at least until it ends.
    created_bytes: usize,
    /// The outcome may be reported once the log is durable up to here.
    pub rests_on: Lsn,
    /// The last record that it builds on and that may be provisional.
    doubts: Lsn,
    /// The outcome also waits for the ruling on this epoch, unless it is 0.
    pub epoch: Epoch,
    /// Kept once the cluster has several shards.
    touched: Option<Box<Touched>>,
    /// It has touched keys before then.
    is_untracked: bool,
    /// Set if it has parts on other shards, or may get some.
    pub span: Option<Box<span::Span>>,
    /// The key and the writer of the first uncommitted value that it was given.
    uncommitted: Option<Box<(Blob, TxnRef<P::Shared>)>>,
    /// Its commit's idempotency key.
    pub receipt: Option<Digest>,
    /// It has dropped its writes, and this is its answer if its reads can commit.
    pub withdrawn: Option<Result<(), Error>>,
    /// The key, and the commit time of its latest version, over which a deferred add has failed.
    pub refused_over: Option<(Rec<P>, Timestamp)>,
    backup: Option<Box<backup::Backup>>,
    pub charge: charge::Charge,
    stage: commit::Stage,
    /// Where a pass over the written keys goes on.
    next_write: Option<Rec<P>>,
    /// Its part in the large commits that are under way.
    queued_bytes: usize,
    /// Some of its keys may be staged.
    has_staged: bool,
    /// Its log record, while that takes more than one turn.
    half_encoded: Option<Vec<u8>>,
}

impl<P: Protocol> Txn<P> {
    pub(crate) fn written_keys(&self) -> usize {
        self.writes.len() + if self.stage == commit::Stage::Open { self.deltas.len() } else { 0 }
    }

    /// Whether its commit has succeeded, if perhaps without its writes. Ask before it is ended.
    pub(crate) fn has_passed(&self) -> bool {
        matches!(self.stage, commit::Stage::Installing(_))
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.stage == commit::Stage::Ended
    }

    /// Holds its outcome back until the record is settled, even if it is provisional.
    fn rest_on_doubtful(&mut self, lsn: Lsn) {
        (self.rests_on, self.doubts) = (self.rests_on.max(lsn), self.doubts.max(lsn));
    }

    fn manner(&self) -> Manner {
        self.span.as_ref().map_or(Manner::Alone, |span| span.manner)
    }

    /// Whether its commit is decided together with those of its parts on other shards.
    pub(crate) fn votes(&self) -> bool {
        self.manner() == Manner::ByVote
    }

    pub(crate) fn is_backing_up(&self) -> bool {
        self.backup.is_some()
    }

    fn is_mover(&self) -> bool {
        self.span.as_ref().is_some_and(|span| span.is_mover)
    }

    /// Whether it is one call, or a part of one.
    pub(crate) fn is_one_call(&self) -> bool {
        self.is_autocommit || self.span.as_ref().is_some_and(|span| span.is_one_call)
    }

    pub(crate) fn is_one_call_read(&self) -> bool {
        self.is_autocommit && self.only_reads
    }

    pub(crate) fn new(handle: TxnRef<P::Shared>, is_autocommit: bool, account: Account) -> Self {
        Self {
            only_reads: handle.read_only,
            is_retry: false,
            is_expiry: false,
            is_stale: false,
            has_ttl: false,
            is_bystander: handle.read_only && handle.isolation == Isolation::Snapshot,
            handle,
            is_autocommit,
            finds_log_stopped: false,
            uncommitted: None,
            snapshot: None,
            writes: SmallMap::default(),
            deltas: SmallMap::default(),
            sums: sums::Sums::default(),
            write_bytes: 0,
            checked_under: None,
            proposal: None,
            created_bytes: 0,
            rests_on: Lsn::default(),
            doubts: Lsn::default(),
            epoch: 0,
            touched: None,
            is_untracked: false,
            span: None,
            receipt: None,
            withdrawn: None,
            refused_over: None,
            backup: None,
            charge: charge::Charge::new(account),
            stage: commit::Stage::Open,
            next_write: None,
            queued_bytes: 0,
            has_staged: false,
            half_encoded: None,
        }
    }
}

/// The result of trying to move a transaction of protocol `P` forward.
pub(crate) type Step<T, P> = Result<T, Stop<<P as Protocol>::Shared>>;

/// Why a transaction does not move forward now. Except after `Fail` the same step is tried again,
/// possibly early, so every step must be safe to repeat.
pub(crate) enum Stop<S> {
    /// The transaction ends with this error.
    Fail(Error),
    /// Park until other transactions have ended. The box keeps every [`Step`] small.
    Wait(Box<Wait<S>>),
    /// Park for a while.
    Sleep(Duration),
    /// Let the worker's other transactions run first.
    Yield,
}

pub(crate) struct Wait<S> {
    /// Transactions that must all end first. They are this one's edges in the waits-for graph.
    pub blockers: SmallVec<[TxnRef<S>; 2]>,
    /// The key that the wait is about.
    pub key: Blob,
    pub patience: Patience,
    /// Set if the blocker has staged the key, to how often it had stepped back by then. Until it
    /// ends or steps back again it waits only for other commits, so this wait closes no cycle.
    pub steps_back: Option<u64>,
}

/// How long a wait may last. None outlasts its transaction's lifetime.
#[derive(Clone, Copy)]
pub(crate) enum Patience {
    /// The configured limit.
    Usual,
    /// This long, if that is less than the configured limit.
    AtMost(Duration),
    /// For a commit that must not fail, since it may have reservations.
    Endless,
}

impl<S> Stop<S> {
    #[cold]
    pub(crate) fn wait_for(blocker: &TxnRef<S>, key: &[u8]) -> Self {
        Self::wait_for_all(SmallVec::from_iter([blocker.clone()]), key)
    }

    #[cold]
    pub(crate) fn wait_for_all(blockers: SmallVec<[TxnRef<S>; 2]>, key: &[u8]) -> Self {
        let (key, patience) = (key.into(), Patience::Usual);
        Self::Wait(Wait { blockers, key, patience, steps_back: None }.into())
    }

    /// Waits for the transaction that has staged `key` to let go of it. Call it under the latch.
    #[cold]
    pub(crate) fn wait_for_commit(committer: &TxnRef<S>, key: &[u8]) -> Self {
        let blockers = SmallVec::from_iter([committer.clone()]);
        let (key, patience) = (key.into(), Patience::Usual);
        let steps_back = Some(committer.steps_back());
        Self::Wait(Wait { blockers, key, patience, steps_back }.into())
    }

    /// Lifts the limit on a wait.
    pub(crate) fn endless(self) -> Self {
        self.with_patience(Patience::Endless)
    }

    fn with_patience(mut self, patience: Patience) -> Self {
        if let Self::Wait(wait) = &mut self {
            wait.patience = patience;
        }
        self
    }
}

impl<S> From<Error> for Stop<S> {
    fn from(error: Error) -> Self {
        Self::Fail(error)
    }
}

/// How far the current request has come.
#[derive(Default)]
pub(crate) struct Progress {
    /// Its keys are known to be on this shard.
    pub is_located: bool,
    /// It is a read that offers its keys to the protocol before it reads any.
    is_locking: bool,
    /// The keys or mutations claimed so far.
    claimed: usize,
    /// The order in which they are taken.
    order: order::Order,
    /// The keys read, the mutations applied or the rows counted so far.
    applied: usize,
    /// What is left of the range being walked, once the walk has begun.
    rest: Option<KeyRange>,
    values: Vec<Option<Blob>>,
    entries: Vec<Entry>,
    /// How many `entries` there have been.
    rows: usize,
    reply_bytes: usize,
    /// The page should end as soon as it has a row.
    pub page_is_cut: bool,
}

impl Progress {
    /// The memory of the page that is being built, or has just been.
    pub(crate) fn page_bytes(&self) -> usize {
        self.reply_bytes + self.rows * size_of::<Entry>()
    }
}

impl<P: Protocol> Cx<'_, P> {
    /// Runs a checked request of an open transaction, from where it last stopped.
    pub(crate) fn run(
        &mut self,
        state: &mut P::State,
        request: &Request,
        progress: &mut Progress,
    ) -> Step<Response, P> {
        if matches!(request, Request::Abort) {
            return Ok(Response::Aborted);
        }
        self.check_not_doomed()?;
        if self.txn.is_autocommit && !self.txn.only_reads {
            self.note_one_call_read(request);
        }
        if self.txn.withdrawn.is_some() && !matches!(request, Request::Reject(_)) {
            return self.commit_reads(state);
        }
        if let Request::CommitOnce(key) | Request::WriteOnce { key, .. } = request {
            let digest = Digest::of(key);
            if *self.txn.receipt.get_or_insert(digest) != digest {
                return Err(receipts::differs().into());
            }
        }
        match request {
            Request::Read(read) if self.txn.is_expiry => self.expire(state, &read.keys[0]),
            Request::Read(read) => {
                let step = self.read(state, read, progress);
                self.confirm(state, step)
            }
            Request::Write(mutations) | Request::WriteOnce { mutations, .. } => {
                let step = self.write(state, mutations, progress);
                self.confirm(state, step)
            }
            Request::Scan(scan) => {
                let step = self.scan(state, scan, progress);
                self.confirm(state, step)
            }
            Request::Commit | Request::CommitOnce(_) => {
                self.commit(state).map(|()| Response::Committed)
            }
            Request::Validate => {
                self.withdraw(state, Ok(()));
                self.commit(state).map(|()| Response::Aborted)
            }
            Request::Backup => self.back_up(false),
            Request::BackupWithKeys => self.back_up(true),
            Request::SetRule(rule) => self
                .change_rules(&rule.prefix, |table| table.set(rule), progress)
                .map(|()| Response::Written),
            Request::DeleteRule(prefix) => self
                .change_rules(prefix, |table| table.delete(prefix), progress)
                .map(|()| Response::Written),
            Request::Abort => Ok(Response::Aborted),
            Request::Reject(error) => Err(error.clone().into()),
            Request::Forget(_) => {
                Err(Error::invalid("keys cannot be forgotten inside a transaction").into())
            }
            Request::Move { .. } => Err(Error::precondition(
                "ranges move only in a cluster that runs adaptive, wait-hit or 2pl",
            )
            .into()),
            Request::Begin(_) => Err(Error::invalid("the transaction is already open").into()),
        }
    }
}
