//! Reading keys and values from JSON objects: one after another, or in an array.

use std::collections::BTreeMap;

use anyhow::{Context, Result, anyhow, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::value::RawValue;

use super::layout::Layout;
use super::lines::{Lines, ROW_BYTES};
use super::{Notes, Row, expiry};

/// Finds where each object starts and ends, so that only one is in memory at a time and each has
/// its line.
#[derive(Default)]
pub(super) struct Objects {
    line: String,
    /// How much of the line has been taken.
    taken: usize,
    place: Place,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Place {
    #[default]
    Outside,
    ArrayStart,
    AfterObject,
    AfterComma,
}

/// Follows JSON text far enough to tell what is inside a string.
#[derive(Default)]
struct Strings {
    is_inside: bool,
    is_escaped: bool,
}

impl Strings {
    /// Takes the next character. Returns whether it is outside every string.
    fn is_outside(&mut self, character: char) -> bool {
        let was_escaped = self.is_escaped;
        self.is_escaped = self.is_inside && character == '\\' && !was_escaped;
        self.is_inside ^= character == '"' && !was_escaped;
        !self.is_inside && character != '"'
    }
}

impl Objects {
    pub(super) fn next(
        &mut self,
        lines: &mut Lines,
        layout: &Layout,
        notes: &mut Notes,
    ) -> Result<Option<Row>> {
        self.next_text(lines)?.map(|(line, text)| parse(&text, line, layout, notes)).transpose()
    }

    /// The line of the next object, and its fields of these names. Each comes with whether it may be absent.
    pub(super) fn next_fields<const N: usize>(
        &mut self,
        lines: &mut Lines,
        names: [(&str, bool); N],
    ) -> Result<Option<(u64, [Vec<u8>; N])>> {
        let Some((line, text)) = self.next_text(lines)? else { return Ok(None) };
        let (object, mut fields) = (object(&text, line)?, names.map(|_| Vec::new()));
        for ((name, is_optional), bytes) in names.into_iter().zip(&mut fields) {
            match field(&object, name).with_context(|| format!("line {line}"))? {
                Some(found) => *bytes = found,
                None => ensure!(is_optional, "line {line}: it has no field {name:?}"),
            }
        }
        Ok(Some((line, fields)))
    }

    fn next_text(&mut self, lines: &mut Lines) -> Result<Option<(u64, String)>> {
        use Place::*;
        while let Some(next) = self.peek(lines)? {
            let line = lines.number;
            self.place = match (self.place, next) {
                (Outside, '[') => ArrayStart,
                (ArrayStart | AfterObject, ']') => Outside,
                (AfterObject, ',') => AfterComma,
                (AfterObject, _) => bail!("line {line}: a comma or ] must follow an object"),
                (AfterComma, ']') => bail!("line {line}: the array ends with a comma"),
                (place, '{') => {
                    self.place = if place == Outside { Outside } else { AfterObject };
                    return Ok(Some((line, self.take_object(lines)?)));
                }
                _ => bail!(
                    "line {line}: it is not one JSON object: it starts with {next:?}, and a row \
                     looks like {{\"key\": \"a\", \"value\": \"1\"}}"
                ),
            };
            self.taken += 1;
        }
        ensure!(
            self.place == Outside,
            "line {}: the array is not closed, so the file may be cut short",
            lines.number
        );
        Ok(None)
    }

    /// Moves to the next character that is not a space. A file that was appended to another still
    /// has its byte-order mark.
    fn peek(&mut self, lines: &mut Lines) -> Result<Option<char>> {
        loop {
            let is_space = |character: char| character.is_whitespace() || character == '\u{feff}';
            let rest = self.line[self.taken..].trim_start_matches(is_space);
            self.taken = self.line.len() - rest.len();
            if let Some(next) = rest.chars().next() {
                return Ok(Some(next));
            }
            let Some(line) = lines.next()? else { return Ok(None) };
            (self.line, self.taken) = (line, 0);
        }
    }

    /// The text up to the brace that closes the first, or as much as shows that none does.
    fn take_object(&mut self, lines: &mut Lines) -> Result<String> {
        let (mut text, mut strings, mut depth) = (String::new(), Strings::default(), 0_i64);
        loop {
            let rest = &self.line[self.taken..];
            let end = rest.find(|character| {
                if strings.is_outside(character) {
                    depth += i64::from(character == '{') - i64::from(character == '}');
                }
                depth == 0
            });
            let length = end.map_or(rest.len(), |end| end + 1);
            text.push_str(&rest[..length]);
            self.taken += length;
            if end.is_some() || strings.is_inside || text.len() > ROW_BYTES {
                return Ok(text);
            }
            let Some(line) = lines.next()? else { return Ok(text) };
            (self.line, self.taken) = (line, 0);
        }
    }
}

/// Whether a file with this first line is JSON. A table's title may start with a bracket too.
pub(super) fn starts_json(line: &str) -> bool {
    let inside = line.strip_prefix('[').map(str::trim_start);
    line.starts_with('{')
        || inside.is_some_and(|rest| rest.is_empty() || rest.starts_with(['{', ']']))
}

fn object(text: &str, line: u64) -> Result<BTreeMap<String, &RawValue>> {
    serde_json::from_str(text.trim_end()).map_err(|error| {
        let why = error.to_string();
        let why = why.rsplit_once(" at line ").map_or(&*why, |(why, _)| why);
        let place = match error.line() as u64 {
            _ if error.is_eof() => ", so the file may be cut short".into(),
            ..=1 => format!(" at column {}", error.column()),
            within => format!(" on line {}", line + within - 1),
        };
        anyhow!("line {line}: it is not one JSON object: {why}{place}")
    })
}

/// The row in an object that starts on `line`.
fn parse(text: &str, line: u64, layout: &Layout, notes: &mut Notes) -> Result<Row> {
    let object = object(text, line)?;
    let field = |name| {
        let advice = "name others with --key-column and --value-column";
        let found = field(&object, name).with_context(|| format!("line {line}"))?;
        found.with_context(|| format!("line {line}: it has no field {name:?}; {advice}"))
    };
    let [key, value] = layout.names();
    let key = field(key)?;
    let value = if layout.row_as_json { compact(text).into() } else { field(value)? };
    let expiry = match find(&object, layout.expiry_name()).map(|raw| raw.get()) {
        None | Some("null") => None,
        Some(raw) => expiry::read(raw.trim_matches('"')).with_context(|| format!("line {line}"))?,
    };
    if expiry.is_none() && !layout.row_as_json && object.contains_key("ttl_ms") {
        notes.add("ttl", || {
            format!("line {line} has ttl_ms, which is ignored; only an export carries expiries")
        });
    }
    Ok(Row { line, key, value, expiry })
}

fn find<'a>(object: &BTreeMap<String, &'a RawValue>, name: &str) -> Option<&'a RawValue> {
    let loosely = || object.iter().find(|(field, _)| field.trim().eq_ignore_ascii_case(name));
    object.get_key_value(name).or_else(loosely).map(|(_, raw)| *raw)
}

fn compact(text: &str) -> String {
    let mut strings = Strings::default();
    text.chars().filter(|c| !(strings.is_outside(*c) && c.is_whitespace())).collect()
}

/// The bytes of a field. A number, an array or an object is taken as it is spelled.
fn field(object: &BTreeMap<String, &RawValue>, name: &str) -> Result<Option<Vec<u8>>> {
    let text = |raw: &RawValue| match raw.get() {
        "null" => bail!("its {name} is null"),
        string if string.starts_with('"') => serde_json::from_str(string)
            .ok()
            .with_context(|| format!("its {name} is not valid Unicode")),
        other => Ok(String::from(other)),
    };
    match (find(object, name), find(object, &format!("{name}_base64"))) {
        (Some(raw), None) => Ok(Some(text(raw)?.into_bytes())),
        (None, Some(raw)) => BASE64_STANDARD
            .decode(text(raw)?)
            .map(Some)
            .with_context(|| format!("its {name}_base64 is not Base64")),
        (Some(_), Some(_)) => bail!("it has both {name} and {name}_base64"),
        (None, None) => Ok(None),
    }
}
