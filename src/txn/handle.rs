//! The part of a transaction that other transactions, on any worker, can see and wait for.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};
use std::sync::OnceLock;

use smallvec::SmallVec;

use super::Age;
use crate::api::{Begin, Error, Isolation};
use crate::base::Blob;
use crate::base::sync::{Arc, AtomicBool, AtomicU8, AtomicU64, Mutex, SeqCst, yield_now};
use crate::shard::Rank;
use crate::store::Timestamp;

/// Where a transaction lives. A retry inside the engine keeps the id of its aborted attempt.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct TxnId {
    pub worker: usize,
    /// Counts the transactions begun on that worker.
    pub serial: u64,
}

impl TxnId {
    /// No transaction has it. Waking it has the worker that expires keys look at their dates.
    pub(crate) const EXPIRER: Self = Self { worker: 0, serial: 0 };

    /// The id as operators see it.
    pub(crate) fn number(self, workers: usize) -> u64 {
        self.serial * workers as u64 + self.worker as u64
    }

    pub(crate) fn from_number(number: u64, workers: usize) -> Self {
        Self { worker: (number % workers as u64) as usize, serial: number / workers as u64 }
    }
}

/// A transaction goes through these in order, and may jump to `Aborted` from the first two.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    /// Its timestamp will be later than any handed out so far.
    Active,
    /// It has its timestamp, or is about to. It waits for nothing but earlier commits.
    Committing,
    /// Its record is in the log and its versions are in the store.
    Committed,
    Aborted,
}

pub(crate) type TxnRef<S> = Arc<Handle<S>>;

/// `S` is what the protocol shares about the transaction.
pub(crate) struct Handle<S> {
    pub id: TxnId,
    pub label: Option<Arc<str>>,
    /// The level granted.
    pub isolation: Isolation,
    /// Declared at the start, unlike a transaction that merely has not written yet.
    pub read_only: bool,
    pub age: Age,
    pub shared: S,
    /// Set once it has a part on another shard.
    pub rank: OnceLock<Box<Rank>>,
    phase: AtomicU8,
    timestamp: AtomicU64,
    /// Some transaction has had to wait for this one, or to abort because it was open.
    awaited: AtomicBool,
    /// How often its commit has let go of the keys that it had staged, without ending.
    steps_back: AtomicU64,
    waits: Mutex<Waits<S>>,
}

struct Waits<S> {
    /// The edges out of this transaction in the waits-for graph.
    blockers: SmallVec<[TxnRef<S>; 2]>,
    /// The commit whose staged key it waits for, which can close a cycle only across shards.
    behind: Option<TxnRef<S>>,
    /// The key that they are about.
    key: Blob,
    /// Whom to wake at the end; `None` once that has been done.
    waiters: Option<Vec<TxnRef<S>>>,
    doom: Option<Error>,
}

impl<S: Default> Handle<S> {
    pub(crate) fn new(id: TxnId, begin: &Begin, isolation: Isolation, age: Age) -> TxnRef<S> {
        Arc::new(Self {
            id,
            label: begin.label.clone(),
            isolation,
            read_only: begin.read_only,
            age,
            shared: S::default(),
            rank: OnceLock::new(),
            phase: AtomicU8::new(Phase::Active as u8),
            timestamp: AtomicU64::new(Timestamp::NEVER.0),
            awaited: AtomicBool::new(false),
            steps_back: AtomicU64::new(0),
            waits: Mutex::new(Waits {
                blockers: SmallVec::new(),
                behind: None,
                key: Blob::default(),
                waiters: Some(Vec::new()),
                doom: None,
            }),
        })
    }
}

impl<S> Handle<S> {
    pub(crate) fn is(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }

    /// Greater for the older of two transactions.
    pub(crate) fn seniority(&self) -> impl Ord + use<S> {
        (self.age.rank(), Reverse((self.id.serial, self.id.worker)))
    }

    pub(crate) fn phase(&self) -> Phase {
        const PHASES: [Phase; 4] =
            [Phase::Active, Phase::Committing, Phase::Committed, Phase::Aborted];
        PHASES[usize::from(self.phase.load(SeqCst))]
    }

    pub(crate) fn is_open(&self) -> bool {
        matches!(self.phase(), Phase::Active | Phase::Committing)
    }

    pub(super) fn set_phase(&self, phase: Phase) {
        self.phase.store(phase as u8, SeqCst);
    }

    /// Leaves `Active` for `phase`, unless that has happened. A transaction's own commit and a
    /// rival's attempt to abort it meet in this one step, so exactly one of them succeeds.
    fn leave_active(&self, phase: Phase) -> bool {
        self.phase.compare_exchange(Phase::Active as u8, phase as u8, SeqCst, SeqCst).is_ok()
    }

    /// Aborts the transaction from outside, unless it has begun to commit. Its worker must then be
    /// woken, to release what it holds.
    pub(crate) fn doom(&self, error: impl FnOnce() -> Error) -> bool {
        let mut waits = self.waits.lock();
        let doomed = self.leave_active(Phase::Aborted);
        if doomed {
            waits.doom = Some(error());
        }
        doomed
    }

    /// The error of a transaction that was aborted from outside.
    pub(crate) fn doomed(&self) -> Option<Error> {
        (self.phase() == Phase::Aborted).then(|| self.waits.lock().doom.clone()).flatten()
    }

    /// Enters the commit with the timestamp that `take` hands out. The phase changes first, so
    /// whoever has a timestamp and still finds this transaction active knows that it is earlier.
    pub(crate) fn start_commit(
        &self,
        take: impl FnOnce() -> Timestamp,
    ) -> Result<Timestamp, Error> {
        if !self.leave_active(Phase::Committing) {
            return Err(self.doomed().expect("only a doom ends the active phase from outside"));
        }
        let timestamp = take();
        self.timestamp.store(timestamp.0, SeqCst);
        Ok(timestamp)
    }

    /// Whether it spans shards and is committing. Its timestamp is then only the least that it may get.
    pub(crate) fn has_voted(&self) -> bool {
        self.phase() == Phase::Committing && self.rank.get().is_some()
    }

    pub(super) fn agree_on(&self, timestamp: Timestamp) {
        self.timestamp.store(timestamp.0, SeqCst);
    }

    /// Whether it is in the middle of a commit with a timestamp of at most `time`.
    pub(crate) fn is_committing_by(&self, time: Timestamp) -> bool {
        self.phase() == Phase::Committing && self.timestamp() <= time
    }

    /// The commit timestamp of a transaction that was seen committing or committed.
    ///
    /// A transaction without writes does not advance the clock: it counts as coming just after
    /// the timestamp that it has.
    pub(crate) fn timestamp(&self) -> Timestamp {
        loop {
            match Timestamp(self.timestamp.load(SeqCst)) {
                // Its worker is between two instructions of `start_commit`.
                Timestamp::NEVER => yield_now(),
                timestamp => return timestamp,
            }
        }
    }

    /// Arranges for `waiter` to be woken when this transaction ends. False if it already has, or if
    /// it has stepped back since the waiter saw its staged key and counted `steps_back`.
    pub(crate) fn wake_at_end(&self, waiter: &TxnRef<S>, steps_back: Option<u64>) -> bool {
        let mut waits = self.waits.lock();
        let is_over = steps_back.is_some_and(|seen| seen != self.steps_back());
        let Some(waiters) = waits.waiters.as_mut().filter(|_| !is_over) else { return false };
        // Those that have given up must not pile up on a transaction that stays open for long.
        if waiters.len() == waiters.capacity() {
            waiters.retain(|waiter| waiter.is_open());
            waiters.reserve(waiters.len());
        }
        waiters.push(waiter.clone());
        true
    }

    /// Returns whom to wake, now that its commit has unstaged its keys.
    pub(super) fn step_back(&self) -> Vec<TxnRef<S>> {
        let mut waits = self.waits.lock();
        self.steps_back.fetch_add(1, SeqCst);
        waits.waiters.as_mut().map(std::mem::take).unwrap_or_default()
    }

    pub(super) fn steps_back(&self) -> u64 {
        self.steps_back.load(SeqCst)
    }

    /// The last step of a transaction, after everything it held is released.
    pub(super) fn take_waiters(&self) -> Vec<TxnRef<S>> {
        let mut waits = self.waits.lock();
        waits.blockers.clear();
        waits.behind = None;
        waits.waiters.take().unwrap_or_default()
    }

    pub(crate) fn note_awaited(&self) {
        self.awaited.store(true, SeqCst);
    }

    pub(crate) fn was_awaited(&self) -> bool {
        self.awaited.load(SeqCst)
    }

    /// The keys over which open transactions are waiting for this one.
    pub(crate) fn awaited_keys(&self) -> Vec<Blob> {
        let waiters = self.waits.lock().waiters.clone().unwrap_or_default();
        let open = waiters.iter().filter(|waiter| waiter.is_open());
        open.map(|waiter| waiter.waits.lock().key.clone()).collect()
    }

    pub(crate) fn stop_waiting(&self) {
        let mut waits = self.waits.lock();
        waits.blockers.clear();
        waits.behind = None;
    }

    pub(crate) fn wait_behind(&self, committer: &TxnRef<S>) {
        self.waits.lock().behind = Some(committer.clone());
    }

    /// The ranks of the transactions that span shards and that it waits for, through any others.
    pub(crate) fn awaited_ranks(me: &TxnRef<S>) -> Vec<Rank> {
        let mut seen = HashMap::with_hasher(ahash::RandomState::new());
        let (mut stack, mut ranks) = (vec![me.clone()], Vec::new());
        while let Some(next) = stack.pop() {
            if seen.insert(Arc::as_ptr(&next), next.clone()).is_none() {
                ranks.extend(next.rank.get().map(|rank| **rank));
                let waits = next.waits.lock();
                stack.extend(waits.blockers.iter().chain(&waits.behind).cloned());
            }
        }
        ranks
    }

    /// Publishes edges to `blockers`, and returns the one that closes a cycle, if any does.
    ///
    /// There is no lock over the graph. Each member of a cycle publishes before it searches, so
    /// the last to publish finds the cycle.
    pub(crate) fn start_waiting<'a>(
        &self,
        blockers: &'a [TxnRef<S>],
        key: &Blob,
    ) -> Option<&'a TxnRef<S>> {
        {
            let mut waits = self.waits.lock();
            (waits.blockers, waits.key) = (blockers.into(), key.clone());
        }
        for blocker in blockers {
            blocker.note_awaited();
        }
        if !self.was_awaited() {
            return None;
        }
        // By address, since a retry keeps its id. Holding the handles keeps addresses unique.
        let mut seen = HashMap::with_hasher(ahash::RandomState::new());
        blockers.iter().find(|&blocker| {
            let mut stack = vec![blocker.clone()];
            while let Some(next) = stack.pop() {
                if next.is(self) {
                    return true;
                }
                if seen.insert(Arc::as_ptr(&next), next.clone()).is_none() {
                    stack.extend(next.waits.lock().blockers.iter().cloned());
                }
            }
            false
        })
    }

    /// The youngest member of the cycle that `me` is in, where each waits for one other. `None` if
    /// the cycle is gone, or one of its members has been aborted already.
    ///
    /// A member that only stands in a lock's queue, ahead of the one that waits for it, is spared:
    /// without it the others would be stuck all the same.
    pub(crate) fn youngest_in_cycle(me: &TxnRef<S>) -> Option<Link<S>> {
        let (mut cycle, mut seen) = (Vec::new(), HashSet::with_hasher(ahash::RandomState::new()));
        let mut txn = me.clone();
        while seen.insert(Arc::as_ptr(&txn)) {
            let (blocker, key) = {
                let waits = txn.waits.lock();
                (waits.blockers.first().filter(|_| txn.is_open())?.clone(), waits.key.clone())
            };
            cycle.push(Link { txn: std::mem::replace(&mut txn, blocker.clone()), key, blocker });
        }
        let holds_a_key =
            |at: usize| cycle[at].key != cycle[(at + cycle.len() - 1) % cycle.len()].key;
        let victim =
            (0..cycle.len()).min_by_key(|at| (!holds_a_key(*at), cycle[*at].txn.seniority()));
        victim.filter(|_| txn.is(me)).map(|at| cycle.swap_remove(at))
    }
}

/// An edge of the waits-for graph: `txn` waits for `blocker` over `key`.
pub(crate) struct Link<S> {
    pub txn: TxnRef<S>,
    pub key: Blob,
    pub blocker: TxnRef<S>,
}

#[cfg(all(test, not(feature = "race-tests")))]
mod tests {
    use super::*;

    fn handle(serial: u64) -> TxnRef<()> {
        Handle::new(
            TxnId { worker: 0, serial },
            &Begin::default(),
            Isolation::default(),
            Age::default(),
        )
    }

    #[test]
    fn waiters_that_have_given_up_are_dropped() {
        let (idle, patient) = (handle(0), handle(1));
        assert!(idle.wake_at_end(&patient, None));
        for waiter in (2..1000).map(handle) {
            assert!(idle.wake_at_end(&waiter, None));
            waiter.set_phase(Phase::Aborted);
        }
        let waiters = idle.take_waiters();
        assert!(waiters.len() <= 8 && waiters[0].is(&patient));
    }

    #[test]
    fn an_ended_attempt_does_not_hide_its_retry_from_the_search() {
        let [me, other, ended, retry] = [1, 2, 3, 3].map(handle);
        assert!(retry.start_waiting(std::slice::from_ref(&me), &"a".into()).is_none());
        assert!(other.start_waiting(&[retry, ended], &"b".into()).is_none());
        assert!(me.start_waiting(std::slice::from_ref(&other), &"c".into()).is_some());
    }
}
