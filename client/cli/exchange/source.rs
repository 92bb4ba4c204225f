//! Opening a file that is to be imported, and finding its encoding.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::Path;

use anyhow::{Result, bail, ensure};
use encoding_rs::Encoding;

use super::Notes;
use crate::common::input;

/// Repeats are looked for among this many keys, so that the memory stays bounded.
pub(super) const REMEMBERED_KEYS: usize = 1_000_000;

pub(super) fn encoding(name: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(name.as_bytes())
        .ok_or("expected a name from the WHATWG Encoding Standard, such as utf-8, windows-1250 or shift_jis")
}

pub(super) fn open(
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
