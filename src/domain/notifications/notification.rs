//! Which history entries cause a notification, and who receives it.

use chrono::TimeDelta;
use serde::{Deserialize, Serialize};

use crate::domain::appeals::appeal::Appeal;
use crate::domain::grants::grant::{Grant, ProviderStatus};
use crate::domain::journal::{Action, Entry};
use crate::identity::{Account, SYSTEM, canonical_account, is_email};
use crate::time::Time;

/// An older entry comes from a stream replay, or predates the channel's setup, so it is not sent.
const FRESH_FOR: TimeDelta = TimeDelta::hours(1);

/// What a message is about. One message has one topic.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Topic {
    Waiting,
    Reminder,
    /// Approved, rejected or lapsed.
    Decided,
    /// A scheduled appeal got its grant.
    Started,
    /// A scheduled appeal was canceled.
    NotStarted,
    Ready,
    NotReady,
    Ending,
    Revoked,
    RemovalLate,
    /// A live grant's access is gone from the target.
    Missing,
    /// A drift run has new findings.
    Drift,
}

impl Topic {
    /// Whether the topic's subjects are appeals, and not grants.
    pub fn is_about_appeals(self) -> bool {
        matches!(
            self,
            Self::Waiting | Self::Reminder | Self::Decided | Self::Started | Self::NotStarted
        )
    }

    /// The topic's name in table keys.
    pub fn name(self) -> &'static str {
        match self {
            Self::Waiting => "waiting",
            Self::Reminder => "reminder",
            Self::Decided => "decided",
            Self::Started => "started",
            Self::NotStarted => "not_started",
            Self::Ready => "ready",
            Self::NotReady => "not_ready",
            Self::Ending => "ending",
            Self::Revoked => "revoked",
            Self::RemovalLate => "removal_late",
            Self::Missing => "missing",
            Self::Drift => "drift",
        }
    }
}

/// Whom a message is for.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Recipient {
    /// An address in canonical spelling.
    Person(String),
    /// The deployment's Slack channel.
    Channel,
}

impl Recipient {
    /// The recipient's name in keys and logs. `channel` is not an email address, so it cannot collide with a
    /// person.
    pub fn name(&self) -> &str {
        match self {
            Self::Person(address) => address,
            Self::Channel => "channel",
        }
    }
}

/// The appeal, grant or drift announcement that a notification is about.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NotificationSubject {
    pub id: String,
    /// Distinguishes repeated events on one record: the index of the waiting step, or the number of the history
    /// entry that reported the access as ready or missing. Otherwise 0.
    #[serde(rename = "occasion")]
    pub occurrence: usize,
}

/// One event that one recipient should be told about.
#[derive(Clone, Debug)]
pub struct Notification {
    pub to: Recipient,
    pub topic: Topic,
    pub subject: NotificationSubject,
    /// Who caused the event. Each caller has a separate rate limit.
    pub caller: String,
    /// When the appeal was requested. The appeals of one request share this time, which groups them in one
    /// message.
    pub requested_at: Option<Time>,
    pub time: Time,
}

impl Notification {
    pub fn of_appeal(appeal: &Appeal, entry: &Entry) -> Vec<Self> {
        let concerned = || people(&appeal.account, &appeal.created_by);
        let mut occurrence = 0;
        let (topic, recipients) = match entry.action {
            Action::StepWaiting => {
                let mut names = appeal.approvals.iter().map(|approval| &*approval.name);
                let Some(step) = names.position(|name| Some(name) == entry.step.as_deref()) else {
                    return Vec::new();
                };
                occurrence = step;
                let approvers = appeal.waiting_for(step);
                (
                    Topic::Waiting,
                    approvers.iter().map(|address| person(address)).collect(),
                )
            }
            Action::Approved | Action::Rejected => (
                Topic::Decided,
                [concerned(), vec![Recipient::Channel]].concat(),
            ),
            Action::Started => (Topic::Started, concerned()),
            // They were told that it was approved, so they would otherwise count on the access.
            Action::Canceled if appeal.approved_at.is_some() => {
                let mut others = concerned();
                others.retain(|recipient| *recipient != person(&entry.actor));
                (Topic::NotStarted, others)
            }
            Action::Canceled if entry.actor == SYSTEM => (Topic::Decided, concerned()),
            _ => return Vec::new(),
        };
        let addressed_to = |to| Self {
            to,
            topic,
            subject: NotificationSubject {
                id: appeal.id.clone(),
                occurrence,
            },
            caller: canonical_account(&appeal.created_by),
            requested_at: Some(appeal.created_at),
            time: entry.time,
        };
        recipients.into_iter().map(addressed_to).collect()
    }

    /// `number` is the entry's position in the grant's history.
    pub fn of_grant(grant: &Grant, number: u64, entry: &Entry) -> Vec<Self> {
        let reports = |status: ProviderStatus| entry.value.as_deref() == Some(status.as_ref());
        let topic = match entry.action {
            Action::Provisioned => Topic::Ready,
            Action::StatusReported if reports(ProviderStatus::Active) => Topic::Ready,
            Action::ProvisioningFailed => Topic::NotReady,
            Action::StatusReported if reports(ProviderStatus::Failed) => Topic::NotReady,
            Action::Expiring => Topic::Ending,
            Action::Revoked => Topic::Revoked,
            Action::RemovalLate => Topic::RemovalLate,
            Action::AccessMissing => Topic::Missing,
            _ => return Vec::new(),
        };
        let recipients = match topic {
            Topic::RemovalLate => vec![Recipient::Channel],
            Topic::Ending | Topic::Missing => people(&grant.account, &grant.owner),
            // The admin who imported a grant did not ask for its access.
            _ if grant.is_imported() => people(&grant.account, &grant.owner),
            _ => {
                let mut all = people(&grant.account, &grant.created_by);
                let owner = people(&grant.account, &grant.owner)
                    .into_iter()
                    .find(|one| !all.contains(one));
                all.extend(owner);
                all
            }
        };
        let addressed_to = |to| Self {
            to,
            topic,
            subject: NotificationSubject {
                id: grant.id.clone(),
                occurrence: if matches!(topic, Topic::Ready | Topic::Missing) {
                    number as usize
                } else {
                    0
                },
            },
            caller: canonical_account(&entry.actor),
            requested_at: None,
            time: entry.time,
        };
        recipients.into_iter().map(addressed_to).collect()
    }

    pub fn is_fresh(&self, now: Time) -> bool {
        now - self.time < FRESH_FOR
    }
}

fn person(address: &str) -> Recipient {
    Recipient::Person(canonical_account(address))
}

/// `other`, and the account if it is a user. Anyone may request access for a service account and choose its id,
/// so such an id never receives a message.
fn people(account: &Account, other: &str) -> Vec<Recipient> {
    let mut people = vec![person(other)];
    if account.is_user() && is_email(&account.id) {
        people.push(person(&account.id));
    }
    people.dedup();
    people
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;
    use crate::domain::appeals::appeal::AppealStatus;
    use crate::domain::journal::Journal;

    const NOW: Time = Time::UNIX_EPOCH;

    /// Ana's appeal for Bob's account. Its second step waits for Lee, and bars Kim.
    fn appeal() -> Appeal {
        let step = |name: &str, status: &str| {
            json!({
                "id": name, "name": name, "status": status, "updated_at": NOW, "min_approvals": 1,
                "approvers": ["lee@example.com", "kim@example.com"], "barred": ["kim@example.com"],
            })
        };
        from_value(json!({
            "id": "appeal", "status": "pending", "created_by": "ana@example.com", "role": "viewer",
            "account": {"id": "bob@example.com", "type": "user"},
            "resource": {
                "id": "sales", "name": "sales", "created_at": NOW, "updated_at": NOW, "revision": 1,
                "identity": {"provider_type": "noop", "provider_urn": "main", "type": "dataset", "urn": "sales"},
            },
            "approvals": [step("first", "approved"), step("second", "pending")],
            "permissions": [], "policy": {"id": "policy"}, "options": {}, "policy_duration": "",
            "created_at": NOW, "updated_at": NOW, "journal": Journal::default(),
        }))
        .unwrap()
    }

    /// Each notification as `topic:recipient`, without the address's domain.
    fn described(notifications: &[Notification]) -> String {
        let each = notifications
            .iter()
            .map(|it| format!("{}:{}", it.topic.name(), it.to.name()));
        each.collect::<Vec<_>>()
            .join(" ")
            .replace("@example.com", "")
    }

    #[test]
    fn an_appeals_entries_notify_its_approvers_or_its_requester() {
        let appeal = appeal();
        let person = "lee@example.com";
        #[rustfmt::skip]
        let cases = [
            // action, actor, step, notifications
            (Action::StepWaiting, SYSTEM, 1, "waiting:lee"),
            (Action::StepWaiting, SYSTEM, 0, ""),
            (Action::Approved, person, 1, "decided:ana decided:bob decided:channel"),
            (Action::Rejected, person, 1, "decided:ana decided:bob decided:channel"),
            (Action::Canceled, SYSTEM, 1, "decided:ana decided:bob"),
            (Action::Canceled, person, 1, ""),
            (Action::StepVoted, person, 1, ""),
        ];
        for (action, actor, step, expected) in cases {
            let entry = Entry::new(action, actor, NOW).on_step(&appeal.approvals[step].name);
            assert_eq!(
                described(&Notification::of_appeal(&appeal, &entry)),
                expected,
                "{action:?}"
            );
        }
    }

    #[test]
    fn a_grants_entries_notify_its_people_but_never_a_service_account() {
        let mut appeal = appeal();
        appeal.status = AppealStatus::Approved;
        appeal.grant_id = Some("grant".into());
        let mut grant = Grant::of(&appeal).unwrap();
        grant.owner = "olga@example.com".into();
        #[rustfmt::skip]
        let cases = [
            // action, reported status, account type, notifications
            (Action::Provisioned, "", "user", "ready:ana ready:bob ready:olga"),
            (Action::Provisioned, "", "service_account", "ready:ana ready:olga"),
            (Action::StatusReported, "active", "user", "ready:ana ready:bob ready:olga"),
            (Action::StatusReported, "failed", "user", "not_ready:ana not_ready:bob not_ready:olga"),
            (Action::StatusReported, "pending", "user", ""),
            (Action::ProvisioningFailed, "", "user", "not_ready:ana not_ready:bob not_ready:olga"),
            (Action::Expiring, "", "user", "ending:olga ending:bob"),
            (Action::Revoked, "", "user", "revoked:ana revoked:bob revoked:olga"),
            (Action::RemovalLate, "", "user", "removal_late:channel"),
            (Action::Replaced, "", "user", ""),
            (Action::Expired, "", "user", ""),
        ];
        for (action, status, account_type, expected) in cases {
            grant.account.kind = from_value(json!(account_type)).unwrap();
            let entry = Entry::new(action, SYSTEM, NOW).naming(status);
            assert_eq!(
                described(&Notification::of_grant(&grant, 1, &entry)),
                expected,
                "{action:?}"
            );
        }
    }
}
