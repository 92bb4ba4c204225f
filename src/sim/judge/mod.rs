//! Decides from what clients saw whether a history is correct. It shares no code with the
//! protocols, and knows nothing of timestamps, locks or edges.
//!
//! A history is *serializable* if running its committed transactions one after the other, in some
//! order, gives every result that they saw and the final state. The judge tries all the orders.
//!
//! With weaker levels in the mix it applies Adya's mixing-correct rule, stated by orders instead
//! of cycles: the order must follow the commit order on each written key, and a transaction's
//! reads come from the state just before it or, where its level allows, from an earlier one.
//!
//! At every level a transaction must see the commits that were acknowledged before it began.
//!
//! A final refusal is judged like a commit. A serializable transaction that was refused has a place
//! in the same order, at which it reads what it saw and the write that was named is impossible. One that
//! had its reads validated has a place too. Neither changes the state.
//!
//! [`replay`] runs one transaction on one state, and [`promises`] has the checks that need no order.
//! [`one_state`] looks at the attempts that did not commit.

mod one_state;
mod promises;
mod replay;

use std::collections::BTreeSet;

use super::State;
use super::run::{History, Observed};
use crate::{Blob, Isolation, Rule};
pub(super) use promises::check_bounds;
use replay::{Replayed, Replayer, Sighting, Writes, writes, written_keys};

/// What is wrong with a history, by the standard of serializability, from the mildest up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Anomaly {
    /// No serial order, though snapshot isolation allows it: Adya's G2.
    WriteSkew,
    /// Each transaction read one state, but one overwrote a commit that it did not see.
    LostUpdate,
    /// A transaction read from more than one state: G-single.
    ReadSkew,
    /// Not even read committed allows it: G0 or G1.
    Dirty,
}

/// Checks each transaction against the level that it was granted.
pub(super) fn check(history: &History) -> Result<(), String> {
    let judge = Judge::new(history);
    if !judge.has_order(&judge.txns, |txn| txn.level) {
        return Err("no order of the committed transactions explains what they saw".into());
    }
    judge.check_refusals()?;
    judge.check_one_state()?;
    match judge
        .txns
        .iter()
        .find(|txn| txn.level == Isolation::Snapshot && !judge.has_snapshot(txn, true))
    {
        Some(txn) => Err(format!("t{} did not get snapshot isolation", txn.name)),
        None => promises::check(history),
    }
}

/// Checks only what holds across shards too, where an attempt may read several states, wait or lose.
pub(super) fn check_serial(history: &History) -> Result<(), String> {
    let judge = Judge::new(history);
    if !judge.has_order(&judge.txns, |_| Isolation::Serializable) {
        return Err("no order of the committed transactions explains what they saw".into());
    }
    judge.check_refusals()
}

/// Holds every transaction to serializability, whatever it was granted.
pub(super) fn classify(history: &History) -> Option<Anomaly> {
    let judge = Judge::new(history);
    let all_have_snapshots =
        |first_wins| judge.txns.iter().all(|txn| judge.has_snapshot(txn, first_wins));
    Some(match () {
        () if judge.has_order(&judge.txns, |_| Isolation::Serializable) => return None,
        () if !judge.has_order(&judge.txns, |_| Isolation::ReadCommitted) => Anomaly::Dirty,
        () if all_have_snapshots(true) => Anomaly::WriteSkew,
        () if all_have_snapshots(false) => Anomaly::LostUpdate,
        () => Anomaly::ReadSkew,
    })
}

/// A transaction in a candidate order, with what it wrote and the state after it.
struct Placed<'a> {
    txn: Option<&'a Observed>,
    writes: Writes,
    after: State,
}

struct Judge<'a> {
    history: &'a History,
    /// The committed transactions, in commit order.
    txns: Vec<&'a Observed>,
    replayer: Replayer,
}

impl<'a> Judge<'a> {
    fn new(history: &'a History) -> Self {
        let mut txns: Vec<_> = history.txns.iter().filter(|txn| txn.committed.is_some()).collect();
        txns.sort_by_key(|txn| txn.committed);
        let written = history.txns.iter().flat_map(written_keys).cloned();
        let keys: BTreeSet<Blob> = history.initial.keys().cloned().chain(written).collect();
        Self { history, txns, replayer: Replayer { keys } }
    }

    fn start(&self) -> Vec<Placed<'a>> {
        vec![Placed { txn: None, writes: Writes::new(), after: self.history.initial.clone() }]
    }

    fn has_order(&self, txns: &[&'a Observed], level: impl Fn(&Observed) -> Isolation) -> bool {
        let mixed = txns.iter().any(|txn| level(txn) != Isolation::Serializable);
        self.search(&mut self.start(), txns, &level, mixed)
    }

    fn search(
        &self,
        order: &mut Vec<Placed<'a>>,
        rest: &[&'a Observed],
        level: &impl Fn(&Observed) -> Isolation,
        mixed: bool,
    ) -> bool {
        if rest.is_empty() {
            return order.last().unwrap().after == self.history.last;
        }
        (0..rest.len()).any(|index| {
            let (txn, others) = (rest[index], [&rest[..index], &rest[index + 1..]].concat());
            if mixed
                && txn.committed.is_some()
                && rest[..index]
                    .iter()
                    .any(|earlier| written_keys(txn).any(|key| writes(earlier, key)))
            {
                return false;
            }
            let now = &order.last().unwrap().after;
            let allows = |sighting: &Sighting| {
                let acknowledged = |other: &Observed| {
                    other.committed.is_some_and(|at| at < txn.began) && writes(other, sighting.key)
                };
                let oldest = order
                    .iter()
                    .rposition(|placed| placed.txn.is_some_and(acknowledged))
                    .unwrap_or(0);
                let may_be_stale = match level(txn) {
                    _ if sighting.unchecked => return self.was_ever_committed(sighting),
                    Isolation::ReadUncommitted => return true,
                    Isolation::Serializable => false,
                    Isolation::RepeatableRead => sighting.by_omission,
                    Isolation::Snapshot | Isolation::ReadCommitted => true,
                };
                let states = &order[if may_be_stale { oldest } else { order.len() - 1 }..];
                !others.iter().any(|other| acknowledged(other))
                    && states.iter().any(|placed| (sighting.fits)(placed.after.get(sighting.key)))
            };
            let Some(writes) = self.effect(txn, now, &allows) else { return false };
            order.push(place(txn, writes, now));
            let found = self.search(order, &others, level, mixed);
            order.pop();
            found
        })
    }

    /// What the transaction writes if it runs on `state`, unless it would then have seen something
    /// else or ended otherwise.
    fn effect(
        &self,
        txn: &Observed,
        state: &State,
        allows: &dyn Fn(&Sighting) -> bool,
    ) -> Option<Writes> {
        let replay = |rules: &[Rule]| self.replayer.replay(txn, state, rules, allows);
        if txn.committed.is_some() {
            return replay(self.steady_rules(txn))?.writes();
        }
        let is_explained = if txn.is_refused() {
            self.rules_met(txn).any(|rules| replay(rules).is_some_and(|run| run.explains_refusal))
        } else {
            replay(&[]).is_some()
        };
        is_explained.then(Writes::new)
    }

    /// The writes of a committed transaction, with no regard to the rules.
    fn writes_on(
        &self,
        txn: &Observed,
        state: &State,
        allows: &dyn Fn(&Sighting) -> bool,
    ) -> Option<Writes> {
        self.replayer.replay(txn, state, &[], allows).and_then(Replayed::writes)
    }

    /// The committed transactions in commit order, whatever they read.
    fn commit_order(&self) -> Vec<Placed<'a>> {
        let mut order = self.start();
        for txn in &self.txns {
            let now = &order.last().unwrap().after;
            order.push(place(txn, self.writes_on(txn, now, &|_| true).unwrap_or_default(), now));
        }
        order
    }

    /// A range delete that comes before an earlier commit cannot be replayed in commit order, so the
    /// serial orders are tried too.
    fn was_ever_committed(&self, sighting: &Sighting) -> bool {
        let fits = |placed: &Placed| (sighting.fits)(placed.after.get(sighting.key));
        self.commit_order().iter().any(fits) || self.has_serial_state(&fits)
    }

    /// Whether the transaction read one state of the commit order. With `first_wins`, nobody may
    /// have written one of its keys between that state and its commit.
    fn has_snapshot(&self, txn: &Observed, first_wins: bool) -> bool {
        let order = self.commit_order();
        let position =
            order.iter().position(|placed| placed.txn.is_some_and(|t| t.name == txn.name)).unwrap();
        // The reply to a commit without writes may overtake the replies to earlier commits.
        let latest = if order[position].writes.is_empty() { order.len() } else { position };
        (0..latest).any(|snapshot| {
            let state = &order[snapshot].after;
            let overwrites =
                |placed: &Placed| written_keys(txn).any(|key| placed.writes.contains_key(key));
            !(first_wins && order[snapshot + 1..latest].iter().any(overwrites))
                && self
                    .writes_on(txn, &order[position - 1].after, &|s| {
                        s.unchecked || (s.fits)(state.get(s.key))
                    })
                    .is_some()
        })
    }

    /// Serializable refusals and validations must fit into an order beside the commits. A weaker
    /// transaction may have read from several states, but one of them must rule out its writes.
    fn check_refusals(&self) -> Result<(), String> {
        let (strict, weak): (Vec<_>, Vec<_>) = (self.history.txns.iter())
            .filter(|txn| txn.is_refused() || txn.is_validated())
            .partition(|txn| txn.level == Isolation::Serializable);
        if !strict.is_empty()
            && !self.has_order(&[&self.txns[..], &strict].concat(), |txn| txn.level)
        {
            let names: Vec<_> = strict.iter().map(|txn| format!("t{}", txn.name)).collect();
            return Err(format!("no order explains the end of {}", names.join(" and ")));
        }
        let is_explained = |txn: &Observed| {
            self.commit_order()
                .iter()
                .any(|placed| self.effect(txn, &placed.after, &|_| true).is_some())
        };
        let unexplained = weak.iter().find(|txn| !is_explained(txn));
        unexplained.map_or(Ok(()), |txn| {
            Err(format!("no committed state explains the end of t{}", txn.name))
        })
    }

    /// Each set of rules that was in force at some time in the transaction's life.
    fn rules_met(&self, txn: &Observed) -> impl Iterator<Item = &'a [Rule]> {
        let (all, ended) = (&self.history.rules, txn.ended());
        let first = all.iter().rposition(|(since, _)| *since < txn.began).unwrap_or(0);
        all[first..]
            .iter()
            .take_while(move |(since, _)| *since <= ended)
            .map(|(_, rules)| &rules[..])
    }

    /// The rules that were in force for the transaction's whole life, or none if they changed.
    fn steady_rules(&self, txn: &Observed) -> &'a [Rule] {
        let ended = txn.ended();
        let (since, rules) = self.history.rules.iter().rfind(|(since, _)| *since <= ended).unwrap();
        if *since <= txn.began { rules } else { &[] }
    }
}

fn place<'a>(txn: &'a Observed, writes: Writes, before: &State) -> Placed<'a> {
    let mut after = before.clone();
    for (key, value) in &writes {
        match value {
            Some(value) => after.insert(key.clone(), value.clone()),
            None => after.remove(key),
        };
    }
    Placed { txn: Some(txn), writes, after }
}
