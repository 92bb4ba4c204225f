//! O|R|P|E under load, on the fake clock.

use std::collections::BTreeMap;
use std::time::Duration;

use rand::prelude::*;

use super::*;
use crate::base::Clock;
use crate::sim::with_settings;

/// The transactions that arrive in each second of the paper's workload W1 (section VII B).
const W1: [u32; 7] = [7, 14, 80, 87, 93, 100, 106];

#[derive(Debug)]
struct Outcomes {
    commit_rate: f64,
    longest_wait: Duration,
    moves: u64,
}

/// Each transaction reads the one item, stays away for 100 to 1,000 ms, writes it and commits.
fn run_w1(seed: u64, settings: &[(&str, &str)]) -> Outcomes {
    let mut config = with_settings("orpe", settings);
    config.limits.wait = config.limits.lifetime;
    let (mut sim, mut random) = (Sim::new(config), StdRng::seed_from_u64(seed));
    let arrivals = (0..).zip(W1).flat_map(|(second, count)| (0..count).map(move |_| second * 1000));
    let mut agenda: BTreeMap<(u64, u64), bool> = (1..)
        .zip(arrivals)
        .map(|(txn, ms)| ((ms + random.random_range(0..1000), txn), false))
        .collect();
    let (total, mut reading, mut commits, mut longest_wait) =
        (agenda.len(), Vec::new(), 0, Duration::ZERO);
    while let Some(((due_ms, txn), has_read)) = agenda.pop_first() {
        sim.sleep(Duration::from_millis(due_ms).saturating_sub(sim.clock.now().uptime()));
        if has_read {
            commits += u32::from(sim.try_calls(txn, &format!("put item={txn}; commit")).is_ok());
        } else {
            reading.push((txn, sim.send(txn, "begin; get item"), due_ms));
            sim.settle();
        }
        reading.retain(|&(txn, tag, since_ms)| {
            let read = sim.reply(tag);
            if !matches!(read, Some(Err(_))) {
                longest_wait = longest_wait.max(Duration::from_millis(due_ms - since_ms));
            }
            let Some(read) = read else { return true };
            agenda.extend(
                read.is_ok().then(|| ((due_ms + random.random_range(100..=1000), txn), true)),
            );
            false
        });
    }
    assert!(reading.is_empty());
    let counters = sim.machine.shared.status().protocol_counters;
    let moves = counters["moves-to-pessimistic"] + counters["moves-to-optimistic"];
    let outcomes = Outcomes { commit_rate: f64::from(commits) / total as f64, longest_wait, moves };
    println!("W1, seed {seed}, {settings:?}: {outcomes:.2?}");
    outcomes
}

#[test]
fn adaptation_rescues_the_commit_rate_of_w1_and_does_not_oscillate() {
    for seed in 0..5 {
        let without = run_w1(seed, &[("orpe-gamma", "0")]);
        assert!(without.commit_rate < 0.06 && without.moves == 0);
        let with = run_w1(seed, &[]);
        assert!(with.commit_rate >= 0.8 && with.moves == 1);
        // The paper's own policy oscillates at this target.
        assert_eq!(run_w1(seed, &[("orpe-gamma", "0.7")]).moves, 1);
    }
}

#[test]
fn the_barrier_bounds_the_wait() {
    for seed in 0..5 {
        assert!(run_w1(seed, &[]).longest_wait > Duration::from_secs(200));
        for (beta, seconds) in [("3s", 3), ("8s", 8), ("15s", 15)] {
            let outcomes = run_w1(seed, &[("orpe-beta", beta)]);
            assert!(outcomes.longest_wait <= Duration::from_secs(seconds));
            // The queue drains between two moves, so few fit into the load's seven seconds.
            assert!(outcomes.moves <= 2 + 2 * 14 / seconds);
        }
    }
}

#[test]
fn a_key_returns_to_o_when_it_cools_and_a_declared_p_never_does() {
    let mut sim = Sim::new(config("orpe"));
    sim.ok(0, "rule p* pessimistic");
    for _ in 0..3 {
        sim.ok(1, "begin; get k");
        sim.ok(0, "put k=0");
        sim.refused(1, "put k=1; commit", ErrorKind::Aborted);
    }
    let is_locked = |sim: &mut Sim, key: &str| {
        sim.ok(1, &format!("begin; get {key}"));
        let second = sim.send(2, &format!("begin; get {key}"));
        sim.settle();
        let waits = sim.reply(second).is_none();
        sim.reconnect();
        waits
    };
    assert!(is_locked(&mut sim, "k"));
    for _ in 0..30 {
        sim.ok(1, "begin; get k p; put k=1 p=1; commit");
    }
    assert!(!is_locked(&mut sim, "k") && is_locked(&mut sim, "p"));
}

#[test]
fn a_key_is_locked_for_those_who_lose_it_only_once_somebody_updates_it() {
    let mut sim = Sim::new(config("orpe"));
    let locks = |sim: &Sim| sim.machine.shared.status().protocol_counters["moves-to-pessimistic"];
    for _ in 0..20 {
        sim.ok(1, "begin; get k");
        sim.ok(2, "begin; get a; put a=2");
        sim.ok(0, "put k=0");
        sim.refused(1, "put b=1; commit", ErrorKind::Aborted);
        sim.refused(2, "get k; commit", ErrorKind::Aborted);
    }
    assert_eq!(locks(&sim), 0);
    sim.ok(1, "begin; get k; put k=1; commit");
    assert_eq!(locks(&sim), 1);
}

#[test]
fn a_key_is_locked_though_its_updaters_have_always_lost_before_they_read_it() {
    let mut sim = Sim::new(config("orpe"));
    for _ in 0..3 {
        sim.ok(1, "begin; get a; put a=1");
        sim.ok(0, "put k=0");
        sim.refused(1, "get k; put k=1; commit", ErrorKind::Aborted);
    }
    assert_eq!(sim.machine.shared.status().protocol_counters["moves-to-pessimistic"], 1);
}

#[test]
fn thirty_two_clients_that_each_put_a_key_and_add_to_one_count_do_not_conflict() {
    let mut sim = Sim::new(config("orpe"));
    (1..=32).for_each(|txn| drop(sim.ok(txn, &format!("begin; put file{txn}=1; add count 1"))));
    (1..=32).for_each(|txn| drop(sim.ok(txn, "commit")));
    assert_eq!((sim.ok(0, "get count"), sim.state().len()), ("32".into(), 33));
}

/// 64 sessions each move money between two of 10 keys, read in key order, a call at a time.
#[test]
fn transfers_between_ten_hot_keys_settle_below_a_tenth_of_aborts() {
    let (mut sim, mut random) = (Sim::new(config("orpe")), StdRng::seed_from_u64(1));
    let mut sessions: Vec<(Vec<String>, Option<Tag>)> = vec![(Vec::new(), None); 64];
    let mut outcomes = Vec::new();
    while outcomes.len() < 6000 {
        let txn = random.random_range(1..=64);
        let (calls, pending) = &mut sessions[txn as usize - 1];
        match pending.map(|tag| sim.reply(tag)) {
            Some(None) => continue,
            Some(Some(Err(_))) => {
                calls.clear();
                outcomes.push(false);
            }
            Some(Some(Ok(Response::Committed))) => outcomes.push(true),
            _ => {}
        }
        if calls.is_empty() {
            let low = random.random_range(0..9);
            let high = random.random_range(low + 1..10);
            *calls = vec![
                "commit".into(),
                format!("put k{low}=1 k{high}=1"),
                format!("get k{low} k{high}"),
                "begin".into(),
            ];
        }
        *pending = calls.pop().map(|call| sim.send(txn, &call));
        sim.settle();
    }
    let aborts = outcomes[1000..].iter().filter(|committed| !**committed).count();
    let status = sim.machine.shared.status();
    println!(
        "{aborts} aborts in the last 5000 attempts; {:?} {:?}",
        status.aborts, status.protocol_counters
    );
    assert!(aborts < 500);
}

#[test]
fn the_barrier_also_bounds_the_wait_of_a_commit() {
    let mut sim = Sim::new(with_settings("orpe", &[("orpe-beta", "10ms")]));
    sim.ok(1, "begin; claim k");
    let commit = sim.send(2, "begin; add k 1; commit");
    sim.settle();
    sim.sleep(Duration::from_millis(20));
    assert_eq!(rule(sim.reply(commit)), "wait-timeout");
}
