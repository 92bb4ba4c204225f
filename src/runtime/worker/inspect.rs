//! An operator's view of a worker's transactions.

use std::time::Duration;

use super::{Activity, Worker};
use crate::api::{Error, OpenTransaction, WaitsFor};
use crate::txn::{Phase, Protocol};

pub(super) const OPERATOR: &str = "operator";

impl<P: Protocol> Worker<P> {
    /// The `most` oldest.
    pub(super) fn list(&self, most: usize) -> Vec<OpenTransaction> {
        let (now, workers) = (self.local.now, self.hub.inboxes.len());
        let live = self.open.iter().filter(|(_, open)| open.txn.handle.phase() != Phase::Aborted);
        let oldest = least(live.map(|(serial, _)| *serial).collect(), most);
        let described =
            oldest.iter().map(|serial| &self.open[serial]).map(|open| OpenTransaction {
                id: open.txn.handle.id.number(workers),
                label: open.txn.handle.label.clone(),
                isolation: open.txn.handle.isolation,
                age: now.since(open.began),
                idle: if let Activity::Idle(since) = open.activity {
                    now.since(since)
                } else {
                    Duration::ZERO
                },
                writes: open.txn.written_keys(),
                waits_for: open.waited.as_ref().filter(|_| open.activity == Activity::Parked).map(
                    |waited| WaitsFor {
                        key: waited.key.clone(),
                        transaction: waited.blocker.number(workers),
                        label: waited.blocker_label.clone(),
                    },
                ),
            });
        described.collect()
    }

    /// Returns false if the transaction is gone or already committing.
    pub(super) fn abort(&mut self, serial: u64) -> bool {
        let error = || Error::aborted_without_key(OPERATOR, "an operator aborted the transaction");
        let aborted = self.open.get(&serial).is_some_and(|open| open.txn.handle.doom(error));
        self.wake(serial);
        aborted
    }
}

/// The `most` lowest, in order.
fn least(mut serials: Vec<u64>, most: usize) -> Vec<u64> {
    if most < serials.len() {
        serials.select_nth_unstable(most);
        serials.truncate(most);
    }
    serials.sort_unstable();
    serials
}
