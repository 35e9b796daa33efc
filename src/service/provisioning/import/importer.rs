//! What the steps of one import request share.

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::deadline::Deadline;
use crate::domain::grants::grant::Grant;
use crate::domain::permissions::Caller;
use crate::domain::provisioning::progress::{Cause, TargetError};
use crate::error::{At, Error, Kind, Result};
use crate::service::provisioning::Provisioner;
use crate::text;
use crate::time::{Options, Time};

const CALL_TIME: Duration = Duration::from_secs(10);
/// These keep a response well below Lambda's limit.
const MOST_ENTRIES: usize = 1000;
const MOST_BYTES: usize = 1 << 20;

/// The settings of one import request.
pub struct Import<'a> {
    pub caller: &'a Caller,
    /// The end of each grant that has none of its own.
    pub options: Options,
    pub reason: Option<String>,
    pub dry_run: bool,
    pub page_token: Option<String>,
}

/// What one request imported, or would import.
#[derive(Default)]
pub struct Imported {
    pub grants: Vec<Grant>,
    pub skipped: Vec<Skipped>,
    pub errors: Vec<String>,
    pub next_page_token: Option<String>,
}

/// Access that an import passed over.
#[derive(Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(!default)]
pub struct Skipped {
    pub account_id: String,
    pub account_type: String,
    /// Empty if the catalog has no such resource.
    pub resource_id: String,
    pub resource_urn: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub role: Option<String>,
    /// The permission at the target, if it is part of no whole role.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub permission: Option<String>,
    pub reason: String,
}

/// Why some access was not imported.
pub enum NotImported {
    /// Trying again would not help.
    Skipped(String),
    /// The target could not be read.
    Target(TargetError),
    Table(Error),
}

impl From<TargetError> for NotImported {
    fn from(error: TargetError) -> Self {
        Self::Target(error)
    }
}

impl From<Error> for NotImported {
    fn from(error: Error) -> Self {
        match error.kind {
            Kind::Invalid | Kind::Refused => Self::Skipped(error.to_string()),
            // Provisioning kept the resource's lease for as long as the request could wait.
            Kind::Aborted => Self::Target(TargetError::transient(
                "other changes were being made there",
            )),
            _ => Self::Table(error),
        }
    }
}

pub struct Importer<'a> {
    pub provisioner: Provisioner<'a>,
    pub import: &'a Import<'a>,
    /// The deadline for calls to the target.
    pub deadline: Deadline,
    /// No read of the target in this request is older.
    pub started_at: Time,
    pub done: Imported,
    /// Whether the request has got further than the one before it.
    pub has_advanced: bool,
    bytes: usize,
}

impl<'a> Importer<'a> {
    pub fn new(provisioner: Provisioner<'a>, import: &'a Import<'a>) -> Result<Self> {
        import.caller.must_be_admin("import grants")?;
        text::reason(import.reason.clone())?;
        import.options.check()?;
        let now = provisioner.now();
        if import.options.start_date.is_some() {
            return Err(Error::invalid("imported access has already started"))
                .at("options.start_date");
        }
        if import
            .options
            .end_if_approved_at(now)
            .is_some_and(|end| end <= now)
        {
            return Err(Error::invalid("must end in the future")).at("options");
        }
        Ok(Self {
            provisioner,
            import,
            deadline: provisioner.store.deadline.for_outside(CALL_TIME, CALL_TIME),
            started_at: now,
            done: Imported::default(),
            has_advanced: false,
            bytes: 0,
        })
    }

    pub fn default_end(&self) -> Option<Time> {
        self.import.options.end_if_approved_at(self.started_at)
    }

    /// Whether the rest must be left to the next request.
    pub fn must_stop(&self) -> bool {
        let entries = self.done.grants.len() + self.done.skipped.len();
        self.has_advanced
            && (self.deadline.has_passed() || entries >= MOST_ENTRIES || self.bytes > MOST_BYTES)
    }

    /// Whether the next request should try again what failed with this error. It is the first thing that one does, so
    /// a second failure is final.
    pub fn should_retry(&self, error: &TargetError) -> bool {
        self.has_advanced && error.cause != Cause::Permanent
    }

    pub fn add(&mut self, grant: Grant) {
        self.bytes += crate::json::size_of(&grant);
        self.done.grants.push(grant);
    }

    pub fn skip(&mut self, skipped: Skipped) {
        self.bytes += crate::json::size_of(&skipped);
        self.done.skipped.push(skipped);
    }
}
