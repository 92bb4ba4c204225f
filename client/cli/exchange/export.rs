//! `sennitdb export`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use futures_util::TryStreamExt;
use sennitdb_client::{Client, Entry, Isolation, Scan, TransactionOptions};
use serde_json::{Value, json};

use super::cells::quote;
use super::formulas::defuse;
use super::shape::is_named;
use super::{Format, expiry, extension};
use crate::common::output::NewFile;
use crate::common::print;
use crate::common::progress::progress_count;
use crate::common::stop::Stop;
use crate::common::text::{self, escape, one_line, plural};
use crate::entries::{PAGE_ROWS, json_fields};

/// Rows are held back until there are this many bytes of them, or the transaction has committed.
const HELD_BYTES: usize = 1 << 20;
const WORKBOOKS: [&str; 6] = ["xlsx", "xlsm", "xlsb", "xls", "ods", "numbers"];
/// Names that promise what an export is not.
const OTHER_FORMATS: [&str; 20] = [
    "arrow", "avro", "backup", "bz2", "db", "gz", "htm", "html", "parquet", "pdf", "sql", "sqlite",
    "tab", "toml", "xml", "xz", "yaml", "yml", "zip", "zst",
];

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  sennitdb export all.jsonl
  sennitdb export stock.csv --prefix stock/
  sennitdb export all.json --format json
  sennitdb export | gzip > all.jsonl.gz")]
pub(crate) struct Args {
    /// The file or pipe to write [default: -, which is standard output]
    file: Option<PathBuf>,
    /// The format [default: csv or tsv by the file's name, or else jsonl]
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
    let path = args.file.as_deref().unwrap_or(Path::new("-"));
    let format = args.format.map_or_else(|| format_for(path), Ok)?;
    let scan = Scan::prefix(args.prefix.as_encoded_bytes());
    let mut file = NewFile::create(path, args.overwrite)?;
    if file.is_stream() {
        // There is nothing to clear away, so a signal may end it.
        let keys = write(client, scan, format, &mut file, &Stop::default()).await;
        let keys = keys.context("the export is not complete")?;
        file.finish()?;
        args.json.then(|| print::aside(json!({ "keys": keys })));
        return Ok(true);
    }
    let keys = write(client, scan, format, &mut file, &Stop::on_signal()?).await;
    let keys = keys.with_context(|| format!("{path:?} was not written"))?;
    file.finish()?;
    print::report(match args.json {
        true => json!({ "keys": keys }).to_string(),
        false => format!("exported {}", plural(keys, "key")),
    });
    Ok(true)
}

fn format_for(path: &Path) -> Result<Format> {
    let extension = extension(path).unwrap_or_default();
    ensure!(
        !WORKBOOKS.contains(&&*extension),
        "export writes no workbook; name the file .csv, which a spreadsheet opens"
    );
    let instead = match Format::by_name(path) {
        // Programs that read such a file line by line must go on working.
        Some(Format::Json) => "pass --format json for one JSON array, or name it .jsonl",
        Some(format) => return Ok(format),
        None if OTHER_FORMATS.contains(&&*extension) => {
            "export writes only csv, tsv, jsonl and json, and compresses nothing"
        }
        None => return Ok(Format::Jsonl),
    };
    print::note(format_args!("{path:?} gets JSON Lines, in spite of its name; {instead}"));
    Ok(Format::Jsonl)
}

/// Returns the number of keys. They are one consistent state only if it succeeds, so until the
/// commit what has been written ends in the middle of a row, which import and JSON parsers refuse.
async fn write(
    client: &Client,
    scan: Scan,
    format: Format,
    out: &mut NewFile,
    stop: &Stop,
) -> Result<u64> {
    let options = TransactionOptions::default().read_only().isolation(Isolation::Snapshot);
    let mut txn = client.begin_with(&options.label("sennitdb export"));
    let (is_shown, mut keys) = (out.is_terminal(), 0);
    let progress = (!is_shown).then(|| progress_count("exporting", "{human_pos} keys"));
    let (scan, delimiter) =
        (scan.page_size(PAGE_ROWS), if format == Format::Tsv { '\t' } else { ',' });
    // A table gets a third column only if it needs one.
    let has_expiries = matches!(format, Format::Csv | Format::Tsv)
        && txn
            .scan_with_expiry(scan.clone().keys_only())
            .try_any(async |(_, expiry)| expiry.is_some())
            .await?;
    let third =
        |cell: &str| if has_expiries { format!("{delimiter}{cell}") } else { String::new() };
    let (mut held, end) = match format {
        Format::Csv | Format::Tsv => (format!("key{delimiter}value{}\n", third(expiry::NAME)), ""),
        Format::Jsonl => (String::new(), ""),
        Format::Json => ("[".into(), "\n]\n"),
    };
    let (mut entries, mut has_graphs) = (txn.scan_with_expiry(scan), false);
    while let Some((entry, expiry)) = entries.try_next().await? {
        stop.check("the export is not complete")?;
        // An import could not write them.
        if entry.key.starts_with(sennitdb_graph::RESERVED) {
            has_graphs = true;
            continue;
        }
        let expiry = expiry.map(expiry::show);
        let row = match format {
            Format::Jsonl | Format::Json => {
                let expiry = expiry.map(|date| (expiry::NAME.into(), json!(date)));
                let fields = json_fields(&entry.key, Some(&entry.value)).into_iter().chain(expiry);
                text::json(&Value::from_iter(fields))
            }
            Format::Csv | Format::Tsv => {
                cells(&entry, delimiter)? + &third(&expiry.unwrap_or_default())
            }
        };
        let row = if is_shown { one_line(&row) } else { row };
        let (before, after) = match format {
            Format::Json => (if keys == 0 { "\n" } else { ",\n" }, ""),
            _ => ("", "\n"),
        };
        let (first, rest) = row.split_at(row.ceil_char_boundary(1));
        held.extend([before, first]);
        if held.len() > HELD_BYTES {
            out.append(held.as_bytes())?;
            held.clear();
        }
        held.extend([rest, after]);
        keys += 1;
        progress.iter().for_each(|progress| progress.inc(1));
    }
    drop(entries);
    txn.commit().await?;
    out.append((held + end).as_bytes())?;
    if has_graphs {
        print::note("graphs are left out; a backup has them, and sennitdb graph edges lists one");
    }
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
        Ok(quote(&defuse(text, delimiter)))
    };
    // Without quotes an import would take it for a second header.
    let key = if is_named(key, "key") && !cell(key)?.starts_with('"') {
        format!("\"{}\"", cell(key)?)
    } else {
        cell(key)?
    };
    Ok(format!("{key}{delimiter}{}", cell(value)?))
}
