use std::collections::BTreeSet;

use chrono::TimeDelta;
use serde_json::json;

use super::fake_google::{self, FakeGoogle, ORDERS, RESOURCES, ROBOT, SALES, VIEWER};
use super::{TargetFault, provider_path};
use crate::tests::support::*;

const A_MINUTE: TimeDelta = TimeDelta::minutes(1);

pub async fn set_up() -> (World, FakeGoogle) {
    let world = World::new().await;
    let google = fake_google::start(&world).await;
    (
        world
            .provision(&google.url, fake_google::provider(), &RESOURCES)
            .await,
        google,
    )
}

async fn give_and_take_everywhere(world: &World, google: &FakeGoogle) {
    for [id, _, urn] in RESOURCES {
        let grant = world.provisioned_grant("ana", id, "editor", "24h").await;
        let end = text(&world.expect_status(&grant, "active").await["expiration_date"]);
        let held = google.state().held();
        assert_eq!(held.len(), 2, "{urn}");
        for access in held {
            let has_condition = urn != ORDERS && access.what != "roles/viewer";
            assert_eq!(
                access.condition,
                has_condition.then(|| format!("request.time < timestamp('{}Z')", &end[..19])),
                "{urn}"
            );
        }
        let extension = world.provisioned_grant("ana", id, "editor", "48h").await;
        world.sweep_after(A_MINUTE).await;
        assert_eq!(google.state().held().len(), 2, "{urn}");
        world.revoke_and_follow(&extension).await;
        world.expect_status(&extension, "inactive").await;
        assert_eq!(google.state().held(), BTreeSet::new(), "{urn}");
    }
}

#[tokio::test]
async fn each_type_gets_its_binding_with_the_grants_end_where_google_takes_one() {
    let (world, google) = set_up().await;
    give_and_take_everywhere(&world, &google).await;
}

#[tokio::test]
async fn a_service_accounts_key_signs_in_too() {
    let (world, _google) = set_up().await;
    let mut provider = fake_google::provider();
    provider["provisioning"]["credentials"] = "${secret:google-key}".into();
    world.admin().put(&provider_path(), provider).await.ok();
    world
        .expect_status(
            &world
                .provisioned_grant("ana", "sales", "viewer", "1h")
                .await,
            "active",
        )
        .await;
}

#[tokio::test]
async fn standing_access_stays_whatever_its_spelling_and_another_writer_loses_nothing() {
    let (world, google) = set_up().await;
    let standing = BTreeSet::from(
        [(SALES, "READER"), (ORDERS, VIEWER)]
            .map(|(urn, role)| google.state().add_by_hand(urn, role, "ana@example.com")),
    );
    for resource in ["sales", "orders"] {
        google
            .state()
            .faults
            .next
            .push_back(("write", TargetFault::Conflict));
        let grant = world
            .provisioned_grant("ana", resource, "editor", "0h")
            .await;
        world.expect_status(&grant, "active").await;
        world.revoke_and_follow(&grant).await;
        assert_mentions(
            &text(&world.expect_status(&grant, "inactive").await["provisioning_note"]),
            &["there before"],
        );
    }
    assert_eq!(google.state().held(), standing);
    assert_eq!(google.state().others.len(), 2);
}

#[tokio::test]
async fn an_unknown_member_blocks_no_one_else_whether_or_not_google_names_it() {
    for (names_it, status) in [(true, 400), (false, 400), (true, 404)] {
        let (world, google) = set_up().await;
        google.state().names_unknown_members = names_it;
        google.state().unknown_member_status = status;
        let revoked = world
            .provisioned_grant("lee", "sales", "viewer", "24h")
            .await;
        world.admin().revoke(&revoked).await.ok();
        let mut grants = Vec::new();
        for person in ["ana", "bob", "ghost", "kim", "max"] {
            grants.push((person, world.give(person, "sales", "viewer", "24h").await));
        }
        world.follow_stream().await;
        world.expect_status(&revoked, "inactive").await;
        for _ in 0..3 {
            world.sweep_after(A_MINUTE).await;
        }
        for (person, grant) in grants {
            world
                .expect_status(
                    &grant,
                    if person == "ghost" {
                        "failed"
                    } else {
                        "active"
                    },
                )
                .await;
        }
    }
}

#[tokio::test]
async fn an_alias_is_removed_under_the_address_that_google_stored() {
    for (resource, duration) in [("sales", "24h"), ("sales", "0h"), ("orders", "24h")] {
        let (world, google) = set_up().await;
        let bobs = world
            .give("alias-of-bob", resource, "viewer", duration)
            .await;
        let kims = world
            .provisioned_grant("alias-of-kim", resource, "viewer", duration)
            .await;
        world.sweep_after(A_MINUTE).await;
        world.expect_status(&kims, "active").await;
        world.skip(A_MINUTE);
        world.revoke_and_follow(&bobs).await;
        let left: Vec<_> = google
            .state()
            .held()
            .into_iter()
            .map(|access| access.who)
            .collect();
        assert_eq!(left, [address("kim")], "{resource} for {duration}");
    }
}

#[tokio::test]
async fn an_aliass_end_does_not_cut_off_a_grant_to_the_primary_address() {
    let (world, google) = set_up().await;
    let as_alias = world
        .provisioned_grant("alias-of-bob", "orders", "viewer", "24h")
        .await;
    let as_himself = world
        .provisioned_grant("bob", "orders", "viewer", "24h")
        .await;
    world.revoke_and_follow(&as_alias).await;
    assert_eq!(google.state().held().len(), 1);
    world.revoke_and_follow(&as_himself).await;
    assert_eq!(google.state().held(), BTreeSet::new());
}

#[tokio::test]
async fn a_deleted_account_is_removed_too_so_that_restoring_it_gives_nothing_back() {
    let (world, google) = set_up().await;
    let grant = world
        .provisioned_grant("bob", "orders", "viewer", "24h")
        .await;
    {
        let mut google = google.state();
        let binding = &mut google.policies.get_mut(ORDERS).unwrap().entries[0];
        *binding = binding
            .to_string()
            .replace("user:bob@example.com", "deleted:user:bob@example.com?uid=7")
            .parse()
            .unwrap();
    }
    world.revoke_and_follow(&grant).await;
    assert_eq!(google.state().held(), BTreeSet::new());
}

#[tokio::test]
async fn many_grants_are_batched_within_the_rate_limit_and_the_condition_budget() {
    let (world, google) = set_up().await;
    for number in 0..120 {
        world
            .give(&format!("p{number}"), "sales", "viewer", "24h")
            .await;
        if number % 10 == 0 {
            world.follow_stream().await;
        }
    }
    world.follow_stream().await;
    world.sweep_after(A_MINUTE).await;
    let held = google.state().held();
    assert_eq!(
        (
            held.len(),
            held.iter()
                .filter(|access| access.condition.is_some())
                .count()
        ),
        (120, 89)
    );
    let google = google.state();
    assert!(
        google.writes <= 13 && google.rate_limited == 0,
        "{} writes",
        google.writes
    );
}

#[tokio::test]
async fn an_accounts_type_must_agree_with_its_address() {
    let (world, google) = set_up().await;
    let eve = world.user("eve");
    let ask = |id: &str, kind: &str| {
        eve.post(
            "/appeals",
            with(
                request(&["sales"]),
                json!({"account_id": id, "account_type": kind}),
            ),
        )
    };
    for (id, kind) in [
        ("eve@example.com", "service_account"),
        (ROBOT, "group"),
        ("allUsers", "group"),
        ("eve@gserviceaccount.com.example.com", "service_account"),
    ] {
        ask(id, kind).await.refused(400, "CANNOT_BE_PROVISIONED");
    }
    ask(ROBOT, "serviceAccount").await.ok();
    ask("data@example.com", "group").await.ok();
    world.follow_stream().await;
    let entries = json!(google.state().policies[SALES].entries).to_string();
    assert_mentions(
        &entries,
        &[
            &format!(r#""userByEmail":"{ROBOT}""#),
            r#""groupByEmail":"data@example.com""#,
        ],
    );
}

#[tokio::test]
#[ignore = "writes our requests down for tests/outside/google_requests.py"]
async fn record_requests() {
    let (world, google) = set_up().await;
    give_and_take_everywhere(&world, &google).await;
    let mut provider = fake_google::provider();
    provider["provisioning"]["discover"] = true.into();
    world.admin().put(&provider_path(), provider).await.ok();
    for action in ["discover", "check"] {
        world
            .admin()
            .post(&format!("{}/{action}", provider_path()), json!({}))
            .await
            .ok();
    }
    google
        .state()
        .cloud_identity
        .set_group("sre", &["ana"], &[]);
    let source = json!({"provider_urn": "main", "name": address("sre")});
    world.put_group("sre", json!({"source": source})).await;
    let file = std::env::var("GOOGLE_REQUESTS").expect("GOOGLE_REQUESTS names the file to write");
    std::fs::write(file, json!(google.state().requests).to_string()).unwrap();
}

#[tokio::test]
async fn an_extension_that_cannot_be_added_keeps_the_binding_that_it_extends() {
    let (world, google) = set_up().await;
    let old = world
        .provisioned_grant("ana", "sales", "viewer", "24h")
        .await;
    let held = google.state().held();
    google
        .state()
        .faults
        .next
        .extend([("write", TargetFault::Denied); 2]);
    let extension = world
        .provisioned_grant("ana", "sales", "viewer", "48h")
        .await;
    world.sweep_after(TimeDelta::seconds(5)).await;
    world.expect_status(&extension, "failed").await;
    world.expect_status(&old, "active").await;
    assert_eq!(google.state().held(), held);
    world.revoke_and_follow(&extension).await;
    world.expect_status(&old, "inactive").await;
    assert_eq!(google.state().held(), BTreeSet::new());
}

#[tokio::test]
async fn a_role_that_we_may_not_grant_blocks_no_removal() {
    let (world, google) = set_up().await;
    let revoked = world
        .provisioned_grant("ana", "acme", "viewer", "24h")
        .await;
    google.state().forbidden_role = Some("roles/browser");
    let refused = world.give("bob", "acme", "editor", "24h").await;
    world.revoke_and_follow(&revoked).await;
    world.expect_status(&revoked, "inactive").await;
    world.expect_status(&refused, "failed").await;
}

#[tokio::test]
async fn a_deleted_account_of_the_same_address_is_neither_taken_for_access_nor_removed() {
    let (world, google) = set_up().await;
    let before = google.state().policies[ORDERS].entries.clone();
    let grant = world
        .provisioned_grant("old", "orders", "viewer", "24h")
        .await;
    assert_eq!(google.state().held().len(), 1);
    world.revoke_and_follow(&grant).await;
    assert_eq!(
        fake_google::accesses(ORDERS, &google.state().policies[ORDERS].entries).len(),
        list(&before[0]["members"]).len()
    );
    assert_eq!(google.state().held(), BTreeSet::new());
}

#[tokio::test]
async fn a_grant_that_follows_a_permanent_one_gets_its_end_even_if_the_first_read_fails() {
    let (world, google) = set_up().await;
    world
        .provisioned_grant("ana", "sales", "viewer", "0h")
        .await;
    google
        .state()
        .faults
        .next
        .push_back(("read", TargetFault::ServerError));
    world
        .provisioned_grant("ana", "sales", "viewer", "24h")
        .await;
    world.sweep_after(A_MINUTE).await;
    let held = google.state().held();
    assert!(
        held.len() == 1 && held.iter().all(|access| access.condition.is_some()),
        "{held:?}"
    );
}

async fn set_expiry_conditions(world: &World, are_used: bool) {
    let mut provider = fake_google::provider();
    provider["provisioning"]["expiry_conditions"] = are_used.into();
    world.admin().put(&provider_path(), provider).await.ok();
}

#[tokio::test]
async fn without_expiry_conditions_a_binding_is_plain_and_we_end_it() {
    let (world, google) = set_up().await;
    set_expiry_conditions(&world, false).await;
    for [id, ..] in RESOURCES {
        world.provisioned_grant("ana", id, "editor", "1h").await;
    }
    let held = google.state().held();
    assert_eq!(held.len(), 2 * RESOURCES.len());
    assert!(held.iter().all(|access| access.condition.is_none()));
    world.sweep_after(TimeDelta::hours(1)).await;
    assert_eq!(google.state().held(), BTreeSet::new());
}

#[tokio::test]
async fn switching_expiry_conditions_leaves_no_binding_behind() {
    for at_first in [true, false] {
        let (world, google) = set_up().await;
        set_expiry_conditions(&world, at_first).await;
        let revoked = world
            .provisioned_grant("ana", "sales", "viewer", "24h")
            .await;
        let retried = world
            .provisioned_grant("bob", "sales", "viewer", "24h")
            .await;
        world
            .provisioned_grant("kim", "sales", "viewer", "24h")
            .await;

        set_expiry_conditions(&world, !at_first).await;
        world.sweep_after(A_MINUTE).await;
        let retry = json!({"grant_ids": [retried]});
        world.admin().post("/provisioning/retry", retry).await.ok();
        world
            .provisioned_grant("kim", "sales", "viewer", "48h")
            .await;
        world.revoke_and_follow(&revoked).await;
        world.sweep_after(A_MINUTE).await;
        let held = Vec::from_iter(google.state().held());
        let holders: Vec<_> = held.iter().map(|access| access.who.clone()).collect();
        assert_eq!(holders, ["bob", "kim"].map(address), "{at_first}");
        assert_eq!(held[1].condition.is_some(), !at_first);

        world.sweep_after(TimeDelta::hours(48)).await;
        assert_eq!(google.state().held(), BTreeSet::new(), "{at_first}");
    }
}

#[tokio::test]
async fn a_refusal_that_only_the_details_explain_fails_that_member_and_role_alone() {
    let (world, google) = set_up().await;
    let mut provider = fake_google::provider();
    provider["resources"][2]["roles"][1]["permissions"] = json!(["roles/owner"]);
    world.admin().put(&provider_path(), provider).await.ok();
    let refused = world.give("outsider", "acme", "editor", "24h").await;
    let others = [
        world.give("outsider", "acme", "viewer", "24h").await,
        world.give("ana", "acme", "editor", "24h").await,
    ];
    world.follow_stream().await;
    assert_mentions(
        &text(&world.expect_status(&refused, "failed").await["provisioning_error"]),
        &["MUST_INVITE", "outsider@example.com", "roles/owner"],
    );
    for grant in others {
        world.expect_status(&grant, "active").await;
    }
    assert_eq!(google.state().writes, 2);
}

#[tokio::test]
async fn a_read_is_repeated_after_a_dropped_connection_but_a_write_stays_in_doubt() {
    let (world, google) = set_up().await;
    let lost = ["read", "write"].map(|call| (call, TargetFault::ReplyLost));
    google.state().faults.next.extend(lost);
    let grant = world
        .provisioned_grant("ana", "orders", "viewer", "24h")
        .await;
    world.expect_status(&grant, "pending").await;
    assert_eq!(google.state().held().len(), 1);
    world.sweep_after(A_MINUTE).await;
    world.revoke_and_follow(&grant).await;
    assert_eq!(google.state().held(), BTreeSet::new());
}

#[tokio::test]
async fn a_deleted_account_is_removed_from_a_dataset_whichever_field_holds_it() {
    for field in ["userByEmail", "iamMember"] {
        let (world, google) = set_up().await;
        let grant = world
            .provisioned_grant("bob", "sales", "viewer", "0h")
            .await;
        let mut entries = fake_google::foreign_entries(SALES);
        entries.push(json!({"role": "READER", field: "deleted:user:bob@example.com?uid=7"}));
        google.state().policies.get_mut(SALES).unwrap().entries = entries;
        world.revoke_and_follow(&grant).await;
        let left = google.state().policies[SALES].entries.clone();
        assert_eq!(left, fake_google::foreign_entries(SALES), "{field}");
    }
}

#[tokio::test]
async fn the_tables_of_a_linked_or_external_dataset_are_not_discovered() {
    for dataset_type in ["LINKED", "EXTERNAL"] {
        let world = World::new().await;
        let google = fake_google::start(&world).await;
        let mut provider = fake_google::provider();
        provider["provisioning"]["discover"] = true.into();
        let world = world.provision(&google.url, provider, &[]).await;
        let discovered_in_bigquery = async || {
            let path = format!("{}/discover", provider_path());
            assert_eq!(
                world.admin().post(&path, json!({})).await.ok()["finished"],
                true
            );
            let listed = world.admin().get("/resources").await.ok();
            let urns = each(&listed["resources"], "/urn").into_iter();
            BTreeSet::from_iter(urns.filter(|urn| urn.contains(':')))
        };
        assert_eq!(
            discovered_in_bigquery().await,
            [SALES, ORDERS].map(String::from).into()
        );
        google.state().policies.get_mut(SALES).unwrap().dataset_type = Some(dataset_type);
        assert_eq!(discovered_in_bigquery().await, [SALES.to_owned()].into());
    }
}

fn rename(google: &FakeGoogle, urn: &str, old: &str, new: &str) {
    for entry in &mut google.state().policies.get_mut(urn).unwrap().entries {
        *entry = entry.to_string().replace(old, new).parse().unwrap();
    }
}

#[tokio::test]
async fn a_renamed_user_is_removed_or_else_the_grant_says_that_the_access_may_remain() {
    for ([resource, _, urn], duration, has_condition) in [
        (RESOURCES[0], "24h", true),
        (RESOURCES[0], "0h", false),
        (RESOURCES[1], "24h", false),
        (RESOURCES[2], "24h", false),
    ] {
        for held_for in [TimeDelta::zero(), TimeDelta::hours(1)] {
            let (world, google) = set_up().await;
            let grant = world
                .provisioned_grant("bob", resource, "viewer", duration)
                .await;
            world.skip(held_for);
            rename(&google, urn, "bob@", "robert@");
            world.revoke_and_follow(&grant).await;
            world.sweep_after(A_MINUTE * 3).await;
            let note =
                world.expect_status(&grant, "inactive").await["provisioning_note"].to_string();
            let stays = !google.state().held().is_empty();
            assert_eq!(
                [stays, note.contains("new address")],
                [!has_condition; 2],
                "{urn}: {note}"
            );
        }
    }
}

#[tokio::test]
async fn the_note_about_a_renamed_user_outlasts_a_failing_removal_of_the_same_grant() {
    let (world, google) = set_up().await;
    let grant = world
        .provisioned_grant("bob", "acme", "editor", "24h")
        .await;
    world.skip(TimeDelta::hours(1));
    rename(&google, fake_google::PROJECT, "bob@", "robert@");
    google
        .state()
        .faults
        .next
        .push_back(("write", TargetFault::Denied));
    world.revoke_and_follow(&grant).await;
    let unremoved = world.expect_status(&grant, "active").await;
    assert_mentions(&text(&unremoved["provisioning_error"]), &["403"]);
    world.sweep_after(A_MINUTE * 3).await;
    let removed = world.expect_status(&grant, "inactive").await;
    assert_mentions(&text(&removed["provisioning_note"]), &["new address"]);
}

#[tokio::test]
async fn a_member_that_is_certainly_gone_gets_no_note() {
    let (world, google) = set_up().await;
    let by_hand = world
        .provisioned_grant("bob", "acme", "viewer", "24h")
        .await;
    let by_us = world
        .provisioned_grant("bob", "orders", "viewer", "24h")
        .await;
    world.skip(TimeDelta::hours(1));
    let project = fake_google::PROJECT;
    google.state().policies.get_mut(project).unwrap().entries =
        fake_google::foreign_entries(project);
    world.revoke_and_follow(&by_hand).await;
    google
        .state()
        .faults
        .next
        .push_back(("write", TargetFault::ReplyLost));
    world.revoke_and_follow(&by_us).await;
    world.sweep_after(A_MINUTE * 10).await;
    for grant in [by_hand, by_us] {
        let note = world.expect_status(&grant, "inactive").await["provisioning_note"].take();
        assert_eq!(note.as_str().unwrap_or_default(), "");
    }
}
