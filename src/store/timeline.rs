//! Commit timestamps, and the oldest one that a snapshot still needs.

use std::collections::VecDeque;

use crossbeam_utils::CachePadded;

use crate::base::sync::{AtomicU64, SeqCst};

/// A position in the order of commits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Timestamp(pub u64);

impl Timestamp {
    /// Before every commit.
    pub(crate) const NEVER: Self = Self(0);
    /// The commit time of everything read from disk at start-up.
    pub(crate) const RECOVERED: Self = Self(1);
    /// After every commit.
    pub(crate) const MAX: Self = Self(u64::MAX);
}

pub(crate) struct Timeline {
    latest: CachePadded<AtomicU64>,
    /// Per worker, a time at or before its oldest open snapshot.
    oldest: Box<[CachePadded<AtomicU64>]>,
}

impl Timeline {
    pub(crate) fn new(workers: usize) -> Self {
        let cell = |time: Timestamp| CachePadded::new(AtomicU64::new(time.0));
        let oldest = (0..workers).map(|_| cell(Timestamp::MAX)).collect();
        Self { latest: cell(Timestamp::RECOVERED), oldest }
    }

    /// The latest timestamp handed out. Its commit may still be under way.
    pub(crate) fn latest(&self) -> Timestamp {
        Timestamp(self.latest.load(SeqCst))
    }

    pub(crate) fn next(&self) -> Timestamp {
        Timestamp(self.latest.fetch_add(1, SeqCst) + 1)
    }

    /// Makes every later timestamp come after one that another shard has handed out.
    pub(crate) fn advance_to(&self, time: Timestamp) {
        self.latest.fetch_max(time.0, SeqCst);
    }

    /// A time at or before every snapshot that is open or will ever be taken.
    pub(crate) fn horizon(&self) -> Timestamp {
        // `latest` must be read first: see `Snapshots::open`.
        let latest = self.latest();
        self.oldest.iter().map(|oldest| Timestamp(oldest.load(SeqCst))).fold(latest, Ord::min)
    }
}

/// The open snapshots of one worker.
#[derive(Default)]
pub(crate) struct Snapshots {
    worker: usize,
    /// Each time with the number of snapshots open at it, oldest first.
    open: VecDeque<(Timestamp, usize)>,
    /// How many entries of `open` have fallen to zero.
    unused: usize,
}

impl Snapshots {
    pub(crate) fn new(worker: usize) -> Self {
        Self { worker, open: VecDeque::new(), unused: 0 }
    }

    pub(crate) fn open(&mut self, timeline: &Timeline) -> Timestamp {
        if self.open.is_empty() {
            // Announce first, then choose. A collector that misses the announcement has already
            // read `latest`, so its horizon is no later than the time chosen below.
            self.announce(timeline, timeline.latest());
        }
        let time = timeline.latest();
        match self.open.back_mut() {
            Some((last, count @ 1..)) if *last == time => *count += 1,
            _ => self.open.push_back((time, 1)),
        }
        time
    }

    pub(crate) fn close(&mut self, timeline: &Timeline, time: Timestamp) {
        // Of several entries for one time, only the last can be in use.
        let position = self.open.partition_point(|(open, _)| *open <= time) - 1;
        self.open[position].1 -= 1;
        if self.open[position].1 > 0 {
            return;
        }
        self.unused += 1;
        while self.open.pop_front_if(|(_, count)| *count == 0).is_some() {
            self.unused -= 1;
        }
        if self.unused > self.open.len() / 2 {
            self.open.retain(|(_, count)| *count > 0);
            self.unused = 0;
        }
        if position == 0 {
            self.announce(timeline, self.open.front().map_or(Timestamp::MAX, |(time, _)| *time));
        }
    }

    fn announce(&self, timeline: &Timeline, oldest: Timestamp) {
        timeline.oldest[self.worker].store(oldest.0, SeqCst);
    }
}

#[cfg(all(test, not(feature = "race-tests")))]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn the_horizon_is_the_oldest_open_snapshot() {
        let mut random = StdRng::seed_from_u64(1);
        let (timeline, mut snapshots, mut open) = (Timeline::new(1), Snapshots::new(0), Vec::new());
        for _ in 0..20_000 {
            match random.random_range(0..3) {
                0 => drop(timeline.next()),
                1 if open.len() < 8 => open.push(snapshots.open(&timeline)),
                _ if open.is_empty() => {}
                _ => snapshots.close(&timeline, open.remove(random.random_range(0..open.len()))),
            }
            assert_eq!(timeline.horizon(), open.first().copied().unwrap_or(timeline.latest()));
            assert!(snapshots.open.len() <= 2 * 8 + 1);
        }
    }
}
