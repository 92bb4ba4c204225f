//! `sennitdb graph import`. It reads the file twice: once to check every row, and once to write them.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use encoding_rs::Encoding;
use futures_util::future::try_join_all;
use sennitdb_client::{Client, EdgeProtocol, EdgeWrites, Graph};
use sennitdb_graph::{Action, Edge};

use super::Notes;
use super::edge_rows::{Columns, Reader};
use super::source::{self, BATCH_BYTES, Seen, Source};
use crate::common::stop::Stop;

const BATCH_ROWS: usize = 500;
/// Other protocols write a call's edges one by one, so a batch is split into calls that run side by side.
const STEPWISE_ROWS: usize = 10;

#[derive(clap::Args)]
#[command(after_help = "\
The header names the columns source and target, and may name label and value.
JSON objects have those fields, as graph edges --json prints them.
Existing edges get the file's values. Nothing is written if any row has a fault.

Examples:
  sennitdb graph import social follows.csv
  sennitdb graph import social follows.csv --source-column From --target-column To --label follows
  sennitdb graph import web links.tsv --no-header")]
pub(crate) struct Args {
    /// The graph
    graph: String,
    /// The file or pipe, or - for standard input
    file: PathBuf,
    /// The file's code page, such as windows-1251 or macintosh [default: found from its bytes]
    #[arg(long, value_name = "NAME", value_parser = source::encoding)]
    encoding: Option<&'static Encoding>,
    /// Only checks the file
    #[arg(long)]
    check: bool,
    /// Reports in one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    columns: Columns,
}

/// One reading of the file.
struct Pass<'a> {
    args: &'a Args,
    /// With the most edges for one call. The first pass has none.
    graph: Option<(Graph, usize)>,
    stop: &'a Stop,
    /// How many are checked, or written.
    rows: u64,
}

pub(crate) async fn run(client: &Client, args: &Args) -> Result<()> {
    let graph = client.graph(&args.graph);
    let protocol = graph.info().await?.settings.unwrap_or_default().protocol();
    let (source, mut notes) = Source::open(&args.file, args.encoding)?;
    let stop = Stop::on_signal()?;
    let mut pass = Pass { args, graph: None, stop: &stop, rows: 0 };
    source.checked(pass.read(&source, &mut notes).await, pass.rows, &mut notes)?;
    if !args.check {
        let per_call =
            if protocol == EdgeProtocol::Transaction { BATCH_ROWS } else { STEPWISE_ROWS };
        (pass.graph, pass.rows) = (Some((graph, per_call)), 0);
        source.written(pass.read(&source, &mut notes).await, pass.rows)?;
    }
    source::report((pass.rows, "edge"), !args.check, args.json, &notes);
    Ok(())
}

impl Pass<'_> {
    async fn read(&mut self, source: &Source, notes: &mut Notes) -> Result<()> {
        let (args, mut lines) = (self.args, source.lines(self.graph.is_some())?);
        let layout = args.columns.layout();
        let mut edges = Reader::new(&mut lines, &layout, &args.columns, notes)?;
        let (mut batch, mut rows, mut bytes) = (BTreeMap::new(), 0, 0);
        let mut seen = Seen::default();
        while let Some((line, edge, value)) = edges.next(&mut lines, notes)? {
            self.stop.check("the import is not complete")?;
            ensure!(!edge.source.is_empty(), "line {line}: the source is empty");
            ensure!(!edge.target.is_empty(), "line {line}: the target is empty");
            let checked = edge.check().and_then(|()| Action::Put(value.clone()).check());
            checked.with_context(|| format!("line {line}"))?;
            if self.graph.is_none() && seen.is_repeat(&edge) {
                notes.add("repeat", || {
                    format!("line {line} repeats the edge {edge}; the last value wins")
                });
            }
            (rows, bytes) = (
                rows + 1,
                bytes + edge.source.len() + edge.label.len() + edge.target.len() + value.len(),
            );
            batch.insert(edge, value);
            if rows >= BATCH_ROWS || bytes >= BATCH_BYTES {
                self.send(std::mem::take(&mut batch), std::mem::take(&mut rows)).await?;
                bytes = 0;
            }
        }
        self.send(batch, rows).await
    }

    /// The batch has the last value of each edge among so many rows.
    async fn send(&mut self, batch: BTreeMap<Edge, Bytes>, rows: usize) -> Result<()> {
        if let Some((graph, per_call)) = &self.graph {
            let put = |writes: EdgeWrites, (it, value): &(Edge, Bytes)| {
                writes.put(&it.source, &it.label, &it.target, value)
            };
            let batch = Vec::from_iter(batch);
            let calls =
                batch.chunks(*per_call).map(|edges| edges.iter().fold(EdgeWrites::default(), put));
            try_join_all(calls.map(|writes| graph.write(writes))).await?;
        }
        self.rows += rows as u64;
        Ok(())
    }
}
