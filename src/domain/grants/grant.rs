//! A grant: the access that an approved appeal gives.

use chrono::TimeDelta;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::domain::appeals::appeal::{Appeal, ReplacedGrant, RequiredAppeal};
use crate::domain::catalog::provisioning::TargetKind;
use crate::domain::catalog::resource::Resource;
use crate::domain::journal::{Action, Entry, Journal};
use crate::domain::{Input, is_default, named_enum};
use crate::error::{At, Error, Reason, Result, quote};
use crate::identity::{Account, email, same_account};
use crate::text;
use crate::text::Name;
use crate::time::Time;

/// How long before a grant expires the `grant.expiring` event is sent.
const EXPIRY_NOTICE: TimeDelta = TimeDelta::hours(24);

named_enum!(GrantStatus { Active = "active", Inactive = "inactive" });
named_enum!(ProviderStatus { Pending = "pending", Active = "active", Inactive = "inactive", Failed = "failed" });

/// The access that an approved appeal gave, or that was imported. The record is kept after the access ends.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Grant {
    pub id: String,
    /// The stored status, which stays active after expiry until the sweep runs. Use [`Grant::phase`] or
    /// [`Grant::status_at`] to decide anything.
    pub recorded_status: GrantStatus,
    /// Empty for an imported grant.
    pub appeal_id: String,
    pub account: Account,
    pub resource: Resource,
    pub role: Name,
    pub permissions: Vec<String>,
    pub expiration_date: Option<Time>,
    pub created_by: String,
    pub owner: String,
    /// Whether the creator got this grant by extending one that someone else owned. Such a creator may not
    /// revoke it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub extends_anothers: bool,
    /// The appeals that policy requirements created along with this grant.
    #[serde(default, skip_serializing_if = "is_default")]
    pub required: Vec<RequiredAppeal>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub status_in_provider: Option<ProviderStatus>,
    /// The kind of target that provisions the access. When it is set, only this service may set
    /// `status_in_provider`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub target: Option<TargetKind>,
    /// Why the access is not yet in place, or not yet removed.
    #[serde(default, skip_serializing_if = "is_default")]
    pub provisioning_error: Option<String>,
    /// Whether drift found that this live grant's access is gone. Its `status_in_provider` is then `inactive`, but
    /// whatever is left of the access is still removed when the grant ends.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_missing: bool,
    /// Whether the grant extends an imported one whose access was never taken over, because there was no target then.
    #[serde(default, skip_serializing_if = "is_default")]
    pub continues_import: bool,
    /// Why access was left in place when the grant ended, or that it is missing.
    #[serde(default, skip_serializing_if = "is_default")]
    pub provisioning_note: Option<String>,
    /// Whether `provisioning.removal_late` has been recorded.
    #[serde(default, skip_serializing_if = "is_default")]
    pub removal_was_late: bool,
    /// Whether `grant.expiring` has been recorded.
    #[serde(default, skip_serializing_if = "is_default")]
    pub expiry_announced: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub revocation: Option<Revocation>,
    pub created_at: Time,
    pub updated_at: Time,
    pub journal: Journal,
}

/// Who ended a grant early, and why. A grant that an extension replaced has one by `system`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Revocation {
    pub by: String,
    pub at: Time,
    pub reason: Option<String>,
}

/// A change to a grant. Give at least one of `owner` and `status_in_provider`.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct GrantPatch {
    pub owner: Option<String>,
    pub status_in_provider: Option<ProviderStatus>,
    pub reason: Option<String>,
}

impl Input for GrantPatch {
    const IGNORED: &[&str] = &["id"];
}

impl Grant {
    /// The grant that an approved appeal gives, in its initial state. `None` if the appeal is not approved.
    pub fn of(appeal: &Appeal) -> Option<Self> {
        let owner = appeal
            .replaces
            .as_ref()
            .map_or(&appeal.created_by, |replaced| &replaced.owner);
        Some(Self {
            id: appeal.grant_id.clone()?,
            recorded_status: GrantStatus::Active,
            appeal_id: appeal.id.clone(),
            account: appeal.account.clone(),
            resource: appeal.resource.clone(),
            role: appeal.role.clone(),
            permissions: appeal.permissions.clone(),
            expiration_date: appeal.expiration_date(),
            created_by: appeal.created_by.clone(),
            owner: owner.clone(),
            extends_anothers: !same_account(owner, &appeal.created_by),
            required: appeal.required.clone(),
            status_in_provider: appeal.target.map(|_| ProviderStatus::Pending),
            target: appeal.target,
            is_missing: false,
            continues_import: false,
            removal_was_late: false,
            provisioning_error: None,
            provisioning_note: None,
            expiry_announced: false,
            revocation: None,
            created_at: appeal.updated_at,
            updated_at: appeal.updated_at,
            journal: Journal::default(),
        })
    }

    /// The status at `now`. A grant is inactive from its expiration date on, whatever is stored.
    pub fn status_at(&self, now: Time) -> GrantStatus {
        if self.expiration_date.is_some_and(|end| end <= now) {
            GrantStatus::Inactive
        } else {
            self.recorded_status
        }
    }

    pub fn as_replaced(&self) -> ReplacedGrant {
        ReplacedGrant {
            owner: self.owner.clone(),
            expiration_date: self.expiration_date,
            was_revoked: self.revocation.is_some(),
        }
    }

    pub fn is_active(&self, now: Time) -> bool {
        self.status_at(now) == GrantStatus::Active
    }

    /// When the sweep must next process this grant: a day before it expires (half way through, for a short
    /// grant), and then when it expires.
    pub fn due_at(&self) -> Option<Time> {
        let end = self
            .expiration_date
            .filter(|_| self.recorded_status == GrantStatus::Active)?;
        Some(if self.expiry_announced {
            end
        } else {
            end - EXPIRY_NOTICE.min((end - self.created_at) / 2)
        })
    }

    /// The error for an attempt to revoke a grant that has ended.
    pub fn already_inactive(&self) -> Error {
        let why =
            self.revocation.as_ref().map_or(
                "it has expired".into(),
                |revocation| match &revocation.reason {
                    Some(reason) => format!("{} revoked it: {}", revocation.by, quote(reason)),
                    None => format!("{} revoked it", revocation.by),
                },
            );
        Error::refused(
            Reason::GrantNotActive,
            format!("grant {} is already inactive; {why}", self.id),
        )
    }

    /// Makes a grant whose access was missing wait for the target again, to add the access or remove what is left.
    pub fn clear_missing(&mut self) {
        if std::mem::take(&mut self.is_missing) {
            self.status_in_provider = Some(ProviderStatus::Pending);
            self.provisioning_note = None;
        }
    }

    pub fn record(&mut self, entry: Entry) {
        self.updated_at = entry.time;
        self.journal.record(entry);
    }

    /// Applies a patch, and returns whether it changed anything.
    pub fn apply(&mut self, patch: &GrantPatch, actor: &str, now: Time) -> Result<bool> {
        if patch.owner.is_none() && patch.status_in_provider.is_none() {
            return Err(Error::invalid("give owner, status_in_provider or both"));
        }
        if patch.status_in_provider.is_some() && self.target.is_some() {
            let message =
                "this service provisions the grant, so its status comes only from the target";
            return Err(Error::refused(Reason::ProvisionedHere, message).at("status_in_provider"));
        }
        let reason = text::reason(patch.reason.clone())?;
        let entry = |action, value: &str| {
            Entry::new(action, actor, now)
                .naming(value)
                .because(reason.clone())
        };
        let before = self.journal.revision();
        let owner = patch.owner.as_deref().map(email).transpose().at("owner")?;
        if let Some(owner) = owner.filter(|owner| *owner != self.owner) {
            self.record(entry(Action::OwnerChanged, &owner));
            self.owner = owner;
        }
        if let Some(status) = patch
            .status_in_provider
            .filter(|status| Some(*status) != self.status_in_provider)
        {
            self.record(entry(Action::StatusReported, status.as_ref()));
            self.status_in_provider = Some(status);
        }
        Ok(self.journal.revision() != before)
    }
}

/// An appeal, and the current state of its grant if it has one.
#[derive(Clone)]
pub struct AppealWithGrant {
    pub appeal: Appeal,
    pub grant: Option<Grant>,
}

impl From<Appeal> for AppealWithGrant {
    /// Pairs the appeal with its grant's initial state, without reading the stored grant.
    fn from(appeal: Appeal) -> Self {
        Self {
            grant: Grant::of(&appeal),
            appeal,
        }
    }
}
