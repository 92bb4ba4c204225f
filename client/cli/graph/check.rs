//! `sennitdb graph check`.

use anyhow::Result;
use futures_util::TryStreamExt;
use sennitdb_client::{Client, EdgeEnd, HalfCorruptedEdge};
use serde_json::{Value, json};

use super::edges::{json_names, json_value};
use crate::common::print;
use crate::common::progress::progress_count;
use crate::common::text::{self, count, escape, plural};

/// So many faults are listed. All are counted, and repaired if that is asked for.
const LISTED: usize = 1000;

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  sennitdb graph check social
  sennitdb graph check social --repair
  sennitdb graph check social --repair --trust target")]
pub(crate) struct Args {
    /// The graph
    graph: String,
    /// Makes the two ends of each such edge agree
    #[arg(long)]
    repair: bool,
    /// The end that a repair copies to the other; if it has no edge, the edge is deleted
    #[arg(long, value_name = "END", default_value = "source", requires = "repair")]
    trust: End,
    /// Prints one JSON object
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum End {
    Source,
    Target,
}

/// Returns whether no half-corrupted edge is left.
pub(super) async fn run(client: &Client, args: &Args) -> Result<bool> {
    let trusted = args.repair.then_some(match args.trust {
        End::Source => EdgeEnd::Source,
        End::Target => EdgeEnd::Target,
    });
    let (mut pages, progress) =
        (client.graph(&args.graph).check(trusted), progress_count("checking", "{human_pos} edges"));
    let (mut edges, mut busy, mut settled, mut faults, mut listed) = (0, 0, 0, 0, Vec::new());
    while let Some(page) = pages.try_next().await? {
        (edges, busy, settled) =
            (edges + page.edges, busy + page.busy_edges, settled + page.settled_writes);
        faults += page.half_corrupted.len() as u64;
        listed.extend(page.half_corrupted.into_iter().take(LISTED - listed.len()));
        progress.set_position(edges);
    }
    drop(progress);
    let report =
        if args.json {
            text::json(&json!({
                "edges": edges,
                "busy_edges": busy,
                "settled_writes": settled,
                "half_corrupted_edges": faults,
                "repaired": args.repair,
                "faults": Value::from_iter(listed.iter().map(to_json)),
            }))
        } else {
            let mut lines = Vec::from_iter(listed.iter().map(to_text));
            let repaired = if args.repair && faults > 0 { " and now repaired" } else { "" };
            lines.push(format!(
                "{}, of which {} half-corrupted{repaired}",
                plural(edges, "edge"),
                count(faults)
            ));
            lines.extend((busy > 0).then(|| {
                format!("{} could not be judged while being written", plural(busy, "edge"))
            }));
            lines
                .extend((settled > 0).then(|| {
                    format!("settled {} whose writer had died", plural(settled, "write"))
                }));
            lines.join("\n")
        };
    print::report(report);
    Ok(faults == 0 || args.repair)
}

fn to_json(fault: &HalfCorruptedEdge) -> Value {
    let ends = [("at_source", &fault.at_source), ("at_target", &fault.at_target)];
    let ends = ends.map(|(name, value)| json_value(name, value.as_deref()));
    Value::from_iter(json_names(&fault.edge.clone().unwrap_or_default()).into_iter().chain(ends))
}

fn to_text(HalfCorruptedEdge { edge, at_source, at_target }: &HalfCorruptedEdge) -> String {
    let edge = edge.clone().unwrap_or_default();
    let [source, label, target] = [&edge.source, &edge.label, &edge.target].map(|it| escape(it));
    let [at_source, at_target] = [at_source, at_target].map(|value| {
        value.as_ref().map_or("no edge".into(), |value| format!("\"{}\"", escape(value)))
    });
    format!("{source}\t{label}\t{target}\tthe source has {at_source}, and the target {at_target}")
}
