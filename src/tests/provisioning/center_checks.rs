//! What `provisioning check` finds in Identity Center, and that a role from the first released template still works.

use std::collections::BTreeSet;
use std::time::Duration;

use serde_json::{Value, json};

use super::identity_center::set_up;
use super::{TargetFault, provider_path};
use crate::tests::support::*;

async fn check(world: &World) -> Value {
    let path = format!("{}/check", provider_path());
    world.admin().post(&path, json!({})).await.ok()
}

/// The status, name and detail of each check that is not ok.
async fn findings(world: &World) -> Vec<String> {
    let report = check(world).await;
    let findings = list(&report["checks"])
        .iter()
        .filter(|check| check["status"] != "ok");
    findings
        .map(|check| {
            ["status", "name", "detail"]
                .map(|field| text(&check[field]))
                .join(" ")
        })
        .collect()
}

#[tokio::test]
async fn the_released_role_still_provisions_and_the_check_names_the_rights_that_it_lacks() {
    let (world, center) = set_up().await;
    center.state().has_released_role = true;
    let [users, addresses, groups, accounts, drift @ ..] = &findings(&world).await[..] else {
        panic!("{:?}", findings(&world).await);
    };
    assert_mentions(users, &["warning", "identitystore:ListUsers"]);
    assert_mentions(addresses, &["warning", "identitystore:DescribeUser"]);
    assert_mentions(groups, &["warning", "identitystore:GetGroupId"]);
    assert_mentions(
        accounts,
        &["warning", "sso:ListAccountsForProvisionedPermissionSet"],
    );
    assert_mentions(
        &drift.concat(),
        &[
            "warning drift give the role sso:ListPermissionSetsProvisionedToAccount",
            "warning drift give the role identitystore:DescribeGroup",
            "warning drift give the role identitystore:ListGroupMemberships",
        ],
    );

    for resource in ["prod", "on-call"] {
        let grant = world
            .provisioned_grant("ana", resource, "editor", "1h")
            .await;
        world.expect_status(&grant, "active").await;
        world.revoke_and_follow(&grant).await;
        world.expect_status(&grant, "inactive").await;
    }
    assert_eq!(center.state().held, BTreeSet::new());

    center.state().spellings.push(("bob", "Bob@example.com"));
    let grant = world.provisioned_grant("bob", "prod", "viewer", "1h").await;
    let error = text(&world.expect_status(&grant, "failed").await["provisioning_error"]);
    assert_mentions(&error, &["no user", "identitystore:ListUsers"]);
}

#[tokio::test]
async fn an_identity_store_that_the_role_cannot_read_fails_the_check() {
    let (world, center) = set_up().await;
    center
        .state()
        .faults
        .always
        .push(("GetUserId", TargetFault::Denied));
    assert_mentions(
        &findings(&world).await.concat(),
        &["failed identity store", "AccessDenied"],
    );
}

#[tokio::test]
async fn a_permission_set_in_the_management_account_fails_the_check_with_either_role() {
    let (world, center) = set_up().await;
    center.state().sets_in_management_account.push("Write");
    for has_released_role in [false, true] {
        center.state().has_released_role = has_released_role;
        let findings = findings(&world).await.concat();
        assert_mentions(&findings, &["failed management account", "a copy of Write"]);
    }
}

#[tokio::test]
async fn a_permission_set_that_no_group_has_gets_a_warning() {
    let (world, center) = set_up().await;
    center.state().has_only_users = true;
    assert_mentions(
        &findings(&world).await.concat(),
        &["warning last assignment", "Write", "empty group"],
    );
}

#[tokio::test]
async fn a_check_continues_to_read_names_where_the_last_one_stopped() {
    let (world, center) = set_up().await;
    center.state().more_sets = 500;
    center.state().has_full_pages = true;
    center.set_latency(Duration::from_millis(100));
    let mut calls = 1;
    while check(&world).await["call_again"] == true {
        calls += 1;
        assert!(calls < 5);
    }
    assert!(calls > 1);
    assert_eq!(findings(&world).await, Vec::<String>::new());
    assert!(center.state().count("DescribePermissionSet") < 520);
}
