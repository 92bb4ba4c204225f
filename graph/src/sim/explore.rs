//! Every interleaving of two and of three writers.
//!
//! Interleavings that lead to the same rows, and have taught each writer the same, are followed once.

use std::collections::{BTreeSet, HashSet};
use std::rc::Rc;
use std::time::Duration;

use super::judge::Fault::{self, EdgeOrder, HalfCorrupted};
use super::{Case, DELTA, Delivery, Fate, Run, Touch, Verb};
use crate::{End, Protocol, Rule};

/// The edges of each writer, in its order.
type Shape = &'static [&'static [usize]];

const ONE_EDGE: [Shape; 2] = [&[&[0], &[0]], &[&[0], &[0], &[0]]];
const TWO_WRITERS: [Shape; 3] = [&[&[0, 1], &[0]], &[&[0, 1], &[0, 1]], &[&[0, 1], &[1, 0]]];
const THREE_WRITERS: [Shape; 3] =
    [&[&[0, 1], &[1, 0], &[0]], &[&[0, 1], &[1, 2], &[2, 0]], &[&[0, 1], &[1, 0], &[0, 1]]];

#[derive(Debug, Default)]
struct Found {
    faults: BTreeSet<Fault>,
    rules: BTreeSet<Rule>,
    cases: usize,
    states: usize,
    /// In some interleaving of every case, no writer aborts.
    is_live: bool,
}

/// Each touch begins at either end, and has any of the verbs.
fn variants(shape: Shape, verbs: &[Verb]) -> Vec<Vec<Vec<Touch>>> {
    let (touches, kinds) = (shape.concat().len() as u32, 2 * verbs.len());
    let variant = |mut choices: usize| {
        let mut touch = |edge: &usize| {
            let choice = choices % kinds;
            choices /= kinds;
            Touch { edge: *edge, first: End::BOTH[choice % 2], verb: verbs[choice / 2] }
        };
        Vec::from_iter(shape.iter().map(|edges| Vec::from_iter(edges.iter().map(&mut touch))))
    };
    // The two ends of an edge are alike, so its first touch may as well begin at the source.
    let begins_at_source = |writers: &Vec<Vec<Touch>>| {
        let first = |edge| writers.iter().flatten().find(|touch| touch.edge == edge);
        (0..3).filter_map(first).all(|touch| touch.first == End::Source)
    };
    (0..kinds.pow(touches)).map(variant).filter(begins_at_source).collect()
}

/// `step_time` passes after each step. Returns whether all writers can commit.
fn explore(case: Case, step_time: Duration, found: &mut Found) -> bool {
    let (case, mut seen, mut paths) = (Rc::new(case), HashSet::new(), vec![Vec::new()]);
    let step = |run: &mut Run, writer: usize| {
        run.step(writer, Delivery::Sound);
        run.world.borrow_mut().pass(step_time);
    };
    let mut is_live = false;
    while let Some(mut path) = paths.pop() {
        let mut run = Run::new(&case);
        path.iter().for_each(|writer| step(&mut run, *writer));
        while seen.insert(run.world.borrow().digest(&run.running())) {
            let running = run.running();
            let Some((next, others)) = running.split_first() else {
                found.faults.extend(run.judge());
                let fates =
                    Vec::from_iter(run.world.borrow().writers.iter().filter_map(|it| it.fate));
                is_live |=
                    fates.iter().all(|fate| matches!(fate, Fate::Acknowledged | Fate::Refused));
                let rule = |fate| if let Fate::Aborted(rule) = fate { Some(rule) } else { None };
                found.rules.extend(fates.into_iter().filter_map(rule));
                break;
            };
            paths.extend(others.iter().map(|other| [&path[..], &[*other]].concat()));
            path.push(*next);
            step(&mut run, *next);
        }
    }
    (found.cases, found.states) = (found.cases + 1, found.states + seen.len());
    is_live
}

fn explore_shapes(base: &Case, shapes: &[Shape], step_time: Duration) -> Found {
    let mut found = Found { is_live: true, ..Found::default() };
    for shape in shapes {
        // The others differ from a put only if the row is absent, so large shapes leave them out.
        let verbs: &[Verb] = match (shape.len(), shape.concat().len()) {
            (2, ..=2) => &[Verb::Put, Verb::Delete, Verb::Update],
            (2, 3) if is_thorough() => &[Verb::Put, Verb::Delete, Verb::Update],
            (_, ..=4) if is_thorough() => &[Verb::Put, Verb::Delete],
            _ => &[Verb::Put],
        };
        for writers in variants(shape, verbs) {
            for are_present in [true, false].into_iter().filter(|it| *it || verbs.len() > 1) {
                let case = Case { writers: writers.clone(), are_present, ..base.clone() };
                found.is_live &= explore(case, step_time, &mut found);
            }
        }
    }
    println!("{:?}: {found:?}", base.protocol);
    assert!(found.is_live);
    found
}

fn case(protocol: Protocol) -> Case {
    Case { protocol, are_present: true, writers: Vec::new(), takes_shortcut: false }
}

fn is_thorough() -> bool {
    std::env::var_os("SENNITDB_THOROUGH").is_some()
}

/// Three writers of several edges take minutes under the thesis's protocols, so those shapes run only if
/// `SENNITDB_LONG_EDGES` is set. The last would take far longer, and is left to the crash runs.
fn shapes() -> Vec<Shape> {
    let is_long = std::env::var_os("SENNITDB_LONG_EDGES").is_some();
    [&ONE_EDGE[..], &TWO_WRITERS, if is_long { &THREE_WRITERS[..2] } else { &[] }].concat()
}

#[test]
fn transaction_keeps_both_promises() {
    let shapes = [&ONE_EDGE[..], &TWO_WRITERS, &THREE_WRITERS].concat();
    assert_eq!(
        explore_shapes(&case(Protocol::Transaction), &shapes, Duration::ZERO).faults,
        [].into()
    );
}

#[test]
fn ordered_keeps_both_promises() {
    let found = explore_shapes(&case(Protocol::Ordered), &shapes(), Duration::ZERO);
    assert_eq!((found.faults, found.rules), ([].into(), [Rule::Collision, Rule::HitList].into()));
}

#[test]
fn ordered_breaks_edge_order_if_a_writer_without_predecessors_skips_the_arbiter() {
    let case = Case { takes_shortcut: true, ..case(Protocol::Ordered) };
    assert_eq!(explore_shapes(&case, &TWO_WRITERS[2..], Duration::ZERO).faults, [EdgeOrder].into());
}

#[test]
fn reciprocal_breaks_edge_order_and_nothing_else() {
    let found = explore_shapes(&case(Protocol::Reciprocal), &shapes(), Duration::ZERO);
    assert_eq!((found.faults, found.rules), ([EdgeOrder].into(), [Rule::Collision].into()));
}

#[test]
fn delta_half_corrupts_an_edge_only_once_a_hop_exceeds_delta() {
    let case = case(Protocol::Delta(DELTA));
    let quick = explore_shapes(&case, &[&ONE_EDGE[..], &TWO_WRITERS].concat(), Duration::ZERO);
    assert_eq!(quick.faults, [].into());
    assert_eq!(quick.rules, [Rule::Collision, Rule::WithinDelta, Rule::OutOfSequence].into());
    assert!(explore_shapes(&case, &ONE_EDGE[..1], DELTA).faults.contains(&HalfCorrupted));
}

#[test]
fn none_breaks_both() {
    let found = explore_shapes(&case(Protocol::None), &TWO_WRITERS[1..], Duration::ZERO);
    assert_eq!(found.faults, [HalfCorrupted, EdgeOrder].into());
}
