//! The commands for rules, settings and contention.

use std::ffi::OsString;
use std::io::{self, Write};

use anyhow::Result;
use clap::{Args, Subcommand, ValueEnum};
use sennitdb_client::{Client, HotKey, KeyClass, OpenTransaction, Rule};
use serde_json::{Value, json};

use crate::text::{escape, one_line};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Sets, lists or deletes the classes and bounds of key prefixes
    #[command(subcommand)]
    Rule(RuleCommand),
    /// Lists the most contended keys
    HotKeys(Listing),
    /// Lists the oldest open transactions, and what they wait for
    Transactions(Listing),
    /// Aborts an open transaction
    Abort {
        /// Its id, as `transactions` shows it
        id: u64,
    },
    /// Takes a checkpoint, which shortens the log and the next restart
    Checkpoint,
    /// Changes a setting of the protocol until the server stops
    Configure {
        /// The setting, such as orpe-gamma
        name: String,
        /// Its new value
        value: String,
    },
}

#[derive(Subcommand)]
pub(crate) enum RuleCommand {
    /// Sets the rule for a prefix, unless stored data breaks it
    Set {
        /// The prefix; the longest that matches a key wins
        prefix: OsString,
        /// How the orpe protocol treats the keys
        #[arg(long)]
        class: Option<Class>,
        /// The least value allowed
        #[arg(long, value_name = "N", allow_negative_numbers = true)]
        min: Option<i64>,
        /// The greatest value allowed
        #[arg(long, value_name = "N", allow_negative_numbers = true)]
        max: Option<i64>,
    },
    /// Lists the rules
    List {
        /// Prints a JSON array
        #[arg(long)]
        json: bool,
    },
    /// Deletes the rule for a prefix
    Delete {
        /// Its exact prefix
        prefix: OsString,
    },
}

#[derive(Args)]
pub(crate) struct Listing {
    /// At most this many
    #[arg(long, value_name = "N", default_value_t = 20)]
    limit: u32,
    /// Prints a JSON array
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum Class {
    /// Validated at commit, and locked while hot
    Optimistic,
    /// Adds are applied at commit
    Reconcile,
    /// Locked at the first read
    Pessimistic,
    /// Adds are reserved at once
    Escrow,
}

impl From<Class> for KeyClass {
    fn from(class: Class) -> Self {
        match class {
            Class::Optimistic => Self::Optimistic,
            Class::Reconcile => Self::Reconcile,
            Class::Pessimistic => Self::Pessimistic,
            Class::Escrow => Self::Escrow,
        }
    }
}

pub(crate) async fn run(client: &Client, command: Command) -> Result<bool> {
    match command {
        Command::Rule(RuleCommand::Set { prefix, class, min, max }) => {
            let key_class = class.map_or(KeyClass::Unspecified, KeyClass::from).into();
            client
                .set_rule(Rule { prefix: prefix.into_encoded_bytes().into(), key_class, min, max })
                .await?;
        }
        Command::Rule(RuleCommand::List { json }) => {
            print(client.rules().await?.iter().map(rule), json)?
        }
        Command::Rule(RuleCommand::Delete { prefix }) => {
            client.delete_rule(prefix.as_encoded_bytes()).await?
        }
        Command::HotKeys(Listing { limit, json }) => {
            print(client.hot_keys(limit).await?.iter().map(hot_key), json)?
        }
        Command::Transactions(Listing { limit, json }) => {
            print(client.transactions(limit).await?.iter().map(transaction), json)?
        }
        Command::Checkpoint => client.checkpoint().await?,
        Command::Abort { id } => client.abort_transaction(id).await?,
        Command::Configure { name, value } => client.configure(&name, &value).await?,
    }
    Ok(true)
}

/// The columns of a row, each with its name.
type Row = Vec<(&'static str, Value)>;

/// `KEY_CLASS_ESCROW` as `escrow`; nothing for an unspecified value.
fn word(name: &str, prefix: &str) -> Value {
    json!(
        name.strip_prefix(prefix)
            .filter(|word| *word != "UNSPECIFIED")
            .map(|word| word.to_lowercase().replace('_', "-"))
    )
}

fn rule(rule: &Rule) -> Row {
    let class = word(rule.key_class().as_str_name(), "KEY_CLASS_");
    vec![
        ("prefix", json!(escape(&rule.prefix))),
        ("class", class),
        ("min", json!(rule.min)),
        ("max", json!(rule.max)),
    ]
}

fn hot_key(hot: &HotKey) -> Row {
    let class = word(hot.key_class().as_str_name(), "KEY_CLASS_");
    vec![
        ("key", json!(escape(&hot.key))),
        ("conflicts", json!(hot.conflicts)),
        ("waits", json!(hot.waits)),
        ("class", class),
    ]
}

fn transaction(txn: &OpenTransaction) -> Row {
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

fn print(rows: impl Iterator<Item = Row>, as_json: bool) -> io::Result<()> {
    let (mut out, rows) = (io::stdout(), Vec::from_iter(rows));
    if as_json {
        return writeln!(out, "{}", Value::from_iter(rows.into_iter().map(Value::from_iter)));
    }
    let Some(first) = rows.first() else { return writeln!(out, "none") };
    let cell = |(_, value): &(&str, Value)| match value {
        Value::Null => "-".into(),
        Value::String(text) if text.is_empty() => "\"\"".into(),
        Value::String(text) => one_line(text),
        other => other.to_string(),
    };
    let header = first.iter().map(|(name, _)| (*name).to_owned()).collect();
    write!(
        out,
        "{}",
        crate::text::table(&Vec::from_iter(
            [header].into_iter().chain(rows.iter().map(|row| row.iter().map(cell).collect()))
        ))
    )
}
