//! An empty file that names the journal's newest segment.
//!
//! Without it, a folder that has lost that segment would look like one from before it was begun, and
//! its node would vote on entries that it has forgotten. The mark follows its segment to the disk, so
//! a crash can leave it behind, but never ahead.

use crate::api::Error;
use crate::log::Disk;

const ENDING: &str = ".newest";

pub(in crate::replica) fn parse_mark(file_name: &str) -> Option<u64> {
    file_name.strip_suffix(ENDING)?.parse().ok()
}

/// If it fails, as when the process is out of descriptors, the mark merely stays behind.
pub(in crate::replica) fn mark_newest(disk: &dyn Disk, base: u64) -> std::io::Result<()> {
    let (mark, names) = (format!("{base:020}{ENDING}"), disk.list()?);
    disk.create(&mark)?;
    let mut older = names.iter().filter(|name| parse_mark(name).is_some() && **name != mark);
    older.try_for_each(|name| disk.remove(name))?;
    disk.sync()
}

pub(in crate::replica) fn check_newest(disk: &dyn Disk, names: &[String]) -> Result<(), Error> {
    let newest = names.iter().filter_map(|name| super::parse_name(name)).max();
    match names.iter().filter_map(|name| parse_mark(name)).max() {
        Some(marked) if Some(marked) > newest => Err(Error::unavailable(format!(
            "the data folder is damaged: {:?} is missing",
            disk.path(&super::name(marked))
        ))),
        _ => Ok(()),
    }
}
