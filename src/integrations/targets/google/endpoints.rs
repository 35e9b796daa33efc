//! The calls that read and write each kind of resource's policy, and that list resources.

use http::Method;
use serde_json::json;

use super::client::{Body, Call, segment};
use super::policy::{Form, Policy};
use crate::domain::catalog::google::GoogleResource;
use crate::integrations::http::encode;

/// The API that serves the resource, and the resource's path there.
fn address(resource: &GoogleResource) -> (&'static str, String) {
    match resource {
        GoogleResource::Project(id) => ("cloudresourcemanager", format!("/v3/projects/{id}")),
        GoogleResource::Organization(id) => {
            ("cloudresourcemanager", format!("/v3/organizations/{id}"))
        }
        GoogleResource::ServiceAccount { project, email } => (
            "iam",
            format!("/v1/projects/{project}/serviceAccounts/{}", segment(email)),
        ),
        GoogleResource::Dataset { project, dataset } => (
            "bigquery",
            format!("/bigquery/v2/projects/{project}/datasets/{dataset}"),
        ),
        GoogleResource::Table {
            project,
            dataset,
            table,
        } => (
            "bigquery",
            format!(
                "/bigquery/v2/projects/{project}/datasets/{dataset}/tables/{}",
                segment(table)
            ),
        ),
    }
}

pub fn form(resource: &GoogleResource) -> Form {
    match resource {
        GoogleResource::Dataset { .. } => Form::Access,
        _ => Form::Bindings,
    }
}

/// Reads the policy as version 3, because older versions mangle conditions. A table has no conditions, and takes only
/// version 1.
pub fn read(resource: &GoogleResource) -> Call {
    let (api, path) = address(resource);
    match resource {
        GoogleResource::Dataset { .. } => Call::get(api, format!("{path}?accessPolicyVersion=3")),
        GoogleResource::Table { .. } => {
            Call::post(api, format!("{path}:getIamPolicy"), Body::Json(json!({})))
        }
        GoogleResource::ServiceAccount { .. } => Call::post(
            api,
            format!("{path}:getIamPolicy?options.requestedPolicyVersion=3"),
            Body::None,
        ),
        _ => Call::post(
            api,
            format!("{path}:getIamPolicy"),
            Body::Json(json!({"options": {"requestedPolicyVersion": 3}})),
        ),
    }
}

/// Writes the policy. `None` if the policy has no etag, because that write could undo someone else's.
pub fn write(resource: &GoogleResource, policy: &Policy) -> Option<Call> {
    let (api, path) = address(resource);
    let etag = policy.document["etag"]
        .as_str()
        .filter(|etag| !etag.is_empty())?;
    let mut document = policy.document.clone();
    match resource {
        GoogleResource::Dataset { .. } => {
            return Some(Call {
                method: Method::PATCH,
                api,
                path: format!("{path}?accessPolicyVersion=3&updateMode=UPDATE_ACL"),
                body: Body::Json(json!({"access": policy.entries()})),
                if_match: Some(etag.into()),
                is_write: true,
            });
        }
        GoogleResource::Table { .. } => {}
        // A policy with no condition yet reads back as version 1.
        _ => document["version"] = 3.into(),
    }
    let body = Body::Json(json!({"policy": document}));
    Some(Call {
        is_write: true,
        ..Call::post(api, format!("{path}:setIamPolicy"), body)
    })
}

/// Asks which of these permissions we hold. A dataset has no such method, so its project is asked.
pub fn test_permissions(resource: &GoogleResource, permissions: &[&str]) -> Call {
    let (api, path) = match resource {
        GoogleResource::Dataset { project, .. } => {
            address(&GoogleResource::Project(project.clone()))
        }
        _ => address(resource),
    };
    let body = Body::Json(json!({"permissions": permissions}));
    Call::post(api, format!("{path}:testIamPermissions"), body)
}

pub fn service_accounts(project: &str, page_token: Option<&str>) -> Call {
    Call::get(
        "iam",
        paged(
            format!("/v1/projects/{project}/serviceAccounts?pageSize=100"),
            page_token,
        ),
    )
}

pub fn datasets(project: &str, page_token: Option<&str>) -> Call {
    Call::get(
        "bigquery",
        paged(
            format!("/bigquery/v2/projects/{project}/datasets?maxResults=100"),
            page_token,
        ),
    )
}

pub fn tables(dataset: &GoogleResource, page_token: Option<&str>) -> Call {
    let (api, path) = address(dataset);
    Call::get(
        api,
        paged(format!("{path}/tables?maxResults=100"), page_token),
    )
}

pub fn dataset_metadata(dataset: &GoogleResource) -> Call {
    let (api, path) = address(dataset);
    Call::get(api, format!("{path}?datasetView=METADATA"))
}

pub fn role(name: &str) -> Call {
    Call::get("iam", format!("/v1/{name}"))
}

/// Looks a group's id up by its address.
pub fn group(address: &str) -> Call {
    let path = format!("/v1/groups:lookup?groupKey.id={}", encode(address));
    Call::get("cloudidentity", path)
}

/// Asks for the full view, so that each member comes with its type.
pub fn memberships(group_id: &str, page_token: Option<&str>) -> Call {
    let path = format!(
        "/v1/groups/{}/memberships?view=FULL&pageSize=500",
        segment(group_id)
    );
    Call::get("cloudidentity", paged(path, page_token))
}

fn paged(path: String, page_token: Option<&str>) -> String {
    match page_token {
        Some(token) => format!("{path}&pageToken={}", encode(token)),
        None => path,
    }
}
