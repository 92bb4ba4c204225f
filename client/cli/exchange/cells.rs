//! Splitting delimited text into cells, strictly.
//!
//! The `csv` crate accepts every input: a quote that is never closed silently turns the rest of the
//! file into one value. Nor does it say which cells were quoted, which decides about their spaces.

use anyhow::{Result, bail, ensure};

pub(super) struct Cell {
    pub text: String,
    pub is_quoted: bool,
}

impl Cell {
    pub(super) fn is_blank(&self) -> bool {
        self.text.trim().is_empty()
    }

    pub(super) fn is_padded(&self) -> bool {
        !self.is_quoted && self.text.trim() != self.text
    }
}

/// A row that is being read. A quoted cell may go on over several lines.
pub(super) struct Cells {
    pub cells: Vec<Cell>,
    delimiter: char,
    /// Otherwise a quote is text like any other.
    has_quoting: bool,
    /// The text so far of a quoted cell that is not closed yet.
    open: Option<String>,
}

impl Cells {
    pub(super) fn new(delimiter: char) -> Self {
        Self { cells: Vec::new(), delimiter, has_quoting: true, open: None }
    }

    pub(super) fn with_quoting(self, has_quoting: bool) -> Self {
        Self { has_quoting, ..self }
    }

    /// Adds a line with its ending. Returns whether the row is complete.
    pub(super) fn push(&mut self, mut line: &str) -> Result<bool> {
        let delimiter = self.delimiter;
        let is_space = |character: char| character != delimiter && character.is_whitespace();
        loop {
            if self.has_quoting
                && self.open.is_none()
                && let Some(inside) = line.trim_start_matches(is_space).strip_prefix('"')
            {
                (self.open, line) = (Some(String::new()), inside);
            }
            let Some(mut text) = self.open.take() else {
                let (text, rest) = line.split_once(delimiter).unzip();
                let text = text.unwrap_or_else(|| line.trim_end_matches(['\r', '\n']));
                self.cells.push(Cell { text: text.into(), is_quoted: false });
                let Some(rest) = rest else { return Ok(true) };
                line = rest;
                continue;
            };
            let Some((inside, rest)) = line.split_once('"') else {
                self.open = Some(text + line);
                return Ok(false);
            };
            text.push_str(inside);
            if let Some(rest) = rest.strip_prefix('"') {
                (self.open, line) = (Some(text + "\""), rest);
                continue;
            }
            self.cells.push(Cell { text, is_quoted: true });
            let rest = rest.trim_start_matches(is_space);
            match rest.strip_prefix(delimiter) {
                Some(rest) => line = rest,
                None if rest.is_empty() => return Ok(true),
                None => bail!(
                    "text follows a closing quote; a quote inside a quoted cell is written twice"
                ),
            }
        }
    }

    /// The cells of a row that is on one line.
    pub(super) fn of(mut self, line: &str) -> Result<Vec<Cell>> {
        ensure!(self.push(line)?, "a quote is not closed");
        Ok(self.cells)
    }
}

/// A cell as it is written: quoted wherever a reader, in any locale, could split or trim it.
pub(super) fn quote(text: &str) -> String {
    let needs_quotes = text.contains([',', ';', '\t', '"', '\r', '\n']) || text.trim() != text;
    if needs_quotes { format!("\"{}\"", text.replace('"', "\"\"")) } else { text.into() }
}
