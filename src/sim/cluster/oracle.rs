//! Holds what the clients were told against the cluster's final state.

use std::collections::{BTreeMap, BTreeSet};

use super::clients::{Attempt, Clients, Fate, Kind, REGISTERS, marker};
use crate::Rule;
use crate::sim::State;
use crate::sim::schedule::text;

macro_rules! require {
    ($holds:expr, $($why:tt)+) => {
        if !$holds {
            return Err(format!($($why)+));
        }
    };
}
pub(super) use require;

/// A register, and the writer whose number it holds.
type Version = (usize, Option<usize>);

/// Returns the number of writers that took effect.
pub(super) fn check(clients: &Clients, state: &State, rules: &[Rule]) -> Result<usize, String> {
    let history = &clients.history;
    let has_marker = |number: &usize| state.contains_key(&marker(*number));
    let committed = BTreeSet::from_iter((0..history.len()).filter(has_marker));
    check_fates(history, &committed, rules)?;
    let counters = state.iter().filter(|(key, _)| key.starts_with(b"count"));
    let count: usize = counters.map(|(_, value)| text(value).parse::<usize>().unwrap()).sum();
    require!(count == committed.len(), "{} writers have added {count}", committed.len());
    let repeated = Vec::from_iter(clients.copies.iter().flat_map(|copy| &copy.repeated));
    require!(repeated.is_empty(), "the watch repeated {repeated:?}");
    let watched =
        BTreeSet::from_iter(clients.copies.iter().flat_map(|copy| &copy.markers).copied());
    let odd = Vec::from_iter(watched.symmetric_difference(&committed));
    require!(odd.is_empty(), "the watch and the store disagree about {odd:?}");

    let mut next = BTreeMap::<Version, usize>::new();
    for &writer in &committed {
        for read in history[writer].reads.iter().filter(|it| history[writer].writes.contains(&it.0))
        {
            let rival = next.insert(*read, writer);
            require!(rival.is_none(), "{writer} and {rival:?} both overwrote {read:?}");
        }
    }
    let mut places = BTreeMap::<Version, usize>::new();
    for register in 0..REGISTERS {
        let chain = std::iter::successors(Some(None), |last| {
            next.get(&(register, *last)).map(|it| Some(*it))
        });
        let chain = Vec::from_iter(chain.take(history.len() + 1));
        let last = state.get(&format!("r{register}").as_str().into() as &crate::Blob);
        let last = last.map(|value| text(value).parse().unwrap());
        require!(
            chain.last() == Some(&last),
            "register {register} ends as {last:?} after {chain:?}"
        );
        places.extend(
            chain.into_iter().enumerate().map(|(place, writer)| ((register, writer), place)),
        );
    }
    check_reads(history, &committed, &next, &places).map(|()| committed.len())
}

fn check_fates(
    history: &[Attempt],
    committed: &BTreeSet<usize>,
    rules: &[Rule],
) -> Result<(), String> {
    let mut used = BTreeSet::new();
    for key in committed.iter().filter_map(|writer| history[*writer].key) {
        require!(used.insert(key), "the idempotency key {key} took effect twice");
    }
    for (number, attempt) in history.iter().enumerate() {
        require!(attempt.fate != Fate::Refused, "{number} was refused: {attempt:?}");
        let took_effect = match attempt.kind {
            Kind::Writer => committed.contains(&number),
            Kind::Rule => rules.iter().any(|rule| *rule.prefix == *format!("p{number}").as_bytes()),
            _ => continue,
        };
        match attempt.fate {
            Fate::Acknowledged => require!(took_effect, "{number} was acknowledged, and is lost"),
            Fate::Unknown => {}
            _ => require!(!took_effect, "{number} took effect, and was told {:?}", attempt.fate),
        }
        let is_false =
            attempt.fate == Fate::Duplicate && !attempt.key.is_some_and(|it| used.contains(&it));
        require!(!is_false, "{number} was called a duplicate of nothing");
    }
    Ok(())
}

fn check_reads(
    history: &[Attempt],
    committed: &BTreeSet<usize>,
    next: &BTreeMap<Version, usize>,
    places: &BTreeMap<Version, usize>,
) -> Result<(), String> {
    let mut before = vec![Vec::new(); history.len()];
    for (number, attempt) in history.iter().enumerate() {
        let counts = committed.contains(&number) || attempt.fate == Fate::Acknowledged;
        if !counts || matches!(attempt.kind, Kind::Check(_) | Kind::Rule) {
            continue;
        }
        for read @ (_, writer) in &attempt.reads {
            require!(places.contains_key(read), "{number} read {read:?}, which never lasted");
            let overwriter = next.get(read).copied().filter(|it| *it != number);
            if attempt.kind == Kind::Stale {
                for &other in writer.iter().flat_map(|writer| &history[*writer].writes) {
                    let is_whole =
                        places.get(&attempt.reads[other]) >= places.get(&(other, *writer));
                    require!(is_whole, "{number} saw a part of {writer:?}");
                }
                continue;
            }
            let is_missed = overwriter.is_some_and(|it| history[it].ended < attempt.began);
            require!(
                !is_missed,
                "{number} began after {overwriter:?} was acknowledged, and missed it"
            );
            before[number].extend(*writer);
            overwriter.into_iter().for_each(|later| before[later].push(number));
        }
    }
    let mut left = BTreeSet::from_iter(0..history.len());
    while let Some(&first) = left.iter().find(|it| before[**it].iter().all(|it| !left.contains(it)))
    {
        left.remove(&first);
    }
    require!(left.is_empty(), "no serial order explains {left:?}");
    Ok(())
}
