//! `sennitdb import`. It reads the file twice: once to try every row in transactions that it rolls
//! back, and once to commit them.

use std::path::PathBuf;
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use encoding_rs::Encoding;
use sennitdb_client::{Client, Error, ErrorKind, TransactionOptions};

use super::json::{Objects, starts_json};
use super::layout::Layout;
use super::lines::Lines;
use super::source::{self, BATCH_BYTES, Seen, Source};
use super::table::Table;
use super::{Format, Notes, Row};
use crate::common::stop::Stop;
use crate::common::text::escape;
use crate::entries::time_left;

const BATCH_ROWS: usize = 2000;

#[derive(clap::Args)]
#[command(after_help = "\
Existing keys get the file's values and expiries. Nothing is written if any row has a fault.

Examples:
  sennitdb import all.jsonl
  sennitdb import stock.csv --key-column SKU --value-column Count --prefix stock/
  sennitdb import people.csv --key-column Email --row-as-json
  gunzip < all.jsonl.gz | sennitdb import -")]
pub(crate) struct Args {
    /// The file or pipe, or - for standard input
    file: PathBuf,
    /// The format [default: JSON if the text starts like it, or else csv]
    #[arg(long)]
    format: Option<Format>,
    /// The file's code page, such as windows-1251 or macintosh [default: found from its bytes]
    #[arg(long, value_name = "NAME", value_parser = source::encoding)]
    encoding: Option<&'static Encoding>,
    /// Goes in front of every key
    #[arg(long, default_value = "", hide_default_value = true)]
    prefix: std::ffi::OsString,
    /// Only checks the file
    #[arg(long)]
    check: bool,
    /// Reports in one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    layout: Layout,
}

pub(crate) async fn run(client: &Client, args: &Args) -> Result<bool> {
    let (source, mut notes) = Source::open(&args.file, args.encoding)?;
    let stop = Stop::on_signal()?;
    let mut pass = Pass { client, args, stop: &stop, commits: false, rows: 0 };
    source.checked(pass.read(&source, &mut notes).await, pass.rows, &mut notes)?;
    if !args.check {
        (pass.commits, pass.rows) = (true, 0);
        source.written(pass.read(&source, &mut notes).await, pass.rows)?;
    }
    source::report((pass.rows, "row"), !args.check, args.json, &notes);
    Ok(true)
}

/// One reading of the file.
struct Pass<'a> {
    client: &'a Client,
    args: &'a Args,
    stop: &'a Stop,
    commits: bool,
    /// How many the server has accepted.
    rows: u64,
}

impl Pass<'_> {
    async fn read(&mut self, source: &Source, notes: &mut Notes) -> Result<()> {
        let mut lines = source.lines(self.commits)?;
        let mut objects = Objects::default();
        let mut table = match self.format(&mut lines)? {
            Format::Jsonl | Format::Json => None,
            Format::Csv | Format::Tsv => Some(Table::find(&mut lines, &self.args.layout, notes)?),
        };
        let (mut batch, mut bytes, mut has_expiry) = (Vec::new(), 0, false);
        let mut seen = Seen::default();
        while let Some(mut row) = match &mut table {
            Some(table) => table.next(&mut lines, notes)?,
            None => objects.next(&mut lines, &self.args.layout, notes)?,
        } {
            ensure!(!row.key.is_empty(), "line {}: the key is empty", row.line);
            has_expiry |= row.expiry.is_some();
            if row.expiry.is_some_and(|expiry| expiry <= SystemTime::now()) {
                notes.add("expired", || {
                    format!("line {} has expired; such rows are left out", row.line)
                });
                continue;
            }
            row.key.splice(..0, self.args.prefix.as_encoded_bytes().iter().copied());
            if !self.commits && seen.is_repeat(&row.key) {
                notes.add("repeat", || {
                    format!(
                        "line {} repeats the key \"{}\"; the last value wins",
                        row.line,
                        escape(&row.key)
                    )
                });
            }
            bytes += row.key.len() + row.value.len();
            batch.push(row);
            if batch.len() >= BATCH_ROWS || bytes >= BATCH_BYTES {
                self.send(&std::mem::take(&mut batch)).await?;
                bytes = 0;
            }
        }
        if let Some(column) = self.args.layout.expiry_column.as_ref().filter(|_| !has_expiry) {
            notes.add("no expiry", || {
                format!("no row has a date under {column:?}, so no key expires")
            });
        }
        self.send(&batch).await
    }

    fn format(&self, lines: &mut Lines) -> Result<Format> {
        lines.skip_blank()?;
        Ok(match (self.args.format, lines.peek(0)?.map(str::trim_start)) {
            (Some(format), _) => format,
            (None, Some(first)) if starts_json(first) && !self.args.layout.dialect.no_header => {
                Format::Json
            }
            (None, first) => Format::by_name(&self.args.file)
                .unwrap_or(first.map_or(Format::Jsonl, |_| Format::Csv)),
        })
    }

    /// If the server refuses the rows, finds the one that it refuses.
    async fn send(&mut self, rows: &[Row]) -> Result<()> {
        self.stop.check("the import is not complete")?;
        let Err(error) = self.write(rows, self.commits).await else {
            self.rows += rows.len() as u64;
            return Ok(());
        };
        use ErrorKind::{FailedPrecondition, InvalidArgument, PermissionDenied, ResourceExhausted};
        if matches!(
            error.kind(),
            FailedPrecondition | InvalidArgument | PermissionDenied | ResourceExhausted
        ) {
            for row in rows {
                self.write(std::slice::from_ref(row), false)
                    .await
                    .with_context(|| format!("line {}", row.line))?;
            }
        }
        Err(error).with_context(|| {
            format!("the rows from line {}", rows.first().map_or(1, |row| row.line))
        })
    }

    async fn write(&self, rows: &[Row], commits: bool) -> Result<(), Error> {
        let options = TransactionOptions::default().label("sennitdb import");
        // An error of the closure's own rolls back.
        let outcome = self.client.transact_with(&options, async |txn| {
            for row in rows {
                match time_left(row.expiry) {
                    Some(ttl) => txn.put_with_ttl(&row.key, &row.value, ttl),
                    None => txn.put(&row.key, &row.value),
                }
            }
            if commits {
                return Ok(());
            }
            txn.flush().await?;
            Err(None)
        });
        outcome.await.or_else(|error: Option<Error>| error.map_or(Ok(()), Err))
    }
}
