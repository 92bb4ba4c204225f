//! Property tests of the readers of logs, checkpoints and backups.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;

use super::*;
use crate::log::FakeDisk;
use crate::runtime::fuzz;
use crate::{Blob, Mutation, Request};

fn cases(cases: u32) -> ProptestConfig {
    let rng_seed = RngSeed::Fixed(1);
    ProptestConfig { cases, rng_seed, failure_persistence: None, ..ProptestConfig::default() }
}

/// Frames of records that are mostly well formed, in the language of [`fuzz`].
fn framed() -> impl Strategy<Value = Vec<u8>> {
    let short = || vec(0..3u8, 0..3).prop_map(|bytes| [vec![bytes.len() as u8], bytes].concat());
    let entry = prop_oneof![
        8 => (short(), short()).prop_map(|(key, value)| [vec![1], key, value].concat()),
        1 => short().prop_map(|key| [vec![2], key].concat()),
        1 => vec(any::<u8>(), 25).prop_map(|receipt| [vec![3], receipt].concat()),
        1 => vec(any::<u8>(), 1..12),
    ];
    (vec((vec(entry, 0..3), 0..8u8), 0..4), vec(0..2u8, 0..3)).prop_map(|(frames, tail)| {
        let (mut input, mut records) = (vec![1, 0], 0);
        for (entries, error) in frames {
            records += entries.len() as u8;
            let payload: Vec<u8> =
                entries.into_iter().flat_map(|e| [e, vec![0]].concat()).collect();
            input.extend([payload.len() as u8, records + u8::from(error == 0)]);
            input.extend(payload);
        }
        [input, tail].concat()
    })
}

fn commits() -> impl Strategy<Value = Vec<Vec<Mutation>>> {
    let mutation = (vec(0..3u8, 1..3), any::<Option<Vec<u8>>>()).prop_map(|(key, value)| {
        let key = Blob::new(&key);
        match value {
            Some(value) => Mutation::Put { key, value: Blob::new(&value) },
            None => Mutation::Delete { key },
        }
    });
    vec(vec(mutation, 1..4), 1..8)
}

/// Overwrites a stretch of a file, cuts it, or both.
fn damage() -> impl Strategy<Value = (Index, Vec<u8>, Option<Index>)> {
    (any::<Index>(), vec(any::<u8>(), 0..40), any::<Option<Index>>())
}

fn damaged(mut file: Vec<u8>, (at, bytes, cut): &(Index, Vec<u8>, Option<Index>)) -> Vec<u8> {
    let (at, size) = (at.index(file.len()), file.len());
    file[at..].iter_mut().zip(bytes).for_each(|(old, new)| *old = *new);
    file.truncate(cut.map_or(size, |cut| cut.index(size)));
    file
}

/// An engine after the commits, and each state that it went through.
fn after(commits: Vec<Vec<Mutation>>) -> (Sim, Vec<crate::sim::State>) {
    let mut sim = Sim::new(Config { checkpoint_log_bytes: 1 << 20, ..config("ssn") });
    let mut states = vec![sim.state()];
    for mutations in commits {
        sim.call(0, Request::Write(mutations)).unwrap();
        states.push(sim.state());
    }
    (sim, states)
}

fn reopen(sim: &Sim, name: &str, bytes: &[u8]) -> Option<crate::sim::State> {
    sim.reopen(name, bytes).ok().map(|sim| sim.state())
}

proptest! {
    #![proptest_config(cases(2000))]

    #[test]
    fn any_bytes_are_read_or_refused(input in prop_oneof![1 => any::<Vec<u8>>(), 9 => framed()]) {
        fuzz::log(&input);
        fuzz::checkpoint(&input);
        fuzz::backup(&input);
    }
}

proptest! {
    #![proptest_config(cases(400))]

    #[test]
    fn a_damaged_log_is_refused_or_gives_a_past_state(commits in commits(), damage in damage()) {
        let ((sim, states), name) = (after(commits), "00000000000000000000.log");
        let whole = sim.disk.bytes(name)[..sim.machine.shared.status().log_bytes as usize].to_vec();
        prop_assert_eq!(reopen(&sim, name, &whole), Some(sim.state()));
        prop_assert!(reopen(&sim, name, &damaged(whole, &damage)).is_none_or(|s| states.contains(&s)));
    }

    #[test]
    fn a_checkpoint_opens_exactly_if_it_is_whole(commits in commits(), damage in damage()) {
        let (mut sim, _) = after(commits);
        sim.checkpoint();
        let whole = sim.disk.bytes("checkpoint");
        let bytes = damaged(whole.clone(), &damage);
        prop_assert_eq!(reopen(&sim, "checkpoint", &whole), Some(sim.state()));
        prop_assert_eq!(reopen(&sim, "checkpoint", &bytes).is_some(), bytes == whole);
    }

    #[test]
    fn a_backup_restores_exactly_if_it_is_whole(commits in commits(), damage in damage()) {
        let (mut sim, _) = after(commits);
        let whole = sim.backup(1, |_| {});
        let bytes = damaged(whole.clone(), &damage);
        prop_assert_eq!(sim.restored(&whole).state(), sim.state());
        prop_assert_eq!(fuzz::restore(&bytes, &FakeDisk::default(), false).is_ok(), bytes == whole);
    }
}
