//! The names that people know resources and roles by. The API's records have only a role's id.

use std::collections::HashMap;

use serde::Deserialize;

use crate::cli::client::Client;
use crate::cli::response::Response;
use crate::domain::catalog::provider::{Role, provider_id};
use crate::handlers::api::appeals::{Created, OneAppeal};
use crate::handlers::api::grants::OneGrant;
use crate::handlers::api::lists::ApprovalInList;
use crate::handlers::api::revokes::RevokedGrant;
use crate::handlers::views::{Appeal, Grant, Resource, ignoring_unknown_fields};
use crate::integrations::http::encode;
use crate::text::Name;

/// Such as `Production (111122223333)`.
pub fn resource_label(resource: &Resource) -> String {
    if resource.name.is_empty() || resource.name == resource.urn {
        resource.urn.to_string()
    } else {
        format!("{} ({})", resource.name, resource.urn)
    }
}

/// A response with roles in it, each of which is on a resource.
pub trait HasRoles {
    fn roles(&mut self) -> Vec<(&mut Name, &Resource)>;
}

#[derive(Deserialize)]
struct Roles {
    #[serde(deserialize_with = "ignoring_unknown_fields")]
    roles: Vec<Role>,
}

/// Changes each role to a label such as `Read only (reader)`, which keeps the id that `--role` takes. The JSON that
/// `--json` prints is not changed.
pub async fn label_roles(client: &Client, records: &mut impl HasRoles) {
    let mut by_path = HashMap::new();
    for (id, resource) in records.roles() {
        if resource.provider_urn.is_empty() {
            continue;
        }
        let provider = provider_id(&resource.provider_type, &resource.provider_urn);
        let kind = encode(&resource.kind);
        let path = format!("/providers/{provider}/resources/{kind}/roles");
        if !by_path.contains_key(&path) {
            // The provider may be deleted. The id is enough then, and a command that has succeeded must not fail.
            let found = client.get::<Roles>(&path, &[]).await;
            let roles = found.map(|found| found.body.roles).unwrap_or_default();
            by_path.insert(path.clone(), roles);
        }
        let role = by_path[&path].iter().find(|role| role.id == *id);
        if let Some(label) = role.and_then(label) {
            *id = label;
        }
    }
}

/// `None` if the name says no more than the id.
fn label(role: &Role) -> Option<Name> {
    let name = role.name.trim();
    if name.is_empty() || name.eq_ignore_ascii_case(&role.id) {
        return None;
    }
    Name::new(&format!("{name} ({})", role.id)).ok()
}

impl<T: HasRoles> Response<T> {
    /// Like [`Response::print`], with the roles' names in the text.
    pub async fn print_named(
        &mut self,
        client: &Client,
        as_json: bool,
        print_text: impl FnOnce(&T),
    ) {
        if !as_json {
            label_roles(client, &mut self.body).await;
        }
        self.print(as_json, print_text);
    }
}

impl<T: HasRoles> HasRoles for Vec<Response<T>> {
    fn roles(&mut self) -> Vec<(&mut Name, &Resource)> {
        self.iter_mut().flat_map(|item| item.body.roles()).collect()
    }
}

impl HasRoles for Appeal {
    fn roles(&mut self) -> Vec<(&mut Name, &Resource)> {
        vec![(&mut self.role, &self.resource)]
    }
}

impl HasRoles for Grant {
    fn roles(&mut self) -> Vec<(&mut Name, &Resource)> {
        vec![(&mut self.role, &self.resource)]
    }
}

impl HasRoles for Created {
    fn roles(&mut self) -> Vec<(&mut Name, &Resource)> {
        let appeals = self.appeals.iter_mut().chain(&mut self.required_appeals);
        appeals.flat_map(Appeal::roles).collect()
    }
}

impl HasRoles for OneAppeal {
    fn roles(&mut self) -> Vec<(&mut Name, &Resource)> {
        let mut roles = self.appeal.roles();
        if let Some(preview) = &mut self.approval_preview {
            let required = preview.required_access.iter_mut().flatten();
            roles.extend(required.map(|access| (&mut access.role, &access.resource)));
        }
        roles
    }
}

impl HasRoles for ApprovalInList {
    fn roles(&mut self) -> Vec<(&mut Name, &Resource)> {
        self.appeal.roles()
    }
}

impl HasRoles for OneGrant {
    fn roles(&mut self) -> Vec<(&mut Name, &Resource)> {
        self.grant.roles()
    }
}

impl HasRoles for RevokedGrant {
    fn roles(&mut self) -> Vec<(&mut Name, &Resource)> {
        self.grant.roles()
    }
}
