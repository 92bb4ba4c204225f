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
