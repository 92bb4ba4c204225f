//! Reading keys and values from a table as people save it: finding its header, and taking its rows.

use anyhow::{Context, Result, bail, ensure};
use clap::ValueEnum;

use super::cells::{Cell, Cells, rearm};
use super::lines::{Lines, ROW_BYTES};
use super::{Notes, Row};
use crate::common::text::{escape, plural};

const DELIMITERS: [char; 4] = [',', ';', '\t', '|'];
/// How far down the header may be.
const TITLE_LINES: usize = 50;

#[derive(clap::Args)]
#[command(next_help_heading = "Layout")]
pub(super) struct Layout {
    /// The column or JSON field of the keys; with --no-header, its number [default: key, or 1]
    #[arg(long, value_name = "NAME")]
    pub key_column: Option<String>,
    /// That of the values [default: value, or 2]
    #[arg(long, value_name = "NAME")]
    pub value_column: Option<String>,
    /// The first row is data
    #[arg(long)]
    pub no_header: bool,
    /// What parts the cells: one character, or tab [default: that of the header]
    #[arg(long, value_name = "CHAR", value_parser = delimiter)]
    delimiter: Option<char>,
    /// What to do with spaces around cells without quotes [default: trim if the header has them]
    #[arg(long)]
    spaces: Option<Spaces>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Spaces {
    Keep,
    Trim,
}

fn delimiter(text: &str) -> Result<char, &'static str> {
    let character = if ["tab", "\\t"].contains(&text) { Some('\t') } else { text.parse().ok() };
    character
        .filter(|c| !"\"\r\n".contains(*c))
        .ok_or("expected one character other than a quote, or tab")
}

pub(super) struct Table {
    delimiter: char,
    /// The positions of the key and the value.
    columns: [usize; 2],
    /// Their names in the header.
    header: Option<[String; 2]>,
    is_header_quoted: bool,
    /// The cells of the first row, up to the last that is not blank and in all.
    width: (usize, usize),
    trims: bool,
    /// The user has not said what to do with spaces.
    guesses_spaces: bool,
}

/// A header's cell as it is compared. A file that was appended to another still has its mark.
fn name(text: &str) -> String {
    text.trim_start_matches('\u{feff}').trim().trim_matches('"').to_lowercase()
}

pub(super) fn is_named(cell: &[u8], wanted: &str) -> bool {
    str::from_utf8(cell).is_ok_and(|text| name(text) == wanted)
}

impl Table {
    /// Moves `lines` from the first that is not blank to the first row of data.
    pub(super) fn find(lines: &mut Lines, layout: &Layout, notes: &mut Notes) -> Result<Self> {
        ensure!(lines.peek(0)?.is_some(), "it is empty");
        let delimiters = layout.delimiter.map_or(DELIMITERS.into(), |delimiter| vec![delimiter]);
        let mut table = match layout.no_header {
            true => Self::without_header(lines, layout, &delimiters)?,
            false => Self::with_header(lines, layout, &delimiters, notes)?,
        };
        table.trims = layout.spaces.map_or(table.trims, |spaces| spaces == Spaces::Trim);
        table.guesses_spaces = layout.spaces.is_none();
        Ok(table)
    }

    fn with_header(
        lines: &mut Lines,
        layout: &Layout,
        delimiters: &[char],
        notes: &mut Notes,
    ) -> Result<Self> {
        let wanted = [(&layout.key_column, "key"), (&layout.value_column, "value")];
        let wanted =
            wanted.map(|(given, usual)| given.as_deref().unwrap_or(usual).trim().to_lowercase());
        for above in 0..TITLE_LINES {
            let Some(line) = lines.peek(above)?.map(String::from) else { break };
            for &delimiter in delimiters {
                let cells = Cells::of(&line, delimiter).unwrap_or_default();
                let positions = wanted.each_ref().map(|wanted| {
                    Vec::from_iter((0..cells.len()).filter(|at| name(&cells[*at].text) == *wanted))
                });
                let ([key, ..], [value, ..]) = (&positions[0][..], &positions[1][..]) else {
                    continue;
                };
                (0..=above).try_for_each(|_| lines.next().map(drop))?;
                let number = lines.number;
                ensure!(
                    positions.concat().len() == 2,
                    "line {number}: the header has a column twice, so it is not clear which is meant"
                );
                if above > 0 {
                    notes.add("title", || {
                        format!(
                            "the header is on line {number}; skipped {} above it",
                            plural(above as u64, "line")
                        )
                    });
                }
                let width =
                    cells.iter().rposition(|cell| !cell.is_blank()).map_or(0, |last| last + 1);
                let width = (width, cells.len());
                let trims = cells.iter().any(Cell::is_padded);
                return Ok(Self {
                    delimiter,
                    columns: [*key, *value],
                    header: Some(wanted),
                    is_header_quoted: cells[*key].is_quoted,
                    width,
                    trims,
                    guesses_spaces: true,
                });
            }
        }
        let (number, first) = (lines.number + 1, lines.peek(0)?.unwrap_or_default().trim());
        let first = escape(&first.as_bytes()[..first.floor_char_boundary(100)]);
        bail!(
            "no header with the columns {:?} and {:?} was found; line {number} is \"{first}\". Name the \
             columns with --key-column and --value-column, or pass --no-header",
            wanted[0],
            wanted[1]
        )
    }

    fn without_header(lines: &mut Lines, layout: &Layout, delimiters: &[char]) -> Result<Self> {
        let position = |given: &Option<String>, usual| match given {
            None => Ok(usual),
            Some(number) => number
                .parse::<usize>()
                .ok()
                .and_then(|n| n.checked_sub(1))
                .context("with --no-header, a column is a number from 1"),
        };
        let columns = [position(&layout.key_column, 0)?, position(&layout.value_column, 1)?];
        let (number, first) = (lines.number + 1, lines.peek(0)?.unwrap_or_default());
        // A quoted cell that goes on over the next lines counts as one more.
        let width = |delimiter| {
            let mut row = Cells::default();
            row.push(first, delimiter)
                .map_or(0, |is_complete| row.cells.len() + usize::from(!is_complete))
        };
        let fitting = Vec::from_iter(
            delimiters.iter().copied().filter(|d| delimiters.len() == 1 || width(*d) > 1),
        );
        let [delimiter] = fitting[..] else {
            bail!("line {number} does not show what parts its cells; pass --delimiter");
        };
        Ok(Self {
            delimiter,
            columns,
            header: None,
            is_header_quoted: false,
            width: (0, 0),
            trims: false,
            guesses_spaces: true,
        })
    }

    pub(super) fn next(&mut self, lines: &mut Lines, notes: &mut Notes) -> Result<Option<Row>> {
        loop {
            let line = lines.number + 1;
            let at_line = || format!("line {line}");
            let Some(cells) = self.read_cells(lines).with_context(at_line)? else {
                return Ok(None);
            };
            if cells.iter().any(|cell| !cell.is_blank() || cell.is_quoted && !cell.text.is_empty())
            {
                return self.row(&cells, line, notes).with_context(at_line).map(Some);
            }
        }
    }

    fn read_cells(&self, lines: &mut Lines) -> Result<Option<Vec<Cell>>> {
        let (mut row, mut bytes) = (Cells::default(), 0);
        while bytes <= ROW_BYTES
            && let Some(line) = lines.next()?
        {
            if row.push(&line, self.delimiter)? {
                return Ok(Some(row.cells));
            }
            bytes += line.len();
        }
        ensure!(bytes == 0, "a quote is not closed");
        Ok(None)
    }

    fn row(&mut self, cells: &[Cell], line: u64, notes: &mut Notes) -> Result<Row> {
        if self.width.1 == 0 {
            self.width = (cells.len(), cells.len());
        }
        let (found, delimiter) = (plural(cells.len() as u64, "cell"), self.delimiter);
        // With a third column, a blank cell too many may be that one, pushed along.
        ensure!(
            cells.iter().skip(self.width.0).all(Cell::is_blank)
                && (cells.len() <= self.width.1 || self.width.0 == 2),
            "it has {found} instead of {}; a cell with {delimiter:?} in it needs quotes",
            self.width.0
        );
        let [Some(key), Some(value)] = self.columns.map(|column| cells.get(column)) else {
            bail!("it has only {found}, parted by {delimiter:?}");
        };
        let is_header = |names: &[String; 2]| {
            (!key.is_quoted || self.is_header_quoted)
                && [name(&key.text), name(&value.text)] == *names
        };
        ensure!(
            !self.header.as_ref().is_some_and(is_header),
            "it repeats the header; remove it, or if it is data, quote its key and not the header"
        );
        if self.guesses_spaces && (key.is_padded() || value.is_padded()) {
            let (done, other) = if self.trims {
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
        let text = |cell: &Cell| {
            rearm(if self.trims && !cell.is_quoted { cell.text.trim() } else { &cell.text }).into()
        };
        Ok(Row { line, key: text(key), value: text(value) })
    }
}
