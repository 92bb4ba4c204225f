//! `edges`: put a few edges in one call, each between vertices on two shards.
//!
//! Every vertex has one edge, to a vertex on the next shard. A later write would mend a half-corrupted
//! edge, and hide a fault of order. So the run goes in *rounds*: each has a label of its own, and ends once
//! its edges have had two writes on average. The audit then finds each round as its writers left it.
//!
//! An edge's value is the number of the write. If write `a` has an edge that ends up with `b`'s number,
//! `a` comes before `b`. Each cycle of such writes is one *edge-order violation*.

use std::collections::HashMap;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures_util::TryStreamExt;
use parking_lot::Mutex;
use petgraph::algo::kosaraju_scc;
use petgraph::graph::DiGraph;
use rand::prelude::*;
use sennitdb_client::{Client, Edge, EdgeWrites, Graph, GraphOptions};

use super::contract::{Ending, Turn, Workload};
use super::findings::{Audit, EdgeFaults, Findings};
use crate::bench::args::{Args, spelling};
use crate::bench::connection::{Connection, Fault, Row, malformed};
use crate::common::edge_protocol::{self, EdgeProtocolName};
use crate::common::keyspace::{Cut, Keyspace};
use crate::common::spread::Spread;
use crate::common::text::count;

/// A round, and the source of an edge.
type Slot = (u64, u32);

pub(crate) struct Edges {
    name: String,
    protocol: EdgeProtocolName,
    options: GraphOptions,
    vertices: u32,
    per_write: u32,
    /// The graph, and how far an edge's target is from its source.
    placed: OnceLock<(Graph, u32)>,
    writes: AtomicU64,
    /// Each edge of each write that was acknowledged.
    written: Mutex<Vec<(Slot, u64)>>,
    faults: OnceLock<EdgeFaults>,
}

pub(crate) struct Write {
    number: u64,
    sources: Vec<u32>,
    /// As in the thesis, it begins at either end with equal chance.
    begins_at_target: bool,
}

fn vertex(number: u32) -> String {
    format!("{number:08}")
}

fn number<T: std::str::FromStr>(text: &[u8]) -> Result<T, Fault> {
    str::from_utf8(text).ok().and_then(|text| text.parse().ok()).ok_or_else(malformed)
}

fn slot(edge: &Edge) -> Result<Slot, Fault> {
    Ok((number(&edge.label)?, number(&edge.source)?))
}

/// How many sets of writes each come before and after one another.
fn cycles(before: impl IntoIterator<Item = (u64, u64)>) -> u64 {
    let (mut graph, mut nodes) = (DiGraph::<(), ()>::new(), HashMap::new());
    for (earlier, later) in before {
        let [earlier, later] =
            [earlier, later].map(|it| *nodes.entry(it).or_insert_with(|| graph.add_node(())));
        graph.add_edge(earlier, later, ());
    }
    kosaraju_scc(&graph).iter().filter(|writes| writes.len() > 1).count() as u64
}

impl Edges {
    pub(crate) fn new(keyspace: &Keyspace, args: &Args) -> Result<Self> {
        let (protocol, per_write) = (
            args.edge_protocol.unwrap_or(EdgeProtocolName::Transaction),
            args.edges_per_write.unwrap_or(2),
        );
        ensure!(per_write <= args.keys(), "--edges-per-write must be at most --keys");
        Ok(Self {
            name: keyspace.prefix.clone(),
            protocol,
            options: protocol.options(args.delta)?.hop_delay(args.hop_delay.unwrap_or_default()),
            vertices: args.keys(),
            per_write,
            placed: OnceLock::new(),
            writes: AtomicU64::new(0),
            written: Mutex::default(),
            faults: OnceLock::new(),
        })
    }

    fn round(&self, write: u64) -> u64 {
        write / u64::from(2 * self.vertices / self.per_write)
    }

    async fn place(&self, client: &Client) -> Result<()> {
        edge_protocol::warn(&client.create_graph(&self.name, &self.options).await?);
        // A single server has no shards to list.
        let shards = client.cluster_status().await.unwrap_or_default().shards;
        let spread =
            Spread { shards: shards.iter().map(|it| it.shard).collect(), ..Spread::default() };
        let (graph, stride) =
            (client.graph(&self.name), self.vertices.div_ceil(spread.count().max(2)));
        self.placed.get_or_init(|| (graph.clone().retry_for(Duration::ZERO), stride));
        for (shard, place) in spread.shards.iter().zip(0..).filter(|_| spread.is_divided()) {
            let block = spread.block(place, self.vertices);
            let (start, end) = graph.key_range(vertex(block.start), vertex(block.end)).await?;
            client.move_range(start, end, *shard).await.context("cannot place the vertices")?;
        }
        Ok(())
    }

    async fn remove(&self, client: &Client) -> Result<()> {
        let (start, end) = client.graph(&self.name).key_range("", "").await?;
        client.drop_graph(&self.name).await?;
        // To the shard of the keys after it, so that it leaves no trace in the map.
        let map = client.shard_map().await.unwrap_or_default();
        if let Some(last) = map.iter().rfind(|range| range.start <= end).filter(|_| map.len() > 1) {
            client.move_range(start, end, last.shard).await?;
        }
        Ok(())
    }
}

impl Workload for Edges {
    type Job = Write;

    fn cuts(&self) -> Vec<Cut> {
        Vec::new()
    }

    fn row_count(&self) -> u64 {
        0
    }

    fn rows(&self) -> impl Iterator<Item = Row> {
        std::iter::empty()
    }

    async fn prepare(&self, connection: &mut dyn Connection) -> Result<(), Fault> {
        self.place(connection.client()?).await.map_err(Fault::Fatal)
    }

    async fn clean_up(&self, connection: &mut dyn Connection) -> Result<()> {
        if self.placed.get().is_none() {
            return Ok(());
        }
        let removed = self.remove(connection.client()?).await;
        removed.with_context(|| format!("cannot remove the graph {}", self.name))
    }

    fn edge_faults(&self) -> Option<EdgeFaults> {
        self.faults.get().cloned()
    }

    fn choose(&self, _: Turn, random: &mut SmallRng) -> Option<Write> {
        let chosen =
            rand::seq::index::sample(random, self.vertices as usize, self.per_write as usize);
        let sources = chosen.into_iter().map(|source| source as u32).collect();
        Some(Write {
            number: self.writes.fetch_add(1, Relaxed),
            sources,
            begins_at_target: random.random(),
        })
    }

    fn kind(_: &Write) -> &'static str {
        "write"
    }

    async fn attempt(&self, write: &Write, _: &mut dyn Connection) -> Result<Ending, Fault> {
        let (graph, stride) = self.placed.get().ok_or_else(malformed)?;
        let (round, target) =
            (self.round(write.number), |source| vertex((source + stride) % self.vertices));
        let put = |edges: EdgeWrites, source: &u32| {
            edges.put(vertex(*source), round.to_string(), target(*source), write.number.to_string())
        };
        let edges = write.sources.iter().fold(EdgeWrites::default(), put);
        graph
            .write(if write.begins_at_target {
                edges.near(target(write.sources[0]))
            } else {
                edges
            })
            .await?;
        self.written
            .lock()
            .extend(write.sources.iter().map(|source| ((round, *source), write.number)));
        Ok(Ending::Committed)
    }

    async fn audit(&self, connection: &mut dyn Connection) -> Result<Audit, Fault> {
        let (graph, mut findings) = (connection.client()?.graph(&self.name), Findings::default());
        let (mut edges, mut last) =
            (graph.edges(sennitdb_client::Edges::all().page_size(10_000)), HashMap::new());
        while let Some(edge) = edges.try_next().await? {
            last.insert(slot(&edge)?, number::<u64>(&edge.value)?);
        }
        let written = std::mem::take(&mut *self.written.lock());
        let explained =
            written.iter().filter(|(slot, write)| last.get(slot) == Some(write)).count();
        let (stored, lost) =
            (last.len(), written.iter().filter(|it| !last.contains_key(&it.0)).count());
        findings.check(lost == 0, || format!("{lost} acknowledged edges are missing"));
        findings.check(explained == stored, || {
            format!("{} edges have a write that was not acknowledged", stored - explained)
        });

        let (mut pages, mut half_corrupted_edges) = (graph.check(None), 0);
        while let Some(page) = pages.try_next().await? {
            for edge in page.half_corrupted.iter().filter_map(|it| it.edge.as_ref()) {
                last.remove(&slot(edge)?);
                half_corrupted_edges += 1;
            }
        }
        let overwritten =
            written.iter().filter_map(|(slot, write)| Some((*write, *last.get(slot)?)));
        let edge_order_violations = cycles(overwritten.filter(|(write, last)| write != last));

        use EdgeProtocolName::{Ordered, Reciprocal, Transaction};
        let promises_order = [Transaction, Ordered].contains(&self.protocol);
        let promises_ends = promises_order || self.protocol == Reciprocal;
        findings.check(!promises_ends || half_corrupted_edges == 0, || {
            "an edge is half-corrupted".into()
        });
        findings
            .check(!promises_order || edge_order_violations == 0, || "edge order is broken".into());
        let edge_protocol = spelling(&self.protocol);
        let passed = format!("{} edges keep what {edge_protocol} promises", count(stored as u64));
        self.faults.get_or_init(|| EdgeFaults {
            edge_protocol,
            half_corrupted_edges,
            edge_order_violations,
        });
        Ok(findings.verdict(passed))
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn each_knot_of_writes_is_one_violation() {
        assert_eq!(super::cycles([(1, 2), (2, 3), (1, 3)]), 0);
        assert_eq!(super::cycles([(1, 2), (2, 1), (2, 3), (4, 5), (5, 6), (6, 4), (6, 5)]), 2);
    }
}
