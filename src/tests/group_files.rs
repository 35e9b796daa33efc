//! Groups in catalog files, through `check`, examples, `apply` and `--prune`.

use serde_json::{Value, json};

use super::examples::findings;
use super::provisioning::{fake_center, provider_path, reach};
use super::pruning::apply;
use super::support::*;

fn listed(id: &str, members: &[&str]) -> Value {
    json!({"group": id, "members": members.iter().copied().map(address).collect::<Vec<_>>()})
}

fn synced(id: &str) -> Value {
    json!({"group": id, "source": {"provider_urn": "main", "name": "On call"}})
}

fn external(id: &str) -> Value {
    json!({"group": id, "external": true})
}

/// The policy `main`, with one manual step that has these fields too.
fn policy(fields: Value) -> Value {
    let step = with(
        manual("lead", &["lee"]),
        json!({"dont_allow_self_approval": true}),
    );
    json!({"id": "main", "steps": [with(step, fields)]})
}

fn approved_by(approver: &str) -> Value {
    policy(json!({"approvers": [approver]}))
}

/// The provider, with these fields in its first type's `editor` role.
fn with_editor(mut provider: Value, fields: Value) -> Value {
    let role = &mut provider["resources"][0]["roles"][1];
    *role = with(role.take(), fields);
    provider
}

async fn group_ids(world: &World) -> Vec<String> {
    each(&world.admin().all("/groups", "groups").await, "/id")
}

#[test]
fn check_refuses_a_group_that_the_files_do_not_hold_wherever_it_is_named() {
    let when = |when: &str| policy(json!({"when": when}));
    let eligible = with_editor(provider("main"), json!({"eligible": ["group:sre"]}));
    let cases = [
        (approved_by("group:sre"), "steps[0].approvers[0]"),
        (
            approved_by("$appeal.role == 'x' ? 'group:sre' : 'a@example.com'"),
            "steps[0].approvers[0]",
        ),
        (when("'sre' in $appeal.creator_groups"), "steps[0].when"),
        (
            when(r#"true && "sre" not in $appeal.account_groups"#),
            "steps[0].when",
        ),
        (
            json!([policy(json!({})), eligible]),
            "resources[0].roles[1].eligible[0]",
        ),
    ];
    for (files, field) in cases {
        let expected = format!("error: {field}: there is no group \"sre\"");
        assert_mentions(&findings(files.clone()), &[&expected]);
        for group in [listed("sre", &["kim"]), external("sre")] {
            assert_eq!(findings(json!([files, group])), "");
        }
    }
    // Only the start of these ids is written down.
    assert_eq!(findings(approved_by("'group:sre-' + $appeal.role")), "");
    assert_eq!(
        findings(when("$appeal.role + 'sre' in $appeal.creator_groups")),
        ""
    );

    let owned = with(
        resource("main", "hr"),
        json!({"details": {"owners": ["group:typo"]}}),
    );
    let found = findings(json!([listed("sre", &[]), owned]));
    assert_mentions(
        &found,
        &["warning: details.owners: there is no group \"typo\""],
    );
}

#[test]
fn a_faulty_group_is_reported_with_its_field() {
    let group = |fields| with(json!({"group": "sre"}), fields);
    let cases = [
        (group(json!({})), "needs members or a source"),
        (group(json!({"member": []})), "member: unknown key"),
        (group(json!({"members": ["lee"]})), "members[0]"),
        (group(json!({"members": [], "id": "dba"})), "id: "),
        (
            group(json!({"members": [], "external": true})),
            "external: ",
        ),
        (
            listed("on call", &[]),
            "group: \"on call\" is not a group's id",
        ),
        (
            json!([external("sre"), listed("sre", &[])]),
            "group: is also given at",
        ),
        (
            json!([synced("sre"), provider("main")]),
            "has no groups to read",
        ),
    ];
    for (files, words) in cases {
        assert_mentions(&findings(files), &["error", words]);
    }
}

#[test]
fn warnings_count_a_groups_members_and_follow_a_roles_own_policy() {
    let two = policy(json!({"approvers": ["group:sre", address("Kim")], "min_approvals": 2}));
    assert_mentions(
        &findings(json!([two, listed("sre", &["kim"])])),
        &["has 1 approvers", "needs 2"],
    );
    assert_eq!(findings(json!([two, listed("sre", &["lee"])])), "");

    let trusting = json!({"name": "gate", "strategy": "auto", "approve_if": "$appeal.account_id endsWith '@example.com'"});
    let own = json!({"id": "own", "steps": [trusting]});
    for (types, warns) in [(json!(["user"]), false), (json!(["user", "robot"]), true)] {
        let provider = with(provider("main"), json!({"allowed_account_types": types}));
        let provider = with_editor(provider, json!({"policy": {"id": "own"}}));
        let found = findings(json!([policy(json!({})), own, provider]));
        assert_eq!(found.contains("trusts account_id"), warns, "{found}");
        assert_eq!(found.contains("\"robot\""), warns, "{found}");
    }
}

#[test]
fn check_warns_when_people_can_request_membership_of_a_group_that_matters() {
    let discovering = |filter: &str| {
        let mut provider = fake_center::provider();
        provider["provisioning"]["discover"] = true.into();
        provider["resources"][1]["filter"] = filter.into();
        provider
    };
    let named = |name: &str| {
        let more = json!({"type": "group", "urn": fake_center::ON_CALL, "name": name});
        json!([fake_center::provider(), with(resource("main", "g"), more)])
    };
    let approving = json!([approved_by("group:sre"), synced("sre")]);
    let unused = json!([policy(json!({})), synced("sre")]);
    let cases = [
        (&approving, discovering(""), true),
        (&approving, discovering("$name != 'On call'"), false),
        (&approving, discovering("$urn != 'x'"), true),
        (&approving, fake_center::provider(), false),
        (&approving, named("on-call"), true),
        (&approving, named("Readers"), false),
        (
            &json!([approved_by("group:sre"), external("sre")]),
            named("SRE"),
            true,
        ),
        (
            &json!([approved_by("group:sre"), listed("sre", &["kim"])]),
            named("SRE"),
            false,
        ),
        (&unused, discovering(""), false),
        (
            &unused,
            with_editor(discovering(""), json!({"eligible": ["group:sre"]})),
            true,
        ),
    ];
    for (files, more, warns) in cases {
        let found = findings(json!([files, more]));
        assert_eq!(
            found.contains("can request membership"),
            warns,
            "{more}: {found}"
        );
        assert_eq!(found.lines().count(), usize::from(warns), "{found}");
    }
}

#[test]
fn examples_run_with_groups_eligibility_and_a_roles_own_policy() {
    let own = json!({"id": "own", "steps": [{"name": "auto", "strategy": "auto", "approve_if": "'leads' in $appeal.creator_groups"}]});
    let provider = with_editor(
        provider("main"),
        json!({"policy": {"id": "own"}, "eligible": ["group:sre"]}),
    );
    let files = json!([
        approved_by("group:leads"),
        own,
        provider,
        resource("main", "hr"),
        listed("leads", &["lee", "kim"]),
        external("sre")
    ]);
    let run = |person: &str, role: &str, groups: Value, expect: Value| {
        let request =
            json!({"as": address(person), "resource": "hr", "role": role, "duration": "1h"});
        findings(
            json!([files, {"example": "e", "groups": groups, "request": request, "expect": expect}]),
        )
    };
    let sre = || json!({"sre": [address("Ana"), address("lee")]});
    let waits_for = |approvers: Value| json!({"steps": [{"name": "lead", "approvers": approvers}]});
    let holding = [
        run(
            "ana",
            "viewer",
            json!({}),
            waits_for(json!([address("kim"), address("lee")])),
        ),
        run(
            "ana",
            "viewer",
            json!({"leads": [address("bob")]}),
            waits_for(json!([address("bob")])),
        ),
        run(
            "ana",
            "viewer",
            json!({}),
            waits_for(json!(["group:leads"])),
        ),
        run("lee", "editor", sre(), json!({"status": "approved"})),
        run("ana", "editor", sre(), json!({"status": "rejected"})),
        run("kim", "editor", sre(), json!({"error": "NOT_ELIGIBLE"})),
    ];
    assert_eq!(holding, [""; 6]);
    let approved = || json!({"status": "approved"});
    assert_mentions(
        &run("lee", "editor", json!({}), approved()),
        &["not eligible", "group \"sre\" is empty unless"],
    );
    assert_mentions(
        &run("lee", "editor", json!({"ser": []}), approved()),
        &["groups.ser", "is no group"],
    );
    assert_mentions(
        &run("lee", "editor", sre(), json!({"error": "NOT_ELIGIBLE"})),
        &["expected a refusal"],
    );
}

#[tokio::test]
async fn apply_writes_groups_first_and_shows_who_joins() {
    let world = World::new().await;
    let files = |members: &[&str]| {
        let provider = with_editor(provider("main"), json!({"eligible": ["group:sre"]}));
        json!([
            resource("main", "hr"),
            provider,
            approved_by("group:sre"),
            listed("sre", members)
        ])
    };
    let missing = apply(&world, approved_by("group:sre"), &[])
        .await
        .unwrap_err();
    assert_mentions(&missing.message, &["all.json:", "no group \"sre\""]);
    let absent = apply(&world, external("sre"), &[]).await.unwrap_err();
    assert_mentions(&absent.message, &["not on the server yet"]);
    apply(&world, files(&["lee"]), &["--dry-run"])
        .await
        .unwrap();
    assert_eq!(world.items().await.len(), 0);

    let first = apply(&world, files(&["lee"]), &[]).await.unwrap();
    assert_eq!(
        each(&first["changes"], "/kind"),
        ["group", "policy", "provider", "resource"]
    );
    assert_eq!(
        apply(&world, files(&["LEE"]), &[]).await.unwrap()["unchanged"],
        4
    );

    let second = apply(&world, files(&["kim", "lee"]), &[]).await.unwrap();
    let differences = &second["changes"][0]["differences"];
    assert_eq!(each(differences, "/note"), [r#"adds "kim@example.com""#]);
    let history = world
        .admin()
        .get("/catalog/history?subject_id=sre")
        .await
        .ok();
    assert_eq!(history["history"][0]["differences"], *differences);

    assert_eq!(
        apply(&world, external("sre"), &[]).await.unwrap()["unchanged"],
        1
    );
    let appeal = world.user("ana").appeal("hr").await;
    world.user("kim").approve(&appeal, "lead").await.ok();
}

#[tokio::test]
async fn apply_says_how_many_appeals_stay_under_a_policys_old_version() {
    let world = World::under(one_step()).await;
    world.add_catalog("other", one_step(), &["wiki"]).await;
    let ana = world.user("ana");
    for resource in ["sales", "hr", "wiki"] {
        ana.appeal(resource).await;
    }
    let decided = world.user("bob").appeal("hr").await;
    world.user("lee").approve(&decided, "lead").await.ok();
    let outcome = apply(&world, policy(json!({})), &[]).await.unwrap();
    assert_eq!(outcome["changes"][0]["waiting_appeals"], 2);
}

#[tokio::test]
async fn a_provider_and_a_group_that_need_each_other_are_applied_and_pruned_in_one_go() {
    let center = fake_center::start().await;
    center.state().store.add_users(&["lee"]);
    center.state().store.set_group("On call", &["lee"]);
    let world = World::new().await.instance(|app| reach(app, &center.url));
    let provider = with_editor(fake_center::provider(), json!({"eligible": ["group:sre"]}));
    let files = json!([provider, approved_by("group:sre"), synced("sre")]);
    assert_eq!(
        apply(&world, files.clone(), &[]).await.unwrap()["created"],
        3
    );
    assert_eq!(apply(&world, files, &[]).await.unwrap()["unchanged"], 3);
    let history = world
        .admin()
        .all("/catalog/history?order_by=created_at", "history")
        .await;
    let mut subjects = each(&history, "/subject_type");
    subjects.dedup();
    assert_eq!(subjects, ["provider", "group", "policy", "provider"]);

    let pruned = apply(&world, policy(json!({})), &["--prune", "--yes"])
        .await
        .unwrap();
    assert_eq!(pruned["deleted"], 2);
    assert_eq!(group_ids(&world).await, [""; 0]);
    assert_eq!(world.admin().get(&provider_path()).await.status, 404);
}

#[tokio::test]
async fn pruning_keeps_external_groups_and_those_that_a_remaining_policy_names() {
    let world = World::new().await;
    let old = with(approved_by("group:old"), json!({"id": "old"}));
    let groups = ["old", "pushed", "sre", "unused"].map(|id| listed(id, &["lee"]));
    apply(&world, json!([groups, old]), &[]).await.unwrap();

    let refusal = apply(&world, approved_by("group:sre"), &["--prune", "--yes"])
        .await
        .unwrap_err();
    assert_mentions(&refusal.message, &["group \"sre\"", "would delete"]);
    let files = json!([approved_by("group:sre"), groups[2], external("pushed")]);
    apply(&world, files, &["--prune", "--yes"]).await.unwrap();
    assert_eq!(group_ids(&world).await, ["old", "pushed", "sre"]);
}

#[tokio::test]
async fn apply_fails_on_a_source_that_cannot_be_read_and_warns_of_one_that_is_slow() {
    let center = fake_center::start().await;
    let world = World::new().await.instance(|app| reach(app, &center.url));
    let files = |group| json!([fake_center::provider(), approved_by("group:sre"), group]);
    let first = files(listed("sre", &["lee"]));
    apply(&world, first, &[]).await.unwrap();
    let mut misspelled = synced("sre");
    misspelled["source"]["name"] = "On cal".into();
    // The second time there is nothing to write, and the source is still wrong.
    for _ in 0..2 {
        let outcome = apply(&world, files(misspelled.clone()), &[]).await;
        let error = outcome.unwrap_err().to_string();
        assert_mentions(&error, &["were applied", "could not be read"]);
    }

    center.state().store.set_group("On call", &["kim"]);
    center.set_latency(std::time::Duration::from_secs(3));
    let outcome = apply(&world, files(synced("sre")), &[]).await.unwrap();
    let [warning] = &each(&outcome["stale_groups"], "/message")[..] else {
        panic!("{outcome}");
    };
    assert_mentions(warning, &["group \"sre\" keeps its earlier members"]);
}
