//! Ending the transactions of a client that holds what others need.

use std::cmp::Reverse;
use std::time::Duration;

use super::Worker;
use crate::api::{Account, Error};
use crate::base::sync::Relaxed;
use crate::runtime::inbox::{Message, Shortage};
use crate::store::Timestamp;
use crate::txn::Protocol;

/// A transaction younger than this is not to blame for the history, however fast that grows.
const BLAMELESS_AGE: Duration = Duration::from_secs(1);
/// How often a worker asks for old snapshots to be given up.
const UNPIN_PAUSE: Duration = Duration::from_millis(100);
/// Finding the victims takes a pass over all transactions, so this part of them goes at once.
const SHED_ONE_IN: usize = 16;
/// How many slots beyond its open transactions a worker may hold until the end of its step.
const MOST_SPARE_SLOTS: usize = 8;

impl<P: Protocol> Worker<P> {
    /// Counts one more open transaction for `account`, if need be at a greedier one's expense.
    pub(super) fn take_slot(&mut self, account: &Account) -> Result<(), Error> {
        let common = &self.core.common;
        let limit = common.limits.open_transactions;
        let own = account.0.transactions.fetch_add(1, Relaxed) + 1;
        // Above the limit a greedy client is being shed, and must not get its slots back.
        if self.spare_slots > 0 && self.hub.open_transactions.load(Relaxed) <= limit {
            self.spare_slots -= 1;
            return Ok(());
        }
        self.return_slots();
        let common = &self.core.common;
        // Far below the limit, it takes some for its next transactions too.
        let is_roomy = self.hub.open_transactions.load(Relaxed) + MOST_SPARE_SLOTS < limit / 2;
        self.spare_slots = if is_roomy { MOST_SPARE_SLOTS } else { 0 };
        if self.hub.open_transactions.fetch_add(1 + self.spare_slots, Relaxed) < limit {
            return Ok(());
        }
        let greediest = || common.accounts.greediest(|holdings| &holdings.transactions, 2 * own);
        let Some(greedy) = (2 * own <= limit).then(greediest).flatten() else {
            self.free_slot(account);
            self.return_slots();
            return Err(Error::exhausted(format!(
                "the limit of {limit} open transactions is reached"
            )));
        };
        self.hub.broadcast(|| Message::Shed(greedy.clone(), Shortage::Transactions));
        Ok(())
    }

    pub(super) fn free_slot(&mut self, account: &Account) {
        account.0.transactions.fetch_sub(1, Relaxed);
        self.spare_slots += 1;
        if self.spare_slots > MOST_SPARE_SLOTS {
            self.return_slots();
        }
    }

    /// All workers share the count, so each changes it as seldom as it can.
    pub(super) fn return_slots(&mut self) {
        if self.spare_slots > 0 {
            let spare = std::mem::take(&mut self.spare_slots);
            self.hub.open_transactions.fetch_sub(spare, Relaxed);
        }
    }

    /// Has every worker shed the clients that this step's transactions have found greedy.
    pub(super) fn ask_for_room(&mut self) {
        for greedy in self.local.greedy.drain(..) {
            self.hub.broadcast(|| Message::Shed(greedy.clone(), Shortage::Memory));
        }
    }

    fn is_short_of(&mut self, shortage: Shortage) -> bool {
        self.return_slots();
        let common = &self.core.common;
        match shortage {
            Shortage::Transactions => {
                self.hub.open_transactions.load(Relaxed) > common.limits.open_transactions
            }
            Shortage::Memory => {
                common.memory.excess(common.memory.usage(&mut self.local.usage), true) > 0
            }
        }
    }

    /// Ends transactions of `greedy` while the shortage lasts: the largest first, then the oldest.
    pub(super) fn shed(&mut self, greedy: &Account, shortage: Shortage) {
        if !self.is_short_of(shortage) {
            return;
        }
        let theirs = self.open.iter().filter(|(_, open)| open.outlet.account.is(greedy));
        let mut victims: Vec<_> =
            theirs.map(|(serial, open)| (Reverse(open.txn.charge.bytes), *serial)).collect();
        victims.sort_unstable();
        let at_least = victims.len() / SHED_ONE_IN;
        for (ended, (_, serial)) in victims.into_iter().enumerate() {
            if ended >= at_least && !self.is_short_of(shortage) {
                break;
            }
            // An autocommit call is its own commit, and ends soon in any case.
            if self.open.get(&serial).is_some_and(|open| !open.is_autocommit()) {
                let why = "a limit was reached, and its client held the most";
                self.interrupt(serial, why);
            }
        }
    }

    /// If the history has outgrown its share, asks every worker to give up the snapshots in its
    /// older half.
    pub(super) fn watch_history(&mut self, (horizon, latest): (Timestamp, Timestamp)) {
        let (common, now) = (&self.core.common, self.local.now);
        if now >= self.next_unpin
            && horizon < latest
            && common.memory.has_too_much_history(common.memory.usage(&mut self.local.usage))
        {
            self.next_unpin = now.after(UNPIN_PAUSE);
            self.hub.broadcast(|| Message::Unpin(Timestamp(horizon.0.midpoint(latest.0))));
        }
    }

    /// Aborts the transactions with a snapshot at or before `time`.
    pub(super) fn unpin(&mut self, time: Timestamp) {
        const WHY: &str = "the transaction stayed open while so much was overwritten that its \
                           snapshot could not be kept within an eighth of max-memory";
        for open in self.open.values() {
            if open.txn.snapshot.is_some_and(|snapshot| snapshot <= time)
                && self.local.now.since(open.began) >= BLAMELESS_AGE
                && open.txn.handle.doom(|| Error::aborted_without_key("snapshot-too-old", WHY))
            {
                self.local.woken.push(open.txn.handle.id);
            }
        }
    }
}
