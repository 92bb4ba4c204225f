//! The termination lists and their epoch-based clean-up (sections 3.4.2 and 3.5.3).
//!
//! A transaction knows its predecessors only by [`Ticket`], and looks up how they ended in the list
//! of the worker that ran them. An entry must therefore outlast everyone who may have met its
//! transaction, which is everyone who began before it finished.
//!
//! ```text
//! epoch    1     2     3     4
//! A        ├─────┤                    finished in 2
//! B              ├───────────┤        began in 2, so it may hold A's ticket
//! C                    ├──────────    began in 3: once B has ended α is 3, and A's entry goes
//! ```
//!
//! α is the oldest epoch in which a transaction that is still open began. The thesis has a
//! collector thread advance the epoch and compute α; here each worker does, between batches.

use std::collections::{HashMap, VecDeque};
use std::sync::OnceLock;

use crate::api::Settings;
use crate::protocol::common::{PerWorker, per_worker};
use crate::store::{Snapshots, Timeline, Timestamp};
use crate::txn::TxnRef;

/// An idle client holds α back for as long as it likes, so beyond this many entries a worker drops
/// its oldest regardless. Nobody can have missed the outcome: an abort dooms its readers first.
const MOST_FINISHED: usize = if cfg!(test) { 4 } else { 16_384 };

/// A transaction's place in the lists.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticket {
    worker: usize,
    number: u64,
}

/// Set before the transaction's first access.
pub(crate) type Enrolment = OnceLock<Ticket>;

/// Epochs are counted as commits are, by a clock that knows its oldest reading still in use.
pub(super) type Epoch = Timestamp;

pub(super) struct TerminationLists {
    epochs: Timeline,
    lists: PerWorker<List>,
}

#[derive(Default)]
struct List {
    issued: u64,
    entries: HashMap<u64, TxnRef<Enrolment>, ahash::RandomState>,
    /// The thesis's A(e): how many open transactions began in each epoch.
    in_flight: Snapshots,
    /// The finish epoch and the number of each entry that has one, oldest first.
    finished: VecDeque<(Epoch, u64)>,
}

impl TerminationLists {
    pub(super) fn new(settings: &Settings) -> Self {
        let lists: PerWorker<List> = per_worker(settings);
        for (worker, list) in lists.iter().enumerate() {
            list.lock().in_flight = Snapshots::new(worker);
        }
        Self { epochs: Timeline::new(lists.len()), lists }
    }

    /// Gives the transaction its ticket, and returns its start epoch.
    pub(super) fn enrol(&self, txn: &TxnRef<Enrolment>) -> Epoch {
        let worker = txn.id.worker;
        let mut list = self.lists[worker].lock();
        list.issued += 1;
        let ticket = *txn.shared.get_or_init(|| Ticket { worker, number: list.issued });
        list.entries.insert(ticket.number, txn.clone());
        list.in_flight.open(&self.epochs)
    }

    pub(super) fn look_up(&self, ticket: Ticket) -> Option<TxnRef<Enrolment>> {
        self.lists[ticket.worker].lock().entries.get(&ticket.number).cloned()
    }

    /// The transaction has left every history, so nobody who begins from now on can meet it.
    pub(super) fn terminate(&self, ticket: Ticket, began: Epoch) {
        let mut list = self.lists[ticket.worker].lock();
        list.finished.push_back((self.epochs.latest(), ticket.number));
        list.in_flight.close(&self.epochs, began);
    }

    /// Drops the worker's entries that finished before α. Returns whether no finished one is left.
    pub(super) fn collect(&self, worker: usize) -> bool {
        let mut list = self.lists[worker].lock();
        let Some(&(newest, _)) = list.finished.back() else { return true };
        if newest == self.epochs.latest() {
            self.epochs.next();
        }
        let alpha = self.epochs.horizon();
        let unreachable = list.finished.partition_point(|(finished, _)| *finished < alpha);
        let dropped = unreachable.max(list.finished.len().saturating_sub(MOST_FINISHED));
        let List { entries, finished, .. } = &mut *list;
        finished.drain(..dropped).for_each(|(_, number)| drop(entries.remove(&number)));
        finished.is_empty()
    }

    #[cfg(test)]
    pub(super) fn is_empty(&self) -> bool {
        self.lists.iter().all(|list| list.lock().entries.is_empty())
    }
}

#[cfg(test)]
#[cfg(not(feature = "race-tests"))]
mod tests {
    use super::*;
    use crate::api::{Begin, Config, Isolation};
    use crate::txn::{Handle, TxnId};

    fn two_workers() -> TerminationLists {
        let config = Config { workers: 2.try_into().unwrap(), ..Config::in_memory() };
        TerminationLists::new(&Settings::new(&config))
    }

    fn begin(lists: &TerminationLists, worker: usize) -> (Ticket, Epoch) {
        let id = TxnId { worker, serial: 0 };
        let txn = Handle::new(id, &Begin::default(), Isolation::Serializable, Default::default());
        let began = lists.enrol(&txn);
        (*txn.shared.get().unwrap(), began)
    }

    #[test]
    fn an_entry_outlasts_those_who_began_before_it_finished_and_no_others() {
        let lists = two_workers();
        let (a, b) = (begin(&lists, 0), begin(&lists, 1));
        lists.terminate(a.0, a.1);
        assert!(!lists.collect(0) && lists.look_up(a.0).is_some());
        let c = begin(&lists, 1);
        lists.terminate(b.0, b.1);
        assert!(lists.collect(0) && !lists.collect(1));
        assert_eq!([a, b, c].map(|txn| lists.look_up(txn.0).is_some()), [false, true, true]);
    }

    #[test]
    fn an_idle_transaction_keeps_a_bounded_number_of_entries() {
        let lists = two_workers();
        let idle = begin(&lists, 0);
        for _ in 0..100 {
            let (ticket, began) = begin(&lists, 0);
            lists.terminate(ticket, began);
            lists.collect(0);
        }
        assert_eq!(lists.lists[0].lock().entries.len(), MOST_FINISHED + 1);
        assert!(lists.look_up(idle.0).is_some());
    }
}
