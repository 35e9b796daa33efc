//! The events that are published to the event bus. Each comes from one journal entry, so its id is the same
//! however often it is published.

use serde::Serialize;

use super::appeals::appeal::Appeal;
use super::catalog::resource::{Identity, Resource};
use super::grants::grant::Grant;
use super::grants::slot::SlotId;
use super::hex_digest;
use super::journal::{Action, Entry};
use crate::identity::{canonical_account, canonical_account_type};

use crate::json;
use crate::time::Time;

/// One published event. It leaves out the appeal's `details` and `creator`, which may be large or personal.
#[derive(Clone, Serialize)]
pub struct Event<'a> {
    #[serde(skip)]
    pub kind: Action,
    id: String,
    /// The series that `sequence` orders this event in: an appeal, a grant's provisioning, or one account's
    /// access to one role.
    subject: String,
    sequence: u64,
    time: Time,
    actor: &'a str,
    reason: Option<&'a str>,
    #[serde(flatten)]
    access: AccessFields<'a>,
    /// Whether the permissions were left out to fit the bus's size limit.
    truncated: bool,
    #[serde(flatten)]
    kind_fields: KindFields<'a>,
}

#[derive(Clone, Serialize)]
struct ResourceSummary<'a> {
    id: &'a str,
    name: &'a str,
    #[serde(flatten)]
    identity: &'a Identity,
}

/// The fields that only one kind of event has.
#[derive(Clone, Serialize)]
#[serde(untagged)]
enum KindFields<'a> {
    Appeal {
        description: &'a str,
        step: Option<&'a str>,
        approvers: &'a [String],
        /// The requested start. An appeal that is approved before it gives no access until then.
        #[serde(skip_serializing_if = "Option::is_none")]
        start_date: Option<Time>,
    },
    Grant {
        grant_id: &'a str,
        owner: &'a str,
        expiration_date: Option<Time>,
        /// Whether the account should have the access after this event.
        has_access: bool,
        replaces_grant_id: Option<&'a str>,
    },
    Provisioning {
        grant_id: &'a str,
        status_in_provider: &'a str,
    },
}

/// The fields that every event has: who asked for which role on which resource.
#[derive(Clone, Serialize)]
struct AccessFields<'a> {
    appeal_id: &'a str,
    account_id: &'a str,
    account_type: &'a str,
    /// The account's id in a form that is the same in every event, however a request spelled it.
    canonical_account_id: String,
    canonical_account_type: String,
    created_by: &'a str,
    resource: ResourceSummary<'a>,
    role: &'a str,
    permissions: &'a [String],
}

impl<'a> From<&'a Resource> for ResourceSummary<'a> {
    fn from(resource: &'a Resource) -> Self {
        Self {
            id: &resource.id,
            name: &resource.name,
            identity: &resource.identity,
        }
    }
}

impl<'a> Event<'a> {
    /// The event for entry `number` of an appeal's journal, if that kind of entry is published.
    pub fn of_appeal(appeal: &'a Appeal, number: u64, entry: &'a Entry) -> Option<Self> {
        use Action::{Approved, Canceled, Created, Rejected, StartFailed, Started, StepWaiting};
        if !matches!(
            entry.action,
            Created | Approved | Rejected | Canceled | Started | StartFailed | StepWaiting
        ) {
            return None;
        }
        let step = entry.step.as_deref();
        let waiting = appeal
            .approvals
            .iter()
            .find(|approval| Some(&*approval.name) == step);
        Some(Self {
            kind: entry.action,
            id: format!("{}:{number}", appeal.id),
            subject: format!("appeal/{}", appeal.id),
            sequence: number,
            time: entry.time,
            actor: &entry.actor,
            reason: entry.reason.as_deref(),
            access: AccessFields {
                appeal_id: &appeal.id,
                account_id: &appeal.account.id,
                account_type: &appeal.account.kind,
                canonical_account_id: canonical_account(&appeal.account.id),
                canonical_account_type: canonical_account_type(&appeal.account.kind),
                created_by: &appeal.created_by,
                resource: (&appeal.resource).into(),
                role: &appeal.role,
                permissions: &appeal.permissions,
            },
            truncated: false,
            kind_fields: KindFields::Appeal {
                description: &appeal.description,
                step,
                approvers: waiting.map_or(&[], |approval| &approval.approvers),
                start_date: appeal.options.start_date,
            },
        })
    }

    /// The event for entry `number` of a grant's journal. Entries are published if they start or end access,
    /// warn of its end, or report on provisioning.
    pub fn of_grant(grant: &'a Grant, number: u64, entry: &'a Entry) -> Option<Self> {
        let (subject, sequence, kind_fields) = if entry.action.is_provisioning() {
            let kind_fields = KindFields::Provisioning {
                grant_id: &grant.id,
                status_in_provider: entry.value.as_deref()?,
            };
            (format!("provisioning/{}", grant.id), number, kind_fields)
        } else {
            let slot = json::to_string(&SlotId::from(grant)).ok()?;
            let kind_fields = KindFields::Grant {
                grant_id: &grant.id,
                owner: &grant.owner,
                expiration_date: grant.expiration_date,
                has_access: matches!(
                    entry.action,
                    Action::Activated | Action::Extended | Action::Expiring
                ),
                replaces_grant_id: entry.value.as_deref(),
            };
            (
                format!("access/{}", hex_digest(&slot)),
                entry.sequence?,
                kind_fields,
            )
        };
        Some(Self {
            kind: entry.action,
            id: format!("{}:{number}", grant.id),
            subject,
            sequence,
            time: entry.time,
            actor: &entry.actor,
            reason: entry.reason.as_deref(),
            access: AccessFields {
                appeal_id: &grant.appeal_id,
                account_id: &grant.account.id,
                account_type: &grant.account.kind,
                canonical_account_id: canonical_account(&grant.account.id),
                canonical_account_type: canonical_account_type(&grant.account.kind),
                created_by: &grant.created_by,
                resource: (&grant.resource).into(),
                role: &grant.role,
                permissions: &grant.permissions,
            },
            truncated: false,
            kind_fields,
        })
    }

    /// A copy of the event without its permissions. Every other field has a size limit, so the copy always fits
    /// the bus.
    pub fn truncated(&self) -> Self {
        let mut event = self.clone();
        event.access.permissions = &[];
        event.truncated = true;
        event
    }
}
