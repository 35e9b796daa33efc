//! A stand-in for Google's sign-in, IAM and BigQuery. It has etags and rate limits, respells roles and
//! members, refuses unknown ones, and lets another writer in between a read and a write.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use chrono::TimeDelta;
use ring::signature::{KeyPair, RSA_PKCS1_2048_8192_SHA256, RsaKeyPair, UnparsedPublicKey};
use serde_json::{Value, json};

use super::fake_directories::CloudIdentity;
use super::server::{Access, Answer, Request, Served, TargetFault, TargetFaults};
use crate::tests::support::{World, each, list, text, with};
use crate::time::Time;

const KEY: &[u8] = include_bytes!("../../../tests/data/throwaway-rsa-key.der");
const AUDIENCE: &str = "//iam.googleapis.com/projects/1/locations/global/workloadIdentityPools/appeals/providers/aws-lambda";
pub const ROBOT: &str = "etl@acme.iam.gserviceaccount.com";
pub const VIEWER: &str = "roles/bigquery.dataViewer";
pub const SALES: &str = "acme:sales";
pub const ORDERS: &str = "acme:sales.orders";
pub const PROJECT: &str = "projects/acme";
pub const RESOURCES: [[&str; 3]; 5] = [
    ["sales", "dataset", SALES],
    ["orders", "table", ORDERS],
    ["acme", "project", PROJECT],
    ["org", "organization", "organizations/42"],
    [
        "etl",
        "service_account",
        "projects/acme/serviceAccounts/etl@acme.iam.gserviceaccount.com",
    ],
];
const LEGACY: [(&str, &str); 3] = [
    ("READER", VIEWER),
    ("WRITER", "roles/bigquery.dataEditor"),
    ("OWNER", "roles/bigquery.dataOwner"),
];

pub type FakeGoogle = Arc<Served<Google>>;

#[derive(Clone, Default)]
pub struct Policy {
    /// Bindings, or a dataset's access.
    pub entries: Vec<Value>,
    pub labels: Value,
    pub is_unlisted: bool,
    /// For a dataset that is not of the type `DEFAULT`.
    pub dataset_type: Option<&'static str>,
    etag: u64,
    writes: Vec<Time>,
}

pub struct Google {
    /// The policies, by their resource's urn.
    pub policies: BTreeMap<String, Policy>,
    pub faults: TargetFaults,
    pub cloud_identity: CloudIdentity,
    /// Whether the error for an unknown member says which.
    pub names_unknown_members: bool,
    pub unknown_member_status: u16,
    /// A role that a condition on our own permissions keeps us from granting.
    pub forbidden_role: Option<&'static str>,
    /// The permissions that `testIamPermissions` says we lack.
    pub lacking: Vec<&'static str>,
    pub writes: usize,
    pub rate_limited: usize,
    /// What the other writer has added.
    pub others: BTreeSet<Access>,
    pub requests: Vec<Value>,
    late: Vec<Request>,
    clock: Arc<dyn Fn() -> Time + Send + Sync>,
}

pub fn federation_file() -> String {
    let impersonate = format!(
        "https://iamcredentials.googleapis.com/v1/projects/-/serviceAccounts/{ROBOT}:generateAccessToken"
    );
    json!({"type": "external_account", "audience": AUDIENCE, "service_account_impersonation_url": impersonate}).to_string()
}

pub fn key_file() -> String {
    let pem = format!(
        "-----BEGIN {0}-----\n{1}\n-----END {0}-----\n",
        "PRIVATE KEY",
        BASE64_STANDARD.encode(KEY)
    );
    BASE64_STANDARD.encode(json!({"type": "service_account", "client_email": ROBOT, "private_key_id": "1", "private_key": pem}).to_string())
}

pub fn provider() -> Value {
    let settings =
        json!({"kind": "google", "resource_name": PROJECT, "credentials": "${secret:google}"});
    let iam = |kind| {
        (
            kind,
            &["roles/viewer"][..],
            &["roles/viewer", "roles/browser"][..],
        )
    };
    let bigquery = |kind| (kind, &["READER"][..], &[VIEWER, "WRITER"][..]);
    super::provider_with(
        settings,
        &[
            bigquery("dataset"),
            bigquery("table"),
            iam("project"),
            iam("organization"),
            iam("service_account"),
        ],
    )
}

/// Each policy starts with entries and fields that are not ours.
pub fn foreign_entries(urn: &str) -> Vec<Value> {
    let until_2040 = json!({"title": "theirs", "expression": "request.time < timestamp('2040-01-01T00:00:00Z')"});
    match urn {
        ORDERS => vec![
            json!({"role": VIEWER, "members": ["user:Olga@example.com", "deleted:user:old@example.com?uid=1"]}),
        ],
        _ if is_dataset(urn) => vec![
            json!({"role": "OWNER", "specialGroup": "projectOwners"}),
            json!({"view": {"projectId": "acme", "datasetId": "marts", "tableId": "totals"}}),
            json!({"role": "READER", "userByEmail": "Olga@example.com", "condition": until_2040}),
        ],
        _ => vec![
            json!({"role": "roles/browser", "members": ["user:Olga@example.com"], "condition": until_2040}),
        ],
    }
}

pub async fn start(world: &World) -> FakeGoogle {
    let policy = |[_, _, urn]: [&str; 3]| {
        (
            urn.to_owned(),
            Policy {
                entries: foreign_entries(urn),
                ..Policy::default()
            },
        )
    };
    let google = Google {
        policies: RESOURCES.map(policy).into(),
        faults: TargetFaults::default(),
        cloud_identity: CloudIdentity::default(),
        names_unknown_members: true,
        unknown_member_status: 400,
        forbidden_role: None,
        lacking: Vec::new(),
        writes: 0,
        rate_limited: 0,
        others: BTreeSet::new(),
        requests: Vec::new(),
        late: Vec::new(),
        clock: world.clock(),
    };
    Served::start(google, Google::answer).await
}

fn is_dataset(urn: &str) -> bool {
    urn.contains(':') && !urn.contains('.')
}

fn error(status: u16, reason: &str, message: &str) -> Answer {
    Answer::Json(
        status,
        json!({"error": {"code": status, "message": message, "errors": [{"reason": reason}]}}),
    )
}

/// The account's primary address, in its own letter case.
fn stored_spelling(member: &str) -> String {
    member.replace("alias-of-", "").replace("ana@", "Ana@")
}

pub fn accesses(urn: &str, entries: &[Value]) -> Vec<Access> {
    let mut all = Vec::new();
    for entry in entries.iter().filter(|entry| entry.get("role").is_some()) {
        let role = text(&entry["role"]);
        let role = LEGACY
            .iter()
            .find(|(legacy, _)| *legacy == role)
            .map_or(&*role, |(_, full)| full);
        let members = entry.get("members").cloned().unwrap_or_else(|| {
            ["userByEmail", "groupByEmail"]
                .iter()
                .filter_map(|key| entry.get(key))
                .cloned()
                .collect()
        });
        all.extend(each(&members, "").into_iter().map(|member| Access {
            urn: urn.into(),
            who: member.rsplit(':').next().unwrap().to_lowercase(),
            what: role.into(),
            condition: entry["condition"]["expression"].as_str().map(Into::into),
        }));
    }
    all
}

impl Google {
    /// The access that we added. Asserts that each policy's initial entries and the other writer's are still there.
    pub fn held(&self) -> BTreeSet<Access> {
        let mut held = BTreeSet::new();
        for [_, _, urn] in RESOURCES {
            let Some(policy) = self.policies.get(urn) else {
                continue;
            };
            held.extend(accesses(urn, &policy.entries));
            for foreign in foreign_entries(urn) {
                assert!(
                    foreign.get("members").is_some() || policy.entries.contains(&foreign),
                    "{foreign} was lost"
                );
                assert!(
                    accesses(urn, &[foreign])
                        .iter()
                        .all(|access| held.remove(access)),
                    "a member of {urn} was lost"
                );
            }
        }
        assert!(
            self.others.iter().all(|access| held.remove(access)),
            "the other writer's work was lost"
        );
        held
    }

    pub fn add_by_hand(&mut self, urn: &str, role: &str, address: &str) -> Access {
        let entry = match is_dataset(urn) {
            true => json!({"role": role, "userByEmail": stored_spelling(address)}),
            false => {
                json!({"role": role, "members": [format!("user:{}", stored_spelling(address))]})
            }
        };
        let policy = self.policies.get_mut(urn).unwrap();
        policy.entries.push(entry.clone());
        policy.etag += 1;
        accesses(urn, &[entry]).remove(0)
    }

    pub fn finish_all(&mut self) {
        for request in std::mem::take(&mut self.late) {
            self.operate(&request);
        }
    }

    fn answer(&mut self, request: Request) -> Answer {
        let path = request.uri.path();
        if path.ends_with("/token") {
            return sign_in(
                path,
                &form_urlencoded::parse(request.body.as_bytes())
                    .into_owned()
                    .collect(),
            );
        }
        self.requests.push(json!({"method": request.method.as_str(), "target": request.uri.to_string(), "body": request.body}));
        if path.ends_with(":generateAccessToken") {
            assert_eq!(request.headers["authorization"], "Bearer federated");
            return Answer::Json(
                200,
                json!({"accessToken": "good", "expireTime": "2040-01-01T00:00:00Z"}),
            );
        }
        assert_eq!(request.headers["authorization"], "Bearer good");
        let is_write = request.method == "PATCH" || path.ends_with(":setIamPolicy");
        match self
            .faults
            .next_fault(if is_write { "write" } else { "read" }, is_write)
        {
            Some(TargetFault::Throttled) => error(403, "rateLimitExceeded", "Exceeded rate limits"),
            Some(TargetFault::Denied) => error(403, "accessDenied", "Permission denied"),
            Some(TargetFault::ServerError | TargetFault::Fails) => {
                error(503, "backendError", "Try again")
            }
            Some(TargetFault::Stall) => Answer::Never,
            Some(TargetFault::Conflict) => {
                let urn = urn_in(path);
                let added = self.add_by_hand(
                    &urn,
                    VIEWER,
                    &format!("other-{}@example.com", self.others.len()),
                );
                self.others.insert(added);
                self.operate(&request)
            }
            Some(TargetFault::ReplyLost) => {
                self.operate(&request);
                Answer::Broken
            }
            Some(TargetFault::LandsLate) => {
                self.late.push(request);
                Answer::Broken
            }
            None => self.operate(&request),
        }
    }

    fn operate(&mut self, request: &Request) -> Answer {
        if let Some(answer) = self.cloud_identity.answer(request) {
            return answer;
        }
        let path = request.uri.path();
        let query = request.uri.query().unwrap_or_default();
        if let Some(role) = path.strip_prefix("/v1/roles/") {
            return match role {
                "mistyped" => error(404, "notFound", "The role was not found"),
                "disabled" => Answer::Json(200, json!({"name": role, "stage": "DISABLED"})),
                _ => Answer::Json(200, json!({"name": role, "stage": "GA"})),
            };
        }
        if let Some(resource) = path.strip_suffix(":testIamPermissions") {
            assert!(
                !is_dataset(&urn_in(resource)),
                "a dataset has no such method"
            );
            let mut held = each(&request.body.parse::<Value>().unwrap()["permissions"], "");
            held.retain(|permission| !self.lacking.contains(&&**permission));
            // Google leaves an empty list out.
            return Answer::Json(
                200,
                if held.is_empty() {
                    json!({})
                } else {
                    json!({"permissions": held})
                },
            );
        }
        if ["/datasets", "/tables", "/serviceAccounts"]
            .iter()
            .any(|end| path.ends_with(end))
        {
            return self.list(path, query);
        }
        let urn = urn_in(path);
        let Some(policy) = self.policies.get(&urn) else {
            return error(404, "notFound", "Not found");
        };
        if query == "datasetView=METADATA" {
            return Answer::Json(
                200,
                json!({"type": policy.dataset_type.unwrap_or("DEFAULT")}),
            );
        }
        let parent = urn
            .split_once('.')
            .and_then(|(dataset, _)| self.policies.get(dataset));
        if parent.is_some_and(|dataset| dataset.dataset_type.is_some()) {
            return error(
                400,
                "invalid",
                "The tables of this dataset have no IAM policies",
            );
        }
        let body: Value = request.body.parse().unwrap_or_default();
        let (etag, entries) = match (request.method.as_str(), is_dataset(&urn)) {
            ("PATCH", true) => {
                assert_eq!(query, "accessPolicyVersion=3&updateMode=UPDATE_ACL");
                (
                    json!(request.headers["if-match"].to_str().unwrap()),
                    &body["access"],
                )
            }
            ("POST", false) if path.ends_with(":setIamPolicy") => {
                assert_eq!(body["policy"]["version"], if urn == ORDERS { 1 } else { 3 });
                assert_eq!(
                    body["policy"]["auditConfigs"],
                    json!([{"service": "allServices"}])
                );
                (body["policy"]["etag"].clone(), &body["policy"]["bindings"])
            }
            _ => {
                assert!(
                    urn == ORDERS
                        || query.ends_with("PolicyVersion=3")
                        || body["options"]["requestedPolicyVersion"] == 3
                );
                return document(&urn, policy);
            }
        };
        if text(&etag).parse() != Ok(policy.etag) {
            return error(
                if is_dataset(&urn) { 412 } else { 409 },
                "aborted",
                "There were concurrent policy changes",
            );
        }
        self.write(&urn, list(entries))
    }

    fn write(&mut self, urn: &str, entries: &[Value]) -> Answer {
        let now = (self.clock)();
        let policy = self.policies.get_mut(urn).unwrap();
        policy
            .writes
            .retain(|time| now - *time < TimeDelta::seconds(10));
        if urn.contains(':') && policy.writes.len() >= 5 {
            self.rate_limited += 1;
            return error(
                403,
                "rateLimitExceeded",
                "Exceeded rate limits: too many dataset metadata update operations",
            );
        }
        let count = |entries: &[Value]| {
            accesses(urn, entries)
                .iter()
                .filter(|access| Some(&*access.what) == self.forbidden_role)
                .count()
        };
        if count(entries) != count(&policy.entries) {
            return error(403, "forbidden", "The caller does not have permission");
        }
        policy.writes.push(now);
        self.writes += 1;
        let conditional: Vec<_> = entries
            .iter()
            .filter(|entry| entry.get("condition").is_some())
            .collect();
        assert!(conditional.len() <= 100 && (urn != ORDERS || conditional.is_empty()));
        assert!(conditional.iter().all(
            |entry| entry["role"] != "roles/viewer" && entry["condition"]["title"].is_string()
        ));
        assert!(entries.iter().all(|entry| {
            entry
                .get("members")
                .is_none_or(|members| !list(members).is_empty())
        }));
        if let Some(unknown) = accesses(urn, entries)
            .into_iter()
            .find(|access| access.who.starts_with("ghost"))
        {
            let who = if self.names_unknown_members {
                &unknown.who
            } else {
                "in the request"
            };
            return error(
                self.unknown_member_status,
                "invalid",
                &format!("User {who} does not exist."),
            );
        }
        let is_uninvited =
            |access: &Access| access.what == "roles/owner" && access.who.starts_with("outsider");
        if let Some(owner) = accesses(urn, entries).into_iter().find(is_uninvited) {
            let detail = json!({
                "@type": "type.googleapis.com/google.cloudresourcemanager.v1.ProjectIamPolicyError",
                "type": "ORG_MUST_INVITE_EXTERNAL_OWNERS",
                "member": format!("user:{}", owner.who),
                "role": owner.what,
            });
            let error = json!({"code": 400, "message": "Request contains an invalid argument.", "details": [detail]});
            return Answer::Json(400, json!({"error": error}));
        }
        policy.entries.clear();
        for entry in entries {
            let mut entry: Value = stored_spelling(&entry.to_string()).parse().unwrap();
            if let Some((legacy, _)) = LEGACY
                .iter()
                .find(|(_, full)| is_dataset(urn) && entry["role"] == *full)
            {
                entry["role"] = json!(legacy);
            }
            if let Some(members) = entry.get_mut("members") {
                *members = json!(each(members, "").into_iter().collect::<BTreeSet<_>>());
            }
            if !policy.entries.contains(&entry) {
                policy.entries.push(entry);
            }
        }
        policy.etag += 1;
        document(urn, policy)
    }

    /// Serves a listing with one item on each page.
    fn list(&self, path: &str, query: &str) -> Answer {
        let key = path.rsplit('/').next().unwrap();
        let dataset = urn_in(path.trim_end_matches("/tables"));
        let item = |(urn, policy): (&String, &Policy)| {
            let item = match (key, urn.strip_prefix(&format!("{dataset}."))) {
                _ if policy.is_unlisted => return None,
                ("datasets", _) if is_dataset(urn) => {
                    json!({"datasetReference": {"datasetId": urn.strip_prefix("acme:")}})
                }
                ("tables", Some(table)) => json!({"tableReference": {"tableId": table}}),
                ("serviceAccounts", _) => json!({"email": urn.split_once("/serviceAccounts/")?.1}),
                _ => return None,
            };
            Some(if policy.labels.is_null() {
                item
            } else {
                with(item, json!({"labels": policy.labels}))
            })
        };
        let items: Vec<_> = self.policies.iter().filter_map(item).collect();
        let page = query
            .split_once("pageToken=")
            .map_or(0, |(_, token)| token.parse().unwrap());
        let Some(item) = items.get(page) else {
            return Answer::Json(200, json!({}));
        };
        Answer::Json(
            200,
            json!({key.replace("serviceA", "a"): [item], "nextPageToken": (page + 1).to_string()}),
        )
    }
}

fn urn_in(path: &str) -> String {
    let path = path
        .trim_end_matches(":getIamPolicy")
        .trim_end_matches(":setIamPolicy");
    match path.strip_prefix("/bigquery/v2/projects/") {
        Some(rest) => rest.replace("/datasets/", ":").replace("/tables/", "."),
        None => path[4..].into(),
    }
}

fn document(urn: &str, policy: &Policy) -> Answer {
    let etag = policy.etag.to_string();
    Answer::Json(
        200,
        match is_dataset(urn) {
            true => json!({"etag": etag, "access": policy.entries, "location": "EU"}),
            false => {
                json!({"etag": etag, "version": 1, "bindings": policy.entries, "auditConfigs": [{"service": "allServices"}]})
            }
        },
    )
}

fn sign_in(path: &str, form: &HashMap<String, String>) -> Answer {
    if path == "/v1/token" {
        let token = percent_encoding::percent_decode_str(&form["subject_token"])
            .decode_utf8()
            .unwrap();
        let headers = &token.parse::<Value>().unwrap()["headers"];
        assert!(
            list(headers).contains(
                &json!({"key": "x-goog-cloud-target-resource", "value": form["audience"]})
            )
        );
        assert!(
            each(headers, "/key").contains(&"Authorization".into()) && form["audience"] == AUDIENCE
        );
        return Answer::Json(
            200,
            json!({"access_token": "federated", "expires_in": 3600}),
        );
    }
    let (signed, signature) = form["assertion"].rsplit_once('.').unwrap();
    let key = RsaKeyPair::from_pkcs8(KEY).unwrap();
    let signature = BASE64_URL_SAFE_NO_PAD.decode(signature).unwrap();
    UnparsedPublicKey::new(&RSA_PKCS1_2048_8192_SHA256, key.public_key())
        .verify(signed.as_bytes(), &signature)
        .unwrap();
    let claims: Value = serde_json::from_slice(
        &BASE64_URL_SAFE_NO_PAD
            .decode(signed.split_once('.').unwrap().1)
            .unwrap(),
    )
    .unwrap();
    assert_eq!(
        [&claims["iss"], &claims["aud"]],
        [ROBOT, "https://oauth2.googleapis.com/token"]
    );
    Answer::Json(200, json!({"access_token": "good", "expires_in": 3600}))
}
