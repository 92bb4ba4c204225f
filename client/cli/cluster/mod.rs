//! `sennitdb cluster`.

pub(crate) mod moving;
mod status;

use std::path::PathBuf;

use anyhow::Result;
use clap::{ArgGroup, Subcommand};

use crate::common::login::Login;
use crate::common::print;
use crate::common::text::count;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Makes the first node in --addr the first member, with the data that it has
    #[command(after_help = "Example:\n  sennitdb --addr 127.0.0.1:7741 cluster init")]
    Init,
    /// Lists the nodes and shards, and exits with 1 if the one that is asked has no leader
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
    /// Gives a range of keys to a shard, while transactions go on
    Move(moving::Args),
    /// Removes a node, or a shard that owns nothing, for good
    #[command(
        after_help = "Examples:\n  sennitdb cluster remove c\n  sennitdb cluster remove --shard 2"
    )]
    #[command(group = ArgGroup::new("removed").args(["name", "shard"]).required(true))]
    Remove {
        /// The node's name
        name: Option<String>,
        /// Removes this shard with all its nodes, which need not be running
        #[arg(long, value_name = "N")]
        shard: Option<u32>,
    },
    /// Makes a stopped node's folder a single server's, when the majority is gone for good
    #[command(after_help = "Example:\n  sennitdb cluster salvage --data-dir sennitdb-data")]
    Salvage {
        /// The folder; no server may be using it
        #[arg(long, value_name = "DIR")]
        data_dir: PathBuf,
    },
}

impl Command {
    /// What has become of it if it is given up midway.
    pub(crate) fn outcome_if_cut_short(&self) -> &'static str {
        match self {
            Self::Status { .. } => "nothing was changed",
            Self::Move(_) => moving::UNFINISHED,
            _ => "the change's outcome is unknown",
        }
    }
}

pub(crate) async fn run(login: &Login, command: Command) -> Result<bool> {
    match command {
        Command::Init => {
            login.connect().await?.init_cluster().await?;
            print::report("founded a cluster; the other nodes join by themselves");
        }
        Command::Status { json } => {
            return status::show(&login.connect().await?.cluster_status().await?, json);
        }
        Command::Lead { name } => login.connect().await?.lead(&name).await?,
        Command::Move(args) => moving::run(login, args).await?,
        Command::Remove { shard: Some(shard), .. } => {
            login.connect().await?.remove_shard(shard).await?
        }
        Command::Remove { name, .. } => {
            login.connect().await?.remove_node(&name.unwrap_or_default()).await?
        }
        Command::Salvage { data_dir } => {
            let last = count(sennitdb_engine::replica::salvage(&data_dir)?);
            print::report(format!(
                "the folder is a single server's, with the cluster's commits up to number {last}"
            ));
        }
    }
    Ok(true)
}
