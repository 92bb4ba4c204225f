//! What a workload runs on.

#[cfg(feature = "baselines")]
mod baseline;
mod contract;
mod engine;
mod etcd;
mod postgres;
mod private;
mod procedural;
mod redis;
mod server;
mod unary;

use anyhow::{Result, bail};

use super::args::{Args, Form};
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
    let peer = name.and_then(peer_name);
    if peer.is_none() && (args.form.is_some() || args.clients.is_some()) {
        bail!("--form and --clients need a postgres://, redis:// or etcd:// URL");
    }
    if args.replicas.is_some() && name != Some("local") {
        bail!("--replicas needs --target local; name a running cluster with --addr");
    }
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
    Ok(match (name, peer) {
        (None, _) => Box::new(server::Remote::open(login, args, keyspace, needs).await?),
        (Some("local"), _) => Box::new(private::Local::open(args, keyspace, needs).await?),
        (Some("engine"), _) => Box::new(engine::Embedded::open(args, needs.rules)?),
        (Some(url), Some(peer)) => open_peer(peer, url, args, keyspace, needs).await?,
        (Some(_), None) => {
            bail!(
                "--target must be local, engine, or a postgres://, redis:// or etcd:// URL; name a running server with --addr"
            )
        }
    })
}

async fn open_peer(
    peer: &str,
    url: &str,
    args: &Args,
    keyspace: &Keyspace,
    needs: Needs,
) -> Result<Box<dyn Target>> {
    let Needs { workload, scans, rules, procedure, .. } = needs;
    let refuse = |why| Err(Inexpressible(why).into());
    if peer != "PostgreSQL" && !args.is_serializable() {
        return refuse(format!("{peer} cannot run {workload} at a weaker isolation level"));
    }
    if peer == "Redis" && scans {
        return refuse(format!(
            "Redis cannot run {workload}, whose transactions scan ranges of keys"
        ));
    }
    if peer != "etcd" && args.watchers.is_some_and(|watchers| watchers > 0) {
        return refuse(format!("{peer} cannot run {workload} with watchers"));
    }
    let is_best = args.form == Some(Form::Best);
    if is_best && (procedure.is_none() || !args.is_serializable()) {
        let level = if procedure.is_some() { " at a weaker isolation level" } else { "" };
        return refuse(format!(
            "no best form of {workload}{level} is written for {peer}, which may be able to beat \
             its interactive figure"
        ));
    }
    Ok(match (peer, procedure.filter(|_| is_best)) {
        ("PostgreSQL", Some(best)) => {
            Box::new(postgres::Function::open(url, keyspace, best).await?)
        }
        ("PostgreSQL", None) => {
            Box::new(postgres::Interactive::open(url, args, keyspace, rules).await?)
        }
        ("Redis", Some(best)) => Box::new(redis::Script::open(url, keyspace, best).await?),
        ("Redis", None) => Box::new(redis::Interactive::open(url, keyspace, rules).await?),
        _ => Box::new(etcd::Etcd::open(url, keyspace, rules, is_best).await?),
    })
}
