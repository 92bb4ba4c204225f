//! Where each workload's rows end up.

use clap::{Args as _, FromArgMatches};

use super::*;
use crate::bench::args::Args;
use crate::common::keyspace::Keyspace;
use crate::common::spread::Spread;

const SHARDS: u32 = 3;

/// The table, the first part of the key, and the shard of each row. All shards must have some.
fn placed<W: Workload>(line: &str, new: impl Fn(&Keyspace, &Args) -> W) -> Vec<(u8, u32, u32)> {
    let syntax = Args::augment_args(clap::Command::new("bench")).no_binary_name(true);
    let args = Args::from_arg_matches(&syntax.get_matches_from(line.split(' '))).unwrap();
    let spread = Spread { shards: (0..SHARDS).collect(), ..Spread::default() };
    let keyspace = Keyspace::random("test", spread);
    let workload = new(&keyspace, &args);
    let mut cuts = workload.cuts();
    cuts.sort();
    let rows = Vec::from_iter(workload.rows().map(|(key, _)| {
        let cut = &cuts[cuts.partition_point(|cut| cut.start <= key) - 1];
        (key[keyspace.prefix.len()], keyspace.part(&key, 0), cut.shard)
    }));
    for shard in 0..SHARDS {
        let own = rows.iter().filter(|row| row.2 == shard).count();
        assert!(own > rows.len() / 5, "{line}: shard {shard} has {own} of {}", rows.len());
    }
    rows
}

#[test]
fn every_workload_has_rows_on_every_shard() {
    placed("transfer --keys 30", |keyspace, args| Transfer::new(keyspace, args).unwrap());
    placed("hot-counter --keys 30", HotCounter::new);
    placed("sibench", SiBench::new);
    placed("asset-eval --keys 30", AssetEval::new);
    placed("ycsb --keys 30", |keys, args| Ycsb::new(keys, args).unwrap());
    placed("contention --keys 1000", |keys, args| Contention::new(keys, args).unwrap());
    for watchers in [0, 2, 3, 7, 500] {
        let line = format!("swap --keys 60 --watchers {watchers}");
        placed(&line, |keys, args| Swap::new(keys, args).unwrap());
    }
}

#[test]
fn the_accounts_and_trades_of_a_brokerage_customer_stay_with_it() {
    // The shards get four, three and three customers, of five accounts each.
    for (table, first, shard) in
        placed("tpce --keys 10", |keys, args| Tpce::new(keys, args).unwrap())
    {
        let customer = match table {
            b'A'..=b'E' => first,
            b'F'..=b'P' => first / 5,
            _ => continue,
        };
        assert_eq!(shard, customer * SHARDS / 10, "{}", table as char);
    }
}

#[test]
fn the_rows_of_a_customer_a_subscriber_or_a_warehouse_stay_together() {
    let mut rows = placed("smallbank --keys 30", |keys, args| SmallBank::new(keys, args).unwrap());
    rows.extend(placed("tatp --keys 30", Tatp::new));
    assert!(rows.into_iter().all(|(_, entity, shard)| shard == entity / 10));
    for mix in ["standard", "classes"] {
        let line = format!("tpcc --keys 20 --mix {mix}");
        for (table, first, shard) in placed(&line, |keys, args| Tpcc::new(keys, args).unwrap()) {
            // There are six warehouses, and a copy of the items for each shard.
            assert_eq!(shard, if table == b'i' { first } else { first / 2 }, "{}", table as char);
        }
    }
}
