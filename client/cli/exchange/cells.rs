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
#[derive(Default)]
pub(super) struct Cells {
    pub cells: Vec<Cell>,
    /// The text so far of a quoted cell that is not closed yet.
    open: Option<String>,
}

impl Cells {
    /// Adds a line with its ending. Returns whether the row is complete.
    pub(super) fn push(&mut self, mut line: &str, delimiter: char) -> Result<bool> {
        let is_space = |character: char| character != delimiter && character.is_whitespace();
        loop {
            if self.open.is_none()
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
    pub(super) fn of(line: &str, delimiter: char) -> Result<Vec<Cell>> {
        let mut row = Self::default();
        ensure!(row.push(line, delimiter)?, "a quote is not closed");
        Ok(row.cells)
    }
}

/// A cell as it is written: quoted wherever a reader, in any locale, could split or trim it.
pub(super) fn quote(text: &str) -> String {
    let needs_quotes = text.contains([',', ';', '\t', '"', '\r', '\n']) || text.trim() != text;
    if needs_quotes { format!("\"{}\"", text.replace('"', "\"\"")) } else { text.into() }
}

/// The parts that a spreadsheet may take for cells. One that expects semicolons does not see the
/// quotes of a second column, and so starts a cell after every semicolon and line break.
fn parts(text: &str) -> impl Iterator<Item = (bool, &str)> {
    text.split_inclusive([';', '\n']).enumerate().map(|(index, part)| (index == 0, part))
}

/// Whether a spreadsheet might run the part, were the apostrophes in front of it not there.
fn is_formula(is_first: bool, part: &str) -> bool {
    let text = part.trim_start_matches('\'');
    let is_digits = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
    let number = text.trim_end_matches([';', '\r', '\n']).strip_prefix('-');
    let is_negative_number = number.is_some_and(|number| number.splitn(2, '.').all(is_digits));
    is_first && text.starts_with(['\t', '\r', '\n'])
        || text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠'])
            && !is_negative_number
}

/// Puts an apostrophe before what a spreadsheet might run.
pub(super) fn defuse(text: &str) -> String {
    parts(text)
        .flat_map(|(is_first, part)| [if is_formula(is_first, part) { "'" } else { "" }, part])
        .collect()
}

/// Undoes [`defuse`].
pub(super) fn rearm(text: &str) -> String {
    let original = |(is_first, part)| {
        Some(part)
            .filter(|_| is_formula(is_first, part))
            .and_then(|part: &str| part.strip_prefix('\''))
            .unwrap_or(part)
    };
    parts(text).map(original).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_text_comes_back_and_none_starts_as_a_formula() {
        let parts = ["", "'", "=", "-", "1", ".", " ", "\"", ",", "\t", "\r", "\n", ";", "a"];
        let texts = parts
            .into_iter()
            .flat_map(|a| parts.into_iter().flat_map(move |b| parts.map(|c| [a, b, c].concat())));
        for text in texts {
            let (written, mut row) =
                (format!("{0},{0}\n", quote(&defuse(&text))), Cells::default());
            let complete: Vec<bool> =
                written.split_inclusive('\n').map(|line| row.push(line, ',').unwrap()).collect();
            assert_eq!(complete.iter().position(|is| *is), Some(complete.len() - 1));
            assert_eq!(Vec::from_iter(row.cells.iter().map(|cell| rearm(&cell.text))), [&*text; 2]);
            for shown in row.cells[0].text.split([';', '\n']) {
                assert!(
                    !shown.trim_start().starts_with(['=', '-'])
                        || shown.trim().parse::<f64>().is_ok(),
                    "{shown:?}"
                );
            }
        }
    }
}
