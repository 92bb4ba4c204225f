//! Idempotency keys. A commit with a key leaves a *receipt*, and no other commit with that key
//! takes effect while the receipt is kept.
//!
//! The receipt is a part of the commit's log record, so after a crash both are there or neither.
//! Looking for it, appending the record and storing it happen under one lock, so two commits cannot
//! both find the key unused, and a checkpoint sees the receipt of every record before its base.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound;
use std::time::Duration;

use sha2::{Digest as _, Sha256};

use crate::api::{Error, Limits, memory_share};
use crate::base::sync::Mutex;
use crate::base::{Lsn, Moment};
use crate::log::Note;

const RECEIPT_BYTES: usize = 128;
/// The most receipts that one commit expires, or one step of a checkpoint copies.
const BATCH: usize = if cfg!(test) { 2 } else { 256 };

/// The first half of a key's SHA-256, so that every key costs the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Digest(pub [u8; 16]);

impl Digest {
    pub(crate) fn of(key: &[u8]) -> Self {
        let hash = Sha256::digest(key);
        Self(std::array::from_fn(|index| hash[index]))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Receipt {
    /// Since 1970, since the window goes on across restarts.
    pub issued_ms: u64,
    pub digest: Digest,
    /// The commit wrote something. A client that has tried to use up a key with an empty commit,
    /// and lost that reply too, can then still tell which of the two came first.
    pub wrote: bool,
}

impl Receipt {
    /// See `docs/storage.md`.
    pub(crate) fn to_note(self) -> Note {
        let mut note = Note::default();
        note[..16].copy_from_slice(&self.digest.0);
        note[16..24].copy_from_slice(&self.issued_ms.to_le_bytes());
        note[24] = self.wrote.into();
        note
    }

    pub(crate) fn from_note(note: &Note) -> Self {
        Self {
            digest: Digest(std::array::from_fn(|index| note[index])),
            issued_ms: u64::from_le_bytes(std::array::from_fn(|index| note[16 + index])),
            wrote: note[24] != 0,
        }
    }
}

/// A receipt, with the log record of its commit.
#[derive(Clone, Copy)]
pub(crate) struct Kept {
    issued_ms: u64,
    pub wrote: bool,
    pub lsn: Lsn,
}

pub(crate) struct Receipts {
    /// When the engine started, since 1970.
    started: Duration,
    window: Duration,
    most: usize,
    book: Mutex<Book>,
}

#[derive(Default)]
struct Book {
    by_digest: BTreeMap<Digest, Kept>,
    /// Oldest first. It may also have earlier receipts for a key that was used again.
    by_age: VecDeque<Receipt>,
}

impl Receipts {
    pub(crate) fn new(limits: &Limits, started: Duration) -> Self {
        let most = memory_share(limits.memory_bytes) / RECEIPT_BYTES;
        Self { started, window: limits.idempotency_window, most, book: Mutex::default() }
    }

    fn has_expired(&self, issued_ms: u64, now: Moment) -> bool {
        (self.started + now.0).saturating_sub(Duration::from_millis(issued_ms)) > self.window
    }

    /// Takes over a stored receipt. [`Receipts::restored`] must follow the last.
    pub(crate) fn restore(&self, receipt: Receipt) {
        if !self.has_expired(receipt.issued_ms, Moment::default()) {
            let Receipt { issued_ms, digest, wrote } = receipt;
            self.book
                .lock()
                .by_digest
                .insert(digest, Kept { issued_ms, wrote, lsn: Lsn::default() });
        }
    }

    pub(crate) fn restored(&self) {
        let mut book = self.book.lock();
        book.by_age = book.by_digest.iter().map(receipt).collect();
        book.by_age.make_contiguous().sort_unstable();
    }

    /// The receipt of the commit that has used the key, if one has.
    pub(crate) fn find(&self, digest: Digest, now: Moment) -> Option<Kept> {
        self.find_in(&self.book.lock(), digest, now)
    }

    fn find_in(&self, book: &Book, digest: Digest, now: Moment) -> Option<Kept> {
        book.by_digest.get(&digest).copied().filter(|kept| !self.has_expired(kept.issued_ms, now))
    }

    /// Has `log` append a commit with its receipt, unless the key is used or there is no room.
    pub(crate) fn issue(
        &self,
        (digest, wrote): (Digest, bool),
        now: Moment,
        log: impl FnOnce(Receipt) -> Result<Lsn, Error>,
    ) -> Result<Lsn, Error> {
        let mut book = self.book.lock();
        if self.find_in(&book, digest, now).is_some() {
            return Err(used());
        }
        for _ in 0..BATCH {
            let Some(old) = book.by_age.pop_front_if(|old| self.has_expired(old.issued_ms, now))
            else {
                break;
            };
            if book.by_digest.get(&old.digest).is_some_and(|kept| kept.issued_ms == old.issued_ms) {
                book.by_digest.remove(&old.digest);
            }
        }
        // Forgetting a key early would break the promise silently.
        if book.by_age.len() >= self.most {
            return Err(Error::exhausted(format!(
                "the limit of {} idempotency keys is reached; shorten idempotency-window or raise \
                 max-memory",
                self.most
            )));
        }
        let issued_ms = (self.started + now.0).as_micros().div_ceil(1000) as u64;
        let receipt = Receipt { issued_ms, digest, wrote };
        let lsn = log(receipt)?;
        book.by_digest.insert(digest, Kept { issued_ms, wrote, lsn });
        book.by_age.push_back(receipt);
        Ok(lsn)
    }

    /// The next few receipts in the order of their digests.
    pub(crate) fn after(&self, digest: Option<Digest>) -> Vec<Receipt> {
        let rest = (digest.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded);
        self.book.lock().by_digest.range(rest).take(BATCH).map(receipt).collect()
    }

    pub(crate) fn len(&self) -> usize {
        self.book.lock().by_digest.len()
    }
}

fn receipt((&digest, &Kept { issued_ms, wrote, .. }): (&Digest, &Kept)) -> Receipt {
    Receipt { issued_ms, digest, wrote }
}

/// Ends a transaction whose key is used. The worker then answers that it is a duplicate, unless the
/// receipt has expired in between.
pub(crate) fn used() -> Error {
    Error::aborted_without_key("duplicate", "another commit has used the idempotency key")
}
