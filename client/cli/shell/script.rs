//! The lines of a script on standard input, read as they come.

use std::collections::VecDeque;
use std::io::{self, BufRead, Read};

use anyhow::{Context, Result};

#[derive(Default)]
pub(super) struct Script {
    lines: VecDeque<String>,
    has_begun: bool,
}

impl Script {
    /// It blocks. At the first line that is not UTF-8 it reads all the rest, to tell the encoding.
    pub(super) fn next_line(&mut self) -> Result<Option<String>> {
        if self.lines.is_empty() {
            let (mut input, mut bytes) = (io::stdin().lock(), Vec::new());
            input.read_until(b'\n', &mut bytes)?;
            // An empty first line in UTF-16 shows its zero only in the next byte.
            let is_wide = bytes.contains(&0)
                || !self.has_begun && bytes == b"\n" && input.fill_buf()?.starts_with(&[0]);
            let text = match str::from_utf8(&bytes) {
                Ok(text) if !is_wide => text.trim_start_matches('\u{feff}').to_owned(),
                _ => {
                    input.read_to_end(&mut bytes)?;
                    let decoded = sennitdb_text::decode_commented(&bytes);
                    let (text, note) =
                        decoded.context("save the script as UTF-8; counting from here")?;
                    if note.is_some() {
                        eprintln!("note: the script is not UTF-8, so it is read as Windows-1252");
                    }
                    text
                }
            };
            self.has_begun = true;
            self.lines.extend(
                text.replace("\r\n", "\n").split_terminator(['\n', '\r']).map(String::from),
            );
        }
        Ok(self.lines.pop_front())
    }
}
