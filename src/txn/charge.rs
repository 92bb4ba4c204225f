//! Charging a transaction for the memory that it holds.

use super::{Cx, Protocol};
use crate::api::{Account, Error, memory_share};
use crate::base::sync::Relaxed;

/// Charges go in steps of this size, so that a small transaction is charged only once.
const STEP_BYTES: usize = 2048;
const EMPTY_BYTES: usize = 768;
/// What a key costs in the write set, and in what a protocol keeps about it.
const WRITTEN_KEY_BYTES: usize = 64;
pub(super) const TRACKED_KEY_BYTES: usize = 96;

pub(crate) struct Charge {
    pub account: Account,
    pub bytes: usize,
    /// What it keeps beyond the usual for a key: records of absent keys, and the bounds of scans.
    pub(super) extra_bytes: usize,
    /// How much its commit would grow the data, now and when it was last charged.
    pub(super) growth: isize,
    charged_growth: isize,
    has_credit: bool,
}

impl Charge {
    pub(super) fn new(account: Account) -> Self {
        Self { account, bytes: 0, extra_bytes: 0, growth: 0, charged_growth: 0, has_credit: false }
    }
}

impl<P: Protocol> Cx<'_, P> {
    /// Charges what the transaction has taken since the last call, and fails if there is no room.
    /// Its commit needs no more, so it is never refused for memory.
    pub(crate) fn charge(&mut self, state: &P::State) -> Result<(), Error> {
        // Keys must expire when memory is full, too.
        if self.txn.is_expiry {
            return Ok(());
        }
        let (written, charge) = (self.txn.written_keys(), &mut self.txn.charge);
        let held = self.txn.write_bytes
            + charge.extra_bytes
            + written * WRITTEN_KEY_BYTES
            + P::tracked_keys(state) * TRACKED_KEY_BYTES;
        let held =
            held.saturating_add_signed(if charge.has_credit { charge.growth.min(0) } else { 0 });
        let added = (EMPTY_BYTES + held).next_multiple_of(STEP_BYTES).saturating_sub(charge.bytes);
        let grows_data = charge.growth > charge.charged_growth.max(0);
        charge.charged_growth = charge.growth;
        if added > 0 {
            charge.bytes += added;
            charge.account.0.transaction_bytes.fetch_add(added, Relaxed);
            self.local.usage.transactions += added.cast_signed();
        }
        if added == 0 && !grows_data {
            return Ok(());
        }
        self.make_room(grows_data)
            .or_else(|refusal| if self.take_credit() { self.charge(state) } else { Err(refusal) })
    }

    /// Lets one transaction at a time set what it will free off against what it holds, or a full
    /// store could not be emptied. If all could, they could all count the same keys.
    fn take_credit(&mut self) -> bool {
        let is_taken = &self.core.common.memory.is_credit_taken;
        let gets_it = self.txn.charge.growth < 0 && !is_taken.swap(true, Relaxed);
        if gets_it {
            self.refund();
            self.txn.charge.has_credit = true;
        }
        gets_it
    }

    fn make_room(&mut self, grows_data: bool) -> Result<(), Error> {
        let common = &self.core.common;
        let usage = common.memory.usage(&mut self.local.usage);
        let Ok(excess @ 1..) = usize::try_from(common.memory.excess(usage, grows_data)) else {
            return Ok(());
        };
        let own = self.txn.charge.account.0.transaction_bytes.load(Relaxed);
        let least = excess.max(2 * own).max(memory_share(common.limits.memory_bytes));
        let could_exist = least.cast_signed() <= usage.transactions;
        let greediest = || common.accounts.greediest(|holdings| &holdings.transaction_bytes, least);
        let greedy =
            could_exist.then(greediest).flatten().ok_or_else(|| common.memory.refusal(usage))?;
        self.local.greedy.push(greedy);
        Ok(())
    }

    pub(super) fn refund(&mut self) {
        if std::mem::take(&mut self.txn.charge.has_credit) {
            self.core.common.memory.is_credit_taken.store(false, Relaxed);
        }
        let bytes = std::mem::take(&mut self.txn.charge.bytes);
        self.txn.charge.account.0.transaction_bytes.fetch_sub(bytes, Relaxed);
        self.local.usage.transactions -= bytes.cast_signed();
    }
}
