//! Import turns standing access into grants, which then end and are removed like any other.

use std::collections::BTreeSet;
use std::time::Duration;

use chrono::TimeDelta;
use serde_json::{Value, json};

use super::drift::{described, drift_path, findings, messages, set_up};
use super::fake_center::{CREATE, DELETE, DEV, LIST, ON_CALL, PROD, access};
use super::fake_google::{ORDERS, ROBOT, SALES, VIEWER};
use super::{TargetFault, fake_center, google, provider_path};
use crate::tests::support::*;

const A_MINUTE: TimeDelta = TimeDelta::minutes(1);

pub fn from_provider(more: Value) -> Value {
    with(
        json!({"provider_id": provider_path().replace("/providers/", "")}),
        more,
    )
}

fn lasting(duration: &str) -> Value {
    from_provider(json!({"options": {"duration": duration}}))
}

/// Repeats the request until it is finished, and returns the lists of all the responses.
pub async fn import(world: &World, mut body: Value) -> Value {
    let mut all = json!({"grants": [], "skipped": [], "errors": [], "requests": []});
    loop {
        let page = world
            .admin()
            .post("/grants/import", body.clone())
            .await
            .ok();
        for key in ["grants", "skipped", "errors"] {
            all[key]
                .as_array_mut()
                .unwrap()
                .extend(list(&page[key]).clone());
        }
        all["requests"].as_array_mut().unwrap().push(body.clone());
        assert!(list(&all["requests"]).len() < 100);
        if page["next_page_token"] == "" {
            return all;
        }
        body["page_token"] = page["next_page_token"].clone();
    }
}

/// Each imported grant as `account role resource`, sorted.
pub fn imported(answer: &Value) -> Vec<String> {
    let describe = |grant: &Value| {
        ["account_id", "role", "resource_id"]
            .map(|key| text(&grant[key]))
            .join(" ")
    };
    let mut all: Vec<_> = list(&answer["grants"])
        .iter()
        .map(|it| describe(it).replace("@example.com", ""))
        .collect();
    all.sort();
    all
}

#[track_caller]
fn assert_skipped(answer: &Value, account: &str, why: &str) {
    let is_it = |it: &Value| {
        text(&it["account_id"]).starts_with(account) && text(&it["reason"]).contains(why)
    };
    assert!(
        list(&answer["skipped"]).iter().any(is_it),
        "{}",
        answer["skipped"]
    );
}

async fn let_pass(world: &World, time: TimeDelta) {
    world.sweep_after(time).await;
    world.sweep_after(A_MINUTE).await;
}

#[tokio::test]
async fn whole_roles_become_grants_and_are_removed_at_their_end_while_the_rest_stays() {
    let (world, center) = set_up().await;
    let staying = BTreeSet::from([
        access(PROD, "ana", "Admin"),
        access(DEV, "cat", "Write"),
        access(DEV, "gone", "Read"),
        access(DEV, "lee", "Read"),
    ]);
    let leaving = [
        access(PROD, "ana", "Read"),
        access(PROD, "ana", "Write"),
        access(DEV, "bob", "Read"),
        access(ON_CALL, "bob", "member"),
    ];
    center
        .state()
        .held
        .extend(staying.iter().cloned().chain(leaving));
    center.state().recreate_user("gone");
    world
        .admin()
        .post("/offboard", json!({"email": address("lee")}))
        .await
        .ok();
    assert_eq!(findings(&world).await.len(), 8);
    let expected = ["ana editor prod", "bob viewer dev", "bob viewer on-call"];

    let plan = import(&world, with(lasting("24h"), json!({"dry_run": true}))).await;
    assert_eq!(imported(&plan), expected);
    assert!(world.items_of("grant").await.is_empty() && world.items_of("holding").await.is_empty());

    let done = import(&world, lasting("24h")).await;
    assert_eq!(imported(&done), expected);
    assert_eq!(done["skipped"], plan["skipped"]);
    assert_eq!(list(&done["skipped"]).len(), 4);
    for (account, why) in [
        ("ana", "no whole role"),
        ("cat", "no whole role"),
        ("gone", "no email address"),
        ("lee", "offboarded"),
    ] {
        assert_skipped(&done, account, why);
    }
    for grant in list(&done["grants"]) {
        let grant = world.expect_status(&text(&grant["id"]), "active").await;
        assert_eq!(
            json!([grant["source"], grant["appeal_id"], grant["owner"]]),
            json!(["import", "", grant["account_id"]])
        );
    }
    assert_eq!(
        described(&world.admin().get(&drift_path()).await.ok()["findings"]).len(),
        4
    );
    assert_eq!(findings(&world).await.len(), 4);
    assert!(imported(&import(&world, lasting("1h")).await).is_empty());
    assert!(world.user("bob").has_access("dev").await);

    let_pass(&world, TimeDelta::hours(13)).await;
    let reminders = messages(&world, "Ending soon").await;
    assert_mentions(
        &reminders.concat(),
        &[
            "ana@example.com Ending soon: editor on prod",
            "appeals request prod --role editor",
            "Imported by: admin",
        ],
    );
    assert_eq!(center.state().held.len(), 8);
    let_pass(&world, TimeDelta::hours(11)).await;
    assert_eq!(center.state().held, staying);
    assert_eq!(center.state().count(CREATE), 0);
}

#[tokio::test]
async fn an_imported_grant_can_be_read_extended_revoked_and_offboarded() {
    let (world, center) = set_up().await;
    let people = ["ana", "bob", "cat", "dan"];
    center
        .state()
        .held
        .extend(people.map(|person| access(PROD, person, "Read")));
    let done = import(&world, with(lasting("24h"), json!({"reason": "cleanup"}))).await;
    let [ana, bob, _, _] = &each(&done["grants"], "/id")[..] else {
        panic!("{done}")
    };

    // The stream has not delivered the import yet.
    world.user("bob").revoke(bob).await.ok();
    world
        .user("eve")
        .get(&format!("/grants/{ana}"))
        .await
        .refused(403, "PERMISSION_DENIED");
    world
        .user("eve")
        .get(&format!("/grants/{ana}/history"))
        .await
        .refused(403, "PERMISSION_DENIED");
    world
        .user("eve")
        .revoke(ana)
        .await
        .refused(403, "PERMISSION_DENIED");
    let history = world
        .user("ana")
        .all(&format!("/grants/{ana}/history"), "history")
        .await;
    assert_eq!(
        json!([
            history[0]["action"],
            history[0]["actor"],
            history[0]["reason"]
        ]),
        json!(["grant.activated", address("admin"), "cleanup"])
    );
    world
        .admin()
        .post("/provisioning/retry", json!({"grant_ids": [ana]}))
        .await
        .ok();
    world.follow_stream().await;
    world.expect_status(ana, "active").await;

    let extension = world
        .provisioned_grant("ana", "prod", "viewer", "48h")
        .await;
    let report = world
        .admin()
        .post("/offboard", json!({"email": address("cat")}))
        .await
        .ok();
    assert_eq!(report["total"], 1);
    let bulk = json!({"account_ids": [address("dan")], "reason": "done"});
    assert_eq!(
        world.admin().put("/grants/revoke", bulk).await.ok()["total"],
        1
    );
    let revoked = messages(&world, "Revoked").await;
    assert!(
        !revoked.is_empty() && revoked.iter().all(|it| !it.starts_with("admin")),
        "{revoked:?}"
    );
    let_pass(&world, TimeDelta::hours(25)).await;
    assert_eq!(
        center.state().held,
        BTreeSet::from([access(PROD, "ana", "Read")])
    );
    world.revoke_and_follow(&extension).await;
    assert_eq!(center.state().held, BTreeSet::new());
    let sources = world.admin().all("/grants?source=import", "grants").await;
    assert_eq!(list(&sources).len(), 4);
}

#[tokio::test]
async fn nothing_is_imported_over_a_live_grant_or_while_it_is_being_removed() {
    let (world, center) = set_up().await;
    center
        .state()
        .held
        .extend([access(PROD, "ana", "Read"), access(PROD, "bob", "Read")]);
    world.provisioned_grant("ana", "prod", "viewer", "1h").await;
    let ending = world.provisioned_grant("cat", "prod", "viewer", "1h").await;
    world.give("bob", "prod", "viewer", "1h").await;
    world.admin().revoke(&ending).await.ok();
    let cats = json!({"grants": [{"account_id": address("cat"), "resource_id": "prod", "role": "viewer"}]});
    center
        .state()
        .faults
        .always
        .push((DELETE, TargetFault::Denied));
    let early = import(&world, lasting("9d")).await;
    assert_skipped(&early, "bob", "already gives");
    assert!(imported(&early).is_empty());
    for _ in 0..2 {
        assert_skipped(
            &import(&world, cats.clone()).await,
            "cat",
            "provisioning is changing",
        );
        world.follow_stream().await;
        world.skip(A_MINUTE);
    }
    assert!(imported(&import(&world, lasting("9d")).await).is_empty());
}

#[tokio::test]
async fn the_lists_narrow_an_import_and_mistakes_are_refused() {
    let (world, center) = set_up().await;
    center.state().held.extend([
        access(PROD, "ana", "Read"),
        access(DEV, "bob", "Read"),
        access(ON_CALL, "cat", "member"),
    ]);
    for (narrowing, expected) in [
        (json!({"resource_ids": ["dev"]}), "bob viewer dev"),
        (json!({"resource_urns": [PROD]}), "ana viewer prod"),
        (json!({"resource_types": ["group"]}), "cat viewer on-call"),
        (
            json!({"account_ids": ["Ana@example.com"]}),
            "ana viewer prod",
        ),
    ] {
        let plan = import(
            &world,
            from_provider(with(narrowing, json!({"dry_run": true}))),
        )
        .await;
        assert_eq!(imported(&plan), [expected]);
        assert_eq!(plan["grants"][0]["is_permanent"], true);
    }
    for (mistake, reason, word) in [
        (
            json!({"options": {"duraton": "1h"}}),
            "INVALID_ARGUMENT",
            "duraton",
        ),
        (json!({"duration": "1h"}), "INVALID_ARGUMENT", "duration"),
        (
            json!({"options": {"expiration_date": "2020-01-01T00:00:00Z"}}),
            "INVALID_ARGUMENT",
            "future",
        ),
        (
            json!({"options": {"start_date": "2099-01-01T00:00:00Z"}}),
            "INVALID_ARGUMENT",
            "start_date",
        ),
        (json!({"resource_ids": ["nope"]}), "NOT_FOUND", "nope"),
        (json!({"resource_urns": ["nope"]}), "NOT_FOUND", "nope"),
        (
            json!({"resource_types": ["nope"]}),
            "UNKNOWN_RESOURCE_TYPE",
            "nope",
        ),
        (json!({"grants": []}), "INVALID_ARGUMENT", "provider_id"),
    ] {
        let message = world
            .admin()
            .post("/grants/import", from_provider(mistake))
            .await
            .refused(400, reason);
        assert_mentions(&message, &[word]);
    }
    world
        .user("reader")
        .post("/grants/import", lasting("1h"))
        .await
        .refused(403, "PERMISSION_DENIED");
    world
        .admin()
        .post("/grants/import?dry_run=true", lasting("1h"))
        .await
        .ok();
    assert!(world.items_of("grant").await.is_empty());

    center
        .state()
        .faults
        .always
        .push((LIST, TargetFault::ServerError));
    let partial = import(&world, lasting("1h")).await;
    assert_eq!(
        (imported(&partial), list(&partial["errors"]).len()),
        (vec!["cat viewer on-call".to_owned()], 2)
    );
}

#[tokio::test]
async fn an_import_that_takes_many_requests_imports_each_account_once() {
    let (world, center) = set_up().await;
    center.state().has_full_pages = true;
    center.state().held.extend(
        (0..30).flat_map(|number| {
            [PROD, DEV].map(|urn| access(urn, &format!("user{number}"), "Read"))
        }),
    );
    center.set_latency(Duration::from_millis(150));
    for dry_run in [true, false] {
        let done = import(&world, with(lasting("1h"), json!({"dry_run": dry_run}))).await;
        assert!(list(&done["requests"]).len() > 2);
        assert_eq!(json!([done["skipped"], done["errors"]]), json!([[], []]));
        assert_eq!(
            (
                list(&done["grants"]).len(),
                BTreeSet::from_iter(imported(&done)).len()
            ),
            (60, 60)
        );
    }
}

#[tokio::test]
async fn at_google_the_provisioners_own_and_conditional_access_stay_and_an_extension_leaves_no_gap()
{
    let (world, google) = google::set_up().await;
    let own = google.state().add_by_hand(SALES, "READER", ROBOT);
    google.state().add_by_hand(SALES, "READER", &address("ana"));
    google.state().add_by_hand(ORDERS, VIEWER, &address("bob"));
    let accounts = json!({"account_ids": [ROBOT, address("ana"), address("bob")]});
    let done = import(&world, with(lasting("24h"), accounts)).await;
    assert_eq!(imported(&done), ["ana viewer sales", "bob viewer orders"]);
    assert_skipped(&done, ROBOT, "own access");
    let plan = import(&world, from_provider(json!({"dry_run": true}))).await;
    assert_skipped(&plan, "olga", "condition");
    assert_skipped(&plan, "specialGroup", "no whole role");

    // The extension's binding has a condition, and the imported one stays until Google has taken that.
    let anas = || {
        google
            .state()
            .held()
            .into_iter()
            .filter(|it| it.who == address("ana"))
            .map(|it| it.condition.is_some())
            .collect::<Vec<_>>()
    };
    let extension = world
        .provisioned_grant("ana", "sales", "viewer", "48h")
        .await;
    assert_eq!(anas(), [false, true]);
    let_pass(&world, TimeDelta::hours(25)).await;
    world.expect_status(&extension, "active").await;
    assert_eq!(anas(), [true]);
    let_pass(&world, TimeDelta::hours(25)).await;
    assert_eq!(google.state().held(), BTreeSet::from([own]));
}

#[tokio::test]
async fn a_grant_that_was_imported_before_provisioning_was_turned_on_is_ours_too() {
    for extensions in [0, 2] {
        import_and_extend_before_provisioning(extensions).await;
    }
}

async fn import_and_extend_before_provisioning(extensions: usize) {
    let (world, center) = set_up().await;
    let mut recording = fake_center::provider();
    recording["provisioning"].take();
    world.admin().put(&provider_path(), recording).await.ok();
    center.state().held.insert(access(PROD, "ana", "Read"));
    let listed = json!([{"account_id": address("ana"), "resource_id": "prod", "role": "viewer"}]);
    import(
        &world,
        json!({"grants": listed, "options": {"duration": "2h"}}),
    )
    .await;
    for _ in 0..extensions {
        let again = with(entry("prod"), json!({"options": {"duration": "2h"}}));
        let body = json!({"resources": [again]});
        world.user("ana").post("/appeals", body).await.ok();
    }
    world
        .admin()
        .put(&provider_path(), fake_center::provider())
        .await
        .ok();
    let_pass(&world, A_MINUTE).await;
    assert_eq!(center.state().held.len(), 1);
    let_pass(&world, TimeDelta::hours(2)).await;
    assert_eq!(center.state().held, BTreeSet::new());
}

/// Leaves an imported grant in a table that has the resource `wiki`.
pub async fn store_examples(world: &World) {
    let listed = json!([{"account_id": address("gus"), "resource_id": "wiki", "role": "viewer"}]);
    assert_eq!(
        imported(&import(world, json!({"grants": listed})).await),
        ["gus viewer wiki"]
    );
}

#[tokio::test]
async fn an_old_list_does_not_undo_a_revoke() {
    let world = World::new().await;
    world.add_catalog("tools", automatic(), &["wiki"]).await;
    store_examples(&world).await;
    let grant = text(&world.admin().all("/grants", "grants").await[0]["id"]);
    world.admin().revoke(&grant).await.ok();
    let listed = json!([{"account_id": address("gus"), "resource_id": "wiki", "role": "viewer"}]);
    assert_skipped(
        &import(&world, json!({"grants": listed})).await,
        "gus",
        "has ended here",
    );
}
