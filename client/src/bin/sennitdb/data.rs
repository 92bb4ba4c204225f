//! The commands that read and write keys.

use std::ffi::OsString;
use std::io::{self, BufWriter, IsTerminal, Write};

use anyhow::Result;
use clap::{Args, Subcommand};
use futures_util::TryStreamExt;
use sennitdb_client::{Client, Error, Scan, TransactionOptions};

use crate::text::escape;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Prints the value of a key: escaped on a terminal, byte for byte into a pipe
    Get {
        /// The key
        key: OsString,
    },
    /// Sets a key
    Put {
        /// The key
        key: OsString,
        /// Its new value
        #[arg(allow_negative_numbers = true)]
        value: OsString,
    },
    /// Removes a key
    Delete {
        /// The key
        key: OsString,
    },
    /// Adds to the number under a key, and prints the sum
    Add {
        /// The key; an absent one counts as 0
        key: OsString,
        /// The amount, which may be negative
        #[arg(allow_negative_numbers = true)]
        delta: i64,
    },
    /// Prints keys and values from one consistent state, escaped and parted by a tab
    Scan(ScanArgs),
}

#[derive(Args)]
pub(crate) struct ScanArgs {
    /// The first key [default: the lowest]
    start: Option<OsString>,
    /// The first key after the range [default: no bound]
    end: Option<OsString>,
    /// Only the keys that start with this
    #[arg(long, conflicts_with = "start")]
    prefix: Option<OsString>,
    /// At most this many; 0 means all
    #[arg(long, value_name = "N", default_value_t = 0)]
    limit: usize,
    /// From the last key to the first
    #[arg(long)]
    reverse: bool,
    /// Leaves the values out
    #[arg(long)]
    keys_only: bool,
}

pub(crate) async fn run(client: &Client, command: Command) -> Result<bool> {
    match command {
        Command::Get { key } => return get(client, key.as_encoded_bytes()).await,
        Command::Put { key, value } => {
            client.put(key.as_encoded_bytes(), value.as_encoded_bytes()).await?
        }
        Command::Delete { key } => client.delete(key.as_encoded_bytes()).await?,
        Command::Add { key, delta } => add(client, key.as_encoded_bytes(), delta).await?,
        Command::Scan(args) => scan(client, args).await?,
    }
    Ok(true)
}

async fn get(client: &Client, key: &[u8]) -> Result<bool> {
    let Some(value) = client.get(key).await? else {
        writeln!(io::stderr(), "the key \"{}\" is absent", escape(key))?;
        return Ok(false);
    };
    let mut out = io::stdout();
    if out.is_terminal() {
        writeln!(out, "{}", escape(&value))?;
    } else {
        out.write_all(&value)?;
    }
    out.flush()?;
    Ok(true)
}

async fn add(client: &Client, key: &[u8], delta: i64) -> Result<()> {
    let sum = client.transact::<_, Error>(async |txn| {
        txn.add(key, delta);
        txn.get(key).await
    });
    Ok(writeln!(io::stdout(), "{}", escape(&sum.await?.unwrap_or_default()))?)
}

async fn scan(client: &Client, args: ScanArgs) -> Result<()> {
    let bytes = |text: Option<OsString>| text.unwrap_or_default().into_encoded_bytes();
    let mut scan = match args.prefix {
        Some(prefix) => Scan::prefix(prefix.as_encoded_bytes()),
        None => Scan::range(bytes(args.start), bytes(args.end)),
    };
    scan = if args.limit > 0 { scan.limit(args.limit) } else { scan };
    scan = if args.reverse { scan.reverse() } else { scan };
    scan = if args.keys_only { scan.keys_only() } else { scan };

    let mut txn =
        client.begin_with(&TransactionOptions::default().read_only().label("sennitdb scan"));
    let mut out = BufWriter::new(io::stdout());
    let mut entries = txn.scan(scan);
    while let Some(entry) = entries.try_next().await? {
        if args.keys_only {
            writeln!(out, "{}", escape(&entry.key))?;
        } else {
            writeln!(out, "{}\t{}", escape(&entry.key), escape(&entry.value))?;
        }
    }
    drop(entries);
    txn.commit().await?;
    Ok(out.flush()?)
}
