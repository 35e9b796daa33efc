//! The demo's stand-in for IAM Identity Center: one AWS account, whose assignments someone has changed by hand.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, PoisonError};

use axum::extract::State;
use chrono::{TimeDelta, Utc};
use http::{HeaderMap, StatusCode};
use serde::de::IgnoredAny;
use serde_json::{Value, json};

use crate::cli::client::Client;
use crate::domain::catalog::provider::provider_id;
use crate::domain::permissions::Staff;
use crate::error::{Error, Kind, Result};
use crate::integrations::aws::Aws;
use crate::local::{self, engine::Engine};
use crate::log::Log;
use crate::service::App;

const TYPE: &str = "aws";
const URN: &str = "acme-sandbox";
/// No real provider has this region, so the stand-in can refuse the calls of every other.
const REGION: &str = "xx-demo-1";
const RESOURCE_ID: &str = "7d1c2a6e-3b54-4f0a-9c1e-5a8b2d4f6e10";
const SETS: [&str; 2] = ["ReadOnlyAccess", "PowerUserAccess"];

/// Each assignment's user and permission set. A user's id is their address, and a set's ARN is its name.
type Assignments = Arc<Mutex<BTreeSet<(String, String)>>>;

/// Starts the stand-in and returns its URL. A new table also gets its provider, and one finding of each kind.
pub async fn start(
    listener: std::net::TcpListener,
    engine: &Engine,
    staff: Staff,
) -> Result<String> {
    let url = format!("http://{}", listener.local_addr().map_err(Error::internal)?);
    let listener = tokio::net::TcpListener::from_std(listener).map_err(Error::internal)?;
    let by_hand = BTreeSet::from([("mia@example.com".to_owned(), SETS[1].to_owned())]);
    let assignments = Arc::new(Mutex::new(by_hand.clone()));
    let center = axum::Router::new()
        .fallback(receive)
        .with_state(assignments.clone());
    tokio::spawn(axum::serve(listener, center).into_future());

    let app_at = |ago: TimeDelta| -> Result<Arc<App>> {
        let mut app = local::app(engine, staff.clone(), Log::to(std::io::sink))?;
        app.integrations.aws = Some(Aws::made_up(app.integrations.http.clone(), &url));
        app.clock = Arc::new(move || Utc::now() - ago);
        Ok(Arc::new(app))
    };
    let earlier = app_at(TimeDelta::days(2))?;
    let admin = Client::in_process(app_at(TimeDelta::zero())?, &staff.admins[0])?;
    let provider = format!("/providers/{}", provider_id(TYPE, URN));
    match admin.get::<IgnoredAny>(&provider, &[]).await {
        Err(error) if error.kind == Kind::NotFound => add_catalog(&admin).await?,
        found => return found.map(|_| url.clone()),
    }
    let entry = json!({"id": RESOURCE_ID, "role": "read-only", "options": {"duration": "30d"}});
    let request = json!({"resources": [entry], "description": "Reading the sandbox's bills"});
    let tom = Client::in_process(earlier.clone(), "tom@example.com")?;
    tom.call::<IgnoredAny>("POST", "/appeals", &[], &request)
        .await?;
    while local::deliver_batch(engine, &earlier).await? {}

    // Someone removes Tom's assignment in the AWS console.
    *assignments.lock().unwrap_or_else(PoisonError::into_inner) = by_hand;
    admin
        .call::<IgnoredAny>("POST", &format!("{provider}/drift"), &[], &json!({}))
        .await?;
    while local::deliver_batch(engine, &earlier).await? {}
    Ok(url.clone())
}

async fn add_catalog(admin: &Client) -> Result<()> {
    let roles = json!([
        {"id": "read-only", "name": "Read only", "permissions": [SETS[0]]},
        {"id": "power-user", "name": "Power user", "permissions": [SETS[1]]},
    ]);
    let provider = json!({
        "type": TYPE,
        "urn": URN,
        "allowed_account_types": ["user"],
        "provisioning": {"kind": "identity_center", "region": REGION},
        "resources": [{"type": "account", "policy": {"id": "dashboards"}, "roles": roles}],
    });
    let account = json!({"id": RESOURCE_ID, "provider_type": TYPE, "provider_urn": URN, "type": "account", "urn": "111122223333", "name": "sandbox"});
    for (path, body) in [("/providers", provider), ("/resources", account)] {
        admin
            .call::<IgnoredAny>("POST", path, &[("reason", "the demo catalog")], &body)
            .await?;
    }
    Ok(())
}

async fn receive(
    State(assignments): State<Assignments>,
    headers: HeaderMap,
    body: String,
) -> (StatusCode, String) {
    let header = |name: &str| {
        headers
            .get(name)
            .and_then(|value| value.to_str().ok())
            .unwrap_or_default()
    };
    let operation = header("x-amz-target")
        .rsplit('.')
        .next()
        .unwrap_or_default();
    let input = body.parse().unwrap_or_default();
    let mut assignments = assignments.lock().unwrap_or_else(PoisonError::into_inner);
    let is_demo = header("authorization").contains(&format!("/{REGION}/"));
    match is_demo
        .then(|| answer(operation, &input, &mut assignments))
        .flatten()
    {
        Some(answer) => (StatusCode::OK, answer.to_string()),
        None => {
            let error = json!({"__type": "ValidationException", "Message": "a local run calls AWS only with --aws-endpoint"});
            (StatusCode::BAD_REQUEST, error.to_string())
        }
    }
}

fn answer(
    operation: &str,
    input: &Value,
    assignments: &mut BTreeSet<(String, String)>,
) -> Option<Value> {
    let text = |key: &str| input[key].as_str().unwrap_or_default().to_owned();
    let assignment = (text("PrincipalId"), text("PermissionSetArn"));
    let done = json!({"Status": "SUCCEEDED"});
    Some(match operation {
        "ListInstances" => {
            json!({"Instances": [{"InstanceArn": "arn:aws:sso:::instance/ssoins-demo", "IdentityStoreId": "d-demo"}]})
        }
        "ListPermissionSets" | "ListPermissionSetsProvisionedToAccount" => {
            json!({"PermissionSets": SETS})
        }
        "DescribePermissionSet" => json!({"PermissionSet": {"Name": assignment.1}}),
        "GetUserId" => {
            json!({"UserId": input["AlternateIdentifier"]["UniqueAttribute"]["AttributeValue"]})
        }
        "DescribeUser" => json!({"UserName": text("UserId")}),
        "DescribeGroup" | "GetGroupId" | "ListUsers" => json!({}),
        "ListAccountAssignments" => {
            let of_set = assignments.iter().filter(|(_, set)| *set == assignment.1);
            let users: Vec<_> = of_set
                .map(|(user, _)| json!({"PrincipalType": "USER", "PrincipalId": user}))
                .collect();
            json!({"AccountAssignments": users})
        }
        "CreateAccountAssignment" => {
            assignments.insert(assignment);
            json!({"AccountAssignmentCreationStatus": done})
        }
        "DeleteAccountAssignment" => {
            assignments.remove(&assignment);
            json!({"AccountAssignmentDeletionStatus": done})
        }
        _ => return None,
    })
}
