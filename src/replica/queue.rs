//! The queue of jobs that the node has for one of its step machines.

use std::collections::VecDeque;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// It has no limit of its own. The node stops taking entries while its queues weigh too much.
pub(crate) struct Queue<T> {
    contents: Mutex<Contents<T>>,
    bell: Condvar,
}

struct Contents<T> {
    jobs: VecDeque<(T, usize)>,
    weight: usize,
    has_rung: bool,
    is_closed: bool,
}

impl<T> Queue<T> {
    pub(super) fn new() -> Self {
        let contents =
            Contents { jobs: VecDeque::new(), weight: 0, has_rung: false, is_closed: false };
        Self { contents: Mutex::new(contents), bell: Condvar::new() }
    }

    fn ring_after(&self, change: impl FnOnce(&mut Contents<T>)) {
        let mut contents = self.contents.lock();
        change(&mut contents);
        contents.has_rung = true;
        drop(contents);
        self.bell.notify_one();
    }

    pub(super) fn push(&self, job: T, weight: usize) {
        self.ring_after(|contents| {
            contents.jobs.push_back((job, weight));
            contents.weight += weight;
        });
    }

    /// Wakes the thread, though there may be no job.
    pub(super) fn ring(&self) {
        self.ring_after(|_| {});
    }

    pub(super) fn close(&self) {
        self.ring_after(|contents| contents.is_closed = true);
    }

    pub(super) fn pop(&self) -> Option<T> {
        let mut contents = self.contents.lock();
        let (job, weight) = contents.jobs.pop_front()?;
        contents.weight -= weight;
        Some(job)
    }

    pub(super) fn weight(&self) -> usize {
        self.contents.lock().weight
    }

    pub(super) fn is_closed(&self) -> bool {
        self.contents.lock().is_closed
    }

    /// Sleeps until it has rung since the last call, or `patience` is over. Returns false once the
    /// queue is closed.
    pub(super) fn wait(&self, patience: Option<Duration>) -> bool {
        let mut contents = self.contents.lock();
        let is_quiet = |contents: &mut Contents<T>| !contents.has_rung && !contents.is_closed;
        match patience {
            Some(patience) => _ = self.bell.wait_while_for(&mut contents, is_quiet, patience),
            None => self.bell.wait_while(&mut contents, is_quiet),
        }
        contents.has_rung = false;
        !contents.is_closed
    }
}
