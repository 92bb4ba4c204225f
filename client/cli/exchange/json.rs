//! Keys and values as JSON: text where it is UTF-8, and otherwise Base64 under another name.

use std::collections::BTreeMap;

use anyhow::{Context, Result, anyhow, bail};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::value::RawValue;
use serde_json::{Value, json};

/// `"NAME": "text"` or `"NAME_base64": "..."`.
pub(crate) fn field(name: &str, bytes: &[u8]) -> (String, Value) {
    match str::from_utf8(bytes) {
        Ok(text) => (name.into(), json!(text)),
        Err(_) => (format!("{name}_base64"), json!(BASE64_STANDARD.encode(bytes))),
    }
}

/// One line of JSON Lines. An absent value is `null`.
pub(crate) fn entry(key: &[u8], value: Option<&[u8]>) -> String {
    let value = value.map_or(("value".into(), Value::Null), |value| field("value", value));
    crate::common::text::json(&Value::from_iter([field("key", key), value]))
}

/// The bytes of two fields of a line. A number, an array or an object is taken as it is spelled.
pub(super) fn parse(line: &str, names: [&str; 2]) -> Result<[Vec<u8>; 2]> {
    let object: BTreeMap<String, &RawValue> = serde_json::from_str(line).map_err(|error| {
        let why = error.to_string();
        let why = why.rsplit_once(" at line ").map_or(&*why, |(why, _)| why);
        anyhow!("it is not one JSON object: {why} at column {}", error.column())
    })?;
    let find = |name: &str| {
        object.get(name).or_else(|| {
            object
                .iter()
                .find(|(field, _)| field.trim().eq_ignore_ascii_case(name))
                .map(|(_, raw)| raw)
        })
    };
    let text = |raw: &RawValue, name: &str| match raw.get() {
        "null" => bail!("its {name} is null"),
        string if string.starts_with('"') => serde_json::from_str(string)
            .ok()
            .with_context(|| format!("its {name} is not valid Unicode")),
        other => Ok(String::from(other)),
    };
    let bytes = |name: &str| match (find(name), find(&format!("{name}_base64"))) {
        (Some(raw), None) => text(raw, name).map(String::into_bytes),
        (None, Some(raw)) => BASE64_STANDARD
            .decode(text(raw, name)?)
            .with_context(|| format!("its {name}_base64 is not Base64")),
        (Some(_), Some(_)) => bail!("it has both {name} and {name}_base64"),
        (None, None) => {
            bail!("it has no field {name:?}; name others with --key-column and --value-column")
        }
    };
    Ok([bytes(names[0])?, bytes(names[1])?])
}
