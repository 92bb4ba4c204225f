//! Showing bytes and numbers to people.

use std::fmt::Write;

/// Bytes as one line of text that cannot drive a terminal. Printable UTF-8 stays as it is; a
/// backslash is doubled, and anything else becomes `\t`, `\n`, `\r` or `\xNN`.
pub(crate) fn escape(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            if character == '\\' || is_invisible(character) {
                let _ = write!(
                    text,
                    "{}",
                    character.encode_utf8(&mut [0; 4]).as_bytes().escape_ascii()
                );
            } else {
                text.push(character);
            }
        }
        let _ = write!(text, "{}", chunk.invalid().escape_ascii());
    }
    text
}

/// Undoes [`escape`]. A backslash may also stand before a quote.
pub(crate) fn unescape(mut text: &[u8]) -> anyhow::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(text.len());
    while !text.is_empty() {
        let (byte, length) = match *text {
            [b'\\', b'n', ..] => (Some(b'\n'), 2),
            [b'\\', b'r', ..] => (Some(b'\r'), 2),
            [b'\\', b't', ..] => (Some(b'\t'), 2),
            [b'\\', same @ (b'\\' | b'"' | b'\''), ..] => (Some(same), 2),
            [b'\\', b'x', high, low, ..] => (hex::decode([high, low]).ok().map(|byte| byte[0]), 4),
            [b'\\', ..] => (None, text.len().min(2)),
            _ => (text.first().copied(), 1),
        };
        let Some(byte) = byte else {
            anyhow::bail!(
                "\\{} is not an escape; write a backslash twice",
                escape(&text[1..length])
            );
        };
        bytes.push(byte);
        text = &text[length..];
    }
    Ok(bytes)
}

/// JSON that cannot drive a terminal. serde_json itself escapes only the controls below a space.
pub(crate) fn json(value: &serde_json::Value) -> String {
    let text = value.to_string();
    if !text.contains(is_invisible) {
        return text;
    }
    let spell = |c| if is_invisible(c) { format!("\\u{:04x}", u32::from(c)) } else { c.into() };
    text.chars().map(spell).collect()
}

/// Control characters, and those that reorder or break the text around them.
fn is_invisible(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// A message from elsewhere, made safe to print on one line.
pub(crate) fn one_line(message: &str) -> String {
    message.chars().map(|character| if is_invisible(character) { ' ' } else { character }).collect()
}

/// A count with its thousands set apart.
pub(crate) fn count(number: u64) -> String {
    indicatif::HumanCount(number).to_string()
}

/// Such as `1 key` or `1,200 keys`.
pub(crate) fn plural(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", count(number), if number == 1 { "" } else { "s" })
}

/// Counts by name, such as `3 deadlock, 1,200 write-conflict`.
pub(crate) fn counts<'a>(counts: impl IntoIterator<Item = (&'a String, &'a u64)>) -> String {
    let parts: Vec<_> =
        counts.into_iter().map(|(name, n)| format!("{} {}", count(*n), one_line(name))).collect();
    if parts.is_empty() { "none".into() } else { parts.join(", ") }
}

/// Lines whose cells are padded into columns.
pub(crate) fn table(rows: &[Vec<String>]) -> String {
    let width = |column: usize| {
        rows.iter().filter_map(|row| row.get(column)).map(|cell| cell.chars().count()).max()
    };
    let widths: Vec<usize> = (0..).map_while(width).collect();
    let line = |row: &Vec<String>| {
        let cells: String = row
            .iter()
            .zip(&widths)
            .map(|(cell, width)| cell.clone() + &" ".repeat(width + 2 - cell.chars().count()))
            .collect();
        format!("{}\n", cells.trim_end())
    };
    rows.iter().map(line).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escaping_keeps_text_and_defuses_the_rest() {
        assert_eq!(escape("naïve \"键\"".as_bytes()), "naïve \"键\"");
        assert_eq!(escape(b"a\tb\n\\\x1b[2J\xff"), r"a\tb\n\\\x1b[2J\xff");
        assert_eq!(escape("\u{9b}\u{202e}".as_bytes()), r"\xc2\x9b\xe2\x80\xae");
    }

    #[test]
    fn a_table_holds_the_longest_key() {
        let key = escape(&[0xff; 16 << 10]);
        assert!(
            table(&[vec![key.clone(), "a".into()], vec![String::new(), "b".into()]])
                .starts_with(&(key + "  a\n "))
        );
    }
}
