//! The flags with which `bench` and `verify` run over several shards.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clap::value_parser;
use sennitdb_engine::replica::CommitMode;

use super::login::Login;
use super::spread::{Affinity, Spread};

const SHARDS: &str = "Shards";

#[derive(Clone, Default, clap::Args)]
pub(crate) struct ShardFlags {
    /// For the target local: runs a cluster of so many shards, each of one node or of --replicas,
    /// and places the data on all of them
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=64), help_heading = SHARDS)]
    pub shards: Option<u32>,
    /// Which commits of that cluster roll back when a shard fails [default: multi]
    #[arg(long, value_name = "MODE", value_parser = ["multi", "epoch"], help_heading = SHARDS)]
    commit: Option<String>,
    /// The least length of its epochs [default: auto]
    #[arg(long, value_name = "auto|TIME", value_parser = epoch, help_heading = SHARDS)]
    epoch: Option<Epoch>,
    /// For the cluster at --addr: moves parts of the run's own prefix to all its shards, and back
    /// afterwards
    #[arg(long, conflicts_with = "shards", help_heading = SHARDS)]
    spread: bool,
    /// The share of transactions that use two shards, while the others stay on one [default: keys
    /// are chosen without regard to shards]
    #[arg(long, value_name = "SHARE", value_parser = share, help_heading = SHARDS)]
    pub crossing: Option<f64>,
    /// How those choose their second shard [default: random]
    #[arg(long, value_name = "HOW", help_heading = SHARDS)]
    affinity: Option<Affinity>,
}

#[derive(Clone, Copy)]
struct Epoch(Option<Duration>);

impl ShardFlags {
    pub(crate) fn commit(&self) -> CommitMode {
        self.commit.as_deref().and_then(|name| name.parse().ok()).unwrap_or_default()
    }

    pub(crate) fn epoch(&self) -> Option<Duration> {
        self.epoch?.0
    }

    /// The shards of a run on the `target`, which is `None` for the server of the `login`.
    pub(crate) async fn resolve(&self, login: &Login, target: Option<&str>) -> Result<Spread> {
        self.check(target)?;
        let shards = if self.spread {
            let status = login.connect().await?.cluster_status().await;
            let shards = status.context("--spread cannot list the shards")?.shards;
            ensure!(!shards.is_empty(), "--spread needs a cluster, and the node is in none yet");
            shards.iter().map(|it| it.shard).collect()
        } else {
            (0..self.shards.unwrap_or(0)).collect()
        };
        Ok(Spread { shards, crossing: self.crossing, affinity: self.affinity.unwrap_or_default() })
    }

    /// Flags that would be ignored are refused, so that no figure is credited to them.
    fn check(&self, target: Option<&str>) -> Result<()> {
        let is_private = self.shards.is_some();
        if is_private && target != Some("local") {
            bail!("--shards needs --target local; for the cluster at --addr, give --spread");
        }
        if self.spread && target.is_some() {
            bail!("--spread is for the cluster at --addr; with --target local, give --shards");
        }
        if !is_private && (self.commit.is_some() || self.epoch.is_some()) {
            bail!("--commit and --epoch need --shards; a running cluster has its own");
        }
        if self.crossing.is_some() && !is_private && !self.spread {
            bail!("--crossing needs --shards or --spread");
        }
        ensure!(self.affinity.is_none() || self.crossing.is_some(), "--affinity needs --crossing");
        Ok(())
    }
}

fn epoch(text: &str) -> Result<Epoch, &'static str> {
    match humantime::parse_duration(text) {
        _ if text == "auto" => Ok(Epoch(None)),
        Ok(time) if !time.is_zero() => Ok(Epoch(Some(time))),
        _ => Err("expected auto, or a time above zero, such as 10ms"),
    }
}

fn share(text: &str) -> Result<f64, &'static str> {
    let share = text.parse().ok().filter(|share| (0.0..=1.0).contains(share));
    share.ok_or("expected a number from 0 to 1")
}
