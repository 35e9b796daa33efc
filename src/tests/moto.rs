//! A second opinion, from moto's DynamoDB, EventBridge and Identity Center. `.ci/run` starts moto and runs these.

use std::sync::Arc;

use chrono::TimeDelta;
use serde_json::{Value, json};

use super::conformance::{CREATE, cases, replay};
use super::events::on_bus;
use super::groups::{people, source};
use super::provisioning::drift::findings;
use super::provisioning::fake_center::PROD;
use super::provisioning::import::{from_provider, import, imported};
use super::provisioning::{provider_path, provider_with};
use super::support::mocks::{call_aws, call_aws_in};
use super::support::*;
use crate::integrations::http::Http;
use crate::local::engine;

fn moto() -> String {
    format!(
        "http://127.0.0.1:{}",
        std::env::var("MOTO_PORT").expect("MOTO_PORT is the port of a moto_server")
    )
}

#[tokio::test]
#[ignore = "needs moto"]
async fn the_create_cases_pass_on_motos_dynamodb() {
    clock::use_real_time();
    let (world, mut cases) = (World::new().await, cases(CREATE));
    // Moto does not keep transactions apart, so it cannot judge a race.
    cases.retain(|case| {
        list(&case["steps"])
            .iter()
            .all(|step| step.get("at_once").is_none())
    });
    for case in cases {
        // A table each, because moto copies the whole of it for every item of a transaction.
        let table = engine::table(&moto(), Http::new().unwrap(), &crate::domain::new_id()).unwrap();
        table.create_if_missing().await.unwrap();
        replay(&world.instance(|app| app.table = Arc::new(table)), &[case]).await;
    }
    assert_eq!(world.items().await.len(), 0);
}

#[tokio::test]
#[ignore = "needs moto"]
async fn a_rule_on_motos_eventbridge_delivers_the_waiting_step() {
    clock::use_real_time();
    let url = moto();
    let events = async |operation: &str, body| {
        call_aws(&url, "events", &format!("AWSEvents.{operation}"), &body).await
    };
    let queues = async |operation: &str, body| {
        call_aws(&url, "sqs", &format!("AmazonSQS.{operation}"), &body).await
    };
    let queue = queues("CreateQueue", json!({"QueueName": "approvers"})).await["QueueUrl"].take();
    let pattern = json!({"source": ["appeals"], "detail-type": ["step.waiting"]}).to_string();
    let target = json!({"Id": "queue", "Arn": "arn:aws:sqs:us-east-1:123456789012:approvers"});
    events("CreateEventBus", json!({"Name": "appeals"})).await;
    events(
        "PutRule",
        json!({"Name": "notify", "EventBusName": "appeals", "EventPattern": pattern}),
    )
    .await;
    events(
        "PutTargets",
        json!({"Rule": "notify", "EventBusName": "appeals", "Targets": [target]}),
    )
    .await;

    let world = World::under(one_step()).await;
    let id = world.user("ana").appeal("sales").await;
    on_bus(&world, &url).follow_stream().await;
    let received = queues(
        "ReceiveMessage",
        json!({"QueueUrl": queue, "MaxNumberOfMessages": 10}),
    )
    .await;
    let [message] = &each(&received["Messages"], "/Body")[..] else {
        panic!("{received}")
    };
    let detail = message.parse::<Value>().unwrap()["detail"].take();
    assert_eq!(
        json!([detail["id"], detail["approvers"]]),
        json!([format!("{id}:2"), [address("lee"), address("kim")]])
    );
}

#[tokio::test]
#[ignore = "needs moto"]
async fn motos_identity_center_follows_grants_and_keeps_a_standing_assignment() {
    clock::use_real_time();
    let url = moto();
    let call = async |service: &str, target: String, body: Value| {
        call_aws(&url, service, &target, &body).await
    };
    let organizations = async |operation: &str, body| {
        call(
            "organizations",
            format!("AWSOrganizationsV20161128.{operation}"),
            body,
        )
        .await
    };
    organizations("CreateOrganization", json!({"FeatureSet": "ALL"})).await;
    let created = organizations(
        "CreateAccount",
        json!({"AccountName": "Production", "Email": address("aws"), "Tags": [{"Key": "env", "Value": "production"}]}),
    )
    .await;
    let account = &created["CreateAccountStatus"]["AccountId"];
    let root = organizations("ListRoots", json!({})).await["Roots"][0]["Id"].take();
    let unit = json!({"ParentId": root, "Name": "Workloads"});
    let unit =
        organizations("CreateOrganizationalUnit", unit).await["OrganizationalUnit"]["Id"].take();
    let destination =
        json!({"AccountId": account, "SourceParentId": root, "DestinationParentId": unit});
    organizations("MoveAccount", destination).await;
    let instance =
        call("sso", "SWBExternalService.ListInstances".into(), json!({})).await["Instances"][0]
            .take();
    let sso = async |operation: &str, body| {
        call(
            "sso",
            format!("SWBExternalService.{operation}"),
            with(body, json!({"InstanceArn": instance["InstanceArn"]})),
        )
        .await
    };
    let store = async |operation: &str, body| {
        call(
            "identitystore",
            format!("AWSIdentityStore.{operation}"),
            with(
                body,
                json!({"IdentityStoreId": instance["IdentityStoreId"]}),
            ),
        )
        .await
    };
    let mut sets = Vec::new();
    for name in ["Standing", "Read", "Write"] {
        sets.push(
            sso(
                "CreatePermissionSet",
                json!({"Name": name, "SessionDuration": "PT1H"}),
            )
            .await["PermissionSet"]["PermissionSetArn"]
                .take(),
        );
    }
    let ana = json!({"UserName": "ana", "DisplayName": "Ana", "Name": {"GivenName": "Ana", "FamilyName": "Example"}, "Emails": [{"Value": address("ana")}]});
    let ana = store("CreateUser", ana).await["UserId"].take();
    let group = store("CreateGroup", json!({"DisplayName": "On call"})).await["GroupId"].take();
    let standing = json!({"TargetId": account, "TargetType": "AWS_ACCOUNT", "PermissionSetArn": sets[0], "PrincipalType": "USER", "PrincipalId": ana});
    sso("CreateAccountAssignment", standing).await;
    // How many assignments each set has, and how many members the group.
    let held = async || {
        let mut counts = Vec::new();
        for set in &sets {
            counts.push(
                list(
                    &sso(
                        "ListAccountAssignments",
                        json!({"AccountId": account, "PermissionSetArn": set}),
                    )
                    .await["AccountAssignments"],
                )
                .len(),
            );
        }
        counts.push(
            list(
                &store("ListGroupMemberships", json!({"GroupId": group})).await["GroupMemberships"],
            )
            .len(),
        );
        counts
    };

    let settings = json!({"kind": "identity_center", "region": "us-east-1", "role_arn": "arn:aws:iam::123456789012:role/appeals", "discover": true});
    let provider = provider_with(
        settings,
        &[
            ("account", &["Standing", "Read"], &["Read", "Write"]),
            ("group", &[], &[]),
        ],
    );
    let world = World::new().await.provision(&url, provider, &[]).await;
    world.sweep().await;
    let id_of = async |name: &str| {
        text(
            &world
                .admin()
                .get(&format!("/resources?name={name}"))
                .await
                .ok()["resources"][0]["id"],
        )
    };
    let production = id_of("Production").await;
    let stored = world.admin().get(&format!("/resources/{production}")).await;
    assert_eq!(
        stored.ok()["resource"]["details"]["__metadata"],
        json!({"tags": {"env": "production"}, "organizational_unit": unit, "organization_path": [root, unit]})
    );
    let check = world
        .admin()
        .post(&format!("{}/check", provider_path()), json!({}))
        .await
        .ok();
    let not_ok = list(&check["checks"])
        .iter()
        .filter(|it| it["status"] != "ok");
    let not_ok: Vec<_> = not_ok.map(|it| json!([it["name"], it["status"]])).collect();
    // No group is assigned on the account, so ending a grant could delete a permission set's role there.
    assert_eq!(not_ok, [json!(["last assignment", "warning"])], "{check}");

    world
        .provisioned_grant("ana", &production, "viewer", "1h")
        .await;
    world
        .provisioned_grant("ana", &id_of("On+call").await, "viewer", "2h")
        .await;
    let extension = world
        .provisioned_grant("ana", &production, "viewer", "2h")
        .await;
    let overlapping = world
        .provisioned_grant("ana", &production, "editor", "3h")
        .await;
    assert_eq!(held().await, [1, 1, 1, 1]);
    world.revoke_and_follow(&overlapping).await;
    world.sweep_after(TimeDelta::minutes(90)).await;
    world.expect_status(&extension, "active").await;
    assert_eq!(held().await, [1, 1, 0, 1]);
    world.sweep_after(TimeDelta::hours(1)).await;
    world.expect_status(&extension, "inactive").await;
    assert_eq!(held().await, [1, 0, 0, 0]);
}

#[tokio::test]
#[ignore = "needs moto"]
async fn a_group_is_synced_from_motos_identity_store() {
    clock::use_real_time();
    let url = moto();
    let instances = call_aws(&url, "sso", "SWBExternalService.ListInstances", &json!({})).await;
    let store = async |operation: &str, body| {
        let id = json!({"IdentityStoreId": instances["Instances"][0]["IdentityStoreId"]});
        let target = format!("AWSIdentityStore.{operation}");
        call_aws(&url, "identitystore", &target, &with(body, id)).await
    };
    let group = store("CreateGroup", json!({"DisplayName": "Site reliability"})).await;
    // More than one page of users, and of members.
    let names = people("engineer", 105);
    let mut memberships = Vec::new();
    for name in &names {
        let user = json!({"UserName": name, "DisplayName": name, "Name": {"GivenName": name, "FamilyName": "Example"}, "Emails": [{"Value": address(name)}]});
        let user = store("CreateUser", user).await;
        let member = json!({"GroupId": group["GroupId"], "MemberId": {"UserId": user["UserId"]}});
        memberships.push(store("CreateGroupMembership", member).await["MembershipId"].take());
    }

    let settings = json!({"kind": "identity_center", "region": "us-east-1", "role_arn": "arn:aws:iam::123456789012:role/appeals"});
    let provider = provider_with(settings, &[("group", &[], &[])]);
    let world = World::new().await.provision(&url, provider, &[]).await;
    world.put_group("sre", source("Site reliability")).await;
    // On a slow machine, the request leaves the sync to the sweep.
    world.sweep_after(TimeDelta::minutes(1)).await;
    assert_eq!(world.people_in("sre").await, names);
    store(
        "DeleteGroupMembership",
        json!({"MembershipId": memberships[0]}),
    )
    .await;
    world.sweep_after(TimeDelta::minutes(5)).await;
    assert_eq!(world.people_in("sre").await, names[1..]);
    assert_eq!(world.sync_alarms(), [""; 0]);
    let mistyped = world.put_group("dba", source("No such group")).await;
    assert_mentions(&text(&mistyped["error"]), &["has no group"]);
}

/// In a region of its own, because moto keeps one instance for each, and the tests run side by side.
#[tokio::test]
#[ignore = "needs moto"]
async fn standing_access_on_moto_is_reported_imported_extended_and_removed_on_time() {
    clock::use_real_time();
    let (url, region) = (moto(), "eu-west-1");
    let call = async |service: &str, target: String, body: Value| {
        call_aws_in(region, &url, service, &target, &body).await
    };
    let instance =
        call("sso", "SWBExternalService.ListInstances".into(), json!({})).await["Instances"][0]
            .take();
    let sso = async |operation: &str, body| {
        let body = with(body, json!({"InstanceArn": instance["InstanceArn"]}));
        call("sso", format!("SWBExternalService.{operation}"), body).await
    };
    let store = async |operation: &str, body| {
        let body = with(
            body,
            json!({"IdentityStoreId": instance["IdentityStoreId"]}),
        );
        call(
            "identitystore",
            format!("AWSIdentityStore.{operation}"),
            body,
        )
        .await
    };
    let set = json!({"Name": "Read", "SessionDuration": "PT1H"});
    let set = sso("CreatePermissionSet", set).await["PermissionSet"]["PermissionSetArn"].take();
    let on_account =
        json!({"TargetId": PROD, "TargetType": "AWS_ACCOUNT", "PermissionSetArn": set});
    // AWS provisions a permission set with its first assignment, and moto does not.
    sso("ProvisionPermissionSet", on_account.clone()).await;
    let mut principals = Vec::new();
    for name in ["ana", "bob", "cat"] {
        let user = json!({"UserName": name, "DisplayName": name, "Name": {"GivenName": name, "FamilyName": "Example"}, "Emails": [{"Value": address(name)}]});
        principals.push((
            name,
            "USER",
            store("CreateUser", user).await["UserId"].take(),
        ));
    }
    let group = store("CreateGroup", json!({"DisplayName": "Analysts"})).await["GroupId"].take();
    principals.push(("analysts", "GROUP", group.clone()));
    for (_, kind, id) in &principals {
        let principal = json!({"PrincipalType": kind, "PrincipalId": id});
        sso(
            "CreateAccountAssignment",
            with(on_account.clone(), principal),
        )
        .await;
    }
    let assigned = async || {
        let listed = sso(
            "ListAccountAssignments",
            json!({"AccountId": PROD, "PermissionSetArn": set}),
        )
        .await;
        let ids = each(&listed["AccountAssignments"], "/PrincipalId");
        let held = principals
            .iter()
            .filter(|(_, _, id)| ids.contains(&text(id)));
        held.map(|(name, _, _)| *name).collect::<Vec<_>>()
    };

    let settings = json!({"kind": "identity_center", "region": region});
    let provider = provider_with(settings, &[("account", &["Read"], &["Read", "Write"])]);
    let world = World::new()
        .await
        .provision(&url, provider, &[["prod", "account", PROD]])
        .await;
    world.admin().put("/policies/main", one_step()).await.ok();
    let group = format!("unmanaged group {} Read prod", text(&group));
    let user = |name| format!("unmanaged user {name} Read prod");
    assert_eq!(
        findings(&world).await,
        [group.clone(), user("ana"), user("bob"), user("cat")]
    );

    let narrowed =
        json!({"account_ids": [address("ana"), address("bob")], "options": {"duration": "24h"}});
    let done = import(&world, from_provider(narrowed)).await;
    assert_eq!(imported(&done), ["ana viewer prod", "bob viewer prod"]);
    assert_eq!(findings(&world).await, [group.clone(), user("cat")]);

    world.sweep_after(TimeDelta::hours(20)).await;
    let extension = world.user("ana").appeal("prod").await;
    world.user("lee").approve(&extension, "lead").await.ok();
    world.follow_stream().await;
    world.sweep_after(TimeDelta::minutes(235)).await;
    assert_eq!(assigned().await, ["ana", "bob", "cat", "analysts"]);
    world.sweep_after(TimeDelta::minutes(5)).await;
    assert_eq!(assigned().await, ["ana", "cat", "analysts"]);
    world.sweep_after(TimeDelta::hours(20)).await;
    assert_eq!(assigned().await, ["cat", "analysts"]);
    assert_eq!(findings(&world).await, [group, user("cat")]);
}
