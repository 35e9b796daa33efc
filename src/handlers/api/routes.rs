//! The API's routes. Each is served under both `/v1beta1` and `/api/v1beta1`.

use std::sync::LazyLock;

use super::route::ApiRoute;
use super::{
    appeals, catalog, doctor, drift, export, grants, groups, import, lists, notify, offers,
    provisioning, resources, revokes,
};

#[rustfmt::skip]
pub static ROUTES: LazyLock<Vec<ApiRoute>> = LazyLock::new(|| vec![
    ApiRoute::new("POST /appeals", "Create appeals", appeals::create),
    ApiRoute::new("GET /appeals", "List appeals", lists::all_appeals),
    ApiRoute::new("GET /appeals/export", "Export appeals", export::appeals),
    ApiRoute::new("GET /appeals/{id}", "Read an appeal", appeals::read),
    ApiRoute::new("GET /appeals/{id}/history", "Read an appeal's history", appeals::history),
    ApiRoute::new("PUT /appeals/{id}/cancel", "Cancel an appeal", appeals::cancel),
    ApiRoute::new("POST /appeals/{id}/approvals/{step}", "Approve or reject a step", appeals::vote),
    ApiRoute::new("POST /appeals/{id}/approvals/{step}/approvers", "Add an approver", appeals::add_approver),
    ApiRoute::new("DELETE /appeals/{id}/approvals/{step}/approvers/{email}", "Remove an approver", appeals::remove_approver),
    ApiRoute::new("DELETE /appeals/{id}/approvals/{step}/approvers", "Remove an approver named in the query", appeals::remove_named_approver),
    ApiRoute::new("GET /approvals", "List approvals", lists::all_approvals),

    ApiRoute::new("GET /access", "Check access", grants::access),
    ApiRoute::new("GET /grants", "List grants", lists::all_grants),
    ApiRoute::new("GET /grants/export", "Export grants", export::grants),
    ApiRoute::new("PUT /grants/revoke", "Revoke grants in bulk", revokes::revoke_all),
    ApiRoute::new("POST /grants/import", "Import grants", import::import),
    ApiRoute::new("GET /grants/{id}", "Read a grant", grants::read),
    ApiRoute::new("GET /grants/{id}/history", "Read a grant's history", appeals::grant_history),
    ApiRoute::new("PATCH /grants/{id}", "Update a grant", grants::patch),
    ApiRoute::new("PUT /grants/{id}/revoke", "Revoke a grant", revokes::revoke),
    ApiRoute::new("POST /offboard", "End a person's access, appeals and sign-ins", revokes::offboard),
    ApiRoute::new("POST /reinstate", "Lift the block on an offboarded person", revokes::reinstate),

    ApiRoute::new("GET /me/appeals", "List my appeals", lists::my_appeals),
    ApiRoute::new("GET /me/approvals", "List my approvals", lists::my_approvals),
    ApiRoute::new("GET /me/grants", "List my grants", lists::my_grants),

    ApiRoute::new("POST /policies", "Create a policy", catalog::create_policy),
    ApiRoute::new("GET /policies", "List policies", catalog::policies),
    ApiRoute::new("GET /policies/{id}", "Read the latest policy", catalog::policy),
    ApiRoute::new("PUT /policies/{id}", "Update a policy", catalog::update_policy),
    ApiRoute::new("GET /policies/{id}/versions/{version}", "Read a policy version", catalog::policy),
    ApiRoute::new("GET /policies/{id}/versions/{version}/preferences", "Read durations and questions", catalog::preferences),

    ApiRoute::new("POST /providers", "Create a provider", catalog::create_provider),
    ApiRoute::new("GET /providers", "List providers", catalog::providers),
    ApiRoute::new("GET /providers/{id}", "Read a provider", catalog::provider),
    ApiRoute::new("PUT /providers/{id}", "Update a provider", catalog::update_provider),
    ApiRoute::new("DELETE /providers/{id}", "Delete a provider", catalog::delete_provider),
    ApiRoute::new("GET /providers/{id}/resources/{type}/roles", "List roles", catalog::roles),

    ApiRoute::new("POST /providers/{id}/check", "Check a provider's provisioning", provisioning::check),
    ApiRoute::new("POST /providers/{id}/discover", "Discover a provider's resources", provisioning::discover),
    ApiRoute::new("POST /providers/{id}/drift", "Compare a provider's target with its grants", drift::compare),
    ApiRoute::new("GET /providers/{id}/drift", "List a provider's drift", drift::read),
    ApiRoute::new("GET /provisioning", "List what is late or has failed", provisioning::status),
    ApiRoute::new("POST /provisioning/retry", "Try provisioning again", provisioning::retry),
    ApiRoute::new("POST /provisioning/dismiss", "Close a removal that cannot be confirmed", provisioning::dismiss),
    ApiRoute::new("POST /resources", "Create or replace a resource", resources::save),
    ApiRoute::new("PUT /resources", "Create or replace several resources", resources::save_several),
    ApiRoute::new("GET /resources", "List resources", lists::resources),
    ApiRoute::new("GET /resources/{id}", "Read a resource", resources::read),
    ApiRoute::new("PUT /resources/{id}", "Update a resource", resources::patch),
    ApiRoute::new("DELETE /resources/{id}", "Delete a resource", resources::delete),

    ApiRoute::new("GET /groups", "List groups", groups::list),
    ApiRoute::new("GET /groups/{id}", "Read a group", groups::read),
    ApiRoute::new("PUT /groups/{id}", "Create or replace a group", groups::save),
    ApiRoute::new("DELETE /groups/{id}", "Delete a group", groups::delete),
    ApiRoute::new("POST /groups/{id}/sync", "Read a group from its source", groups::sync),

    ApiRoute::new("GET /offers", "Search for what may be asked for", offers::list),
    ApiRoute::new("GET /catalog/history", "Read the catalog's history", lists::catalog_history),
    ApiRoute::new("POST /notify/test", "Send a test message", notify::test),
    ApiRoute::new("POST /doctor", "Check the deployment", doctor::check),
    ApiRoute::new("GET /doctor/{id}", "See whether the stream and the schedule came by", doctor::probe),
]);
