//! Writing, reading and listing edges.

use std::ffi::OsString;

use anyhow::Result;
use futures_util::{StreamExt, TryStreamExt};
use sennitdb_client::{Client, Edge, Edges, RefusalReason};
use serde_json::Value;

use crate::common::print;
use crate::common::text::{self, one_line};
use crate::entries::{PAGE_ROWS, Spelling, json_field, print_value};

#[derive(clap::Args)]
pub(crate) struct Named {
    /// The graph
    graph: String,
    /// The vertex that the edge leaves; put -- before names that may start with a dash
    #[arg(allow_negative_numbers = true)]
    source: OsString,
    /// Its label, which may be ''
    #[arg(allow_negative_numbers = true)]
    label: OsString,
    /// The vertex that it reaches
    #[arg(allow_negative_numbers = true)]
    target: OsString,
    #[command(flatten)]
    spelling: Spelling,
}

#[derive(clap::Args)]
pub(crate) struct Valued {
    #[command(flatten)]
    edge: Named,
    /// Its value [default: empty]
    #[arg(allow_negative_numbers = true)]
    value: Option<OsString>,
}

#[derive(clap::Args)]
pub(crate) struct Listing {
    /// The graph
    graph: String,
    /// Only the edges with this label
    #[arg(long, allow_hyphen_values = true)]
    label: Option<OsString>,
    /// Stops after this many
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
    /// Prints one JSON object a line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    pub spelling: Spelling,
}

/// The fields that name an edge.
pub(super) fn json_names(edge: &Edge) -> [(String, Value); 3] {
    [("source", &edge.source), ("label", &edge.label), ("target", &edge.target)]
        .map(|it| json_field(it.0, it.1))
}

/// `null` for a value that is absent.
pub(super) fn json_value(name: &str, value: Option<&[u8]>) -> (String, Value) {
    value.map_or((name.into(), Value::Null), |value| json_field(name, value))
}

fn json_line(edge: &Edge, value: Option<&[u8]>) -> String {
    text::json(&Value::from_iter(json_names(edge).into_iter().chain([json_value("value", value)])))
}

impl Named {
    fn read(&self) -> Result<Edge> {
        let [source, label, target] =
            [&self.source, &self.label, &self.target].map(|it| self.spelling.read(it));
        Ok(Edge {
            source: source?.into(),
            label: label?.into(),
            target: target?.into(),
            ..Edge::default()
        })
    }

    pub(super) async fn delete(&self, client: &Client) -> Result<()> {
        let Edge { source, label, target, .. } = self.read()?;
        Ok(client.graph(&self.graph).delete(source, label, target).await?)
    }

    /// Returns whether the edge is there.
    pub(super) async fn get(&self, client: &Client, as_json: bool) -> Result<bool> {
        let edge = self.read()?;
        let value = client.graph(&self.graph).get(&edge.source, &edge.label, &edge.target).await?;
        match &value {
            _ if as_json => print::line(json_line(&edge, value.as_deref())).map(drop)?,
            None => print::aside("there is no such edge"),
            Some(value) => print_value(value, self.spelling)?,
        }
        Ok(value.is_some())
    }
}

impl Valued {
    fn read(&self) -> Result<Edge> {
        let value = self.edge.spelling.read(self.value.as_deref().unwrap_or_default())?;
        Ok(Edge { value: value.into(), ..self.edge.read()? })
    }

    pub(super) async fn put(&self, client: &Client) -> Result<()> {
        let Edge { source, label, target, value } = self.read()?;
        Ok(client.graph(&self.edge.graph).put(source, label, target, value).await?)
    }

    /// Returns whether the edge was there.
    pub(super) async fn update(&self, client: &Client) -> Result<bool> {
        let Edge { source, label, target, value } = self.read()?;
        match client.graph(&self.edge.graph).update(source, label, target, value).await {
            Err(error)
                if error.refusal().is_some_and(|it| it.reason() == RefusalReason::CheckFailed) =>
            {
                print::aside(one_line(&error.to_string()));
                Ok(false)
            }
            updated => Ok(updated.map(|()| true)?),
        }
    }
}

impl Listing {
    pub(super) async fn print(&self, client: &Client, mut edges: Edges) -> Result<()> {
        if let Some(label) = &self.label {
            edges = edges.label(self.spelling.read(label)?);
        }
        let limit = self.limit.unwrap_or(usize::MAX);
        let page = u32::try_from(limit).unwrap_or(PAGE_ROWS).clamp(100, PAGE_ROWS);
        let found = client.graph(&self.graph).edges(edges.page_size(page));
        let mut batches = found.take(limit).try_ready_chunks(PAGE_ROWS as usize).map_err(|it| it.1);
        while let Some(batch) = batches.try_next().await? {
            let lines = String::from_iter(batch.iter().map(|edge| self.line(edge) + "\n"));
            // Whoever read the output, such as `head`, may have seen enough.
            if !print::bytes(lines.as_bytes())? {
                break;
            }
        }
        Ok(())
    }

    fn line(&self, edge @ Edge { source, label, target, value }: &Edge) -> String {
        match self.json {
            true => json_line(edge, Some(value)),
            false => [source, label, target, value].map(|it| self.spelling.show(it)).join("\t"),
        }
    }
}
