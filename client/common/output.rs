//! Writing a file that appears whole or not at all.

use std::fs::{File, Permissions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use tempfile::{Builder, NamedTempFile};

/// A temporary file beside the one to be made. Dropping it removes it.
pub(crate) struct NewFile {
    pub temporary: NamedTempFile,
    path: PathBuf,
    overwrite: bool,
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
        if let Ok(existing) = path.symlink_metadata() {
            ensure!(existing.is_file(), "{path:?} exists and is not a plain file");
            ensure!(overwrite, "{path:?} exists; pass --overwrite to replace it");
        }
        let temporary = Builder::new()
            .prefix(".sennitdb-")
            .permissions(Permissions::from_mode(mode))
            .tempfile_in(folder(path));
        let temporary = temporary.map_err(|cause| std::io::Error::from(cause.kind()));
        let temporary = temporary.with_context(|| format!("cannot write {path:?}"))?;
        Ok(Self { temporary, path: path.into(), overwrite })
    }

    pub(crate) fn append(&mut self, bytes: &[u8]) -> Result<()> {
        self.temporary.write_all(bytes).with_context(|| format!("cannot write {:?}", self.path))
    }

    /// Makes the file durable under its name.
    pub(crate) fn finish(self) -> Result<()> {
        let Self { temporary, path, overwrite } = self;
        let finish = || -> std::io::Result<()> {
            temporary.as_file().sync_all()?;
            if overwrite { temporary.persist(&path) } else { temporary.persist_noclobber(&path) }?;
            File::open(folder(&path))?.sync_all()
        };
        finish().with_context(|| format!("cannot write {path:?}"))
    }
}

fn folder(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
