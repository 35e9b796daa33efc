//! What `apply --prune` deletes: the records on the server that the files no longer hold.

use std::collections::HashSet;

use futures_util::{StreamExt, TryStreamExt, stream};
use serde::de::IgnoredAny;
use serde_json::{Value, json};

use super::files::{Catalog, Located, Source};
use super::group_plan::stored_groups;
use super::group_references::{groups_in_details, named_groups};
use super::plan::parse_as_input;
use crate::cli::client::{Client, RawObject};
use crate::domain::catalog::change::Subject;
use crate::domain::catalog::group::GroupSource;
use crate::domain::catalog::policy_spec::PolicySpec;
use crate::domain::catalog::provider::provider_id;
use crate::domain::catalog::requirement::ResourceSelector;
use crate::domain::catalog::resource::Identity;
use crate::error::{Error, Kind, Result, quote};
use crate::handlers::api::catalog::Policy;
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
    /// The ids of the groups that the files do not hold, and that those policies name.
    pub kept_groups: Vec<String>,
    /// The groups that are deleted along with the provider that they are read from. That provider's roles may name
    /// them, so neither could go first: they are emptied beforehand.
    groups_to_detach: Vec<String>,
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
        let mut kept_policies = Vec::new();
        for policy in client
            .list::<Policy<RawObject>>("/policies", "policies", &[])
            .await?
        {
            let spec = parse_as_input::<PolicySpec>(&policy.spec)?;
            if catalog.policies.iter().all(|it| it.value.id != spec.id) {
                kept_policies.push(spec);
            }
        }
        let mut pruning = Self {
            deletions,
            kept_policies: kept_policies.iter().map(|it| it.id.to_string()).collect(),
            ..Self::default()
        };
        pruning.add_groups(catalog, &kept_policies, client).await?;
        Ok(pruning)
    }

    async fn add_groups(
        &mut self,
        catalog: &Catalog,
        kept_policies: &[PolicySpec],
        client: &Client,
    ) -> Result<()> {
        let mut references = named_groups(catalog);
        references.extend(groups_in_details(catalog));
        let loses_provider = |source: &&GroupSource| {
            let providers = catalog.providers.iter().map(|provider| &provider.value);
            source.provider_among(providers).is_err()
        };
        for Located { value, source } in &catalog.groups {
            if let Some(lost) = value.source().filter(loses_provider) {
                return Err(still_needed(
                    source,
                    "source",
                    "provider",
                    &lost.provider_urn,
                ));
            }
        }
        for group in stored_groups(client).await? {
            let id = group.id;
            let lost = group.source.as_ref().filter(loses_provider);
            match catalog.group(&id) {
                Some(held) if held.spec.is_some() => continue,
                Some(_) => {}
                None => {
                    if let Some(reference) = references.iter().find(|it| it.id == id) {
                        return Err(still_needed(
                            reference.source,
                            &reference.field,
                            "group",
                            &id,
                        ));
                    }
                    if kept_policies
                        .iter()
                        .all(|it| it.field_naming_group(&id).is_none())
                    {
                        self.groups_to_detach.extend(lost.map(|_| id.clone()));
                        self.deletions.push(Deletion::of_group(id));
                        continue;
                    }
                    self.kept_groups.push(id.clone());
                }
            }
            // The group stays as it is on the server.
            if let Some(lost) = lost {
                return Err(Error::invalid(format!(
                    "--prune would delete provider {}, but group {} stays and is read from it",
                    quote(&lost.provider_urn),
                    quote(&id)
                )));
            }
        }
        Ok(())
    }

    pub async fn carry_out(&self, client: &Client, reason: &str) -> Result<()> {
        let (query, no_one) = ([("reason", reason)], json!({"members": []}));
        for id in &self.groups_to_detach {
            let path = format!("/groups/{id}");
            client
                .call::<IgnoredAny>("PUT", &path, &query, &no_one)
                .await?;
        }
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
    fn of_group(id: String) -> Self {
        Self {
            kind: Subject::Group,
            path: format!("/groups/{id}"),
            name: id.clone(),
            id,
            provider_urn: None,
        }
    }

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
        if resource.was_created_by_discovery || held.contains(&identity) {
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
