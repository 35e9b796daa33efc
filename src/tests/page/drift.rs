//! Drift under Audit, and imported grants on every screen.

use chrono::TimeDelta;
use serde_json::json;

use super::browser::Deployment;
use crate::integrations::secrets::Secrets;
use crate::tests::provisioning::drift::{findings, set_up};
use crate::tests::provisioning::fake_center::{FakeCenter, PROD, access};
use crate::tests::provisioning::import::{from_provider, import};
use crate::tests::provisioning::{provider_path, reach};
use crate::tests::support::*;

const DRIFT: &str = "/ui/audit/drift";

async fn site() -> (Deployment, World, FakeCenter) {
    let (world, center) = set_up().await;
    let site = Deployment::on(world.clone()).await.changed(|app| {
        // `reach` replaces the secrets, which sign-in needs.
        let secrets = std::mem::replace(&mut app.integrations.secrets, Secrets::Environment);
        reach(app, &center.url);
        app.integrations.secrets = secrets;
    });
    (site, world, center)
}

#[tokio::test]
async fn audit_shows_each_kind_of_finding_and_never_passes_a_partial_check_as_clean() {
    let (site, world, center) = site().await;
    let (mut admin, mut reader) = (
        site.signed_in("admin").await,
        site.signed_in("reader").await,
    );
    let id = provider_path().replace("/providers/", "");
    let check = [("provider", &*id)];
    assert_eq!(
        reader.get("/ui/audit").await.link("Drift").as_deref(),
        Some(DRIFT)
    );
    reader
        .get(DRIFT)
        .await
        .shows(&["Not checked yet"])
        .hides(&["No drift", "Check now"]);
    assert_eq!(reader.post(DRIFT, &check).await.status, 403);
    assert_eq!(site.signed_in("eve").await.get(DRIFT).await.status, 403);

    center.state().has_released_role = true;
    admin.post(DRIFT, &check).await.location();
    admin
        .get(DRIFT)
        .await
        .shows(&["incomplete", "3 resources could not be read"])
        .hides(&["No drift"]);
    center.state().has_released_role = false;
    admin.post(DRIFT, &check).await.location();
    admin
        .get(DRIFT)
        .await
        .shows(&["No drift", "Compared 3 resources"]);

    world
        .provisioned_grant("ana", "prod", "viewer", "30d")
        .await;
    center.state().held = [access(PROD, "bob", "<Admin>")].into();
    findings(&world).await;
    let shown = reader.get(DRIFT).await;
    shown.shows(&[
        "bob@example.com",
        "<Admin> on prod",
        "Unmanaged",
        "ana@example.com",
        "Missing",
    ]);
    reader
        .get(&shown.link("See the grant").unwrap())
        .await
        .shows(&["Not in place"]);
    let mine = site.signed_in("ana").await.get("/ui/access").await;
    assert!(mine.shows(&["Not in place"]).link("Ask again").is_some());

    admin.get("/ui/offboard").await;
    let report = admin
        .post("/ui/offboard", &[("email", &address("bob"))])
        .await;
    admin.get(&report.location()).await.shows(&[
        "is offboarded",
        "Access without a grant",
        "<Admin> on prod",
    ]);
}

#[tokio::test]
async fn an_imported_grant_can_be_opened_handed_over_extended_and_given_up() {
    let (site, world, center) = site().await;
    center
        .state()
        .held
        .extend([access(PROD, "ana", "Read"), access(PROD, "bob", "Read")]);
    let done = import(
        &world,
        from_provider(json!({"options": {"duration": "24h"}, "reason": "cleanup"})),
    )
    .await;
    let [anas, bobs] = [0, 1].map(|at| format!("/ui/appeals/{}", text(&done["grants"][at]["id"])));
    let (mut admin, mut ana) = (site.signed_in("admin").await, site.signed_in("ana").await);

    let audit = admin.get("/ui/audit?account=ana@example.com").await;
    assert_eq!(audit.link("Open"), Some(anas.clone()));
    let export = admin.get("/ui/audit/export").await;
    assert_mentions(&export.html, &["ana@example.com", "import"]);
    admin.get(&anas).await.shows(&[
        "viewer on prod",
        "Imported",
        "admin@example.com imported the grant",
        "cleanup",
        "In place",
    ]);
    let hand_over = [("action", "hand-over"), ("owner", "olga@example.com")];
    assert_eq!(admin.post(&anas, &hand_over).await.location(), anas);
    assert_eq!(
        admin.post(&anas, &[("action", "approve")]).await.status,
        404
    );
    assert_eq!(ana.get(&bobs).await.status, 403);
    assert_eq!(ana.post(&bobs, &[("action", "revoke")]).await.status, 403);

    let extend = ana.get("/ui/access").await.link("Extend").unwrap();
    assert_eq!(
        ana.get(&anas)
            .await
            .shows(&["olga@example.com"])
            .link("Extend"),
        Some(extend.clone())
    );
    let form = ana.get(&extend).await;
    assert_eq!(
        (form.status, form.values_of("resource")),
        (200, vec!["prod".into()])
    );
    world
        .provisioned_grant("ana", "prod", "viewer", "48h")
        .await;
    let extension = ana
        .get(&anas)
        .await
        .shows(&["Replaced"])
        .link("See its extension")
        .unwrap();
    assert_eq!(
        ana.get(&extension)
            .await
            .shows(&["Extension of"])
            .link("the imported grant"),
        Some(anas)
    );

    let mut bob = site.signed_in("bob").await;
    world.lag_indexes(TimeDelta::minutes(1));
    let back = bob
        .post(&bobs, &[("action", "revoke"), ("back", "/ui/access")])
        .await
        .location();
    bob.get(&back)
        .await
        .shows(&["The grant has ended", "Revoked"]);
    world.follow_stream().await;
    assert_eq!(center.state().held, [access(PROD, "ana", "Read")].into());
}
