//! The explorer: it runs schedules on the real engine, has them judged, and shrinks a failure to
//! a script. `SENNITDB_SCHEDULES` sets the number of random schedules for each protocol, and
//! `SENNITDB_PROTOCOLS` names the protocols to explore.

use std::collections::BTreeSet;
use std::panic::catch_unwind;

use super::{chosen_variants, generate, scaled, thinning};
use crate::sim::judge::{self, Anomaly};
use crate::sim::run::{History, Observed, run};
use crate::sim::schedule::{LEVELS, Schedule, Step};
use crate::{Config, Isolation, Request};

type Check<'a> = &'a (dyn Fn(&History) -> Result<(), String> + std::panic::RefUnwindSafe);

fn try_schedule(config: &Config, schedule: &Schedule, check: Check) -> Result<History, String> {
    let attempt = catch_unwind(|| {
        let history = run(config, schedule)?;
        check(&history).map_err(|fault| format!("{fault}\n{history}"))?;
        Ok(history)
    });
    attempt.unwrap_or_else(|_| Err("it panics".into()))
}

/// Runs a schedule that must pass `check`, and otherwise panics with its smallest failing part.
pub(super) fn assert_passes(config: &Config, schedule: &Schedule, check: Check) -> History {
    try_schedule(config, schedule, check).unwrap_or_else(|_| {
        let (smallest, fault) = shrink(&|it| try_schedule(config, it, check), schedule);
        panic!(
            "{} {:?} fails on this script:\n\n{smallest}\n{fault}",
            config.protocol, config.settings
        )
    })
}

/// Drops transactions, steps and data from a failing schedule for as long as it still fails.
pub(super) fn shrink(
    attempt: &dyn Fn(&Schedule) -> Result<History, String>,
    schedule: &Schedule,
) -> (Schedule, String) {
    let without = |drops: &dyn Fn(usize, &Step) -> bool| {
        let steps = schedule.steps.iter().enumerate().filter(|(index, step)| !drops(*index, step));
        Schedule { steps: steps.map(|(_, step)| step.clone()).collect(), ..schedule.clone() }
    };
    let txns: BTreeSet<_> = schedule.steps.iter().map(Step::txn).collect();
    let fewer_txns = txns.into_iter().map(|txn| without(&|_, step| step.txn() == txn));
    let fewer_steps =
        (0..schedule.steps.len()).map(|dropped| without(&|index, _| index == dropped));
    let less_data = schedule.data.keys().map(|key| {
        let mut smaller = schedule.clone();
        smaller.data.remove(key);
        smaller
    });
    match fewer_txns.chain(fewer_steps).chain(less_data).find(|smaller| attempt(smaller).is_err()) {
        Some(smaller) => shrink(attempt, &smaller),
        None => (schedule.clone(), attempt(schedule).err().unwrap()),
    }
}

/// Returns how many schedules were run, and the share of their transactions that committed.
pub(super) fn explore(config: &Config, schedules: impl Iterator<Item = Schedule>) -> (u64, f64) {
    let (mut count, mut txns, mut committed) = (0, 0, 0);
    for schedule in schedules {
        let history = assert_passes(config, &schedule, &judge::check);
        count += 1;
        txns += history.txns.len();
        committed += history.txns.iter().filter(|txn| txn.committed.is_some()).count();
    }
    (count, committed as f64 / txns as f64)
}

/// Refusing everything would be serializable too, so most transactions must commit.
/// Two threads share the protocols, so that the longest test does not end the run on one core.
fn explore_each_protocol<I: Iterator<Item = Schedule>>(
    what: &str,
    schedules: impl Fn() -> I + Sync,
) {
    let explore_half = |first| {
        chosen_variants().skip(first).step_by(2).for_each(|config| {
            let (count, committed) = explore(&config, schedules());
            let Config { protocol, settings, .. } = config;
            println!(
                "{protocol} {settings:?}: {count} {what}, {:.1}% committed",
                committed * 100.0
            );
            assert!(committed > 0.6);
        })
    };
    std::thread::scope(|threads| {
        threads.spawn(|| explore_half(1));
        explore_half(0);
    });
}

#[test]
fn every_interleaving_of_two_small_transactions() {
    explore_each_protocol("pairs", || generate::pairs().step_by(thinning() as usize));
}

#[test]
fn every_interleaving_of_three_transactions() {
    explore_each_protocol("triples", || generate::triples().step_by(thinning() as usize));
}

#[test]
fn random_serializable_schedules() {
    let seeds = 0..scaled(5_000 / thinning(), "SENNITDB_SCHEDULES");
    explore_each_protocol("random schedules", || {
        seeds.clone().map(|seed| generate::random(seed, &["serializable"]))
    });
}

#[test]
fn random_schedules_of_mixed_levels() {
    let seeds = 0..scaled(10_000 / thinning(), "SENNITDB_SCHEDULES") / 4;
    let levels = [&["serializable"; 2][..], &LEVELS.map(|(name, _)| name)].concat();
    explore_each_protocol("mixed schedules", || {
        seeds.clone().map(|seed| generate::random(seed, &levels))
    });
}

#[test]
fn weak_levels_show_their_anomalies_and_no_others() {
    use Anomaly::*;
    let writes = |txn: &Observed| {
        txn.calls.iter().any(|call| matches!(call.request, Request::Write(_)))
            && txn.committed.is_some()
    };
    let allowed: [(_, _, &[Anomaly]); 2] = [
        ("snapshot", Isolation::Snapshot, &[WriteSkew]),
        ("read-committed", Isolation::ReadCommitted, &[WriteSkew, LostUpdate, ReadSkew]),
    ];
    for config in chosen_variants() {
        for (name, level, allowed) in allowed {
            let histories = (0..1_500).map(|seed| {
                assert_passes(&config, &generate::random(seed, &[name]), &judge::check)
            });
            let (mut found, mut granted) = (BTreeSet::new(), false);
            for history in histories {
                // A read-only snapshot is granted under every protocol, and can skew no write.
                granted |= history.txns.iter().any(|txn| txn.level == level && writes(txn));
                found.extend(judge::classify(&history));
            }
            // A protocol that raises the level must show no anomaly at all.
            let expected = if granted { allowed } else { &[] };
            assert_eq!(Vec::from_iter(found), expected, "{} at {name}", config.protocol);
        }
    }
}

#[test]
fn a_failure_shrinks_to_a_script_that_fails_again() {
    let config = crate::sim::config("ssn");
    let serializable: Check =
        &|history| judge::classify(history).map_or(Ok(()), |found| Err(format!("{found:?}")));
    let mut schedules = (0..).map(|seed| generate::random(seed, &["snapshot"]));
    let failing = schedules
        .find(|s| s.steps.len() > 20 && try_schedule(&config, s, serializable).is_err())
        .unwrap();
    let (smallest, fault) = shrink(&|it| try_schedule(&config, it, serializable), &failing);
    assert!(smallest.steps.len() <= 12 && fault.starts_with("WriteSkew"), "{smallest}{fault}");
    assert!(try_schedule(&config, &Schedule::parse(&smallest.to_string()), serializable).is_err());
}

#[test]
fn the_judge_refuses_forged_histories() {
    let script = "data x=1\n t1 put x=2; abort\n t2 put x=3; put x=4; commit\n t3 begin read-committed; get x; commit";
    let honest = run(&crate::sim::config("ssn"), &Schedule::parse(script)).unwrap();
    assert_eq!(judge::check(&honest), Ok(()));
    // An aborted value, an intermediate one, one from before an acknowledged commit, and none.
    for value in [Some("2"), Some("3"), Some("1"), None] {
        let mut forged = honest.clone();
        forged.txns[2].calls[1].outcome = Ok(crate::Response::Values(vec![value.map(Into::into)]));
        assert!(judge::check(&forged).is_err() && judge::classify(&forged) == Some(Anomaly::Dirty));
    }
    let mut forged = honest;
    forged.last.insert("x".into(), "1".into());
    assert!(judge::check(&forged).is_err());
}

#[test]
fn the_judge_refuses_a_refusal_that_no_order_explains() {
    let script = "data a=50 b=50 c=100\n rule c* min=0\n t1 get a\n t2 put a=20 b=80; commit\n t1 get b; add c -130";
    let honest = run(&crate::sim::config("ssn"), &Schedule::parse(script)).unwrap();
    assert!(honest.txns[0].is_refused());
    assert_eq!(judge::check(&honest), Ok(()));

    let mut mixed_reads = honest.clone();
    mixed_reads.txns[0].calls[2].outcome = Ok(crate::Response::Values(vec![Some("80".into())]));
    let mut possible_write = honest;
    possible_write.txns[0].calls[3].request = crate::sim::schedule::request("add c -100");
    for forged in [mixed_reads, possible_write] {
        assert_eq!(judge::check(&forged), Err("no order explains the end of t1".into()));
    }
}

#[test]
fn the_example_protocol_of_the_manual_is_serializable() {
    let random = (0..3000).map(|seed| generate::random(seed, &["serializable"]));
    let (_, committed) = explore(&super::config("example"), generate::triples().chain(random));
    assert!(committed > 0.5, "{committed}");
}
