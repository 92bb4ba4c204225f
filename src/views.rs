//! What an operator can see of contention: the hottest keys and the open transactions.

use std::sync::Arc;
use std::time::Duration;

use crate::clock::Moment;
use crate::hot_table::HotTable;
use crate::{Blob, Isolation, KeyClass};

/// A conflict or a wait counts for half as much in the ranking after this long.
const HALF_LIFE: Duration = Duration::from_secs(10);

/// A key that transactions have met on.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct HotKey {
    /// The key.
    pub key: Blob,
    /// The aborts over it, since it became one of the keys that are followed.
    pub conflicts: u64,
    /// The calls that waited for it, in the same time.
    pub waits: u64,
    /// How it is treated now, if the protocol has classes.
    pub class: Option<KeyClass>,
}

/// A transaction that is open.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct OpenTransaction {
    /// Names it to [`Engine::abort`](crate::Engine::abort). No call can be made under this id.
    pub id: u64,
    /// Its label.
    pub label: Option<Arc<str>>,
    /// The level granted.
    pub isolation: Isolation,
    /// The time since it began.
    pub age: Duration,
    /// The time since its last call ended, or zero while one runs or waits.
    pub idle: Duration,
    /// The number of keys that it has written.
    pub writes: usize,
    /// What it is waiting for.
    pub waits_for: Option<WaitsFor>,
}

/// What a transaction is waiting for.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct WaitsFor {
    /// The key.
    pub key: Blob,
    /// The [`OpenTransaction::id`] of the transaction that has to end first.
    pub transaction: u64,
    /// That transaction's label.
    pub label: Option<Arc<str>>,
}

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
                },
            ));
        });
        keys.sort_by(|(a, _), (b, _)| b.total_cmp(a));
        keys.into_iter().take(most).map(|(_, key)| key).collect()
    }
}
