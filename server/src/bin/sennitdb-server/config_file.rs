//! The TOML file. Its values become the flags' defaults, so flags and variables override them.

use std::error::Error;
use std::path::Path;

use clap::{Arg, Command};
use toml::{Table, Value};

/// Also returns a note for the user, if the file sets nothing or its encoding is a guess.
pub(crate) fn apply(command: Command, path: &Path) -> Result<(Command, Option<String>), String> {
    let bytes = std::fs::read(path)
        .map_err(|why| format!("cannot read the configuration {path:?}: {why}"))?;
    apply_bytes(command, &bytes, path)
}

pub(crate) fn apply_bytes(
    mut command: Command,
    bytes: &[u8],
    path: &Path,
) -> Result<(Command, Option<String>), String> {
    let (text, note) = sennitdb_text::decode_commented(bytes)
        .map_err(|why| format!("in {path:?}, {why}; save it as UTF-8"))?;
    let table: Table = text.parse().map_err(|error: toml::de::Error| {
        let line = sennitdb_text::line_at(&text, error.span().unwrap_or_default().start);
        let is_plain = text.lines().nth(line - 1).is_none_or(str::is_ascii);
        let hint = if is_plain { "" } else { "; look for curly quotes or a no-break space in it" };
        format!("{path:?} is not valid TOML on line {line}: {}{hint}", error.message())
    })?;
    let note = if table.is_empty() { Some("there are no settings".into()) } else { note };
    let mut seen = Vec::new();
    for (key, value) in table {
        let in_file = |why| format!("{key:?} in {path:?} {why}");
        let arg = find(&command, &key).map_err(in_file)?;
        let value = check(arg, value).map_err(in_file)?;
        let id = arg.get_id().clone();
        if seen.contains(&id) {
            return Err(in_file("is set twice, once with dashes and once with underscores".into()));
        }
        command = command.mut_arg(&id, |arg| arg.default_value(value));
        seen.push(id);
    }
    Ok((command, note.map(|note| format!("in {path:?}, {note}"))))
}

/// A key is spelled as its flag, with dashes or underscores.
fn find<'a>(command: &'a Command, key: &str) -> Result<&'a Arg, String> {
    let flag = key.replace('_', "-");
    let settings = || {
        let named = command.get_arguments().filter_map(|arg| Some((arg.get_long()?, arg)));
        named.filter(|(name, _)| *name != "config")
    };
    settings().find(|(name, _)| *name == flag).map(|(_, arg)| arg).ok_or_else(|| {
        let nearest = sennitdb_text::nearest(&flag, settings().map(|(name, _)| name));
        format!("is not a setting; the nearest is {:?}", nearest.unwrap_or_default())
    })
}

/// The value as a flag would spell it, if the flag accepts it.
fn check(arg: &Arg, value: Value) -> Result<String, String> {
    let text = match value {
        Value::String(text) if text.is_empty() => {
            return Err("is empty; leave it out to get the default".into());
        }
        Value::String(text) => text,
        Value::Integer(_) | Value::Float(_) | Value::Boolean(_) => value.to_string(),
        Value::Array(list) if arg.get_id() == "join" && list.iter().all(Value::is_str) => {
            Vec::from_iter(list.iter().filter_map(Value::as_str)).join(",")
        }
        other => {
            return Err(format!("must be a single value, but has the type {}", other.type_str()));
        }
    };
    let alone = Command::new("")
        .arg(Arg::new("value").long("value").value_parser(arg.get_value_parser().clone()));
    let Err(error) = alone.try_get_matches_from(["", &format!("--value={text}")]) else {
        return Ok(text);
    };
    let choices: Vec<_> =
        arg.get_possible_values().iter().map(|v| v.get_name().to_owned()).collect();
    let why = error
        .source()
        .map_or_else(|| format!("expected one of {}", choices.join(", ")), |e| e.to_string());
    Err(format!("cannot be {text:?}: {why}"))
}
