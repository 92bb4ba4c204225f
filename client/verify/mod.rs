//! `sennitdb verify`: tests a live server's isolation from the outside.
//!
//! The method is that of Elle (Kingsbury and Alvaro, 2020). Each value is a list, and transactions
//! append unique numbers to it. A list therefore shows whose writes a reader saw, and in which
//! order they were made. From that follows the graph of dependencies between the transactions,
//! and each kind of cycle in it is an anomaly with a name (Adya, 1999).
//!
//! Scans add what Elle lacks: a list that a scan did not find counts as read, and empty.
//! Transactions also delete keys and create them again, which [`lives`] makes sense of.

mod anomaly;
mod check;
mod cycles;
mod elle;
mod graph;
#[cfg(test)]
mod histories;
mod history;
mod level;
mod lives;
mod workload;

use std::io::{self, BufWriter, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};
use sennitdb_client::Client;
use serde_json::json;

use crate::common::keyspace::Keyspace;
use crate::common::text::count;
use anomaly::Anomaly;
use history::History;
use workload::Load;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    load: Load,
    /// Saves the history in Elle's JSON form; the file must not exist yet
    #[arg(long, value_name = "FILE")]
    history: Option<PathBuf>,
    /// Prints one JSON object
    #[arg(long)]
    json: bool,
}

/// Returns whether the server kept the promise of the level.
pub(crate) async fn run(client: &Client, args: &Args) -> Result<bool> {
    let cannot_save = |path: &PathBuf| format!("cannot save the history as {path:?}");
    let create = |path| std::fs::File::create_new(path).with_context(|| cannot_save(path));
    let file = args.history.as_ref().map(create).transpose()?;

    let keyspace = Keyspace::random("verify");
    let history = workload::run(client, &keyspace, &args.load).await;
    let removed = keyspace.remove(client).await;
    let history = history?;
    if let (Some(file), Some(path)) = (file, &args.history) {
        elle::write(&history, BufWriter::new(file)).with_context(|| cannot_save(path))?;
    }
    let anomalies = check::find(&history, args.load.isolation);
    report(&history, &anomalies, args)?;
    removed?;
    Ok(anomalies.iter().all(|anomaly| anomaly.kind.is_allowed_at(args.load.isolation)))
}

fn report(history: &History, anomalies: &[Anomaly], args: &Args) -> io::Result<()> {
    let mut out = io::stdout();
    let (all, committed) = (history.txns.len(), history.committed().count());
    if args.json {
        let describe = |Anomaly { kind, evidence }: &Anomaly| json!({ "name": kind.name(), "allowed": kind.is_allowed_at(args.load.isolation), "evidence": evidence });
        let anomalies: Vec<_> = anomalies.iter().map(describe).collect();
        return writeln!(
            out,
            "{}",
            json!({ "transactions": all, "committed": committed, "anomalies": anomalies })
        );
    }
    for Anomaly { kind, evidence } in anomalies {
        let verdict = if kind.is_allowed_at(args.load.isolation) { "allowed" } else { "FORBIDDEN" };
        writeln!(out, "{} ({}), {verdict} at this level:", kind.name(), kind.meaning())?;
        evidence.iter().try_for_each(|line| writeln!(out, "  {line}"))?;
    }
    let found = match anomalies.len() {
        0 => "no anomaly".into(),
        1 => "1 kind of anomaly".into(),
        kinds => format!("{kinds} kinds of anomaly"),
    };
    writeln!(out, "{found} in {all} transactions, of which {} committed", count(committed as u64))
}
