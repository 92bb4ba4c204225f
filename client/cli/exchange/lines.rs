//! The lines of a text file, in UTF-8 whatever the file is in.

use std::collections::VecDeque;
use std::io::{BufRead, BufReader, Read};

use anyhow::{Result, ensure};
use encoding_rs::Encoding;
use encoding_rs_io::DecodeReaderBytesBuilder;

/// The longest line or row, which keeps a file without line breaks out of the memory.
pub(super) const ROW_BYTES: usize = 128 << 20;

pub(super) struct Lines<'a> {
    reader: Box<dyn BufRead + 'a>,
    ahead: VecDeque<String>,
    /// That of the last line taken, from 1.
    pub number: u64,
}

impl<'a> Lines<'a> {
    pub(super) fn new(file: impl Read + 'a, encoding: &'static Encoding) -> Self {
        let decoded =
            DecodeReaderBytesBuilder::new().encoding(Some(encoding)).strip_bom(true).build(file);
        Self { reader: Box::new(BufReader::new(decoded)), ahead: VecDeque::new(), number: 0 }
    }

    /// The next line, with its ending: LF, CRLF or a lone CR.
    pub(super) fn next(&mut self) -> Result<Option<String>> {
        self.peek(0)?;
        Ok(self.ahead.pop_front().inspect(|_| self.number += 1))
    }

    pub(super) fn skip_blank(&mut self) -> Result<()> {
        while self.peek(0)?.is_some_and(|line| line.trim().is_empty()) {
            self.next()?;
        }
        Ok(())
    }

    /// The line that comes after `skipped` others.
    pub(super) fn peek(&mut self, skipped: usize) -> Result<Option<&str>> {
        while self.ahead.len() <= skipped
            && let Some(line) = self.read()?
        {
            self.ahead.push_back(line);
        }
        Ok(self.ahead.get(skipped).map(String::as_str))
    }

    fn read(&mut self) -> Result<Option<String>> {
        let mut line = Vec::new();
        while !line.ends_with(b"\n") {
            let bytes = self.reader.fill_buf()?;
            let taken = match bytes.iter().position(|byte| b"\r\n".contains(byte)) {
                _ if line.ends_with(b"\r") => usize::from(bytes.starts_with(b"\n")),
                Some(end) => end + 1,
                None => bytes.len(),
            };
            if taken == 0 {
                break;
            }
            line.extend_from_slice(&bytes[..taken]);
            self.reader.consume(taken);
            let number = self.number + self.ahead.len() as u64 + 1;
            ensure!(line.len() <= ROW_BYTES, "line {number} is longer than 128 MiB");
        }
        Ok(Some(String::from_utf8(line)?).filter(|line| !line.is_empty()))
    }
}
