//! The snapshot that moves, and the place of a read-only transaction.

use super::open;
use crate::ErrorKind::{Aborted, FailedPrecondition};

#[test]
fn a_snapshot_moves_until_something_that_was_read_changes() {
    for first in ["get a", "scan a..b"] {
        let mut sim = open("a=1 b=1 c=1");
        sim.ok(1, &format!("begin; {first}"));
        sim.ok(0, "put b=2");
        assert_eq!(sim.ok(1, "get b"), "2");
        sim.ok(0, "put a=3 c=3");
        assert_eq!(sim.ok(1, "get a c"), "1 1");
        sim.ok(1, "commit");
        sim.assert_clean();
    }
}

#[test]
fn at_the_snapshot_level_it_stands_still() {
    let mut sim = open("a=1 b=1");
    sim.ok(1, "begin snapshot; get a");
    sim.ok(0, "put b=2");
    assert_eq!(sim.ok(1, "get b"), "1");
    let error = sim.refused(1, "put b=3", Aborted);
    assert_eq!(error.conflict().unwrap().rule, "write-conflict");
}

#[test]
fn blind_writers_neither_wait_nor_abort() {
    let mut sim = open("a=1 x=1");
    sim.ok(1, "begin; get a; put x=2");
    sim.ok(2, "begin; get a; put x=3; commit");
    sim.ok(1, "commit");
    assert_eq!(sim.ok(0, "get x"), "2");
}

#[test]
fn a_read_never_shows_an_add_on_a_value_that_it_does_not_fit() {
    let mut sim = open("a=1 stock=0");
    sim.ok(0, "rule stock* escrow min=0");
    sim.ok(1, "begin; get a");
    sim.ok(0, "put a=2 stock=10");
    sim.ok(1, "add stock -5");
    sim.refused(1, "get stock", Aborted);
}

#[test]
fn an_add_is_refused_only_if_the_other_reads_fit_the_value_that_it_met() {
    for (class, last) in [("reconcile", "commit"), ("escrow", "commit"), ("reconcile", "peek n")] {
        for (rival, outcome) in [("put n=0", FailedPrecondition), ("put a=2 n=0", Aborted)] {
            let mut sim = open("a=1 n=5");
            sim.ok(0, &format!("rule n* {class} min=0"));
            sim.ok(1, "begin; get a");
            sim.ok(0, rival);
            sim.refused(1, &format!("add n -5; {last}"), outcome);
        }
    }
}

/// Transaction 1 has missed a commit, and so comes before the reader, which has seen that commit.
fn reader_after_a_missed_commit(reads: &str) -> super::Sim {
    let mut sim = open("x=0 y=0 z=0");
    sim.ok(1, "begin; get x");
    sim.ok(0, "put x=1");
    sim.ok(2, &format!("begin read-only; {reads}"));
    sim
}

#[test]
fn a_reader_of_any_length_leaves_other_keys_to_their_writers_and_then_sees_them() {
    for reads in ["get x", "get p q r s t u v w x z", "scan ..y"] {
        for later in ["get y", "scan y..z"] {
            let mut sim = reader_after_a_missed_commit(reads);
            sim.ok(1, "put y=1; commit");
            assert!(sim.ok(2, later).ends_with('1'));
            sim.ok(2, "commit");
            sim.assert_clean();
        }
    }
}

#[test]
fn a_writer_cannot_go_before_a_reader_of_its_key() {
    for reads in ["get x y", "scan ..", "get x y; commit", "scan ..; commit"] {
        reader_after_a_missed_commit(reads).refused(1, "put y=1; commit", Aborted);
    }
}

#[test]
fn an_old_stamp_counts_against_no_other_key_while_a_commit_can_land_before_it() {
    for reads in ["get m", "scan m..n"] {
        let mut sim = reader_after_a_missed_commit(&format!("{reads}; commit"));
        sim.ok(3, "begin; get y");
        sim.ok(1, "put y=1; commit");
        sim.collect();
        sim.ok(3, "put new=1; commit");
        sim.assert_clean();
    }
}

#[test]
fn below_serializable_an_add_to_a_counter_loses_no_update() {
    let mut sim = open("a=0 n=0");
    sim.ok(0, "rule n* reconcile");
    sim.ok(1, "begin read-committed; claim n");
    let add = sim.waits(0, "add n 1");
    sim.ok(1, "put n=10; commit");
    assert_eq!((sim.answer(add), sim.ok(0, "get n")), ("Written".into(), "11".into()));

    sim.ok(1, "begin snapshot; get n; add n 1");
    sim.ok(0, "add n 1");
    sim.refused(1, "commit", Aborted);
}

#[test]
fn a_snapshot_writer_that_locks_a_staged_key_does_not_overwrite_that_commit() {
    let keys = ('a'..='z').map(|key| format!(" {key}=1")).collect::<String>();
    for steps in 1..10 {
        let mut sim = open("a=0");
        sim.ok(1, "begin snapshot; get a");
        sim.ok(2, &format!("begin; put{keys}"));
        sim.send(2, "commit");
        (0..steps).for_each(|_| _ = sim.step());
        sim.refused(1, "put a=2; commit", Aborted);
    }
}
