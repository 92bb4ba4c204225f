//! What a table may hold that is read in one way and could have been meant in another. The rows are
//! taken as they stand, and the user gets a note.

use super::Notes;
use super::cells::Cell;
use super::formulas::is_marked;
use crate::common::text::escape;

const TOTALS: [&str; 7] = ["total", "totals", "grand total", "subtotal", "sum", "summe", "gesamt"];

#[derive(Default)]
pub(super) struct Doubts {
    /// The first line of a tab-separated file whose quotes could be a part of its text.
    quotes: Option<u64>,
    /// Whether some cell has quotes as only a program that quotes would write them.
    shows_quoting: bool,
    /// Whether some cell has quotes as such a program would not write them.
    shows_plain_text: bool,
    /// The last row's line and key, if that is a word for a total.
    total: Option<(u64, String)>,
}

impl Doubts {
    /// Spreadsheets quote the cells of a tab-separated file as in CSV, and databases do not.
    pub(super) fn weigh_quotes(&mut self, cells: &[Cell], line: u64) {
        for Cell { text, is_quoted } in cells {
            if !is_quoted {
                self.shows_plain_text |= text.contains('"');
                continue;
            }
            self.quotes.get_or_insert(line);
            // One quote at the start of a plain cell and one at the end of a later row's.
            let may_join_rows = text.contains('\n') && text.contains('\t');
            self.shows_plain_text |= may_join_rows;
            self.shows_quoting |= text.contains(['"', '\t', '\r', '\n']) || is_marked(text);
        }
    }

    /// `value` is given if it may be meant for a number.
    pub(super) fn weigh_row(
        &mut self,
        key: &Cell,
        value: Option<&Cell>,
        line: u64,
        notes: &mut Notes,
    ) {
        let word = key.text.trim().trim_end_matches(':');
        let is_total = TOTALS.iter().any(|total| word.eq_ignore_ascii_case(total));
        self.total = is_total.then(|| (line, word.into()));
        if !key.is_quoted && key.text.starts_with("# ") {
            notes.add("comment", || format!("line {line} starts with #, and is taken for data"));
        }
        if let Some(value) = value.filter(|value| is_formatted_integer(&value.text)) {
            notes.add("number", || {
                format!(
                    "line {line} has the value \"{}\", which is stored as it is spelled; add and \
                     bounds need plain digits",
                    escape(value.text.as_bytes())
                )
            });
        }
    }

    /// Adds the notes that depend on the whole file.
    pub(super) fn conclude(&self, notes: &mut Notes) {
        if let Some(line) = self.quotes.filter(|_| self.shows_plain_text || !self.shows_quoting) {
            notes.add("quotes", || {
                format!(
                    "line {line} has quotes around a cell, which are dropped; if they are a part \
                     of the text, pass --quotes keep"
                )
            });
        }
        if let Some((line, key)) = &self.total {
            notes.add("total", || {
                format!("line {line}, the last, may be a total; it is taken for the key \"{key}\"")
            });
        }
    }
}

/// Such as `1,200`, `1 200`, `(4)`, `4-`, `−4` or `1.2E+11`, as a spreadsheet shows an integer.
fn is_formatted_integer(text: &str) -> bool {
    let is_digits = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
    let is_grouped = |number: &str| {
        number.split_once([',', '\u{a0}', '\u{202f}']).is_some_and(|(first, rest)| {
            let mut groups = rest.split([',', '\u{a0}', '\u{202f}']);
            first.len() <= 3 && is_digits(first) && groups.all(|g| g.len() == 3 && is_digits(g))
        })
    };
    let bracketed = text.strip_prefix('(').and_then(|text| text.strip_suffix(')'));
    let negative = bracketed.or(text.strip_suffix('-')).or(text.strip_prefix('\u{2212}'));
    negative.is_some_and(|number| is_digits(number) || is_grouped(number))
        || is_grouped(text.trim_start_matches('-'))
        || text.contains("E+") && text.replace(',', ".").parse::<f64>().is_ok()
}
