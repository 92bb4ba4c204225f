//! A file that is being imported: its encoding, its two readings, and what is said about them.

use std::collections::HashSet;
use std::fs::File;
use std::hash::Hash;
use std::io::{self, Read, Seek};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use encoding_rs::Encoding;
use serde_json::json;

use super::Notes;
use super::lines::Lines;
use crate::common::progress::progress_bar;
use crate::common::text::plural;
use crate::common::{input, print};

/// A batch of rows is sent once it is this large.
pub(super) const BATCH_BYTES: usize = 512 << 10;
/// Repeats are looked for among this many keys, so that the memory stays bounded.
const REMEMBERED_KEYS: usize = 1_000_000;

/// It is read once to check every row, and once to write them.
pub(super) struct Source {
    file: File,
    encoding: &'static Encoding,
    name: String,
}

impl Source {
    pub(super) fn open(path: &Path, encoding: Option<&'static Encoding>) -> Result<(Self, Notes)> {
        let name = input::name(path);
        let (file, encoding, notes) =
            examine(path, encoding).with_context(|| format!("cannot import {name}"))?;
        Ok((Self { file, encoding, name }, notes))
    }

    /// From the start, with a progress bar.
    pub(super) fn lines(&self, is_writing: bool) -> Result<Lines<'_>> {
        (&self.file).rewind()?;
        let doing = if is_writing { "importing" } else { "checking" };
        let progress = progress_bar(doing, self.file.metadata()?.len());
        Ok(Lines::new(progress.wrap_read(&self.file), self.encoding))
    }

    /// Ends the first reading, and prints the notes.
    pub(super) fn checked(&self, outcome: Result<()>, rows: u64, notes: &mut Notes) -> Result<()> {
        if outcome.is_ok() && rows == 0 {
            notes.add("empty", || format!("{} has no rows", self.name));
        }
        notes.0.values().for_each(print::note);
        outcome.with_context(|| format!("nothing was imported from {}", self.name))
    }

    /// Ends the second reading.
    pub(super) fn written(&self, outcome: Result<()>, rows: u64) -> Result<()> {
        let rows = plural(rows, "row");
        outcome.with_context(|| {
            format!("stopped after {rows} of {}; it is safe to import it again", self.name)
        })
    }
}

/// Says how many of `noun` have been imported, or only checked.
pub(super) fn report((rows, noun): (u64, &str), is_imported: bool, as_json: bool, notes: &Notes) {
    let (done, notes) = (if is_imported { "imported" } else { "checked" }, notes.0.values());
    print::report(match as_json {
        true => json!({ "rows": rows, "imported": is_imported, "notes": Vec::from_iter(notes) })
            .to_string(),
        false => format!("{done} {}", plural(rows, noun)),
    });
}

/// The hashes of a file's first keys.
#[derive(Default)]
pub(super) struct Seen(HashSet<u64>, ahash::RandomState);

impl Seen {
    pub(super) fn is_repeat(&mut self, key: &impl Hash) -> bool {
        self.0.len() < REMEMBERED_KEYS && !self.0.insert(self.1.hash_one(key))
    }
}

pub(super) fn encoding(name: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(name.as_bytes())
        .ok_or("expected a name from the WHATWG Encoding Standard, such as utf-8, windows-1250 or shift_jis")
}

fn examine(
    path: &Path,
    encoding: Option<&'static Encoding>,
) -> Result<(File, &'static Encoding, Notes)> {
    let mut file = input::open_seekable(path)?;
    let mut start = Vec::new();
    (&file).take(8).read_to_end(&mut start)?;
    file.rewind()?;
    match start[..] {
        [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
            bail!("it is a workbook or an archive; save the sheet as CSV")
        }
        [0x1f, 0x8b, ..] => bail!("it is compressed; pipe it through gunzip"),
        _ => ensure!(start != b"SENNITBK", "it is a backup; use sennitdb restore"),
    }
    let form = match sennitdb_text::examine(&mut file, encoding) {
        Err(why) if why.kind() == io::ErrorKind::InvalidData => {
            bail!("{why}; save it as UTF-8, or pass --encoding")
        }
        form => form?,
    };
    let mut notes = Notes::default();
    form.note.inspect(|note| {
        notes.add("encoding", || format!("{note}; if that is wrong, pass --encoding"))
    });
    Ok((file, form.encoding, notes))
}
