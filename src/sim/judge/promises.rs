//! What must hold of a history whatever its serial order.

use super::replay::{is_within_bounds, rule_for};
use crate::sim::State;
use crate::sim::run::{Answered, History, Observed};
use crate::{Error, ErrorKind, KeyClass, Mutation, Request, Rule};

pub(super) fn check(history: &History) -> Result<(), String> {
    check_one_call_reads(history)?;
    check_reservations(history)?;
    if history.protocol == "adaptive" { check_who_loses(history) } else { Ok(()) }
}

/// No value may break a rule.
pub(crate) fn check_bounds(rules: &[Rule], state: &State) -> Result<(), String> {
    let broken = state.iter().find(|(key, value)| !is_within_bounds(rules, key, Some(value)));
    broken.map_or(Ok(()), |(key, value)| Err(format!("{key:?} = {value:?} breaks its rule")))
}

/// A one-call read or scan neither fails nor waits for an open transaction.
fn check_one_call_reads(history: &History) -> Result<(), String> {
    let is_let_down = |txn: &&Observed| {
        let only_reads = |call: &Answered| match &call.request {
            Request::Read(read) => !read.for_update,
            request => matches!(request, Request::Scan(_)),
        };
        txn.calls
            .first()
            .is_some_and(|call| only_reads(call) && (call.waited || call.outcome.is_err()))
    };
    let let_down = history.txns.iter().find(is_let_down);
    let_down.map_or(Ok(()), |txn| Err(format!("the one-call read t{} waits or fails", txn.name)))
}

/// Under `adaptive` a read-only transaction neither waits nor loses a conflict. An aged one loses
/// none to the judge, since nothing that it has read can change.
fn check_who_loses(history: &History) -> Result<(), String> {
    let is_let_down = |txn: &&Observed| {
        let Some(Request::Begin(begin)) = txn.calls.first().map(|call| &call.request) else {
            return false;
        };
        let rule = txn.error().and_then(Error::conflict).map(|conflict| conflict.rule);
        if begin.read_only {
            return rule.is_some() || txn.calls.iter().any(|call| call.waited);
        }
        let is_aged = begin.retry_token.get(1).is_some_and(|losses| *losses >= 4);
        is_aged && matches!(rule, Some("exclusion-window" | "write-conflict"))
    };
    let let_down = history.txns.iter().find(is_let_down);
    let_down.map_or(Ok(()), |txn| Err(format!("t{} is read-only or aged, and loses", txn.name)))
}

/// A transaction that has only made adds, all of them reserved, must commit if it asks to.
fn check_reservations(history: &History) -> Result<(), String> {
    let is_reserved = |call: &Answered, mutation: &Mutation| {
        let (since, rules) =
            history.rules.iter().rfind(|(since, _)| *since <= call.answered).unwrap();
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
        history.escrows && txn.error().is_some_and(|e| e.kind() != ErrorKind::NotFound)
    };
    history
        .txns
        .iter()
        .filter(only_reserves)
        .find(fails)
        .map_or(Ok(()), |txn| Err(format!("t{}'s reservation fails its commit", txn.name)))
}
