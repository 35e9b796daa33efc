//! The context of one request from a signed-in person.

use maud::{Markup, html};

use super::fields::Fields;
use super::site::Site;
use crate::domain::permissions::Caller;
use crate::domain::sign_in::Token;
use crate::identity::same_account;
use crate::service::Service;

/// What every screen's handler receives: the service, the caller and the submitted fields.
pub struct PageRequest<'a> {
    pub service: &'a Service,
    pub site: &'a Site,
    pub caller: Caller,
    pub token: Token,
    pub fields: Fields,
    pub is_post: bool,
    /// The fields that the last POST left for this screen.
    pub carried_over: Fields,
    /// The result of the last POST, for this screen to show.
    pub notice: Option<String>,
}

impl PageRequest<'_> {
    /// The hidden CSRF token that every POST form must include.
    pub fn form_token(&self) -> Markup {
        html! { input type="hidden" name="form_token" value=(self.token.form_token().as_str()); }
    }

    /// What the person typed or ticked, to show it again. A link can never supply it.
    pub fn typed(&self) -> &Fields {
        if self.is_post {
            &self.fields
        } else {
            &self.carried_over
        }
    }

    pub fn reason(&self) -> Option<String> {
        self.fields.get("reason").map(Into::into)
    }

    pub fn is(&self, person: &str) -> bool {
        same_account(&self.caller.email, person)
    }

    pub fn is_admin(&self) -> bool {
        self.caller.must_be_admin("administer").is_ok()
    }

    pub fn is_reader(&self) -> bool {
        self.caller.must_be_reader("audit").is_ok()
    }
}
