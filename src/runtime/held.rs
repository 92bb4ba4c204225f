//! The replies that wait for the log.
//!
//! A reply is held until every record that it rests on is durable, be it written or only read. The
//! thread that flushes delivers it, which saves a hop back to the worker.

use parking_lot::Mutex;

use super::outlet::Outlet;
use crate::api::{Error, Reply};
use crate::base::sync::Arc;
use crate::base::{Clock, Lsn, Moment, Timings};
use crate::log::{Flusher, RedoLog};

/// A reply that waits for the log.
pub(super) struct Held {
    pub until: Lsn,
    /// The reply is wrong unless `until` becomes durable. Otherwise it only keeps its turn.
    pub rests_on_log: bool,
    /// When its transaction began, if it acknowledges a commit.
    pub began: Option<Moment>,
    pub outlet: Arc<Outlet>,
    pub reply: Reply,
}

/// The replies that the next flush releases.
#[derive(Default)]
pub(super) struct HeldReplies {
    replies: Mutex<Vec<Held>>,
    /// Of the commits that waited for a flush.
    pub commit_latency: Timings,
}

impl HeldReplies {
    /// Takes over `replies`, whose records are all appended. A flush must be requested afterwards.
    pub(super) fn hold(&self, replies: &mut Vec<Held>) {
        if !replies.is_empty() {
            self.replies.lock().append(replies);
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
        while self.flusher.await_work() {
            self.flush();
            self.flusher.pause();
        }
        self.flusher.seal();
    }

    /// Workers hand in their replies in no fixed order. The simulator's clients take the order of
    /// the replies for that of the commits.
    #[cfg(test)]
    pub(crate) fn flush_in_log_order(&mut self) {
        self.held.replies.lock().sort_by_key(|held| held.until);
        self.flush();
    }

    pub(crate) fn flush(&mut self) {
        let Self { flusher, held, clock, batch } = self;
        // The replies are taken before the records, so the flush covers all that they rest on.
        std::mem::swap(&mut *held.replies.lock(), batch);
        flusher.flush(|log| deliver(batch, log, clock.now(), &held.commit_latency));
    }
}

fn deliver(batch: &mut Vec<Held>, log: &RedoLog, now: Moment, commit_latency: &Timings) {
    let durable = log.durable();
    let mut held = batch.drain(..).peekable();
    while let Some(outlet) = held.peek().map(|first| first.outlet.clone()) {
        let mut replies = Vec::with_capacity(held.len());
        while let Some(mut next) = held.next_if(|next| Arc::ptr_eq(&next.outlet, &outlet)) {
            if next.until > durable && next.rests_on_log {
                next.reply.result = Err(log.check().err().unwrap_or_else(Error::stopping));
            } else if let Some(began) = next.began {
                commit_latency.record(now.since(began));
            }
            replies.push(next.reply);
        }
        outlet.deliver(replies);
    }
}
