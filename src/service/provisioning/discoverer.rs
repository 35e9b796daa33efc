//! One step of a discovery run: imports a page from the target, or checks a page of the catalog for resources that are
//! gone.

use std::collections::HashSet;

use futures_util::{StreamExt, TryStreamExt, stream};

use super::Provisioner;
use crate::domain::catalog::metadata::reads_metadata;
use crate::domain::catalog::provider::ProviderConfig;
use crate::domain::catalog::resource::{Identity, Resource};
use crate::domain::catalog::target_rules::TargetRules;
use crate::domain::lists::filter::Filter;
use crate::domain::lists::listing::{Counting, Listing, Paging};
use crate::domain::lists::row::{Field, LIVE};
use crate::domain::provisioning::discovery::{
    DiscoveredResource, DiscoveryRun, ListRequest, SeenPage, Tally, fingerprint,
};
use crate::domain::provisioning::progress::TargetError;
use crate::error::{Error, Kind, Result};
use crate::integrations::targets::ReadableTarget;
use crate::service::catalog::CatalogWrite;
use crate::service::catalog::resources::stage;
use crate::store::{PARALLEL_CALLS, Transaction};
use crate::text::{Name, Urn};

/// Runs the steps of a discovery run for one invocation.
pub struct Discoverer<'a> {
    pub provisioner: Provisioner<'a>,
    pub provider: &'a ProviderConfig,
    pub rules: &'static dyn TargetRules,
    pub target: ReadableTarget<'a>,
    pub seen: Option<SeenFingerprints>,
}

/// The fingerprints of all the resources that a run listed.
pub struct SeenFingerprints {
    kept: HashSet<String>,
    excluded: HashSet<String>,
}

/// One page's resources, by what the provider's `filter` makes of them.
#[derive(Default)]
struct Filtered {
    kept: Vec<DiscoveredResource>,
    excluded: Vec<DiscoveredResource>,
    /// The filter needs metadata that could not be read, so these are neither stored nor deleted.
    undecided: Vec<DiscoveredResource>,
}

/// Why a step of a run stopped.
pub enum DiscoveryError {
    Target(TargetError),
    Table(Error),
}

impl From<TargetError> for DiscoveryError {
    fn from(error: TargetError) -> Self {
        Self::Target(error)
    }
}

impl From<Error> for DiscoveryError {
    fn from(error: Error) -> Self {
        match error.kind {
            // These errors come from the provider's `filter`, which an admin must fix.
            Kind::Invalid | Kind::Refused => Self::Target(TargetError::permanent(error.message)),
            _ => Self::Table(error),
        }
    }
}

impl Discoverer<'_> {
    /// Returns whether the run is finished. The caller commits `transaction` together with the run's new position.
    pub async fn step(
        &mut self,
        run: &mut DiscoveryRun,
        transaction: &mut Transaction,
    ) -> std::result::Result<bool, DiscoveryError> {
        let Some(listing) = run.listings.pop() else {
            return self.delete_missing_page(run).await;
        };
        let listed = self.target.list(&listing).await?;
        if listed.next_page_token.is_some() {
            run.listings.push(ListRequest {
                page_token: listed.next_page_token,
                ..listing.clone()
            });
        }
        let unread = listed.resources.iter().filter(|it| it.is_metadata_unread);
        run.tally.unread_metadata += unread.count();
        let Filtered {
            mut kept,
            excluded,
            undecided,
        } = self.filter(&listing, listed.resources)?;
        for child in &self.provider.resources {
            if self.rules.parent_type(&child.kind) == Some(&*listing.resource_type) {
                run.listings.extend(kept.iter().map(|parent| ListRequest {
                    resource_type: child.kind.to_string(),
                    parent_urn: Some(parent.urn.clone()),
                    page_token: None,
                }));
            }
        }
        if self.provider.resource_type(&listing.resource_type).is_ok() {
            self.store_resources(&listing, &kept, &excluded, &mut run.tally)
                .await?;
        }
        kept.extend(undecided);
        run.tally.listed += kept.len() + excluded.len();
        run.tally.excluded += excluded.len();
        let fingerprints = |resources: &[DiscoveredResource]| {
            resources
                .iter()
                .map(|one| fingerprint(&listing.resource_type, &one.urn))
                .collect()
        };
        transaction.overwrite(&SeenPage {
            run_id: run.id.clone(),
            number: run.pages_read,
            kept: fingerprints(&kept),
            excluded: fingerprints(&excluded),
            time: self.provisioner.now(),
        })?;
        run.pages_read += 1;
        Ok(false)
    }

    fn filter(
        &self,
        listing: &ListRequest,
        resources: Vec<DiscoveredResource>,
    ) -> Result<Filtered> {
        let Some(filter) = self
            .provider
            .resource_type(&listing.resource_type)
            .map_or(Ok(None), |kind| kind.compiled_filter())?
        else {
            return Ok(Filtered {
                kept: resources,
                ..Filtered::default()
            });
        };
        let mut filtered = Filtered::default();
        for discovered in resources {
            if discovered.is_metadata_unread && reads_metadata(&filter) {
                filtered.undecided.push(discovered)
            } else if discovered.passes(&filter, &listing.resource_type, self.provisioner.now())? {
                filtered.kept.push(discovered)
            } else {
                filtered.excluded.push(discovered)
            }
        }
        Ok(filtered)
    }

    /// Stores the resources that the filter `kept`. One that it `excluded` may be in the catalog all the same, because
    /// an admin listed it. Steps read its metadata, so that is kept up to date too.
    async fn store_resources(
        &self,
        listing: &ListRequest,
        kept: &[DiscoveredResource],
        excluded: &[DiscoveredResource],
        tally: &mut Tally,
    ) -> Result<()> {
        let store = &self.provisioner.store;
        let parent_id = match self
            .rules
            .parent_type(&listing.resource_type)
            .zip(listing.parent_urn.as_ref())
        {
            Some((kind, urn)) => store.resource_id(&self.identity(kind, urn)?).await?,
            None => None,
        };
        let mut found = Vec::new();
        let with_metadata = excluded.iter().filter(|it| it.metadata.is_some());
        for discovered in kept.iter().chain(with_metadata) {
            // A resource whose urn is not valid in the catalog is skipped.
            if let Ok(identity) = self.identity(&listing.resource_type, &discovered.urn)
                && !found.iter().any(|(known, _)| *known == identity)
            {
                found.push((identity, discovered));
            }
        }
        let stored = store
            .resources(
                &found
                    .iter()
                    .map(|(identity, _)| identity)
                    .collect::<Vec<_>>(),
                Vec::new(),
            )
            .await?;
        let mut writes = Vec::new();
        for (identity, discovered) in found {
            let before = stored.iter().find(|stored| stored.identity == identity);
            let is_excluded = excluded.iter().any(|it| it.urn == discovered.urn);
            if is_excluded && before.is_none_or(Resource::was_made_by_discovery) {
                continue;
            }
            let resource =
                discovered.resource(identity, before, parent_id.clone(), self.provisioner.now());
            tally.created += usize::from(before.is_none());
            tally.updated += usize::from(before.is_some_and(|before| *before != resource));
            writes.push(self.write(resource, before));
        }
        stream::iter(writes)
            .buffered(PARALLEL_CALLS)
            .try_collect()
            .await
    }

    /// Deletes the discovered resources on one page of the catalog that the target no longer has. Returns whether that
    /// was the last page.
    async fn delete_missing_page(
        &mut self,
        run: &mut DiscoveryRun,
    ) -> std::result::Result<bool, DiscoveryError> {
        let seen = match self.seen.take() {
            Some(seen) => seen,
            None => self.read_seen(run).await?,
        };
        let filter = Filter::default()
            .by(Field::ProviderUrn, [&self.provider.urn])
            .by(Field::ProviderType, [&self.provider.kind])
            .by(Field::Status, [LIVE]);
        let paging = Paging {
            counting: Counting::OnlyThePage,
            ..Paging::default()
        };
        let listing = Listing::resumed(filter, paging, run.catalog_token.clone())?;
        let page = self
            .provisioner
            .store
            .list_resources(&listing, self.provisioner.now())
            .await?;
        for resource in page
            .items
            .iter()
            .filter(|resource| resource.was_made_by_discovery())
        {
            let Identity { kind, urn, .. } = &resource.identity;
            if seen.kept.contains(&fingerprint(kind, urn))
                || self.provider.resource_type(kind).is_err()
            {
                continue;
            }
            // A parent that the filter excludes takes its children with it.
            let parent = self
                .rules
                .parent_type(kind)
                .zip(self.rules.parent_urn(&resource.identity));
            let is_excluded = parent
                .map(|(kind, urn)| fingerprint(kind, urn))
                .into_iter()
                .chain([fingerprint(kind, urn)])
                .any(|one| seen.excluded.contains(&one));
            if is_excluded || self.target.is_gone(&resource.identity).await? {
                self.write(
                    resource.gone_missing(self.provisioner.now()),
                    Some(resource),
                )
                .await?;
                run.tally.deleted += 1;
            }
        }
        self.seen = Some(seen);
        run.catalog_token = page.next_token;
        Ok(run.catalog_token.is_none())
    }

    async fn read_seen(
        &self,
        run: &DiscoveryRun,
    ) -> std::result::Result<SeenFingerprints, DiscoveryError> {
        let pages = self.provisioner.store.seen_pages(&run.id).await?;
        if pages.len() != run.pages_read as usize {
            return Err(TargetError::permanent(
                "part of the listing was lost, so nothing was deleted",
            )
            .into());
        }
        Ok(SeenFingerprints {
            kept: pages.iter().flat_map(|page| page.kept.clone()).collect(),
            excluded: pages
                .iter()
                .flat_map(|page| page.excluded.clone())
                .collect(),
        })
    }

    fn identity(&self, resource_type: &str, urn: &str) -> Result<Identity> {
        Ok(Identity {
            provider_type: self.provider.kind.clone(),
            provider_urn: self.provider.urn.clone(),
            kind: Name::new(resource_type)?,
            urn: Urn::new(urn)?,
        })
    }

    /// Writes the resource, on condition that no admin has changed it since it was read.
    async fn write(&self, resource: Resource, before: Option<&Resource>) -> Result<()> {
        let mut transaction = Transaction::default();
        stage(
            &CatalogWrite::by_system("discovery"),
            &resource,
            before,
            &mut transaction,
        )?;
        self.provisioner.store.commit(transaction).await
    }
}
