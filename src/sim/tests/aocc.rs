//! How adaptive OCC chooses its validation.

use std::time::Duration;

use super::*;
use crate::sim::with_settings;

fn loaded(settings: &[(&str, &str)]) -> Sim {
    let mut sim = Sim::new(with_settings("aocc", settings));
    let rows: String = (0..100).map(|row| format!(" k{row:02}=0")).collect();
    sim.ok(0, &format!("put{rows}"));
    sim
}

/// Commits a transaction of `reads`, and returns the counters that this raised.
fn validations(sim: &mut Sim, reads: &str) -> String {
    let before = sim.machine.shared.status().protocol_counters;
    sim.ok(1, &format!("begin; {reads}; commit"));
    let after = sim.machine.shared.status().protocol_counters;
    let raised = after.into_iter().filter(|(name, count)| *count > before[name]);
    raised.map(|(name, _)| name.trim_end_matches("-validations")).collect::<Vec<_>>().join(" ")
}

/// Has three writers of 20 keys overlap each scan, until the costs are refreshed.
fn write_heavily(sim: &mut Sim) {
    let rows: String = (0..20).map(|row| format!(" w{row}=0")).collect();
    for _ in 0..10 {
        sim.ok(1, "begin; scan a..b");
        (0..3).for_each(|_| _ = sim.ok(0, &format!("put{rows}")));
        sim.ok(1, "commit");
    }
    refresh(sim);
}

fn refresh(sim: &mut Sim) {
    sim.sleep(Duration::from_secs(1));
    sim.ok(0, "get a");
}

#[test]
fn short_reads_validate_locally_and_long_scans_globally() {
    let mut sim = loaded(&[]);
    assert_eq!(validations(&mut sim, "get k01 k02 absent"), "local-key");
    assert_eq!(validations(&mut sim, "scan k01..k03"), "local-leaf");
    assert_eq!(validations(&mut sim, "scan k*"), "global");
    assert_eq!(
        validations(&mut sim, "get a; scan k01..k03; scan k5..l"),
        "global local-key local-leaf"
    );
}

#[test]
fn the_choice_follows_the_write_traffic_once_it_is_refreshed() {
    let mut sim = loaded(&[]);
    assert_eq!(validations(&mut sim, "scan k00..k20"), "global");
    refresh(&mut sim);
    write_heavily(&mut sim);
    assert_eq!(validations(&mut sim, "scan k00..k20"), "local-leaf");
    assert_eq!(validations(&mut sim, "scan k*"), "global");
    refresh(&mut sim);
    assert_eq!(validations(&mut sim, "scan k00..k20"), "global");

    let mut sim = loaded(&[("aocc-refresh", "1h")]);
    write_heavily(&mut sim);
    assert_eq!(validations(&mut sim, "scan k00..k20"), "global");
}

#[test]
fn a_setting_forces_the_choice() {
    for (mode, keys, mixed) in [
        ("local", "local-key", "local-key local-leaf"),
        ("global", "global", "global"),
        ("per-transaction", "local-key", "global"),
    ] {
        let mut sim = loaded(&[("aocc-validation", mode)]);
        assert_eq!(validations(&mut sim, "get k01"), keys);
        assert_eq!(validations(&mut sim, "scan k*; get a"), mixed);
    }
}

#[test]
fn an_insert_into_a_leaf_of_a_scan_has_it_run_again() {
    for (write, expected) in [("k50x", "local-leaf"), ("k03", "local-leaf"), ("k", "local-scan")] {
        let mut sim = loaded(&[]);
        assert_eq!(validations(&mut sim, &format!("scan k00..k02; put {write}=1")), expected);
    }
}

#[test]
fn the_rows_and_the_leaves_of_a_scan_show_each_change_to_its_result() {
    for scan in ["scan k10..k20", "scan k10..k20 reverse", "scan k10..k20 values=1..2"] {
        // A new key, one that was listed before the scan, and one that had a value.
        for key in ["k10x", "k19x", "k15x", "k10", "k19"] {
            let mut sim = loaded(&[("aocc-validation", "local")]);
            sim.ok(2, "begin; put k15x=2");
            sim.ok(1, &format!("begin; {scan}; put w=1"));
            sim.ok(0, &format!("put {key}=1"));
            assert_eq!(rule(Some(sim.try_calls(1, "commit"))), "stale-read", "{scan}, {key}");
        }
    }
}

#[test]
fn a_selective_filter_does_not_make_a_long_scan_cheap_to_repeat() {
    assert_eq!(validations(&mut loaded(&[]), "scan k* values=7..8"), "global");
}

#[test]
fn an_autocommit_scan_is_not_starved_by_writers() {
    let mut sim = loaded(&[]);
    let scan = sim.send(0, "scan k*");
    for _ in 0..60 {
        sim.send(0, "add k00 1");
        sim.step();
    }
    sim.flush();
    assert!(sim.reply(scan).unwrap().is_ok());
}

#[test]
fn the_choice_is_made_again_at_the_commit_from_the_writers_that_were_met() {
    for (writers, expected) in [(2, "global-validations"), (30, "local-leaf-validations")] {
        let mut sim = loaded(&[]);
        sim.ok(1, "begin; scan k00..k10");
        (0..writers).for_each(|_| _ = sim.ok(0, "put w=0"));
        sim.ok(1, "commit");
        let counters = sim.machine.shared.status().protocol_counters;
        assert_eq!((counters[expected], counters["ring-outlived"]), (1, 0));
    }
}

#[test]
fn write_sets_beyond_their_share_of_memory_are_dropped_and_the_scan_is_run_again() {
    let mut config = with_settings("aocc", &[("aocc-validation", "global")]);
    config.limits.memory_bytes = 256 * 1024;
    let mut sim = Sim::new(config);
    sim.ok(1, "begin; scan a..b");
    (0..2).for_each(|_| _ = sim.ok(0, &format!("put {}=0", "w".repeat(5000))));
    sim.ok(1, "commit");
    assert_eq!(sim.machine.shared.status().protocol_counters["ring-outlived"], 1);
}
