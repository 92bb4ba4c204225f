//! Seeded runs in which writers die, their transactions fail or land late, and time jumps.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use rand::prelude::*;

use super::judge::Fault::{self, EdgeOrder, HalfCorrupted, NotAtomic};
use super::{Case, DELTA, Delivery, Fate, Run, Touch, Verb, definition, edge, now};
use crate::keys::{Keys, Meaning};
use crate::pointer::Pointer;
use crate::{End, Graph, Protocol};

const RUNS: u64 = 10_000;
/// By then every writer seems dead.
const LONG: Duration = Duration::from_secs(6);

#[derive(Debug, Default)]
struct Tally {
    faults: BTreeMap<Fault, usize>,
    acknowledged: usize,
    crashes: usize,
    settled: u64,
}

fn random_case(protocol: Protocol, random: &mut SmallRng) -> Case {
    let edges = random.random_range(1..=3);
    let writers = (0..random.random_range(2..=4)).map(|_| {
        let mut chosen = Vec::from_iter(0..edges);
        chosen.shuffle(random);
        chosen.truncate(random.random_range(1..=edges));
        let touch = |edge| Touch {
            edge,
            first: *End::BOTH.choose(random).unwrap(),
            verb: *[Verb::Put, Verb::Put, Verb::Put, Verb::Delete, Verb::Update]
                .choose(random)
                .unwrap(),
        };
        chosen.into_iter().map(touch).collect()
    });
    Case {
        protocol,
        writers: writers.collect(),
        are_present: random.random(),
        takes_shortcut: false,
    }
}

/// Whether some update has been to its first end, and is not at its second.
fn is_hopping(run: &Run) -> bool {
    let world = run.world.borrow();
    let updates = |number, end| {
        let key = Keys(1).pointer(&edge(number), end);
        Pointer::of(&key, world.rows.get(&key)).unwrap().provisional
    };
    let mut ends = (0..run.case.edges()).flat_map(|number| End::BOTH.map(|end| (number, end)));
    ends.any(|(number, end)| {
        let there = updates(number, end.other());
        let mut begun = updates(number, end).into_iter().filter(|update| update.label == 1);
        begun.any(|update| !there.iter().any(|it| it.writer == update.writer))
    })
}

/// Unless `is_slow`, time passes only so far that every hop stays within Δ.
fn play(protocol: Protocol, is_slow: bool, seed: u64, tally: &mut Tally) {
    let random = &mut SmallRng::seed_from_u64(seed);
    let mut run = Run::new(&Rc::new(random_case(protocol, random)));
    let (trouble, mut faults) = (*[0.01, 0.05, 0.15].choose(random).unwrap(), Vec::new());
    let mut hops_have_taken = Duration::ZERO;
    while let Some(&writer) = run.running().choose(random) {
        // Bursts let one writer get far ahead of another.
        for _ in 0..random.random_range(1..=4) {
            let bad = [Delivery::Lost, Delivery::Unanswered, Delivery::Late];
            if run.tasks[writer].is_none() {
                break;
            } else if random.random_bool(trouble / 2.0) {
                (run.tasks[writer], tally.crashes) = (None, tally.crashes + 1);
            } else if random.random_bool(trouble) {
                run.step(writer, *bad.choose(random).unwrap());
            } else {
                run.step(writer, Delivery::Sound);
            }
        }
        let mut world = run.world.borrow_mut();
        if let Some(late) = world.late.pop_if(|_| random.random_bool(0.2)) {
            world.land(late);
        }
        drop(world);
        let time = *[DELTA * 9 / 10, DELTA, DELTA, LONG].choose(random).unwrap();
        if is_slow || !is_hopping(&run) {
            hops_have_taken = Duration::ZERO;
            run.world.borrow_mut().pass(time * random.random_bool(0.3).into());
        } else if hops_have_taken + time < DELTA {
            hops_have_taken += time;
            run.world.borrow_mut().pass(time);
        }
        // The readers that this takes also settle whoever seems dead.
        if protocol != Protocol::None && random.random_bool(0.3) {
            faults.extend(run.judge());
        }
    }
    let late = std::mem::take(&mut run.world.borrow_mut().late);
    late.into_iter().for_each(|late| run.world.borrow_mut().land(late));
    let before = run.state();
    faults.extend(run.judge());

    run.world.borrow_mut().pass(LONG);
    let (port, definition) = (run.port(None), definition(protocol));
    let findings = now(Graph::new(&port, &definition).check(b"", None)).unwrap();
    assert_eq!(run.state(), before, "seed {seed}: settling has changed what readers see");
    let corrupted = before.iter().filter(|[source, target]| source != target).count();
    assert_eq!((findings.half_corrupted.len(), findings.busy), (corrupted, 0), "seed {seed}");
    let world = run.world.borrow();
    for (key, row) in &world.rows {
        let is_pointer = matches!(Keys(1).meaning(key), Some(Meaning::Pointer(..)));
        assert!(
            is_pointer && Pointer::of(key, Some(row)).unwrap().is_quiet(),
            "seed {seed}: {key:?}"
        );
    }
    faults.into_iter().min().into_iter().for_each(|it| *tally.faults.entry(it).or_default() += 1);
    tally.acknowledged +=
        world.writers.iter().filter(|it| it.fate == Some(Fate::Acknowledged)).count();
    tally.settled += findings.settled;
}

fn faults(protocol: Protocol, is_slow: bool) -> Vec<Fault> {
    let mut tally = Tally::default();
    (0..RUNS).for_each(|seed| play(protocol, is_slow, seed, &mut tally));
    println!("{protocol:?}, {RUNS} runs: {tally:?}");
    assert!(tally.acknowledged as u64 > RUNS / 2 && tally.crashes as u64 > RUNS / 20);
    assert!(
        tally.settled > RUNS / 20 || [Protocol::Transaction, Protocol::None].contains(&protocol)
    );
    tally.faults.into_keys().collect()
}

#[test]
fn transaction_and_ordered_keep_both_promises() {
    assert_eq!(faults(Protocol::Transaction, true), []);
    assert_eq!(faults(Protocol::Ordered, true), []);
}

#[test]
fn reciprocal_breaks_edge_order_and_nothing_else() {
    assert_eq!(faults(Protocol::Reciprocal, true), [EdgeOrder]);
}

#[test]
fn delta_half_corrupts_an_edge_only_once_a_hop_exceeds_delta() {
    assert_eq!(faults(Protocol::Delta(DELTA), false), [EdgeOrder]);
    assert!(faults(Protocol::Delta(DELTA), true).contains(&HalfCorrupted));
}

#[test]
fn none_breaks_everything() {
    assert_eq!(faults(Protocol::None, true), [HalfCorrupted, NotAtomic, EdgeOrder]);
}
