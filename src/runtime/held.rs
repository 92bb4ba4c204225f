//! The replies that wait for the log.
//!
//! A reply is held until every record that it rests on is durable, be it written or only read. The
//! thread that flushes delivers it, which saves a hop back to the worker.
//!
//! # Gathering
//!
//! On a fast disk a flush is over before many commits have arrived. Each flush then answers a few
//! clients, whose next calls come as a small batch too, and soon every thread spends its time on
//! system calls. So under load a flush first *gathers*: it waits until half of the running
//! transactions need it, but no longer than a millisecond. A few clients never wait, since their
//! flushes are small, and neither does a slow disk, which has them all waiting already.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use smallvec::SmallVec;

use super::outlet::Outlet;
use crate::api::{Error, Reply};
use crate::base::sync::Arc;
use crate::base::{Clock, Lsn, Moment, Timings};
use crate::log::Flusher;
use crate::shard::Epoch;

/// A flush gathers only if the one before it delivered at least this many replies.
const LOADED_REPLIES: usize = 4;
/// A flush with this many has little to gain from more.
const AMPLE_REPLIES: usize = 256;
const LONGEST_GATHERING: Duration = Duration::from_millis(1);

/// A reply that waits for the log.
pub(crate) struct Held {
    pub until: Lsn,
    /// The reply is wrong unless `until` becomes durable. Otherwise it only keeps its turn.
    pub rests_on_log: bool,
    /// It also waits for the ruling on this epoch, unless that is 0.
    pub epoch: Epoch,
    /// When its transaction began, if it acknowledges a commit.
    pub began: Option<Moment>,
    pub(super) outlet: Arc<Outlet>,
    pub reply: Reply,
}

/// The replies that the next flush releases.
#[derive(Default)]
pub(crate) struct HeldReplies {
    waiting: Mutex<Waiting>,
    gathered: Condvar,
    /// Of the commits that waited for a flush.
    pub commit_latency: Timings,
}

#[derive(Default)]
struct Waiting {
    replies: Vec<Held>,
    /// By worker, how many young transactions were still open when it last handed in replies.
    young: SmallVec<[usize; 4]>,
}

impl Waiting {
    fn is_enough(&self) -> bool {
        self.replies.len() >= AMPLE_REPLIES.min(self.young.iter().sum())
    }
}

impl HeldReplies {
    /// Takes over `replies`, whose records are all appended. A flush must be requested afterwards.
    pub(super) fn hold(&self, replies: &mut Vec<Held>, (worker, young): (usize, usize)) {
        if replies.is_empty() {
            return;
        }
        let mut waiting = self.waiting.lock();
        waiting.replies.append(replies);
        if waiting.young.len() <= worker {
            waiting.young.resize(worker + 1, 0);
        }
        waiting.young[worker] = young;
        if waiting.is_enough() {
            drop(waiting);
            self.gathered.notify_one();
        }
    }

    /// Waits for company, if the last flush has had so many replies that there is a load. Unless it
    /// `awaits_first`, it does not wait while there is no reply at all.
    pub(crate) fn gather(&self, last_replies: usize, awaits_first: bool) {
        if last_replies < LOADED_REPLIES {
            return;
        }
        let mut waiting = self.waiting.lock();
        let is_early = |it: &mut Waiting| !it.is_enough() || awaits_first && it.replies.is_empty();
        self.gathered.wait_while_for(&mut waiting, is_early, LONGEST_GATHERING);
    }

    /// Swaps the replies into the empty `batch`.
    pub(crate) fn take(&self, batch: &mut Vec<Held>) {
        let mut waiting = self.waiting.lock();
        std::mem::swap(&mut waiting.replies, batch);
        waiting.young.clear();
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.waiting.lock().replies.is_empty()
    }

    /// Sends the replies in order. One that rests on the log gives way to the error that `doubt`
    /// has for its position, if any.
    pub(crate) fn deliver(
        &self,
        batch: &mut Vec<Held>,
        now: Moment,
        doubt: impl Fn(Lsn) -> Option<Error>,
    ) {
        let mut held = batch.drain(..).peekable();
        while let Some(outlet) = held.peek().map(|first| first.outlet.clone()) {
            let mut replies = Vec::with_capacity(held.len());
            while let Some(mut next) = held.next_if(|next| Arc::ptr_eq(&next.outlet, &outlet)) {
                if let Some(error) = next.rests_on_log.then(|| doubt(next.until)).flatten() {
                    next.reply.result = Err(error);
                } else if let Some(began) = next.began {
                    self.commit_latency.record(now.since(began));
                }
                replies.push(next.reply);
            }
            outlet.deliver(replies);
        }
    }
}

/// Flushes the log and delivers the held replies in order. One thread calls [`Settler::run`]; a
/// test calls [`Settler::flush`] itself.
pub(crate) struct Settler {
    pub flusher: Flusher,
    held: Arc<HeldReplies>,
    clock: Arc<dyn Clock>,
    batch: Vec<Held>,
}

impl Settler {
    pub(super) fn new(flusher: Flusher, held: Arc<HeldReplies>, clock: Arc<dyn Clock>) -> Self {
        Self { flusher, held, clock, batch: Vec::new() }
    }

    /// Flushes until the log is closed, then seals it.
    pub(super) fn run(mut self) {
        let mut delivered = 0;
        loop {
            // First, so that under load the thread wakes once for a flush, and not for its first reply too.
            self.held.gather(delivered, true);
            if !self.flusher.await_work() {
                break;
            }
            delivered = self.flush();
            self.flusher.pause();
        }
        self.flusher.seal();
    }

    /// Workers hand in their replies in no fixed order. The simulator's clients take the order of
    /// the replies for that of the commits.
    #[cfg(test)]
    pub(crate) fn flush_in_log_order(&mut self) {
        self.held.waiting.lock().replies.sort_by_key(|held| held.until);
        self.flush();
    }

    /// Returns the number of replies.
    pub(crate) fn flush(&mut self) -> usize {
        let Self { flusher, held, clock, batch } = self;
        // The replies are taken before the records, so the flush covers all that they rest on.
        held.take(batch);
        let replies = batch.len();
        flusher.flush(|log| {
            let (durable, failure) =
                (log.durable(), || log.check().err().unwrap_or_else(Error::stopping));
            held.deliver(batch, clock.now(), |until| (until > durable).then(failure));
        });
        replies
    }
}
