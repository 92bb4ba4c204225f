//! What shards have said to each other and written to their disks, in all and for each commit.

use std::fmt;

use sennitdb_engine::replica::Replica;
use serde::Serialize;

/// Sums over all nodes.
#[derive(Clone, Copy, Default)]
pub(crate) struct Traffic {
    crossing_commits: u64,
    transaction_packets: u64,
    epoch_packets: u64,
    upkeep_packets: u64,
    flushes: u64,
}

#[derive(Clone, Copy, Serialize)]
pub(crate) struct Costs {
    pub crossing_share: f64,
    pub packets_per_commit: Packets,
    pub flushes_per_commit: f64,
}

#[derive(Clone, Copy, Serialize)]
pub(crate) struct Packets {
    transaction: f64,
    epoch: f64,
    upkeep: f64,
}

impl Traffic {
    pub(super) fn plus(self, node: &Replica) -> Self {
        let own = node.traffic();
        Self {
            crossing_commits: self.crossing_commits + own.crossing_commits,
            transaction_packets: self.transaction_packets + own.transaction_packets,
            epoch_packets: self.epoch_packets + own.epoch_packets,
            upkeep_packets: self.upkeep_packets + own.upkeep_packets,
            flushes: self.flushes + node.engine().status().log_flushes,
        }
    }
}

impl fmt::Display for Packets {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { transaction, epoch, upkeep } = self;
        write!(
            f,
            "{transaction:.3} for transactions, {epoch:.3} for epochs, {upkeep:.3} for upkeep"
        )
    }
}

impl Costs {
    /// Of the `commits` between two readings.
    pub(crate) fn between([first, last]: [Traffic; 2], commits: u64) -> Self {
        let each = |count: fn(&Traffic) -> u64| {
            count(&last).saturating_sub(count(&first)) as f64 / commits.max(1) as f64
        };
        Self {
            // The shards count a commit a moment before its client does.
            crossing_share: each(|it| it.crossing_commits).min(1.0),
            packets_per_commit: Packets {
                transaction: each(|it| it.transaction_packets),
                epoch: each(|it| it.epoch_packets),
                upkeep: each(|it| it.upkeep_packets),
            },
            flushes_per_commit: each(|it| it.flushes),
        }
    }
}
