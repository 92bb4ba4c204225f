//! Retry tokens, and what age is good for.

use std::time::Duration;

use super::{open, rule};
use crate::sim::schedule::request;
use crate::txn::Age;
use crate::{Begin, Blob, Request};

/// The attempts that a transaction needs if a rival tries to spoil each of them.
fn attempts(level: &str, read: &str, write: &str, rival: &str) -> usize {
    let (mut sim, mut retry_token) = (open("a=0 n=0 x=0"), Blob::default());
    sim.ok(0, "rule n* reconcile");
    let Request::Begin(begin) = request(&format!("begin {level}")) else { panic!() };
    let mut rivals = Vec::new();
    let attempt = (1..=10).find(|_| {
        // No key stays hot, so only the token can help.
        sim.sleep_ms(2000);
        let begin = Begin { retry_token: retry_token.clone(), ..begin.clone() };
        sim.call(1, Request::Begin(begin)).unwrap();
        sim.ok(1, read);
        rivals.push(sim.send(0, rival));
        sim.settle();
        let outcome = sim.try_calls(1, &format!("{write}; commit"));
        outcome.map_err(|error| retry_token = error.conflict().unwrap().retry_token.clone()).is_ok()
    });
    rivals.into_iter().for_each(|rival| drop(sim.answer(rival)));
    sim.assert_clean();
    attempt.unwrap()
}

#[test]
fn whoever_retries_with_its_token_finishes() {
    for (level, read, write, rival) in [
        ("serializable", "get x", "put x=1", "put x=2"),
        ("serializable", "get n", "put n=1", "add n 1"),
        ("serializable", "scan p*", "put x=1", "put p=2 x=2"),
        ("snapshot", "get x", "put x=1", "put x=2"),
        ("snapshot", "get a", "put x=1", "put x=2"),
    ] {
        assert_eq!(attempts(level, read, write, rival), 5, "{level}: {read} against {rival}");
    }
}

#[test]
fn an_aged_scan_keeps_out_rows_beyond_those_that_it_has_locked() {
    let mut sim = open("x=0");
    sim.ok(1, "begin losses=4; scan p*");
    let insert = sim.waits(0, "put p7=1");
    sim.ok(0, "put q=1");
    sim.ok(1, "commit");
    assert_eq!(sim.answer(insert), "Written");
}

#[test]
fn a_long_transaction_is_aged_after_one_loss() {
    assert_eq!(attempts("serializable", "get a b c d e f g h x", "put x=1", "put x=2"), 2);
    let mut sim = open("r1=0 r2=0 r3=0 r4=0 r5=0 r6=0 r7=0 r8=0 x=0");
    sim.ok(1, "begin; scan ..");
    sim.ok(0, "put x=1");
    let error = sim.try_calls(1, "put x=2; commit").unwrap_err();
    assert!(
        Age::from_token(&error.conflict().unwrap().retry_token, Duration::ZERO, Default::default())
            .is_aged()
    );
}

#[test]
fn a_one_call_transaction_ages_inside_the_engine() {
    let mut sim = open("a=0 b=0");
    sim.ok(0, "rule * pessimistic");
    sim.ok(1, "begin; get b");
    let call = sim.waits(0, "put a=1 b=1");
    // The call is the younger, and loses. Its retry has lost more than a first attempt.
    sim.ok(1, "get a");
    let read = sim.waits(3, "begin; get a");
    sim.sleep_ms(1);
    sim.ok(1, "commit");
    assert_eq!((sim.answer(call), sim.answer(read)), ("Written".into(), "1".into()));
}

#[test]
fn a_deadlock_costs_its_youngest_member() {
    for (losses, victim) in [([0, 1], 0), ([1, 0], 1), ([0, 0], 1)] {
        let mut sim = open("a=0 b=0");
        sim.ok(2, &format!("begin losses={}; claim a", losses[0]));
        sim.ok(4, &format!("begin losses={}; claim b", losses[1]));
        let calls = [sim.waits(2, "claim b"), sim.send(4, "claim a")];
        sim.settle();
        assert_eq!(rule(sim.reply(calls[victim])), "deadlock");
        assert_eq!(sim.answer(calls[1 - victim]), "0");
    }
}

#[test]
fn a_deadlock_spares_a_member_that_only_stands_in_a_queue() {
    let mut sim = open("a=0 b=0");
    sim.ok(2, "begin losses=2; claim a");
    sim.ok(4, "begin losses=1; claim b");
    // A waiter that has been passed often enough stays ahead of younger ones, whatever they hold.
    sim.waits(12, "begin losses=3; claim a");
    let between = sim.waits(6, "begin losses=3; claim a");
    for txn in [8, 10] {
        sim.waits(txn, &format!("begin; claim own{txn}; claim a"));
    }
    // This makes it look again, and wait for the youngest of all.
    sim.ok(12, "abort");
    let closing = sim.waits(4, "claim a");
    assert_eq!(sim.ok(2, "claim b"), "0");
    assert_eq!(rule(sim.reply(closing)), "deadlock");
    assert!(sim.reply(between).is_none());
    assert_eq!(sim.machine.shared.status().aborts["deadlock"], 1);
}

#[test]
fn a_queue_serves_holders_of_other_keys_and_then_the_oldest_but_starves_nobody() {
    let mut sim = open("x=0");
    sim.ok(2, "begin; claim x");
    let mut waiting = vec![(4, sim.waits(4, "begin; claim x"))];
    waiting.push((6, sim.waits(6, "begin losses=1; claim x")));
    for txn in [8, 10, 12] {
        waiting.push((txn, sim.waits(txn, &format!("begin; claim own{txn}; claim x"))));
    }
    let mut order = vec![2];
    while !waiting.is_empty() {
        sim.ok(*order.last().unwrap(), "commit");
        let served = waiting.iter().position(|(_, tag)| sim.reply(*tag).is_some()).unwrap();
        order.push(waiting.remove(served).0);
    }
    assert_eq!(order, [2, 8, 10, 6, 4, 12]);
}

#[test]
fn a_reservation_outwaits_an_aged_reader_and_no_later_one() {
    let mut sim = open("a=0 n=5");
    sim.ok(0, "rule n* escrow min=0");
    sim.ok(1, "begin losses=4; get n");
    let commit = sim.waits(2, "begin; add n -1; commit");
    for _ in 0..4 {
        sim.sleep_ms(2000);
        sim.ok(1, "get a");
    }
    let age = Age { losses: 8, born: *sim.clock.0.lock() };
    let begin = Begin { retry_token: age.to_token(Duration::ZERO), ..Begin::default() };
    sim.call(3, Request::Begin(begin)).unwrap();
    let read = sim.waits(3, "get n");
    sim.ok(1, "commit");
    assert_eq!((sim.answer(commit), sim.answer(read)), ("Committed".into(), "5".into()));
}

#[test]
fn aged_scans_that_share_rows_take_turns() {
    let mut sim = open("p1=0 p2=0");
    sim.ok(1, "begin losses=4; scan p1..q");
    let scan = sim.waits(2, "begin losses=4; scan p2..q");
    sim.ok(1, "put p2=1; commit");
    assert_eq!(sim.answer(scan), "p2=1");
}
