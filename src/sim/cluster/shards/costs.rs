//! What crossing costs as the shards grow in number, and what the death of one costs the others.
//! These are counts, so they are the same on every machine.

use std::collections::BTreeMap;

use rand::prelude::*;

use super::Cluster;
use crate::replica::{CommitMode, Traffic};
use crate::shard::{EPOCH_ROLLED_BACK, Guard};
use crate::sim::scaled;
use crate::{Blob, Call, Config, Mutation, Request};

/// As in the thesis: the share of transactions that cross, and of those that go to the paired shard.
const CROSSING: f64 = 0.1;
const PAIRED: f64 = 0.9;
const KEYS_PER_SHARD: u32 = 100_000;

fn spread(shards: u32, commit: CommitMode, seed: u64) -> Cluster {
    let config = Config {
        workers: 1.try_into().unwrap(),
        checkpoint_log_bytes: 1 << 30,
        ..super::super::config()
    };
    let mut cluster = Cluster::sharded(&vec![1; shards as usize], &config, (commit, None), seed);
    (1..shards)
        .for_each(|it| _ = cluster.move_range(&format!("{it:03}"), &format!("{:03}", it + 1), it));
    cluster.spread_map();
    cluster
}

impl Cluster {
    fn transfer(&mut self, each: u64, shares: (f64, f64), outcomes: &mut BTreeMap<&str, u64>) {
        self.transfer_among(KEYS_PER_SHARD, each, shares, outcomes);
    }

    /// Has each running shard begin so many transfers, and lets a beat pass. Counts the outcomes so far.
    fn transfer_among(
        &mut self,
        keys_per_shard: u32,
        each: u64,
        (crossing, paired): (f64, f64),
        outcomes: &mut BTreeMap<&str, u64>,
    ) {
        let shards = self.hosts.len();
        for (host, home) in self.hosts.iter_mut().zip(0..) {
            let (Some(process), random) = (&mut host.process, &mut self.random) else { continue };
            for _ in 0..each {
                let other = match (random.random_bool(crossing), random.random_bool(paired)) {
                    (false, _) => home,
                    (true, true) => home ^ 1,
                    (true, false) => (home + random.random_range(1..shards)) % shards,
                };
                let add = |(shard, delta)| {
                    let key = format!("{shard:03}/{}", random.random_range(0..keys_per_shard));
                    Mutation::Add { key: Blob::from(&*key), delta }
                };
                process.sim.submit(
                    Call::AUTOCOMMIT,
                    Request::Write([(home, -1), (other, 1)].map(add).into()),
                );
            }
            for reply in process.sim.replies.lock().drain(..) {
                let rule = |error: crate::Error| error.conflict().map_or("unknown", |it| it.rule);
                *outcomes.entry(reply.result.map_or_else(rule, |_| "committed")).or_default() += 1;
            }
        }
        self.beat();
    }

    /// The packets for transactions, for epochs and for upkeep, and the flushes.
    fn costs(&self) -> [u64; 4] {
        let running = self.hosts.iter().filter_map(|host| host.process.as_ref());
        running.fold([0; 4], |[calls, epochs, upkeep, flushes], process| {
            let Traffic { transaction_packets, epoch_packets, upkeep_packets, .. } =
                process.node.lock().traffic();
            let flushed = process.parts.engine.status().log_flushes;
            [
                calls + transaction_packets,
                epochs + epoch_packets,
                upkeep + upkeep_packets,
                flushes + flushed,
            ]
        })
    }
}

fn costs_per_commit(shards: u32, crossing: f64) -> [f64; 4] {
    let (mut cluster, mut outcomes) = (spread(shards, CommitMode::Multi, 1), BTreeMap::new());
    // Until the links are made.
    (0..30).for_each(|_| cluster.transfer(10, (crossing, 0.0), &mut BTreeMap::new()));
    let before = cluster.costs();
    (0..60).for_each(|_| cluster.transfer(10, (crossing, 0.0), &mut outcomes));
    assert_eq!(outcomes.len(), 1, "{outcomes:?}");
    let after = cluster.costs();
    [0, 1, 2, 3].map(|kind| (after[kind] - before[kind]) as f64 / outcomes["committed"] as f64)
}

#[test]
fn a_transaction_on_one_shard_sends_nothing_to_another() {
    assert_eq!(costs_per_commit(3, 0.0)[..2], [0.0, 0.0]);
}

#[test]
fn transfers_in_both_directions_between_hot_keys_do_not_keep_deadlocking() {
    let committed = |omitted| {
        let (mut cluster, mut outcomes) = (spread(2, CommitMode::Multi, 1), BTreeMap::new());
        for process in cluster.hosts.iter().filter_map(|host| host.process.as_ref()) {
            *process.parts.sharding().omitted.lock() = omitted;
        }
        (0..40).for_each(|_| cluster.transfer_among(8, 4, (1.0, 1.0), &mut outcomes));
        (0..10).for_each(|_| cluster.transfer(0, (0.0, 0.0), &mut outcomes));
        outcomes["committed"]
    };
    let (usual, unordered) = (committed(None), committed(Some(Guard::VotesInOrder)));
    assert!(usual > 5 * unordered, "{usual} have committed, and {unordered} without the order");
}

#[test]
fn packets_and_flushes_per_commit_stay_bounded_as_shards_are_added() {
    println!("shards  transaction packets  epoch packets  upkeep packets  flushes");
    for shards in [2, 8, 64] {
        let [calls, epochs, upkeep, flushes] = costs_per_commit(shards, CROSSING);
        println!("{shards:6} {calls:20.2} {epochs:14.2} {upkeep:15.2} {flushes:8.2}");
        // A crossing takes three packets and an acknowledgement, and a link one greeting each way.
        assert!(calls > 0.0 && calls <= 3.5 * CROSSING && epochs + upkeep <= 0.6 && flushes <= 0.6);
    }
}

/// `SENNITDB_SHARDS` sets the number of shards, `SENNITDB_DEATHS` that of the runs, and
/// `SENNITDB_LOAD` how many transactions each shard begins in 50 ms.
#[test]
fn under_paired_affinity_multi_commit_rolls_back_fewer_transactions() {
    let (shards, deaths) = (scaled(8, "SENNITDB_SHARDS") as u32, scaled(2, "SENNITDB_DEATHS"));
    let load = scaled(10, "SENNITDB_LOAD");
    let rolled_back = |commit, seed| {
        let (mut cluster, mut outcomes) = (spread(shards, commit, seed), BTreeMap::new());
        (0..20).for_each(|_| cluster.transfer(load, (CROSSING, PAIRED), &mut outcomes));
        let victim = cluster.random.random_range(1..shards as usize);
        cluster.hosts[victim].kill();
        (0..70).for_each(|_| cluster.transfer(load, (CROSSING, PAIRED), &mut outcomes));
        outcomes.get(EPOCH_ROLLED_BACK).copied().unwrap_or(0)
    };
    let total = |commit| (0..deaths).map(|seed| rolled_back(commit, seed)).sum::<u64>();
    let (multi, epoch) = (total(CommitMode::Multi), total(CommitMode::Epoch));
    let fewer = 100.0 * (1.0 - multi as f64 / epoch as f64);
    println!(
        "{deaths} deaths among {shards} shards: multi {multi}, epoch {epoch}, {fewer:.0}% fewer"
    );
    assert!(multi < epoch / 2);
}
