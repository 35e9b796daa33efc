//! What a role tells its holders about using their access: instructions and a link.

use crate::error::{Error, Result, quote};
use crate::text::is_invisible;

/// Short enough for one block of a Slack message.
const MAX_INSTRUCTIONS: usize = 1000;
const MAX_URL: usize = 1000;

/// A role's instructions and URL. One of them may be empty.
#[derive(Clone, Debug)]
pub struct Usage {
    pub instructions: String,
    pub url: String,
}

impl Usage {
    /// `None` if there is nothing to show.
    pub fn new(instructions: &str, url: &str) -> Option<Self> {
        let (instructions, url) = (instructions.trim().to_owned(), url.to_owned());
        (!instructions.is_empty() || !url.is_empty()).then_some(Self { instructions, url })
    }
}

pub(super) fn check_instructions(text: &str) -> Result<()> {
    if text.chars().count() > MAX_INSTRUCTIONS {
        let message = format!("may be at most {MAX_INSTRUCTIONS} characters");
        return Err(Error::over_limit(message));
    }
    // People paste commands from instructions, so what they see must be all that there is.
    match text.chars().find(|c| *c != '\n' && is_invisible(*c)) {
        Some(hidden) => Err(Error::invalid(format!(
            "holds the invisible character U+{:04X}",
            u32::from(hidden)
        ))),
        None => Ok(()),
    }
}

/// Accepts only an address that every browser, terminal and mail client reads in the same way. Empty means none.
pub(super) fn check_url(url: &str) -> Result<()> {
    if url.is_empty() {
        return Ok(());
    }
    if url.len() > MAX_URL {
        return Err(Error::over_limit(format!("may be at most {MAX_URL} bytes")));
    }
    let Some(rest) = url.strip_prefix("https://") else {
        return Err(Error::invalid("must start with https://"));
    };
    let needs_encoding = |c: &char| !c.is_ascii_graphic() || "\"<>\\^`{|}".contains(*c);
    if let Some(found) = url.chars().find(needs_encoding) {
        let found = quote(&found.to_string());
        return Err(Error::invalid(format!("must have {found} percent-encoded")));
    }
    let host = rest.split(['/', '?', '#']).next().unwrap_or_default();
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-._:".contains(c);
    if !host.starts_with(|c: char| c.is_ascii_alphanumeric()) || !host.chars().all(is_plain) {
        return Err(Error::invalid(
            "must name a host, without a user name or a password",
        ));
    }
    Ok(())
}
