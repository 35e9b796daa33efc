//! Reading, saving and patching resources.

use std::collections::HashSet;

use super::{CatalogWrite, ChangeDetails};
use crate::domain::catalog::change::{Edit, Subject, changed_fields};
use crate::domain::catalog::difference::Comparison;
use crate::domain::catalog::provider::provider_id;
use crate::domain::catalog::resource::{Draft, Resource, ResourceInput};
use crate::domain::lists::filter::Filter;
use crate::domain::lists::listing::{MAX_SIZE, Page, Paging};
use crate::domain::lists::row::{Field, LIVE};
use crate::error::{At, Error, Kind, Reason, Result, quote};
use crate::service::Service;
use crate::store::{MAX_RESOURCES, Transaction};

impl Service {
    /// A resource and its direct children.
    pub async fn resource(&self, id: &str) -> Result<(Resource, Page<Resource>)> {
        let resource = self.live_resource(id).await?;
        let children = Filter::default()
            .by(Field::Parent, [id])
            .by(Field::Status, [LIVE]);
        let paging = Paging {
            order_by: vec!["created_at".into()],
            size: Some(MAX_SIZE),
            ..Paging::default()
        };
        Ok((resource, self.list_resources(children, paging).await?))
    }

    /// Creates or replaces a resource and its children. Returns them parents first.
    pub async fn save_resources(
        &self,
        write: &CatalogWrite,
        input: ResourceInput,
    ) -> Result<Vec<Resource>> {
        let drafts = input.flatten()?;
        if drafts.len() > MAX_RESOURCES {
            let advice = "send the rest on their own, with parent_id";
            let message = format!(
                "one request holds at most {MAX_RESOURCES} resources, not {}; {advice}",
                drafts.len()
            );
            return Err(Error::over_limit(message).at("children"));
        }
        self.save_drafts(write, drafts).await
    }

    /// Saves several resources that have no children, all or none. Returns them in the order given.
    pub async fn save_several(
        &self,
        write: &CatalogWrite,
        inputs: Vec<ResourceInput>,
    ) -> Result<Vec<Resource>> {
        let mut drafts = Vec::new();
        for (index, input) in inputs.into_iter().enumerate() {
            let path = format!("resources[{index}]");
            if !input.children.is_empty() {
                return Err(Error::invalid("send children with POST /resources")
                    .at("children")
                    .at(path));
            }
            let flat = input.flatten().at(&path)?;
            drafts.extend(flat.into_iter().map(|draft| Draft {
                path: path.clone(),
                ..draft
            }));
        }
        self.save_drafts(write, drafts).await
    }

    async fn save_drafts(&self, write: &CatalogWrite, drafts: Vec<Draft>) -> Result<Vec<Resource>> {
        self.check_providers(&drafts).await?;
        self.retry_on_conflict(|| async {
            let identities: Vec<_> = drafts.iter().map(|draft| &draft.identity).collect();
            let named = drafts
                .iter()
                .flat_map(|draft| [draft.id(), draft.parent_id()])
                .flatten()
                .collect();
            let stored = self.store.resources(&identities, named).await?;
            let now = self.now();
            let (mut saved, mut transaction) = (Vec::<Resource>::new(), Transaction::default());
            for draft in &drafts {
                let before = stored
                    .iter()
                    .find(|stored| stored.identity == draft.identity);
                let parent_id = draft.parent.map(|parent| saved[parent].id.clone());
                let resource = draft.replace(before, parent_id, now).and_then(|resource| {
                    check_distinct(&resource, &stored, &saved)?;
                    check_parent(
                        &resource,
                        stored
                            .iter()
                            .chain(&saved)
                            .map(|other| &other.id)
                            .chain(before.and_then(|before| before.parent_id.as_ref())),
                    )?;
                    Ok(resource)
                });
                let resource = resource.map_err(|error| draft.locate(error))?;
                stage(write, &resource, before, &mut transaction)?;
                saved.push(resource);
            }
            self.commit_catalog(write, transaction)
                .await
                .map(|()| saved)
        })
        .await
    }

    /// Changes the fields that the patch gives. A deleted resource accepts only a patch that restores it.
    pub async fn patch_resource(
        &self,
        write: &CatalogWrite,
        id: &str,
        patch: &ResourceInput,
    ) -> Result<Resource> {
        self.retry_on_conflict(|| async {
            let before = match patch.is_deleted {
                Some(false) => self
                    .store
                    .resource(id)
                    .await?
                    .ok_or_else(|| Error::not_found("resource", id))?,
                _ => self.live_resource(id).await?,
            };
            let resource = before.patched(patch, self.now())?;
            if let Some(parent_id) = resource
                .parent_id
                .as_ref()
                .filter(|_| resource.parent_id != before.parent_id)
            {
                check_parent(
                    &resource,
                    self.store
                        .resource(parent_id)
                        .await?
                        .iter()
                        .map(|parent| &parent.id),
                )?;
            }
            let mut transaction = Transaction::default();
            stage(write, &resource, Some(&before), &mut transaction)?;
            self.commit_catalog(write, transaction)
                .await
                .map(|()| resource)
        })
        .await
    }

    /// Creates or deletes a `noop` provider's single resource, along with the provider.
    pub(in crate::service) async fn set_own_resource(
        &self,
        write: &CatalogWrite,
        own: Option<ResourceInput>,
        transaction: &mut Transaction,
    ) -> Result<()> {
        let Some(own) = own else {
            return Ok(());
        };

        for draft in own.clone().flatten()? {
            let stored = self
                .store
                .resources(&[&draft.identity], draft.id().into_iter().collect())
                .await?;
            let before = stored
                .iter()
                .find(|stored| stored.identity == draft.identity);
            let resource = match &before {
                Some(before) => before.patched(&own, self.now())?,
                None => draft.replace(None, None, self.now())?,
            };
            check_distinct(&resource, &stored, &[])?;
            stage(write, &resource, before, transaction)?;
        }
        Ok(())
    }

    async fn live_resource(&self, id: &str) -> Result<Resource> {
        let resource = self
            .store
            .resource(id)
            .await?
            .ok_or_else(|| Error::not_found("resource", id))?;
        resource.check_live().map(|()| resource)
    }

    async fn check_providers(&self, drafts: &[Draft]) -> Result<()> {
        let mut seen = HashSet::new();
        for draft in drafts {
            let kind = &draft.identity.provider_type;
            let urn = &draft.identity.provider_urn;
            if seen.insert((kind, urn))
                && self
                    .store
                    .provider(&provider_id(kind, urn))
                    .await?
                    .is_none()
            {
                let missing = Error::not_found(
                    &format!("provider of type {} with the urn", quote(kind)),
                    urn,
                );
                return Err(draft.locate(missing.in_reference().at("provider_urn")));
            }
        }
        Ok(())
    }
}

fn check_distinct(resource: &Resource, stored: &[Resource], earlier: &[Resource]) -> Result<()> {
    if earlier
        .iter()
        .any(|other| other.identity == resource.identity)
    {
        return Err(
            Error::invalid(format!("{} is listed twice", quote(&resource.identity.urn))).at("urn"),
        );
    }
    match stored
        .iter()
        .chain(earlier)
        .find(|other| other.id == resource.id && other.identity != resource.identity)
    {
        Some(other) => {
            let message = format!(
                "{} is already the id of {}",
                quote(&other.id),
                quote(&other.identity.urn)
            );
            Err(Error::new(Kind::Exists, Reason::ResourceIdConflict, message).at("id"))
        }
        None => Ok(()),
    }
}

fn check_parent<'a>(
    resource: &Resource,
    mut known_ids: impl Iterator<Item = &'a String>,
) -> Result<()> {
    match &resource.parent_id {
        Some(parent) if *parent == resource.id => {
            Err(Error::invalid("a resource cannot be its own parent"))
        }
        Some(parent) if !known_ids.any(|id| id == parent) => {
            Err(Error::not_found("resource", parent).in_reference())
        }
        _ => Ok(()),
    }
    .at("parent_id")
}

/// Adds a resource and its history entry to the transaction, unless the resource is unchanged.
pub(in crate::service) fn stage(
    write: &CatalogWrite,
    resource: &Resource,
    before: Option<&Resource>,
    transaction: &mut Transaction,
) -> Result<()> {
    let edit = match before {
        Some(before) if before == resource => return Ok(()),
        Some(before) if resource.is_deleted && !before.is_deleted => Edit::Deleted,
        Some(_) => Edit::Updated,
        None => Edit::Created,
    };
    transaction.resource(resource, before)?;
    let values = Comparison::of(Subject::Resource, before, before.and(Some(resource)))?;
    transaction.catalog_change(
        &write
            .change(ChangeDetails {
                action: edit,
                subject_type: Subject::Resource,
                id: &resource.id,
                name: &resource.identity.urn,
                version: resource.revision,
                changed_fields: before.map(|before| changed_fields(before, resource)),
                time: resource.updated_at,
            })
            .with_values(values),
    )
}
