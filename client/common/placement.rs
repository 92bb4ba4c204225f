//! Moving the parts of a run's prefix to their shards while they are empty, and back at its end.

use anyhow::{Context, Result};
use bytes::Bytes;
use sennitdb_client::{Client, prefix_end};

use super::keyspace::{Cut, Keyspace};

/// If it fails half-way, it takes back what it can.
pub(crate) async fn place(client: &Client, keyspace: &Keyspace, cuts: Vec<Cut>) -> Result<()> {
    if !keyspace.spread.is_divided() {
        return Ok(());
    }
    for (start, end, to) in ranges(keyspace, cuts) {
        if let Err(error) = client.move_range(start, end, to).await {
            _ = gather(client, keyspace).await;
            let prefix = &keyspace.prefix;
            return Err(error).context(format!("cannot move a part of {prefix} to shard {to}"));
        }
    }
    Ok(())
}

/// Gives the prefix to the shard of the keys after it, so that it leaves no trace in the map.
pub(crate) async fn gather(client: &Client, keyspace: &Keyspace) -> Result<()> {
    if !keyspace.spread.is_divided() {
        return Ok(());
    }
    let (prefix, end) = (&keyspace.prefix, Bytes::from(prefix_end(keyspace.prefix.as_bytes())));
    let gathered = async {
        let shards = client.cluster_status().await?.shards;
        let before = shards.iter().flat_map(|it| &it.ranges).filter(|range| range.start <= end);
        let owner = before.max_by_key(|range| &range.start).map_or(0, |range| range.shard);
        client.move_range(prefix, &end, owner).await
    };
    gathered.await.map(drop).with_context(|| format!("cannot move {prefix} back to one shard"))
}

/// The start, the end and the shard's number of each part of the prefix, in order.
fn ranges(keyspace: &Keyspace, mut cuts: Vec<Cut>) -> Vec<(Bytes, Bytes, u32)> {
    cuts.sort();
    cuts.dedup_by_key(|cut| cut.shard);
    let ends = cuts.iter().skip(1).map(|cut| cut.start.clone());
    let ends = ends.chain([prefix_end(keyspace.prefix.as_bytes()).into()]);
    let number = |cut: &Cut| keyspace.spread.shards[cut.shard as usize];
    cuts.iter().zip(ends).map(|(cut, end)| (cut.start.clone(), end, number(cut))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::common::spread::Spread;

    #[test]
    fn the_parts_stay_within_the_prefix_and_go_to_shards_that_exist() {
        let spread = Spread { shards: vec![0, 2, 5], ..Spread::default() };
        let keyspace = Keyspace::random("test", spread);
        let tables = [(b'n', 1), (b'c', 9), (b'p', 2)];
        let cuts = tables.into_iter().flat_map(|(table, rows)| keyspace.cuts(table, &[], rows));
        let key = |table, row| keyspace.key(table, &[row]);
        let expected = [
            (key(b'c', 0), key(b'c', 3), 0),
            (key(b'c', 3), key(b'c', 6), 2),
            (key(b'c', 6), key(b'n', 0), 5),
            (key(b'n', 0), key(b'p', 1), 0),
            (key(b'p', 1), format!("~test/{}0", keyspace.id).into(), 2),
        ];
        assert_eq!(ranges(&keyspace, cuts.collect()), expected);
    }
}
