//! Playing many seeded runs.

use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::sim::{scaled, thinning};

/// Turns a panic into the run's failure, so that its seed is told.
pub(super) fn caught<T>(run: impl FnOnce() -> Result<T, String>) -> Result<T, String> {
    catch_unwind(AssertUnwindSafe(run)).unwrap_or_else(|_| Err("it panicked".into()))
}

/// Plays the seeds on two threads, and fails with those that do. `SENNITDB_CLUSTERS` sets the number of
/// runs, and `SENNITDB_SEED` the first seed.
pub(super) fn play_all<T: Send>(
    usual_runs: u64,
    play: impl Fn(u64) -> Result<T, String> + Sync,
) -> Vec<T> {
    let first = scaled(0, "SENNITDB_SEED");
    let seeds = first..first + scaled(usual_runs / thinning(), "SENNITDB_CLUSTERS");
    let half = |parity: u64| {
        let seeds = seeds.clone().filter(|seed| seed % 2 == parity);
        Vec::from_iter(seeds.map(|seed| play(seed).map_err(|why| format!("seed {seed}: {why}"))))
    };
    let outcomes = std::thread::scope(|threads| {
        let odd = threads.spawn(|| half(1));
        [half(0), odd.join().unwrap()]
    });
    let failures = Vec::from_iter(outcomes.iter().flatten().filter_map(|it| it.as_ref().err()));
    let firsts = Vec::from_iter(failures.iter().take(20).map(|why| format!("{why:.100}")));
    assert!(failures.is_empty(), "{} runs failed: {firsts:#?}\n{}", failures.len(), failures[0]);
    outcomes.into_iter().flatten().flatten().collect()
}
