//! When SSI aborts a pivot. It is always transaction 1, which reads `y` and writes `x`.

use super::*;
use crate::sim::with_settings;

const OUT: (u64, &str) = (3, "begin; put y=1; commit");

fn after(settings: &[(&str, &str)], steps: &[(u64, &str)]) -> Sim {
    let mut sim = Sim::new(with_settings("ssi", settings));
    sim.ok(0, "put a=0 x=0 y=0");
    sim.ok(1, "begin; get a");
    steps.iter().for_each(|(txn, calls)| _ = sim.ok(*txn, calls));
    sim
}

#[track_caller]
fn assert_aborts_at(steps: &[(u64, &str)], call: &str) {
    let mut sim = after(&[], steps);
    assert_eq!(rule(Some(sim.try_calls(1, call))), "dangerous-structure", "{steps:?} {call}");
}

/// An `in` that reads or scans, and that stays open or commits.
const INS: [&str; 4] = [
    "begin; get x",
    "begin; get x; put z=1; commit",
    "begin; scan x..y",
    "begin; scan x..y; put z=1; commit",
];

#[test]
fn a_pivot_that_has_written_aborts_at_the_read_that_meets_its_out() {
    for reader in INS {
        for read in ["get y", "scan y..z"] {
            assert_aborts_at(&[(1, "put x=1"), OUT, (2, reader)], read);
        }
    }
}

#[test]
fn a_pivot_whose_read_was_overwritten_aborts_at_the_write_that_meets_its_in() {
    for reader in INS {
        for read in ["get y", "scan y..z"] {
            assert_aborts_at(&[(1, read), OUT, (2, reader)], "put x=1");
        }
    }
}

#[test]
fn a_pivot_that_others_have_made_one_aborts_at_its_next_read() {
    assert_aborts_at(&[(1, "get y; put x=1"), (2, "begin; get x"), OUT], "get a");
    assert_aborts_at(&[OUT, (1, "get y; put x=1"), (2, "begin; get x")], "get a");
}

#[test]
fn a_pivot_with_many_writes_goes_round_them() {
    let writes = (1, "get y; put k1=1 k2=1 k3=1 k4=1 x=1");
    for key in ["k1", "k3", "x"] {
        let reader = format!("begin; get {key}");
        assert_aborts_at(&[OUT, writes, (2, &reader)], "get a; get a; get a; get a; get a");
    }
}

#[test]
fn a_structure_that_is_not_dangerous_aborts_nobody_early() {
    let write = (1, "put x=1");
    let harmless: [&[_]; 5] = [
        &[write, (2, "begin; get x; put z=1; commit"), OUT],
        &[write, (2, "begin read-only; get x"), OUT],
        &[write, (2, "begin; get x"), OUT, (2, "commit")],
        &[write, OUT, (2, "begin; get x; abort")],
        &[(1, "get y"), write, (2, "begin; get x"), (3, "begin; put y=1")],
    ];
    for steps in harmless {
        after(&[], steps).ok(1, "get y; put w=1; get a; commit");
    }
}

#[test]
fn an_older_pivot_is_spared_if_the_younger_is_the_victim() {
    let mut sim = after(&[("ssi-victim", "younger")], &[(1, "put x=1"), OUT, (2, "begin; get x")]);
    sim.ok(1, "get y; commit");
    assert_eq!(rule(Some(sim.try_calls(2, "put z=1"))), "dangerous-structure");
}
