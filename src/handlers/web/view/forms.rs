//! Form fields, and the confirmation dialog for canceling and revoking.

use maud::{Markup, Render, html};

use super::parts;
use crate::domain::appeals::appeal::Appeal;
use crate::domain::grants::grant::Grant;
use crate::error::Error;
use crate::handlers::web::context::PageRequest;
use crate::handlers::web::links;

/// One labelled field, with its error beside it.
pub struct Input<'a> {
    id: String,
    name: &'a str,
    label: &'a str,
    kind: &'static str,
    value: &'a str,
    hint: &'a str,
    presence: Presence,
    error: Option<&'a Error>,
}

/// Whether a field must be filled in. An `Unmarked` field is optional, but its label does not say so.
#[derive(Clone, Copy, PartialEq)]
pub enum Presence {
    Required,
    Optional,
    Unmarked,
}

impl<'a> Input<'a> {
    pub fn new(name: &'a str, label: &'a str) -> Self {
        Self {
            id: name.into(),
            name,
            label,
            kind: "text",
            value: "",
            hint: "",
            presence: Presence::Unmarked,
            error: None,
        }
    }

    /// Sets the element's id. Needed if a screen repeats the field's name, or if the name contains a user's
    /// text.
    pub fn with_id(self, id: String) -> Self {
        Self { id, ..self }
    }

    pub fn kind(self, kind: &'static str) -> Self {
        Self { kind, ..self }
    }

    pub fn email(self) -> Self {
        self.kind("email").presence(Presence::Required)
    }

    pub fn presence(self, presence: Presence) -> Self {
        Self { presence, ..self }
    }

    pub fn with_value(self, value: &'a str) -> Self {
        Self { value, ..self }
    }

    pub fn hint(self, hint: &'a str) -> Self {
        Self { hint, ..self }
    }

    pub fn with_error(self, error: Option<&'a Error>) -> Self {
        Self { error, ..self }
    }
}

impl Render for Input<'_> {
    fn render(&self) -> Markup {
        let has_help = self.error.is_some() || !self.hint.is_empty();
        let help = has_help.then(|| format!("{}-help", self.id));
        let invalid = self.error.map(|_| "true");
        // Browsers' validation of `type="email"` rejects some addresses that we accept.
        let (kind, keyboard) = match self.kind {
            "email" => ("text", Some("email")),
            kind => (kind, None),
        };
        html! {
            div.field {
                label for=(self.id) {
                    (self.label)
                    @if self.presence == Presence::Optional { " " span.faint { "(optional)" } }
                }
                @if kind == "textarea" {
                    textarea id=(self.id) name=(self.name) rows="2"
                        aria-describedby=[&help] aria-invalid=[invalid] { (self.value) }
                } @else {
                    input id=(self.id) name=(self.name) type=(kind) value=(self.value)
                        inputmode=[keyboard] autocapitalize=[keyboard.map(|_| "none")]
                        required[self.presence == Presence::Required]
                        aria-describedby=[&help] aria-invalid=[invalid];
                }
                @if let Some(error) = self.error {
                    p.error id=[&help] { (parts::sentence(error)) }
                } @else if has_help {
                    small id=[&help] { (self.hint) }
                }
            }
        }
    }
}

/// A disabled first button, so that pressing Enter in a field does not trigger the form's real action.
pub fn no_default_button() -> Markup {
    html! { button disabled hidden {} }
}

/// A change to an appeal or its grant, behind a dialog that asks why.
pub struct ConfirmDialog<'a> {
    pub request: &'a PageRequest<'a>,
    pub appeal_id: &'a str,
    /// The action's name in `appeal::actions`.
    pub action: &'static str,
    pub label: &'a str,
    pub question: Markup,
    /// Extra fields or explanation for the dialog.
    pub more: Markup,
    /// Where to go afterwards, if not to the appeal.
    pub back: &'a str,
}

impl Render for ConfirmDialog<'_> {
    fn render(&self) -> Markup {
        let id = format!("{}-{}", self.action, self.appeal_id);
        let title = format!("{id}-title");
        let reason = Input::new("reason", "Reason").with_id(format!("{id}-reason"));
        html! {
            button popovertarget=(id) { (self.label) }
            div.dialog id=(id) popover role="dialog" aria-labelledby=(title) {
                form.stack method="post" action=(links::appeal(self.appeal_id)) autocomplete="off"
                    data-draft={ (self.request.caller.email) " " (id) }
                {
                    h2 id=(title) { (self.question) }
                    (self.request.form_token())
                    input type="hidden" name="back" value=(self.back);
                    (self.more)
                    (reason.presence(Presence::Optional))
                    div.actions {
                        button.danger name="action" value=(self.action) { (self.label) }
                        button type="button" popovertarget=(id) popovertargetaction="hide" {
                            "Keep it"
                        }
                    }
                }
            }
        }
    }
}

impl<'a> ConfirmDialog<'a> {
    /// `role` is the role's name.
    pub fn cancel(
        request: &'a PageRequest<'a>,
        appeal: &'a Appeal,
        role: &str,
        back: &'a str,
    ) -> Self {
        Self {
            request,
            appeal_id: &appeal.id,
            action: "cancel",
            label: "Cancel appeal",
            question: html! {
                "Cancel the appeal for " (parts::role_on_with_urn(role, &appeal.resource)) "?"
            },
            more: html! {
                p { @if appeal.is_scheduled() { "The access will not start." } @else { "No one will be able to approve it." } }
            },
            back,
        }
    }

    /// `role` is the role's name.
    pub fn revoke(
        request: &'a PageRequest<'a>,
        grant: &'a Grant,
        role: &str,
        back: &'a str,
    ) -> Self {
        let is_own = request.is(&grant.account.id);
        let label = if is_own { "Give up" } else { "Revoke" };
        Self {
            request,
            appeal_id: grant.appeal_or_own_id(),
            action: "revoke",
            label,
            question: html! { (label) " " (parts::role_on_with_urn(role, &grant.resource)) "?" },
            more: html! {
                p {
                    "The grant for " (parts::account(&grant.account))
                    " ends now. Getting it back requires a new appeal."
                }
                @if !grant.required.is_empty() {
                    label.check {
                        input type="checkbox" name="with_required" value="yes";
                        "Also end the access that came with it"
                    }
                }
            },
            back,
        }
    }
}
