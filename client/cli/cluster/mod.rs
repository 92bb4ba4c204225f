//! `sennitdb cluster`.

use std::path::PathBuf;

use anyhow::Result;
use clap::Subcommand;
use sennitdb_client::{ListNodesResponse, Node};
use serde_json::json;

use crate::common::login::Login;
use crate::common::print;
use crate::common::text::{count, one_line};
use crate::listing::{Row, to_json, to_text, word};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Makes the first node in --addr the first member, with the data that it has
    #[command(after_help = "Example:\n  sennitdb --addr 127.0.0.1:7741 cluster init")]
    Init,
    /// Lists the nodes, and exits with 1 if the one that is asked has no leader
    #[command(after_help = "Example:\n  sennitdb cluster status --json")]
    Status {
        /// Prints one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Hands the lead to a node
    #[command(after_help = "Example:\n  sennitdb cluster lead b")]
    Lead {
        /// The node's name
        name: String,
    },
    /// Removes a node for good
    #[command(after_help = "Example:\n  sennitdb cluster remove c")]
    Remove {
        /// The node's name
        name: String,
    },
    /// Makes a stopped node's folder a single server's, when the majority is gone for good
    #[command(after_help = "Example:\n  sennitdb cluster salvage --data-dir sennitdb-data")]
    Salvage {
        /// The folder; no server may be using it
        #[arg(long, value_name = "DIR")]
        data_dir: PathBuf,
    },
}

pub(crate) async fn run(login: &Login, command: Command) -> Result<bool> {
    match command {
        Command::Init => {
            login.connect().await?.init_cluster().await?;
            print::report("founded a cluster; the other nodes join by themselves");
        }
        Command::Status { json } => {
            return show(&login.connect().await?.cluster_status().await?, json);
        }
        Command::Lead { name } => login.connect().await?.lead(&name).await?,
        Command::Remove { name } => login.connect().await?.remove_node(&name).await?,
        Command::Salvage { data_dir } => {
            let last = count(sennitdb_engine::replica::salvage(&data_dir)?);
            print::report(format!(
                "the folder is a single server's, with the cluster's commits up to number {last}"
            ));
        }
    }
    Ok(true)
}

fn row(node: &Node) -> Row {
    vec![
        ("name", json!(node.name)),
        ("shard", json!(node.shard)),
        ("role", word(node.role().as_str_name(), "NODE_ROLE_")),
        ("peer_address", json!(node.peer_address)),
        ("last_commit", json!(node.last_commit)),
    ]
}

fn show(cluster: &ListNodesResponse, as_json: bool) -> Result<bool> {
    let (rows, given) = (Vec::from_iter(cluster.nodes.iter().map(row)), |text: &String| {
        Some(text.clone()).filter(|text| !text.is_empty())
    });
    if as_json {
        print::line(json!({
            "cluster_id": given(&cluster.cluster_id),
            "asked": cluster.name,
            "term": cluster.term,
            "nodes": to_json(&rows),
            "outage": given(&cluster.outage),
            "refusals": cluster.refusals,
        }))?;
    } else {
        if !rows.is_empty() {
            print::bytes(to_text(&rows).as_bytes())?;
        }
        for trouble in given(&cluster.outage).iter().chain(&cluster.refusals) {
            print::line(one_line(trouble))?;
        }
    }
    Ok(cluster.outage.is_empty())
}
