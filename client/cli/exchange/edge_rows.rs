//! The edges in a table or in JSON objects.
//!
//! The [table](super::table) takes the source for its key and the target for its value.

use anyhow::Result;
use bytes::Bytes;
use sennitdb_graph::Edge;

use super::Notes;
use super::json::{Objects, starts_json};
use super::layout::{Dialect, Layout};
use super::lines::Lines;
use super::table::Table;

/// Where the parts of an edge are.
#[derive(clap::Args)]
pub(super) struct Columns {
    /// The label of every edge, in place of a column [default: the column label, or else empty]
    #[arg(long, conflicts_with = "label_column")]
    label: Option<String>,
    /// The column of the vertices that the edges leave; with --no-header, its number [default: source, or 1]
    #[arg(long, value_name = "NAME", help_heading = "Layout")]
    source_column: Option<String>,
    /// That of the vertices that they reach [default: target, or the second of two]
    #[arg(long, value_name = "NAME", help_heading = "Layout")]
    target_column: Option<String>,
    /// That of their labels [default: label, if it is there]
    #[arg(long, value_name = "NAME", help_heading = "Layout")]
    label_column: Option<String>,
    /// That of their values [default: value, if it is there]
    #[arg(long, value_name = "NAME", help_heading = "Layout")]
    value_column: Option<String>,
    #[command(flatten)]
    dialect: Dialect,
}

pub(super) struct Reader<'a> {
    columns: &'a Columns,
    rows: Rows<'a>,
}

enum Rows<'a> {
    /// With the columns of the labels and the values.
    Table(Box<Table<'a>>, [Option<usize>; 2]),
    Json(Objects),
}

impl Columns {
    pub(super) fn layout(&self) -> Layout {
        Layout::of_edges([&self.source_column, &self.target_column], &self.dialect)
    }

    /// The fields of an object, each with whether it may be absent. An empty name stands for no field.
    fn fields(&self) -> [(&str, bool); 4] {
        let given =
            [&self.source_column, &self.target_column, &self.label_column, &self.value_column];
        std::array::from_fn(|at| match (given[at], ["source", "target", "label", "value"][at]) {
            (Some(name), _) => (name.as_str(), false),
            (None, usual) if at < 2 => (usual, false),
            (None, usual) if given.iter().any(|it| it.as_deref() == Some(usual)) => ("", true),
            (None, usual) => (usual, true),
        })
    }
}

impl<'a> Reader<'a> {
    pub(super) fn new(
        lines: &mut Lines,
        layout: &'a Layout,
        columns: &'a Columns,
        notes: &mut Notes,
    ) -> Result<Self> {
        lines.skip_blank()?;
        let is_table = columns.dialect.no_header || columns.dialect.delimiter.is_some();
        if !is_table && lines.peek(0)?.is_some_and(|line| starts_json(line.trim())) {
            return Ok(Self { columns, rows: Rows::Json(Objects::default()) });
        }
        let table = Table::find(lines, layout, notes)?;
        let mut label = table.further_column(columns.label_column.as_deref(), "label")?;
        let mut value = table.further_column(columns.value_column.as_deref(), "value")?;
        // A column that the user has named for one of them is not also the other's by its title.
        label.take_if(|it| {
            columns.label.is_some() || columns.label_column.is_none() && value == Some(*it)
        });
        value.take_if(|it| columns.value_column.is_none() && label == Some(*it));
        Ok(Self { columns, rows: Rows::Table(table.into(), [label, value]) })
    }

    /// The next edge, with its line and its value.
    pub(super) fn next(
        &mut self,
        lines: &mut Lines,
        notes: &mut Notes,
    ) -> Result<Option<(u64, Edge, Bytes)>> {
        let found = match &mut self.rows {
            Rows::Json(objects) => objects.next_fields(lines, self.columns.fields())?,
            Rows::Table(table, further) => {
                table.next_with(*further, lines, notes)?.map(|(row, [label, value])| {
                    (row.line, [row.key, row.value, label.into(), value.into()])
                })
            }
        };
        Ok(found.map(|(line, parts)| {
            let [source, target, label, value] = parts.map(Bytes::from);
            let label = self.columns.label.clone().map_or(label, Bytes::from);
            (line, Edge { source, label, target }, value)
        }))
    }
}
