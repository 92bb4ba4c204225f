//! Writing a file that the user has named: one that appears whole or not at all, or else a pipe, a
//! device or `-` for standard output, which gets the bytes as they come.

use std::fs::{File, Metadata, Permissions};
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use tempfile::{Builder, NamedTempFile};

use super::input::is_dash;

pub(crate) struct NewFile {
    sink: Sink,
    path: PathBuf,
}

enum Sink {
    /// Beside the file to be made. Dropping it removes it.
    Temporary {
        file: NamedTempFile,
        overwrite: bool,
    },
    Stream(File),
}

impl NewFile {
    /// For users' data: the file is private to its owner.
    pub(crate) fn create(path: &Path, overwrite: bool) -> Result<Self> {
        Self::with_mode(path, overwrite, 0o600)
    }

    /// For a report: the file replaces any other, and has the usual permissions.
    pub(crate) fn create_shared(path: &Path) -> Result<Self> {
        Self::with_mode(path, true, 0o666)
    }

    fn with_mode(path: &Path, overwrite: bool, mode: u32) -> Result<Self> {
        let cannot_write = || format!("cannot write {}", name(path));
        if let Some(stream) = open_stream(path).with_context(cannot_write)? {
            return Ok(Self { sink: Sink::Stream(stream), path: path.into() });
        }
        if let Ok(existing) = path.symlink_metadata() {
            ensure!(existing.is_file(), "{path:?} exists and is not a plain file");
            ensure!(overwrite, "{path:?} exists; pass --overwrite to replace it");
        }
        let file = Builder::new()
            .prefix(".sennitdb-")
            .permissions(Permissions::from_mode(mode))
            .tempfile_in(folder(path));
        let file =
            file.map_err(|cause| io::Error::from(cause.kind())).with_context(cannot_write)?;
        Ok(Self { sink: Sink::Temporary { file, overwrite }, path: path.into() })
    }

    /// Where the bytes so far can be read back, unless they have gone into a stream.
    pub(crate) fn temporary_path(&self) -> Option<&Path> {
        match &self.sink {
            Sink::Temporary { file, .. } => Some(file.path()),
            Sink::Stream(_) => None,
        }
    }

    pub(crate) fn is_stream(&self) -> bool {
        matches!(self.sink, Sink::Stream(_))
    }

    pub(crate) fn is_terminal(&self) -> bool {
        matches!(&self.sink, Sink::Stream(stream) if stream.is_terminal())
    }

    /// A closed pipe is a failure here, since the user is left without the data.
    pub(crate) fn append(&mut self, bytes: &[u8]) -> Result<()> {
        let written = match &mut self.sink {
            Sink::Temporary { file, .. } => file.write_all(bytes),
            Sink::Stream(stream) => stream.write_all(bytes),
        };
        written.map_err(|cause| match cause.kind() {
            io::ErrorKind::BrokenPipe => anyhow!("{} was closed before the end", name(&self.path)),
            _ => anyhow!("cannot write {}: {cause}", name(&self.path)),
        })
    }

    /// Makes the file durable under its name.
    pub(crate) fn finish(self) -> Result<()> {
        let Self { sink, path } = self;
        let finish = || match sink {
            // The shell may have sent it to a file, where some failures show only now.
            Sink::Stream(stream) if stream.metadata()?.is_file() => stream.sync_all(),
            Sink::Stream(_) => Ok(()),
            Sink::Temporary { file, overwrite } => {
                file.as_file().sync_all()?;
                if overwrite { file.persist(&path) } else { file.persist_noclobber(&path) }?;
                File::open(folder(&path))?.sync_all()
            }
        };
        finish().with_context(|| format!("cannot write {}", name(&path)))
    }
}

fn open_stream(path: &Path) -> io::Result<Option<File>> {
    let standard = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    if is_dash(path) {
        return Ok(Some(standard));
    }
    let Ok(target) = path.metadata() else { return Ok(None) };
    let identity = |file: &Metadata| (file.dev(), file.ino());
    // Such as /dev/stdout, which may lead to a plain file.
    if path.is_symlink() && identity(&target) == identity(&standard.metadata()?) {
        return Ok(Some(standard));
    }
    let is_stream = target.file_type().is_fifo() || target.file_type().is_char_device();
    is_stream.then(|| File::options().write(true).open(path)).transpose()
}

fn name(path: &Path) -> String {
    if is_dash(path) { "standard output".into() } else { format!("{path:?}") }
}

fn folder(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
