//! Transactions over three shards: the explorer, and what it finds without the guards.

use std::panic::{AssertUnwindSafe, catch_unwind};

use super::explore::shrink;
use super::{chosen_variants, config, generate, scaled, thinning};
use crate::shard::Guard;
use crate::sim::judge;
use crate::sim::run::{History, run_on};
use crate::sim::schedule::Schedule;
use crate::sim::shards::Shards;
use crate::{Config, protocols};

const PROTOCOLS: [&str; 3] = ["adaptive", "2pl", "wait-hit"];

fn judged(shards: Shards, config: &Config, schedule: &Schedule) -> Result<History, String> {
    let attempt = catch_unwind(AssertUnwindSafe(|| {
        let history = run_on(shards, config, schedule)?;
        judge::check_serial(&history).map_err(|fault| format!("{fault}\n{history}"))?;
        Ok(history)
    }));
    attempt.unwrap_or_else(|_| Err("it panics".into()))
}

fn random_schedule(seed: u64) -> Schedule {
    let schedule = generate::random(seed, &["serializable"]);
    if seed.is_multiple_of(4) { generate::aged(schedule, seed) } else { schedule }
}

/// The keys `a` and `b` are on shard 0, `c` and `d` on shard 1, and `e` on shard 2.
fn play(
    protocol: &str,
    homes: &[(u64, usize)],
    omitted: Option<Guard>,
    script: &str,
) -> Result<String, String> {
    let config = config(protocol);
    let mut shards = Shards::with(&config, [0, 0, 1, 1, 2], omitted);
    shards.homes.extend(homes.iter().copied());
    judged(shards, &config, &Schedule::parse(script)).map(|history| history.to_string())
}

#[track_caller]
fn assert_tells(played: Result<String, String>, lines: &[&str]) {
    let told = played.unwrap();
    assert!(lines.iter().all(|line| told.contains(line)), "{told}");
}

#[test]
fn exactly_three_protocols_span_shards() {
    let able = protocols().iter().filter(|it| it.spans_shards).map(|it| it.name);
    assert_eq!(Vec::from_iter(able), PROTOCOLS);
}

/// `SENNITDB_SCHEDULES` sets their number for each protocol, and `SENNITDB_SEED` the first seed.
#[test]
fn random_schedules_over_three_shards() {
    let (first, count) =
        (scaled(0, "SENNITDB_SEED"), scaled(5_000 / thinning(), "SENNITDB_SCHEDULES"));
    for protocol in PROTOCOLS {
        let variants = Vec::from_iter(chosen_variants().filter(|it| it.protocol == protocol));
        let (mut txns, mut committed) = (0, 0);
        for (seed, config) in (first..first + count).zip(variants.iter().cycle()) {
            let attempt =
                |schedule: &Schedule| judged(Shards::random(config, seed, None), config, schedule);
            let history = attempt(&random_schedule(seed)).unwrap_or_else(|_| {
                let (smallest, fault) = shrink(&attempt, &random_schedule(seed));
                panic!(
                    "{protocol} {:?} fails with the seed {seed}:\n\n{smallest}\n{fault}",
                    config.settings
                )
            });
            txns += history.txns.len();
            committed += history.txns.iter().filter(|txn| txn.committed.is_some()).count();
        }
        if txns > 0 {
            let share = committed as f64 / txns as f64;
            println!("{protocol}: {count} schedules, {:.1}% committed", share * 100.0);
            assert!(share > 0.5);
        }
    }
}

#[test]
fn the_explorer_finds_an_anomaly_without_each_guard() {
    for (protocol, guard) in [("adaptive", Guard::AgreedSnapshot), ("wait-hit", Guard::VotesStand)]
    {
        let config = config(protocol);
        let fault = |seed| {
            judged(Shards::random(&config, seed, Some(guard)), &config, &random_schedule(seed))
                .err()
        };
        let found = (0..200_000).find_map(|seed| Some((seed, fault(seed)?)));
        let (seed, fault) = found.unwrap_or_else(|| panic!("nothing misses {guard:?}"));
        println!("without {guard:?}, seed {seed}: {fault}");
        assert!(fault.starts_with("no order"), "{fault}");
    }
}

#[test]
fn two_readers_cannot_see_two_commits_in_opposite_orders() {
    let fork = "data a=0 c=0
        t1 begin read-only; get a
        t2 begin read-only; get c
        t3 put a=1; commit
        t4 put c=1; commit
        t1 get c; commit
        t2 get a; commit";
    let homes = [(1, 0), (2, 1), (3, 0), (4, 1)];
    let forked = play("adaptive", &homes, Some(Guard::AgreedSnapshot), fork).unwrap_err();
    assert!(
        forked.contains("t1: a=0, c=1, commits") && forked.contains("t2: c=0, a=1, commits"),
        "{forked}"
    );
    assert_tells(play("adaptive", &homes, None, fork), &["t1: a=0, SNAPSHOT-MOVED at get"]);

    // A snapshot that is asked for, and a retry, are taken on all shards at once.
    for begin in ["begin snapshot read-only", "begin read-only losses=1"] {
        let script = fork.replace("begin read-only", begin);
        assert_tells(
            play("adaptive", &homes, None, &script),
            &["t1: a=0, c=0, commits", "t2: c=0, a=0, commits"],
        );
    }
}

#[test]
fn a_deadlock_over_two_shards_costs_the_younger_and_no_timeout() {
    let script = "data a=0 c=0
        t1 put a=1
        sleep 1
        t2 put c=2
        t1 put c=1
        t2 put a=2
        sleep 20
        t1 commit";
    assert_tells(
        play("2pl", &[(1, 0), (2, 1)], None, script),
        &["t2: waits, WOUNDED at put", "end: a=1 c=1"],
    );
}

#[test]
fn a_younger_transaction_that_is_not_stuck_is_left_alone() {
    let script = "data a=0 c=0
        t1 put a=1
        sleep 1
        t2 put c=2 e=2
        t1 put c=1
        sleep 500
        t2 commit
        t1 commit";
    assert_tells(play("2pl", &[(1, 0), (2, 1)], None, script), &["end: a=1 c=1 e=2"]);
}

#[test]
fn only_a_transaction_on_one_shard_may_go_before_an_earlier_commit() {
    let script = "data a=0 b=0 c=0\n t1 get a\n t2 put a=1; commit\n t1 put KEY=1; commit";
    let with = |key| play("adaptive", &[(1, 0), (2, 0)], None, &script.replace("KEY", key));
    assert_tells(with("b"), &["t1: a=0, commits"]);
    assert_tells(with("c"), &["t1: a=0, BACK-EDGE at commit"]);
}

#[test]
fn a_part_hits_at_its_write() {
    let script = "data a=0 c=0\n t1 get c\n t2 put a=1 c=1\n t1 commit\n t2 commit";
    assert_tells(
        play("wait-hit", &[(1, 1), (2, 0)], None, script),
        &["t1: c=0, HIT at commit", "t2: commits"],
    );
}
