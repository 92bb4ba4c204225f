//! Ranking the keys that transactions meet on.

use std::time::Duration;

use crate::api::HotKey;
use crate::base::{HotTable, Moment};

/// A conflict or a wait counts for half as much in the ranking after this long.
const HALF_LIFE: Duration = Duration::from_secs(10);

pub(crate) struct Contention(HotTable<Heat>);

#[derive(Default)]
struct Heat {
    conflicts: u64,
    waits: u64,
    score: f64,
    scored: Moment,
}

impl Heat {
    fn score(&self, now: Moment) -> f64 {
        self.score * 0.5f64.powf(now.since(self.scored).div_duration_f64(HALF_LIFE))
    }
}

impl Contention {
    pub(crate) fn new() -> Self {
        Self(HotTable::new())
    }

    pub(crate) fn count_conflict(&self, key: &[u8], now: Moment) {
        self.count(key, now, |heat| heat.conflicts += 1);
    }

    pub(crate) fn count_wait(&self, key: &[u8], now: Moment) {
        self.count(key, now, |heat| heat.waits += 1);
    }

    fn count(&self, key: &[u8], now: Moment, count: impl FnOnce(&mut Heat)) {
        self.0.update(key, now, |heat| {
            (heat.score, heat.scored) = (heat.score(now) + 1.0, now);
            count(heat);
        });
    }

    /// The hottest first.
    pub(crate) fn hottest(&self, most: usize, now: Moment) -> Vec<HotKey> {
        let mut keys = Vec::new();
        self.0.for_each(|key, heat| {
            keys.push((
                heat.score(now),
                HotKey {
                    key: key.clone(),
                    conflicts: heat.conflicts,
                    waits: heat.waits,
                    class: None,
                    reason: None,
                },
            ));
        });
        keys.sort_by(|(a, _), (b, _)| b.total_cmp(a));
        keys.into_iter().take(most).map(|(_, key)| key).collect()
    }
}
