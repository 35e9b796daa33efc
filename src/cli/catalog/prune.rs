//! What `apply --prune` deletes: the records on the server that the files no longer hold.

use std::collections::HashSet;

use futures_util::{StreamExt, TryStreamExt, stream};
use serde::de::IgnoredAny;
use serde_json::Value;

use super::files::{Catalog, Located, Source};
use crate::cli::client::{Client, RawObject};
use crate::domain::catalog::change::Subject;
use crate::domain::catalog::provider::provider_id;
use crate::domain::catalog::requirement::ResourceSelector;
use crate::domain::catalog::resource::Identity;
use crate::error::{Error, Kind, Result, quote};
use crate::handlers::views;
use crate::integrations::http::encode;

const PARALLEL_DELETES: usize = 2;

/// The deletions that would leave the server with only what the files hold, and what discovery keeps.
#[derive(Default)]
pub struct Pruning {
    /// In the order of deletion, in which a record comes before those that it depends on.
    pub deletions: Vec<Deletion>,
    /// The ids of the policies that the files do not hold. They stay, because appeals refer to them.
    pub kept_policies: Vec<String>,
}

/// One record to delete.
pub struct Deletion {
    pub kind: Subject,
    pub id: String,
    pub name: String,
    /// The urn of a resource's provider.
    pub provider_urn: Option<String>,
    /// The record's path in the API.
    path: String,
}

impl Pruning {
    /// Fails if the files refer to something that would be deleted, which suggests that a file was left out.
    pub async fn plan(catalog: &Catalog, client: &Client) -> Result<Self> {
        let mut deletions = resources(catalog, client).await?;
        deletions.extend(providers(catalog, client).await?);
        let policies = client
            .list::<RawObject>("/policies", "policies", &[])
            .await?;
        let is_held = |id: &&str| catalog.policies.iter().any(|it| &*it.value.id == *id);
        let kept_policies = policies
            .iter()
            .filter_map(|policy| policy.get("id")?.as_str())
            .filter(|id| !is_held(id))
            .map(String::from)
            .collect();
        Ok(Self {
            deletions,
            kept_policies,
        })
    }

    pub async fn carry_out(&self, client: &Client, reason: &str) -> Result<()> {
        for same_kind in self.deletions.chunk_by(|a, b| a.kind == b.kind) {
            // All other writes update the same item, and would conflict.
            let at_once = match same_kind[0].kind {
                Subject::Resource => PARALLEL_DELETES,
                _ => 1,
            };
            stream::iter(same_kind)
                .map(|deletion| deletion.send(client, reason))
                .buffer_unordered(at_once)
                .try_collect::<()>()
                .await?;
        }
        Ok(())
    }
}

impl Deletion {
    async fn send(&self, client: &Client, reason: &str) -> Result<()> {
        let query = [("reason", reason)];
        let sent = client.call::<IgnoredAny>("DELETE", &self.path, &query, &Value::Null);
        match sent.await {
            Err(error) if error.kind != Kind::NotFound => Err(error
                .about(format_args!(
                    "deleting {} {}",
                    self.kind.as_ref(),
                    quote(&self.name)
                ))
                .because("the files were applied; apply again to finish pruning")),
            _ => Ok(()),
        }
    }
}

async fn resources(catalog: &Catalog, client: &Client) -> Result<Vec<Deletion>> {
    let own = catalog.own_resources()?;
    let listed = catalog.resources.iter().map(|resource| &resource.value);
    let held: HashSet<_> = listed.chain(&own).map(|draft| &draft.identity).collect();
    let needed = needed_resources(catalog);
    let mut deletions = Vec::new();
    for resource in client
        .list::<views::Resource>("/resources", "resources", &[])
        .await?
    {
        let resource = resource.body;
        let identity = Identity {
            provider_type: resource.provider_type,
            provider_urn: resource.provider_urn,
            kind: resource.kind,
            urn: resource.urn,
        };
        if resource.is_discovered || held.contains(&identity) {
            continue;
        }
        let is_this = |selector: &ResourceSelector| match selector {
            ResourceSelector::Id(id) => *id == resource.id,
            ResourceSelector::Identity(wanted) => *wanted == identity,
        };
        if let Some((source, field, _)) = needed.iter().find(|(.., selector)| is_this(selector)) {
            return Err(still_needed(source, field, "resource", &identity.urn));
        }
        deletions.push(Deletion {
            kind: Subject::Resource,
            path: format!("/resources/{}", encode(&resource.id)),
            id: resource.id,
            name: identity.urn.to_string(),
            provider_urn: Some(identity.provider_urn.to_string()),
        });
    }
    Ok(deletions)
}

/// The resources that the files require or name as a parent, each with the place and field that does so.
fn needed_resources(catalog: &Catalog) -> Vec<(&Source, String, ResourceSelector)> {
    let mut needed = Vec::new();
    for Located { value, source } in &catalog.policies {
        for (outer, requirement) in value.requirements.iter().enumerate() {
            for (inner, appeal) in requirement.appeals.iter().enumerate() {
                let field = format!("requirements[{outer}].appeals[{inner}].resource");
                let selector = appeal.resource.selector().ok();
                needed.extend(selector.map(|selector| (source, field, selector)));
            }
        }
    }
    let mut parents = HashSet::new();
    for Located { value, source } in &catalog.resources {
        let parent = value.parent_id().filter(|id| parents.insert(id.clone()));
        needed.extend(parent.map(|id| (source, "parent_id".into(), ResourceSelector::Id(id))));
    }
    needed
}

async fn providers(catalog: &Catalog, client: &Client) -> Result<Vec<Deletion>> {
    let held: HashSet<_> = catalog.providers.iter().map(|it| it.value.id()).collect();
    for Located { value, source } in &catalog.resources {
        let identity = &value.identity;
        if !held.contains(&provider_id(
            &identity.provider_type,
            &identity.provider_urn,
        )) {
            return Err(still_needed(
                source,
                "provider_urn",
                "provider",
                &identity.provider_urn,
            ));
        }
    }
    let stored = client.providers().await?.into_iter();
    let unheld = stored.filter(|provider| !held.contains(&provider.id));
    let deletions = unheld.map(|provider| Deletion {
        kind: Subject::Provider,
        path: format!("/providers/{}", provider.id),
        id: provider.id,
        name: provider.urn.to_string(),
        provider_urn: None,
    });
    Ok(deletions.collect())
}

fn still_needed(source: &Source, field: &str, kind: &str, name: &str) -> Error {
    let message = format!(
        "{kind} {} is not in these files, so --prune would delete it; give all of the catalog's files",
        quote(name)
    );
    source.blame(Error::invalid(message).at(field))
}
