//! The lock on one key, held until its transaction ends.
//!
//! A lock is a queue of requests in order of arrival, and a request is granted when no request of
//! another transaction ahead of it conflicts. Releasing is just leaving the queue.
//!
//! A waiter waits for the nearest transaction ahead of it. That one either gets the lock and keeps
//! it to its end, or aborts, so in both cases the right moment to look again is when it ends.

use smallvec::SmallVec;

use crate::protocol::Protocol;
use crate::txn::{Rec, Step, Stop, TxnRef};

pub(crate) struct Lock<S> {
    queue: SmallVec<[TxnRef<S>; 1]>,
}

impl<S> Default for Lock<S> {
    fn default() -> Self {
        Self { queue: SmallVec::new() }
    }
}

impl<S> Lock<S> {
    pub(crate) fn is_free(&self) -> bool {
        self.queue.is_empty()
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
    pub(crate) fn acquire(&mut self, me: &TxnRef<P::Shared>, record: &Rec<P>) -> Step<(), P> {
        record.with(|key| {
            let queue = &mut key.marks.as_mut().queue;
            let position = queue.iter().position(|txn| txn.is(me)).unwrap_or_else(|| {
                self.0.push(record.clone());
                queue.push(me.clone());
                queue.len() - 1
            });
            queue[..position]
                .last()
                .map_or(Ok(()), |ahead| Err(Stop::wait_for(ahead, record.key())))
        })
    }

    pub(crate) fn release(&mut self, me: &TxnRef<P::Shared>) {
        for record in self.0.drain(..) {
            record.with(|key| key.marks.as_mut().queue.retain(|txn| !txn.is(me)));
        }
    }
}
