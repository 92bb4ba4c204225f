//! Transactions that only read: what they may cost others, and others them.

use super::*;
use crate::sim::with_settings;

fn rows(count: usize) -> String {
    (0..count).map(|row| format!(" k{row:03}=0")).collect()
}

#[test]
fn a_one_call_read_gets_the_committed_values_past_an_idle_writer() {
    for mut sim in each_variant().map(Sim::new) {
        sim.ok(0, "put a=1 b=1");
        sim.ok(1, "begin; put a=2 c=2; delete b");
        let seen = ["get a", "get c b a", "scan .."].map(|read| sim.ok(0, read));
        assert_eq!(seen, ["1", "- 1 1", "a=1 b=1"]);
        sim.ok(1, "commit");
        assert_eq!(sim.machine.shared.status().aborts.len(), 0);
        sim.assert_clean();
    }
}

#[test]
fn a_long_one_call_scan_finishes_beside_writers_that_keep_missing_commits() {
    for mut sim in each_variant().map(Sim::new) {
        sim.ok(0, &format!("put x=0{}", rows(100)));
        let scan = sim.send(0, "scan k*");
        for round in 1..=200 {
            // Each writer of the range comes before an earlier commit, where the protocol lets it.
            let writer = 2 * round + 1;
            sim.send(writer, "begin; get x");
            sim.step();
            sim.send(1001, &format!("begin; put x={round} k000={round}; commit"));
            sim.step();
            sim.send(writer, &format!("put k099={round}; commit"));
            sim.step();
        }
        sim.flush();
        let Response::Page { entries, .. } = sim.reply(scan).unwrap().unwrap() else { panic!() };
        assert_eq!(entries.len(), 100, "{}", sim.config.protocol);
    }
}

#[test]
fn a_short_reader_does_not_abort_the_writer_of_other_keys() {
    for protocol in ["ssn", "rc-ssn", "ssi"] {
        for (txn, read) in [
            (2, "begin read-only; get z"),
            (2, "begin read-only; get z; commit"),
            (0, "get z x"),
            (0, "scan z*"),
        ] {
            let mut sim = Sim::new(config(protocol));
            sim.ok(1, "begin; get x");
            sim.ok(0, "put x=1");
            sim.ok(txn, read);
            assert_eq!(sim.ok(1, "put y=1; commit"), "Committed");
        }
    }
}

#[test]
fn a_writer_gives_way_to_a_short_reader_of_its_own_keys() {
    for mut sim in ["ssn", "rc-ssn", "ssi"].map(config).map(Sim::new) {
        sim.ok(1, "begin; get x");
        sim.ok(0, "put x=1");
        sim.ok(2, "begin read-only; get x y");
        sim.refused(1, "put y=1; commit", ErrorKind::Aborted);
        assert_eq!(sim.ok(2, "commit"), "Committed");
    }
}

#[test]
fn a_long_reader_is_protected_at_the_cost_of_the_writer_unless_a_setting_says_otherwise() {
    for (setting, reads, is_protected) in [
        ("long", "get x a", false),
        ("long", "get x a b c d", true),
        ("true", "get x", true),
        ("false", "get x a b c d", false),
    ] {
        let mut sim = Sim::new(with_settings("rc-ssn", &[("ssn-safe-snapshots", setting)]));
        sim.ok(1, "begin; get x");
        sim.ok(0, "put x=1");
        sim.ok(2, &format!("begin read-only; {reads}"));
        let writer = sim.try_calls(1, "put y=1; commit");
        let reader = sim.try_calls(2, "get y; commit");
        assert_eq!((reader.is_ok(), writer.is_ok()), (is_protected, !is_protected), "{setting}");
    }
}

#[test]
fn an_early_commit_can_be_read_and_overwritten_while_its_ancestor_is_idle() {
    let mut sim = Sim::new(config("msgt"));
    sim.ok(2, "begin read-only; get y");
    sim.ok(1, "begin read-committed; put y=1 z=1; commit");
    assert_eq!(sim.ok(0, "get z"), "1");
    assert_eq!(sim.ok(4, "begin; get z; commit"), "Committed");
    assert_eq!(sim.ok(1, "begin; add z 1; commit"), "Committed");
    assert_eq!(sim.ok(2, "commit"), "Committed");
    sim.assert_clean();
}

#[test]
fn an_idle_ancestor_is_aborted_once_too_many_linger_behind_it() {
    let mut sim = Sim::new(config("msgt"));
    sim.ok(2, "begin read-only; get y");
    sim.ok(1, "begin read-committed; put y=1 z=1; commit");
    for _ in 0..10 {
        sim.ok(1, "begin; add z 1; commit");
    }
    assert_eq!(rule(Some(sim.try_calls(2, "commit"))), "overtaken");
    sim.assert_clean();
}

#[test]
fn edges_from_many_ancestors_count_toward_what_may_linger() {
    let mut sim = Sim::new(config("msgt"));
    (1..=30).for_each(|txn| drop(sim.ok(2 * txn, "begin; get y")));
    sim.ok(1, "begin read-committed; put y=1; commit");
    sim.ok(1, "begin; get y; commit");
    assert_eq!(rule(Some(sim.try_calls(2, "commit"))), "overtaken");
}

#[test]
fn an_early_commit_that_a_new_rule_refuses_waits_for_no_ancestor() {
    let mut sim = Sim::new(config("msgt"));
    sim.ok(2, "begin; get y");
    sim.ok(1, "begin read-committed; put y=1; commit");
    sim.ok(4, "begin; get y; put n=-1");
    sim.ok(0, "rule n* min=0");
    sim.refused(4, "commit", ErrorKind::FailedPrecondition);
}
