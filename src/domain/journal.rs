//! Who changed an appeal or a grant, when and why.
//!
//! The newest entries live inside the record, so a change and its history are one write, and the
//! table's stream carries both. Events are made from these entries.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{is_default, named_enum};
use crate::identity::SYSTEM;
use crate::time::Time;

/// Once a record's inline entries pass this size they move to a separate item, so history cannot fill the
/// record.
const INLINE_BYTES: usize = 3000;

named_enum!(Action {
    Created = "appeal.created",
    Approved = "appeal.approved",
    Rejected = "appeal.rejected",
    Canceled = "appeal.canceled",
    // A scheduled appeal got its grant.
    Started = "appeal.started",
    // A scheduled appeal could not get its grant. `appeal.canceled` follows.
    StartFailed = "appeal.start_failed",
    StepWaiting = "step.waiting",
    // An approval that did not yet complete the step's `min_approvals`.
    StepVoted = "step.voted",
    StepApproved = "step.approved",
    StepRejected = "step.rejected",
    StepSkipped = "step.skipped",
    ApproverAdded = "approver.added",
    ApproverRemoved = "approver.removed",
    // The vote of someone who was offboarded before the step was decided.
    VoteDropped = "vote.dropped",
    Activated = "grant.activated",
    Extended = "grant.extended",
    // The old grant's side of an extension.
    Replaced = "grant.replaced",
    Expiring = "grant.expiring",
    Expired = "grant.expired",
    Revoked = "grant.revoked",
    OwnerChanged = "grant.owner_changed",
    StatusReported = "grant.status_reported",
    // Provisioning was turned on after the grant was given, or an admin asked for a retry.
    ProvisioningRequested = "provisioning.requested",
    Provisioned = "provisioning.succeeded",
    ProvisioningFailed = "provisioning.failed",
    // Drift found that the access of a live grant is gone from the target.
    AccessMissing = "provisioning.missing",
    Deprovisioned = "provisioning.removed",
    RemovalFailed = "provisioning.removal_failed",
    RemovalLate = "provisioning.removal_late"
});

impl Action {
    pub fn is_provisioning(self) -> bool {
        self.as_ref().starts_with("provisioning.")
    }
}

named_enum!(Via {
    // The API, under each `AuthMode`.
    Header = "header",
    Iam = "iam",
    Jwt = "jwt",
    Page = "page",
    // The API, with a token from `appeals login`.
    CommandLine = "command_line",
    Slack = "slack"
});

/// What the history records about the HTTP request that made a change.
pub struct RequestInfo {
    pub via: Via,
    pub id: String,
    /// The ARN of the IAM principal that signed the request.
    pub signer: Option<String>,
}

/// A signer's ARN in its stored form. That of an assumed role is shortened to `ACCOUNT/ROLE/SESSION`, which helps
/// a new appeal to stay under 2 KB. Any other is stored whole.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct StoredSigner(String);

impl StoredSigner {
    fn new(arn: &str) -> Self {
        let parts = arn
            .strip_prefix("arn:aws:sts::")
            .and_then(|rest| rest.split_once(":assumed-role/"));
        Self(match parts {
            Some((account, session)) if is_account_id(account) => format!("{account}/{session}"),
            _ => arn.into(),
        })
    }

    pub fn arn(&self) -> String {
        match self.0.split_once('/') {
            Some((account, session)) if is_account_id(account) => {
                format!("arn:aws:sts::{account}:assumed-role/{session}")
            }
            _ => self.0.clone(),
        }
    }
}

fn is_account_id(text: &str) -> bool {
    text.len() == 12 && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// One change to an appeal or a grant.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    pub action: Action,
    /// Who made the change: an email address, or `system`.
    pub actor: String,
    pub time: Time,
    #[serde(default, skip_serializing_if = "is_default")]
    pub reason: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub step: Option<String>,
    /// The approver, owner, approved duration, reported status or other grant that the change names.
    #[serde(default, skip_serializing_if = "is_default")]
    pub value: Option<String>,
    /// Orders the changes to one account's access to one role, across grants.
    #[serde(default, skip_serializing_if = "is_default")]
    pub sequence: Option<u64>,
    /// How the caller came in. The store sets this and the next two fields: see [`Journal::stamp`].
    #[serde(default, skip_serializing_if = "is_default")]
    pub via: Option<Via>,
    #[serde(rename = "r", default, skip_serializing_if = "is_default")]
    pub request_id: Option<String>,
    #[serde(rename = "s", default, skip_serializing_if = "is_default")]
    pub signer: Option<StoredSigner>,
}

impl Entry {
    pub fn new(action: Action, actor: &str, time: Time) -> Self {
        Self {
            action,
            actor: actor.into(),
            time,
            reason: None,
            step: None,
            value: None,
            sequence: None,
            via: None,
            request_id: None,
            signer: None,
        }
    }

    pub fn because(self, reason: Option<String>) -> Self {
        Self { reason, ..self }
    }

    pub fn on_step(self, step: &str) -> Self {
        Self {
            step: Some(step.into()),
            ..self
        }
    }

    /// Sets the entry's `value`.
    pub fn naming(self, value: &str) -> Self {
        Self {
            value: Some(value.into()),
            ..self
        }
    }

    /// About how many bytes the entry takes in the table.
    fn size(&self) -> usize {
        let signer = self.signer.as_ref().map(|signer| &signer.0);
        let texts = [self.reason.as_ref(), self.request_id.as_ref(), signer];
        150 + texts.into_iter().flatten().map(String::len).sum::<usize>()
    }
}

/// A run of consecutive journal entries. A record's first entry is number 1.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct JournalPage {
    /// How many entries came before this page.
    #[serde(default, skip_serializing_if = "is_default")]
    pub after: u64,
    pub entries: Vec<Entry>,
}

impl JournalPage {
    pub fn last_number(&self) -> u64 {
        self.after + self.entries.len() as u64
    }

    pub fn numbered(&self) -> impl Iterator<Item = (u64, &Entry)> {
        (self.after + 1..).zip(&self.entries)
    }
}

/// The history of one appeal or grant. Every change adds an entry, so the number of entries is also the record's
/// revision for optimistic locking.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Journal {
    /// The newest entries, which are stored inside the record.
    pub recent: JournalPage,
    /// How many entries were added since the record was read.
    #[serde(skip)]
    unsaved: u64,
    /// Entries that were moved out of `recent` since the record was read. They are saved as a separate item in
    /// the same transaction.
    #[serde(skip)]
    pub overflow: Option<JournalPage>,
}

impl Journal {
    pub fn record(&mut self, entry: Entry) {
        let sizes = self.recent.entries.iter().map(Entry::size);
        if self.unsaved == 0 && sizes.sum::<usize>() > INLINE_BYTES {
            let next = JournalPage {
                after: self.revision(),
                entries: Vec::new(),
            };
            self.overflow = Some(std::mem::replace(&mut self.recent, next));
        }
        self.recent.entries.push(entry);
        self.unsaved += 1;
    }

    /// Names the request in the entries that were added since the record was read. Those of `system` have no
    /// caller: they follow from an earlier entry, or from time passing.
    pub fn stamp(&mut self, request: &RequestInfo) {
        let unsaved = self
            .recent
            .entries
            .iter_mut()
            .rev()
            .take(self.unsaved as usize);
        for entry in unsaved.filter(|entry| entry.actor != SYSTEM) {
            entry.via = Some(request.via);
            entry.request_id = Some(request.id.clone());
            entry.signer = request.signer.as_deref().map(StoredSigner::new);
        }
    }

    pub fn revision(&self) -> u64 {
        self.recent.last_number()
    }

    pub fn revision_when_read(&self) -> u64 {
        self.revision() - self.unsaved
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_of_signer_is_read_back_as_it_was_given() {
        for arn in [
            "arn:aws:sts::111122223333:assumed-role/a=b,c/ana@example.com",
            "arn:aws-cn:sts::111122223333:assumed-role/portal/i-1",
            "arn:aws:sts::111122223333:federated-user/ana",
            "arn:aws:iam::111122223333:user/tools/ci",
            "arn:aws:iam::111122223333:root",
        ] {
            assert_eq!(StoredSigner::new(arn).arn(), arn);
        }
    }
}
