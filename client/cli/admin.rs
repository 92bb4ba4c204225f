//! The commands for rules, settings and contention.

use std::ffi::OsString;
use std::io::{self, Write};

use anyhow::Result;
use clap::{Args, Subcommand, ValueEnum};
use sennitdb_client::{Client, KeyClass, Rule};

use crate::listing::{Row, hot_key, rule, to_json, to_text, transaction};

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
    /// Sets the rule for a prefix, unless stored data breaks it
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

fn print(rows: impl Iterator<Item = Row>, as_json: bool) -> io::Result<()> {
    let rows = Vec::from_iter(rows);
    let text =
        if as_json { crate::common::text::json(&to_json(&rows)) + "\n" } else { to_text(&rows) };
    io::stdout().write_all(text.as_bytes())
}
