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

use smallvec::SmallVec;

use crate::txn::{Cx, Marks, Protocol, Rec, Step, Stop, TxnRef};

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

    /// Whether some transaction holds the lock exclusively, or waits to.
    pub(crate) fn has_writer(&self) -> bool {
        self.queue.iter().any(|request| request.mode == Mode::Exclusive)
    }

    /// The position of `me`'s request, which is added if need be, and whether it is its first.
    ///
    /// An upgrade goes ahead of the waiting writers: they wait for `me`, so behind them it would
    /// deadlock. `privileged` says that they do so for some other reason.
    fn enqueue(&mut self, me: &TxnRef<S>, mode: Mode, privileged: bool) -> (usize, bool) {
        let own = self.queue.iter().rposition(|request| request.txn.is(me));
        if let Some(own) = own.filter(|own| mode == Mode::Shared || self.queue[*own].mode == mode) {
            return (own, false);
        }
        let is_waiting_writer =
            |request: &Request<S>| request.mode == Mode::Exclusive && !request.taken;
        let jump =
            (privileged || own.is_some()).then(|| self.queue.iter().position(is_waiting_writer));
        let position = jump.flatten().unwrap_or(self.queue.len());
        self.queue.insert(position, Request { txn: me.clone(), mode, taken: false });
        (position, own.is_none())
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
        record.with(|key| {
            let lock = key.marks.as_mut();
            let (position, is_first) = lock.enqueue(me, mode, privileged);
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
