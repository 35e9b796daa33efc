//! Loads a message's appeals and grants at send time, and renders them.

use super::Notifier;
use crate::domain::appeals::appeal::{Appeal, AppealStatus, ApprovalStatus};
use crate::domain::grants::grant::Grant;
use crate::domain::lists::filter::Filter;
use crate::domain::lists::listing::{Listing, Paging};
use crate::domain::lists::row::Field;
use crate::domain::notifications::message::{Message, REMINDER_EVERY};
use crate::domain::notifications::notification::{NotificationSubject, Recipient, Topic};
use crate::domain::notifications::rendered::{MAX_SECTIONS, RenderedMessage};
use crate::domain::notifications::wording::{MessageRenderer, Source, SubjectState};
use crate::error::Result;
use crate::time::Time;

/// The result of composing a message from the table's current state.
pub(super) enum Composed {
    Ready(ComposedMessage),
    NothingToSend,
    /// A reminder in which nothing will have waited a full day until this time.
    NotBefore(Time),
}

/// A rendered message, and the subjects that it covers.
pub(super) struct ComposedMessage {
    pub rendered: RenderedMessage,
    pub subjects: Vec<NotificationSubject>,
    pub is_settled: bool,
}

impl Notifier<'_> {
    pub(super) async fn compose(&self, message: &Message) -> Result<Composed> {
        let renderer = MessageRenderer {
            to: &message.to,
            topic: message.topic,
            staff: &self.app.staff,
            links: self.links(),
            now: self.now(),
        };
        if self.asks_a_leaver(message).await? {
            return Ok(Composed::NothingToSend);
        }
        if message.topic == Topic::Reminder {
            return self.compose_reminder(&renderer).await;
        }
        if message.topic == Topic::Drift {
            let rendered = self.render_drift(message).await?;
            return Ok(rendered.map_or(Composed::NothingToSend, |rendered| {
                Composed::Ready(ComposedMessage {
                    rendered,
                    subjects: message.subjects.clone(),
                    is_settled: true,
                })
            }));
        }
        let mut states = self.load_subjects(message).await?;
        // An approver's Slack message keeps its decided appeals, to show the outcome of each.
        if !(message.topic == Topic::Waiting && message.posted.is_some()) {
            states.retain(|state| renderer.is_relevant(state));
        }
        if message.topic == Topic::Ending {
            self.load_extension_windows(&mut states).await?;
        }
        self.load_usage(&renderer, &mut states).await?;
        Ok(render(&renderer, &states, message.more))
    }

    async fn load_usage(
        &self,
        renderer: &MessageRenderer<'_>,
        states: &mut [SubjectState],
    ) -> Result<()> {
        let (mut grants, mut places) = (Vec::new(), Vec::new());
        for SubjectState { grant, usage, .. } in states {
            if let Some(grant) = grant
                .as_ref()
                .filter(|grant| renderer.announces_access(grant))
            {
                grants.push(grant);
                places.push(usage);
            }
        }
        let usages = self.service.usage_of(&grants, renderer.now).await?;
        for (place, usage) in places.into_iter().zip(usages) {
            *place = usage;
        }
        Ok(())
    }

    /// A step may still name someone who is blocked. They can decide nothing, and are not to see new appeals.
    async fn asks_a_leaver(&self, message: &Message) -> Result<bool> {
        let (Topic::Waiting | Topic::Reminder, Recipient::Person(person)) =
            (message.topic, &message.to)
        else {
            return Ok(false);
        };
        self.service.is_blocked(person).await
    }

    async fn load_extension_windows(&self, states: &mut [SubjectState]) -> Result<()> {
        let ids: Vec<_> = states
            .iter()
            .map(|state| state.role_and_resource().1.id.clone())
            .collect();
        for (state, offer) in states
            .iter_mut()
            .zip(self.service.offers(&ids, None).await?)
        {
            state.extension_window = offer
                .ok()
                .map(|offer| offer.entry_for(state.role_and_resource().0))
                .and_then(|entry| Some(entry.lengths().extension_window?.length));
        }
        Ok(())
    }

    async fn load_subjects(&self, message: &Message) -> Result<Vec<SubjectState>> {
        let ids: Vec<_> = message
            .subjects
            .iter()
            .map(|subject| subject.id.clone())
            .collect();
        let (appeals, grants) = if message.topic.is_about_appeals() {
            let appeals = self.store.appeals(&ids).await?;
            let grant_ids: Vec<_> = appeals
                .iter()
                .filter_map(|appeal| appeal.grant_id.clone())
                .collect();
            (appeals, self.store.grants(&grant_ids).await?)
        } else {
            let grants = self.store.grants(&ids).await?;
            let appeal_ids: Vec<_> = grants.iter().map(|grant| grant.appeal_id.clone()).collect();
            (self.store.appeals(&appeal_ids).await?, grants)
        };

        let mut states = Vec::new();
        for subject in &message.subjects {
            let is_subject = |appeal: &&Appeal| {
                appeal.id == subject.id || appeal.grant_id.as_ref() == Some(&subject.id)
            };
            if let Some(grant) = grants
                .iter()
                .find(|it| it.id == subject.id && it.is_imported())
            {
                states.push(SubjectState::new(
                    subject.clone(),
                    Source::Import(grant.clone().into()),
                    Some(grant.clone()),
                ));
            } else if let Some(appeal) = appeals.iter().find(is_subject) {
                let grant = grants.iter().find(|grant| grant.appeal_id == appeal.id);
                states.push(
                    self.subject_state(subject.clone(), appeal.clone(), grant.cloned())
                        .await?,
                );
            }
        }
        Ok(states)
    }

    async fn subject_state(
        &self,
        subject: NotificationSubject,
        mut appeal: Appeal,
        grant: Option<Grant>,
    ) -> Result<SubjectState> {
        if appeal.is_pending()
            && let Some(extended) = self.service.extended_by(&appeal).await?
        {
            appeal.replaces = Some(extended.as_replaced());
        }
        let policy = self.store.cached_policy(&appeal.policy, None).await?;
        let source = Source::Appeal(appeal.current_at(self.now()).into(), policy);
        Ok(SubjectState::new(subject, source, grant))
    }

    /// A reminder lists the approver's whole inbox, once any appeal in it has waited a day.
    async fn compose_reminder(&self, renderer: &MessageRenderer<'_>) -> Result<Composed> {
        let filter = Filter::default()
            .by(Field::Status, [ApprovalStatus::Pending])
            .by(Field::AppealStatus, [AppealStatus::Pending])
            .within(Field::Approver, renderer.to.name());
        let paging = Paging {
            order_by: vec!["created_at:asc".into()],
            size: Some(MAX_SECTIONS as u32),
            ..Paging::default()
        };
        let inbox = self
            .store
            .list_approvals(&Listing::new(filter, paging)?, renderer.now)
            .await?;
        let more = inbox.total.count().saturating_sub(inbox.items.len());

        let mut states = Vec::new();
        for (found, step) in inbox.items {
            let subject = NotificationSubject {
                id: found.appeal.id.clone(),
                occurrence: step,
            };
            states.push(self.subject_state(subject, found.appeal, None).await?);
        }
        states.retain(|state| renderer.is_relevant(state));
        let waiting_since = |state: &SubjectState| {
            Some(state.appeal()?.approvals[state.subject.occurrence].updated_at)
        };
        Ok(match states.iter().filter_map(waiting_since).min() {
            Some(since) if since + REMINDER_EVERY > renderer.now => {
                Composed::NotBefore(since + REMINDER_EVERY)
            }
            _ => render(renderer, &states, more),
        })
    }
}

fn render(renderer: &MessageRenderer, states: &[SubjectState], more: usize) -> Composed {
    if states.is_empty() && more == 0 {
        return Composed::NothingToSend;
    }
    Composed::Ready(ComposedMessage {
        rendered: renderer.render(states, more),
        subjects: states.iter().map(|state| state.subject.clone()).collect(),
        is_settled: !states.iter().any(|state| renderer.is_relevant(state)),
    })
}
