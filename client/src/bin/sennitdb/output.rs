//! Writing a file that appears whole or not at all.

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use tempfile::NamedTempFile;

/// A temporary file beside the one to be made, private to its owner. Dropping it removes it.
pub(crate) struct NewFile {
    pub temporary: NamedTempFile,
    path: PathBuf,
    overwrite: bool,
}

impl NewFile {
    pub(crate) fn create(path: &Path, overwrite: bool) -> Result<Self> {
        if let Ok(existing) = path.symlink_metadata() {
            ensure!(existing.is_file(), "{path:?} exists and is not a plain file");
            ensure!(overwrite, "{path:?} exists; pass --overwrite to replace it");
        }
        let temporary = NamedTempFile::with_prefix_in(".sennitdb-", folder(path));
        let temporary = temporary.map_err(|cause| std::io::Error::from(cause.kind()));
        let temporary = temporary.with_context(|| format!("cannot write {path:?}"))?;
        Ok(Self { temporary, path: path.into(), overwrite })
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
