//! `sennitdb graph`.

mod check;
mod dropping;
mod edges;

use std::ffi::OsString;
use std::time::Duration;

use anyhow::Result;
use clap::Subcommand;
use sennitdb_client::{Client, Edges, GraphInfo};
use serde_json::json;

use crate::cluster::moving;
use crate::common::edge_protocol::{self, EdgeProtocolName};
use crate::common::print;
use crate::common::text;
use crate::entries::Spelling;
use crate::exchange::edge_list;
use crate::listing::{Row, to_json, to_text, word};
use edges::{Listing, Named, Valued};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Makes an empty graph
    #[command(
        after_help = "Examples:\n  sennitdb graph create social\n  sennitdb graph create roads --edge-protocol reciprocal"
    )]
    Create {
        /// Its name
        graph: String,
        /// How the two ends of an edge are written; it cannot be changed later
        #[arg(long, value_name = "NAME", default_value = "transaction")]
        edge_protocol: EdgeProtocolName,
        /// For the protocol delta: the longest that a write may take between the two ends, from 1ms to 2s [default: 50ms]
        #[arg(long, value_name = "TIME", value_parser = edge_protocol::delta)]
        delta: Option<Duration>,
    },
    /// Deletes a graph with all its edges
    #[command(after_help = "Example:\n  sennitdb graph drop social")]
    Drop {
        /// Its name
        graph: String,
    },
    /// Lists the graphs
    #[command(after_help = "Example:\n  sennitdb graph list --json")]
    List {
        /// Prints one JSON array
        #[arg(long)]
        json: bool,
    },
    /// Makes an edge, or replaces its value
    #[command(after_help = "Example:\n  sennitdb graph put social ann follows bob 2024")]
    Put(Valued),
    /// Replaces an edge's value, and exits with 1 if there is no such edge
    #[command(after_help = "Example:\n  sennitdb graph update social ann follows bob 2025")]
    Update(Valued),
    /// Removes an edge, if it is there
    #[command(after_help = "Example:\n  sennitdb graph delete social ann follows bob")]
    Delete(Named),
    /// Prints an edge's value, and exits with 1 if there is no such edge
    #[command(after_help = "Example:\n  sennitdb graph get social ann follows bob")]
    Get {
        #[command(flatten)]
        edge: Named,
        /// Prints one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Lists the edges that leave a vertex
    #[command(after_help = "Example:\n  sennitdb graph out social ann --label follows")]
    Out {
        #[command(flatten)]
        listing: Listing,
        /// The vertex
        #[arg(allow_negative_numbers = true)]
        vertex: OsString,
    },
    /// Lists the edges that reach a vertex
    #[command(after_help = "Example:\n  sennitdb graph in social bob --limit 10")]
    In {
        #[command(flatten)]
        listing: Listing,
        /// The vertex
        #[arg(allow_negative_numbers = true)]
        vertex: OsString,
    },
    /// Lists all edges of a graph
    #[command(after_help = "Example:\n  sennitdb graph edges social --json")]
    Edges(Listing),
    /// Puts the edges of a CSV, TSV or JSON file into a graph
    Import(edge_list::Args),
    /// Looks for edges whose two ends disagree, and exits with 1 if any are left
    Check(check::Args),
    /// Gives a range of vertices to a shard, while writes go on
    #[command(after_help = "Example:\n  sennitdb graph move social --start m --to 1")]
    Move {
        /// The graph
        graph: String,
        /// The first vertex; empty for the lowest
        #[arg(long, value_name = "VERTEX", allow_hyphen_values = true)]
        start: OsString,
        /// The first vertex after the range [default: no bound]
        #[arg(long, value_name = "VERTEX", allow_hyphen_values = true)]
        end: Option<OsString>,
        /// The shard that is to own the range
        #[arg(long, value_name = "SHARD")]
        to: u32,
        /// Prints one JSON object
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        spelling: Spelling,
    },
}

impl Command {
    /// What has become of it if it is given up midway.
    pub(crate) fn outcome_if_cut_short(&self) -> &'static str {
        match self {
            Self::Create { .. } | Self::Put(_) | Self::Update(_) | Self::Delete(_) => {
                "the write's outcome is unknown"
            }
            Self::Drop { .. } => {
                "a part of the graph may be gone, and running the command again drops the rest"
            }
            Self::Import(_) => "the import's outcome is unknown, and it is safe to run it again",
            Self::Check(_) => "the check is not complete",
            Self::Move { .. } => moving::UNFINISHED,
            _ => "nothing was changed",
        }
    }
}

pub(crate) async fn run(client: &Client, command: Command) -> Result<bool> {
    match command {
        Command::Create { graph, edge_protocol, delta } => {
            let created = client.create_graph(&graph, &edge_protocol.options(delta)?).await?;
            edge_protocol::warn(&created);
        }
        Command::Drop { graph } => dropping::run(client, &graph).await?,
        Command::List { json } => {
            let rows = Vec::from_iter(client.graphs().await?.into_iter().map(|it| row(it, json)));
            let text = if json { text::json(&to_json(&rows)) + "\n" } else { to_text(&rows) };
            print::bytes(text.as_bytes())?;
        }
        Command::Put(edge) => edge.put(client).await?,
        Command::Update(edge) => return edge.update(client).await,
        Command::Delete(edge) => edge.delete(client).await?,
        Command::Get { edge, json } => return edge.get(client, json).await,
        Command::Out { listing, vertex } => {
            listing.print(client, Edges::outgoing(listing.spelling.read(&vertex)?)).await?;
        }
        Command::In { listing, vertex } => {
            listing.print(client, Edges::incoming(listing.spelling.read(&vertex)?)).await?;
        }
        Command::Edges(listing) => listing.print(client, Edges::all()).await?,
        Command::Import(args) => edge_list::run(client, &args).await?,
        Command::Check(args) => return check::run(client, &args).await,
        Command::Move { graph, start, end, to, json, spelling } => {
            let (start, end) = moving::read_range(spelling, &start, end)?;
            let (start, end) = client.graph(&graph).key_range(start, end).await?;
            moving::carry_out(client, (&start, &end), to, json).await?;
        }
    }
    Ok(true)
}

fn row(graph: GraphInfo, is_json: bool) -> Row {
    let settings = graph.settings.unwrap_or_default();
    let name = if is_json { settings.name.clone() } else { text::escape(settings.name.as_bytes()) };
    vec![
        ("name", json!(name)),
        ("edge_protocol", word(settings.protocol().as_str_name(), "EDGE_PROTOCOL_")),
        ("delta_ms", json!(Some(settings.delta_ms).filter(|ms| *ms > 0))),
        ("state", json!(if graph.is_dropping { "dropping" } else { "ready" })),
    ]
}
