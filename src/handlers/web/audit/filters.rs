//! The audit's filters as text, for its form and its links.

use crate::handlers::web::fields::Fields;
use crate::handlers::web::links;

/// Grants and appeals have different statuses, so `other_status` keeps that of the tab that is not shown.
const NAMES: [&str; 13] = [
    "of",
    "account",
    "q",
    "resource",
    "role",
    "policy",
    "permanent",
    "source",
    "status",
    "other_status",
    "from",
    "to",
    "zone",
];

/// The values of the filters, not yet validated.
#[derive(Clone)]
pub struct Filters(Vec<(&'static str, String)>);

impl Filters {
    /// A `resource` that is no id, such as the urn in a bookmark, is treated as typed text.
    pub fn of(fields: &Fields) -> Self {
        let text = fields.get("q").unwrap_or(fields.text("resource"));
        let sent = NAMES.map(|name| (name, fields.text(name).to_owned()));
        Self(sent.into()).with("resource", "").with("q", text)
    }

    pub fn get(&self, name: &str) -> &str {
        let found = self.0.iter().find(|(known, _)| *known == name);
        found.map_or("", |(_, value)| value)
    }

    /// The same filters with one value set. An empty value is left out of links.
    pub fn with(&self, name: &'static str, value: &str) -> Self {
        let mut values = self.0.clone();
        values.retain(|(known, _)| *known != name);
        values.push((name, value.into()));
        Self(values)
    }

    /// The same filters on the resource with this id or, if the id is empty, on every resource.
    pub fn on_resource(&self, id: &str) -> Self {
        self.with("q", "").with("resource", id)
    }

    /// The same filters on the tab called `of`.
    pub fn on_tab(&self, of: &str) -> Self {
        if self.get("of") == of {
            return self.clone();
        }
        self.with("of", of)
            .with("status", self.get("other_status"))
            .with("other_status", self.get("status"))
    }

    pub fn link(&self, path: &str) -> String {
        links::with_query(path, self.0.iter().map(|(name, value)| (*name, &**value)))
    }
}
