//! Idempotency keys. A commit with a key leaves a *receipt*, and no other commit with that key
//! takes effect while the receipt is kept.
//!
//! The receipt is a part of the commit's log record, so after a crash both are there or neither.
//! Looking for it, appending the record and storing it happen under one lock, so two commits cannot
//! both find the key unused, and a checkpoint sees the receipt of every record before its base.

use std::ops::Bound;
use std::sync::atomic::AtomicIsize;
use std::time::Duration;

use super::receipt_book::{Book, Kept};
use super::{Digest, Receipt, StoredReceipts};
use crate::api::{Error, Limits, Owner, memory_share};
use crate::base::sync::{Arc, Mutex, Relaxed};
use crate::base::{Blob, Lsn, Moment};
use crate::log::{Log, encode_note, end_record};
use crate::store::Timestamp;

const RECEIPT_BYTES: usize = 128;
/// The most receipts that are expired or copied with the lock held.
const BATCH: usize = if cfg!(test) { 2 } else { 256 };
/// A restart prolongs a key by the time since the last tick, which is at most this part of it.
const TICKS_PER_WINDOW: u32 = 16;

pub(crate) struct Receipts {
    /// What the [receipts' clock](super::receipt) was last set to, and when.
    set: parking_lot::Mutex<(Duration, Moment)>,
    window: Duration,
    most: usize,
    book: Mutex<Book>,
    /// The memory that they take, for [`Memory`](super::Memory) to read without the lock.
    pub bytes: Arc<AtomicIsize>,
}

impl Receipts {
    pub(crate) fn new(limits: &Limits, stored: StoredReceipts) -> Self {
        let receipts = Self {
            set: parking_lot::Mutex::default(),
            window: limits.idempotency_window,
            most: memory_share(limits.memory_bytes) / RECEIPT_BYTES,
            book: Mutex::default(),
            bytes: Arc::default(),
        };
        receipts.replace(stored, Moment::default());
        receipts
    }

    /// Keeps these receipts in place of all others.
    pub(super) fn replace(&self, stored: StoredReceipts, now: Moment) {
        let (date_ms, stored) = stored.finish();
        let mut book = self.book.lock();
        *book = Book { logged_ms: date_ms, issued: book.issued, ..Book::default() };
        stored.into_iter().for_each(|receipt| book.add_settled(receipt));
        *self.set.lock() = (Duration::from_millis(date_ms), now);
        self.publish(&book);
    }

    /// Takes over what a leader has logged.
    pub(super) fn follow(&self, receipt: Receipt, now: Moment) {
        let mut book = self.book.lock();
        *self.set.lock() = (Duration::from_millis(receipt.issued_ms), now);
        book.logged_ms = receipt.issued_ms;
        if receipt.is_spent {
            book.remove(receipt.digest);
        } else if receipt.digest != Digest::NONE {
            book.add_settled(receipt);
        }
        self.publish(&book);
    }

    /// Takes back the receipt of a commit that is rolled back.
    pub(super) fn undo(&self, receipt: Receipt) {
        let mut book = self.book.lock();
        book.remove(receipt.digest);
        self.publish(&book);
    }

    /// Drops the receipts of keys whose client is done with them, here and on the followers.
    pub(crate) fn forget(&self, keys: &[Blob], now: Moment, log: &dyn Log) -> Result<(), Error> {
        for keys in keys.chunks(BATCH) {
            let mut digests = Vec::from_iter(keys.iter().map(|key| Digest::of(key)));
            let (mut book, mut record, settled) =
                (self.book.lock(), Vec::new(), log.durable_up_to());
            digests.retain(|key| book.by_digest.get(key).is_some_and(|kept| kept.lsn <= settled));
            if digests.is_empty() {
                continue;
            }
            for &digest in &digests {
                let spent = Receipt { digest, is_spent: true, ..self.tick(now) };
                encode_note(&mut record, &spent.to_note());
            }
            end_record(&mut record);
            log.append(&record, None)?;
            digests.into_iter().for_each(|digest| book.remove(digest));
            self.publish(&book);
        }
        Ok(())
    }

    fn date(&self, now: Moment) -> Duration {
        let (date, at) = *self.set.lock();
        date + now.since(at)
    }

    fn publish(&self, book: &Book) {
        self.bytes.store((book.by_age.len() * RECEIPT_BYTES).cast_signed(), Relaxed);
    }

    fn age(&self, issued_ms: u64, now: Moment) -> Duration {
        self.date(now).saturating_sub(Duration::from_millis(issued_ms))
    }

    fn has_expired(&self, issued_ms: u64, now: Moment) -> bool {
        self.age(issued_ms, now) > self.window
    }

    /// The receipt of the commit that has used the key, if one has.
    pub(crate) fn find(&self, digest: Digest, now: Moment) -> Option<Kept> {
        self.find_in(&self.book.lock(), digest, now)
    }

    fn find_in(&self, book: &Book, digest: Digest, now: Moment) -> Option<Kept> {
        book.by_digest.get(&digest).copied().filter(|kept| !self.has_expired(kept.issued_ms, now))
    }

    fn check_free(
        &self,
        book: &mut Book,
        (digest, owner): (Digest, Option<Owner>),
        now: Moment,
    ) -> Result<(), Error> {
        if self.find_in(book, digest, now).is_some() || book.reserved.contains(&digest) {
            return Err(used());
        }
        self.expire_some(book, now);
        self.check_room(book, owner)
    }

    /// Keeps other commits from using the key until [`Receipts::release`].
    pub(super) fn reserve(
        &self,
        digest: Digest,
        owner: Option<Owner>,
        now: Moment,
    ) -> Result<(), Error> {
        let mut book = self.book.lock();
        self.check_free(&mut book, (digest, owner), now).map(|()| _ = book.reserved.insert(digest))
    }

    pub(super) fn release(&self, digest: Digest) {
        self.book.lock().reserved.remove(&digest);
    }

    /// Has `log` append a commit with its receipt. Unless the commit has reserved the key, that fails
    /// if the key is used or there is no room. `committed` is the commit's timestamp, if it writes.
    pub(crate) fn issue(
        &self,
        (digest, committed, owner): (Digest, Option<Timestamp>, Option<Owner>),
        (now, is_reserved): (Moment, bool),
        log: impl FnOnce(Receipt) -> Result<Lsn, Error>,
    ) -> Result<Lsn, Error> {
        let mut book = self.book.lock();
        if !is_reserved {
            self.check_free(&mut book, (digest, owner), now)?;
        }
        let issued_ms = self.date(now).as_micros().div_ceil(1000) as u64;
        let wrote = committed.is_some();
        let lsn = log(Receipt { issued_ms, digest, wrote, is_spent: false })?;
        (book.issued, book.logged_ms) = (book.issued + 1, issued_ms);
        let position = committed.map_or(book.issued, |committed| committed.0);
        book.add(digest, Kept { issued_ms, wrote, lsn, position }, owner);
        self.publish(&book);
        Ok(lsn)
    }

    /// Forgetting a key early would break the promise silently, so room cannot be taken back from
    /// whoever has it. An owner must therefore leave as much free as it holds.
    fn check_room(&self, book: &Book, owner: Option<Owner>) -> Result<(), Error> {
        let (most, held) = (self.most, owner.and_then(|owner| book.by_owner.get(&owner)));
        let reached = match (most.saturating_sub(book.by_age.len()), held) {
            (0, _) => format!("the limit of {most} idempotency keys is reached"),
            (free, Some(&held)) if held >= free => {
                format!("this client has {held} idempotency keys, its share of the limit of {most}")
            }
            _ => return Ok(()),
        };
        Err(Error::exhausted(format!("{reached}; shorten idempotency-window or raise max-memory")))
    }

    /// Returns whether there may be more to expire.
    fn expire_some(&self, book: &mut Book, now: Moment) -> bool {
        (0..BATCH).all(|_| book.remove_oldest(|issued_ms| self.has_expired(issued_ms, now)))
    }

    /// Frees the receipts that have expired, and logs a tick if a restart would misjudge the age of
    /// the others, or bring these back.
    pub(crate) fn sweep(&self, now: Moment, log: Option<&dyn Log>) {
        if self.len() == 0 {
            return;
        }
        while self.expire_some(&mut self.book.lock(), now) {
            // Commits that wait for the lock go first.
            std::thread::yield_now();
        }
        let mut book = self.book.lock();
        self.publish(&book);
        let left = book.by_age.len();
        if left < book.by_age.capacity() / 4 {
            book.by_age.shrink_to(2 * left);
        }
        if let Some(log) = log
            && (left == 0 || self.age(book.logged_ms, now) >= self.window / TICKS_PER_WINDOW)
        {
            let tick = self.tick(now);
            book.logged_ms = tick.issued_ms;
            let mut record = Vec::new();
            encode_note(&mut record, &tick.to_note());
            end_record(&mut record);
            // Without the tick, keys are only kept for longer.
            let _ = log.append(&record, None);
            log.request_flush();
        }
    }

    pub(super) fn tick(&self, now: Moment) -> Receipt {
        Receipt::tick(self.date(now).as_millis() as u64)
    }

    /// The next few receipts in the order of their digests.
    pub(crate) fn after(&self, digest: Option<Digest>) -> Vec<(Digest, Kept)> {
        let rest = (digest.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded);
        let book = self.book.lock();
        book.by_digest.range(rest).take(BATCH).map(|(digest, kept)| (*digest, *kept)).collect()
    }

    /// How many receipts have been issued in this run.
    pub(super) fn issued(&self) -> u64 {
        self.book.lock().issued
    }

    pub(crate) fn len(&self) -> usize {
        self.book.lock().by_digest.len()
    }
}

/// Ends a transaction whose key is used. The worker then answers that it is a duplicate, unless the
/// receipt has expired in between.
pub(crate) fn used() -> Error {
    Error::aborted_without_key("duplicate", "another commit has used the idempotency key")
}

pub(crate) fn differs() -> Error {
    Error::invalid("the commit's idempotency key differs from the one given at the begin")
}
