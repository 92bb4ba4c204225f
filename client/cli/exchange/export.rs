//! `sennitdb export`.

use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use futures_util::TryStreamExt;
use sennitdb_client::{Client, Entry, Isolation, Scan, TransactionOptions};
use serde_json::json;

use super::cells::{defuse, quote};
use super::{Format, json};
use crate::common::output::NewFile;
use crate::common::progress::progress_count;
use crate::common::stop::Stop;
use crate::common::text::{escape, one_line, plural};
use crate::data::PAGE_ROWS;

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  sennitdb export all.jsonl
  sennitdb export stock.csv --prefix stock/
  sennitdb export | gzip > all.jsonl.gz")]
pub(crate) struct Args {
    /// The file to write [default: standard output]
    file: Option<PathBuf>,
    /// The format [default: by the file's name, or else jsonl]
    #[arg(long)]
    format: Option<Format>,
    /// Only the keys that start with this
    #[arg(long, default_value = "", hide_default_value = true)]
    prefix: std::ffi::OsString,
    /// Replaces the file if it exists
    #[arg(long)]
    overwrite: bool,
    /// Reports in one JSON object
    #[arg(long, requires = "file")]
    json: bool,
}

pub(crate) async fn run(client: &Client, args: &Args) -> Result<bool> {
    let path = args.file.as_deref().filter(|path| path.as_os_str() != "-");
    let format = args.format.or(path.and_then(Format::by_name)).unwrap_or(Format::Jsonl);
    let scan = Scan::prefix(args.prefix.as_encoded_bytes());
    let Some(path) = path else {
        let is_shown = io::stdout().is_terminal();
        write(client, scan, format, (&mut io::stdout(), is_shown), &Stop::default()).await?;
        return Ok(true);
    };
    let (stop, mut file) = (Stop::on_signal()?, NewFile::create(path, args.overwrite)?);
    let keys = write(client, scan, format, (&mut file.temporary, false), &stop).await;
    let keys = keys.with_context(|| format!("{path:?} was not written"))?;
    file.finish()?;
    let report = if args.json {
        json!({ "keys": keys }).to_string()
    } else {
        format!("exported {}", plural(keys, "key"))
    };
    writeln!(io::stdout(), "{report}")?;
    Ok(true)
}

/// Returns the number of keys. They are one consistent state only if it succeeds.
async fn write(
    client: &Client,
    scan: Scan,
    format: Format,
    (out, is_shown): (&mut dyn Write, bool),
    stop: &Stop,
) -> Result<u64> {
    let options = TransactionOptions::default().read_only().isolation(Isolation::Snapshot);
    let mut txn = client.begin_with(&options.label("sennitdb export"));
    let (mut out, mut keys) = (BufWriter::new(out), 0);
    let progress = (!is_shown).then(|| progress_count("exporting", "{human_pos} keys"));
    let delimiter = if format == Format::Tsv { '\t' } else { ',' };
    if format != Format::Jsonl {
        writeln!(out, "key{delimiter}value")?;
    }
    let mut entries = txn.scan(scan.page_size(PAGE_ROWS));
    while let Some(entry) = entries.try_next().await? {
        stop.check("the export is not complete")?;
        let line = match format {
            Format::Jsonl => json::entry(&entry.key, Some(&entry.value)),
            Format::Csv | Format::Tsv => cells(&entry, delimiter)?,
        };
        writeln!(out, "{}", if is_shown { one_line(&line) } else { line })?;
        keys += 1;
        progress.iter().for_each(|progress| progress.inc(1));
    }
    drop(entries);
    txn.commit().await?;
    out.flush()?;
    Ok(keys)
}

fn cells(Entry { key, value }: &Entry, delimiter: char) -> Result<String> {
    let cell = |bytes: &[u8]| {
        let text = str::from_utf8(bytes).unwrap_or("\0");
        ensure!(
            !text.contains('\0'),
            "the key \"{}\" or its value is not text; export JSON Lines instead",
            escape(key)
        );
        Ok(quote(&defuse(text)))
    };
    // Without quotes an import would take it for a second header.
    let key = if super::table::is_named(key, "key") && !cell(key)?.starts_with('"') {
        format!("\"{}\"", cell(key)?)
    } else {
        cell(key)?
    };
    Ok(format!("{key}{delimiter}{}", cell(value)?))
}
