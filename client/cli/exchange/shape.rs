//! Finding the delimiter and the header of a table as people save it.

use std::collections::HashSet;

use anyhow::{Context, Result, bail, ensure};

use super::Notes;
use super::cells::{Cell, Cells};
use super::layout::{Layout, Quotes};
use super::lines::Lines;
use crate::common::text::{escape, plural};

const DELIMITERS: [char; 4] = [',', ';', '\t', '|'];
/// How far down the header may be.
const TITLE_LINES: usize = 50;
pub(super) const COLUMN_TWICE: &str =
    "the header has a column twice, so it is not clear which is meant";
pub(super) const PLAIN_TSV: &str =
    "; if this is plain TSV, whose quotes are text, pass --quotes keep";

pub(super) struct Shape {
    pub delimiter: char,
    /// The positions of the key and the value.
    pub columns: [usize; 2],
    /// The header's cells, if there is one.
    pub header: Vec<Cell>,
    /// The cells of the first row, up to the last that is not blank and in all.
    pub width: (usize, usize),
}

/// A header's cell as it is compared. A file that was appended to another still has its mark.
pub(super) fn name(text: &str) -> String {
    text.trim_start_matches('\u{feff}').trim().trim_matches('"').to_lowercase()
}

/// The position of a column in a table without a header.
pub(super) fn numbered(number: &str) -> Result<usize> {
    let position = number.parse::<usize>().ok().and_then(|n| n.checked_sub(1));
    position.context("with --no-header, a column is a number from 1")
}

pub(super) fn is_named(cell: &[u8], wanted: &str) -> bool {
    str::from_utf8(cell).is_ok_and(|text| name(text) == wanted)
}

pub(super) fn new_row(layout: &Layout, delimiter: char) -> Cells {
    Cells::new(delimiter).with_quoting(layout.dialect.quotes != Some(Quotes::Keep))
}

impl Shape {
    /// Moves `lines` from the first that is not blank to the first row of data.
    pub(super) fn find(lines: &mut Lines, layout: &Layout, notes: &mut Notes) -> Result<Self> {
        ensure!(lines.peek(0)?.is_some(), "it is empty");
        let delimiters =
            layout.dialect.delimiter.map_or(DELIMITERS.into(), |delimiter| vec![delimiter]);
        if layout.dialect.no_header {
            return Self::without_header(lines, layout, &delimiters, notes);
        }
        let shape = Self::with_header(lines, layout, &delimiters, notes)?;
        shape.check_names(layout).with_context(|| format!("line {}", lines.number))?;
        shape.skip_underline(lines, notes)?;
        Ok(shape)
    }

    fn with_header(
        lines: &mut Lines,
        layout: &Layout,
        delimiters: &[char],
        notes: &mut Notes,
    ) -> Result<Self> {
        let [key, value] = layout.names().map(|name| name.trim().to_lowercase());
        let wanted = [&key, if layout.row_as_json { &key } else { &value }];
        for above in 0..TITLE_LINES {
            let Some(line) = lines.peek(above)?.map(String::from) else { break };
            for &delimiter in delimiters {
                let header = new_row(layout, delimiter).of(&line).unwrap_or_default();
                let positions = wanted.map(|wanted| {
                    Vec::from_iter(
                        (0..header.len()).filter(|at| name(&header[*at].text) == *wanted),
                    )
                });
                let ([key, ..], [value, ..]) = (&positions[0][..], &positions[1][..]) else {
                    continue;
                };
                let width =
                    header.iter().rposition(|cell| !cell.is_blank()).map_or(0, |last| last + 1);
                // A title may be the very word that names the keys.
                if layout.row_as_json && width < 2 {
                    continue;
                }
                (0..=above).try_for_each(|_| lines.next().map(drop))?;
                let number = lines.number;
                ensure!(positions.concat().len() == 2, "line {number}: {COLUMN_TWICE}");
                if above > 0 {
                    notes.add("title", || {
                        format!(
                            "the header is on line {number}; skipped {} above it",
                            plural(above as u64, "line")
                        )
                    });
                }
                let (columns, width) = ([*key, *value], (width, header.len()));
                return Ok(Self { delimiter, columns, header, width });
            }
        }
        let (number, first) = (lines.number + 1, lines.peek(0)?.unwrap_or_default().trim());
        let first = escape(&first.as_bytes()[..first.floor_char_boundary(100)]);
        ensure!(
            !layout.row_as_json,
            "no header with the column {key:?} and another was found; line {number} is \"{first}\". \
             Name the column of the keys with --key-column"
        );
        let [left, right] = layout.usual_names();
        let or_json = if layout.is_edge_list { "" } else { "--row-as-json or " };
        bail!(
            "no header with the columns {key:?} and {value:?} was found; line {number} is \
             \"{first}\". Name the columns with --{left}-column and --{right}-column, or pass \
             {or_json}--no-header"
        )
    }

    /// In a JSON object, one of two columns with the same name would be lost.
    fn check_names(&self, layout: &Layout) -> Result<()> {
        let mut names = self.header.iter().filter(|cell| !cell.is_blank());
        let mut seen = HashSet::new();
        ensure!(
            !layout.row_as_json || names.all(|cell| seen.insert(cell.text.trim())),
            COLUMN_TWICE
        );
        Ok(())
    }

    /// Markdown and some database consoles draw a line under the header.
    fn skip_underline(&self, lines: &mut Lines, notes: &mut Notes) -> Result<()> {
        let next = lines.peek(0)?.unwrap_or_default();
        let cells = Vec::from_iter(next.split(self.delimiter).map(|cell| cell.trim()));
        let is_dashes = |column: &usize| {
            let dashes = cells.get(*column).map(|cell| cell.trim_matches(':'));
            dashes.is_some_and(|text| text.len() > 1 && text.bytes().all(|byte| byte == b'-'))
        };
        if self.columns.iter().all(is_dashes) {
            lines.next()?;
            notes.add("underline", || format!("skipped the dashes on line {}", lines.number));
        }
        Ok(())
    }

    fn without_header(
        lines: &mut Lines,
        layout: &Layout,
        delimiters: &[char],
        notes: &mut Notes,
    ) -> Result<Self> {
        let position = |given: &Option<String>, usual| match given {
            None => Ok(usual),
            Some(number) => numbered(number),
        };
        let columns = [position(&layout.key_column, 0)?, position(&layout.value_column, 1)?];
        let (number, first) = (lines.number + 1, lines.peek(0)?.unwrap_or_default());
        // A quoted cell that goes on over the next lines counts as one more.
        let width = |delimiter| {
            let mut row = new_row(layout, delimiter);
            row.push(first).map_or(0, |is_complete| row.cells.len() + usize::from(!is_complete))
        };
        let fitting = Vec::from_iter(
            delimiters.iter().copied().filter(|d| delimiters.len() == 1 || width(*d) > 1),
        );
        let [delimiter] = fitting[..] else {
            let hint = if first.contains('\t') && first.contains('"') { PLAIN_TSV } else { "" };
            bail!("line {number} does not show what parts its cells; pass --delimiter{hint}");
        };
        if first.trim_end_matches(['\r', '\n']) == format!("sep={delimiter}") {
            lines.next()?;
            notes.add("title", || format!("skipped line {number}, which names the delimiter"));
        }
        Ok(Self { delimiter, columns, header: Vec::new(), width: (0, 0) })
    }
}
