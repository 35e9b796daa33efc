//! Deciding appeals from the inbox, and the report of what came of it.
//!
//! The report's address names the steps that were tried. What it says of each is read from the table.

use futures_util::future::try_join_all;
use maud::{Markup, html};

use crate::domain::appeals::appeal::{Appeal, AppealStatus, Verdict};
use crate::error::{Error, Kind, Result};
use crate::handlers::exchange::Response;
use crate::handlers::web::appeal::actions::{is_transient, parse_verdict, past_tense, vote_once};
use crate::handlers::web::appeal::{conflicts, less_time};
use crate::handlers::web::context::PageRequest;
use crate::handlers::web::site::TYPED_COOKIE;
use crate::handlers::web::view::parts;
use crate::handlers::web::{links, reply};
use crate::identity::is_among;
use crate::integrations::http::encode;
use crate::text::{self, Name, canonical_id};

/// The most that can be selected: a page, and the next steps of a page that was just decided.
const MAX_SELECTED: usize = 40;
/// The room for typed text in a cookie. A browser keeps 4,096 bytes of one.
const MAX_TYPED_BYTES: usize = 3500;

/// One verdict on one or more steps.
pub struct Decisions<'a> {
    verdict: Verdict,
    /// Each step as the forms name it: see [`step_key`].
    steps: Vec<&'a str>,
}

/// Names a step in forms and addresses, so that a tick or a reason can never pass to another.
pub fn step_key(appeal: &Appeal, step: usize) -> String {
    format!("{}/{}", appeal.id, appeal.approvals[step].id)
}

pub fn reason_field(step_key: &str) -> String {
    format!("reason:{step_key}")
}

pub fn duration_field(step_key: &str) -> String {
    format!("{}:{step_key}", less_time::FIELD)
}

/// The appeal's id and the step.
fn parse_key(key: &str) -> Result<(String, &str)> {
    let (id, step) = key.split_once('/').unwrap_or_default();
    match (Name::new(id), Name::new(step)) {
        (Ok(id), Ok(_)) => Ok((canonical_id(&id), step)),
        _ => Err(Error::invalid("that is not an appeal")),
    }
}

impl<'a> Decisions<'a> {
    /// What the pressed button decides: its own card, or all that are selected.
    pub fn posted(request: &'a PageRequest<'_>) -> Result<Self> {
        let fields = &request.fields;
        match (fields.get("approve"), fields.get("reject")) {
            (Some(step), _) => Self::new("approve", vec![step]),
            (_, Some(step)) => Self::new("reject", vec![step]),
            _ => Self::new(fields.text("action"), fields.all("step")),
        }
    }

    /// The decisions that the address reports on, if any.
    pub fn in_address(request: &'a PageRequest<'_>) -> Result<Option<Self>> {
        let action = request.fields.get("tried");
        let decisions = action.map(|action| Self::new(action, request.fields.all("on")));
        decisions.transpose()
    }

    fn new(action: &str, steps: Vec<&'a str>) -> Result<Self> {
        if steps.is_empty() {
            return Err(Error::invalid("select at least one appeal"));
        }
        if steps.len() > MAX_SELECTED {
            let message = format!("select at most {MAX_SELECTED} appeals");
            return Err(Error::invalid(message));
        }
        steps.iter().try_for_each(|key| parse_key(key).map(drop))?;
        let verdict = parse_verdict(action)?;
        Ok(Self { verdict, steps })
    }

    /// The inbox with the same filter and page, and the report of these decisions.
    pub fn address(&self, request: &PageRequest<'_>) -> String {
        let action = match self.verdict {
            Verdict::Approve => "approve",
            Verdict::Reject => "reject",
        };
        let mut query = vec![
            ("q", request.fields.text("q")),
            ("page", request.fields.text("page")),
            ("tried", action),
        ];
        query.extend(self.steps.iter().map(|step| ("on", *step)));
        links::with_query(links::INBOX, query)
    }

    /// Leads to the report. For a browser without the script, a cookie takes along as many of the other cards'
    /// ticks, reasons and durations as fit. They are not in the address, so that no link can tick a card.
    pub fn redirect(&self, request: &PageRequest<'_>) -> Response {
        let is_unused = |(name, value): &(&str, &str)| match (*name, name.split_once(':')) {
            (_, Some(("reason" | less_time::FIELD, step))) => !self.steps.contains(&step),
            ("step", _) => !self.steps.contains(value),
            ("reason", _) => request.fields.get("action").is_none(),
            _ => false,
        };
        let mut typed = String::new();
        for (name, value) in request.fields.pairs().filter(is_unused) {
            let more = format!("{typed}{}={}&", encode(name), encode(value));
            // The cookie's value is encoded once more.
            if encode(&more).len() <= MAX_TYPED_BYTES {
                typed = more;
            }
        }
        let mut response = reply::redirect(&self.address(request));
        if !typed.is_empty() {
            request.site.set(&mut response, TYPED_COOKIE, &typed, 60);
        }
        response
    }

    /// Decides the steps one by one, so that one that someone else already decided does not block the rest. The
    /// report explains refusals. This returns only the errors that it cannot explain.
    pub async fn perform(&self, request: &PageRequest<'_>) -> Result<()> {
        let fields = &request.fields;
        // The reason for all that are selected is no part of one card's decision.
        let shared = fields.get("action").and(fields.get("reason"));
        let mut inputs = Vec::new();
        for key in &self.steps {
            let reason = fields.get(&reason_field(key)).or(shared);
            let duration = less_time::posted(request, &duration_field(key), self.verdict)?;
            inputs.push((duration, text::reason(reason.map(Into::into))?));
        }
        let mut outcome = Ok(());
        for (key, (duration, reason)) in self.steps.iter().zip(inputs) {
            let (id, step) = parse_key(key)?;
            let voted = vote_once(request, &id, step, self.verdict, duration, reason).await;
            let is_about_duration =
                |error: &Error| error.field.as_deref() == Some(less_time::FIELD);
            if voted
                .as_ref()
                .is_err_and(|error| is_transient(error) || is_about_duration(error))
            {
                outcome = voted;
            }
        }
        outcome
    }

    pub async fn report(&self, request: &PageRequest<'_>) -> Result<Report> {
        let mut reads = Vec::new();
        for key in &self.steps {
            reads.push(self.outcome(request, key));
        }
        let outcomes = try_join_all(reads).await?;
        let appeals = outcomes.iter().filter_map(|it| it.appeal.as_ref());
        let resources: Vec<_> = appeals.map(|appeal| &appeal.resource).collect();
        let names = request.service.role_names(&resources).await?;
        let title = |appeal: &Appeal| {
            let role = names.of(&appeal.role, &appeal.resource);
            html! {
                a href=(links::appeal(&appeal.id)) {
                    (parts::role_on_with_urn(role, &appeal.resource)) " for " bdi { (appeal.account.id) }
                }
            }
        };
        let done = outcomes.iter().filter(|it| it.failure.is_none());
        let done: Vec<_> = done.filter_map(|it| it.appeal.as_ref()).collect();
        let verb = past_tense(self.verdict);
        let markup = html! {
            @for Outcome { appeal, failure } in &outcomes {
                @if let Some(error) = failure {
                    p.note.bad role="alert" {
                        "Not " (verb)
                        @if let Some(appeal) = appeal { ": " (title(appeal)) }
                        ". " (parts::sentence(error))
                    }
                }
            }
            @if !done.is_empty() {
                div.note.good role="status" {
                    p { "You " (verb) " " (parts::counted(done.len(), "appeal")) "." }
                    @for appeal in &done { p { (title(appeal)) " " (state(appeal)) } }
                }
            }
        };
        let failure = outcomes.iter().find_map(|it| it.failure.clone());
        let appeals = outcomes.into_iter().filter_map(|it| it.appeal);
        let waiting = appeals.filter_map(|appeal| {
            let step = step_waiting_for(&request.caller.email, &appeal)?;
            Some((appeal, step))
        });
        Ok(Report {
            markup,
            failure,
            waiting: waiting.collect(),
        })
    }

    async fn outcome(&self, request: &PageRequest<'_>, key: &str) -> Result<Outcome> {
        let (id, step) = parse_key(key)?;
        let appeal = match request.service.appeal(&request.caller, &id).await {
            Err(error) if matches!(error.kind, Kind::Forbidden | Kind::NotFound) => {
                let message = "you are not an approver of one of these appeals. An admin may have removed you";
                return Ok(Outcome {
                    appeal: None,
                    failure: Some(Error::forbidden(message)),
                });
            }
            found => found?.appeal,
        };
        let mut failure = conflicts::of_vote(request, &appeal, step, self.verdict).await?;
        if failure.is_none() && !conflicts::has_voted(request, &appeal, step, self.verdict) {
            failure = Some(Error::invalid("it still waits for you. Try again"));
        }
        Ok(Outcome {
            appeal: Some(appeal),
            failure,
        })
    }
}

/// What came of one decision. `appeal` is `None` if the viewer may not read it.
struct Outcome {
    appeal: Option<Appeal>,
    failure: Option<Error>,
}

/// What came of some decisions.
#[derive(Default)]
pub struct Report {
    pub markup: Markup,
    /// Why the first one that failed did.
    pub failure: Option<Error>,
    /// The steps of these appeals that now wait for the viewer. The inbox's index may not list them yet.
    pub waiting: Vec<(Appeal, usize)>,
}

fn step_waiting_for(person: &str, appeal: &Appeal) -> Option<usize> {
    (0..appeal.approvals.len()).find(|step| is_among(person, &appeal.waiting_for(*step)))
}

fn state(appeal: &Appeal) -> Markup {
    html! {
        @match (appeal.status, appeal.scheduled_start()) {
            (_, Some(start)) => { "starts on " (parts::time(start)) "." }
            (AppealStatus::Pending, _) => { "still needs more approval." }
            (AppealStatus::Approved, _) => { "was granted." }
            (AppealStatus::Rejected, _) => { "was rejected." }
            (AppealStatus::Canceled, _) => { "has since been canceled." }
        }
        @if appeal.shortened_from().is_some() { " Shortened: " (parts::length(&appeal.length())) "." }
    }
}
