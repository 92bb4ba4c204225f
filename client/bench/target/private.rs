//! A database of the run's own, in a temporary folder, and the `local` server around it.

use std::num::NonZeroUsize;

use anyhow::{Context, Result, bail};
use sennitdb_client::Rule;
use sennitdb_engine::{Config, Durability};
use sennitdb_server::Server;
use tempfile::TempDir;
use tokio::runtime::{Handle, Runtime};
use tokio::task::JoinHandle;
use tonic::async_trait;

use super::contract::Target;
use super::server::Remote;
use crate::bench::args::Args;
use crate::bench::connection::Connection;
use crate::common::keyspace::Keyspace;
use crate::common::login::Login;

/// The engine's settings, and the folder that is deleted when it is dropped.
pub(super) fn configure(args: &Args) -> Result<(Config, TempDir)> {
    let parent = args.temp_dir.clone().unwrap_or_else(std::env::temp_dir);
    let folder = TempDir::with_prefix_in("sennitdb-bench-", &parent)
        .with_context(|| format!("cannot make a data folder in {parent:?}"))?;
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

/// The real server on a loopback port, with threads of its own in this process.
pub(super) struct Local {
    remote: Remote,
    server: Server,
    runtime: Background,
    folder: TempDir,
}

/// A runtime that may be dropped from inside another.
pub(super) struct Background(Option<Runtime>, Handle);

impl Background {
    pub(super) fn start(threads: usize) -> Result<Self> {
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        let runtime =
            builder.worker_threads(threads).thread_name("sennitdb-net").enable_all().build()?;
        let handle = runtime.handle().clone();
        Ok(Self(Some(runtime), handle))
    }

    pub(super) fn spawn<F: Future<Output: Send> + Send + 'static>(
        &self,
        task: F,
    ) -> JoinHandle<F::Output> {
        self.1.spawn(task)
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

impl Local {
    pub(super) async fn open(args: &Args, keyspace: &Keyspace, rules: Vec<Rule>) -> Result<Self> {
        let (engine, folder) = configure(args)?;
        let mut config = sennitdb_server::Config::new(engine);
        config.listen = "127.0.0.1:0".into();
        let runtime = Background::start(args.threads())?;
        let server = runtime.spawn(Server::start(config)).await??;
        let remote =
            Remote::open(&Login::plain(server.address().to_string()), args, keyspace, rules)
                .await?;
        Ok(Self { remote, server, runtime, folder })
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

    async fn close(self: Box<Self>) -> Result<()> {
        let Self { remote, server, runtime, folder } = *self;
        drop(remote);
        server.shut_down().await?;
        drop(runtime);
        Ok(folder.close()?)
    }
}
