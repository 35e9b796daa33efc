//! Reads of the catalog, and the cache that keeps providers, policies and groups off the request path.
//!
//! Every change of one of those also replaces the catalog's revision. A request reads that
//! revision with its other items, and trusts only what was cached under the same one.

mod groups;
pub mod search;

use std::any::Any;
use std::collections::HashMap;
use std::sync::{Arc, MutexGuard, PoisonError};

use serde::de::DeserializeOwned;

use super::dynamodb::calls::{Bound, Range};
use super::dynamodb::item::ItemsByKey;
use super::dynamodb::keys::{Key, POLICIES, PROVIDERS};
use super::{PAGE_BYTES, Store};
use crate::domain::catalog::policy::Policy;
use crate::domain::catalog::policy_ref::PolicyRef;
use crate::domain::catalog::policy_spec::PolicyVersion;
use crate::domain::catalog::provider::Provider;
use crate::domain::catalog::resource::{Identity, Resource};
use crate::domain::lists::listing::{decode_token, encode_token};
use crate::error::{Error, Result};
use crate::text::Name;

/// The cache's size limit, in stored bytes. Past it the cache is emptied, which costs a few reads and needs no
/// eviction policy.
const CACHE_BYTES: usize = 2 << 20;

/// A token that changes with every change of a policy, a provider or a group.
#[derive(Clone, PartialEq)]
pub struct CatalogRevision(Option<String>);

/// Providers, compiled policies and groups, by key.
#[derive(Default)]
pub struct Cache {
    entries: HashMap<Key, Cached>,
    bytes: usize,
}

struct Cached {
    read_at: CatalogRevision,
    value: Arc<dyn Any + Send + Sync>,
    bytes: usize,
}

impl Cache {
    /// What was cached under `catalog`, or under any revision if that is `None`.
    fn get<T: Any + Send + Sync>(
        &self,
        key: &Key,
        catalog: Option<&CatalogRevision>,
    ) -> Option<Arc<T>> {
        let is_current =
            |cached: &&Cached| catalog.is_none_or(|catalog| *catalog == cached.read_at);
        let cached = self.entries.get(key).filter(is_current)?;
        cached.value.clone().downcast().ok()
    }

    fn put<T: Any + Send + Sync>(
        &mut self,
        key: Key,
        read_at: &CatalogRevision,
        value: T,
        bytes: usize,
    ) -> Arc<T> {
        if self.bytes > CACHE_BYTES {
            *self = Self::default();
        }
        let value = Arc::new(value);
        let cached = Cached {
            read_at: read_at.clone(),
            value: value.clone(),
            bytes,
        };
        self.bytes += bytes;
        self.bytes -= self.entries.insert(key, cached).map_or(0, |old| old.bytes);
        value
    }
}

impl ItemsByKey {
    pub(super) fn catalog_revision(&self) -> Result<CatalogRevision> {
        self.get(&Key::catalog_revision()).map(CatalogRevision)
    }
}

impl Store {
    pub async fn provider(&self, id: &str) -> Result<Option<Provider>> {
        self.get(Key::provider(id)).await
    }

    /// One version of a policy. Version 0 is the latest.
    pub async fn policy_version(&self, id: &str, version: u32) -> Result<Option<PolicyVersion>> {
        self.get(Key::policy(id, version)).await
    }

    pub async fn cached_provider(
        &self,
        id: &str,
        catalog: &CatalogRevision,
    ) -> Result<Option<Arc<Provider>>> {
        self.cached(Key::provider(id), Some(catalog), Ok::<Provider, _>)
            .await
    }

    /// A compiled policy, from the cache if possible. A numbered version never changes, so only the latest needs
    /// `catalog`.
    pub async fn cached_policy(
        &self,
        policy: &PolicyRef,
        catalog: Option<&CatalogRevision>,
    ) -> Result<Arc<Policy>> {
        let compile = |stored: PolicyVersion| {
            Policy::compile(&stored.spec, stored.version).map_err(Error::internal)
        };
        let found = self.cached(
            Key::policy(&policy.id, policy.version),
            catalog.filter(|_| policy.version == 0),
            compile,
        );
        found
            .await?
            .ok_or_else(|| Error::internal(format_args!("{policy:?} is named but not stored")))
    }

    fn cache(&self) -> MutexGuard<'_, Cache> {
        let cache = self.table.cache.lock();
        cache.unwrap_or_else(PoisonError::into_inner)
    }

    async fn cached<S: DeserializeOwned, T: Any + Send + Sync>(
        &self,
        key: Key,
        catalog: Option<&CatalogRevision>,
        prepare: impl FnOnce(S) -> Result<T>,
    ) -> Result<Option<Arc<T>>> {
        let known = self.cache().get(&key, catalog);
        if known.is_some() {
            return Ok(known);
        }
        // A plain read could pair the new revision with the old item, which would then stay cached.
        let found = self
            .snapshot(&[key.clone(), Key::catalog_revision()])
            .await?;
        let Some(value) = found.get(&key)?.map(prepare).transpose()? else {
            return Ok(None);
        };
        let (read_at, bytes) = (found.catalog_revision()?, found.size(&key));
        Ok(Some(self.cache().put(key, &read_at, value, bytes)))
    }

    pub async fn resource(&self, id: &str) -> Result<Option<Resource>> {
        self.get(Key::resource(id)).await
    }

    pub async fn resource_id(&self, identity: &Identity) -> Result<Option<String>> {
        self.get(Key::resource_urn(identity)).await
    }

    /// The resources that have any of these identities or ids.
    pub async fn resources(
        &self,
        identities: &[&Identity],
        mut ids: Vec<String>,
    ) -> Result<Vec<Resource>> {
        let pointers = self
            .get_all(
                identities
                    .iter()
                    .copied()
                    .map(Key::resource_urn)
                    .collect::<Vec<_>>(),
            )
            .await?;
        ids.extend(
            pointers
                .0
                .values()
                .map(|pointer| pointer.body())
                .collect::<Result<Vec<_>>>()?,
        );
        let found = self
            .get_all(ids.iter().map(|id| Key::resource(id)).collect::<Vec<_>>())
            .await?;
        found.0.values().map(|item| item.body()).collect()
    }

    pub async fn providers(
        &self,
        size: usize,
        token: Option<&str>,
        is_wanted: impl Fn(&Provider) -> bool,
    ) -> Result<(Vec<Provider>, Option<String>)> {
        self.page_of(PROVIDERS, size, token, is_wanted).await
    }

    pub async fn latest_policies(
        &self,
        size: usize,
        token: Option<&str>,
    ) -> Result<(Vec<PolicyVersion>, Option<String>)> {
        self.page_of(POLICIES, size, token, |_| true).await
    }

    async fn page_of<T: DeserializeOwned>(
        &self,
        partition: &str,
        size: usize,
        token: Option<&str>,
        is_wanted: impl Fn(&T) -> bool,
    ) -> Result<(Vec<T>, Option<String>)> {
        let after: Option<Name> = token.map(decode_token).transpose()?;
        let mut range =
            Range::of_table(partition.into()).within(Bound::Above, after.map(|id| id.to_string()));
        let mut records = Vec::new();
        let mut bytes = 0;
        let mut last = String::new();
        while !range.is_finished {
            for item in self
                .query_next(&mut range, size + 1 - records.len())
                .await?
            {
                let record = item.body()?;
                if !is_wanted(&record) {
                    continue;
                }
                bytes += item.size();
                if records.len() == size || bytes > PAGE_BYTES {
                    return Ok((records, Some(encode_token(&last)?)));
                }
                records.push(record);
                last = item.key().sk;
            }
        }
        Ok((records, None))
    }
}
