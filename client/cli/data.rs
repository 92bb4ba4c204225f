//! The commands that read and write keys.

use std::ffi::{OsStr, OsString};
use std::io::{self, BufWriter, IsTerminal, Read, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::{Args, Subcommand};
use futures_util::TryStreamExt;
use sennitdb_client::{Client, Error, Scan, TransactionOptions};
use serde_json::Value;

use crate::common::text::{escape, unescape};
use crate::exchange::json;

/// Long scans take small pages, since the server does nothing else on a thread that encodes one.
pub(crate) const PAGE_ROWS: u32 = 1000;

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
        /// Prints one JSON object, whose value is null if the key is absent
        #[arg(long)]
        json: bool,
    },
    /// Sets a key
    #[command(
        after_help = "Examples:\n  sennitdb put stock/apples 10\n  sennitdb put logo --from logo.png\n  sennitdb put -e 'id\\x00\\x07' 'two\\nlines'"
    )]
    Put {
        /// The key
        key: OsString,
        /// Its new value
        #[arg(allow_negative_numbers = true, required_unless_present = "from")]
        value: Option<OsString>,
        /// Takes the value from a file, or with - from standard input
        #[arg(long, value_name = "FILE", conflicts_with = "value")]
        from: Option<PathBuf>,
        #[command(flatten)]
        spelling: Spelling,
    },
    /// Removes a key
    #[command(after_help = "Example:\n  sennitdb delete stock/apples")]
    Delete {
        /// The key
        key: OsString,
        #[command(flatten)]
        spelling: Spelling,
    },
    /// Adds to the number under a key, and prints the sum
    #[command(after_help = "Example:\n  sennitdb add stock/apples -3")]
    Add {
        /// The key; an absent one counts as 0
        key: OsString,
        /// The amount, which may be negative
        #[arg(allow_negative_numbers = true)]
        delta: i64,
        #[command(flatten)]
        spelling: Spelling,
        /// Prints one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Prints keys and values from one consistent state, escaped and parted by a tab
    #[command(
        after_help = "Examples:\n  sennitdb scan --prefix stock/\n  sennitdb scan order/2025 order/2026 --reverse --limit 10"
    )]
    Scan(ScanArgs),
}

/// How bytes are typed and shown.
#[derive(Args, Clone, Copy)]
pub(crate) struct Spelling {
    /// Reads \n, \t, \r, \\ and \xNN in keys and values as they are printed
    #[arg(short, long)]
    escapes: bool,
    /// Reads and prints keys and values in hexadecimal
    #[arg(long, conflicts_with = "escapes")]
    hex: bool,
}

impl Spelling {
    fn read(self, typed: &OsStr) -> Result<Vec<u8>> {
        let typed = typed.as_encoded_bytes();
        match self {
            Self { hex: true, .. } => hex::decode(typed)
                .with_context(|| format!("\"{}\" is not hexadecimal", escape(typed))),
            Self { escapes: true, .. } => unescape(typed),
            _ => Ok(typed.into()),
        }
    }

    fn show(self, bytes: &[u8]) -> String {
        if self.hex { hex::encode(bytes) } else { escape(bytes) }
    }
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
    #[command(flatten)]
    spelling: Spelling,
    /// Prints one JSON object for each key
    #[arg(long)]
    json: bool,
}

pub(crate) async fn run(client: &Client, command: Command) -> Result<bool> {
    match command {
        Command::Get { key, spelling, json } => {
            return get(client, &spelling.read(&key)?, spelling, json).await;
        }
        Command::Put { key, value, from, spelling } => {
            let value = match from {
                Some(path) => read_value(&path).with_context(|| format!("cannot read {path:?}"))?,
                None => spelling.read(&value.unwrap_or_default())?,
            };
            client.put(spelling.read(&key)?, value).await?;
        }
        Command::Delete { key, spelling } => client.delete(spelling.read(&key)?).await?,
        Command::Add { key, delta, spelling, json } => {
            add(client, &spelling.read(&key)?, delta, json).await?
        }
        Command::Scan(args) => scan(client, args).await?,
    }
    Ok(true)
}

fn read_value(path: &std::path::Path) -> Result<Vec<u8>> {
    const MOST_BYTES: u64 = 16 << 20;
    let source: Box<dyn Read> = if path.as_os_str() == "-" {
        Box::new(io::stdin())
    } else {
        Box::new(std::fs::File::open(path)?)
    };
    let mut value = Vec::new();
    source.take(MOST_BYTES + 1).read_to_end(&mut value)?;
    anyhow::ensure!(
        value.len() as u64 <= MOST_BYTES,
        "it is over the limit of 16 MiB for a request"
    );
    Ok(value)
}

async fn get(client: &Client, key: &[u8], spelling: Spelling, as_json: bool) -> Result<bool> {
    let (value, mut out) = (client.get(key).await?, io::stdout());
    match &value {
        _ if as_json => writeln!(out, "{}", json::entry(key, value.as_deref()))?,
        None => writeln!(io::stderr(), "the key \"{}\" is absent", escape(key))?,
        Some(value) if out.is_terminal() || spelling.hex => {
            writeln!(out, "{}", spelling.show(value))?
        }
        Some(value) => out.write_all(value)?,
    }
    out.flush()?;
    Ok(value.is_some())
}

async fn add(client: &Client, key: &[u8], delta: i64, as_json: bool) -> Result<()> {
    let sum = client.transact::<_, Error>(async |txn| {
        txn.add(key, delta);
        txn.get(key).await
    });
    let sum = sum.await?.unwrap_or_default();
    Ok(writeln!(
        io::stdout(),
        "{}",
        if as_json { json::entry(key, Some(&sum)) } else { escape(&sum) }
    )?)
}

async fn scan(client: &Client, args: ScanArgs) -> Result<()> {
    let spelling = args.spelling;
    let bytes = |text: Option<OsString>| spelling.read(&text.unwrap_or_default());
    let mut scan = match args.prefix {
        Some(prefix) => Scan::prefix(spelling.read(&prefix)?),
        None => Scan::range(bytes(args.start)?, bytes(args.end)?),
    };
    scan = if args.limit > 0 { scan.limit(args.limit) } else { scan };
    scan = if args.reverse { scan.reverse() } else { scan };
    scan = if args.keys_only { scan.keys_only() } else { scan };

    let mut txn =
        client.begin_with(&TransactionOptions::default().read_only().label("sennitdb scan"));
    let mut out = BufWriter::new(io::stdout());
    let mut entries = txn.scan(scan.page_size(PAGE_ROWS));
    while let Some(entry) = entries.try_next().await? {
        let line = match (args.json, args.keys_only) {
            (true, true) => {
                crate::common::text::json(&Value::from_iter([json::field("key", &entry.key)]))
            }
            (true, false) => json::entry(&entry.key, Some(&entry.value)),
            (false, true) => spelling.show(&entry.key),
            (false, false) => {
                format!("{}\t{}", spelling.show(&entry.key), spelling.show(&entry.value))
            }
        };
        writeln!(out, "{line}")?;
    }
    drop(entries);
    txn.commit().await?;
    Ok(out.flush()?)
}
