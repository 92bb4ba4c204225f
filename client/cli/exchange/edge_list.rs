//! `sennitdb graph import`. It reads the file twice: once to check every row, and once to write them.

use std::collections::{BTreeMap, HashSet};
use std::fs::File;
use std::io::Seek;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use encoding_rs::Encoding;
use futures_util::future::try_join_all;
use sennitdb_client::{Client, EdgeProtocol, EdgeWrites, Graph};
use sennitdb_graph::{Action, Edge};
use serde_json::json;

use super::Notes;
use super::edge_rows::{Columns, Reader};
use super::lines::Lines;
use super::source::{self, REMEMBERED_KEYS};
use crate::common::progress::progress_bar;
use crate::common::stop::Stop;
use crate::common::text::plural;
use crate::common::{input, print};

const BATCH_ROWS: usize = 500;
const BATCH_BYTES: usize = 512 << 10;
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
    let (graph, name) = (client.graph(&args.graph), input::name(&args.file));
    let protocol = graph.info().await?.settings.unwrap_or_default().protocol();
    let (mut file, encoding, mut notes) =
        source::open(&args.file, args.encoding).with_context(|| format!("cannot import {name}"))?;
    let stop = Stop::on_signal()?;
    let mut pass = Pass { args, graph: None, stop: &stop, rows: 0 };
    let checked = pass.read(&mut file, encoding, &mut notes).await;
    if checked.is_ok() && pass.rows == 0 {
        notes.add("empty", || format!("{name} has no rows"));
    }
    notes.0.values().for_each(print::note);
    checked.with_context(|| format!("nothing was imported from {name}"))?;
    if !args.check {
        let per_call =
            if protocol == EdgeProtocol::Transaction { BATCH_ROWS } else { STEPWISE_ROWS };
        (pass.graph, pass.rows) = (Some((graph, per_call)), 0);
        let imported = pass.read(&mut file, encoding, &mut notes).await;
        let rows = plural(pass.rows, "row");
        imported.with_context(|| {
            format!("stopped after {rows} of {name}; it is safe to import it again")
        })?;
    }
    print::report(match args.json {
        true => json!({ "rows": pass.rows, "imported": !args.check, "notes": Vec::from_iter(notes.0.values()) }).to_string(),
        false => format!("{} {}", if args.check { "checked" } else { "imported" }, plural(pass.rows, "edge")),
    });
    Ok(())
}

impl Pass<'_> {
    async fn read(
        &mut self,
        file: &mut File,
        encoding: &'static Encoding,
        notes: &mut Notes,
    ) -> Result<()> {
        let args = self.args;
        file.rewind()?;
        let doing = if self.graph.is_some() { "importing" } else { "checking" };
        let progress = progress_bar(doing, file.metadata()?.len());
        let mut lines = Lines::new(progress.wrap_read(&*file), encoding);
        let layout = args.columns.layout();
        let mut edges = Reader::new(&mut lines, &layout, &args.columns, notes)?;
        let (mut batch, mut rows, mut bytes) = (BTreeMap::new(), 0, 0);
        let (mut seen, hasher) = (HashSet::new(), ahash::RandomState::new());
        while let Some((line, edge, value)) = edges.next(&mut lines, notes)? {
            self.stop.check("the import is not complete")?;
            ensure!(!edge.source.is_empty(), "line {line}: the source is empty");
            ensure!(!edge.target.is_empty(), "line {line}: the target is empty");
            let checked = edge.check().and_then(|()| Action::Put(value.clone()).check());
            checked.with_context(|| format!("line {line}"))?;
            if self.graph.is_none()
                && seen.len() < REMEMBERED_KEYS
                && !seen.insert(hasher.hash_one(&edge))
            {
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
