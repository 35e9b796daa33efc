//! One appeal: its steps, its grant, what it required and its history.

pub mod actions;
pub mod conflicts;
mod grant;
mod history;
mod imported;
pub mod less_time;
mod related;

use maud::{Markup, html};

use super::context::PageRequest;
use super::links;
use super::reply::{self, Reply, Screen};
use super::view::facts::{Facts, TextLimit};
use super::view::forms::{ConfirmDialog, Input};
use super::view::{forms, outcome, parts, status, steps};
use crate::domain::appeals::appeal::Appeal;
use crate::domain::grants::grant::{AppealWithGrant, Grant};
use crate::domain::grants::import::AppealOrImport;
use crate::error::{Error, Reason, Result};
use crate::identity::is_among;
use crate::service::lists::browse::{Access, Repeat};
use crate::time::Time;

const HISTORY_SIZE: usize = 100;

pub async fn show(request: &PageRequest<'_>, id: &str) -> Result<Reply> {
    let found = match request
        .service
        .appeal_or_import(&request.caller, id)
        .await?
    {
        AppealOrImport::Appeal(found) => found,
        AppealOrImport::Import(grant) => return imported::screen(request, &grant, None).await,
    };
    let failure = actions::conflict(request, &found, request.fields.text("failed")).await?;
    screen(request, &found, failure).await
}

pub async fn change(request: &PageRequest<'_>, id: &str) -> Result<Reply> {
    match actions::perform(request, id).await {
        Ok(notice) => {
            let to = match links::local(request.fields.text("back")) {
                Some(links::ACCESS) => links::access_after([id]),
                Some(back) => back.into(),
                None => links::appeal(id),
            };
            Ok(Reply::Done { to, notice })
        }
        Err(error) => {
            let found = match request
                .service
                .appeal_or_import(&request.caller, id)
                .await?
            {
                AppealOrImport::Appeal(found) => found,
                AppealOrImport::Import(grant) => {
                    return imported::screen(request, &grant, Some(error)).await;
                }
            };
            let action = request.fields.text("action");
            if !actions::is_transient(&error)
                && actions::conflict(request, &found, action).await?.is_some()
            {
                let to = actions::address_of_failure(request, id);
                return Ok(Reply::Raw(reply::redirect(&to)));
            }
            screen(request, &found, Some(error)).await
        }
    }
}

/// What the parts of the appeal screen are rendered from.
struct AppealScreen<'a> {
    request: &'a PageRequest<'a>,
    appeal: &'a Appeal,
    grant: Option<&'a Grant>,
    /// The error of the action that was just attempted, if it failed.
    failure: Option<&'a Error>,
    now: Time,
}

async fn screen(
    request: &PageRequest<'_>,
    found: &AppealWithGrant,
    failure: Option<Error>,
) -> Result<Reply> {
    let PageRequest {
        service, caller, ..
    } = request;
    let AppealWithGrant { appeal, grant } = found;
    let id = &appeal.id;
    let view = AppealScreen {
        request,
        appeal,
        grant: grant.as_ref(),
        failure: failure.as_ref(),
        now: service.now(),
    };
    let is_theirs = |step: &usize| is_among(&caller.email, &appeal.waiting_for(*step));
    let own_step = (0..appeal.approvals.len()).find(is_theirs);
    let own_steps: Vec<_> = own_step.map(|step| (appeal, step)).into_iter().collect();
    let (mut previews, questions, history, related) = tokio::try_join!(
        service.preview_approvals(caller, &own_steps),
        service.questions_of(appeal),
        service.history(caller, id, HISTORY_SIZE, request.fields.get("page")),
        related::card(request, found),
    )?;
    let preview = previews.pop();
    let (forecast, refusal) = match &preview {
        Some(preview) => (preview.forecast.clone(), preview.refusal.clone()),
        None => tokio::try_join!(service.forecast(appeal), service.approval_refusal(appeal))?,
    };
    let resources = preview
        .as_ref()
        .map_or_else(|| vec![&appeal.resource], outcome::resources);
    let names = service.role_names(&resources).await?;
    let role = names.of(&appeal.role, &appeal.resource);
    let buttons = view.buttons(role).await?;
    let ended = view.grant.filter(|grant| !grant.is_active(view.now));
    let is_in_progress = |grant| status::is_in_progress(grant, view.now);
    let will_change =
        status::will_change(appeal, view.now) || view.grant.is_some_and(is_in_progress);
    let facts = Facts {
        appeal,
        questions: &questions,
        viewer: caller,
        now: view.now,
        limit: TextLimit::NONE,
        refusal: refusal.as_ref(),
    };
    let later = history.next_token.as_deref();
    let later = later.map(|token| links::with_query(&links::appeal(id), [("page", token)]));
    let body = html! {
        @if let Some(error) = view.failure { (view.alert(error)) }
        div.heading data-live[will_change] {
            div {
                h1 {
                    (parts::role_on(role, &appeal.resource)) " "
                    @match ended {
                        Some(grant) => { (status::of_grant(grant, view.now)) }
                        None => { (status::of_appeal(appeal)) }
                    }
                }
                (parts::resource_location(&appeal.resource))
            }
            div.actions { (buttons) }
        }
        div.columns {
            div.stack {
                section.card.stack {
                    h2 { "The appeal" } (facts) (view.metadata())
                    @if let Some((step, preview)) = own_step.zip(preview.as_ref()) {
                        (outcome::of_approval(preview, step, &names))
                        (view.decision_form(step, refusal.as_ref()))
                    }
                }
                @if let Some(grant) = view.grant { (grant::card(request, grant, names.usage(grant, view.now), view.failure)) }
                (related)
            }
            section.card.stack {
                h2 { "Steps" }
                (steps::timeline(appeal, &forecast, |step| view.approver_form(step)))
            }
            section.card.stack {
                h2 { "History" }
                (history::list(&history.items))
                @if let Some(later) = later { a href=(later) { "Later entries" } }
            }
        }
    };
    let title = format!("{role} on {}", appeal.resource.name);
    let screen = Screen {
        waiting: own_step.map(|_| id.clone()).into_iter().collect(),
        address: request
            .is_post
            .then(|| actions::address_of_failure(request, id)),
        ..Screen::new(title, body)
    };
    Ok(screen.reporting(failure).into())
}

impl AppealScreen<'_> {
    /// The buttons for the actions that the viewer may take. `role` is the role's name.
    async fn buttons(&self, role: &str) -> Result<Markup> {
        let Self {
            request, appeal, ..
        } = *self;
        let caller = &request.caller;
        let owns_grant = self.grant.is_some_and(|grant| request.is(&grant.owner));
        let access = Access::from(appeal);
        let mut repeat = None;
        if !appeal.is_open() && (appeal.belongs_to(&caller.email) || owns_grant) {
            repeat = request.service.repeats(caller, &[access]).await?.pop();
        }
        let again = links::request_again(&appeal.id);
        let extended = request.service.extended_by(appeal).await?;
        let active = self.grant.filter(|grant| grant.is_active(self.now));
        Ok(html! {
            @match (repeat, active) {
                (Some(Repeat::Extension), Some(grant)) => { a.button href=(again) { (status::extend_label(grant)) } }
                (Some(Repeat::Anew), _) => { a.button href=(again) { "Ask again" } }
                _ => {}
            }
            @if appeal.is_open() && caller.may_cancel(appeal, extended.as_ref()).is_ok() {
                (ConfirmDialog::cancel(request, appeal, role, ""))
            }
            @if let Some(grant) = active.filter(|grant| caller.may_revoke(grant, Some(appeal)).is_ok()) {
                (ConfirmDialog::revoke(request, grant, role, ""))
            }
        })
    }

    fn metadata(&self) -> Markup {
        let appeal = self.appeal;
        html! {
            dl.facts {
                div { dt { "Asked" } dd { (parts::time(appeal.created_at)) } }
                div { dt { "Policy" } dd { (appeal.policy.id) ", version " (appeal.policy.version) } }
                @if let Some(time) = appeal.lapses_at() {
                    div { dt { @if appeal.is_scheduled() { "End" } @else { "Lapses if undecided" } } dd { (parts::time(time)) } }
                }
            }
        }
    }

    /// The failure of the last action. A removal that would drop a vote comes with the button that confirms it.
    fn alert(&self, error: &Error) -> Markup {
        let fields = &self.request.fields;
        if error.reason != Reason::AlreadyVoted || fields.text("failed") != "remove-approver" {
            return parts::alert(error);
        }
        let target = links::appeal(&self.appeal.id);
        html! {
            form.note.warn.stack.confirm method="post" action=(target) {
                p role="alert" { (parts::sentence(error)) }
                (self.request.form_token())
                input type="hidden" name="step" value=(fields.text("step"));
                input type="hidden" name="approver" value=(fields.text("approver"));
                input type="hidden" name="drop_vote" value="yes";
                div.actions {
                    button.danger name="action" value="remove-approver" { "Remove and drop the approval" }
                    a.button href=(target) { "Keep them" }
                }
            }
        }
    }

    /// The Approve and Reject form. An appeal whose approval would meet a `refusal` can only be rejected.
    fn decision_form(&self, step: usize, refusal: Option<&Error>) -> Markup {
        let Self {
            request, appeal, ..
        } = *self;
        let step = &appeal.approvals[step].id;
        html! {
            form.decide method="post" action=(links::appeal(&appeal.id))
                data-draft={ (request.caller.email) " " (step) }
            {
                (forms::no_default_button())
                (request.form_token())
                input type="hidden" name="step" value=(step);
                (actions::reason_input(request, "reason"))
                @if refusal.is_none() {
                    (less_time::select(request, appeal, less_time::FIELD))
                    button.primary name="action" value="approve" { "Approve" }
                }
                button.wary name="action" value="reject" { "Reject" }
            }
        }
    }

    fn approver_form(&self, index: usize) -> Markup {
        let Self {
            request, appeal, ..
        } = *self;
        let step = &appeal.approvals[index];
        if !request.is_admin() || !steps::is_open(appeal, step) || step.min_approvals == 0 {
            return html! {};
        }
        let was_tried = self.failure.is_some() && request.fields.text("step") == step.id;
        let error = self.error_at("email").filter(|_| was_tried);
        let typed = error.map_or("", |_| request.fields.text("email"));
        let person = Input::new("email", "Add an approver").with_id(format!("add-{index}"));
        let target = links::appeal(&appeal.id);
        let hidden =
            html! { (request.form_token()) input type="hidden" name="step" value=(step.id); };
        html! {
            details open[was_tried] {
                summary { "Change approvers" span.unseen { " of " (step.name) } }
                form.stack method="post" action=(target) autocomplete="off" {
                    (hidden)
                    (person.email().with_value(typed).with_error(error))
                    div.actions { button name="action" value="add-approver" { "Add" } }
                }
                form.removals method="post" action=(target) {
                    (hidden)
                    input type="hidden" name="action" value="remove-approver";
                    @for approver in &step.approvers {
                        p {
                            span {
                                bdi { (approver) }
                                @if step.has_vote_of(approver) { span.faint { " (has approved)" } }
                            }
                            button.quiet.wary name="approver" value=(approver) {
                                "Remove" span.unseen { " " (approver) }
                            }
                        }
                    }
                }
            }
        }
    }

    fn error_at(&self, field: &str) -> Option<&Error> {
        self.failure
            .filter(|error| error.field.as_deref() == Some(field))
    }
}
