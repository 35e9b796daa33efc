//! The history says how each caller came in, with the request's id and its signer.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::page::browser::Deployment;
use super::provisioning::fake_center::{self, FakeCenter};
use super::provisioning::{provider_path, reach};
use super::support::*;
use crate::settings::AuthMode;

const SIGNER: &str = "arn:aws:sts::111122223333:assumed-role/portal/i-0123456789abcdef0";

/// The routes that change no appeal, grant or catalog record, though their method is not GET.
const WITHOUT_HISTORY: [&str; 4] = [
    "POST /doctor",
    "POST /notify/test",
    "POST /providers/{id}/check",
    // What a drift run writes, it writes as `system`.
    "POST /providers/{id}/drift",
];

/// Calls routes as a signer, and remembers which.
struct Walk {
    world: World,
    /// An instance that takes the header alone, for reading the history.
    open: World,
    routes: BTreeSet<String>,
    request_ids: Vec<String>,
}

impl Walk {
    /// `values` fill the route's parameters in order. One more is a query.
    async fn call(&mut self, person: &str, route: &str, values: &[&str], body: Value) -> Value {
        let (method, pattern) = route.split_once(' ').unwrap();
        let mut values = values.iter().copied();
        let filled = pattern.split('/').map(|part| match part.starts_with('{') {
            true => values.next().unwrap(),
            false => part,
        });
        let path = filled.collect::<Vec<_>>().join("/");
        let target = format!("{path}?{}", values.next().unwrap_or_default());
        let user = self.world.user(person);
        let mut event = user.event(method, &target, &body.to_string());
        let request_id = format!("{} {route}", self.request_ids.len());
        event["requestContext"]["requestId"] = request_id.clone().into();
        event["requestContext"]["authorizer"] = json!({"iam": {"userArn": SIGNER}});
        self.routes.insert(route.into());
        self.request_ids.push(request_id);
        Reply::from(self.world.invoke(&event).await.unwrap()).ok()
    }

    async fn appeal(&mut self, person: &str, resource: &str) -> Value {
        let body = request(&[resource]);
        self.call(person, "POST /appeals", &[], body).await["appeals"][0].take()
    }

    async fn write_catalog(&mut self) {
        let mut discovering = fake_center::provider();
        discovering["provisioning"]["discover"] = true.into();
        let main = provider_path().replace("/providers/", "");
        let named = |policy, id| with(policy, json!({"id": id}));
        let account = json!({"type": "account", "urn": fake_center::PROD});
        let prod = with(resource("main", "prod"), account);
        let several = json!({"resources": [resource("data", "sales"), resource("data", "hr")]});
        #[rustfmt::skip]
        let calls: [(&str, &[&str], Value); 11] = [
            ("POST /policies", &[], named(automatic(), "main")),
            ("POST /policies", &[], named(automatic(), "data")),
            ("PUT /policies/{id}", &["data"], one_step()),
            ("POST /providers", &[], fake_center::provider()),
            ("POST /providers", &[], provider("data")),
            ("PUT /providers/{id}", &[&main], discovering),
            ("POST /resources", &[], prod),
            ("PUT /resources", &[], several),
            ("PUT /resources/{id}", &["hr"], json!({"name": "People"})),
            ("DELETE /resources/{id}", &["hr"], json!({})),
            ("POST /providers/{id}/discover", &[&main], json!({})),
        ];
        for (route, values, body) in calls {
            self.call("admin", route, values, body).await;
        }
    }

    async fn write_groups(&mut self, center: &FakeCenter) {
        center.state().store.add_users(&["lee"]);
        center.state().store.set_group("SRE", &["lee"]);
        let source = json!({"source": {"provider_urn": "main", "name": "SRE"}});
        self.call("admin", "PUT /groups/{id}", &["sre"], source)
            .await;
        center.state().store.users[0]["UserStatus"] = "DISABLED".into();
        for route in ["POST /groups/{id}/sync", "DELETE /groups/{id}"] {
            self.call("admin", route, &["sre"], json!({})).await;
        }
        center.state().store.users.clear();
    }

    async fn write_appeals_and_grants(&mut self) {
        let decided = text(&self.appeal("ana", "sales").await["id"]);
        let canceled = text(&self.appeal("bob", "sales").await["id"]);
        let grant = text(&self.appeal("cat", "prod").await["grant"]["id"]);
        self.appeal("dan", "prod").await;
        let approvers = "/appeals/{id}/approvals/{step}/approvers";
        let (add, remove) = (format!("POST {approvers}"), format!("DELETE {approvers}"));
        let remove_in_path = format!("{remove}/{{email}}");
        let data = crate::domain::catalog::provider::provider_id("bigquery", "data");
        let reason = || json!({"reason": "done"});
        #[rustfmt::skip]
        let calls: [(&str, &str, &[&str], Value); 13] = [
            ("admin", &add, &[&decided, "lead"], json!({"email": address("max")})),
            ("admin", &remove_in_path, &[&decided, "lead", "max@example.com"], json!({})),
            ("admin", &remove, &[&decided, "lead", "email=kim@example.com"], json!({})),
            ("lee", "POST /appeals/{id}/approvals/{step}", &[&decided, "lead"], json!({"action": "approve"})),
            ("bob", "PUT /appeals/{id}/cancel", &[&canceled], reason()),
            // The revoke writes the grant from its slot's copy, which must have these two entries' requests too.
            ("admin", "PATCH /grants/{id}", &[&grant], json!({"owner": address("olga")})),
            ("admin", "POST /provisioning/retry", &[], json!({"grant_ids": [grant]})),
            ("cat", "PUT /grants/{id}/revoke", &[&grant], reason()),
            ("admin", "POST /provisioning/dismiss", &[], with(reason(), json!({"grant_id": grant}))),
            ("admin", "PUT /grants/revoke", &[], with(reason(), json!({"account_ids": [address("dan")]}))),
            ("admin", "POST /offboard", &[], json!({"email": address("ana")})),
            ("admin", "POST /reinstate", &[], json!({"email": address("ana")})),
            ("admin", "DELETE /providers/{id}", &[&data], json!({})),
        ];
        let listed = json!({"grants": [{"account_id": address("eve"), "resource_id": "sales", "role": "viewer"}]});
        self.call("admin", "POST /grants/import", &[], listed).await;
        for (person, route, values, body) in calls {
            self.call(person, route, values, body).await;
        }
    }

    /// The catalog's history, and that of every appeal and grant.
    async fn entries(&self) -> Vec<Value> {
        let admin = self.open.admin();
        let mut entries = list(&admin.all("/catalog/history", "history").await).clone();
        for id in each(&admin.all("/appeals", "appeals").await, "/id") {
            entries.extend(history_of(&self.open, &id).await);
        }
        for id in each(&admin.all("/grants?source=import", "grants").await, "/id") {
            let path = format!("/grants/{id}/history");
            entries.extend(list(&admin.all(&path, "history").await).clone());
        }
        entries
    }
}

async fn history_of(world: &World, appeal: &str) -> Vec<Value> {
    let path = format!("/appeals/{appeal}/history");
    list(&world.admin().all(&path, "history").await).clone()
}

async fn routes_that_write(world: &World) -> BTreeSet<String> {
    let document = world.admin().get("/openapi.json").await.ok();
    let mut routes = BTreeSet::new();
    for (path, methods) in document["paths"].as_object().unwrap() {
        let path = path.strip_prefix("/api/v1beta1").unwrap();
        let methods = methods.as_object().unwrap().keys();
        let writing = methods.filter(|method| *method != "get");
        routes.extend(writing.map(|method| format!("{} {path}", method.to_uppercase())));
    }
    routes.retain(|route| !WITHOUT_HISTORY.contains(&route.as_str()));
    routes
}

#[tokio::test]
async fn every_route_that_writes_names_its_request_in_the_history() {
    let (open, center) = (World::new().await, fake_center::start().await);
    let mut walk = Walk {
        world: open.instance(|app| {
            reach(app, &center.url);
            app.auth.mode = AuthMode::Iam;
        }),
        open,
        routes: BTreeSet::new(),
        request_ids: Vec::new(),
    };
    walk.write_catalog().await;
    walk.write_groups(&center).await;
    walk.write_appeals_and_grants().await;
    assert_eq!(walk.routes, routes_that_write(&walk.open).await);

    let mut named = BTreeSet::new();
    for entry in walk.entries().await {
        if entry["actor"] == "system" && entry["reason"] != "discovery" && entry["reason"] != "sync"
        {
            assert_eq!(entry.get("request_id"), None, "{entry}");
            continue;
        }
        let source = json!([entry["via"], entry["signer"]]);
        assert_eq!(source, json!(["iam", SIGNER]), "{entry}");
        named.insert(text(&entry["request_id"]));
    }
    assert_eq!(named, walk.request_ids.into_iter().collect());
}

#[tokio::test]
async fn each_way_in_has_its_own_name_and_the_page_shows_them() {
    let voters = ["amy", "ben", "cy", "di"];
    let step = with(manual("lead", &voters), json!({"min_approvals": 4}));
    let site = Deployment::under(json!({"steps": [step]})).await;
    let id = site.world.user("ana").appeal("sales").await;

    let token = json!({"jwt": {"claims": {"email": address("ben")}}});
    let signature = json!({"iam": {"userArn": SIGNER}});
    for (name, mode, authorizer) in [
        ("amy", AuthMode::Iam, signature),
        ("ben", AuthMode::Jwt, token),
    ] {
        let world = site.world.instance(|app| app.auth.mode = mode);
        let path = format!("/appeals/{id}/approvals/lead");
        let mut event = world
            .user(name)
            .event("POST", &path, r#"{"action": "approve"}"#);
        event["requestContext"]["authorizer"] = authorizer;
        Reply::from(world.invoke(&event).await.unwrap()).ok();
    }
    let path = format!("/ui/appeals/{id}");
    let fields = [("action", "approve"), ("step", "lead")];
    site.signed_in("cy").await.submit(&path, &fields).await;
    let mut browser = site.signed_in("di").await;
    let token = super::page::sign_in::command_line(&site, &mut browser).await;
    let mut program = site.world.user("di");
    program.prefix = "/ui/api/v1beta1";
    program.headers = json!({"authorization": format!("Bearer {token}")});
    program.approve(&id, "lead").await.ok();

    let mut entries = history_of(&site.world, &id).await;
    entries.retain(|entry| entry["actor"] != "system" && entry["action"] != "appeal.approved");
    let sources = entries
        .iter()
        .map(|entry| json!([entry["via"], entry["request_id"], entry["signer"]]));
    assert_eq!(
        sources.collect::<Value>(),
        json!([
            ["header", "the-request", null],
            ["iam", "the-request", SIGNER],
            ["jwt", "the-request", null],
            ["page", "the-request", null],
            ["command_line", "the-request", null],
        ])
    );
    browser.get(&path).await.shows(&[
        &format!("Through the API, signed by {SIGNER}, request the-request"),
        "Through the API with a token, request the-request",
        "On the page, request the-request",
        "From the command line, request the-request",
    ]);
}
