//! Taking keys and values from the rows of a table.

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde_json::json;

use super::cells::Cell;
use super::doubts::Doubts;
use super::formulas::rearm;
use super::layout::{Layout, Quotes, Spaces};
use super::lines::{Lines, ROW_BYTES};
use super::shape::{COLUMN_TWICE, PLAIN_TSV, Shape, name, new_row, numbered};
use super::{Notes, Row, expiry};
use crate::common::text::{escape, plural};

pub(super) struct Table<'a> {
    layout: &'a Layout,
    shape: Shape,
    expiry_column: Option<usize>,
    doubts: Doubts,
}

impl<'a> Table<'a> {
    pub(super) fn find(lines: &mut Lines, layout: &'a Layout, notes: &mut Notes) -> Result<Self> {
        let (shape, wanted) = (Shape::find(lines, layout, notes)?, layout.expiry_name());
        let expiry_column = shape.header.iter().position(|cell| name(&cell.text) == name(wanted));
        let expiry_column = expiry_column.filter(|_| !layout.is_edge_list);
        ensure!(
            expiry_column.is_some() || layout.expiry_column.is_none(),
            "the header has no column {wanted:?}"
        );
        Ok(Self { layout, shape, expiry_column, doubts: Doubts::default() })
    }

    /// The position of a column that the user has `given`, or else of one with the `usual` name, if any.
    pub(super) fn further_column(&self, given: Option<&str>, usual: &str) -> Result<Option<usize>> {
        if self.layout.dialect.no_header {
            return given.map(numbered).transpose();
        }
        let (header, wanted) = (&self.shape.header, given.unwrap_or(usual));
        let found = (0..header.len()).filter(|at| name(&header[*at].text) == name(wanted));
        let found =
            Vec::from_iter(found.filter(|at| given.is_some() || !self.shape.columns.contains(at)));
        ensure!(found.len() < 2, COLUMN_TWICE);
        ensure!(given.is_none() || !found.is_empty(), "the header has no column {wanted:?}");
        Ok(found.first().copied())
    }

    pub(super) fn next(&mut self, lines: &mut Lines, notes: &mut Notes) -> Result<Option<Row>> {
        Ok(self.next_cells(lines, notes)?.map(|(row, _)| row))
    }

    /// The next row, with the text in some further columns. It is empty for one that is `None`.
    pub(super) fn next_with<const N: usize>(
        &mut self,
        further: [Option<usize>; N],
        lines: &mut Lines,
        notes: &mut Notes,
    ) -> Result<Option<(Row, [String; N])>> {
        let Some((row @ Row { line, .. }, cells)) = self.next_cells(lines, notes)? else {
            return Ok(None);
        };
        if further.iter().flatten().any(|column| *column >= cells.len()) {
            notes.add("short", || format!("line {line} lacks cells, which are taken as empty"));
        }
        let used = further.iter().flatten().filter_map(|column| cells.get(*column));
        self.note_padding(used, line, notes);
        let is_used = |column: &usize| {
            self.shape.columns.contains(column) || further.contains(&Some(*column))
        };
        if (0..cells.len()).any(|it| !is_used(&it) && !cells[it].is_blank()) {
            ensure!(
                !self.layout.dialect.no_header || self.layout.value_column.is_some(),
                "line {line} has {} cells and the file has no header, so pass --target-column",
                cells.len()
            );
            let title = |column: usize| match self.shape.header.get(column) {
                Some(cell) => format!("\"{}\"", escape(cell.text.trim().as_bytes())),
                None => (column + 1).to_string(),
            };
            notes.add("unused", || {
                let unused =
                    (0..cells.len().max(self.shape.header.len())).filter(|it| !is_used(it));
                let left_out = match &Vec::from_iter(unused.map(title))[..] {
                    [one] => format!("column {one} is"),
                    several => format!("columns {} are", several.join(", ")),
                };
                format!("{left_out} left out; see --help for the columns that are read")
            });
        }
        let text = |column: Option<usize>| cells.get(column?).map(|cell| self.text(cell));
        Ok(Some((row, further.map(|column| text(column).unwrap_or_default()))))
    }

    fn next_cells(
        &mut self,
        lines: &mut Lines,
        notes: &mut Notes,
    ) -> Result<Option<(Row, Vec<Cell>)>> {
        loop {
            let line = lines.number + 1;
            let cells = self.read_cells(lines).map_err(|error| {
                let hint = if self.may_be_plain() { PLAIN_TSV } else { "" };
                anyhow!("line {line}: {error:#}{hint}")
            })?;
            let Some(cells) = cells else {
                self.doubts.conclude(notes);
                return Ok(None);
            };
            if cells.iter().any(|cell| !cell.is_blank() || cell.is_quoted && !cell.text.is_empty())
            {
                let row = self.row(&cells, line, notes);
                return Ok(Some((row.with_context(|| format!("line {line}"))?, cells)));
            }
        }
    }

    /// Whether it is in doubt that quotes enclose cells.
    fn may_be_plain(&self) -> bool {
        self.shape.delimiter == '\t'
            && self.layout.dialect.quotes.is_none()
            && !self.shape.header.iter().any(|cell| cell.is_quoted)
    }

    fn read_cells(&self, lines: &mut Lines) -> Result<Option<Vec<Cell>>> {
        let (mut row, mut bytes) = (new_row(self.layout, self.shape.delimiter), 0);
        while bytes <= ROW_BYTES
            && let Some(line) = lines.next()?
        {
            if row.push(&line)? {
                return Ok(Some(row.cells));
            }
            bytes += line.len();
        }
        ensure!(bytes == 0, "a quote is not closed");
        Ok(None)
    }

    fn row(&mut self, cells: &[Cell], line: u64, notes: &mut Notes) -> Result<Row> {
        if self.shape.width.1 == 0 {
            self.shape.width = (cells.len(), cells.len());
        }
        let (found, delimiter) = (plural(cells.len() as u64, "cell"), self.shape.delimiter);
        // With a third column, a blank cell too many may be that one, pushed along.
        ensure!(
            cells.iter().skip(self.shape.width.0).all(Cell::is_blank)
                && (cells.len() <= self.shape.width.1 || self.shape.width.0 == 2),
            "it has {found} instead of {}; a cell with {delimiter:?} in it needs quotes",
            self.shape.width.0
        );
        let is_lone = self.layout.row_as_json && cells.len() == 1;
        let ([Some(key), Some(value)], false) =
            (self.shape.columns.map(|at| cells.get(at)), is_lone)
        else {
            bail!("it has only {found}, parted by {delimiter:?}");
        };
        ensure!(
            !self.repeats_header(cells),
            "it repeats the header; remove it, or if it is data, quote its key and not the header"
        );
        if self.layout.dialect.no_header
            && [key, value].map(|it| name(&it.text)) == self.layout.usual_names()
        {
            notes.add("header", || {
                format!("line {line} looks like a header, and is taken for data")
            });
        }
        let used = match self.layout.row_as_json {
            true => Vec::from_iter(cells),
            false => vec![key, value],
        };
        if self.may_be_plain() {
            self.doubts.weigh_quotes(cells, line);
        }
        self.doubts.weigh_row(key, Some(value).filter(|_| !self.layout.is_edge_list), line, notes);
        self.note_padding(used, line, notes);
        let value = match self.layout.row_as_json {
            true => self.object(cells, line, notes)?,
            false => self.text(value),
        };
        let expiry = self.expiry_column.and_then(|column| cells.get(column));
        let expiry = expiry::read(expiry.map_or("", |cell| &cell.text))?;
        Ok(Row { line, key: self.text(key).into(), value: value.into(), expiry })
    }

    fn note_padding<'c>(
        &self,
        used: impl IntoIterator<Item = &'c Cell>,
        line: u64,
        notes: &mut Notes,
    ) {
        if self.layout.dialect.spaces.is_none() && used.into_iter().any(Cell::is_padded) {
            let (done, other) = if self.trims() {
                ("dropped, as the header has them too", "keep")
            } else {
                ("kept", "trim")
            };
            notes.add("spaces", || {
                format!(
                    "line {line} has spaces around a cell, which are {done}; see --spaces {other}"
                )
            });
        }
    }

    fn repeats_header(&self, cells: &[Cell]) -> bool {
        let is_same = |column: usize| {
            let both = self.shape.header.get(column).zip(cells.get(column));
            both.is_some_and(|(above, cell)| name(&above.text) == name(&cell.text))
        };
        let has_names = match self.layout.row_as_json {
            true => (0..self.shape.width.0).all(is_same),
            false => self.shape.columns.into_iter().all(is_same),
        };
        let key = self.shape.columns[0];
        has_names && (!cells[key].is_quoted || self.shape.header[key].is_quoted)
    }

    fn trims(&self) -> bool {
        let is_header_padded = || self.shape.header.iter().any(Cell::is_padded);
        self.layout.dialect.spaces.map_or_else(is_header_padded, |spaces| spaces == Spaces::Trim)
    }

    fn text(&self, cell: &Cell) -> String {
        let text = if cell.is_padded() && self.trims() { cell.text.trim() } else { &cell.text };
        // An export has quotes that enclose, so a file that has none is not one.
        if self.layout.dialect.quotes == Some(Quotes::Keep) { text.into() } else { rearm(text) }
    }

    /// The row as JSON, in the order of its columns. Every field is a string, since nothing tells
    /// the number 007 from the code.
    fn object(&self, cells: &[Cell], line: u64, notes: &mut Notes) -> Result<String> {
        let mut fields = Vec::new();
        for (column, name) in self.shape.header.iter().enumerate() {
            let cell = cells.get(column);
            if name.is_blank() {
                ensure!(cell.is_none_or(Cell::is_blank), "column {} has no name", column + 1);
                continue;
            }
            if cell.is_none() {
                notes.add("short", || format!("line {line} lacks cells, which are taken as empty"));
            }
            let text = cell.map(|cell| self.text(cell)).unwrap_or_default();
            fields.push(format!("{}:{}", json!(name.text.trim()), json!(text)));
        }
        Ok(format!("{{{}}}", fields.join(",")))
    }
}
