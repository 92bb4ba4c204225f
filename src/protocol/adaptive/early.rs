//! How far back in the serial order a commit can still land.
//!
//! The stamps on absent keys and on ranges are folded into floors once they are old, and a floor
//! counts against the writers of every such key. But a commit inherits its successors' `sstamp`, so
//! it can land before every open snapshot. A reader's stamp is therefore kept until no commit can
//! land at or before it. Otherwise the reader might abort the writer of a key that it never read.

use std::collections::VecDeque;

use crate::base::sync::{AtomicU64, Mutex, SeqCst};
use crate::store::Timestamp;

/// Stamps are folded after this many commits in any case, so that deleted keys cannot pile up.
const MOST_LAG: u64 = 100_000;

pub(super) struct EarlyCommits {
    /// The commit time and the `sstamp` of recent commits that landed before their time. Both rise
    /// along the list.
    list: Mutex<VecDeque<(Timestamp, Timestamp)>>,
    /// A copy of the first `sstamp` in the list.
    lowest: AtomicU64,
}

impl EarlyCommits {
    pub(super) fn new() -> Self {
        Self { list: Mutex::default(), lowest: AtomicU64::new(Timestamp::MAX.0) }
    }

    pub(super) fn note(&self, mut committed: Timestamp, sstamp: Timestamp) {
        if sstamp < committed {
            let mut early = self.list.lock();
            committed = early.back().map_or(committed, |last| committed.max(last.0));
            while early.pop_back_if(|last| last.1 >= sstamp).is_some() {}
            early.push_back((committed, sstamp));
            self.lowest.fetch_min(sstamp.0, SeqCst);
        }
    }

    /// Drops the commits that every snapshot contains, since nobody can miss them any more. Returns
    /// whether none is left.
    pub(super) fn collect(&self, horizon: Timestamp) -> bool {
        if self.is_empty() {
            return true;
        }
        let mut early = self.list.lock();
        let is_over = |first: &mut (Timestamp, Timestamp)| first.0 <= horizon;
        while early.pop_front_if(is_over).is_some() {}
        // Behind an old snapshot, merging two entries only keeps stamps a little longer.
        while early.len() as u64 > MOST_LAG
            && let Some((_, sstamp)) = early.pop_front()
        {
            early[0].1 = sstamp;
        }
        self.lowest.store(early.front().map_or(Timestamp::MAX, |first| first.1).0, SeqCst);
        early.is_empty()
    }

    /// The latest stamp that may be folded.
    pub(super) fn foldable(&self, horizon: Timestamp) -> Timestamp {
        let unreachable = self.lowest.load(SeqCst).saturating_sub(1);
        Timestamp(unreachable.clamp(horizon.0.saturating_sub(MOST_LAG), horizon.0))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.lowest.load(SeqCst) == Timestamp::MAX.0
    }
}
