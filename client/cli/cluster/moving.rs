//! `sennitdb cluster move`.

use std::ffi::OsString;

use anyhow::{Result, anyhow, bail, ensure};
use sennitdb_client::Client;
use serde_json::json;
use tokio::signal::unix::{SignalKind, signal};

use crate::common::login::Login;
use crate::common::print;
use crate::common::progress::progress_count;
use crate::common::text::plural;
use crate::entries::Spelling;

/// What has become of a move that is cut short.
pub(crate) const UNFINISHED: &str =
    "a part of the range may have moved, and running the command again finishes the move";

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  sennitdb cluster move --start order/ --end order0 --to 1
  sennitdb cluster move --start user/m --to 2")]
pub(crate) struct Args {
    /// The first key; empty for the lowest
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    start: OsString,
    /// The first key after the range [default: no bound]
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    end: Option<OsString>,
    /// The shard that is to own the range
    #[arg(long, value_name = "SHARD")]
    to: u32,
    /// Prints one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    spelling: Spelling,
}

pub(super) async fn run(
    login: &Login,
    Args { start, end, to, json, spelling }: Args,
) -> Result<()> {
    let (start, end) = read_range(spelling, &start, end)?;
    carry_out(&login.connect().await?, (&start, &end), to, json).await
}

/// The values of `--start` and `--end`.
pub(crate) fn read_range(
    spelling: Spelling,
    start: &OsString,
    end: Option<OsString>,
) -> Result<(Vec<u8>, Vec<u8>)> {
    let (start, end) = (spelling.read(start)?, spelling.read(&end.unwrap_or_default())?);
    ensure!(end.is_empty() || start < end, "the range is empty: --start must come before --end");
    Ok((start, end))
}

/// Moves the range, and reports that.
pub(crate) async fn carry_out(
    client: &Client,
    (start, end): (&[u8], &[u8]),
    to: u32,
    json: bool,
) -> Result<()> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let progress = progress_count("moving", "{human_pos} keys");
    progress.tick();
    let moved = tokio::select! {
        moved = client.move_range_with_progress(start, end, to, |keys| progress.set_position(keys)) => moved,
        _ = interrupt.recv() => bail!("interrupted; {UNFINISHED}"),
        _ = terminate.recv() => bail!("interrupted; {UNFINISHED}"),
    };
    let keys = moved.map_err(|error| match error.is_retryable() || progress.position() > 0 {
        true => anyhow!("{error}; {UNFINISHED}"),
        false => error.into(),
    })?;
    drop(progress);
    print::report(match json {
        true => json!({ "keys": keys }).to_string(),
        false => format!("moved {}; shard {to} owns the range", plural(keys, "key")),
    });
    Ok(())
}
