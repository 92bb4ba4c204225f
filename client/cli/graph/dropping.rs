//! `sennitdb graph drop`.

use anyhow::Result;
use sennitdb_client::Client;

use crate::common::print;
use crate::common::text::{escape, one_line};

/// Also gives back the ranges that `graph move` has handed out, which would keep a shard from being removed.
pub(super) async fn run(client: &Client, graph: &str) -> Result<()> {
    // A graph whose drop was interrupted no longer tells its range.
    let range = client.graph(graph).key_range("", "").await;
    client.drop_graph(graph).await?;
    // A single server has no map.
    let (Ok((start, end)), Ok(map)) = (range, client.shard_map().await) else { return Ok(()) };
    let Some(before) = map.iter().rfind(|range| range.start < start) else { return Ok(()) };
    if map.iter().any(|range| start <= range.start && range.start < end)
        && let Err(error) = client.move_range(&start, &end, before.shard).await
    {
        print::note(format_args!(
            "the graph is gone, but its keys from {} to {} are still divided among shards: {}",
            escape(&start),
            escape(&end),
            one_line(&error.to_string())
        ));
    }
    Ok(())
}
