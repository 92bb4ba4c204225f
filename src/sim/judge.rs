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
//! No value may break a rule, and a reservation that was granted may not fail its commit.

use std::collections::{BTreeMap, BTreeSet};

use super::State;
use super::run::{Answered, History, Observed};
use crate::{
    Blob, ErrorKind, Filter, Isolation, KeyClass, Mutation, Request, Response, Rule, Scan,
};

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
    if !judge.has_order(|txn| txn.level) {
        return Err("no order of the committed transactions explains what they saw".into());
    }
    match judge
        .txns
        .iter()
        .find(|txn| txn.level == Isolation::Snapshot && !judge.has_snapshot(txn, true))
    {
        Some(txn) => Err(format!("t{} did not get snapshot isolation", txn.name)),
        None => judge.check_refusals().and_then(|()| judge.check_reservations()),
    }
}

fn rule_for<'r>(rules: &'r [Rule], key: &Blob) -> Option<&'r Rule> {
    rules.iter().filter(|rule| key.starts_with(&rule.prefix)).max_by_key(|rule| rule.prefix.len())
}

fn number(value: Option<&Blob>) -> Option<i64> {
    value.map_or(Some(0), |value| str::from_utf8(value).ok()?.parse().ok())
}

fn is_within_bounds(rules: &[Rule], key: &Blob, value: Option<&Blob>) -> bool {
    let Some(Rule { min, max, .. }) =
        rule_for(rules, key).filter(|rule| rule.min.or(rule.max).is_some())
    else {
        return true;
    };
    number(value).is_some_and(|n| min.is_none_or(|min| n >= min) && max.is_none_or(|max| n <= max))
}

pub(super) fn check_bounds(rules: &[Rule], state: &State) -> Result<(), String> {
    let broken = state.iter().find(|(key, value)| !is_within_bounds(rules, key, Some(value)));
    broken.map_or(Ok(()), |(key, value)| Err(format!("{key:?} = {value:?} breaks its rule")))
}

/// Holds every transaction to serializability, whatever it was granted.
pub(super) fn classify(history: &History) -> Option<Anomaly> {
    let judge = Judge::new(history);
    let all_have_snapshots =
        |first_wins| judge.txns.iter().all(|txn| judge.has_snapshot(txn, first_wins));
    Some(match () {
        () if judge.has_order(|_| Isolation::Serializable) => return None,
        () if !judge.has_order(|_| Isolation::ReadCommitted) => Anomaly::Dirty,
        () if all_have_snapshots(true) => Anomaly::WriteSkew,
        () if all_have_snapshots(false) => Anomaly::LostUpdate,
        () => Anomaly::ReadSkew,
    })
}

/// The keys that a transaction has written; `None` deletes.
type Writes = BTreeMap<Blob, Option<Blob>>;

/// What a read tells about one key.
struct Sighting<'a> {
    key: &'a Blob,
    /// It follows from a scan *not* returning the key.
    by_omission: bool,
    unchecked: bool,
    fits: &'a dyn Fn(Option<&Blob>) -> bool,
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
    /// Every key that ever has a value.
    keys: BTreeSet<Blob>,
}

impl<'a> Judge<'a> {
    fn new(history: &'a History) -> Self {
        let mut txns: Vec<_> = history.txns.iter().filter(|txn| txn.committed.is_some()).collect();
        txns.sort_by_key(|txn| txn.committed);
        let written = history.txns.iter().flat_map(written_keys).cloned();
        Self { history, txns, keys: history.initial.keys().cloned().chain(written).collect() }
    }

    fn start(&self) -> Vec<Placed<'a>> {
        vec![Placed { txn: None, writes: Writes::new(), after: self.history.initial.clone() }]
    }

    fn has_order(&self, level: impl Fn(&Observed) -> Isolation) -> bool {
        let mixed = self.txns.iter().any(|txn| level(txn) != Isolation::Serializable);
        self.search(&mut self.start(), &self.txns, &level, mixed)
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
                && rest[..index]
                    .iter()
                    .any(|earlier| written_keys(txn).any(|key| writes(earlier, key)))
            {
                return false;
            }
            let now = &order.last().unwrap().after;
            let replayed = self.replay(txn, now, self.steady_rules(txn), &|sighting| {
                let acknowledged = |other: &Observed| {
                    other.committed < Some(txn.began) && writes(other, sighting.key)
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
            });
            let Some(writes) = replayed else { return false };
            order.push(place(txn, writes, now));
            let found = self.search(order, &others, level, mixed);
            order.pop();
            found
        })
    }

    /// The committed transactions in commit order, whatever they read.
    fn commit_order(&self) -> Vec<Placed<'a>> {
        let mut order = self.start();
        for txn in &self.txns {
            let now = &order.last().unwrap().after;
            order.push(place(txn, self.replay(txn, now, &[], &|_| true).unwrap_or_default(), now));
        }
        order
    }

    fn was_ever_committed(&self, sighting: &Sighting) -> bool {
        self.commit_order().iter().any(|placed| (sighting.fits)(placed.after.get(sighting.key)))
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
                    .replay(txn, &order[position - 1].after, &[], &|s| {
                        s.unchecked || (s.fits)(state.get(s.key))
                    })
                    .is_some()
        })
    }

    /// A refused write must rest on a value that was committed, or that its transaction wrote.
    fn check_refusals(&self) -> Result<(), String> {
        let is_refused = |txn: &&Observed| {
            txn.error().is_some_and(|e| e.kind() == ErrorKind::FailedPrecondition)
        };
        for txn in self.history.txns.iter().filter(is_refused) {
            let mut hopeful = txn.clone();
            let last = hopeful.calls.last_mut().unwrap();
            last.outcome = Ok(if matches!(last.request, Request::Write(_)) {
                Response::Written
            } else {
                Response::Committed
            });
            let is_read_only =
                matches!(&txn.calls[0].request, Request::Begin(begin) if begin.read_only);
            let fails_in = |placed: &Placed| {
                self.history.rules.iter().any(|(_, rules)| {
                    self.replay(&hopeful, &placed.after, rules, &|_| true).is_none()
                })
            };
            if !is_read_only && !self.commit_order().iter().any(fails_in) {
                return Err(format!("no committed state explains the error of t{}", txn.name));
            }
        }
        Ok(())
    }

    /// Runs the transaction's calls on `state`, and returns its writes. It fails if a write is
    /// impossible, or `allows` denies what a read saw of a key that the transaction had not written.
    fn replay(
        &self,
        txn: &Observed,
        state: &State,
        rules: &[Rule],
        allows: &dyn Fn(&Sighting) -> bool,
    ) -> Option<Writes> {
        let mut own = Writes::new();
        for (index, call) in txn.calls.iter().enumerate() {
            let sees = |sighting: Sighting| match own.get(sighting.key) {
                // An unchecked read may apply the transaction's adds to a newer value.
                Some(_) if sighting.unchecked && adds_to(txn, sighting.key) => true,
                // A range delete writes only the keys that it finds.
                Some(None)
                    if sighting.unchecked
                        && !state.contains_key(sighting.key)
                        && !keys_of(&txn.calls[..index]).any(|key| key == sighting.key) =>
                {
                    allows(&sighting)
                }
                Some(value) => (sighting.fits)(value.as_ref()),
                None => allows(&sighting),
            };
            match (&call.request, call.outcome.as_ref().ok()?) {
                (Request::Read(read), Response::Values(values)) => {
                    let all_fit = read.keys.iter().zip(values).all(|(key, seen)| {
                        let fits = &|value: Option<&Blob>| value == seen.as_ref();
                        sees(Sighting { key, by_omission: false, unchecked: read.unchecked, fits })
                    });
                    (all_fit && values.len() == read.keys.len()).then_some(())?;
                }
                (Request::Scan(scan), Response::Page { entries, more }) => {
                    let rows: Vec<_> =
                        entries.iter().map(|entry| (&entry.key, &entry.value)).collect();
                    self.scan_fits(scan, &rows, *more, sees).then_some(())?;
                }
                (Request::Write(mutations), _) => {
                    mutations.iter().try_for_each(|m| self.mutate(m, state, rules, &mut own))?
                }
                _ => {}
            }
        }
        Some(own)
    }

    fn scan_fits(
        &self,
        scan: &Scan,
        mut rows: &[(&Blob, &Blob)],
        more: bool,
        sees: impl Fn(Sighting) -> bool,
    ) -> bool {
        let mut keys: Vec<&Blob> =
            self.keys.iter().filter(|key| inside(key, &scan.start, &scan.end)).collect();
        if scan.reverse {
            keys.reverse();
        }
        let is_full = scan.limit > 0 && rows.len() == scan.limit;
        let well_formed = is_full || (!more && (scan.limit == 0 || rows.len() < scan.limit));
        let passes = |value: &&Blob| {
            scan.filter.as_ref().is_none_or(|Filter { start, end, .. }| inside(value, start, end))
        };
        for key in keys {
            if more && rows.is_empty() {
                break;
            }
            let row = rows.first().filter(|row| row.0 == key).map(|row| row.1);
            rows = &rows[usize::from(row.is_some())..];
            let fits = &|value: Option<&Blob>| match (value.filter(passes), row) {
                (Some(_), Some(shown)) if scan.keys_only => shown.is_empty(),
                (value, row) => value == row,
            };
            if !sees(Sighting { key, by_omission: row.is_none(), unchecked: false, fits }) {
                return false;
            }
        }
        well_formed && rows.is_empty()
    }

    fn mutate(
        &self,
        mutation: &Mutation,
        state: &State,
        rules: &[Rule],
        own: &mut Writes,
    ) -> Option<()> {
        let current = |key: &Blob| own.get(key).map_or(state.get(key), Option::as_ref);
        let writes: Vec<(&Blob, Option<Blob>)> = match mutation {
            Mutation::Put { key, value } => vec![(key, Some(value.clone()))],
            Mutation::Delete { key } => vec![(key, None)],
            Mutation::DeleteRange { start, end } => self
                .keys
                .iter()
                .filter(|key| inside(key, start, end))
                .map(|key| (key, None))
                .collect(),
            Mutation::Add { key, delta } => vec![(
                key,
                Some(number(current(key))?.checked_add(*delta)?.to_string().as_str().into()),
            )],
        };
        let is_checked =
            |key| !matches!(mutation, Mutation::DeleteRange { .. }) || current(key).is_some();
        writes
            .iter()
            .all(|(key, value)| !is_checked(key) || is_within_bounds(rules, key, value.as_ref()))
            .then_some(())?;
        own.extend(writes.into_iter().map(|(key, value)| (key.clone(), value)));
        Some(())
    }

    /// The rules that were in force for the transaction's whole life, or none if they changed.
    fn steady_rules(&self, txn: &Observed) -> &'a [Rule] {
        let ended = txn.calls.last().map_or(txn.began, |call| call.answered);
        let (since, rules) = self.history.rules.iter().rfind(|(since, _)| *since <= ended).unwrap();
        if *since <= txn.began { rules } else { &[] }
    }

    /// A transaction that has only made adds, all of them reserved, must commit if it asks to.
    fn check_reservations(&self) -> Result<(), String> {
        let is_reserved = |call: &Answered, mutation: &Mutation| {
            let (since, rules) =
                self.history.rules.iter().rfind(|(since, _)| *since <= call.answered).unwrap();
            let is_escrow =
                |key| rule_for(rules, key).is_some_and(|rule| rule.class == Some(KeyClass::Escrow));
            *since < call.sent && matches!(mutation, Mutation::Add { key, .. } if is_escrow(key))
        };
        let only_reserves = |txn: &&Observed| {
            txn.calls.iter().all(|call| match &call.request {
                Request::Write(mutations) => {
                    call.outcome.is_ok() && mutations.iter().all(|m| is_reserved(call, m))
                }
                request => matches!(request, Request::Begin(_) | Request::Commit),
            })
        };
        let fails = |txn: &&Observed| {
            self.history.escrows && txn.error().is_some_and(|e| e.kind() != ErrorKind::NotFound)
        };
        self.history
            .txns
            .iter()
            .filter(only_reserves)
            .find(fails)
            .map_or(Ok(()), |txn| Err(format!("t{}'s reservation fails its commit", txn.name)))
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

fn inside(bytes: &Blob, start: &Blob, end: &Blob) -> bool {
    bytes >= start && (end.is_empty() || bytes < end)
}

fn mutations(calls: &[Answered]) -> impl Iterator<Item = &Mutation> {
    calls
        .iter()
        .filter_map(|call| if let Request::Write(all) = &call.request { Some(all) } else { None })
        .flatten()
}

fn adds_to(txn: &Observed, key: &Blob) -> bool {
    mutations(&txn.calls)
        .any(|mutation| matches!(mutation, Mutation::Add { key: added, .. } if added == key))
}

/// The keys that a transaction writes by name, which leaves out its range deletes.
fn written_keys(txn: &Observed) -> impl Iterator<Item = &Blob> {
    keys_of(&txn.calls)
}

/// The keys that the calls write by name.
fn keys_of(calls: &[Answered]) -> impl Iterator<Item = &Blob> {
    mutations(calls).filter_map(|mutation| match mutation {
        Mutation::Put { key, .. } | Mutation::Delete { key } | Mutation::Add { key, .. } => {
            Some(key)
        }
        Mutation::DeleteRange { .. } => None,
    })
}

fn writes(txn: &Observed, key: &Blob) -> bool {
    written_keys(txn).any(|written| written == key)
}
