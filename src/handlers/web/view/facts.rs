//! Renders an appeal's [`Summary`], for both the inbox and the appeal's own screen.

use maud::{Markup, Render, html};

use super::parts;
use crate::domain::appeals::appeal::Appeal;
use crate::domain::appeals::summary::{InputField, Replacement, Summary};
use crate::domain::catalog::policy_spec::Question;
use crate::domain::permissions::Caller;
use crate::error::{Error, Reason};
use crate::handlers::web::links;
use crate::time::Time;

/// How much of the requester's input is shown before it is truncated.
#[derive(Clone, Copy)]
pub struct TextLimit {
    entries: usize,
    characters: usize,
}

impl TextLimit {
    /// Keeps a full page of the largest appeals within Lambda's response size.
    pub const IN_A_LIST: Self = Self {
        entries: 12,
        characters: 500,
    };
    pub const NONE: Self = Self {
        entries: usize::MAX,
        characters: usize::MAX,
    };
}

/// The summary of one appeal, as one viewer may see it.
pub struct Facts<'a> {
    pub appeal: &'a Appeal,
    pub questions: &'a [Question],
    pub viewer: &'a Caller,
    pub now: Time,
    pub limit: TextLimit,
    /// Why the appeal cannot be approved, if it cannot.
    pub refusal: Option<&'a Error>,
}

impl Render for Facts<'_> {
    fn render(&self) -> Markup {
        let Self { appeal, limit, .. } = *self;
        let may_see_replaced = self.viewer.sees_what_it_replaces(appeal);
        let summary = Summary::of(appeal, self.questions, may_see_replaced, self.now);
        // The description of a required appeal is only the other appeal's id.
        let inputs = summary.inputs.iter();
        let inputs: Vec<_> = inputs
            .filter(|input| appeal.required_by.is_none() || input.field != InputField::Description)
            .collect();
        let permissions = appeal.permissions.join(", ");
        let is_long = |text: &str| text.chars().count() > limit.characters;
        let is_truncated = inputs.len() > limit.entries
            || is_long(&permissions)
            || inputs
                .iter()
                .any(|input| is_long(&label(input.field)) || is_long(&input.value));
        let truncated = |text: &str| {
            let start: String = text.chars().take(limit.characters).collect();
            parts::quoted(&(start + if is_long(text) { "…" } else { "" }))
        };
        // One note says that the replaced grant was revoked: the refusal's if the appeal is already approved.
        let is_revoked = summary.replaces == Some(Replacement::Revoked);
        let is_explained = is_revoked && !appeal.is_scheduled();
        let replaces = summary
            .replaces
            .as_ref()
            .filter(|_| is_explained || !is_revoked);
        let refusal = self
            .refusal
            .filter(|error| !(is_explained && error.reason == Reason::ExtendedGrantRevoked));
        html! {
            dl.facts {
                div { dt { "Asked by" } dd { bdi { (summary.requester) } } }
                div {
                    dt { "For the account" }
                    dd { bdi { (summary.account.id) } " " (parts::account_type(summary.account)) }
                }
                @if let Some(start) = summary.start { div { dt { "Start" } dd { (parts::time(start)) } } }
                div { dt { "How long" } dd { (parts::length(&summary.length)) } }
                @if let Some(requested) = &summary.shortened_from {
                    div { dt { "Shortened from" } dd { (parts::length(requested)) } }
                }
                @if !permissions.is_empty() {
                    div.wide { dt { "Permissions" } dd { (truncated(&permissions)) } }
                }
                @if appeal.required_by.is_some() {
                    div.wide { dt { "Why" } dd { "A policy requires it along with other access that was approved." } }
                }
                @for input in inputs.iter().take(limit.entries) {
                    div.wide {
                        dt { (truncated(&label(input.field))) }
                        dd { (truncated(&input.value)) }
                    }
                }
            }
            @if is_truncated {
                p.note.warn { "There is more. " a href=(links::appeal(&appeal.id)) { "Read it all" } }
            }
            (replacement(replaces))
            @if let Some(why) = appeal.start_failure() {
                p.note.bad { strong { "This could not start:" } " " (parts::quoted(why)) }
            }
            @if let Some(error) = refusal {
                p.note.warn {
                    @if appeal.is_scheduled() {
                        strong { "As things stand, this will be canceled at its start." } " " (parts::sentence(error))
                    } @else {
                        strong { "This cannot be approved." } " " (parts::sentence(&reworded(error, self.viewer)))
                    }
                }
            }
        }
    }
}

/// Rewrites the refusal of an approval for the page. Some of the API's messages name records by id.
pub fn reworded(refusal: &Error, viewer: &Caller) -> Error {
    let message = match refusal.reason {
        Reason::ResourceDeleted => {
            "its resource was deleted, so it can only be rejected or canceled"
        }
        Reason::ProviderDeleted => {
            "its resource's provider was deleted, so it can only be rejected or canceled"
        }
        Reason::GrantWouldEndSooner => {
            "it would end the current grant sooner, which only that grant's account or owner may request"
        }
        // The cause is in the catalog, and is of use only to those who may read that.
        Reason::RequirementFailed if viewer.must_be_reader("read policies").is_err() => {
            "other access that the policy requires with it cannot be requested. Ask an admin to check the policy's requirements"
        }
        _ => &refusal.message,
    };
    Error::new(refusal.kind, refusal.reason, message)
}

/// A key that the requester chose is prefixed with its kind, so that it cannot imitate one of the page's own labels.
fn label(field: InputField) -> String {
    match field {
        InputField::Description => "Why".into(),
        InputField::Question(text) => text.into(),
        InputField::Answer(key) => format!("Answer: {key}"),
        InputField::Parameter(key) => format!("Parameter: {key}"),
        InputField::Detail(key) => format!("Detail: {key}"),
        InputField::Label(key) => format!("Label: {key}"),
    }
}

/// A note about the grant that approving would replace, if there is one.
pub fn replacement(replaces: Option<&Replacement>) -> Markup {
    html! {
        @match replaces {
            None => {}
            Some(Replacement::Revoked) => {
                p.note.warn {
                    "The grant that this would extend was revoked, so it cannot be approved. "
                    "Access needs a new request, once this one is rejected or canceled."
                }
            }
            Some(Replacement::Grant { owner, expiration_date, would_end_sooner }) => {
                p.note.warn[*would_end_sooner] {
                    "It replaces a grant owned by " bdi { (owner) } ", "
                    @match expiration_date {
                        Some(end) => { "valid until " (parts::time(*end)) "." }
                        None => { "which has no end." }
                    }
                    @if *would_end_sooner { " " strong { "The new one would end sooner." } }
                }
            }
        }
    }
}
