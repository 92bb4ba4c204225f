//! Watches on a cluster of three shards, of one node each.

use std::collections::BTreeMap;

use bytes::Bytes;
use sennitdb_proto::v1::*;
use tonic::{Code, Streaming};

use super::nodes::{NAMES, Nodes, eventually};
use crate::calls::*;

struct Watching {
    stream: Streaming<WatchResponse>,
    /// The values that each key has been given, in order.
    seen: BTreeMap<Bytes, Vec<Bytes>>,
    cursor: Bytes,
}

impl Watching {
    /// Reads the first cursor.
    async fn open(nodes: &Nodes, node: usize, request: WatchRequest) -> Self {
        let stream = nodes.node(node).database().await.watch(request).await.unwrap().into_inner();
        let mut watching = Self { stream, seen: BTreeMap::new(), cursor: Bytes::new() };
        watching.until(&[]).await;
        watching
    }

    /// Reads to a cursor at which it has as many changes as `expected` lists, and compares them.
    async fn expect(&mut self, expected: &[(&str, &[&str])]) {
        self.until(expected).await;
        let text = |bytes| str::from_utf8(bytes).unwrap();
        let seen = self.seen.iter().map(|(key, values)| {
            (text(key), Vec::from_iter(values.iter().map(|value| text(value))))
        });
        let expected = expected.iter().map(|(key, values)| (*key, values.to_vec()));
        assert_eq!(Vec::from_iter(seen), Vec::from_iter(expected));
        self.seen.clear();
    }

    async fn until(&mut self, expected: &[(&str, &[&str])]) {
        let count: usize = expected.iter().map(|(_, values)| values.len()).sum();
        while self.cursor.is_empty() || self.seen.values().map(Vec::len).sum::<usize>() < count {
            let response = self.stream.message().await.unwrap().unwrap();
            for change in response.changes {
                self.seen.entry(change.key).or_default().push(change.value.unwrap_or_default());
            }
            self.cursor = response.cursor;
        }
    }
}

fn range(start: &'static str, end: &'static str, cursor: &Bytes) -> WatchRequest {
    let (start, end, cursor) = (start.into(), end.into(), cursor.clone());
    WatchRequest { start, end, cursor, ..WatchRequest::default() }
}

async fn move_to(nodes: &Nodes, start: &'static str, end: &'static str, shard: u32) {
    let mut admin = nodes.admin(0).await;
    eventually(async || {
        let request = MoveRequest { start: start.into(), end: end.into(), to: shard };
        admin.r#move(request).await.ok().filter(|moved| moved.get_ref().done)
    })
    .await;
}

/// One transaction, which is tried again if it aborts.
async fn set(nodes: &Nodes, keys: &[&str], value: &str) {
    let mut db = nodes.node(0).database().await;
    let puts = Vec::from_iter(keys.iter().map(|key| put(key, value)));
    eventually(async || match write(&mut db, 0, &puts).await {
        Err(failure) if failure.code() == Code::Aborted => None,
        outcome => Some(outcome),
    })
    .await
    .unwrap();
}

#[tokio::test]
async fn a_watch_follows_its_range_through_moves_and_needs_no_other_shard() {
    let mut nodes = Nodes::new(&[], &[]);
    let start =
        |nodes: &mut Nodes, node| nodes.start_as(node, NAMES[node], &[format!("--shard={node}")]);
    (0..3).for_each(|node| start(&mut nodes, node));
    nodes.admin(0).await.init(InitRequest {}).await.unwrap();
    nodes.whole().await;
    let now = Bytes::new();
    let mut all = Watching::open(&nodes, 1, range("", "", &now)).await;
    let undivided = all.cursor.clone();

    set(&nodes, &["a", "m", "x"], "1").await;
    move_to(&nodes, "m", "", 1).await;
    set(&nodes, &["a", "m", "x"], "2").await;
    move_to(&nodes, "x", "", 2).await;
    set(&nodes, &["x"], "3").await;
    let so_far = [("a", &["1", "2"][..]), ("m", &["1", "2"]), ("x", &["1", "2", "3"])];
    all.expect(&so_far).await;
    Watching::open(&nodes, 2, range("b", "", &undivided)).await.expect(&so_far[1..]).await;
    let initial = WatchRequest { initial: true, ..range("", "", &now) };
    let contents = [("a", &["2"][..]), ("m", &["2"]), ("x", &["3"])];
    Watching::open(&nodes, 2, initial).await.expect(&contents).await;
    let mut db = nodes.node(1).database().await;
    assert_fails(
        db.watch(range("a", "", &all.cursor)).await,
        Code::InvalidArgument,
        "another range",
    );
    assert_fails(db.watch(range("z", "y", &now)).await, Code::InvalidArgument, "after its end");

    let mut near = Watching::open(&nodes, 1, range("a", "n", &now)).await;
    let before_the_loss = all.cursor.clone();
    nodes.running[2] = None;
    set(&nodes, &["a", "m"], "4").await;
    near.expect(&[("a", &["4"]), ("m", &["4"])]).await;
    Watching::open(&nodes, 0, range("a", "n", &near.cursor)).await;

    start(&mut nodes, 2);
    nodes.whole().await;
    move_to(&nodes, "x", "", 0).await;
    set(&nodes, &["x"], "5").await;
    let mut resumed = Watching::open(&nodes, 0, range("", "", &before_the_loss)).await;
    resumed.expect(&[("a", &["4"]), ("m", &["4"]), ("x", &["5"])]).await;

    nodes.running[0] = None;
    let mut without_the_first = Watching::open(&nodes, 2, range("m", "n", &now)).await;
    write(&mut db, 0, &[put("m", "6")]).await.unwrap();
    without_the_first.expect(&[("m", &["6"])]).await;
}
