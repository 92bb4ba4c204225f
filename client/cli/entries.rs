//! How keys and values are typed and printed.

use std::ffi::OsStr;
use std::io::{self, IsTerminal};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use crate::common::print;
use crate::common::text::{self, escape, unescape};

/// Long scans take small pages, since the server does nothing else on a thread that encodes one.
pub(crate) const PAGE_ROWS: u32 = 1000;

/// How bytes are typed and shown.
#[derive(clap::Args, Clone, Copy)]
pub(crate) struct Spelling {
    /// Reads \n, \t, \r, \\ and \xNN in keys and values as they are printed
    #[arg(short, long)]
    escapes: bool,
    /// Reads and prints keys and values in hexadecimal
    #[arg(long, conflicts_with = "escapes")]
    pub hex: bool,
}

impl Spelling {
    pub(crate) fn read(self, typed: &OsStr) -> Result<Vec<u8>> {
        let typed = typed.as_encoded_bytes();
        match self {
            Self { hex: true, .. } => hex::decode(typed)
                .with_context(|| format!("\"{}\" is not hexadecimal", escape(typed))),
            Self { escapes: true, .. } => unescape(typed),
            _ => Ok(typed.into()),
        }
    }

    pub(crate) fn show(self, bytes: &[u8]) -> String {
        if self.hex { hex::encode(bytes) } else { escape(bytes) }
    }
}

/// A pipe gets the very bytes.
pub(crate) fn print_value(value: &[u8], spelling: Spelling) -> io::Result<()> {
    match io::stdout().is_terminal() || spelling.hex {
        true => print::line(spelling.show(value)).map(drop),
        false => print::bytes(value).map(drop),
    }
}

/// `"NAME": "text"` where the bytes are UTF-8, and otherwise `"NAME_base64": "..."`.
pub(crate) fn json_field(name: &str, bytes: &[u8]) -> (String, Value) {
    match str::from_utf8(bytes) {
        Ok(text) => (name.into(), json!(text)),
        Err(_) => (format!("{name}_base64"), json!(BASE64_STANDARD.encode(bytes))),
    }
}

/// The fields of an entry. An absent value is `null`.
pub(crate) fn json_fields(key: &[u8], value: Option<&[u8]>) -> [(String, Value); 2] {
    let value = value.map_or(("value".into(), Value::Null), |value| json_field("value", value));
    [json_field("key", key), value]
}

/// One line of JSON Lines. It has `ttl_ms` if the key expires.
pub(crate) fn json_entry(key: &[u8], value: Option<&[u8]>, ttl: Option<Duration>) -> String {
    json_line(json_fields(key, value), ttl)
}

/// [`json_entry`] without a value.
pub(crate) fn json_key(key: &[u8], ttl: Option<Duration>) -> String {
    json_line([json_field("key", key)], ttl)
}

fn json_line(fields: impl IntoIterator<Item = (String, Value)>, ttl: Option<Duration>) -> String {
    let ttl = ttl.map(|ttl| ("ttl_ms".into(), json!(ttl.as_millis().max(1))));
    text::json(&Value::from_iter(fields.into_iter().chain(ttl)))
}

pub(crate) fn time_left(expiry: Option<SystemTime>) -> Option<Duration> {
    expiry.map(|expiry| expiry.duration_since(SystemTime::now()).unwrap_or_default())
}
