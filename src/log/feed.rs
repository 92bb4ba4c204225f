//! The newest records that no crash can take back, kept in memory for whoever follows the log.
//!
//! With a log on disk, the flusher publishes each frame once it is durable, and the feed is only a
//! cache. Without one, commits append here, and the feed is all the history there is. Either way
//! it keeps nothing until it has a follower.

use std::collections::VecDeque;
use std::time::Instant;

use parking_lot::{Condvar, Mutex};

use super::Identity;
use super::batch::Batch;
use crate::base::Lsn;
use crate::base::sync::{Arc, AtomicBool, SeqCst};

/// How much of a log on disk is cached.
pub(super) const CACHED_BYTES: usize = if cfg!(test) { 512 } else { 4 << 20 };
/// Small records are gathered into batches of about this size.
pub(super) const BATCH_BYTES: usize = if cfg!(test) { 64 } else { 256 << 10 };

pub(crate) struct Feed {
    identity: Mutex<Arc<Identity>>,
    kept_bytes: usize,
    is_followed: AtomicBool,
    recent: Mutex<Recent>,
    ringing: Condvar,
}

#[derive(Default)]
struct Recent {
    last: Lsn,
    /// Oldest first. A cache may have gaps.
    batches: VecDeque<Arc<Batch>>,
    bytes: usize,
    /// The records after `tail_base`, which are in no batch yet.
    tail: Vec<u8>,
    tail_base: Lsn,
    bell: Bell,
}

/// What the thread that follows the feed has to wake for.
#[derive(Clone, Copy, Default)]
struct Bell {
    has_news: bool,
    has_request: bool,
    /// It is not woken for news now.
    is_resting: bool,
}

impl Recent {
    fn close_tail(&mut self, kept_bytes: usize) {
        if self.tail_base == self.last {
            return;
        }
        let base = std::mem::replace(&mut self.tail_base, self.last);
        let batch = Batch::new(base, self.last, std::mem::take(&mut self.tail));
        let weight = |batch: &Batch| batch.bytes() + size_of::<Batch>();
        let added = weight(&batch);
        // The newest batch does not count, so that however large it is, it pushes out nothing that
        // a follower has had no time to read.
        while let Some(oldest) = self.batches.pop_front_if(|b| self.bytes - weight(b) >= kept_bytes)
        {
            self.bytes -= weight(&oldest);
        }
        self.bytes += added;
        self.batches.push_back(Arc::new(batch));
    }
}

impl Feed {
    pub(super) fn new(identity: Identity, last: Lsn, kept_bytes: usize) -> Self {
        let recent = Mutex::new(Recent { last, tail_base: last, ..Recent::default() });
        Self {
            identity: Mutex::new(Arc::new(identity)),
            kept_bytes,
            is_followed: AtomicBool::new(false),
            recent,
            ringing: Condvar::new(),
        }
    }

    /// For an engine with no log. Its commits die with it, and so do their numbers.
    pub(crate) fn in_memory(history_bytes: u64) -> Self {
        let kept_bytes = usize::try_from(history_bytes).unwrap_or(usize::MAX);
        Self::new(Identity::new(), Lsn(0), kept_bytes.max(CACHED_BYTES))
    }

    /// For a replica, which has something to follow only while it leads.
    pub(crate) fn idle() -> Self {
        Self::new(Identity::new(), Lsn(0), CACHED_BYTES)
    }

    /// Goes on after the record `last` of this log. What came before is not in the cache.
    pub(crate) fn resume(&self, identity: Identity, last: Lsn) {
        *self.identity.lock() = Arc::new(identity);
        let mut recent = self.recent.lock();
        *recent = Recent { last, tail_base: last, bell: recent.bell, ..Recent::default() };
    }

    pub(crate) fn identity(&self) -> Arc<Identity> {
        self.identity.lock().clone()
    }

    pub(crate) fn is_followed(&self) -> bool {
        self.is_followed.load(SeqCst)
    }

    pub(super) fn set_followed(&self, is_followed: bool) {
        let mut recent = self.recent.lock();
        self.is_followed.store(is_followed, SeqCst);
        if !is_followed {
            let Recent { last, bell, .. } = *recent;
            *recent = Recent { last, tail_base: last, bell, ..Recent::default() };
        }
    }

    /// Adds one record of an engine with no log. [`Feed::ring`] must follow.
    pub(crate) fn append(&self, record: &[u8]) -> Lsn {
        let mut recent = self.recent.lock();
        let last = Lsn(recent.last.0 + 1);
        self.extend(&mut recent, record, last);
        last
    }

    /// Takes the records of a durable frame, up to `last`.
    pub(crate) fn publish(&self, records: &[u8], last: Lsn) {
        let mut recent = self.recent.lock();
        let is_followed = self.is_followed();
        if is_followed && records.len() <= self.kept_bytes {
            self.extend(&mut recent, records, last);
        } else {
            recent.close_tail(self.kept_bytes);
            (recent.last, recent.tail_base) = (last, last);
        }
        drop(recent);
        if is_followed {
            self.ring();
        }
    }

    fn extend(&self, recent: &mut Recent, records: &[u8], last: Lsn) {
        recent.tail.extend_from_slice(records);
        recent.last = last;
        if recent.tail.len() >= BATCH_BYTES {
            recent.tail.shrink_to_fit();
            recent.close_tail(self.kept_bytes);
        }
    }

    pub(crate) fn last(&self) -> Lsn {
        self.recent.lock().last
    }

    /// The earliest record that can be continued from, if there are no gaps.
    pub(super) fn first(&self) -> Lsn {
        let recent = self.recent.lock();
        recent.batches.front().map_or(recent.tail_base, |batch| batch.base)
    }

    /// The batch with the record that follows `after`, if it is here.
    pub(super) fn after(&self, after: Lsn) -> Option<Arc<Batch>> {
        let mut recent = self.recent.lock();
        if after >= recent.tail_base {
            recent.close_tail(self.kept_bytes);
        }
        let index = recent.batches.partition_point(|batch| batch.last <= after);
        recent.batches.get(index).filter(|batch| batch.continues(after)).cloned()
    }

    /// Tells the thread that follows the feed that there is something new in it.
    pub(crate) fn ring(&self) {
        let mut recent = self.recent.lock();
        recent.bell.has_news = true;
        if !recent.bell.is_resting {
            drop(recent);
            self.ringing.notify_one();
        }
    }

    /// Wakes that thread even from its rest.
    pub(crate) fn request(&self) {
        self.recent.lock().bell.has_request = true;
        self.ringing.notify_one();
    }

    /// Sleeps until there is a request, or news from `rested` on, or it is `latest`.
    pub(crate) fn wait(&self, rested: Instant, latest: Option<Instant>) {
        let mut recent = self.recent.lock();
        recent.bell.is_resting = true;
        self.ringing.wait_while_until(&mut recent, |recent| !recent.bell.has_request, rested);
        recent.bell.is_resting = false;
        if std::mem::take(&mut recent.bell.has_request) {
            return;
        }
        let is_quiet = |recent: &mut Recent| !recent.bell.has_request && !recent.bell.has_news;
        match latest {
            Some(latest) => _ = self.ringing.wait_while_until(&mut recent, is_quiet, latest),
            None => self.ringing.wait_while(&mut recent, is_quiet),
        }
        recent.bell = Bell::default();
    }
}
