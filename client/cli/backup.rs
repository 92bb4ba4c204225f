//! `sennitdb backup` and `sennitdb restore`.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Result, bail};
use futures_util::TryStreamExt;
use sennitdb_client::Client;
use sennitdb_engine::{BackupContents, ErrorKind, check_backup};
use serde_json::json;

use crate::common::output::NewFile;
use crate::common::progress::progress_count;
use crate::common::stop::Stop;
use crate::common::text::plural;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  sennitdb backup monday.backup")]
pub(crate) struct BackupArgs {
    /// The file to write
    file: PathBuf,
    /// Replaces the file if it exists
    #[arg(long)]
    overwrite: bool,
    /// Prints one JSON object
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  sennitdb restore monday.backup --check
  sennitdb restore monday.backup --data-dir restored && sennitdb-server --data-dir restored")]
pub(crate) struct RestoreArgs {
    /// A file that `backup` wrote
    file: PathBuf,
    /// The data folder to make; no server may be using it
    #[arg(long, value_name = "DIR", required_unless_present = "check")]
    data_dir: Option<PathBuf>,
    /// Replaces the database in that folder, if it has one
    #[arg(long)]
    overwrite: bool,
    /// Only verifies the file
    #[arg(long, conflicts_with_all = ["data_dir", "overwrite"])]
    check: bool,
    /// Prints one JSON object
    #[arg(long)]
    json: bool,
}

pub(crate) async fn back_up(client: &Client, args: &BackupArgs) -> Result<bool> {
    let (stop, mut file) = (Stop::on_signal()?, NewFile::create(&args.file, args.overwrite)?);
    let (mut pieces, progress) = (client.backup().await?, progress_count("backing up", "{bytes}"));
    while let Some(piece) = pieces.try_next().await? {
        stop.check("no backup was written")?;
        file.append(&piece)?;
        progress.inc(piece.len() as u64);
    }
    drop(progress);
    let contents = check_backup(file.temporary.path())?;
    file.finish()?;
    report("backed up", contents, args.json)
}

pub(crate) fn restore(args: &RestoreArgs) -> Result<bool> {
    let Some(data_dir) = &args.data_dir else {
        return report("verified", check_backup(&args.file)?, args.json);
    };
    match sennitdb_engine::restore(&args.file, data_dir, args.overwrite) {
        Err(error) if error.kind() == ErrorKind::FailedPrecondition => {
            bail!("{error}; choose another, or pass --overwrite to replace it")
        }
        restored => report("restored", restored?, args.json),
    }
}

fn report(
    done: &str,
    BackupContents { keys, rules, .. }: BackupContents,
    as_json: bool,
) -> Result<bool> {
    if as_json {
        writeln!(io::stdout(), "{}", json!({ "keys": keys, "rules": rules }))?;
    } else {
        writeln!(io::stdout(), "{done} {} and {}", plural(keys, "key"), plural(rules, "rule"))?;
    }
    Ok(true)
}
