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

use std::path::PathBuf;

use anyhow::{Result, ensure};
use sennitdb_client::Client;
use serde_json::json;

use crate::common::input::is_dash;
use crate::common::keyspace::Keyspace;
use crate::common::login::Login;
use crate::common::output::NewFile;
use crate::common::print;
use crate::common::private::{Private, temporary_folder};
use crate::common::text::count;
use anomaly::Anomaly;
use history::History;
use workload::Load;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    load: Load,
    /// Saves the history in Elle's JSON form; the file must not exist yet, and - is standard output
    #[arg(long, value_name = "FILE")]
    history: Option<PathBuf>,
    /// Runs on a private server instead of the one at --addr
    #[arg(long, value_parser = ["local"])]
    target: Option<String>,
    /// Makes that a cluster of so many nodes
    #[arg(long, value_name = "N", requires = "target", value_parser = clap::value_parser!(u32).range(1..=9))]
    replicas: Option<u32>,
    /// Its concurrency-control protocol [default: adaptive]
    #[arg(long, value_name = "NAME", requires = "target")]
    protocol: Option<String>,
    /// Prints one JSON object
    #[arg(long)]
    json: bool,
}

/// Returns whether the server kept the promise of the level.
pub(crate) async fn run(login: &Login, args: &Args) -> Result<bool> {
    if args.target.is_none() {
        return run_on(&login.connect().await?, args).await;
    }
    let folder = temporary_folder(None)?;
    let mut engine = sennitdb_engine::Config::durable(folder.path());
    engine.protocol = args.protocol.clone().unwrap_or(engine.protocol);
    let servers = Private::start((engine, folder), args.replicas, 1).await?;
    let verdict = run_on(&Client::connect(&servers.addresses()).await?, args).await;
    servers.stop().await.and(verdict)
}

async fn run_on(client: &Client, args: &Args) -> Result<bool> {
    let create = |path: &PathBuf| {
        ensure!(is_dash(path) || !path.is_file(), "cannot save the history as {path:?}: it exists");
        NewFile::create_shared(path)
    };
    let file = args.history.as_ref().map(create).transpose()?;

    let keyspace = Keyspace::random("verify");
    let history = workload::run(client, &keyspace, &args.load).await;
    let removed = keyspace.remove(client).await;
    let (history, unknown) = history?;
    if let Some(mut file) = file {
        let mut bytes = Vec::new();
        elle::write(&history, &mut bytes)?;
        file.append(&bytes)?;
        file.finish()?;
    }
    let anomalies = check::find(&history, args.load.isolation);
    let report = report(&history, unknown, &anomalies, args);
    if args.history.as_deref().is_some_and(is_dash) {
        print::aside(report);
    } else {
        print::line(report)?;
    }
    removed?;
    Ok(anomalies.iter().all(|anomaly| anomaly.kind.is_allowed_at(args.load.isolation)))
}

fn report(history: &History, unknown: usize, anomalies: &[Anomaly], args: &Args) -> String {
    let (all, committed) = (history.txns.len(), history.committed().count());
    if args.json {
        let describe = |Anomaly { kind, evidence }: &Anomaly| json!({ "name": kind.name(), "allowed": kind.is_allowed_at(args.load.isolation), "evidence": evidence });
        let anomalies: Vec<_> = anomalies.iter().map(describe).collect();
        return json!({ "transactions": all, "committed": committed, "unknown": unknown, "anomalies": anomalies })
            .to_string();
    }
    let mut lines = Vec::new();
    for Anomaly { kind, evidence } in anomalies {
        let verdict = if kind.is_allowed_at(args.load.isolation) { "allowed" } else { "FORBIDDEN" };
        lines.push(format!("{} ({}), {verdict} at this level:", kind.name(), kind.meaning()));
        lines.extend(evidence.iter().map(|line| format!("  {line}")));
    }
    let found = match anomalies.len() {
        0 => "no anomaly".into(),
        1 => "1 kind of anomaly".into(),
        kinds => format!("{kinds} kinds of anomaly"),
    };
    lines.push(format!(
        "{found} in {all} transactions, of which {} committed",
        count(committed as u64)
    ));
    if unknown > 0 {
        lines.push(format!(
            "{unknown} lost the answer to their commit, and were judged by what they left"
        ));
    }
    lines.join("\n")
}
