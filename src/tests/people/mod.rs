//! Policies that speak of groups, and follow people as they join, move and leave.

mod approvers;
mod blocking;
mod eligibility;

use serde_json::{Value, json};

use super::groups::members;
use super::support::*;

fn step(name: &str, approvers: &[&str]) -> Value {
    json!({"name": name, "strategy": "manual", "approvers": approvers})
}

fn needing_two(approvers: &[&str]) -> Value {
    json!({"steps": [with(step("lead", approvers), json!({"min_approvals": 2}))]})
}

/// A world whose group `sre` has these members, with the resources `sales` and `hr` under this policy.
async fn with_sre(names: &[&str], policy: Value) -> World {
    let world = World::new().await;
    world.put_group("sre", members(names)).await;
    world.add_catalog("main", policy, &["sales", "hr"]).await;
    world
}

impl World {
    async fn set_sre(&self, names: &[&str]) {
        self.put_group("sre", members(names)).await;
    }

    /// The names of the approvers of the appeal's first step.
    async fn approvers_of(&self, id: &str) -> Vec<String> {
        let appeal = self.admin().read_appeal(id).await;
        let addresses = each(&appeal["approvals"][0]["approvers"], "");
        let names = addresses.iter().map(|it| it.replace("@example.com", ""));
        names.collect()
    }

    async fn inbox_of(&self, name: &str) -> Vec<String> {
        let inbox = self.user(name);
        let inbox = inbox.all("/me/approvals?statuses=pending", "approvals");
        each(&inbox.await, "/appeal_id")
    }

    async fn offboard(&self, name: &str) -> Value {
        let body = json!({"email": address(name), "reason": "left"});
        self.admin().post("/offboard", body).await.ok()
    }

    async fn reinstate(&self, name: &str) -> Reply {
        let body = json!({"email": address(name), "reason": "came back"});
        self.admin().post("/reinstate", body).await
    }

    /// Gives the role `editor` of the provider `main` these fields.
    async fn set_editor(&self, fields: Value) -> Reply {
        let mut config = provider("main");
        let role = &mut config["resources"][0]["roles"][1];
        *role = with(role.take(), fields);
        let path = super::provisioning::provider_path();
        self.admin().put(&path, config).await
    }

    /// Makes a group look as if its source had last been read this many hours ago.
    async fn age_group(&self, id: &str, hours: i64) {
        let mut groups = self.items_of("group").await.into_iter();
        let mut item = groups.find(|item| item["sk"]["S"] == id).unwrap();
        let synced_at = (self.app.clock)() - chrono::TimeDelta::hours(hours);
        let source =
            json!({"source": {"provider_urn": "main", "name": id}, "synced_at": synced_at});
        let body = with(text(&item["body"]["S"]).parse().unwrap(), source);
        item["body"]["S"] = body.to_string().into();
        self.dynamodb("PutItem", json!({"Item": item})).await;
    }
}

/// Leaves a step that has followed the group `sre`, a role with its own rules, a block and a reinstatement.
pub async fn store_examples(world: &World) {
    let policy = needing_two(&["group:sre"]);
    world.add_catalog("teams", policy, &["pager"]).await;
    let mut restricted = with(provider("teams"), json!({"urn": "restricted"}));
    let role = &mut restricted["resources"][0]["roles"][1];
    let own = json!({"policy": {"id": "tools"}, "eligible": ["group:sre"]});
    *role = with(role.take(), own);
    world.admin().post("/providers", restricted).await.ok();
    let id = world.user("ana").appeal("pager").await;
    world.user("hal").approve(&id, "lead").await.ok();
    world.set_sre(&["gil", "hal", "jo"]).await;
    world.offboard("hal").await;
    world.reinstate("dan").await.ok();
}

fn status(reply: Reply) -> String {
    text(&reply.ok()["appeal"]["status"])
}
