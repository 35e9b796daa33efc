//! An appeal's history, in words.

use maud::{Markup, html};

use crate::domain::journal::{Action, Entry, Via};
use crate::handlers::web::view::parts;
use crate::identity::SYSTEM;
use crate::time::{describe_length, parse_duration};

pub fn list(entries: &[Entry]) -> Markup {
    html! {
        ol.history {
            @for entry in entries {
                li {
                    div {
                        p { (describe(entry)) }
                        // A replacement's reason only gives the new grant's id. Related appeals links to it.
                        // A failed start's reason is repeated by the cancellation that follows it.
                        @let has_own_reason = !matches!(entry.action, Action::Replaced | Action::StartFailed);
                        @if let Some(reason) = entry.reason.as_ref().filter(|_| has_own_reason) {
                            blockquote { (parts::quoted(reason)) }
                        }
                        (source(entry))
                    }
                    small { (parts::time(entry.time)) }
                }
            }
        }
    }
}

/// How the caller came in. It is empty for an entry that does not say, such as one of `system`.
fn source(entry: &Entry) -> Markup {
    let Some(via) = entry.via else {
        return html! {};
    };
    let how = match via {
        Via::Header => "Through the API without authentication",
        Via::Iam => "Through the API",
        Via::Jwt => "Through the API with a token",
        Via::Page => "On the page",
        Via::CommandLine => "From the command line",
        Via::Slack => "In Slack",
    };
    html! {
        small {
            (how)
            @if let Some(signer) = &entry.signer { ", signed by " (signer.arn()) }
            @if let Some(id) = &entry.request_id { ", request " (id) }
        }
    }
}

fn describe(entry: &Entry) -> Markup {
    let who = parts::actor(&entry.actor);
    let step = html! { strong { (entry.step.as_deref().unwrap_or_default()) } };
    let value = html! { bdi { (entry.value.as_deref().unwrap_or_default()) } };
    let duration = entry
        .value
        .as_deref()
        .and_then(|text| parse_duration(text).ok());
    let shortened =
        html! { @if let Some(length) = duration { ", for only " (describe_length(length)) } };
    let is_automatic = entry.actor == SYSTEM;
    match entry.action {
        Action::Created => html! { (who) " asked" },
        Action::Approved => html! { "The appeal was approved" },
        Action::Rejected => html! { "The appeal was rejected" },
        Action::Canceled if is_automatic => html! { "The appeal was canceled" },
        Action::Canceled => html! { (who) " canceled the appeal" },
        Action::Started => html! { "The scheduled start was reached" },
        Action::StartFailed => html! { "The access could not start" },
        Action::StepWaiting => html! { "The step " (step) " became pending" },
        Action::StepVoted => html! { (who) " gave one of the approvals for " (step) (shortened) },
        Action::StepApproved if is_automatic => html! { "The step " (step) " passed" },
        Action::StepApproved => html! { (who) " approved the step " (step) (shortened) },
        Action::StepRejected if is_automatic => html! { "The step " (step) " did not pass" },
        Action::StepRejected => html! { (who) " rejected the step " (step) },
        Action::StepSkipped => html! { "The step " (step) " was skipped" },
        Action::ApproverAdded => html! { (who) " added " (value) " to " (step) },
        Action::ApproverRemoved => html! { (who) " removed " (value) " from " (step) },
        Action::VoteDropped => {
            html! { "The approval of " (value) " for " (step) " stopped counting" }
        }
        Action::Activated if !is_automatic => html! { (who) " imported the grant" },
        Action::Activated => html! { "The grant began" },
        Action::Extended => html! { "The grant began, replacing an earlier one" },
        Action::Replaced => html! { "An extension replaced the grant" },
        Action::Expiring => html! { "The grant was about to expire" },
        Action::Expired => html! { "The grant expired" },
        Action::Revoked => html! { (who) " revoked the grant" },
        Action::OwnerChanged => html! { (who) " made " (value) " the grant's owner" },
        Action::StatusReported => html! { (who) " reported the access as " (value) },
        Action::ProvisioningRequested => {
            html! { (who) " asked for the other system to be updated" }
        }
        Action::Provisioned => html! { "The access was set up" },
        Action::ProvisioningFailed => html! { "The access could not be set up" },
        Action::Deprovisioned if entry.reason.is_some() => html! { "The removal was finished" },
        Action::Deprovisioned => html! { "The access was removed" },
        Action::AccessMissing => html! { "The access was found to be gone" },
        Action::RemovalFailed => html! { "The access could not be removed yet" },
        Action::RemovalLate => html! { "The removal is overdue" },
    }
}
