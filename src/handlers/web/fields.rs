//! The fields of a link's query or a form's body. Their limits are checked here, before any screen parses or
//! echoes a value.

use super::site::Site;
use crate::error::{Error, Result, quote};
use crate::handlers::exchange::{MAX_BODY_BYTES, Request, body_bytes};

const KIB: usize = 1024;
/// The limit on fields: far more than the largest form has, and few enough for a linear search.
const MAX_FIELDS: usize = 2000;
/// The longest name is `parameter.KEY:ID`, in which the key and the id may each have 256 bytes.
const MAX_NAME_BYTES: usize = 600;
/// The limit on all answers together, because one answer may be repeated under each of 20 resources.
const MAX_ANSWERS_BYTES: usize = 32 * KIB;

/// The query of a GET, or the body of a POST. A name may repeat. Values are trimmed, and blank ones are dropped.
#[derive(Clone, Default)]
pub struct Fields(Vec<(String, String)>);

impl Fields {
    /// Checks `Origin` here, so that no form is ever read without it.
    pub fn of(request: &Request, site: &Site) -> Result<Self> {
        if request.method() != "POST" {
            return Self::parse(request.uri().query().unwrap_or_default().as_bytes());
        }
        site.check_origin(request)?;
        Self::parse(body_bytes(request)?)
    }

    pub fn parse(encoded: &[u8]) -> Result<Self> {
        if encoded.len() > MAX_BODY_BYTES || form_urlencoded::parse(encoded).count() > MAX_FIELDS {
            return Err(Error::over_limit(format!(
                "a form may hold at most 1 MiB and {MAX_FIELDS} fields"
            )));
        }
        let mut fields = Self::default();
        let mut answers_bytes = 0;
        for (name, value) in form_urlencoded::parse(encoded) {
            let value = value.trim();
            check_length("a field's name", name.len(), MAX_NAME_BYTES)?;
            if is_answer(&name) {
                answers_bytes += value.len();
                check_length("the text of the answers", answers_bytes, MAX_ANSWERS_BYTES)?;
            } else {
                let (subject, limit) = limit_of(&name);
                check_length(&subject, value.len(), limit)?;
            }
            fields.add(&name, value);
        }
        Ok(fields)
    }

    /// A field's first value, or `None` if it is missing or blank.
    pub fn get(&self, name: &str) -> Option<&str> {
        let found = self.pairs().find(|(known, _)| *known == name);
        found.map(|(_, value)| value)
    }

    pub fn text(&self, name: &str) -> &str {
        self.get(name).unwrap_or_default()
    }

    pub fn all(&self, name: &str) -> Vec<&str> {
        let named = self.pairs().filter(|(known, _)| *known == name);
        named.map(|(_, value)| value).collect()
    }

    pub fn pairs(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (&**name, &**value))
    }

    pub fn add(&mut self, name: &str, value: &str) {
        let value = value.trim();
        if !value.is_empty() {
            self.0.push((name.into(), value.into()));
        }
    }

    pub fn retain(&mut self, keeps: impl Fn(&str, &str) -> bool) {
        self.0.retain(|(name, value)| keeps(name, value));
    }
}

/// Whether the field answers a policy's question or gives a provider's parameter.
pub fn is_answer(name: &str) -> bool {
    name.starts_with("answer.") || name.starts_with("parameter.")
}

/// What an error calls the field, and the field's limit in bytes. `FIELD:ID` has the limit of `FIELD`.
///
/// Free text may be four times as long as the service accepts, so that a reason which is a little too long is
/// refused beside its field and can be shortened there.
fn limit_of(name: &str) -> (String, usize) {
    match name.split_once(':').map_or(name, |(field, _)| field) {
        "duration" => ("the duration".into(), 64),
        "until" => ("the date".into(), 64),
        "start" | "when" => ("the start".into(), 64),
        "zone" => ("the time zone".into(), 64),
        "description" => ("the reason".into(), 32 * KIB),
        "reason" => ("the reason".into(), 16 * KIB),
        "q" => ("the search".into(), 4 * KIB),
        // Return links, and an OpenID provider's authorization code.
        field @ ("to" | "back" | "code") => (format!("the field {}", quote(field)), 8 * KIB),
        field => (format!("the field {}", quote(field)), 4 * KIB),
    }
}

fn check_length(subject: &str, bytes: usize, limit: usize) -> Result<()> {
    if bytes > limit {
        return Err(Error::over_limit(format!(
            "{subject} is too long, at over {limit} bytes; nothing was changed, so shorten it and try again"
        )));
    }
    Ok(())
}
