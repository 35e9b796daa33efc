//! The report of an offboarding. It has an address of its own, so that a reload or Back repeats nothing.

use chrono::SecondsFormat;
use maud::{Markup, html};

use crate::domain::grants::grant::Grant;
use crate::domain::people::{OffboardingRun, References};
use crate::domain::provisioning::finding::UnmanagedAccess;
use crate::error::{Error, Result};
use crate::handlers::web::context::PageRequest;
use crate::handlers::web::fields::Fields;
use crate::handlers::web::links;
use crate::handlers::web::reply::{Reply, Screen, Tab};
use crate::handlers::web::view::parts;
use crate::identity::stored_email;
use crate::service::StuckStep;
use crate::service::lists::browse::Access;
use crate::service::lists::role_names::RoleNames;
use crate::time::Time;

const PATH: &str = "/ui/offboard/report";
const MAX_ADDRESSES: usize = 50;

pub fn exact(time: Time) -> String {
    time.to_rfc3339_opts(SecondsFormat::Micros, true)
}

/// `is_unsure` says that a target could not list the person's other addresses.
pub fn link(run: &OffboardingRun, is_unsure: bool) -> String {
    let (from, to) = (exact(run.from), exact(run.to));
    let addresses = run.addresses.iter().map(|address| ("email", &**address));
    let unsure = if is_unsure { "yes" } else { "" };
    let rest = [
        ("by", &*run.by),
        ("from", &from),
        ("to", &to),
        ("unsure", unsure),
    ];
    links::with_query(PATH, addresses.chain(rest))
}

fn read_link(fields: &Fields) -> Option<OffboardingRun> {
    let addresses = fields.all("email").into_iter();
    let addresses: Vec<_> = addresses
        .map(|address| stored_email(address).ok())
        .collect::<Option<_>>()?;
    if !(1..=MAX_ADDRESSES).contains(&addresses.len()) {
        return None;
    }
    Some(OffboardingRun {
        addresses,
        by: stored_email(fields.text("by")).ok()?,
        from: fields.text("from").parse().ok()?,
        to: fields.text("to").parse().ok()?,
    })
}

pub async fn show(request: &PageRequest<'_>) -> Result<Reply> {
    request.caller.must_be_admin("offboard")?;
    let run = read_link(&request.fields)
        .ok_or_else(|| Error::invalid("this link to an offboarding's report is not whole"))?;
    let service = request.service;
    let done = service.offboarding_report(&request.caller, &run).await?;
    let unmanaged = service
        .unmanaged_access_of(&request.caller, &run.addresses)
        .await?;
    let lists = [
        (
            "Access whose removal is not yet confirmed",
            &done.unremoved_grants,
        ),
        (
            "Access that was left in place, to remove by hand",
            &done.left_in_place_grants,
        ),
        (
            "Grants of other accounts that need a new owner",
            &done.owned_grants,
        ),
    ];
    let listed = lists.iter().flat_map(|(_, grants)| grants.iter());
    let resources: Vec<_> = listed
        .map(|grant| &grant.resource)
        .chain(done.stuck_steps.iter().map(|stuck| &stuck.appeal.resource))
        .collect();
    let names = service.role_names(&resources).await?;

    let (person, others) = (&run.addresses[0], &run.addresses[1..]);
    let references = &done.references;
    let is_known = references.is_known || !unmanaged.findings.is_empty();
    let title = if references.is_admin() && !done.is_blocked {
        format!("{person} is still an admin")
    } else if is_known {
        format!("{person} is offboarded")
    } else {
        format!("Nothing was found for {person}")
    };
    let outcome = if is_known {
        format!(
            "Revoked {}, canceled {} and ended their sign-ins.",
            parts::counted(done.revoked.total, "grant"),
            parts::counted(done.revoked.canceled_appeal_ids.len(), "appeal")
        )
    } else {
        "No grant or appeal has ever had this address.".into()
    };
    let audit = links::with_query(links::AUDIT, [("account", &**person)]);
    let again = links::with_query(links::OFFBOARD, [("email", &**person)]);
    let button = html! {
        @if is_known {
            a.button href=(audit) { "See their grants" }
        } @else {
            a.button href=(again) { "Correct the address" }
        }
    };
    let body = html! {
        (parts::heading(&title, &outcome, button))
        @if done.is_blocked {
            p.note { "The address is blocked until an admin runs " code { "appeals reinstate" } "." }
        } @else {
            p.note.warn { "The address is not blocked. To block it, another admin must offboard it." }
        }
        @if !is_known {
            p.note.warn { "Check the address's spelling. If it is mistyped, the person still has their access." }
        }
        @if !others.is_empty() {
            p.note { "That includes their other addresses: " bdi { (others.join(", ")) } }
        }
        @if request.fields.get("unsure").is_some() {
            p.note.warn {
                "They may have access under another address, because a target could not list theirs. "
                code { "appeals offboard" } " tries again, and says why."
            }
        }
        @for setting in &references.settings {
            p.note.warn {
                "The deployment's " code { (setting) } " setting names them. Take them off it: "
                "whenever they are not blocked, they have those rights."
            }
        }
        @for (heading, listed) in lists { (grants(heading, listed, &names)) }
        (without_grant(&unmanaged))
        (stuck_steps(&done.stuck_steps, &names))
        (mentions(references))
        @if done.has_more || unmanaged.has_more { p.note.warn { "There are more. Reload once these are dealt with." } }
    };
    Ok(Screen::new(title, body).under(Tab::Audit).into())
}

fn grants(heading: &str, grants: &[Grant], names: &RoleNames) -> Markup {
    let rows = grants.iter().map(|grant| {
        let note = grant.provisioning_note.as_deref();
        row(grant.appeal_or_own_id(), grant.into(), note, names)
    });
    section(heading, rows.collect())
}

fn without_grant(access: &UnmanagedAccess) -> Markup {
    let rows = access.findings.iter().map(|finding| {
        html! {
            li {
                p { strong { bdi { (finding.permission) } " on " bdi { (finding.resource_name) } } small { bdi { (finding.resource_urn) } } }
                p { bdi { (finding.holder.account_id) } }
            }
        }
    });
    html! {
        (section("Access without a grant at the last drift check, to remove by hand", rows.collect()))
        @if !access.unchecked_providers.is_empty() {
            p.note.warn {
                "They may have access without a grant at " bdi { (access.unchecked_providers.join(", ")) }
                ", where no drift check has read everything."
            }
        }
    }
}

fn stuck_steps(steps: &[StuckStep], names: &RoleNames) -> Markup {
    let rows = steps.iter().map(|StuckStep { appeal, step }| {
        let note = format!("Step: {}", appeal.approvals[*step].name);
        row(&appeal.id, appeal.into(), Some(&note), names)
    });
    section("Appeals that need another approver", rows.collect())
}

fn mentions(references: &References) -> Markup {
    let rows = references.mentions.iter().map(|mention| {
        html! {
            li {
                p { bdi { (mention.place) } }
                p { @if mention.has_no_one_else { span.badge.warn { "No one else is left" } } }
            }
        }
    });
    html! {
        (section("Places that still name them, so new appeals may go to them", rows.collect()))
        @if !references.searched_all {
            p.note.warn { "The catalog was not searched to its end. More resources may name them." }
        }
    }
}

fn section(heading: &str, rows: Vec<Markup>) -> Markup {
    html! {
        @if !rows.is_empty() {
            section.group { h2 { (heading) } ul.card.rows { @for row in rows { (row) } } }
        }
    }
}

fn row(appeal_id: &str, access: Access<'_>, note: Option<&str>, names: &RoleNames) -> Markup {
    let role = names.of(access.role, access.resource);
    html! {
        li {
            a.strong href=(links::appeal(appeal_id)) { (parts::role_on_with_urn(role, access.resource)) }
            p {
                (parts::account(access.account))
                @if let Some(note) = note { small { (note) } }
            }
            div.actions { a.button href=(links::appeal(appeal_id)) { "Open" } }
        }
    }
}
