//! `appeals offboard`.

use serde_json::{Value, json};

use crate::cli::client::Client;
use crate::cli::terminal::{Column, items, note, say, say_json, say_table};
use crate::error::Result;

const GRANTS: &[Column] = &[
    ("GRANT", "/id"),
    ("ACCOUNT", "/account_id"),
    ("TYPE", "/account_type"),
    ("ROLE", "/role"),
    ("RESOURCE", "/resource_urn"),
];
const STUCK: &[Column] = &[
    ("APPEAL", "/appeal_id"),
    ("STEP", "/step"),
    ("ACCOUNT", "/account_id"),
    ("ROLE", "/role"),
    ("RESOURCE", "/resource_urn"),
];

#[derive(clap::Args)]
pub struct Offboard {
    #[arg(value_name = "EMAIL", allow_hyphen_values = true)]
    person: String,
    #[arg(long)]
    reason: Option<String>,
}

impl Offboard {
    pub async fn run(self, client: &Client, as_json: bool) -> Result<()> {
        let answer = client
            .call(
                "POST",
                "/offboard",
                &[],
                &json!({"email": self.person, "reason": self.reason}),
            )
            .await?;
        if as_json {
            say_json(&answer)
        } else {
            self.say_outcome(&answer)
        }
        Ok(())
    }

    fn say_outcome(&self, answer: &Value) {
        let [canceled, unremoved, owned, stuck] = [
            "canceled_appeal_ids",
            "unremoved_grants",
            "owned_grants",
            "stuck_steps",
        ]
        .map(|key| items(&answer[key]));
        say(format_args!(
            "Grants revoked: {}. Appeals canceled: {}. Their sign-ins have ended.",
            answer["total"],
            canceled.len()
        ));
        if !unremoved.is_empty() {
            say(
                "This access is not yet known to be gone. If it stays, see `appeals provisioning status`:",
            );
            say_table(GRANTS, unremoved);
        }
        if !owned.is_empty() {
            say(
                "They own these grants. Revoke each, or give it a new owner on the page or by the API:",
            );
            say_table(GRANTS, owned);
        }
        if !stuck.is_empty() {
            say(
                "These steps cannot pass without them. Add an approver to each, on the page or by the API:",
            );
            say_table(STUCK, stuck);
        }
        note("Policies that name them as an approver are not changed.");
        if answer["has_more"] == true {
            note("There are more. Deal with these, and offboard again.");
        }
        if answer["total"] == 0 && canceled.len() + unremoved.len() + owned.len() + stuck.len() == 0
        {
            note(format_args!(
                "{} has no grant or appeal, and none depends on them. Check the spelling if you expected some.",
                self.person
            ));
        }
    }
}
