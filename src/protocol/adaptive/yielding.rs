//! How a commit gives way to the readers that hold locks.
//!
//! Unless a rule or a weak level asks for one, a write takes no lock, so writers of one key never
//! wait for each other's clients. But a lock is of no use if writers ignore it. So a commit looks
//! at each key's lock under the latch that stages the key: either it sees the holder, or the holder
//! sees the staged key and waits for it. If there is a holder, the commit steps back, waits in
//! `prepare`, and stages again.
//!
//! | the write                 | waits for                                    | where               |
//! | ------------------------- | -------------------------------------------- | ------------------- |
//! | an add under class R or E | a holder that is aged, or below serializable | outside the queue   |
//! | any other                 | any holder                                   | in the lock's queue |
//! | any                       | an aged scan that covers the key             | outside any queue   |
//!
//! Outside a queue nothing keeps a commit's turn. So there it waits only for the aged transactions
//! that had begun by the time it was first held up, and those come to an end. (A holder below
//! serializable relies on its lock, so an add must get in between two of those.) It also holds
//! nothing, so a transaction that has only made reservations is never part of a deadlock.

use super::{Adaptive, COMMITS_HELD_UP, Marks, State, is_serializable};
use crate::base::Moment;
use crate::base::sync::{AtomicUsize, SeqCst};
use crate::protocol::common::antidependency::Shared;
use crate::protocol::common::classes::{declared_class, is_counter};
use crate::protocol::common::lock::Mode;
use crate::txn::{Cx, Handle, Step, Stop, TxnRef};

/// The number of aged transactions that have scanned. While it is 0, writers look for none.
#[derive(Default)]
pub(super) struct AgedScans(AtomicUsize);

impl AgedScans {
    pub(super) fn join(&self, is_member: &mut bool) {
        if !std::mem::replace(is_member, true) {
            self.0.fetch_add(1, SeqCst);
        }
    }

    pub(super) fn leave(&self, is_member: &mut bool) {
        if std::mem::take(is_member) {
            self.0.fetch_sub(1, SeqCst);
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.load(SeqCst) == 0
    }
}

/// How often a commit has stepped back, and when it first did.
#[derive(Default)]
pub(super) struct HoldUps {
    count: usize,
    pub since: Option<Moment>,
}

/// Whether the reader's counters and ranges are safe from a commit that has been held up `since`.
pub(super) fn is_protected(reader: &Handle<Shared>, since: Option<Moment>) -> bool {
    reader.age.is_aged() && !reader.read_only && since.is_none_or(|since| reader.age.born <= since)
}

/// Whether the write of `key` stays out of the lock's queue.
fn adds_to_counter(cx: &mut Cx<Adaptive>, key: &[u8]) -> bool {
    let is_reserved = cx.txn.deltas.get(key).map(|delta| delta.is_reserved);
    is_reserved.is_some_and(|is_reserved| is_reserved || is_counter(declared_class(cx, key)))
}

impl Adaptive {
    /// The transaction that a write of `key` must wait for, if there is one.
    fn obstacle(
        &self,
        cx: &mut Cx<Self>,
        state: &State,
        key: &[u8],
        marks: &Marks,
    ) -> Option<TxnRef<Shared>> {
        let since = state.hold_ups.since;
        if let Some(holder) = marks.lock.holder().filter(|holder| !holder.is(&cx.txn.handle))
            && (is_protected(holder, since)
                || !is_serializable(holder)
                || !adds_to_counter(cx, key))
        {
            return Some(holder.clone());
        }
        let is_in_the_way =
            |scanner: &TxnRef<Shared>| is_protected(scanner, since) && !scanner.is(&cx.txn.handle);
        (!self.aged_scans.is_empty()).then(|| self.net.tracker.scanner_of(key, is_in_the_way))?
    }

    /// Whether nobody is in the way of a key that has just been staged.
    pub(super) fn check_way(
        &self,
        cx: &mut Cx<Self>,
        state: &mut State,
        key: &[u8],
        marks: &Marks,
    ) -> bool {
        let is_free = self.obstacle(cx, state, key, marks).is_none();
        if !is_free {
            cx.count(COMMITS_HELD_UP, state.hold_ups.since.is_none().into());
            state.hold_ups.since.get_or_insert(cx.local.now);
            state.hold_ups.count += 1;
        }
        is_free
    }

    /// After a hold-up, waits until nobody is in the way. After a second one it locks even the keys
    /// that are free, or a large commit might find a new holder each time.
    pub(super) fn wait_for_holders(&self, cx: &mut Cx<Self>, state: &mut State) -> Step<(), Self> {
        if state.hold_ups.count == 0 {
            return Ok(());
        }
        let waited = cx.each_write(|cx, record, _| {
            let key = record.key();
            if !adds_to_counter(cx, key)
                && (state.hold_ups.count > 1
                    || record.with(|key| key.marks.lock.queue_length() > 0))
            {
                state.trail.footprint.locks.acquire(&cx.txn.handle, record, Mode::Exclusive)?;
            }
            let obstacle = record.with(|latched| self.obstacle(cx, state, key, latched.marks));
            let Some(wait) = obstacle.map(|other| Stop::wait_for(&other, key)) else {
                return Ok(());
            };
            let is_reserved = cx.txn.deltas.get(key).is_some_and(|delta| delta.is_reserved);
            Err(if is_reserved { wait.endless() } else { wait })
        });
        if matches!(waited, Err(Stop::Wait(_))) {
            self.check_updates(cx, state)?;
        }
        waited
    }
}
