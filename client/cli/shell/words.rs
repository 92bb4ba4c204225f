//! Splitting a line into words, and writing bytes as one.

use anyhow::{Context, Result, ensure};

use crate::common::text::{escape, unescape};

pub(super) struct Word<'a> {
    pub bytes: Vec<u8>,
    /// As it was typed, without its quotes.
    pub typed: &'a str,
    pub is_quoted: bool,
}

impl Word<'_> {
    /// The word, if it looks like a flag. Quotes make it a key or a value.
    pub(super) fn flag(&self) -> Option<&str> {
        let name = self.typed.strip_prefix("--");
        let is_long = name.is_some_and(|name| name.starts_with(|c: char| c.is_ascii_alphabetic()));
        (!self.is_quoted && (is_long || self.typed == "-e")).then_some(self.typed)
    }
}

pub(super) fn split(mut line: &str) -> Result<Vec<Word<'_>>> {
    let mut words = Vec::new();
    loop {
        line = line.trim_start();
        let quote = match line.chars().next() {
            None | Some('#') => return Ok(words),
            Some(first) => Some(first).filter(|first| "\"'".contains(*first)),
        };
        let (typed, rest) = match quote {
            None => line.split_once(char::is_whitespace).unwrap_or((line, "")),
            Some(quote) => quoted(&line[1..], quote)?,
        };
        let bytes = if quote == Some('\'') { typed.into() } else { unescape(typed.as_bytes())? };
        words.push(Word { bytes, typed, is_quoted: quote.is_some() });
        line = rest;
    }
}

/// The text up to the closing quote, and that after it.
fn quoted(text: &str, quote: char) -> Result<(&str, &str)> {
    let mut is_escaped = false;
    let closes = |character| {
        let was_escaped = is_escaped;
        is_escaped = quote == '"' && character == '\\' && !was_escaped;
        character == quote && !was_escaped
    };
    let (word, rest) =
        text.split_once(closes).with_context(|| format!("a {quote} is not closed"))?;
    ensure!(
        rest.chars().next().is_none_or(char::is_whitespace),
        "a space must follow the closing {quote}"
    );
    Ok((word, rest))
}

/// Bytes as a word that [`split`] reads back.
pub(super) fn word(bytes: &[u8]) -> String {
    let text = escape(bytes);
    let is_plain = !text.is_empty()
        && !text.starts_with(['"', '\'', '#', '('])
        && !text.contains(char::is_whitespace);
    if is_plain { text } else { format!("\"{}\"", text.replace('"', "\\\"")) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn split(line: &str) -> Result<Vec<Vec<u8>>> {
        Ok(super::split(line)?.into_iter().map(|word| word.bytes).collect())
    }

    #[test]
    fn any_bytes_can_be_shown_and_typed_again() {
        let singles = (0..=255)
            .flat_map(|byte| [vec![byte], vec![b'a', byte, b'\\'], vec![byte, b' ', b'"']]);
        for bytes in singles.chain([vec![], "é\u{a0}键".into()]) {
            assert_eq!(split(&format!(" {} # comment", word(&bytes))).unwrap(), [bytes]);
        }
        assert_eq!(split(r"'C:\new' it's").unwrap(), [&br"C:\new"[..], b"it's"]);
    }
}
