//! The text of each topic's message, and whether a notification is still relevant.

use std::sync::Arc;

use chrono::TimeDelta;

use super::links::{Link, Links};
use super::notification::{NotificationSubject, Recipient, Topic};
use super::rendered::{Fact, RenderedMessage, Section, StepRef, shortened};
use crate::domain::appeals::appeal::{Appeal, AppealStatus, ApprovalStatus, Verdict};
use crate::domain::appeals::summary::{InputField, Replacement, RequesterInput, Summary};
use crate::domain::catalog::policy::Policy;
use crate::domain::catalog::resource::Resource;
use crate::domain::catalog::usage::Usage;
use crate::domain::grants::grant::{Grant, ProviderStatus};
use crate::domain::journal::Action;
use crate::domain::permissions::Staff;
use crate::identity::{Account, SYSTEM, same_account};
use crate::text::Name;
use crate::time::{AccessLength, Time, describe_time};

/// In characters. The page shows the full text.
const LONGEST_TEXT: usize = 600;
const LONGEST_NAME: usize = 100;

/// The current state of a notification's subject: its appeal and its grant, as far as it has them.
pub struct SubjectState {
    pub subject: NotificationSubject,
    pub source: Source,
    pub grant: Option<Grant>,
    /// How long before its end the grant may be extended. Loaded only for `Topic::Ending`.
    pub extension_window: Option<TimeDelta>,
    /// How to use the access. Loaded only if [`MessageRenderer::announces_access`].
    pub usage: Option<Usage>,
}

/// Where a subject's access comes from.
pub enum Source {
    Appeal(Box<Appeal>, Arc<Policy>),
    /// A grant with no appeal. Only the topics that are about grants have one.
    Import(Box<Grant>),
}

impl SubjectState {
    pub fn new(subject: NotificationSubject, source: Source, grant: Option<Grant>) -> Self {
        Self {
            subject,
            source,
            grant,
            extension_window: None,
            usage: None,
        }
    }

    pub fn appeal(&self) -> Option<&Appeal> {
        match &self.source {
            Source::Appeal(appeal, _) => Some(appeal),
            Source::Import(_) => None,
        }
    }

    pub fn role_and_resource(&self) -> (&Name, &Resource) {
        match &self.source {
            Source::Appeal(appeal, _) => (&appeal.role, &appeal.resource),
            Source::Import(grant) => (&grant.role, &grant.resource),
        }
    }

    fn title(&self) -> String {
        let (role, resource) = self.role_and_resource();
        role_on(role, resource)
    }
}

/// Renders one topic's message for one recipient.
pub struct MessageRenderer<'a> {
    pub to: &'a Recipient,
    pub topic: Topic,
    pub staff: &'a Staff,
    pub links: Links<'a>,
    pub now: Time,
}

impl MessageRenderer<'_> {
    /// Whether the notification is still true and useful to its recipient.
    pub fn is_relevant(&self, state: &SubjectState) -> bool {
        let active = state
            .grant
            .as_ref()
            .filter(|grant| grant.is_active(self.now));
        let has_provider_status =
            |status| active.is_some_and(|grant| grant.status_in_provider == Some(status));
        match self.topic {
            Topic::Waiting | Topic::Reminder => state.appeal().is_some_and(|appeal| {
                let approvers = appeal.waiting_for(state.subject.occurrence);
                approvers.iter().any(|approver| self.is_recipient(approver))
            }),
            // A scheduled appeal that has been canceled since is announced as `NotStarted`.
            Topic::Decided
                if state.appeal().is_some_and(|it| {
                    it.approved_at.is_some() && it.status == AppealStatus::Canceled
                }) =>
            {
                false
            }
            Topic::Decided => {
                *self.to == Recipient::Channel || state.grant.is_none() || active.is_some()
            }
            Topic::Started => active.is_some(),
            Topic::Ready => has_provider_status(ProviderStatus::Active),
            Topic::NotReady => has_provider_status(ProviderStatus::Failed),
            Topic::Ending => active.is_some_and(|grant| {
                self.is_recipient(&grant.owner) || self.is_recipient(&grant.account.id)
            }),
            Topic::Missing => active.is_some_and(|grant| grant.is_missing),
            Topic::NotStarted | Topic::Revoked | Topic::Drift => true,
            Topic::RemovalLate => state
                .grant
                .as_ref()
                .is_some_and(|grant| grant.status_in_provider != Some(ProviderStatus::Inactive)),
        }
    }

    /// Whether the message tells a person that the grant can be used now. If nothing provisions a grant, the message
    /// about its approval or its start is the last that they get.
    pub fn announces_access(&self, grant: &Grant) -> bool {
        *self.to != Recipient::Channel
            && match self.topic {
                Topic::Ready => true,
                Topic::Decided | Topic::Started => grant.status_in_provider.is_none(),
                _ => false,
            }
    }

    /// `more` is the number of further subjects, which were not loaded.
    pub fn render(&self, states: &[SubjectState], more: usize) -> RenderedMessage {
        let overview = match self.topic {
            _ if *self.to == Recipient::Channel => None,
            Topic::Waiting | Topic::Reminder => self.links.to_inbox(),
            _ => self.links.to_access(),
        };
        let sections = states.iter().map(|state| self.section(state)).collect();
        RenderedMessage::new(&self.headline(states, more), sections, more, overview)
    }

    fn headline(&self, states: &[SubjectState], more: usize) -> String {
        let what = match states {
            [only] if more == 0 => only.title(),
            _ if self.topic.is_about_appeals() => format!("{} appeals", states.len() + more),
            _ => format!("{} grants", states.len() + more),
        };
        let all_are = |status| {
            more == 0
                && states
                    .iter()
                    .all(|state| state.appeal().is_some_and(|it| it.status == status))
        };
        let prefix = match self.topic {
            Topic::Waiting if more > 0 || states.iter().any(|state| self.is_relevant(state)) => {
                "Waiting for you"
            }
            Topic::Waiting => "No longer waiting for you",
            Topic::Reminder => "Still waiting for you",
            Topic::Decided
                if more == 0
                    && states
                        .iter()
                        .all(|it| it.appeal().is_some_and(Appeal::is_scheduled)) =>
            {
                "Approved, to start later"
            }
            Topic::Decided if all_are(AppealStatus::Approved) => "Approved",
            Topic::Decided if all_are(AppealStatus::Rejected) => "Rejected",
            Topic::Decided if all_are(AppealStatus::Canceled) => "Lapsed",
            Topic::Decided => "Decided",
            Topic::Started => "Started",
            Topic::NotStarted => "Will not start",
            Topic::Ready => "Ready to use",
            Topic::NotReady => "Could not be set up",
            Topic::Ending => "Ending soon",
            Topic::Revoked => "Revoked",
            Topic::Missing => "No longer in place",
            Topic::Drift => "Drift",
            Topic::RemovalLate => "Ended, but not yet removed",
        };
        format!("{prefix}: {what}")
    }

    fn section(&self, state: &SubjectState) -> Section {
        let (creator, whose, id) = match &state.source {
            Source::Appeal(appeal, _) => (
                Fact::new("Requester", &appeal.created_by),
                &appeal.account,
                &appeal.id,
            ),
            Source::Import(grant) => (
                Fact::new("Imported by", &grant.created_by),
                &grant.account,
                &grant.id,
            ),
        };
        let mut section = Section {
            title: state.title(),
            facts: vec![
                creator,
                account(whose),
                resource(state.role_and_resource().1),
            ],
            link: self.links.to_appeal(id),
            step_ref: None,
        };
        match (self.topic, &state.source, &state.grant) {
            (Topic::Waiting | Topic::Reminder, Source::Appeal(appeal, policy), _) => {
                self.add_approval_facts(state, appeal, policy, &mut section)
            }
            (Topic::Decided | Topic::Started, Source::Appeal(appeal, _), _)
            | (_, Source::Appeal(appeal, _), None) => {
                section.facts.extend(decision(appeal, state.grant.as_ref()))
            }
            (_, Source::Appeal(..), Some(grant)) => {
                self.add_grant_facts(state, grant, &mut section)
            }
            (_, Source::Import(grant), _) => self.add_grant_facts(state, grant, &mut section),
        }
        if let Some(Usage { instructions, url }) = &state.usage {
            if !instructions.is_empty() {
                section
                    .facts
                    .push(Fact::with_lines("How to use it", instructions));
            }
            if !url.is_empty() {
                section.link = Some(Link::Url {
                    label: "Use it",
                    url: url.clone(),
                });
            }
        }
        section
    }

    fn add_approval_facts(
        &self,
        state: &SubjectState,
        appeal: &Appeal,
        policy: &Policy,
        section: &mut Section,
    ) {
        let step = state.subject.occurrence;
        let facts = &mut section.facts;
        let viewer = self.staff.caller(self.to.name().into());
        let questions = policy.rules.as_ref().map(|rules| &rules.questions[..]);
        let summary = Summary::of(
            appeal,
            questions.unwrap_or_default(),
            viewer.sees_what_it_replaces(appeal),
            self.now,
        );
        facts.extend(summary.start.map(starts));
        facts.push(Fact::new("Length", summary.length));
        facts.extend(shortening(appeal));
        facts.extend(summary.replaces.map(replacement));
        let approval = &appeal.approvals[step];
        facts.push(match approval.min_approvals {
            ..=1 => Fact::new("Step", &approval.name),
            needed => Fact::new(
                "Step",
                format!(
                    "{}, with {} of {needed} approvals",
                    approval.name,
                    approvers_of(appeal, step).len()
                ),
            ),
        });
        if self.topic == Topic::Waiting {
            facts.extend(summary.inputs.iter().filter_map(requester_input));
        }

        if !self.is_relevant(state) {
            facts.push(Fact::per_section(
                "Outcome",
                self.outcome_of_step(appeal, step),
            ));
            return;
        }
        section.link = Some(self.links.to_decide(&appeal.id, &approval.name));
        if self.topic == Topic::Waiting && policy.steps[step].spec.allow_slack_approval {
            section.step_ref = Some(StepRef {
                appeal_id: appeal.id.clone(),
                step,
            });
        }
    }

    /// Why a step no longer waits for the recipient.
    fn outcome_of_step(&self, appeal: &Appeal, step: usize) -> String {
        let approval = &appeal.approvals[step];
        match approval.status {
            ApprovalStatus::Approved => {
                format!("approved by {}", approvers_of(appeal, step).join(", "))
            }
            _ if !appeal.is_pending() => ending(appeal),
            _ if approval.has_vote_of(self.to.name()) => {
                "you approved, and it waits for others".into()
            }
            _ => "you are no longer among its approvers".into(),
        }
    }

    fn add_grant_facts(&self, state: &SubjectState, grant: &Grant, section: &mut Section) {
        let facts = &mut section.facts;
        match self.topic {
            Topic::Ready | Topic::Ending => {
                facts.push(Fact::new("Length", length_until(grant.expiration_date)));
            }
            Topic::Missing => {
                facts.extend(free_text("Problem", grant.provisioning_note.as_deref()));
                let duration = state.appeal().and_then(|it| it.options.duration.as_ref());
                section.link = Some(self.links.to_extend(grant, duration, self.to.name()));
            }
            Topic::Revoked => {
                if let Some(revocation) = &grant.revocation {
                    facts.push(Fact::new("Revoked by", &revocation.by));
                    facts.extend(free_text("Reason", revocation.reason.as_deref()));
                }
            }
            _ => facts.extend(free_text("Problem", grant.provisioning_error.as_deref())),
        }
        if self.topic == Topic::Ending {
            self.offer_extension(state, grant, section);
        }
    }

    fn offer_extension(&self, state: &SubjectState, grant: &Grant, section: &mut Section) {
        let Some((window, end)) = state.extension_window.zip(grant.expiration_date) else {
            section.facts.push(Fact::new(
                "Extension",
                "not offered; ask again once it has ended",
            ));
            return;
        };
        if end - self.now > window {
            let from = (end - window).format("from %Y-%m-%d %H:%M UTC");
            section.facts.push(Fact::new("Extension", from));
        }
        let duration = state.appeal().and_then(|it| it.options.duration.as_ref());
        section.link = Some(self.links.to_extend(grant, duration, self.to.name()));
    }

    fn is_recipient(&self, address: &str) -> bool {
        matches!(self.to, Recipient::Person(recipient) if same_account(recipient, address))
    }
}

pub fn title(appeal: &Appeal) -> String {
    role_on(&appeal.role, &appeal.resource)
}

fn role_on(role: &str, resource: &Resource) -> String {
    format!("{role} on {}", shortened(&resource.name, LONGEST_NAME))
}

fn account(account: &Account) -> Fact {
    // The type comes first, so that a crafted id cannot imitate another account type.
    Fact::new(&format!("Account ({})", account.kind), &account.id)
}

/// Identifies the resource by type, URN and provider, because two resources can have the same name.
fn resource(Resource { identity, .. }: &Resource) -> Fact {
    let place = format!(
        "{} {}, in {} {}",
        identity.kind, identity.urn, identity.provider_type, identity.provider_urn
    );
    Fact::per_section("Resource", place)
}

fn length_until(end: Option<Time>) -> AccessLength {
    end.map_or(AccessLength::Permanent, AccessLength::Until)
}

fn starts(start: Time) -> Fact {
    Fact::new("Starts", describe_time(start))
}

fn shortening(appeal: &Appeal) -> Option<Fact> {
    let requested = appeal.shortened_from()?;
    let text = format!("to {} (requested: {requested})", appeal.length());
    Some(Fact::new("Shortened", text))
}

fn free_text(label: &str, text: Option<&str>) -> Option<Fact> {
    let text = text.filter(|text| !text.is_empty())?;
    Some(Fact::new(label, shortened(text, LONGEST_TEXT)))
}

fn replacement(replaces: Replacement) -> Fact {
    let text = match replaces {
        Replacement::Revoked => "a grant that was revoked, so this cannot be approved".into(),
        Replacement::Grant {
            owner,
            expiration_date,
            would_end_sooner,
        } => {
            let mut text = format!(
                "a grant that {owner} owns, {}",
                length_until(expiration_date)
            );
            if would_end_sooner {
                text += "; the new one would end sooner";
            }
            text
        }
    };
    Fact::new("Replaces", text)
}

/// Each key is quoted and prefixed with its kind, so that a key called `Length` cannot imitate the real length.
fn requester_input(input: &RequesterInput) -> Option<Fact> {
    if input.is_absent {
        return None;
    }
    let keyed = |kind: &str, key: &str| format!("{kind} {:?}", shortened(key, LONGEST_NAME));
    let label = match input.field {
        InputField::Description => "Description".into(),
        InputField::Question(key) | InputField::Answer(key) => keyed("Answer to", key),
        InputField::Parameter(key) => keyed("Parameter", key),
        InputField::Detail(key) => keyed("Detail", key),
        InputField::Label(key) => keyed("Label", key),
    };
    free_text(&label, Some(&input.value))
}

fn approvers_of(appeal: &Appeal, step: usize) -> Vec<&str> {
    let votes = appeal.approvals[step].votes.iter();
    votes
        .filter(|vote| vote.action == Verdict::Approve)
        .map(|vote| vote.actor.as_str())
        .collect()
}

fn decision(appeal: &Appeal, grant: Option<&Grant>) -> Vec<Fact> {
    let mut facts = vec![Fact::per_section("Outcome", ending(appeal))];
    if appeal.status != AppealStatus::Approved {
        return facts;
    }
    facts.extend(appeal.scheduled_start().map(starts));
    facts.push(Fact::new("Length", length_until(appeal.expiration_date())));
    facts.extend(shortening(appeal));
    if grant.is_some_and(|grant| grant.status_in_provider == Some(ProviderStatus::Pending)) {
        facts.push(Fact::new("Access", "not yet set up"));
    }
    facts
}

/// How a closed appeal ended, according to its history.
fn ending(appeal: &Appeal) -> String {
    if let Some(reason) = appeal.lapse_reason() {
        return shortened(reason, LONGEST_TEXT);
    }
    let status = appeal.status.as_ref();
    let mut entries = appeal.journal.recent.entries.iter();
    let Some(last) = entries.rfind(|entry| entry.action != Action::Started) else {
        return status.into();
    };
    let has_no_votes = appeal
        .approvals
        .iter()
        .all(|approval| approval.votes.is_empty());
    let by_policy = last.actor == SYSTEM || appeal.status == AppealStatus::Approved && has_no_votes;
    let who = if by_policy { "the policy" } else { &last.actor };
    match &last.reason {
        Some(reason) => format!("{status} by {who}: {}", shortened(reason, LONGEST_TEXT)),
        None => format!("{status} by {who}"),
    }
}
