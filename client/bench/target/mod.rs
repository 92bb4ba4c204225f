//! What a workload runs on.

#[cfg(feature = "baselines")]
mod baseline;
mod contract;
mod engine;
mod etcd;
mod postgres;
mod private;
mod redis;
mod server;
mod unary;

use anyhow::{Result, bail};

use super::args::Args;
use crate::common::keyspace::Keyspace;
use crate::common::login::Login;
pub(super) use contract::{Inexpressible, Needs, Target};

pub(super) fn peer_name(url: &str) -> Option<&'static str> {
    match url.split_once("://")?.0 {
        "postgres" | "postgresql" => Some("PostgreSQL"),
        "redis" => Some("Redis"),
        "etcd" => Some("etcd"),
        _ => None,
    }
}

pub(super) async fn open(
    login: &Login,
    args: &Args,
    keyspace: &Keyspace,
    needs: Needs,
) -> Result<Box<dyn Target>> {
    let name = args.target.as_deref();
    #[cfg(feature = "baselines")]
    if let Some(name @ ("empty" | "fjall" | "surrealmx")) = name {
        return baseline::open(name, args, &needs).await;
    }
    if !matches!(name, Some("local" | "engine")) {
        private::refuse_settings(args)?;
    }
    if (args.unary || args.connections.is_some()) && !matches!(name, None | Some("local")) {
        bail!(
            "--unary and --connections need a SennitDB server: leave --target out, or make it local"
        );
    }
    Ok(match (name, name.and_then(peer_name)) {
        (None, _) => Box::new(server::Remote::open(login, args, keyspace, needs.rules).await?),
        (Some("local"), _) => Box::new(private::Local::open(args, keyspace, needs.rules).await?),
        (Some("engine"), _) => Box::new(engine::Embedded::open(args, needs.rules)?),
        (Some(url), Some("PostgreSQL")) => {
            Box::new(postgres::Postgres::open(url, args, keyspace, needs.rules).await?)
        }
        (Some(_), Some(peer)) if !args.is_serializable() => {
            let why = format!("{peer} cannot run {} at a weaker isolation level", needs.workload);
            return Err(Inexpressible(why).into());
        }
        (Some(_), Some("Redis")) if needs.scans => {
            let why = format!(
                "Redis cannot run {}, whose transactions scan ranges of keys",
                needs.workload
            );
            return Err(Inexpressible(why).into());
        }
        (Some(url), Some("Redis")) => {
            Box::new(redis::Redis::open(url, keyspace, needs.rules).await?)
        }
        (Some(url), Some(_)) => Box::new(etcd::Etcd::open(url, keyspace, needs.rules).await?),
        (Some(_), None) => {
            bail!(
                "--target must be local, engine, or a postgres://, redis:// or etcd:// URL; name a running server with --addr"
            )
        }
    })
}
