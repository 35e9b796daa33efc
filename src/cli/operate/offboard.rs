//! `appeals offboard` and `appeals reinstate`.

use serde_json::json;

use super::drift::FINDINGS;
use crate::cli::client::Client;
use crate::cli::terminal::{
    Column, comma_separated, note, optional, print_line, print_table, text,
};
use crate::error::Result;
use crate::handlers::api::revokes::{
    CatalogMention, Offboarded, OwnedGrant, Reinstated, StuckStep,
};

const GRANTS: &[Column<OwnedGrant>] = &[
    ("GRANT", |grant| text(&grant.id)),
    ("ACCOUNT", |grant| text(&grant.account_id)),
    ("TYPE", |grant| text(&grant.account_type)),
    ("ROLE", |grant| text(&grant.role)),
    ("RESOURCE", |grant| text(&grant.resource_urn)),
];
const LEFT_IN_PLACE: &[Column<OwnedGrant>] = &[
    ("GRANT", |grant| text(&grant.id)),
    ("ACCOUNT", |grant| text(&grant.account_id)),
    ("ROLE", |grant| text(&grant.role)),
    ("RESOURCE", |grant| text(&grant.resource_urn)),
    ("WHY", |grant| optional(&grant.provisioning_note)),
];
const STUCK: &[Column<StuckStep>] = &[
    ("APPEAL", |stuck| text(&stuck.appeal_id)),
    ("STEP", |stuck| text(&stuck.step)),
    ("ACCOUNT", |stuck| text(&stuck.account_id)),
    ("ROLE", |stuck| text(&stuck.role)),
    ("RESOURCE", |stuck| text(&stuck.resource_urn)),
];

const MENTIONS: &[Column<CatalogMention>] = &[
    ("PLACE", |mention| text(&mention.place)),
    ("OTHERS", |mention| {
        if mention.has_no_one_else {
            "none left"
        } else {
            "yes"
        }
        .into()
    }),
];

/// The arguments of both commands.
#[derive(clap::Args)]
pub struct Offboard {
    #[arg(value_name = "EMAIL", allow_hyphen_values = true)]
    person: String,
    #[arg(long)]
    reason: Option<String>,
}

impl Offboard {
    pub async fn run(self, client: &Client, as_json: bool) -> Result<()> {
        let body = json!({"email": self.person, "reason": self.reason});
        let outcome = client
            .call::<Offboarded>("POST", "/offboard", &[], &body)
            .await?;
        outcome.print(as_json, |outcome| self.print_outcome(outcome));
        Ok(())
    }

    pub async fn reinstate(self, client: &Client, as_json: bool) -> Result<()> {
        let body = json!({"email": self.person, "reason": self.reason});
        let outcome = client
            .call::<Reinstated>("POST", "/reinstate", &[], &body)
            .await?;
        outcome.print(as_json, |outcome| {
            print_line(format_args!(
                "No longer blocked: {}. Their old grants, appeals and votes do not come back.",
                comma_separated(&outcome.addresses)
            ));
        });
        Ok(())
    }

    fn print_outcome(&self, outcome: &Offboarded) {
        let Offboarded {
            revoked,
            is_blocked,
            unremoved_grants: unremoved,
            left_in_place_grants: left,
            unmanaged_access: unmanaged,
            unchecked_providers,
            owned_grants: owned,
            stuck_steps: stuck,
            has_more,
            other_addresses,
            warnings,
            named_in_settings,
            named_in_catalog,
            catalog_has_more,
            is_unknown,
        } = outcome;
        let canceled = &revoked.canceled_appeal_ids;
        print_line(format_args!(
            "Grants revoked: {}. Appeals canceled: {}. Their sign-ins have ended.",
            revoked.total,
            canceled.len()
        ));
        if *is_blocked {
            print_line("They are blocked until an admin runs `appeals reinstate`.");
        }
        if !other_addresses.is_empty() {
            print_line(format_args!(
                "That includes their other addresses: {}",
                comma_separated(other_addresses)
            ));
        }
        for warning in warnings {
            note(format_args!("Warning: {warning}"));
        }
        if !unremoved.is_empty() {
            print_line(
                "This access is not yet known to be gone. If it stays, see `appeals provisioning status`:",
            );
            print_table(GRANTS, unremoved);
        }
        if !left.is_empty() {
            print_line("This access was left in place. Remove it at the target by hand:");
            print_table(LEFT_IN_PLACE, left);
        }
        if !unmanaged.is_empty() {
            print_line(
                "At the last drift check they had this access without a grant. Remove it at the target by hand:",
            );
            print_table(FINDINGS, unmanaged);
        }
        if !unchecked_providers.is_empty() {
            note(format_args!(
                "They may have access without a grant at {}. Run `appeals provisioning drift` there, and offboard again.",
                comma_separated(unchecked_providers)
            ));
        }
        if !owned.is_empty() {
            print_line(
                "They own these grants. Revoke each, or give it a new owner with `appeals set-owner`:",
            );
            print_table(GRANTS, owned);
        }
        if !stuck.is_empty() {
            print_line(
                "These steps cannot pass without them. Add an approver to each with `appeals approver add`:",
            );
            print_table(STUCK, stuck);
        }
        if !named_in_catalog.is_empty() {
            print_line("The catalog still names them here, so new appeals may go to them:");
            print_table(MENTIONS, named_in_catalog);
        }
        if *catalog_has_more {
            note("The catalog was not searched to its end. More resources may name them.");
        }
        for setting in named_in_settings {
            print_line(format_args!(
                "The deployment's {setting} setting names them. Take them off it: whenever they are not blocked, they have those rights."
            ));
        }
        if *has_more {
            note("There are more. Deal with these, and offboard again.");
        }
        if *is_unknown {
            note(format_args!(
                "No grant or appeal has ever had the address {}. Check the spelling.",
                self.person
            ));
        }
    }
}
