//! A row: the few values of a record that lists filter and sort by. Indexes hold rows and nothing else.

use std::collections::BTreeMap;

use chrono::serde::ts_microseconds;
use serde::{Deserialize, Serialize};

use crate::domain::appeals::appeal::{Appeal, AppealStatus, ApprovalStatus};
use crate::domain::catalog::change::CatalogChange;
use crate::domain::catalog::resource::Resource;
use crate::domain::grants::grant::{Grant, GrantStatus};
use crate::domain::grants::source::GrantSource;
use crate::domain::is_default;
use crate::identity::{Account, canonical_account, canonical_account_type};
use crate::text::canonical_id;
use crate::time::Time;

/// The list status of a resource that is not deleted, and of every catalog change.
pub const LIVE: &str = "live";
pub const DELETED: &str = "deleted";
/// The inbox status of a pending step that this approver has voted on or may not decide.
pub const PENDING_FOR_OTHERS: &str = "pending_for_others";

/// A value that lists can filter by. Each is stored under one letter, because a row is billed once for every
/// index that holds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Field {
    #[serde(rename = "s")]
    Status,
    #[serde(rename = "S")]
    AppealStatus,
    #[serde(rename = "a")]
    Account,
    #[serde(rename = "A")]
    AccountType,
    #[serde(rename = "c")]
    Creator,
    #[serde(rename = "o")]
    Owner,
    #[serde(rename = "v")]
    Approver,
    #[serde(rename = "r")]
    Role,
    #[serde(rename = "i")]
    ResourceId,
    #[serde(rename = "t")]
    ResourceType,
    #[serde(rename = "u")]
    ResourceUrn,
    #[serde(rename = "n")]
    ResourceName,
    #[serde(rename = "f")]
    Parent,
    #[serde(rename = "P")]
    ProviderType,
    #[serde(rename = "p")]
    ProviderUrn,
    #[serde(rename = "j")]
    SubjectId,
    #[serde(rename = "J")]
    SubjectType,
    /// A grant's source. Only the row of an imported grant stores it.
    #[serde(rename = "g")]
    Source,
    /// Whether a grant is permanent. It follows from `expires_at`, so no row stores it.
    #[serde(skip)]
    IsPermanent,
    /// The resource id of an appeal that waits for its start. No other appeal has this field or the next, so their
    /// indexes find the scheduled appeals without reading all the approved ones.
    #[serde(rename = "w")]
    ScheduledOn,
    /// The creator of an appeal that waits for its start.
    #[serde(rename = "W")]
    ScheduledBy,
}

impl Field {
    /// Normalizes a value of this field, so that stored rows and filters compare equal.
    pub fn canonical(self, value: &str) -> String {
        match self {
            Self::Account | Self::Creator | Self::Owner | Self::Approver | Self::ScheduledBy => {
                canonical_account(value)
            }
            Self::AccountType => canonical_account_type(value),
            Self::ResourceId | Self::Parent | Self::ScheduledOn => canonical_id(value),
            _ => value.to_owned(),
        }
    }
}

/// The projection of one record that the list indexes hold.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Row {
    /// The record's id. For an approval, it is the appeal's id.
    pub id: String,
    #[serde(default, skip_serializing_if = "is_default")]
    pub step: usize,
    #[serde(rename = "c", with = "ts_microseconds")]
    pub created_at: Time,
    #[serde(rename = "u", with = "ts_microseconds")]
    pub updated_at: Time,
    /// When the grant expires, or the open appeal lapses.
    #[serde(rename = "e", default, skip_serializing_if = "is_default")]
    pub expires_at: Option<Time>,
    #[serde(rename = "f")]
    fields: BTreeMap<Field, String>,
}

impl Row {
    fn new(id: &str, status: &str, created_at: Time, updated_at: Time) -> Self {
        Self {
            id: id.into(),
            step: 0,
            created_at,
            updated_at,
            expires_at: None,
            fields: BTreeMap::new(),
        }
        .with(Field::Status, status)
    }

    pub fn with(mut self, field: Field, value: &str) -> Self {
        self.fields.insert(field, field.canonical(value));
        self
    }

    pub fn get(&self, field: Field) -> &str {
        match (self.fields.get(&field), field) {
            (Some(value), _) => value,
            (None, Field::Source) => GrantSource::Appeal.as_ref(),
            (None, Field::IsPermanent) if self.expires_at.is_none() => "true",
            (None, Field::IsPermanent) => "false",
            (None, _) => "",
        }
    }

    /// The row as it stands at `now`. An expired grant is inactive and a lapsed appeal is canceled, whether or
    /// not the sweep has stored that yet.
    pub fn current_at(self, now: Time) -> Self {
        if self.expires_at.is_none_or(|end| end > now) {
            self
        } else if self.fields.contains_key(&Field::AppealStatus) {
            self.with(Field::AppealStatus, AppealStatus::Canceled.as_ref())
        } else if self.get(Field::Status) == AppealStatus::Pending.as_ref()
            || self.fields.contains_key(&Field::ScheduledOn)
        {
            self.with(Field::Status, AppealStatus::Canceled.as_ref())
        } else {
            self.with(Field::Status, GrantStatus::Inactive.as_ref())
        }
    }

    fn ending(self, expires_at: Option<Time>) -> Self {
        Self { expires_at, ..self }
    }

    fn on(self, resource: &Resource) -> Self {
        self.with(Field::ProviderType, &resource.identity.provider_type)
            .with(Field::ProviderUrn, &resource.identity.provider_urn)
            .with(Field::ResourceType, &resource.identity.kind)
            .with(Field::ResourceUrn, &resource.identity.urn)
            .with(Field::ResourceName, &resource.name)
    }

    fn access(self, account: &Account, role: &str) -> Self {
        self.with(Field::Account, &account.id)
            .with(Field::AccountType, &account.kind)
            .with(Field::Role, role)
    }

    pub fn of_appeal(appeal: &Appeal) -> Self {
        let row = Self::new(
            &appeal.id,
            appeal.status.as_ref(),
            appeal.created_at,
            appeal.updated_at,
        )
        .on(&appeal.resource)
        .access(&appeal.account, &appeal.role)
        .with(Field::Creator, &appeal.created_by)
        .ending(appeal.lapses_at());
        if !appeal.is_scheduled() {
            return row;
        }
        row.with(Field::ScheduledOn, &appeal.resource.id)
            .with(Field::ScheduledBy, &appeal.created_by)
    }

    pub fn of_approval(appeal: &Appeal, step: usize) -> Self {
        let approval = &appeal.approvals[step];
        Self {
            step,
            ..Self::new(
                &appeal.id,
                approval.status.as_ref(),
                appeal.created_at,
                approval.updated_at,
            )
        }
        .on(&appeal.resource)
        .access(&appeal.account, &appeal.role)
        .with(Field::AppealStatus, appeal.status.as_ref())
        .ending(appeal.lapses_at())
    }

    /// The row for one step in one approver's inbox.
    pub fn of_inbox(appeal: &Appeal, step: usize, approver: &str) -> Self {
        let approval = &appeal.approvals[step];
        let row = Self::of_approval(appeal, step).with(Field::Approver, approver);
        if approval.status == ApprovalStatus::Pending && !approval.is_open_to(approver) {
            row.with(Field::Status, PENDING_FOR_OTHERS)
        } else {
            row
        }
    }

    pub fn of_grant(grant: &Grant) -> Self {
        let row = Self::new(
            &grant.id,
            grant.recorded_status.as_ref(),
            grant.created_at,
            grant.updated_at,
        )
        .ending(grant.expiration_date)
        .on(&grant.resource)
        .access(&grant.account, &grant.role)
        .with(Field::ResourceId, &grant.resource.id)
        .with(Field::Creator, &grant.created_by)
        .with(Field::Owner, &grant.owner);
        match grant.source() {
            GrantSource::Appeal => row,
            source => row.with(Field::Source, source.as_ref()),
        }
    }

    pub fn of_resource(resource: &Resource) -> Self {
        let status = if resource.is_deleted { DELETED } else { LIVE };
        let row = Self::new(
            &resource.id,
            status,
            resource.created_at,
            resource.updated_at,
        )
        .on(resource);
        resource
            .parent_id
            .iter()
            .fold(row, |row, parent| row.with(Field::Parent, parent))
    }

    pub fn of_catalog_change(change: &CatalogChange) -> Self {
        Self::new(&change.id, LIVE, change.time, change.time)
            .with(Field::ResourceName, &change.subject_name)
            .with(Field::SubjectId, &change.subject_id)
            .with(Field::SubjectType, change.subject_type.as_ref())
    }
}
