//! Renders the request form: each picked resource's fields, the start, the reason and the account.

use maud::{Markup, html};

use super::draft::{PickedResource, RequestDraft, START, UNTIL, or_key, same_length};
use crate::error::Error;
use crate::handlers::web::fields::is_answer;
use crate::handlers::web::view::forms::{Input, Presence};
use crate::handlers::web::view::parts;
use crate::identity::{USER, canonical_account_type};
use crate::text::is_blank;

/// A draft, and the error to show beside its field.
pub struct Form<'a> {
    pub draft: &'a RequestDraft,
    pub error: Option<&'a Error>,
    /// Whether the person has pressed Send. Until then, a blank answer is not an error.
    pub was_sent: bool,
}

impl Form<'_> {
    pub fn render(&self) -> Markup {
        let fields = &self.draft.fields;
        let reason = Input::new("description", "Why do you need it?").kind("textarea");
        let reason = reason
            .presence(Presence::Optional)
            .hint("Your approvers read this.");
        html! {
            @for (index, pick) in self.draft.picks.iter().enumerate() { (self.pick(index, pick)) }
            div.card.stack {
                (self.start())
                (reason.with_value(fields.text("description")).with_error(self.error_at("description")))
                (self.account())
            }
        }
    }

    /// The start, the reason and the account while no resource is picked, so that they are kept for the next one.
    pub fn render_hidden(&self) -> Markup {
        html! {
            @for name in ["when", START, "description", "account_id", "account_type"] {
                input type="hidden" name=(name) value=(self.draft.fields.text(name));
            }
        }
    }

    /// The form's error, if it is about the field at `path` or a part of that field.
    fn error_at(&self, path: &str) -> Option<&Error> {
        self.error.filter(|error| {
            let rest = error.field.as_deref().and_then(|it| it.strip_prefix(path));
            rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
        })
    }

    fn pick(&self, index: usize, pick: &PickedResource) -> Markup {
        let resource = &pick.entry.resource;
        html! {
            section.card.stack {
                header.title {
                    div { h3 { (resource.name) } (parts::resource_location(resource)) }
                    button.quiet name="remove" value=(resource.id) {
                        "Remove" span.unseen { " " (resource.name) }
                    }
                }
                input type="hidden" name="resource" value=(resource.id);
                (self.roles(index, pick))
                div.stack id={ "rules-" (index) } data-follows="role" {
                    (self.durations(index, pick))
                    (self.prompts(index, pick))
                }
            }
        }
    }

    fn roles(&self, index: usize, pick: &PickedResource) -> Markup {
        let chosen = self.draft.value(pick, "role");
        let has_own_rules = !pick.offer.role_policies.is_empty();
        let choices = html! {
            @for role in pick.offer.roles() {
                label {
                    input type="radio" name=(pick.name_of("role")) value=(role.id) required
                        checked[&*role.id == chosen] data-leads=[has_own_rules.then_some("role")];
                    span {
                        (or_key(&role.name, &role.id))
                        @if !role.description.is_empty() { small { (role.description) } }
                    }
                }
            }
        };
        let error = self.error_at(&format!("resources[{index}].role"));
        let is_restricted = pick.entry.roles().iter().any(|it| it.eligible.is_some());
        html! {
            div.stack id={ "roles-" (index) } data-follows=[is_restricted.then_some("account")] {
                (group(&format!("role-{index}"), "Role", choices, error))
                @for role in pick.offer.ineligible_roles() {
                    p.faint {
                        "You cannot request " (or_key(&role.name, &role.id)) ", which is for "
                        (role.who_is_eligible()) "."
                    }
                }
            }
        }
    }

    fn durations(&self, index: usize, pick: &PickedResource) -> Markup {
        let chosen = self.draft.value(pick, "duration");
        let name = pick.name_of("duration");
        let choices = html! {
            @for choice in pick.durations(chosen) {
                label {
                    input type="radio" name=(name) value=(choice.value) required
                        checked[same_length(&choice.value, chosen)];
                    span { (choice.label) }
                }
            }
            label {
                input.until type="radio" name=(name) value=(UNTIL) checked[chosen == UNTIL];
                span { "Until a date" }
            }
            input.day type="date" name=(pick.name_of(UNTIL)) aria-label="Last day of access"
                value=(self.draft.value(pick, UNTIL));
        };
        let error = self.error_at(&format!("resources[{index}].options"));
        group(&format!("duration-{index}"), "How long", choices, error)
    }

    fn start(&self) -> Markup {
        let fields = &self.draft.fields;
        let is_later = self.draft.starts_later();
        let choices = html! {
            label {
                input type="radio" name="when" value="approved" checked[!is_later];
                span { "Once approved" }
            }
            label {
                input.until type="radio" name="when" value="later" checked[is_later];
                span { "At a set time" }
            }
            input.day type="datetime-local" name=(START) aria-label="Day and time of the start"
                aria-describedby="start-zone" value=(fields.text(START));
            small.day #start-zone { "Time zone: " span data-zone { (fields.get("zone").unwrap_or("UTC")) } }
        };
        group(START, "Start", choices, self.error_at(START))
    }

    fn prompts(&self, index: usize, pick: &PickedResource) -> Markup {
        let unanswered = Error::invalid("this needs an answer");
        let prompts = pick.prompts();
        let shown: Vec<_> = prompts.iter().map(|it| pick.name_of(&it.field())).collect();
        html! {
            @for (number, prompt) in prompts.iter().enumerate() {
                @let field = prompt.field();
                @let path = format!("resources[{index}].details.{}.{}", prompt.block, prompt.key);
                @let answer = self.draft.value(pick, &field);
                @let is_missing = self.was_sent && prompt.is_required && is_blank(answer);
                (Input::new(&pick.name_of(&field), prompt.label)
                    .with_id(format!("prompt-{index}-{number}"))
                    .presence(if prompt.is_required { Presence::Required } else { Presence::Optional })
                    .hint(prompt.hint)
                    .with_value(answer)
                    .with_error(is_missing.then_some(&unanswered).or(self.error_at(&path))))
            }
            // The answers to another role's questions are kept, for when that role is chosen again.
            @for (name, answer) in self.draft.fields.pairs() {
                @if is_answer(name) && name.ends_with(&pick.name_of("")) && !shown.iter().any(|it| it == name) {
                    input type="hidden" name=(name) value=(answer);
                }
            }
        }
    }

    /// The account fields. They are omitted if the person can only request for themselves, unless a link sets
    /// them.
    fn account(&self) -> Markup {
        let fields = &self.draft.fields;
        let chosen = canonical_account_type(fields.get("account_type").unwrap_or(USER));
        let is_set = fields.get("account_id").is_some() || chosen != USER;
        let on_behalf = self.draft.allows_on_behalf();
        let mut types = self.draft.account_types();
        if !is_set && !on_behalf && types.iter().all(|kind| kind == USER) {
            return html! {};
        }
        if !types.contains(&chosen) {
            types.push(chosen.clone());
        }
        let choices = html! {
            @for kind in &types {
                label {
                    input type="radio" name="account_type" value=(kind) checked[*kind == chosen];
                    span { (kind.replace('_', " ")) }
                }
            }
        };
        let id = Input::new("account_id", "Account").with_value(fields.text("account_id"));
        let id = id.hint("Leave it empty to ask for yourself, as a user.");
        html! {
            details open[is_set] {
                summary { "Ask for another account" }
                div.stack {
                    (group("account-type", "Type", choices, self.error_at("account_type")))
                    (id.with_error(self.error_at("account_id")))
                }
            }
        }
    }
}

fn group(id: &str, legend: &str, choices: Markup, error: Option<&Error>) -> Markup {
    let help = error.map(|_| format!("{id}-help"));
    html! {
        fieldset.field aria-describedby=[&help] {
            legend { (legend) }
            div.choices { (choices) }
            @if let Some(error) = error { p.error id=[&help] { (parts::sentence(error)) } }
        }
    }
}
