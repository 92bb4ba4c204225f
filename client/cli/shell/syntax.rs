//! The shell's language: one command a line.

use anyhow::{Context, Result, bail, ensure};
use sennitdb_client::{Isolation, Scan, TransactionOptions};

use crate::common::text::{escape, unescape};

/// The name of a transaction that is given none.
pub(super) const UNNAMED: &str = "txn";

/// Each command with its arguments and what it does.
pub(super) const COMMANDS: [(&str, &str, &str); 15] = [
    ("begin", "[NAME] [LEVEL] [read-only]", "opens a transaction, which the next commands run in"),
    ("commit", "[NAME]", "commits it"),
    ("abort", "[NAME]", "rolls it back"),
    ("use", "[NAME]", "switches to an open transaction, or to none"),
    ("list", "", "lists the open transactions"),
    ("get", "KEY...", "reads keys"),
    ("claim", "KEY...", "reads keys for update"),
    ("put", "KEY VALUE", "sets a key"),
    ("delete", "KEY", "removes a key"),
    ("add", "KEY N", "adds to the number under a key"),
    ("scan", "[START [END]]", "reads a range"),
    ("prefix", "PREFIX", "reads the keys that start with this"),
    ("wait", "", "waits for the commands that are waiting"),
    ("help", "", "shows this"),
    ("quit", "", "rolls back what is open, and leaves"),
];

pub(super) const LEVELS: [(&str, Isolation); 5] = [
    ("serializable", Isolation::Serializable),
    ("snapshot", Isolation::Snapshot),
    ("repeatable-read", Isolation::RepeatableRead),
    ("read-committed", Isolation::ReadCommitted),
    ("read-uncommitted", Isolation::ReadUncommitted),
];

pub(super) struct Line {
    /// The transaction that the line names.
    pub name: Option<String>,
    pub command: Command,
}

pub(super) enum Command {
    Begin(TransactionOptions),
    Use,
    List,
    Wait,
    Help,
    Quit,
    Call(Call),
}

/// What a transaction can be asked.
#[derive(Clone)]
pub(super) enum Call {
    Get { keys: Vec<Vec<u8>>, for_update: bool },
    Put(Vec<u8>, Vec<u8>),
    Delete(Vec<u8>),
    Add(Vec<u8>, i64),
    Scan(Scan),
    Commit,
    Abort,
}

pub(super) fn help() -> String {
    let rows =
        COMMANDS.map(|(name, arguments, does)| vec![format!("{name} {arguments}"), does.into()]);
    format!(
        "{}
Outside a transaction each command commits by itself. \"NAME: COMMAND\" runs one command in that
transaction. The levels are {}.
Quote words that have spaces. \\n, \\t, \\\\ and \\xNN stand for bytes, except in single quotes.",
        crate::common::text::table(&rows),
        LEVELS.map(|(name, _)| name).join(", ")
    )
}

/// Returns `None` for a line that is blank or a comment.
pub(super) fn parse(line: &str) -> Result<Option<Line>> {
    let mut words = split(line)?;
    let text = |word: &[u8]| String::from_utf8_lossy(word).into_owned();
    let mut name = words.first().and_then(|first| first.strip_suffix(b":")).map(text);
    words.drain(..usize::from(name.is_some()));
    let Some((verb, arguments)) = words.split_first() else {
        ensure!(name.is_none(), "a command must follow the name");
        return Ok(None);
    };
    let verb = escape(verb).to_lowercase();
    let command = match (&*verb, arguments) {
        ("begin", options) => Command::Begin(begin(options, &mut name)?),
        ("commit" | "abort" | "rollback" | "use", [] | [_])
            if name.is_none() || arguments.is_empty() =>
        {
            name = name.or(arguments.first().map(|word| text(word)));
            match &*verb {
                "use" => Command::Use,
                "commit" => Command::Call(Call::Commit),
                _ => Command::Call(Call::Abort),
            }
        }
        ("list", []) => Command::List,
        ("wait", []) => Command::Wait,
        ("help" | "?", _) => Command::Help,
        ("quit" | "exit", []) => Command::Quit,
        _ => Command::Call(call(&verb, arguments)?),
    };
    let is_name = |name: &String| {
        !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || "-_".contains(c))
    };
    ensure!(name.as_ref().is_none_or(is_name), "a name is made of letters, digits, - and _");
    Ok(Some(Line { name, command }))
}

fn call(verb: &str, arguments: &[Vec<u8>]) -> Result<Call> {
    Ok(match (verb, arguments) {
        ("get" | "claim", [_, ..]) => {
            Call::Get { keys: arguments.into(), for_update: verb == "claim" }
        }
        ("put", [key, value]) => Call::Put(key.clone(), value.clone()),
        ("delete", [key]) => Call::Delete(key.clone()),
        ("add", [key, amount]) => {
            let amount = escape(amount);
            Call::Add(
                key.clone(),
                amount
                    .parse()
                    .ok()
                    .with_context(|| format!("\"{amount}\" is not a 64-bit integer"))?,
            )
        }
        ("scan", []) => Call::Scan(Scan::all()),
        ("scan", [start]) => Call::Scan(Scan::range(start, "")),
        ("scan", [start, end]) => Call::Scan(Scan::range(start, end)),
        ("prefix", [prefix]) => Call::Scan(Scan::prefix(prefix)),
        _ => match COMMANDS.iter().find(|(name, ..)| *name == verb) {
            Some((name, arguments, _)) => bail!("usage: {name} {arguments}"),
            None => {
                let nearest = sennitdb_text::nearest(verb, COMMANDS.map(|(name, ..)| name));
                bail!(
                    "there is no command \"{verb}\"; the nearest is \"{}\"",
                    nearest.unwrap_or("help")
                )
            }
        },
    })
}

fn begin(words: &[Vec<u8>], name: &mut Option<String>) -> Result<TransactionOptions> {
    let mut options = TransactionOptions::default();
    for (position, word) in words.iter().map(|word| escape(word)).enumerate() {
        match LEVELS.iter().find(|(level, _)| word.eq_ignore_ascii_case(level)) {
            Some((_, level)) => options = options.isolation(*level),
            None if word.eq_ignore_ascii_case("read-only") => options = options.read_only(),
            None if position == 0 && name.is_none() && !is_like_option(&word) => *name = Some(word),
            None => bail!("\"{word}\" is neither a level nor read-only; see help"),
        }
    }
    Ok(options.label(name.get_or_insert_with(|| UNNAMED.into()).clone()))
}

/// A misspelt option must not pass for a name.
fn is_like_option(word: &str) -> bool {
    let word = word.to_lowercase();
    word.len() > 5
        && ["read", "serial", "snap", "repeat"].iter().any(|start| word.starts_with(start))
        && !word.starts_with("reader")
}

fn split(mut line: &str) -> Result<Vec<Vec<u8>>> {
    let mut words = Vec::new();
    loop {
        line = line.trim_start();
        let quote = match line.chars().next() {
            None | Some('#') => return Ok(words),
            Some(first) => Some(first).filter(|first| "\"'".contains(*first)),
        };
        let (word, rest) = match quote {
            None => line.split_once(char::is_whitespace).unwrap_or((line, "")),
            Some(quote) => quoted(&line[1..], quote)?,
        };
        words.push(if quote == Some('\'') { word.into() } else { unescape(word.as_bytes())? });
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

/// Bytes as a word that [`parse`] reads back.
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

    #[test]
    fn any_bytes_can_be_shown_and_typed_again() {
        let singles = (0..=255)
            .flat_map(|byte| [vec![byte], vec![b'a', byte, b'\\'], vec![byte, b' ', b'"']]);
        for bytes in singles.chain([vec![], "é\u{a0}键".into()]) {
            assert_eq!(split(&format!(" {} # comment", word(&bytes))).unwrap(), [bytes]);
        }
        assert_eq!(split(r"'C:\new' it's").unwrap(), [&br"C:\new"[..], b"it's"]);
    }

    #[test]
    fn a_mistake_is_named() {
        for (line, cause) in [
            ("comit", "the nearest is \"commit\""),
            ("put k two words", "usage: put KEY VALUE"),
            ("put k \"open", "is not closed"),
            ("add k 1.5", "not a 64-bit integer"),
            (r"get C:\data", r"\d is not an escape"),
            ("begin a snapshat", "neither a level"),
            ("begin readonly", "neither a level"),
            ("a: commit b", "usage: commit"),
            ("begin \x1b[2J", "a name is made of"),
        ] {
            let error = parse(line).err().unwrap().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}
