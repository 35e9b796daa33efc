//! Groups as records of the catalog.

mod changes;
mod disabled_users;
mod google;
pub mod identity_center;

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::provisioning::{fake_center, provider_path};
use super::support::wire::WRITE;
use super::support::*;

pub fn members(names: &[impl AsRef<str>]) -> Value {
    json!({"members": names.iter().map(|name| address(name.as_ref())).collect::<Vec<_>>()})
}

pub fn people(prefix: &str, count: usize) -> Vec<String> {
    (0..count).map(|n| format!("{prefix}{n:03}")).collect()
}

pub fn source(name: &str) -> Value {
    json!({"source": {"provider_urn": "main", "name": name}})
}

impl World {
    /// Saves a group, and returns it.
    pub async fn put_group(&self, id: &str, body: Value) -> Value {
        self.admin().put(&format!("/groups/{id}"), body).await.ok()["group"].take()
    }

    pub async fn read_group(&self, id: &str) -> Value {
        self.admin().get(&format!("/groups/{id}")).await.ok()["group"].take()
    }

    pub async fn delete_group(&self, id: &str) -> Reply {
        let path = format!("/groups/{id}");
        self.admin().send("DELETE", &path, "").await
    }

    pub async fn sync_group(&self, id: &str) -> Value {
        let path = format!("/groups/{id}/sync");
        self.admin().post(&path, json!({})).await.ok()
    }

    /// The errors of the log lines that raise the alarm for syncs.
    pub fn sync_alarms(&self) -> Vec<String> {
        let lines = self.log().into_iter();
        let alarms = lines.filter(|line| line["alarm"] == "group_sync");
        alarms.map(|line| text(&line["error"])).collect()
    }

    /// The names of those whose own membership has the group, sorted.
    pub async fn people_in(&self, id: &str) -> Vec<String> {
        let mut names = BTreeSet::new();
        for item in self.items_of("membership").await {
            let body: Value = text(&item["body"]["S"]).parse().unwrap();
            if list(&body["groups"]).contains(&json!(id)) {
                names.insert(text(&body["person"]).replace("@example.com", ""));
            }
        }
        names.into_iter().collect()
    }

    /// The types of the items that this instance has put since its calls were last taken, sorted.
    pub fn take_written_types(&self) -> Vec<String> {
        let calls = std::mem::take(&mut self.wire.script().calls);
        let writes = calls.iter().filter(|(operation, _)| operation == WRITE);
        let mut types: Vec<_> = writes
            .flat_map(|(_, body)| list(&body["TransactItems"]))
            .filter_map(|action| action.pointer("/Put/Item/type/S").map(text))
            .collect();
        types.sort();
        types
    }
}

fn approved_by(approver: &str) -> Value {
    json!({"steps": [{"name": "lead", "strategy": "manual", "approvers": [approver]}]})
}

#[tokio::test]
async fn a_group_is_saved_listed_replaced_and_deleted_and_the_history_says_who_moved() {
    let world = World::new().await;
    let written = json!({"members": ["Lee@Example.com", " kim@example.com", "lee@example.com"]});
    let created = world.put_group("sre", written).await;
    assert_eq!(created["members"], members(&["kim", "lee"])["members"]);
    assert_eq!(
        json!([
            created["member_count"],
            created["is_updating"],
            created["is_stale"]
        ]),
        json!([2, false, false])
    );
    assert_eq!(world.read_group("sre").await, created);
    world.put_group("dba", members(&["lee"])).await;
    world.put_group("empty", json!({"members": []})).await;
    let all = world.admin().all("/groups?size=2", "groups").await;
    assert_eq!(each(&all, "/id"), ["dba", "empty", "sre"]);
    assert_eq!(all[2].get("members"), None);

    world.take_written_types();
    assert_eq!(world.put_group("sre", created.clone()).await, created);
    let tried = world.put_group("sre?dry_run=true", members(&["eve"])).await;
    assert_eq!(tried["member_count"], 1);
    world.delete_group("sre?dry_run=true").await.ok();
    assert_eq!(world.take_written_types(), [""; 0]);

    let moved = members(&["lee", "max"]);
    world.put_group("sre?reason=moved", moved).await;
    assert_eq!(world.people_in("sre").await, ["lee", "max"]);
    world.delete_group("sre").await.ok();
    world.delete_group("sre").await.refused(404, "NOT_FOUND");
    assert_eq!(world.people_in("sre").await, [""; 0]);
    assert_eq!(world.people_in("dba").await, ["lee"]);
    assert_eq!(world.items_of("membership").await.len(), 3);
    assert_eq!(world.items_of("group_members").await.len(), 1);
    assert_eq!(world.items_of("group").await.len(), 2);

    let path = "/catalog/history?subject_type=group&subject_id=sre";
    let history = world.admin().all(path, "history").await;
    assert_eq!(each(&history, "/action"), ["deleted", "updated", "created"]);
    let update = &history[1];
    assert_eq!(
        json!([
            update["reason"],
            update["changed_fields"],
            update["members"]
        ]),
        json!(["moved", ["members"], {
            "added": [address("max")], "added_count": 1, "removed": [address("kim")], "removed_count": 1,
        }])
    );
}

#[tokio::test]
async fn bad_input_is_refused_with_its_cause_and_writes_nothing() {
    let world = World::under(one_step()).await;
    world.take_written_types();
    let crowd = |count| members(&people("person", count));
    let elsewhere = json!({"source": {"provider_urn": "other", "name": "SRE"}});
    let invalid = "INVALID_ARGUMENT";
    #[rustfmt::skip]
    let cases = [
        ("sre", json!({}), invalid, "needs members or a source"),
        ("sre", with(members(&["lee"]), source("SRE")), invalid, "not both"),
        ("sre", json!({"member": []}), invalid, "member"),
        ("sre", json!({"members": [address("lee"), "group:dba"]}), invalid, "members[1]"),
        ("sre", members(&["\u{212a}im"]), invalid, "U+212A"),
        ("sre", with(members(&["lee"]), json!({"id": "dba"})), invalid, "id: cannot change"),
        ("a%23b", members(&["lee"]), invalid, "not a group's id"),
        ("sre", crowd(20_001), "LIMIT_EXCEEDED", "20000"),
        ("sre", elsewhere, "NOT_FOUND", "source.provider_urn: there is no provider"),
        ("sre", source("SRE"), "NOT_PROVISIONED", "identity_center or google"),
    ];
    for (id, body, reason, words) in cases {
        let reply = world.admin().put(&format!("/groups/{id}"), body).await;
        assert_mentions(&reply.refused(400, reason), &[words]);
    }
    let largest = world.put_group("all?dry_run=true", crowd(20_000)).await;
    assert_eq!(largest["member_count"], 20_000);
    assert_eq!(world.take_written_types(), [""; 0]);
}

#[tokio::test]
async fn a_policy_cannot_name_an_unknown_group_nor_can_a_named_group_be_deleted() {
    let world = World::under(one_step()).await;
    let admin = world.admin();
    let unknown = admin.put("/policies/main", approved_by("'group:sre'"));
    let message = unknown.await.refused(400, "NOT_FOUND");
    assert_mentions(&message, &["steps[0].approvers[0]", "no group \"sre\""]);

    world.put_group("sre", members(&["lee"])).await;
    let computed = approved_by("$appeal.role == 'editor' ? 'group:sre' : 'kim@example.com'");
    admin.put("/policies/main", computed).await.ok();
    let message = world.delete_group("sre").await.refused(400, "GROUP_IN_USE");
    assert_mentions(&message, &["steps[0].approvers[0]", "policy \"main\""]);

    let mut pinning = provider("main");
    pinning["resources"][0]["policy"]["version"] = 2.into();
    admin.put(&provider_path(), pinning).await.ok();
    admin.put("/policies/main", one_step()).await.ok();
    let message = world.delete_group("sre").await.refused(400, "GROUP_IN_USE");
    assert_mentions(&message, &["version 2", "a provider uses"]);
    admin.put(&provider_path(), provider("main")).await.ok();
    world.delete_group("sre").await.ok();
}

#[tokio::test]
async fn of_a_deletion_and_a_policy_that_names_the_group_only_one_is_stored() {
    let world = World::under(one_step()).await;
    world.put_group("sre", members(&["lee"])).await;
    let rival = world.instance(|_| {});
    world.wire.before_next_write(async move {
        rival.delete_group("sre").await.ok();
    });
    let (admin, naming) = (world.admin(), approved_by("'group:sre'"));
    let reply = admin.put("/policies/main", naming.clone()).await;
    reply.refused(400, "NOT_FOUND");

    world.put_group("sre", members(&["lee"])).await;
    let rival = world.instance(|_| {}).admin();
    world.wire.before_next_write(async move {
        rival.put("/policies/main", naming).await.ok();
    });
    world.delete_group("sre").await.refused(400, "GROUP_IN_USE");
}

#[tokio::test]
async fn a_provider_that_a_group_reads_keeps_its_target() {
    let world = World::new().await;
    let (admin, path) = (world.admin(), provider_path());
    let policy = with(automatic(), json!({"id": "main"}));
    admin.post("/policies", policy).await.ok();
    admin.post("/providers", fake_center::provider()).await.ok();
    assert_eq!(
        world.put_group("sre", source("SRE")).await["is_stale"],
        true
    );

    let mut unprovisioned = fake_center::provider();
    unprovisioned["provisioning"] = Value::Null;
    let reply = admin.put(&path, unprovisioned).await;
    assert_mentions(&reply.refused(400, "PROVIDER_IN_USE"), &["group \"sre\""]);
    let reply = admin.send("DELETE", &path, "").await;
    reply.refused(400, "PROVIDER_IN_USE");
    world.put_group("sre", members(&["lee"])).await;
    admin.send("DELETE", &path, "").await.ok();
}
