//! The explorer's schedules, with transactions that have aged, and beside other runs of them.

use super::super::explore::{assert_passes, explore};
use super::super::scripts::has_refusal;
use crate::sim::run::{History, run};
use crate::sim::schedule::{LEVELS, Schedule, Step};
use crate::sim::{FLAPPING, config, generate, judge, scaled, with_settings};

fn random(seeds: u64) -> impl Iterator<Item = Schedule> {
    (0..seeds).map(|seed| generate::random(seed, &["serializable"]))
}

/// Keys turn hot and cold at random, and a third of the transactions are aged.
fn explore_aged(what: &str, schedules: impl Iterator<Item = Schedule>) {
    let aged = (0..).zip(schedules).map(|(seed, schedule)| generate::aged(schedule, seed));
    let (count, committed) = explore(&with_settings("adaptive", FLAPPING), aged);
    println!("{count} {what} with ageing, {:.1}% committed", committed * 100.0);
    assert!(committed > 0.6);
}

#[test]
fn random_schedules_with_ageing() {
    explore_aged("random schedules", random(scaled(10_000, "SENNITDB_SCHEDULES")));
}

#[test]
fn small_and_mixed_schedules_with_ageing() {
    let levels = [&["serializable"; 2][..], &LEVELS.map(|(name, _)| name)].concat();
    let seeds = 0..scaled(20_000, "SENNITDB_SCHEDULES") / 4;
    let mixed = seeds.map(|seed| generate::random(seed, &levels));
    explore_aged("small and mixed schedules", generate::triples().chain(mixed));
}

#[test]
fn it_refuses_no_more_schedules_than_ssn() {
    let refused = |protocol, schedules: &mut dyn Iterator<Item = Schedule>| {
        let config = config(protocol);
        schedules.filter(|schedule| has_refusal(&run(&config, schedule).unwrap())).count()
    };
    let [adaptive, ssn] = ["adaptive", "ssn"].map(|protocol| {
        let pairs = refused(protocol, &mut generate::pairs().step_by(7));
        [pairs, refused(protocol, &mut generate::triples()), refused(protocol, &mut random(3_000))]
    });
    println!("of pairs, triples and random schedules, adaptive refuses {adaptive:?}, ssn {ssn:?}");
    assert!(adaptive.iter().zip(ssn).all(|(adaptive, ssn)| *adaptive <= ssn && ssn > 0));
}

/// A read-only snapshot goes past the protocol, so it shows what happens with no reader at all.
#[test]
fn readers_of_other_keys_change_no_outcome() {
    let with_readers = |schedule: &Schedule, level: &str| {
        // Tests keep so few ranges that more than one would be merged.
        let has_ranges = ["scan", "clear"].iter().any(|verb| schedule.to_string().contains(verb));
        let reads = if has_ranges { "get 1 2 3 4 5 6" } else { "get 1 2 3 4 5; scan 6..7" };
        let mut mixed = Schedule { steps: Vec::new(), ..schedule.clone() };
        for (txn, step) in (10..100).zip(&schedule.steps) {
            let reader = format!("t{txn} begin {level} read-only; {reads}; commit");
            mixed.steps.push(step.clone());
            if matches!(step, Step::Txn { settles: true, .. }) {
                mixed.steps.extend(Schedule::parse(&reader).steps);
            }
        }
        run(&config("adaptive"), &mixed).unwrap().to_string()
    };
    for schedule in random(1_000) {
        let [tracked, unseen] = ["serializable", "snapshot"].map(|at| with_readers(&schedule, at));
        assert_eq!(tracked, unseen, "{schedule}");
    }
}

#[test]
fn the_judge_finds_an_aborted_attempt_that_read_two_states() {
    let script =
        Schedule::parse("data a=1 b=1\n t1 get a\n t2 put a=2 b=2; commit\n t1 get b; abort");
    assert_passes(&config("adaptive"), &script, &judge::check);
    let torn = History { protocol: "adaptive".into(), ..run(&config("rc-ssn"), &script).unwrap() };
    assert_eq!(judge::check(&torn), Err("t1 has read no one state".into()));
}
