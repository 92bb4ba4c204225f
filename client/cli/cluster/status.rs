//! `sennitdb cluster status`.

use anyhow::Result;
use indicatif::HumanBytes;
use sennitdb_client::{ListNodesResponse, Node, OwnedRange, Shard};
use serde_json::{Value, json};

use crate::common::print;
use crate::common::text::{count, escape, one_line};
use crate::listing::{Row, to_json, to_text, word};

/// Returns whether the node that was asked can serve calls.
pub(super) fn show(cluster: &ListNodesResponse, as_json: bool) -> Result<bool> {
    let nodes = Vec::from_iter(cluster.nodes.iter().map(node));
    let given = |text: &String| Some(text.clone()).filter(|text| !text.is_empty());
    if as_json {
        print::line(json!({
            "cluster_id": given(&cluster.cluster_id),
            "asked": cluster.name,
            "term": cluster.term,
            "nodes": to_json(&nodes),
            "shards": Value::from_iter(cluster.shards.iter().map(shard_to_json)),
            "outage": given(&cluster.outage),
            "refusals": cluster.refusals,
        }))?;
        return Ok(cluster.outage.is_empty());
    }
    let mut tables = vec![nodes];
    if cluster.shards.len() > 1 {
        let mut ranges = Vec::from_iter(cluster.shards.iter().flat_map(|shard| &shard.ranges));
        ranges.sort_by_key(|range| &range.start);
        tables.push(cluster.shards.iter().map(shard).collect());
        tables.push(ranges.into_iter().map(range).collect());
    }
    let tables = tables.iter().filter(|rows| !rows.is_empty()).map(|rows| to_text(rows));
    print::bytes(Vec::from_iter(tables).join("\n").as_bytes())?;
    for trouble in given(&cluster.outage).iter().chain(&cluster.refusals) {
        print::line(one_line(trouble))?;
    }
    Ok(cluster.outage.is_empty())
}

fn node(node: &Node) -> Row {
    vec![
        ("name", json!(node.name)),
        ("shard", json!(node.shard)),
        ("role", word(node.role().as_str_name(), "NODE_ROLE_")),
        ("peer_address", json!(node.peer_address)),
        ("last_commit", json!(node.last_commit)),
    ]
}

fn shard(shard: &Shard) -> Row {
    vec![
        ("shard", json!(shard.shard)),
        ("ranges", json!(shard.ranges.len())),
        ("keys", json!(count(shard.keys))),
        ("memory", json!(HumanBytes(shard.data_bytes).to_string())),
        ("split_key", key_if_any(&shard.split_key)),
    ]
}

fn shard_to_json(shard: &Shard) -> Value {
    json!({
        "shard": shard.shard,
        "ranges": to_json(&Vec::from_iter(shard.ranges.iter().map(bounds))),
        "keys": shard.keys,
        "data_bytes": shard.data_bytes,
        "split_key": key_if_any(&shard.split_key),
    })
}

fn range(range: &OwnedRange) -> Row {
    [bounds(range), vec![("shard", json!(range.shard))]].concat()
}

fn bounds(range: &OwnedRange) -> Row {
    vec![("start", json!(escape(&range.start))), ("end", key_if_any(&range.end))]
}

fn key_if_any(key: &[u8]) -> Value {
    json!((!key.is_empty()).then(|| escape(key)))
}
