//! The commands that read and write keys.

use std::ffi::OsString;

use anyhow::{Result, anyhow, ensure};
use clap::{Args, Subcommand};
use futures_util::TryStreamExt;
use sennitdb_client::{
    Client, Entry, Error, ErrorKind, Isolation, RefusalReason, Scan, Transaction,
    TransactionOptions,
};
use serde_json::json;

use crate::commit::{DUPLICATE, Once};
use crate::common::print;
use crate::common::text::{escape, one_line, plural};
use crate::entries::{PAGE_ROWS, Spelling, json_entry, json_key, print_value, time_left};
use crate::range::Range;
use crate::watch;
use crate::writes::{Add, AddArgs, Put, PutArgs};

/// A scan's lines are printed once there are this many bytes of them.
const PRINTED_BYTES: usize = 8 << 10;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Prints the value of a key: escaped on a terminal, byte for byte into a pipe
    #[command(
        after_help = "Examples:\n  sennitdb get stock/apples\n  sennitdb get logo > logo.png\n  sennitdb get --hex 00ff"
    )]
    Get {
        /// The key
        key: OsString,
        #[command(flatten)]
        spelling: Spelling,
        /// Prints one JSON object, whose value is null if the key is absent, with ttl_ms if it expires
        #[arg(long)]
        json: bool,
    },
    /// Sets a key
    #[command(
        after_help = "Examples:\n  sennitdb put stock/apples 10\n  sennitdb put cart/7 apples --ttl 10m\n  sennitdb put lock/mail me --if-absent\n  sennitdb put logo --from logo.png\n  sennitdb put -e 'id\\x00\\x07' 'two\\nlines'\n  sennitdb put -- greeting -hello"
    )]
    Put(PutArgs),
    /// Removes a key, or in one transaction all that start with a prefix
    #[command(
        after_help = "Examples:\n  sennitdb delete stock/apples\n  sennitdb delete --prefix stock/"
    )]
    Delete {
        /// The key
        #[arg(required_unless_present = "prefix")]
        key: Option<OsString>,
        /// Removes the keys that start with this, and prints how many
        #[arg(long, conflicts_with = "key")]
        prefix: Option<OsString>,
        #[command(flatten)]
        spelling: Spelling,
        #[command(flatten)]
        once: Once,
        /// Prints that as one JSON object
        #[arg(long, conflicts_with = "key")]
        json: bool,
    },
    /// Adds to the number under a key, and prints the sum
    #[command(
        after_help = "Examples:\n  sennitdb add stock/apples -3\n  sennitdb add stock/apples -3 --idempotency-key order-17"
    )]
    Add(AddArgs),
    /// Prints keys and values from one consistent state, escaped and parted by a tab
    #[command(
        after_help = "Examples:\n  sennitdb scan --prefix stock/\n  sennitdb scan order/2025 order/2026 --reverse --limit 10"
    )]
    Scan(ScanArgs),
    /// Prints how many keys a range has
    #[command(after_help = "Examples:\n  sennitdb count\n  sennitdb count --prefix stock/")]
    Count {
        #[command(flatten)]
        range: Range,
        #[command(flatten)]
        spelling: Spelling,
        /// Prints one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Prints each change to a range of keys as it is committed: put, delete or expire
    #[command(
        after_help = "Examples:\n  sennitdb watch --prefix order/\n  sennitdb watch --prefix stock/ --initial --json"
    )]
    Watch(watch::Args),
}

impl Command {
    pub(crate) fn writes(&self) -> bool {
        self.once().is_some()
    }

    fn once(&self) -> Option<&Once> {
        match self {
            Self::Put(PutArgs { once, .. })
            | Self::Delete { once, .. }
            | Self::Add(AddArgs { once, .. }) => Some(once),
            Self::Get { .. } | Self::Scan(_) | Self::Count { .. } | Self::Watch(_) => None,
        }
    }
}

#[derive(Args)]
pub(crate) struct ScanArgs {
    #[command(flatten)]
    range: Range,
    /// At most this many; 0 means all
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub limit: usize,
    /// From the last key to the first
    #[arg(long)]
    reverse: bool,
    /// Leaves the values out
    #[arg(long)]
    pub keys_only: bool,
    #[command(flatten)]
    pub spelling: Spelling,
    /// Prints one JSON object for each key
    #[arg(long)]
    pub json: bool,
}

impl ScanArgs {
    pub(crate) fn to_scan(&self) -> Result<Scan> {
        let (start, end) = self.range.read(self.spelling)?;
        let mut scan = Scan::range(start, end);
        scan = if self.limit > 0 { scan.limit(self.limit) } else { scan };
        scan = if self.reverse { scan.reverse() } else { scan };
        scan = if self.keys_only { scan.keys_only() } else { scan };
        Ok(scan.page_size(PAGE_ROWS))
    }
}

pub(crate) async fn run(client: &Client, command: Command) -> Result<bool> {
    let advice = match command.once().is_some_and(|once| once.idempotency_key.is_some()) {
        true => "it is safe to run it again with the same --idempotency-key",
        false => "look before you run it again, which only --idempotency-key makes safe",
    };
    carry_out(client, command).await.map_err(|error| match error.downcast_ref().map(Error::kind) {
        Some(ErrorKind::OutcomeUnknown) => anyhow!("{error:#}; {advice}"),
        _ => error,
    })
}

async fn carry_out(client: &Client, command: Command) -> Result<bool> {
    match command {
        Command::Get { key, spelling, json } => {
            return get(client, &spelling.read(&key)?, spelling, json).await;
        }
        Command::Put(args) => return put(client, &Put::of(&args)?, &args.once).await,
        Command::Delete { prefix: Some(prefix), spelling, once, json, .. } => {
            let prefix = doomed_prefix(prefix, spelling)?;
            let body = async |txn: &mut Transaction| delete_prefix(txn, &prefix).await;
            match transact(client, &once, body).await? {
                Some(keys) if json => print::report(json!({ "keys": keys })),
                Some(keys) => print::report(format_args!("deleted {}", plural(keys, "key"))),
                None if json => print::report(json!({ "duplicate": true })),
                None => {}
            }
        }
        Command::Delete { key, spelling, once, .. } => {
            let key = spelling.read(&key.unwrap_or_default())?;
            match once.idempotency_key {
                None => client.delete(key).await?,
                Some(_) => write_once(client, &once, |txn| txn.delete(&key)).await?,
            }
        }
        Command::Add(args) => {
            let (add, json) = (Add::of(&args)?, args.json);
            let body = async |txn: &mut Transaction| {
                add.apply(txn);
                Ok(txn.get_with_ttl(&add.key).await?.unwrap_or_default())
            };
            match transact(client, &args.once, body).await? {
                Some((sum, ttl)) if json => print::report(json_entry(&add.key, Some(&sum), ttl)),
                Some((sum, _)) => print::report(escape(&sum)),
                None if json => print::report(json!({ "duplicate": true })),
                None => {}
            }
        }
        Command::Scan(args) => scan(client, &args).await?,
        Command::Count { range, spelling, json } => {
            let (start, end) = range.read(spelling)?;
            let count = client.count(Scan::range(start, end)).await?;
            print::line(if json { json!({ "count": count }) } else { json!(count) })?;
        }
        Command::Watch(args) => watch::run(client, &args).await?,
    }
    Ok(true)
}

/// Returns whether the put's condition held.
async fn put(client: &Client, put: &Put, once: &Once) -> Result<bool> {
    let written = match once.idempotency_key {
        None => client.write(|txn| put.apply(txn)).await.map(drop).map_err(Into::into),
        Some(_) => write_once(client, once, |txn| put.apply(txn)).await,
    };
    let Err(error) = written else { return Ok(true) };
    match error.downcast_ref().and_then(Error::refusal) {
        Some(refusal) if refusal.reason() == RefusalReason::CheckFailed => {
            print::aside(one_line(&error.to_string()));
            Ok(false)
        }
        _ => Err(error),
    }
}

/// The prefix of a `delete`. An empty one is most likely a variable that is not set.
pub(crate) fn doomed_prefix(typed: OsString, spelling: Spelling) -> Result<Vec<u8>> {
    ensure!(!typed.is_empty(), "--prefix must not be empty, since that would delete every key");
    spelling.read(&typed)
}

/// Returns the number of keys.
pub(crate) async fn delete_prefix(txn: &mut Transaction, prefix: &[u8]) -> Result<u64, Error> {
    let entries = txn.scan(Scan::prefix(prefix).keys_only().page_size(PAGE_ROWS));
    // The server spares the keys of graphs.
    let is_doomed = |key: &[u8]| !key.starts_with(sennitdb_graph::RESERVED);
    let keys =
        entries.try_fold(0, async |keys, it| Ok(keys + u64::from(is_doomed(&it.key)))).await?;
    txn.delete_prefix(prefix);
    Ok(keys)
}

async fn write_once(client: &Client, once: &Once, write: impl Fn(&mut Transaction)) -> Result<()> {
    let body = async |txn: &mut Transaction| {
        write(txn);
        Ok(())
    };
    transact(client, once, body).await.map(drop)
}

/// Returns `None` for a duplicate, having said so.
async fn transact<T>(
    client: &Client,
    once: &Once,
    body: impl AsyncFnOnce(&mut Transaction) -> Result<T, Error> + Clone,
) -> Result<Option<T>> {
    let result = once.transact(client, TransactionOptions::default(), body).await?;
    if result.is_none() {
        print::note(DUPLICATE);
    }
    Ok(result)
}

async fn get(client: &Client, key: &[u8], spelling: Spelling, as_json: bool) -> Result<bool> {
    let (value, ttl) = client.get_with_ttl(key).await?.unzip();
    match &value {
        _ if as_json => print::line(json_entry(key, value.as_deref(), ttl.flatten())).map(drop)?,
        None => print::aside(format_args!("the key \"{}\" is absent", escape(key))),
        Some(value) => print_value(value, spelling)?,
    }
    Ok(value.is_some())
}

async fn scan(client: &Client, args: &ScanArgs) -> Result<()> {
    let mut options = TransactionOptions::default().read_only().label("sennitdb scan");
    // At any other level, a write to what has been printed aborts the scan at the next shard.
    if client.shard_map().await.is_ok_and(|ranges| ranges.len() > 1) {
        options = options.isolation(Isolation::Snapshot);
    }
    let mut txn = client.begin_with(&options);
    let (mut entries, mut lines) = (txn.scan_with_expiry(args.to_scan()?), String::new());
    let show = |bytes: &[u8]| args.spelling.show(bytes);
    while let Some((Entry { key, value }, expiry)) = entries.try_next().await? {
        lines += &match (args.json, args.keys_only) {
            (true, true) => json_key(&key, time_left(expiry)),
            (true, false) => json_entry(&key, Some(&value), time_left(expiry)),
            (false, true) => show(&key),
            (false, false) => format!("{}\t{}", show(&key), show(&value)),
        };
        lines.push('\n');
        // Whoever read the output, such as `head`, may have seen enough.
        if lines.len() >= PRINTED_BYTES && !print::bytes(std::mem::take(&mut lines).as_bytes())? {
            return Ok(());
        }
    }
    drop(entries);
    txn.commit().await?;
    Ok(print::bytes(lines.as_bytes()).map(drop)?)
}
