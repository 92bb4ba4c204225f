//! The commands for rules, settings and contention.

use std::ffi::OsString;
use std::io;

use anyhow::Result;
use clap::{Args, Subcommand, ValueEnum};
use sennitdb_client::{Client, KeyClass, Rule};

use crate::common::print;
use crate::common::text::{self, escape};
use crate::listing::{Row, hot_key, rule, rule_terms, to_json, to_text, transaction};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Sets, lists or deletes the classes and bounds of key prefixes
    #[command(subcommand)]
    #[command(
        after_help = "Examples:\n  sennitdb rule set stock/ --class escrow --min 0\n  sennitdb rule list\n  sennitdb rule delete stock/"
    )]
    Rule(RuleCommand),
    /// Lists the most contended keys
    #[command(after_help = "Example:\n  sennitdb hot-keys --limit 5")]
    HotKeys(Listing),
    /// Lists the oldest open transactions, and what they wait for
    #[command(after_help = "Example:\n  sennitdb transactions --json")]
    Transactions(Listing),
    /// Aborts an open transaction
    #[command(after_help = "Example:\n  sennitdb abort 42")]
    Abort {
        /// Its id, as `transactions` shows it
        id: u64,
    },
    /// Takes a checkpoint, which shortens the log and the next restart
    #[command(after_help = "Example:\n  sennitdb checkpoint")]
    Checkpoint,
    /// Changes a setting of the protocol until the server stops
    #[command(after_help = "Example:\n  sennitdb configure orpe-beta 50ms")]
    Configure {
        /// The setting, such as orpe-gamma
        name: String,
        /// Its new value
        value: String,
    },
}

#[derive(Subcommand)]
pub(crate) enum RuleCommand {
    /// Sets or wholly replaces the rule for a prefix, unless stored data breaks it
    #[command(after_help = "Example:\n  sennitdb rule set stock/ --class escrow --min 0")]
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
    #[command(after_help = "Example:\n  sennitdb rule list --json")]
    List {
        /// Prints a JSON array
        #[arg(long)]
        json: bool,
    },
    /// Deletes the rule for a prefix
    #[command(after_help = "Example:\n  sennitdb rule delete stock/")]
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

impl Command {
    pub(crate) fn writes(&self) -> bool {
        !matches!(
            self,
            Self::Rule(RuleCommand::List { .. }) | Self::HotKeys(_) | Self::Transactions(_)
        )
    }
}

pub(crate) async fn run(client: &Client, command: Command) -> Result<bool> {
    match command {
        Command::Rule(RuleCommand::Set { prefix, class, min, max }) => {
            let key_class = class.map_or(KeyClass::Unspecified, KeyClass::from).into();
            let prefix = prefix.into_encoded_bytes().into();
            set_rule(client, Rule { prefix, key_class, min, max }).await?;
        }
        Command::Rule(RuleCommand::List { json }) => {
            list(client.rules().await?.iter().map(rule), json)?
        }
        Command::Rule(RuleCommand::Delete { prefix }) => {
            client.delete_rule(prefix.as_encoded_bytes()).await?
        }
        Command::HotKeys(Listing { limit, json }) => {
            list(client.hot_keys(limit).await?.iter().map(hot_key), json)?
        }
        Command::Transactions(Listing { limit, json }) => {
            list(client.transactions(limit).await?.iter().map(transaction), json)?
        }
        Command::Checkpoint => client.checkpoint().await?,
        Command::Abort { id } => client.abort_transaction(id).await?,
        Command::Configure { name, value } => client.configure(&name, &value).await?,
    }
    Ok(true)
}

/// Says what no longer holds for the keys, since a rule takes nothing over from another.
async fn set_rule(client: &Client, new: Rule) -> Result<()> {
    let rules = client.rules().await?;
    client.set_rule(new.clone()).await?;
    let covering = rules.iter().filter(|old| new.prefix.starts_with(&old.prefix));
    let Some(old) = covering.max_by_key(|old| old.prefix.len()) else { return Ok(()) };
    let (prefix, was, is) = (escape(&new.prefix), rule_terms(old), rule_terms(&new));
    let loses_bound =
        old.min.is_some() && new.min.is_none() || old.max.is_some() && new.max.is_none();
    if old.prefix == new.prefix && *old != new {
        print::note(format_args!("replaced the rule for \"{prefix}\": it was {was}, and is {is}"));
    } else if loses_bound {
        print::note(format_args!(
            "the rule for \"{}\" ({was}) no longer applies under \"{prefix}\"",
            escape(&old.prefix)
        ));
    }
    Ok(())
}

fn list(rows: impl Iterator<Item = Row>, as_json: bool) -> io::Result<()> {
    let rows = Vec::from_iter(rows);
    let text = if as_json { text::json(&to_json(&rows)) + "\n" } else { to_text(&rows) };
    print::bytes(text.as_bytes()).map(drop)
}
