//! Printing, to readers who may have left.
//!
//! A closed pipe must change neither what a command does nor its exit code, so nothing here takes
//! one for an error. A backup or an export is another matter: see [`super::output`].

use std::fmt::Display;
use std::io::{self, Write};

/// Writes to standard output. Returns whether anyone is still reading.
pub(crate) fn bytes(bytes: &[u8]) -> io::Result<bool> {
    let mut out = io::stdout().lock();
    match out.write_all(bytes).and_then(|()| out.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        written => written.map(|()| true),
    }
}

/// [`bytes`] for a line.
pub(crate) fn line(text: impl Display) -> io::Result<bool> {
    bytes(format!("{text}\n").as_bytes())
}

/// Reports a change that has been made. It cannot fail, or the change might be made again.
pub(crate) fn report(text: impl Display) {
    if let Err(error) = line(&text) {
        note(format_args!("it is done, but this cannot be printed ({error}): {text}"));
    }
}

/// Writes a line to standard error, whose own failure there is nowhere to report.
pub(crate) fn aside(text: impl Display) {
    let _ = writeln!(io::stderr(), "{text}");
}

/// Says what the user should know, though it is no error.
pub(crate) fn note(text: impl Display) {
    aside(format_args!("note: {text}"));
}
