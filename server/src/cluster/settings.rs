//! Checking a node's addresses, and working out the one that it tells the others.

use std::net::{SocketAddr, ToSocketAddrs};

use sennitdb_engine::replica::{NodeConfig, ShardConfig};

use crate::config::{Config, Node};

pub(super) fn check(config: &Config, node: &Node) -> Result<(), String> {
    let given = node
        .join
        .iter()
        .map(|it| ("join", it))
        .chain(node.peer_advertise.iter().map(|it| ("peer-advertise", it)));
    for (flag, address) in given.clone() {
        let has_port = |(host, port): (&str, &str)| {
            !host.is_empty()
                && !host.contains(['/', ' '])
                && port.parse::<u16>().is_ok_and(|it| it > 0)
        };
        if !address.rsplit_once(':').is_some_and(has_port) {
            return Err(format!("the address {address:?} in {flag} is not HOST:PORT"));
        }
    }
    if node.secret_file.is_some() {
        return Ok(());
    }
    // A name that does not resolve yet is checked when it is dialled.
    let is_remote = |address: &str| {
        let mut found = address.to_socket_addrs().into_iter().flatten();
        found.any(|address| !address.ip().to_canonical().is_loopback())
    };
    if let Some((flag, address)) =
        [("peer-listen", &node.peer_listen)].into_iter().chain(given).find(|it| is_remote(it.1))
    {
        return Err(format!(
            "{flag} has {address:?}, which is beyond loopback, so the nodes must prove who they are; \
             give each the same --cluster-secret-file, which `openssl rand -hex 32` can fill"
        ));
    }
    if config.token_file.is_some() || has_client_ca(config) {
        tracing::warn!(
            "without --cluster-secret-file, any user of this machine can use the peer port as an admin"
        );
    }
    Ok(())
}

/// `bound` is where the node listens.
pub(super) fn identity(config: &Config, node: &Node, bound: SocketAddr) -> NodeConfig {
    let host = node.peer_listen.rsplit_once(':').map_or("", |(host, _)| host);
    let host = if bound.ip().is_unspecified() { &node.name } else { host };
    let address = node.peer_advertise.clone().unwrap_or_else(|| format!("{host}:{}", bound.port()));
    // The leader believes what any node says of a caller, so one open node would open them all.
    let guards =
        [("token-file", config.token_file.is_some()), ("tls-client-ca", has_client_ca(config))];
    let settings =
        guards.map(|(name, is_set)| format!("{name} {}", if is_set { "set" } else { "unset" }));
    NodeConfig {
        name: node.name.clone(),
        address,
        join: node.join.clone(),
        settings: settings.into(),
        sharding: ShardConfig { shard: node.shard, commit: node.commit, epoch: node.epoch },
    }
}

fn has_client_ca(config: &Config) -> bool {
    config.tls.as_ref().is_some_and(|tls| tls.client_ca.is_some())
}
