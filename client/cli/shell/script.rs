//! The lines of a script on standard input, read as they come.

use std::collections::VecDeque;
use std::io::{self, BufRead, Read};

use anyhow::{Context, Result};

use crate::common::print;

#[derive(Default)]
pub(super) struct Script {
    lines: VecDeque<String>,
    /// How many lines have been read.
    count: usize,
    /// The first of them that is not ASCII, with the number of those before it.
    first_utf8: Option<(usize, Vec<u8>)>,
}

impl Script {
    /// It blocks. At the first line that is not UTF-8 it reads all the rest, to tell the encoding.
    pub(super) fn next_line(&mut self) -> Result<Option<String>> {
        if self.lines.is_empty() {
            let (mut input, mut bytes) = (io::stdin().lock(), Vec::new());
            input.read_until(b'\n', &mut bytes)?;
            // An empty first line in UTF-16 shows its zero only in the next byte.
            let is_wide = bytes.contains(&0)
                || self.count == 0 && bytes == b"\n" && input.fill_buf()?.starts_with(&[0]);
            let text = match str::from_utf8(&bytes) {
                Ok(text) if !is_wide => text.trim_start_matches('\u{feff}').to_owned(),
                _ => {
                    input.read_to_end(&mut bytes)?;
                    self.decode_rest(&bytes)?
                }
            };
            if !bytes.is_ascii() {
                self.first_utf8.get_or_insert((self.count, bytes));
            }
            self.count += 1;
            self.lines.extend(
                text.replace("\r\n", "\n").split_terminator(['\n', '\r']).map(String::from),
            );
        }
        Ok(self.lines.pop_front())
    }

    /// Judges the rest behind a stand-in for the lines that have run, so that it cannot be read in
    /// another encoding than they were, and so that an error has the right line.
    fn decode_rest(&self, rest: &[u8]) -> Result<String> {
        let mut whole = vec![b'\n'; self.count];
        if let Some((before, line)) = &self.first_utf8 {
            whole.splice(*before..=*before, line.iter().copied());
        }
        let decoded = sennitdb_text::decode_commented(&[&whole, rest].concat());
        let (text, note) = decoded.context("save the script as UTF-8")?;
        note.into_iter().for_each(print::note);
        Ok(text.split_inclusive('\n').skip(self.count).collect())
    }
}
