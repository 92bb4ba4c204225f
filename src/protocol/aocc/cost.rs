//! The cost model (section 5.2), in units of checking one entry of a read set.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::api::{Error, Setting, Settings, Time};
use crate::base::Moment;
use crate::protocol::common::{PerWorker, per_worker};

pub(super) const REFRESH: Setting = Setting::new::<Time>(
    "aocc-refresh",
    "1s",
    "How often the cost of global validation is estimated anew",
);

/// The paper's `a`: the cost of scanning a row again.
const RESCAN_COST: u64 = 2;
/// The paper's `c`: the cost of checking one write against a predicate.
const WRITE_COST: u64 = 1;
/// What global validation costs even with no writer about, for keeping and visiting a predicate.
const FIXED_COST: u64 = 8;

/// How a query is tracked (Table 1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Tracking {
    /// `R`: the versions read, and for a scan those of its leaves.
    ReadSet,
    /// `P_readset`: the predicate and its rows, so that either validation is possible.
    PredicateWithRows,
    /// `P_no-readset`: the predicate alone.
    Predicate,
}

/// The two kinds of local validation.
#[derive(Clone, Copy)]
pub(super) enum Local {
    /// LRV1.
    ReadSet,
    /// LRV2.
    Rescan,
}

impl Local {
    fn cost(self, rows: usize) -> u64 {
        match self {
            Self::ReadSet => rows as u64,
            Self::Rescan => rows as u64 * RESCAN_COST,
        }
    }
}

#[derive(Clone, Copy)]
pub(super) enum Query {
    Key,
    /// `predictable` says that validation follows at once, so that today's costs will still hold.
    Scan {
        rows: usize,
        predictable: bool,
    },
}

/// What one worker's transactions have met since the last refresh.
#[derive(Default)]
struct Traffic {
    validations: u64,
    overlapping: u64,
    writers: u64,
    writes: u64,
}

pub(super) struct Costs {
    /// `T = N * W * c`: overlapping writers times their mean write set, times the cost of a check.
    threshold: AtomicU64,
    /// `W`, rounded up.
    write_set: AtomicU64,
    traffic: PerWorker<Traffic>,
    refresh: Duration,
    refreshed_us: AtomicU64,
}

impl Costs {
    pub(super) fn new(settings: &Settings) -> Result<Self, Error> {
        Ok(Self {
            threshold: AtomicU64::new(0),
            write_set: AtomicU64::new(1),
            traffic: per_worker(settings),
            refresh: settings.get::<Time>(&REFRESH)?.0,
            refreshed_us: AtomicU64::new(0),
        })
    }

    fn global(&self) -> u64 {
        FIXED_COST + self.threshold.load(Relaxed)
    }

    pub(super) fn is_cheaper(&self, local: Local, rows: usize) -> bool {
        local.cost(rows) < self.global()
    }

    /// The same at the commit, where the number of overlapping writers is no longer a guess.
    pub(super) fn is_cheaper_than(&self, local: Local, rows: usize, writers: u64) -> bool {
        let writes = writers.saturating_mul(self.write_set.load(Relaxed));
        local.cost(rows) < writes.saturating_mul(WRITE_COST)
    }

    /// Algorithm 3.
    pub(super) fn choose(&self, query: Query) -> Tracking {
        /// An interactive scan whose rows cost this many times more than global validation is as
        /// good as predictable: no likely rise in traffic would change the choice.
        const BEYOND_DOUBT: u64 = 8;
        let (rows, predictable) = match query {
            Query::Key => (1, true),
            Query::Scan { rows, predictable } => (rows, predictable),
        };
        let (lrv1, lrv2) = (Local::ReadSet.cost(rows), Local::Rescan.cost(rows));
        let gwv = self.global();
        // The listing has `lrv2` on the left of this first test, against its own text.
        if lrv1 < lrv2.min(gwv) {
            Tracking::ReadSet
        } else if lrv2 < gwv.saturating_mul(if predictable { 1 } else { BEYOND_DOUBT }) {
            Tracking::PredicateWithRows
        } else {
            Tracking::Predicate
        }
    }

    /// Notes a transaction that reached validation, and refreshes the threshold when it is due.
    /// `overlapping` counts the writers since its first scan, if it made one.
    pub(super) fn observe(
        &self,
        worker: usize,
        now: Moment,
        overlapping: Option<u64>,
        writes: usize,
    ) {
        let mut traffic = self.traffic[worker].lock();
        traffic.validations += u64::from(overlapping.is_some());
        traffic.overlapping += overlapping.unwrap_or(0);
        traffic.writers += u64::from(writes > 0);
        traffic.writes += writes as u64;
        drop(traffic);

        let (now_us, last_us) = (now.uptime().as_micros() as u64, self.refreshed_us.load(Relaxed));
        let is_due = Duration::from_micros(now_us.saturating_sub(last_us)) >= self.refresh;
        if is_due && self.refreshed_us.compare_exchange(last_us, now_us, Relaxed, Relaxed).is_ok() {
            let all: Vec<Traffic> =
                self.traffic.iter().map(|traffic| std::mem::take(&mut *traffic.lock())).collect();
            let sum = |part: fn(&Traffic) -> u64| all.iter().map(part).sum::<u64>() as f64;
            let overlapping = sum(|t| t.overlapping) / sum(|t| t.validations).max(1.0);
            let write_set = sum(|t| t.writes) / sum(|t| t.writers).max(1.0);
            self.write_set.store((write_set.ceil() as u64).max(1), Relaxed);
            self.threshold.store((overlapping * write_set) as u32 as u64 * WRITE_COST, Relaxed);
        }
    }
}
