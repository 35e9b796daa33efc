//! The file in which `appeals login` saves its session.

use std::fs;
use std::io::ErrorKind;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::staged_file::{StagedFile, cannot_write};
use crate::error::{Error, Result};

/// The server's URL and the token that it issued. After `logout`, only the URL remains.
#[derive(Serialize, Deserialize)]
pub struct SavedLogin {
    pub url: String,
    pub token: Option<String>,
}

impl SavedLogin {
    pub fn load() -> Result<Option<Self>> {
        let Some(path) = file() else { return Ok(None) };
        let unreadable = |why: String| {
            let path = path.display();
            Error::invalid(format!(
                "cannot read {path}: {why}; run `appeals login --url URL`"
            ))
        };
        match fs::read(&path) {
            // Serde's message may quote the token.
            Ok(bytes) => {
                serde_json::from_slice(&bytes).map_err(|_| unreadable("it is damaged".into()))
            }
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(unreadable(error.to_string())),
        }
    }

    /// The token is only ever sent to the URL that issued it.
    pub fn token_for(self, url: &str) -> Option<String> {
        self.token.filter(|_| self.url == url)
    }

    pub fn save(&self) -> Result<()> {
        let path = writable_file()?;
        if let Some(folder) = path.parent() {
            fs::create_dir_all(folder).map_err(|error| cannot_write(&path, &error))?;
        }
        let mut file = StagedFile::create(&path)?;
        file.write(&crate::json::to_string(self)?)?;
        file.finish()
    }
}

pub fn writable_file() -> Result<PathBuf> {
    file().ok_or_else(|| {
        Error::invalid("set HOME or XDG_CONFIG_HOME, so that the sign-in can be saved")
    })
}

fn file() -> Option<PathBuf> {
    let folder = |name| {
        let folder = std::env::var_os(name).map(PathBuf::from);
        folder.filter(|folder| folder.is_absolute())
    };
    let config = folder("XDG_CONFIG_HOME")
        .or_else(|| folder("APPDATA"))
        .or_else(|| Some(folder("HOME")?.join(".config")))?;
    Some(config.join("appeals").join("login.json"))
}
