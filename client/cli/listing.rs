//! Rules, hot keys and open transactions, as tables and as JSON.

use sennitdb_client::{HotKey, OpenTransaction, Rule};
use serde_json::{Value, json};

use crate::common::text::{escape, one_line, table};

/// The columns of a row, each with its name.
pub(crate) type Row = Vec<(&'static str, Value)>;

/// `KEY_CLASS_ESCROW` as `escrow`; nothing for an unspecified value.
pub(crate) fn word(name: &str, prefix: &str) -> Value {
    json!(
        name.strip_prefix(prefix)
            .filter(|word| *word != "UNSPECIFIED")
            .map(|word| word.to_lowercase().replace('_', "-"))
    )
}

pub(crate) fn rule(rule: &Rule) -> Row {
    let class = word(rule.key_class().as_str_name(), "KEY_CLASS_");
    vec![
        ("prefix", json!(escape(&rule.prefix))),
        ("class", class),
        ("min", json!(rule.min)),
        ("max", json!(rule.max)),
    ]
}

/// What a rule asks for, as the flags that would set it.
pub(crate) fn rule_terms(terms: &Rule) -> String {
    let flags = rule(terms).into_iter().skip(1).filter_map(|(name, value)| match value {
        Value::Null => None,
        Value::String(word) => Some(format!("--{name} {word}")),
        number => Some(format!("--{name} {number}")),
    });
    let flags = Vec::from_iter(flags);
    if flags.is_empty() { "without a class or bounds".into() } else { flags.join(" ") }
}

pub(crate) fn hot_key(hot: &HotKey) -> Row {
    let class = word(hot.key_class().as_str_name(), "KEY_CLASS_");
    vec![
        ("key", json!(escape(&hot.key))),
        ("conflicts", json!(hot.conflicts)),
        ("waits", json!(hot.waits)),
        ("class", class),
        ("reason", json!(Some(&hot.reason).filter(|reason| !reason.is_empty()))),
    ]
}

pub(crate) fn transaction(txn: &OpenTransaction) -> Row {
    let waits_for = txn.waits_for.as_ref();
    vec![
        ("id", json!(txn.id)),
        ("label", json!(txn.label)),
        ("isolation", word(txn.isolation().as_str_name(), "ISOLATION_")),
        ("age_ms", json!(txn.age_ms)),
        ("idle_ms", json!(txn.idle_ms)),
        ("writes", json!(txn.writes)),
        ("waits_for", json!(waits_for.map(|waits| waits.id))),
        ("on_key", json!(waits_for.map(|waits| escape(&waits.key)))),
    ]
}

pub(crate) fn to_json(rows: &[Row]) -> Value {
    rows.iter().cloned().map(Value::from_iter).collect()
}

pub(crate) fn to_text(rows: &[Row]) -> String {
    let Some(first) = rows.first() else { return "none\n".into() };
    let cell = |(_, value): &(&str, Value)| match value {
        Value::Null => "-".into(),
        Value::String(text) if text.is_empty() => "\"\"".into(),
        Value::String(text) => one_line(text),
        other => other.to_string(),
    };
    let header = first.iter().map(|(name, _)| (*name).to_owned()).collect();
    let cells = rows.iter().map(|row| row.iter().map(cell).collect());
    table(&Vec::from_iter([header].into_iter().chain(cells)))
}
