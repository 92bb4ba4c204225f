//! Parking, deadlines and fairness.

use std::time::Duration;

use super::*;
use crate::runtime::stepper::Next;

#[test]
fn a_waiter_delays_nobody_else_and_gives_up_at_its_deadline() {
    let mut sim = Sim::new(config("ssn"));
    sim.ok(2, "begin label=silent; put k=2");
    let waiting = sim.send(1, "begin; put k=1");
    assert_eq!(sim.ok(3, "begin; put other=3; commit"), "Committed");
    sim.sleep(Duration::from_millis(4999));
    assert!(sim.reply(waiting).is_none());
    sim.sleep(Duration::from_millis(1));
    let error = sim.reply(waiting).unwrap().unwrap_err();
    let conflict = error.conflict().unwrap();
    assert_eq!((conflict.rule, conflict.other_label.as_deref()), ("wait-timeout", Some("silent")));
    sim.ok(2, "commit");
    sim.assert_clean();
}

#[test]
fn a_deadlock_is_broken_at_once_by_whoever_closes_it() {
    let mut sim = Sim::new(config("ssn"));
    for (txn, key) in [(1, "a"), (2, "b"), (3, "c")] {
        sim.ok(txn, &format!("begin; put {key}=0"));
    }
    let first = sim.send(1, "put b=1; commit");
    let second = sim.send(2, "put c=2; commit");
    sim.settle();
    let third = sim.send(3, "put a=3");
    sim.settle();
    assert_eq!(rule(sim.reply(third)), "deadlock");
    assert!(sim.reply(first).unwrap().is_ok() && sim.reply(second).unwrap().is_ok());
    assert_eq!(sim.ok(0, "scan .."), "a=0 b=1 c=2");
}

#[test]
fn transactions_that_claim_a_hot_key_first_queue_instead_of_aborting() {
    let mut sim = Sim::new(config("ssn"));
    for txn in 1..=20 {
        sim.send(txn, "begin; claim hot; add hot 1");
        sim.work();
    }
    for txn in 1..=20 {
        sim.ok(txn, "commit");
    }
    assert_eq!(sim.ok(0, "get hot"), "20");
}

#[test]
fn an_abort_does_not_queue_behind_a_waiting_call_but_does_behind_a_commit() {
    let mut sim = Sim::new(config("ssn"));
    sim.ok(1, "begin; put k=1");
    let waiting = sim.send(2, "begin; put k=2");
    assert_eq!(sim.ok(2, "abort"), "Aborted");
    assert_eq!(sim.reply(waiting).unwrap().unwrap_err().kind(), ErrorKind::NotFound);

    let commit = sim.send(3, "begin; put k=3; commit");
    sim.send(3, "abort");
    sim.settle();
    sim.ok(1, "abort");
    assert_eq!(sim.reply(commit).unwrap().unwrap(), Response::Committed);
}

#[test]
fn an_autocommit_call_is_retried_inside_the_engine() {
    let mut sim = Sim::new(config("ssn"));
    sim.ok(0, "put a=0");
    sim.ok(1, "begin; put a=1 b=1");
    let clear = sim.send(0, "clear a..z");
    sim.settle();
    sim.ok(1, "commit");
    assert_eq!(sim.reply(clear).unwrap().unwrap(), Response::Written);
    assert_eq!(sim.machine.shared.status().aborts, [("write-conflict", 1)].into());
    assert_eq!(sim.ok(0, "scan .."), "");
}

#[test]
fn a_long_scan_yields_to_short_work_on_its_worker() {
    for mut sim in each_protocol().map(Sim::new) {
        let rows: String = (0..100).map(|row| format!(" k{row}=0")).collect();
        sim.ok(0, &format!("put{rows}"));
        let long = sim.send(1, "begin; scan k*");
        let short = sim.send(3, "begin; get a");
        sim.step();
        assert!(sim.reply(short).is_some() && sim.reply(long).is_none());
    }
}

#[test]
fn an_idle_engine_asks_for_no_step() {
    for mut sim in each_protocol().map(Sim::new) {
        sim.ok(1, "begin; scan ..; get absent; put a=1; delete b; commit");
        sim.collect();
        assert_eq!(sim.step(), Next::OnMessage);
        assert!(sim.machine.workers.iter_mut().all(|worker| worker.collect() == Next::OnMessage));
    }
}

#[test]
fn a_guest_does_short_work_and_leaves_long_work_to_the_workers_thread() {
    let mut sim = Sim::new(config("ssn"));
    let large = format!("begin; put k={}; commit", "v".repeat(100_000));
    let many = format!("get{}", " a".repeat(5000));
    for (txn, calls, is_short) in
        [(2, "begin; get a b c d e; put k=1; commit", true), (2, &large, false), (0, &many, false)]
    {
        let last = sim.send(txn, calls);
        let next = sim.machine.workers[0].host_guest();
        sim.flush();
        assert_eq!((sim.reply(last).is_some(), next != Next::Now), (is_short, is_short));
        sim.settle();
        assert!(is_short || sim.reply(last).unwrap().is_ok());
    }
}

#[test]
fn a_deadlock_behind_a_waiter_that_has_aborted_is_found_at_once() {
    let mut sim = Sim::new(config("2pl"));
    sim.ok(4, "begin; put m=4");
    sim.ok(1, "begin; get k");
    for (txn, call) in [(2, "put k=2"), (3, "get k")] {
        sim.send(txn, &format!("begin; {call}"));
        sim.settle();
    }
    sim.send(4, "put k=4");
    sim.settle();
    sim.ok(2, "abort");
    assert_eq!(rule(Some(sim.try_calls(1, "put m=1"))), "deadlock");
}

#[test]
fn calls_that_list_the_same_keys_in_different_orders_do_not_deadlock() {
    for config in each_protocol() {
        for calls in [
            ["get a b", "get b a"],
            ["claim a b", "claim b a"],
            ["put a=1 b=1", "put b=2 a=2"],
            ["add a 1 b 1", "add b 1 a 1"],
        ] {
            let mut sim = Sim::new(config.clone());
            sim.ok(0, "rule * pessimistic");
            // It makes both wait, so that each would get its first key at the same time.
            sim.ok(3, "begin; claim a b");
            for (txn, call) in (1..).zip(calls) {
                sim.send(txn, &format!("begin; {call}; commit"));
            }
            sim.settle();
            sim.ok(3, "abort");
            let status = sim.machine.shared.status();
            let deadlocks = ["deadlock", "cycle"].map(|rule| status.aborts.contains_key(rule));
            assert_eq!(
                (deadlocks, status.open_transactions),
                ([false; 2], 0),
                "{} {calls:?}",
                config.protocol
            );
        }
    }
}

#[test]
fn keys_are_taken_in_key_order_but_mean_what_the_call_listed() {
    let mut sim = Sim::new(config("rc-ssn"));
    let calls = ["put c=1 a=1", "add c 1", "clear a..c", "put b=3", "add a 4", "put b=5"];
    let mutations = calls.into_iter().flat_map(|call| match request(call) {
        crate::Request::Write(mutations) => mutations,
        _ => unreachable!(),
    });
    sim.call(0, crate::Request::Write(mutations.collect())).unwrap();
    assert_eq!(sim.ok(0, "get c x a b a"), "2 - 4 5 4");
}

#[test]
fn under_orpe_a_scan_locks_no_pessimistic_row_and_is_validated_instead() {
    let mut sim = Sim::new(config("orpe"));
    sim.ok(0, "put p=1; rule p* pessimistic");
    sim.ok(1, "begin; scan p*; put q=1");
    sim.ok(2, "begin; add p 1; commit");
    assert_eq!(rule(Some(sim.try_calls(1, "commit"))), "stale-read");
}
