//! How much of a run has crossed between shards, which tells how much of that has been tested.

use std::fmt;

use serde::Serialize;

use super::history::{History, Txn};
use super::layout::Layout;
use crate::common::keyspace::Keyspace;
use crate::common::traffic::{Costs, Packets, Traffic};

#[derive(Serialize)]
pub(super) struct Crossings {
    shards: usize,
    /// By the keys of the committed transactions, and the shards that those were placed on.
    crossing_share: f64,
    /// These are known only of a private cluster.
    #[serde(skip_serializing_if = "Option::is_none")]
    packets_per_commit: Option<Packets>,
    #[serde(skip_serializing_if = "Option::is_none")]
    flushes_per_commit: Option<f64>,
}

impl Crossings {
    /// `None` if the run has not placed its keys.
    pub(super) fn of(
        history: &History,
        keyspace: &Keyspace,
        traffic: Option<[Traffic; 2]>,
    ) -> Option<Self> {
        let (layout, commits) = (Layout::new(keyspace), history.committed().count());
        let crosses = |(_, txn): &(usize, &Txn)| {
            let mut shards = txn.ops.iter().map(|op| layout.shard_of(op.key()));
            shards.next().is_some_and(|home| shards.any(|shard| shard != home))
        };
        let costs = traffic.map(|readings| Costs::between(readings, commits as u64));
        Some(Self {
            shards: Some(keyspace.spread.shards.len()).filter(|count| *count > 0)?,
            crossing_share: history.committed().filter(crosses).count() as f64 / commits as f64,
            packets_per_commit: costs.map(|costs| costs.packets_per_commit),
            flushes_per_commit: costs.map(|costs| costs.flushes_per_commit),
        })
    }
}

impl fmt::Display for Crossings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "shards: {}; {:.1}% of commits cross", self.shards, self.crossing_share * 100.0)?;
        if let Some((packets, flushes)) = self.packets_per_commit.zip(self.flushes_per_commit) {
            write!(f, "\npackets per commit: {packets}\nflushes per commit: {flushes:.3}")?;
        }
        Ok(())
    }
}
