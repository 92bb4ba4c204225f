//! The read-mostly optimisation (section 5.3).
//!
//! A long transaction spends its commit revisiting keys that nobody has written for ages. So it
//! leaves such *stale* versions out of its read set. It sets one bit on the key and never comes
//! back; a writer that finds the bit does the work for both.
//!
//! In the paper the bit names a thread, which runs one transaction at a time. Here it names a
//! *slot*, which a transaction occupies once it has proved long. The writer gives notice to the
//! slot's occupant, and takes the slot's `last_cstamp` for all earlier ones. A bit left by an
//! earlier occupant can cause a needless abort, but no edge is ever missed.

use std::str::FromStr;

use crate::api::{Error, Setting, Settings};
use crate::base::sync::{AtomicBool, Mutex, SeqCst};
use crate::protocol::common::antidependency::{Certifier, Footprint, Shared};
use crate::store::{Timestamp, Version};
use crate::txn::{Cx, Rec, TxnRef};

pub(crate) const AFTER_READS: Setting = Setting::new::<AfterReads>(
    "ssn-read-mostly-after",
    "256",
    "After this many reads a transaction stops tracking stale keys: a number, or never",
);

pub(crate) const STALE_AFTER: Setting = Setting::new::<u64>(
    "ssn-stale-after",
    "10000",
    "A key is stale once this many commits have passed without a write to it",
);

/// One for each bit of a key's stamps. Tests have so few that they run out.
const SLOTS: usize = if cfg!(test) { 2 } else { u64::BITS as usize };

struct AfterReads(usize);

impl FromStr for AfterReads {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let reads = if text == "never" { Ok(usize::MAX) } else { text.parse() };
        reads.map(Self).map_err(|_| "expected a number, or never")
    }
}

pub(super) struct ReadMostly {
    after_reads: usize,
    stale_after: u64,
    slots: [Mutex<Slot>; SLOTS],
    /// Until some slot has been used, writers need not look for bits.
    ever_used: AtomicBool,
}

#[derive(Default)]
struct Slot {
    occupant: Option<TxnRef<Shared>>,
    last_cstamp: Timestamp,
}

/// A transaction's progress toward a slot.
#[derive(Default)]
pub(super) struct Reader {
    reads: usize,
    slot: Option<usize>,
    /// The slots that its own commit has accounted for.
    notified: u64,
}

impl ReadMostly {
    pub(super) fn new(settings: &Settings) -> Result<Self, Error> {
        Ok(Self {
            after_reads: settings.get::<AfterReads>(&AFTER_READS)?.0,
            stale_after: settings.get(&STALE_AFTER)?,
            slots: std::array::from_fn(|_| Mutex::default()),
            ever_used: AtomicBool::new(false),
        })
    }

    /// Counts a read. A transaction that finds no free slot goes on tracking everything.
    pub(super) fn count_read(&self, reader: &mut Reader, me: &TxnRef<Shared>) {
        if reader.reads == self.after_reads {
            self.ever_used.store(true, SeqCst);
            reader.slot = self
                .slots
                .iter()
                .position(|slot| slot.lock().occupant.get_or_insert_with(|| me.clone()).is(me));
        }
        reader.reads += 1;
    }

    /// The bit to set instead of tracking the read of `version`, if it is stale as of `now`.
    /// An absent key is always tracked, since its record and its bits may be removed.
    pub(super) fn bit(&self, reader: &Reader, version: &Version, now: Timestamp) -> Option<u64> {
        let is_stale = version.value.is_some()
            && now.0.saturating_sub(version.committed.0) >= self.stale_after;
        reader.slot.filter(|_| is_stale).map(|slot| 1 << slot)
    }

    /// Accounts for the untracked readers of a staged key.
    pub(super) fn notify<P: Certifier<Stamps = super::Stamps>>(
        &self,
        cx: &Cx<P>,
        me: &mut Reader,
        footprint: &mut Footprint<P>,
        record: &Rec<P>,
    ) {
        if !self.ever_used.load(SeqCst) {
            return;
        }
        let bits = record.with(|key| key.stamps.untracked_readers) & !me.notified;
        me.notified |= bits;
        for index in
            (0..SLOTS).take_while(|index| bits >> index != 0).filter(|index| bits >> index & 1 == 1)
        {
            let slot = self.slots[index].lock();
            footprint.unmarked_readers.raise(slot.last_cstamp, record.key());
            slot.occupant.iter().for_each(|reader| footprint.notify(cx, reader, record.key()));
        }
    }

    /// Frees the slot. `stamp` is the transaction's if it has committed.
    pub(super) fn finish(&self, reader: &mut Reader, stamp: Option<Timestamp>) {
        if let Some(index) = reader.slot.take() {
            let mut slot = self.slots[index].lock();
            *slot = Slot {
                occupant: None,
                last_cstamp: slot.last_cstamp.max(stamp.unwrap_or_default()),
            };
        }
    }

    #[cfg(test)]
    pub(super) fn is_clean(&self) -> bool {
        self.slots.iter().all(|slot| slot.lock().occupant.is_none())
    }
}
