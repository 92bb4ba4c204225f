//! Opening a file that the user has named. It may be a pipe, or `-` for standard input.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::{Context, Result, ensure};

/// Whether the name stands for standard input or output.
pub(crate) fn is_dash(path: &Path) -> bool {
    path.as_os_str() == "-"
}

/// What a message calls the file.
pub(crate) fn name(path: &Path) -> String {
    if is_dash(path) { "standard input".into() } else { format!("{path:?}") }
}

/// Fails the second time, since a second reader would take what is left for an empty file.
pub(crate) fn claim_standard_input() -> Result<()> {
    static IS_CLAIMED: AtomicBool = AtomicBool::new(false);
    ensure!(!IS_CLAIMED.swap(true, Relaxed), "standard input is in use for something else");
    Ok(())
}

fn open(path: &Path) -> Result<File> {
    if !is_dash(path) {
        return Ok(File::open(path)?);
    }
    claim_standard_input()?;
    Ok(io::stdin().as_fd().try_clone_to_owned()?.into())
}

/// The whole of a file that goes into one request.
pub(crate) fn read(path: &Path) -> Result<Vec<u8>> {
    const MOST_BYTES: u64 = 16 << 20;
    let read = || {
        let mut bytes = Vec::new();
        open(path)?.take(MOST_BYTES + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= MOST_BYTES, "it is over the limit of 16 MiB for a request");
        Ok(bytes)
    };
    read().with_context(|| format!("cannot read {}", name(path)))
}

/// The file or, if it can be read only once, a copy without a name, which no crash leaves behind.
pub(crate) fn open_seekable(path: &Path) -> Result<File> {
    let mut file = open(path)?;
    let metadata = file.metadata()?;
    ensure!(!metadata.is_dir(), "it is a folder");
    if metadata.is_file() && file.stream_position()? == 0 {
        return Ok(file);
    }
    let mut spool = || {
        let mut copy = tempfile::tempfile()?;
        io::copy(&mut file, &mut copy)?;
        copy.rewind().map(|()| copy)
    };
    spool().with_context(|| {
        format!("cannot copy it into {:?}; TMPDIR names another folder", std::env::temp_dir())
    })
}
