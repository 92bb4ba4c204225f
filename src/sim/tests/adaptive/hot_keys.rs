//! Keys that turn hot and cool again, and the locks on them.

use super::{Sim, open, rule};
use crate::{ErrorKind, KeyClass};

fn explained(sim: &Sim, key: &str) -> (KeyClass, &'static str) {
    let hot = sim.machine.shared.hot_keys(100).into_iter().find(|hot| *hot.key == *key.as_bytes());
    hot.and_then(|hot| hot.class.zip(hot.reason)).unwrap()
}

#[test]
fn readers_queue_for_a_key_that_keeps_losing_updates_until_it_cools() {
    let mut sim = open("a=0 x=0");
    sim.heat("x");
    assert_eq!(
        explained(&sim, "x"),
        (KeyClass::Pessimistic, "its readers write it, and kept colliding")
    );
    // A queue keeps it hot for longer than the losses alone would.
    for round in 1..=5 {
        sim.ok(1, "begin; get x");
        let read = sim.waits(2, "begin; get a x");
        sim.ok(1, &format!("put a={round} x={round}; commit"));
        assert_eq!(sim.answer(read), format!("{round} {round}"));
        sim.ok(2, "put x=0; commit");
        sim.sleep_ms(1500);
    }
    sim.sleep_ms(500);
    assert_eq!(explained(&sim, "x").0, KeyClass::Optimistic);
    sim.collide("get x", "put x=0");
    let counters = sim.machine.shared.status().protocol_counters;
    assert_eq!((counters["keys-turned-hot"], counters["hot-key-locks"]), (1, 10));
    sim.assert_clean();
}

#[test]
fn a_call_holds_no_hot_key_while_it_waits_for_another_but_is_not_passed_for_ever() {
    let mut sim = open("w=0 x=0");
    sim.heat("w");
    sim.heat("x");
    sim.ok(1, "begin; get x");
    let both = sim.waits(2, "begin; get w x");
    sim.ok(3, "begin; get w");
    sim.ok(1, "commit; begin; get x");
    sim.ok(3, "commit");
    // It has found a key taken twice, so now it keeps the one that is free.
    let late = sim.waits(3, "begin; get w");
    sim.ok(1, "commit");
    assert_eq!(sim.answer(both), "0 0");
    sim.ok(2, "put w=2; commit");
    assert_eq!(sim.answer(late), "2");
}

#[test]
fn an_idle_holder_is_aborted_for_a_waiter_outside_its_queue_too() {
    let mut sim = open("w=0 x=0");
    sim.heat("w");
    sim.heat("x");
    sim.ok(1, "begin; get x");
    let both = sim.waits(2, "begin; get w x");
    sim.sleep_ms(200);
    assert_eq!(sim.answer(both), "0 0");
}

#[test]
fn the_blame_goes_to_the_key_that_was_read_and_written() {
    let mut sim = open("a=0 x=0");
    for _ in 0..2 {
        sim.ok(1, "begin; get a x; put x=1");
        sim.ok(0, "put a=2");
        sim.ok(0, "put x=2");
        let error = sim.refused(1, "commit", ErrorKind::Aborted);
        assert_eq!(*error.conflict().unwrap().key, *b"x");
    }
    assert_eq!(explained(&sim, "x").0, KeyClass::Pessimistic);
    sim.ok(1, "begin; get a");
    sim.ok(2, "begin; get a");
}

#[test]
fn a_key_that_most_readers_leave_alone_is_not_locked() {
    let mut sim = open("x=0");
    sim.heat("x");
    (0..20).for_each(|_| drop(sim.ok(1, "begin; get x; commit")));
    assert_eq!(explained(&sim, "x"), (KeyClass::Optimistic, "most of its readers do not write it"));
    sim.collide("get x", "put x=1");
}

#[test]
fn read_only_long_and_read_committed_transactions_do_not_queue() {
    let mut sim = open("x=0");
    sim.heat("x");
    sim.ok(1, "begin; get x");
    sim.ok(2, "begin read-only; get x; commit");
    sim.ok(2, "begin read-committed; get x; commit");
    sim.ok(2, "begin; get x y1 y2 y3 y4 y5 y6 y7 y8; commit");
}

#[test]
fn takers_from_the_head_of_a_queue_come_to_take_turns() {
    let mut sim = open("q1=a q2=b q3=c q4=d");
    sim.collide("scan q* limit=1", "delete q1");
    sim.collide("scan q* limit=1", "delete q2");
    sim.ok(1, "begin; scan q* limit=1");
    let scan = sim.waits(2, "begin; scan q* limit=1");
    sim.ok(1, "delete q3; commit");
    assert_eq!(sim.answer(scan), "q4=d ...");
    sim.ok(2, "delete q4; commit");
    sim.assert_clean();
}

#[test]
fn a_blind_commit_waits_for_a_holder_with_none_of_its_keys_staged() {
    let mut sim = open("a=0 x=0");
    sim.heat("x");
    sim.ok(1, "begin; get x");
    let commit = sim.waits(2, "begin; put a=2 x=2; commit");
    assert_eq!(sim.ok(0, "get a x"), "0 0");
    sim.ok(1, "put x=1; commit");
    assert_eq!((sim.answer(commit), sim.ok(0, "get a x")), ("Committed".into(), "2 2".into()));
    sim.assert_clean();
}

#[test]
fn an_idle_holder_is_aborted_once_others_wait_and_gets_longer_each_time() {
    for (losses, patience_ms, shown) in
        [(0, 200, "200ms"), (2, 800, "800ms"), (8, 2500, "2s 500ms")]
    {
        let mut sim = open("x=0");
        sim.heat("x");
        sim.ok(1, &format!("begin losses={losses}; get x"));
        let read = sim.waits(2, "begin; get x");
        sim.sleep_ms(patience_ms - 1);
        assert!(sim.reply(read).is_none());
        sim.sleep_ms(1);
        assert_eq!(sim.answer(read), "0");
        let error = sim.refused(1, "commit", ErrorKind::Aborted).to_string();
        assert!(error.starts_with("idle-holder on key \"x\"") && error.contains(shown), "{error}");
    }
}

#[test]
fn an_idle_holder_keeps_a_lock_that_nobody_wants_or_that_it_asked_for() {
    let mut sim = open("x=0");
    sim.heat("x");
    sim.ok(1, "begin; get x");
    sim.sleep_ms(1000);
    sim.ok(1, "put x=1; commit");
    sim.ok(1, "begin; claim x");
    let read = sim.waits(2, "begin; get x");
    sim.sleep_ms(5000);
    assert_eq!(rule(sim.reply(read)), "wait-timeout");
    sim.ok(1, "put x=2; commit");
}

#[test]
fn those_who_come_to_a_large_commit_go_on_when_it_steps_back() {
    let mut sim = open("a=0");
    sim.ok(1, "begin; claim z");
    let keys = ('a'..='z').map(|key| format!(" {key}=1")).collect::<String>();
    sim.ok(2, &format!("begin; put{keys}"));
    let commit = sim.send(2, "commit");
    let reads = [(); 20].map(|()| {
        sim.step();
        sim.send(0, "get a")
    });
    sim.settle();
    assert_eq!(reads.map(|read| sim.answer(read)), ["0"; 20]);
    sim.ok(1, "commit");
    assert_eq!(sim.answer(commit), "Committed");
}

#[test]
fn a_call_that_has_waited_long_for_free_keys_joins_the_queue() {
    let mut sim = open("w=0 x=0");
    sim.heat("w");
    sim.heat("x");
    sim.ok(1, "begin; get x");
    let both = sim.waits(2, "begin; get w x");
    let next = sim.waits(3, "begin losses=1; get x");
    sim.sleep_ms(100);
    sim.ok(1, "commit");
    sim.answer(next);
    sim.waits(5, "begin; get x");
    sim.ok(3, "commit");
    assert_eq!(sim.answer(both), "0 0");
}

#[test]
fn a_holder_is_spared_once_its_waiter_has_gone_or_if_it_has_asked_for_a_lock() {
    let mut sim = open("x=0");
    sim.heat("x");
    sim.ok(1, "begin; get x");
    sim.waits(2, "begin; get x");
    sim.ok(2, "abort");
    sim.sleep_ms(1000);
    sim.ok(1, "commit; begin losses=4; claim x");
    sim.waits(2, "begin; claim x");
    sim.sleep_ms(4000);
    sim.ok(1, "commit");
}

#[test]
fn a_long_read_locks_no_hot_key_whatever_rules_there_are() {
    let mut sim = open("x=0");
    sim.ok(0, "rule other* min=0");
    sim.heat("x");
    sim.ok(1, "begin; get a b c d e f g h x");
    sim.ok(2, "begin; get x");
}

#[test]
fn a_scan_over_ones_own_blind_write_loses_no_update() {
    let mut sim = open("a=0 k=0");
    sim.ok(1, "begin; get a");
    sim.ok(0, "put k=1");
    sim.ok(0, "put a=1");
    sim.ok(1, "put k=2; scan k*; put k=3; commit");
}
