//! Shared and exclusive locks on keys, held until their transaction ends.
//!
//! A lock is a queue of requests in order of arrival, and a request is granted when no request of
//! another transaction ahead of it conflicts. Releasing is just leaving the queue. A reader that
//! arrives behind a waiting writer waits too, so nobody starves.
//!
//! ```text
//! S:1 S:2 | X:3 S:4 S:5 X:6       1 and 2 hold it; 3 waits for both, 4 and 5 for 3, 6 for 3 to 5
//! ```
//!
//! A waiter waits for the conflicting requests ahead of it, up to the nearest exclusive one, which
//! stands for all that it waits for itself. Each of those either gets the lock and keeps it to its
//! end, or aborts, so the right moment to look again is when they end. The waiter is woken by the
//! exclusive one first: if that aborts, the requests that it stood for must show in the waits-for
//! graph at once.
//!
//! Under a protocol whose transactions [age](Protocol::AGES), a request instead goes ahead of the
//! younger ones that are still waiting. One whose transaction holds other locks also goes ahead of
//! those that hold none: while it waits, so does everyone who wants its keys, and the longer that
//! lasts the likelier a deadlock is. A waiter is passed like that only so often.

use smallvec::SmallVec;

use crate::txn::{Cx, Marks, Protocol, Rec, Step, Stop, TxnRef};

const MOST_PASSED: u8 = if cfg!(test) { 2 } else { 64 };

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    Shared,
    Exclusive,
}

pub(crate) struct Lock<S> {
    queue: SmallVec<[Request<S>; 1]>,
}

struct Request<S> {
    txn: TxnRef<S>,
    mode: Mode,
    /// Its transaction has been told that it has the lock.
    taken: bool,
    holds_others: bool,
    /// How many younger requests have gone ahead of it.
    passed: u8,
}

/// What decides a new request's place in the queue.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Claim {
    Turn,
    /// The waiting writers wait for its transaction already.
    Privilege,
    Age {
        holds_others: bool,
    },
}

pub(crate) type Blockers<S> = SmallVec<[TxnRef<S>; 2]>;

impl<S> Default for Lock<S> {
    fn default() -> Self {
        Self { queue: SmallVec::new() }
    }
}

impl<S: Send + Sync> Marks for Lock<S> {
    fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }
}

impl<S> AsMut<Self> for Lock<S> {
    fn as_mut(&mut self) -> &mut Self {
        self
    }
}

impl<S> Lock<S> {
    /// The number of requests, granted or not.
    pub(crate) fn queue_length(&self) -> usize {
        self.queue.len()
    }

    /// The transaction at the end of the queue.
    pub(crate) fn last(&self) -> Option<&TxnRef<S>> {
        self.queue.last().map(|request| &request.txn)
    }

    /// The transaction that has been told that it holds the lock exclusively.
    pub(crate) fn holder(&self) -> Option<&TxnRef<S>> {
        let first = self.queue.first()?;
        (first.taken && first.mode == Mode::Exclusive).then_some(&first.txn)
    }

    /// Whether some transaction holds the lock exclusively, or waits to.
    pub(crate) fn has_writer(&self) -> bool {
        self.queue.iter().any(|request| request.mode == Mode::Exclusive)
    }

    /// The position of `me`'s request, which is added if need be, and whether it is its first.
    ///
    /// An upgrade goes ahead of the waiting writers: they wait for `me`, so behind them it would
    /// deadlock.
    fn enqueue(&mut self, me: &TxnRef<S>, mode: Mode, claim: Claim) -> (usize, bool) {
        let own = self.queue.iter().rposition(|request| request.txn.is(me));
        if let Some(own) = own.filter(|own| mode == Mode::Shared || self.queue[*own].mode == mode) {
            return (own, false);
        }
        let holds_others = claim == Claim::Age { holds_others: true };
        let request = Request { txn: me.clone(), mode, taken: false, holds_others, passed: 0 };
        let position = match claim {
            Claim::Age { .. } => self.place_by_age(&request),
            Claim::Turn if own.is_none() => self.queue.len(),
            Claim::Turn | Claim::Privilege => {
                let waits = |other: &Request<S>| other.mode == Mode::Exclusive && !other.taken;
                self.queue.iter().position(waits).unwrap_or(self.queue.len())
            }
        };
        self.queue.insert(position, request);
        (position, own.is_none())
    }

    /// Walks up the queue from its end, past each request that `new` may go ahead of.
    fn place_by_age(&mut self, new: &Request<S>) -> usize {
        let stays_ahead = |other: &mut Request<S>| {
            let is_older = other.txn.seniority() > new.txn.seniority();
            match (new.holds_others, other.holds_others) {
                _ if other.taken => true,
                (true, false) if is_older && other.passed < MOST_PASSED => {
                    other.passed += 1;
                    false
                }
                (false, true) => true,
                _ => is_older,
            }
        };
        self.queue.iter_mut().rposition(stays_ahead).map_or(0, |ahead| ahead + 1)
    }

    /// The conflicting requests ahead of `position`, from the nearest exclusive one on.
    fn blockers(&self, position: usize) -> Blockers<S> {
        let Request { txn: me, mode, .. } = &self.queue[position];
        let mut blockers = Blockers::new();
        for ahead in self.queue[..position].iter().rev().filter(|ahead| !ahead.txn.is(me)) {
            if ahead.mode == Mode::Exclusive || *mode == Mode::Exclusive {
                blockers.push(ahead.txn.clone());
            }
            if ahead.mode == Mode::Exclusive {
                break;
            }
        }
        blockers.reverse();
        blockers
    }
}

/// The keys that a transaction has locked or is queued for.
pub(crate) struct Locks<P: Protocol>(Vec<Rec<P>>);

impl<P: Protocol> Default for Locks<P> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<P: Protocol<Marks: AsMut<Lock<P::Shared>>>> Locks<P> {
    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn records(&self) -> &[Rec<P>] {
        &self.0
    }

    pub(crate) fn acquire(
        &mut self,
        me: &TxnRef<P::Shared>,
        record: &Rec<P>,
        mode: Mode,
    ) -> Step<(), P> {
        self.acquire_among(me, record, mode, false, |_| Ok(()))
    }

    /// Acquires a lock that locks of another kind can stand in the way of. Until it is taken,
    /// `others` runs under the key's latch and adds their holders to the blockers. A transaction
    /// that itself holds such a lock on the key is `privileged`.
    pub(crate) fn acquire_among(
        &mut self,
        me: &TxnRef<P::Shared>,
        record: &Rec<P>,
        mode: Mode,
        privileged: bool,
        others: impl FnOnce(&mut Blockers<P::Shared>) -> Step<(), P>,
    ) -> Step<(), P> {
        let claim = match privileged {
            true => Claim::Privilege,
            false if P::AGES => Claim::Age { holds_others: !self.0.is_empty() },
            false => Claim::Turn,
        };
        record.with(|key| {
            let lock = key.marks.as_mut();
            let (position, is_first) = lock.enqueue(me, mode, claim);
            if is_first {
                self.0.push(record.clone());
            }
            if !lock.queue[position].taken {
                let mut blockers = lock.blockers(position);
                others(&mut blockers)?;
                if !blockers.is_empty() {
                    return Err(Stop::wait_for_all(blockers, record.key()));
                }
                // A read may ride on an exclusive request, which has more to check before it is taken.
                lock.queue[position].taken = lock.queue[position].mode == mode;
            }
            Ok(())
        })
    }

    pub(crate) fn release(&mut self, cx: &mut Cx<P>) -> Step<(), P> {
        while let Some(record) = self.0.pop() {
            let me = &cx.txn.handle;
            record.with(|key| key.marks.as_mut().queue.retain(|request| !request.txn.is(me)));
            cx.spend_little()?;
        }
        Ok(())
    }
}
