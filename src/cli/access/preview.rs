//! Tells an approver what their approval would do.

use super::names::resource_label;
use crate::cli::terminal::comma_separated;
use crate::domain::appeals::appeal::AppealStatus;
use crate::error::quote;
use crate::handlers::api::preview::{ApprovalPreview, RequiredAccess};

pub fn describe(preview: &ApprovalPreview) -> Vec<String> {
    let mut lines = vec![format!("If you approve step {}:", quote(&preview.step))];
    let mut add = |line: String| lines.push(format!("  {line}"));
    if preview.is_last_approval {
        add("Yours is the last approval. It grants this access.".into());
    }
    match preview.approvals_needed {
        0 => {}
        1 => add("The step then needs 1 more approval.".into()),
        count => add(format!("The step then needs {count} more approvals.")),
    }
    if !preview.later_steps.is_empty() {
        let steps: Vec<_> = preview.later_steps.iter().map(|it| quote(it)).collect();
        add(format!(
            "After this step, it goes to {}.",
            steps.join(", then ")
        ));
    }
    if let Some(step) = preview.rejecting_step.as_deref().map(quote) {
        add(format!(
            "Even with every approval, the automatic step {step} would reject it."
        ));
    }
    match &preview.required_access {
        Some(required) => required.iter().map(required_access).for_each(add),
        None => add("The policy may add other access, which could not be checked just now.".into()),
    }
    lines
}

fn required_access(required: &RequiredAccess) -> String {
    let resource = resource_label(&required.resource);
    let access = format!(
        "{} on {resource}, {}",
        required.role, required.access_length
    );
    if required.status == AppealStatus::Pending {
        format!("It also requests {access}, which needs its own approval.")
    } else if required.status == AppealStatus::Rejected {
        format!("It also requests {access}, which its policy would reject.")
    } else if required.permissions.is_empty() {
        format!("It also grants {access}.")
    } else {
        let permissions = comma_separated(&required.permissions);
        format!("It also grants {access}, with the permissions {permissions}.")
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::tests::support::{World, automatic, manual};

    /// What `show` prints for this person. It is empty if the API gives them no preview.
    async fn shown(world: &World, person: &str, id: &str) -> Vec<String> {
        let mut body = world.user(person).get(&format!("/appeals/{id}")).await.ok();
        let preview: Option<ApprovalPreview> =
            serde_json::from_value(body["approval_preview"].take()).unwrap();
        preview.iter().flat_map(describe).collect()
    }

    fn required(id: &str) -> Value {
        json!({"resource": {"id": id}, "role": "viewer", "options": {"duration": "1h"}})
    }

    #[tokio::test]
    async fn an_approver_is_told_what_follows_and_what_else_is_granted() {
        let world = World::new().await;
        world.add_catalog("tools", automatic(), &["vpn"]).await;
        let steps = [manual("lead", &["lee"]), manual("owner", &["olga"])];
        let requirements = [json!({"on": {"role": "viewer"}, "appeals": [required("vpn")]})];
        let policy = json!({"steps": steps, "requirements": requirements});
        world.add_catalog("main", policy, &["sales"]).await;
        let ana = world.user("ana");
        let id = ana.appeal("sales").await;
        let also =
            "  It also grants viewer on vpn (acme:vpn), 1 hour, with the permissions READER.";

        let first = [
            "If you approve step \"lead\":",
            "  After this step, it goes to \"owner\".",
            also,
        ];
        assert_eq!(shown(&world, "lee", &id).await, first);
        for not_their_turn in ["ana", "olga", "admin"] {
            assert!(shown(&world, not_their_turn, &id).await.is_empty());
        }
        world.user("lee").approve(&id, "lead").await.ok();
        let last = ["  Yours is the last approval. It grants this access.", also];
        assert_eq!(shown(&world, "olga", &id).await[1..], last);
        assert!(!ana.has_access("vpn").await && !ana.has_access("sales").await);

        let admin = world.admin();
        admin.send("DELETE", "/resources/vpn", "").await.ok();
        assert!(shown(&world, "olga", &id).await.is_empty());
        let appeal = world.user("olga").read_appeal(&id).await;
        let why = appeal["cannot_be_approved"].as_str().unwrap();
        assert!(
            why.ends_with(r#"resource "vpn" ("acme:vpn") was deleted"#),
            "{why}"
        );
    }
}
