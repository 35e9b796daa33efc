//! A file that gets its name only once it is complete.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use crate::domain::new_id;
use crate::error::{Error, Result};

/// A file under a temporary name beside its final one. Dropping it before [`Self::finish`] deletes it.
pub struct StagedFile {
    file: File,
    temporary: PathBuf,
    path: PathBuf,
}

impl StagedFile {
    /// Only its owner can read the file.
    pub fn create(path: &Path) -> Result<Self> {
        let temporary = path.with_added_extension(format!("{}.partial", &new_id()[..8]));
        let mut options = OpenOptions::new();
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        let file = options.write(true).create_new(true).open(&temporary);
        Ok(Self {
            file: file.map_err(|error| cannot_write(path, &error))?,
            temporary,
            path: path.into(),
        })
    }

    pub fn write(&mut self, text: &str) -> Result<()> {
        let written = self.file.write_all(text.as_bytes());
        written.map_err(|error| cannot_write(&self.path, &error))
    }

    pub fn finish(self) -> Result<()> {
        let synced = self.file.sync_all();
        let renamed = synced.and_then(|()| fs::rename(&self.temporary, &self.path));
        renamed.map_err(|error| cannot_write(&self.path, &error))
    }
}

impl Drop for StagedFile {
    fn drop(&mut self) {
        // After `finish`, nothing has this name.
        drop(fs::remove_file(&self.temporary));
    }
}

pub fn cannot_write(path: &Path, error: &io::Error) -> Error {
    Error::invalid(format!("cannot write {}: {error}", path.display()))
}
