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
mod crossings;
mod cycles;
mod elle;
mod graph;
#[cfg(test)]
mod histories;
mod history;
mod layout;
mod level;
mod lives;
mod workload;

use std::path::PathBuf;

use anyhow::{Result, ensure};
use sennitdb_client::Client;
use serde_json::{Value, json};

use crate::common::input::is_dash;
use crate::common::keyspace::Keyspace;
use crate::common::login::Login;
use crate::common::output::NewFile;
use crate::common::placement::{gather, place};
use crate::common::print;
use crate::common::private::{Private, temporary_folder};
use crate::common::shard_flags::ShardFlags;
use crate::common::spread::Spread;
use crate::common::text::count;
use anomaly::Anomaly;
use crossings::Crossings;
use history::History;
use layout::Layout;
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
    #[command(flatten)]
    sharding: ShardFlags,
}

/// Returns whether the server kept the promise of the level.
pub(crate) async fn run(login: &Login, args: &Args) -> Result<bool> {
    let spread = args.sharding.resolve(login, args.target.as_deref()).await?;
    if args.target.is_none() {
        return run_on(&login.connect().await?, None, spread, args).await;
    }
    let folder = temporary_folder(None)?;
    let mut engine = sennitdb_engine::Config::durable(folder.path());
    engine.protocol = args.protocol.clone().unwrap_or(engine.protocol);
    let servers = Private::start((engine, folder), args.replicas, &args.sharding, 1).await?;
    let verdict =
        run_on(&Client::connect(&servers.addresses()).await?, Some(&servers), spread, args).await;
    servers.stop().await.and(verdict)
}

async fn run_on(
    client: &Client,
    servers: Option<&Private>,
    spread: Spread,
    args: &Args,
) -> Result<bool> {
    let create = |path: &PathBuf| {
        ensure!(is_dash(path) || !path.is_file(), "cannot save the history as {path:?}: it exists");
        NewFile::create_shared(path)
    };
    let file = args.history.as_ref().map(create).transpose()?;

    let keyspace = Keyspace::random("verify", spread);
    place(client, &keyspace, Layout::new(&keyspace).cuts()).await?;
    let first_traffic = servers.and_then(Private::traffic);
    let history = workload::run(client, &keyspace, &args.load).await;
    let traffic = first_traffic.zip(servers.and_then(Private::traffic)).map(<[_; 2]>::from);
    let removed = keyspace.remove(client).await.and(gather(client, &keyspace).await);
    let (history, unknown) = history?;
    if let Some(mut file) = file {
        let mut bytes = Vec::new();
        elle::write(&history, &mut bytes)?;
        file.append(&bytes)?;
        file.finish()?;
    }
    let anomalies = check::find(&history, args.load.isolation);
    let crossings = Crossings::of(&history, &keyspace, traffic);
    let report = report(&history, unknown, &anomalies, crossings.as_ref(), args);
    if args.history.as_deref().is_some_and(is_dash) {
        print::aside(report);
    } else {
        print::line(report)?;
    }
    removed?;
    Ok(anomalies.iter().all(|anomaly| anomaly.kind.is_allowed_at(args.load.isolation)))
}

fn report(
    history: &History,
    unknown: usize,
    anomalies: &[Anomaly],
    crossings: Option<&Crossings>,
    args: &Args,
) -> String {
    let (all, committed) = (history.txns.len(), history.committed().count());
    if args.json {
        let describe = |Anomaly { kind, evidence }: &Anomaly| json!({ "name": kind.name(), "allowed": kind.is_allowed_at(args.load.isolation), "evidence": evidence });
        let anomalies: Vec<_> = anomalies.iter().map(describe).collect();
        let mut report = json!({ "transactions": all, "committed": committed, "unknown": unknown, "anomalies": anomalies });
        if let (Some(fields), Value::Object(more)) = (report.as_object_mut(), json!(crossings)) {
            fields.extend(more);
        }
        return report.to_string();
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
    lines.extend(crossings.map(Crossings::to_string));
    if unknown > 0 {
        lines.push(format!(
            "{unknown} lost the answer to their commit, and were judged by what they left"
        ));
    }
    lines.join("\n")
}
