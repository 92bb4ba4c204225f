//! `sennitdb backup` and `sennitdb restore`.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use futures_util::TryStreamExt;
use sennitdb_client::Client;
use sennitdb_engine::{BackupContents, ErrorKind, check_backup};
use serde_json::json;

use crate::common::output::NewFile;
use crate::common::progress::progress_count;
use crate::common::stop::Stop;
use crate::common::text::plural;
use crate::common::{input, print};

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  sennitdb backup monday.backup
  sennitdb backup - | gzip > monday.backup.gz")]
pub(crate) struct BackupArgs {
    /// The file or pipe to write, or - for standard output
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
  gunzip < monday.backup.gz | sennitdb restore - --check
  sennitdb restore monday.backup --data-dir restored && sennitdb-server --data-dir restored")]
pub(crate) struct RestoreArgs {
    /// What `backup` wrote: a file, a pipe, or - for standard input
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
    let mut file = NewFile::create(&args.file, args.overwrite)?;
    ensure!(!file.is_terminal(), "a backup is not text; send it to a file or into a pipe");
    ensure!(
        !(file.is_stream() && args.json),
        "--json needs a plain file; restore --check --json counts what went into a pipe"
    );
    if file.is_stream() {
        // There is nothing to clear away, so a signal may end it. A backup marks its own end.
        copy(client, &mut file, &Stop::default()).await.context("the backup is not complete")?;
    } else {
        copy(client, &mut file, &Stop::on_signal()?).await?;
    }
    let contents = file.temporary_path().map(check_backup).transpose()?;
    file.finish()?;
    contents.into_iter().for_each(|contents| report("backed up", contents, args.json));
    Ok(true)
}

async fn copy(client: &Client, file: &mut NewFile, stop: &Stop) -> Result<()> {
    let (mut pieces, progress) = (client.backup().await?, progress_count("backing up", "{bytes}"));
    while let Some(piece) = pieces.try_next().await? {
        stop.check("no backup was written")?;
        file.append(&piece)?;
        progress.inc(piece.len() as u64);
    }
    Ok(())
}

pub(crate) fn restore(args: &RestoreArgs) -> Result<bool> {
    ensure!(
        !args.data_dir.as_deref().is_some_and(input::is_dash),
        "--data-dir needs a folder; write ./- for one with that name"
    );
    let name = input::name(&args.file);
    let file = open(&args.file).with_context(|| format!("cannot read {name}"))?;
    // The engine takes a path, and the copy of a pipe has no other.
    let path = match !input::is_dash(&args.file) && args.file.is_file() {
        true => args.file.clone(),
        false => format!("/dev/fd/{}", file.as_raw_fd()).into(),
    };
    let (done, contents) = match &args.data_dir {
        None => ("verified", check_backup(&path)),
        Some(data_dir) => ("restored", sennitdb_engine::restore(&path, data_dir, args.overwrite)),
    };
    let contents = contents.map_err(|error| match error.kind() {
        ErrorKind::FailedPrecondition => {
            anyhow!("{error}; choose another, or pass --overwrite to replace it")
        }
        _ => anyhow!(error.to_string().replace(&format!("{path:?}"), &name)),
    })?;
    report(done, contents, args.json);
    Ok(true)
}

fn open(path: &Path) -> Result<File> {
    let (file, mut start) = (input::open_seekable(path)?, [0; 2]);
    ensure!(file.read_at(&mut start, 0)? > 0, "it is empty");
    ensure!(start != [0x1f, 0x8b], "it is compressed; pipe it through gunzip");
    Ok(file)
}

fn report(done: &str, BackupContents { keys, rules, .. }: BackupContents, as_json: bool) {
    print::report(match as_json {
        true => json!({ "keys": keys, "rules": rules }).to_string(),
        false => format!("{done} {} and {}", plural(keys, "key"), plural(rules, "rule")),
    });
}
