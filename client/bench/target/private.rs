//! A database of the run's own, in a temporary folder, and the `local` server around it.

use std::num::NonZeroUsize;

use anyhow::{Result, bail};
use sennitdb_engine::{Config, Durability};
use tempfile::TempDir;
use tonic::async_trait;

use super::contract::{Needs, Target};
use super::server::Remote;
use crate::bench::args::Args;
use crate::bench::connection::Connection;
use crate::common::keyspace::Keyspace;
use crate::common::login::Login;
use crate::common::private::{Private, temporary_folder};
use crate::common::traffic::Traffic;

/// The engine's settings, and the folder that is deleted when it is dropped.
pub(super) fn configure(args: &Args) -> Result<(Config, TempDir)> {
    let folder = temporary_folder(args.temp_dir.as_deref())?;
    let mut config = Config::durable(folder.path());
    let mut modes = [Durability::Async, Durability::Off].into_iter();
    config.durability = modes
        .find(|mode| Some(mode.name()) == args.durability.as_deref())
        .unwrap_or(config.durability);
    config.protocol = args.protocol.clone().unwrap_or(config.protocol);
    config.workers =
        args.workers.and_then(|n| NonZeroUsize::new(n as usize)).unwrap_or(config.workers);
    config.settings.extend(args.settings.iter().cloned());
    Ok((config, folder))
}

/// Settings that would be ignored are refused, so that no figure is credited to the wrong ones.
pub(super) fn refuse_settings(args: &Args) -> Result<()> {
    let given = [
        ("--protocol", args.protocol.is_some()),
        ("--set", !args.settings.is_empty()),
        ("--durability", args.durability.is_some()),
        ("--workers", args.workers.is_some()),
        ("--temp-dir", args.temp_dir.is_some()),
    ];
    match given.iter().find(|(_, is_given)| *is_given) {
        Some((flag, _)) => bail!("{flag} needs --target local or --target engine"),
        None => Ok(()),
    }
}

/// The real server, or a cluster of them, in this process.
pub(super) struct Local {
    remote: Remote,
    servers: Private,
}

impl Local {
    pub(super) async fn open(args: &Args, keyspace: &Keyspace, needs: Needs) -> Result<Self> {
        let servers =
            Private::start(configure(args)?, args.replicas, &args.sharding, args.threads()).await?;
        let remote =
            Remote::open(&Login::plain(servers.addresses()), args, keyspace, needs).await?;
        Ok(Self { remote, servers })
    }
}

#[async_trait]
impl Target for Local {
    fn describe(&self) -> String {
        format!("a private {}", self.remote.describe())
    }

    async fn connect(&self) -> Result<Box<dyn Connection>> {
        self.remote.connect().await
    }

    async fn loaded(&self) -> Result<()> {
        self.remote.loaded().await
    }

    fn traffic(&self) -> Option<Traffic> {
        self.servers.traffic()
    }

    async fn close(self: Box<Self>) -> Result<()> {
        drop(self.remote);
        self.servers.stop().await
    }
}
