//! What the audit reads beyond the API's lists: which resource a text means, and what things are called today.

use std::collections::{BTreeSet, HashMap};

use super::browse::{Access, page_of};
use crate::domain::catalog::resource::Resource;
use crate::domain::lists::filter::Filter;
use crate::domain::lists::listing::Page;
use crate::domain::lists::row::{DELETED, Field};
use crate::error::Result;
use crate::service::Service;
use crate::text::{Name, Urn, canonical_id};

const MAX_CANDIDATES: u32 = 20;

/// The resources that a text may mean, deleted ones included.
pub struct Candidates {
    pub resources: Vec<Resource>,
    /// Whether other resources may match too.
    pub has_more: bool,
}

/// An appeal or a grant with today's names. The record itself has its resource as it was when requested.
pub struct WithNames<T> {
    pub record: T,
    pub role_name: String,
    pub resource_name: Urn,
}

impl Service {
    /// The resource with this id, even if it is deleted.
    pub async fn resource_with_id(&self, id: &str) -> Result<Option<Resource>> {
        match Name::new(id) {
            Ok(id) => self.store.resource(&canonical_id(&id)).await,
            Err(_) => Ok(None),
        }
    }

    /// The resources whose id, name or urn is `text`. If there is none, those that contain it.
    pub async fn resources_called(&self, text: &Urn) -> Result<Candidates> {
        let list = |filter| self.list_resources(filter, page_of(MAX_CANDIDATES, None));
        let deleted = Filter::default().by(Field::Status, [DELETED]);
        let (by_id, by_name, by_urn, live, deleted) = tokio::try_join!(
            self.resource_with_id(text),
            list(Filter::default().by(Field::ResourceName, [text])),
            list(Filter::default().by(Field::ResourceUrn, [text])),
            self.search_resources(text, MAX_CANDIDATES),
            list(deleted.containing(Some(text))),
        )?;
        let mut resources: Vec<_> = by_id.into_iter().collect();
        for found in [by_name.items, by_urn.items, live.resources, deleted.items] {
            for resource in found {
                if !resources.iter().any(|known| known.id == resource.id) {
                    resources.push(resource);
                }
            }
        }
        let wanted = text.to_lowercase();
        let is_exact = |resource: &Resource| {
            let names: [&str; 3] = [&resource.id, &resource.name, &resource.identity.urn];
            names.iter().any(|name| name.to_lowercase() == wanted)
        };
        let has_more = if resources.iter().any(is_exact) {
            resources.retain(is_exact);
            by_name.next_token.is_some() || by_urn.next_token.is_some()
        } else {
            live.has_more || !live.searched_all || deleted.next_token.is_some()
        };
        Ok(Candidates {
            resources,
            has_more,
        })
    }

    pub async fn with_names<T>(&self, page: Page<T>) -> Result<Page<WithNames<T>>>
    where
        for<'a> &'a T: Into<Access<'a>>,
    {
        let copies: Vec<_> = page
            .items
            .iter()
            .map(|it| Into::<Access>::into(it).resource)
            .collect();
        let ids: BTreeSet<_> = copies.iter().map(|copy| copy.id.clone()).collect();
        let (roles, resources) = tokio::try_join!(
            self.role_names(&copies),
            self.store.resources(&[], ids.into_iter().collect())
        )?;
        let names: HashMap<_, _> = resources.into_iter().map(|it| (it.id, it.name)).collect();
        Ok(page.map(|record| {
            let Access { resource, role, .. } = (&record).into();
            WithNames {
                role_name: roles.of(role, resource).into(),
                resource_name: names.get(&resource.id).unwrap_or(&resource.name).clone(),
                record,
            }
        }))
    }
}
