//! The audit, its export, and offboarding.

use std::sync::Arc;

use chrono::{TimeDelta, Utc};
use serde_json::json;

use super::browser::{Browser, Deployment, ORIGIN};
use crate::tests::provisioning::fake_center;
use crate::tests::support::{World, automatic, each, one_step, resource, text, with};

async fn export(browser: &mut Browser, target: &str) -> (String, Vec<csv::StringRecord>) {
    let file = browser.get(target).await;
    let rows = csv::Reader::from_reader(file.html.as_bytes()).into_records();
    (
        text(&file.headers["content-disposition"]),
        rows.map(Result::unwrap).collect(),
    )
}

#[tokio::test]
async fn a_reader_finds_who_held_what_on_a_day_and_no_one_else_does() {
    let site = Deployment::under(automatic()).await;
    let world = &site.world;
    let permanent = json!({"resources": [{"id": "sales", "role": "viewer"}]});
    world
        .user("ana")
        .post("/appeals", permanent.clone())
        .await
        .ok();
    let revoked = world.user("bob").post("/appeals", permanent).await.ok();
    world.user("kim").grant("hr").await;
    world.skip(TimeDelta::days(5));
    world
        .admin()
        .revoke(&text(&revoked["appeals"][0]["grant"]["id"]))
        .await
        .ok();
    world.skip(TimeDelta::days(5));
    world.user("lee").grant("hr").await;

    let mut reader = site.signed_in("reader").await;
    let day = |days| (Utc::now() + TimeDelta::days(days)).date_naive();
    for (query, holders) in [
        (String::new(), "lee kim bob ana"),
        ("status=active".into(), "lee ana"),
        ("account=BOB@example.com".into(), "bob"),
        ("q=SAL".into(), "bob ana"),
        ("resource=acme:hr".into(), "lee kim"),
        ("role=VIEW&q=hr".into(), "lee kim"),
        ("role=editor".into(), ""),
        (format!("from={0}&to={0}", day(3)), "bob ana"),
        (format!("from={}", day(7)), "lee ana"),
    ] {
        let shown = reader.get(&format!("/ui/audit?{query}")).await;
        assert_eq!(shown.all("<bdi>([a-z]+)@").join(" "), holders, "{query}");
        shown.hides(&["Offboard", "Reason"]);
        let (name, rows) = export(&mut reader, &format!("/ui/audit/export?{query}")).await;
        let accounts: Vec<_> = rows
            .iter()
            .map(|row| row[0].replace("@example.com", ""))
            .collect();
        assert_eq!(
            (&*accounts.join(" "), name.contains("incomplete")),
            (holders, false)
        );
    }
    for person in ["ana", "provisioner"] {
        let mut browser = site.signed_in(person).await;
        for target in [
            "/ui/audit",
            "/ui/audit?of=appeals",
            "/ui/audit/export",
            "/ui/offboard",
        ] {
            assert_eq!(
                browser.get(target).await.status,
                403,
                "{person} at {target}"
            );
        }
    }
}

/// The accounts that the screen lists, which must be those that its export has.
async fn holders(browser: &mut Browser, query: &str) -> String {
    let shown = browser.get(&format!("/ui/audit?{query}")).await;
    let shown = shown.all("<bdi>([a-z.]+)@");
    let (_, rows) = export(browser, &format!("/ui/audit/export?{query}")).await;
    let exported = rows.iter().map(|row| row[0].replace("@example.com", ""));
    assert_eq!(shown, exported.collect::<Vec<_>>(), "{query}");
    shown.join(" ")
}

#[tokio::test]
async fn a_resource_is_audited_by_identity_whatever_it_or_anything_else_is_called() {
    let site = Deployment::under(automatic()).await;
    let (world, admin) = (&site.world, site.world.admin());
    world.add_catalog("other", automatic(), &["wiki"]).await;
    let twin = json!({"id": "twin", "name": "Twin"});
    let twin = with(resource("other", "sales"), twin);
    admin.post("/resources", twin).await.ok();
    for (person, resource) in [("ana", "sales"), ("bob", "twin"), ("sales.lead", "hr")] {
        world.user(person).grant(resource).await;
    }
    let renamed = json!({"name": "Revenue"});
    admin.put("/resources/sales", renamed).await.ok();
    admin.send("DELETE", "/resources/hr", "").await.ok();

    let mut reader = site.signed_in("reader").await;
    for (query, expected) in [
        ("q=revenue", "ana"),
        ("q=sales", "ana"),
        ("resource=twin", "bob"),
        ("q=Revenue&picked=sales", "ana"),
        ("q=Twin&picked=sales", "bob"),
        ("q=&picked=sales", "sales.lead bob ana"),
        ("q=me:h", "sales.lead"),
    ] {
        assert_eq!(holders(&mut reader, query).await, expected, "{query}");
        let appeals = reader.get(&format!("/ui/audit?of=appeals&{query}")).await;
        assert_eq!(appeals.all("<bdi>([a-z.]+)@").join(" "), expected);
    }
    let shown = reader.get("/ui/audit?q=revenue").await;
    shown.shows(&["viewer on Revenue", "acme:sales", "Then called sales"]);
    for path in ["/ui/audit", "/ui/audit/export"] {
        let shown = reader.get(&format!("{path}?q=acme:sales")).await;
        shown.shows(&["Which resource"]).hides(&["ana@", "bob@"]);
        let twin = shown.link("<bdi>Twin").unwrap();
        assert_eq!(twin, "/ui/audit?resource=twin");
        let shown = reader.get(&format!("{path}?q=payroll")).await;
        shown.shows(&["No such resource"]);
    }
}

#[tokio::test]
async fn the_tabs_keep_the_filters() {
    let site = Deployment::under(automatic()).await;
    let mut reader = site.signed_in("reader").await;
    let query = "account=ana&q=sales&role=viewer&status=active&from=2020-01-01&to=2040-01-01";
    let grants = reader.get(&format!("/ui/audit?{query}")).await;
    let appeals = reader.get(&grants.link("Appeals<").unwrap()).await;
    appeals.shows(&["Asked from"]);
    let again = reader.get(&appeals.link("Grants<").unwrap()).await;
    for name in ["account", "q", "picked", "role", "from", "to"] {
        assert_eq!(appeals.values_of(name), grants.values_of(name));
        assert_eq!(again.values_of(name), grants.values_of(name));
    }
    assert_eq!(again.all(r#"value="(\w+)" selected"#), ["active"]);
}

#[tokio::test]
async fn days_count_access_until_it_was_really_removed() {
    let center = fake_center::start().await;
    let (provider, resources) = (fake_center::provider(), &fake_center::RESOURCES);
    let world = World::new().await;
    let world = world.provision(&center.url, provider, resources).await;
    let grant = world.provisioned_grant("ana", "prod", "viewer", "1h").await;
    // Nothing follows the stream, so the removal does not happen.
    world.admin().revoke(&grant).await.ok();
    world.skip(TimeDelta::days(5));
    let site = Deployment::on(world.clone()).await;
    let from = |days| format!("from={}", (Utc::now() + TimeDelta::days(days)).date_naive());
    let mut reader = site.signed_in("reader").await;
    assert_eq!(holders(&mut reader, &from(3)).await, "ana");
    assert_eq!(holders(&mut reader, &from(7)).await, "ana");

    world.follow_stream().await;
    world.sweep_after(TimeDelta::minutes(5)).await;
    world.expect_status(&grant, "inactive").await;
    assert_eq!(holders(&mut reader, &from(3)).await, "ana");
    assert_eq!(holders(&mut reader, &from(7)).await, "");
    let (_, rows) = export(&mut reader, "/ui/audit/export").await;
    assert!(rows[0][21][..10] > rows[0][11][..10], "{rows:?}");
}

#[tokio::test]
async fn the_export_names_its_filters_and_says_how_each_grant_ended() {
    let site = Deployment::under(automatic()).await;
    let (world, ana) = (&site.world, site.world.user("ana"));
    ana.grant("sales").await;
    world.skip(TimeDelta::days(2));
    ana.grant("sales").await;
    ana.revoke(&ana.grant("sales").await).await.ok();
    ana.grant("sales").await;

    let mut reader = site.signed_in("reader").await;
    let target = "/ui/audit/export?account=ana@example.com&q=sales&from=2020-01-01";
    let (name, rows) = export(&mut reader, target).await;
    let filters = "_account-ana@example.com_resource-sales-main_from-2020-01-01.csv";
    assert!(name.contains(filters), "{name}");
    let statuses: Vec<_> = rows.iter().map(|row| [&row[8], &row[20]]).collect();
    let expected = [
        ["active", "active"],
        ["inactive", "revoked"],
        ["inactive", "replaced"],
        ["inactive", "expired"],
    ];
    assert_eq!(statuses, expected);
    let released = "\u{feff}account_id,account_type,role,resource_name,resource_urn,resource_type,\
        provider_type,provider_urn,status,status_in_provider,began_at,ends_at,revoked_by,revoke_reason,\
        owner,created_by,grant_id,appeal_id,left_in_place,provisioning_note,phase,removed_at,resource_id,\
        current_resource_name,role_name,";
    assert!(reader.get(target).await.html.starts_with(released));
}

#[tokio::test]
async fn no_cell_runs_as_a_formula() {
    let site = Deployment::under(automatic()).await;
    let cases = [
        ("=1+1", "'=1+1"),
        ("@SUM(1)", "'@SUM(1)"),
        ("\t -2", "\t '-2"),
        ("a;+1\n\"=2", "a;'+1\n\"'=2"),
        ("well-kept, a=b", "well-kept, a=b"),
    ];
    for (reason, _) in cases {
        let grant = site.world.user("-ana").grant("sales").await;
        let path = format!("/grants/{grant}/revoke");
        site.world
            .admin()
            .put(&path, json!({"reason": reason}))
            .await
            .ok();
    }
    let (_, rows) = export(&mut site.signed_in("reader").await, "/ui/audit/export").await;
    let reasons: Vec<_> = rows.iter().rev().map(|row| &row[13]).collect();
    assert_eq!(reasons, cases.map(|(_, cell)| cell));
    assert_eq!(&rows[0][0], "'-ana@example.com");
}

#[tokio::test]
async fn an_incomplete_export_says_so_and_links_to_the_rest() {
    let site = Deployment::under(automatic()).await;
    for number in 0..46 {
        site.world.user(&format!("p{number}")).grant("sales").await;
    }
    // A low limit makes each page of the list nearly empty.
    let site = site.changed(|app| Arc::get_mut(&mut app.table).unwrap().most_rows = 1);
    let mut reader = site.signed_in("reader").await;
    let (name, mut rows) = export(
        &mut reader,
        "/ui/audit/export?resource=acme:sales&status=active",
    )
    .await;
    assert!(name.contains("-incomplete.csv"), "{name}");
    let last = rows.pop().unwrap();
    let rest = last[0]
        .strip_prefix(&format!("INCOMPLETE: the rest is at {ORIGIN}"))
        .unwrap();
    let (name, more) = export(&mut reader, rest).await;
    assert!(name.contains("-last-part.csv"), "{name}");
    let grants: std::collections::HashSet<_> =
        rows.iter().chain(&more).map(|row| &row[16]).collect();
    assert_eq!((grants.len(), rows.len() + more.len()), (46, 46));
}

#[tokio::test]
async fn an_admin_offboards_and_a_mistyped_address_is_pointed_out() {
    let site = Deployment::under(one_step()).await;
    let id = site.world.user("ana").appeal("sales").await;
    site.world.user("lee").approve(&id, "lead").await.ok();
    site.world.user("ana").appeal("hr").await;
    let mut reader = site.signed_in("reader").await;
    let mut admin = site.signed_in("admin").await;
    let ana = [("email", "ana@example.com")];
    let refused = reader.post("/ui/offboard", &ana).await;
    refused.refuses(403, "only admins");
    let refused = admin.post("/ui/offboard", &[("email", "ana")]).await;
    refused.refuses(400, "not an email address");
    let mistyped = [("email", "anna@example.com")];
    let report = admin.submit("/ui/offboard", &mistyped).await;
    report.shows(&["Check the address's spelling"]);
    report.hides(&["is offboarded"]);

    let opened = admin.get("/ui/offboard").await.values_of("opened");
    let form = [ana[0], ("opened", &opened[0])];
    let first = admin.post("/ui/offboard", &form).await.location();
    let second = admin.post("/ui/offboard", &form).await.location();
    for address in [&first, &first, &second] {
        let report = admin.get(address).await;
        report.shows(&["is offboarded", "Revoked 1 grant, canceled 1 appeal"]);
    }
    assert!(!site.world.user("ana").has_access("sales").await);
    reader.get(&first).await.refuses(403, "only admins");
    let never_offboarded = admin.get(&first.replace("=ana", "=lee")).await;
    never_offboarded.refuses(404, "no offboarding");
}

#[tokio::test]
async fn offboarding_says_where_a_person_is_still_named_and_counts_earlier_leavers() {
    let site = Deployment::under(one_step()).await;
    let (world, api) = (&site.world, site.world.admin());
    let owned = json!({"details": {"team": {"owners": ["Olga@example.com"]}}});
    api.put("/resources/hr", owned).await.ok();
    let appeal = world.user("ana").appeal("sales").await;
    world.follow_stream().await;

    for (email, is_last) in [("lee@example.com", false), ("kim@example.com", true)] {
        let done = api.post("/offboard", json!({"email": email})).await.ok();
        let stuck = each(&done["stuck_steps"], "/appeal_id");
        assert_eq!(stuck.contains(&appeal), is_last);
        let step = json!({"place": "step lead of the policy main", "has_no_one_else": is_last});
        assert_eq!(done["named_in_catalog"], json!([step]));
    }
    let mut admin = site.signed_in("admin").await;
    let owner = [("email", "olga@example.com")];
    let report = admin.submit("/ui/offboard", &owner).await;
    report.shows(&["details.team.owners of the resource hr", "No one else"]);
    report.hides(&["spelling"]);

    let own = [("email", "admin@example.com")];
    let address = admin.post("/ui/offboard", &own).await.location();
    let report = site.signed_in("admin").await.get(&address).await;
    report.shows(&["is still an admin", "Admins setting"]);
    report.hides(&["is offboarded", "spelling"]);
}
