//! Receipts as they are stored, and the clock that dates them.
//!
//! After a restart, a wall clock that was set forward cannot be told from time that has passed. To
//! believe it would be to forget keys early. So receipts have a clock of their own, which runs only
//! while the engine does, and goes on from the latest date that was stored:
//!
//! ```text
//! wall clock    12:00 ── 12:03    down, or set forward    17:00 ── 17:07
//! own clock     12:00 ── 12:03                            12:03 ── 12:10    a key of 12:00 expires
//! ```
//!
//! A receipt is thus never taken to be older than it is. While no keys are used, [ticks] keep the
//! stored date fresh. A follower sets its clock to each date that its leader logs.
//!
//! [ticks]: Receipt::tick

use std::collections::BTreeSet;
use std::time::Duration;

use sha2::{Digest as _, Sha256};

use crate::log::Note;

/// The first half of a key's SHA-256, so that every key costs the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Digest(pub [u8; 16]);

impl Digest {
    /// That of no key.
    pub(super) const NONE: Self = Self([0; 16]);

    pub(crate) fn of(key: &[u8]) -> Self {
        let hash = Sha256::digest(key);
        Self(std::array::from_fn(|index| hash[index]))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Receipt {
    /// By the receipts' clock.
    pub issued_ms: u64,
    pub digest: Digest,
    /// The commit wrote something. A client that has tried to use up a key with an empty commit,
    /// and lost that reply too, can then still tell which of the two came first.
    pub wrote: bool,
    /// It takes back the earlier receipt for its key. Only a replica's log has such receipts.
    pub is_spent: bool,
}

/// The last byte of a note whose receipt is spent.
const SPENT: u8 = 2;

impl Receipt {
    /// A receipt for no key, which only says that the clock has come this far.
    pub(super) fn tick(issued_ms: u64) -> Self {
        Self { issued_ms, digest: Digest::NONE, wrote: false, is_spent: false }
    }

    /// See `docs/storage.md`.
    pub(crate) fn to_note(self) -> Note {
        let mut note = Note::default();
        note[..16].copy_from_slice(&self.digest.0);
        note[16..24].copy_from_slice(&self.issued_ms.to_le_bytes());
        note[24] = if self.is_spent { SPENT } else { self.wrote.into() };
        note
    }

    pub(crate) fn from_note(note: &Note) -> Self {
        Self {
            digest: Digest(std::array::from_fn(|index| note[index])),
            issued_ms: u64::from_le_bytes(std::array::from_fn(|index| note[16 + index])),
            wrote: note[24] != 0,
            is_spent: note[24] == SPENT,
        }
    }
}

/// Gathers the receipts that recovery finds.
pub(crate) struct StoredReceipts {
    window: Duration,
    wall_ms: u64,
    latest_ms: u64,
    found: Vec<Receipt>,
}

impl StoredReceipts {
    /// `wall` is the time since 1970.
    pub(crate) fn new(window: Duration, wall: Duration) -> Self {
        Self { window, wall_ms: wall.as_millis() as u64, latest_ms: 0, found: Vec::new() }
    }

    pub(crate) fn add(&mut self, receipt: Receipt) {
        self.latest_ms = self.latest_ms.max(receipt.issued_ms);
        if self.found.len() == self.found.capacity() {
            self.drop_expired();
            self.found.reserve(self.found.len());
        }
        self.found.extend((receipt.digest != Digest::NONE).then_some(receipt));
    }

    /// The wall clock can only make a receipt younger. That is for the files of release 0.1.0, which
    /// dated by it: there the latest date may be that of a clock that was since set back.
    fn age_ms(&self, receipt: &Receipt) -> u64 {
        (self.latest_ms - receipt.issued_ms).min(self.wall_ms.abs_diff(receipt.issued_ms))
    }

    fn drop_expired(&mut self) {
        let mut found = std::mem::take(&mut self.found);
        found.retain(|receipt| Duration::from_millis(self.age_ms(receipt)) <= self.window);
        let mut spent = BTreeSet::new();
        found.reverse();
        found.retain(|receipt| {
            spent.extend(receipt.is_spent.then_some(receipt.digest));
            !spent.contains(&receipt.digest)
        });
        found.reverse();
        self.found = found;
    }

    /// The date from which the clock goes on, and the receipts within their window, oldest first.
    pub(super) fn finish(mut self) -> (u64, Vec<Receipt>) {
        self.drop_expired();
        let date = |receipt: &Receipt| self.latest_ms - self.age_ms(receipt);
        let mut found: Vec<_> =
            self.found.iter().map(|found| Receipt { issued_ms: date(found), ..*found }).collect();
        found.sort_unstable();
        // With no receipt to age, the clock is free to catch up.
        (self.latest_ms.max(if found.is_empty() { self.wall_ms } else { 0 }), found)
    }
}
