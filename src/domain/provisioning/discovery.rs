//! The records of discovery, and how a discovered resource is merged with what an admin wrote.

use serde::{Deserialize, Serialize};

use crate::domain::catalog::provider::ProviderConfig;
use crate::domain::catalog::resource::{Discovered, Identity, METADATA, Resource};
use crate::domain::{hex_digest, is_default, new_id};
use crate::error::Result;
use crate::expr::{Budget, Expression, Value};
use crate::json::{Json, Object};
use crate::text::{Labels, Urn};
use crate::time::Time;

/// A request for one page of the target's resources of one type.
#[derive(Clone, Serialize, Deserialize)]
pub struct ListRequest {
    pub resource_type: String,
    pub parent_urn: Option<String>,
    pub page_token: Option<String>,
}

#[derive(Default)]
pub struct ResourcePage {
    pub resources: Vec<DiscoveredResource>,
    pub next_page_token: Option<String>,
}

/// A resource as the target lists it.
pub struct DiscoveredResource {
    pub urn: String,
    pub name: String,
    pub metadata: Option<Json>,
    /// The resource has metadata at the target, which could not be read this time.
    pub is_metadata_unread: bool,
}

/// One provider's discovery job: the run in progress, and when to continue it or start the next.
#[derive(Clone, Serialize, Deserialize)]
pub struct Discovery {
    pub provider_id: String,
    pub run: Option<DiscoveryRun>,
    pub next_try: Time,
    pub error: Option<String>,
}

/// One pass over the target. Nothing is deleted until every list was read to its end.
#[derive(Clone, Serialize, Deserialize)]
pub struct DiscoveryRun {
    pub id: String,
    pub started_at: Time,
    /// A stack of the pages that are still to be listed.
    pub listings: Vec<ListRequest>,
    pub pages_read: u32,
    /// The position in the catalog of the search for resources that the target no longer has.
    pub catalog_token: Option<String>,
    pub tally: Tally,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize, schemars::JsonSchema)]
pub struct Tally {
    /// All that the target listed.
    #[serde(default)]
    pub listed: usize,
    /// Of those, what the provider's `filter` left out.
    #[serde(default)]
    pub excluded: usize,
    pub created: usize,
    pub updated: usize,
    pub deleted: usize,
    /// Of those listed, the accounts whose tags and organizational unit could not be read. Omitted when 0.
    #[serde(default, skip_serializing_if = "is_default")]
    pub unread_metadata: usize,
}

/// The resources that one page of a run listed, each by its [`fingerprint`].
#[derive(Clone, Serialize, Deserialize)]
pub struct SeenPage {
    pub run_id: String,
    pub number: u32,
    pub kept: Vec<String>,
    /// The resources that the provider's `filter` excluded.
    pub excluded: Vec<String>,
    pub time: Time,
}

pub fn fingerprint(resource_type: &str, urn: &str) -> String {
    hex_digest(&format!("{resource_type}\n{urn}"))[..16].into()
}

impl Discovery {
    pub fn new(provider_id: String, now: Time) -> Self {
        Self {
            provider_id,
            run: None,
            next_try: now,
            error: None,
        }
    }
}

impl DiscoveryRun {
    /// Lists only the types that the provider has roles for. A type that has a parent is reached by listing the
    /// parents.
    pub fn new(provider: &ProviderConfig, now: Time) -> Self {
        let parent_of = |kind: &str| provider.target()?.rules().parent_type(kind);
        let mut types: Vec<_> = provider
            .resources
            .iter()
            .map(|kind| parent_of(&kind.kind).unwrap_or(&kind.kind))
            .collect();
        types.sort_unstable();
        types.dedup();
        let listing = |kind: &str| ListRequest {
            resource_type: kind.into(),
            parent_urn: None,
            page_token: None,
        };
        Self {
            id: new_id(),
            started_at: now,
            listings: types.into_iter().map(listing).collect(),
            pages_read: 0,
            catalog_token: None,
            tally: Tally::default(),
        }
    }
}

impl DiscoveredResource {
    pub fn new(urn: String, name: Option<String>) -> Self {
        Self {
            name: name.unwrap_or_else(|| urn.clone()),
            urn,
            metadata: None,
            is_metadata_unread: false,
        }
    }

    /// As in Guardian, `filter` sees `$name`, `$urn`, `$type` and `$details`.
    pub fn passes(&self, filter: &Expression, resource_type: &str, now: Time) -> Result<bool> {
        let text = |text: &str| Value::from(&Json::from(text));
        let details = Json::Object(self.details(&Object::default()));
        let variables = [
            ("$name", text(&self.name)),
            ("$urn", text(&self.urn)),
            ("$type", text(resource_type)),
            ("$details", (&details).into()),
        ];
        Ok(filter.run(&variables, now, &Budget::default())?.is_true())
    }

    /// The resource as it should now be stored. Of an existing resource, only `details.__metadata` changes, and a name
    /// or a deletion that discovery itself wrote.
    pub fn resource(
        &self,
        identity: Identity,
        stored: Option<&Resource>,
        parent_id: Option<String>,
        now: Time,
    ) -> Resource {
        let name = Urn::new(&self.name).unwrap_or_else(|_| identity.urn.clone());
        let Some(stored) = stored else {
            return Resource {
                id: new_id(),
                identity,
                name: name.clone(),
                details: self.details(&Object::default()),
                labels: Labels::default(),
                parent_id,
                is_deleted: false,
                discovered: Some(Discovered {
                    name: Some(name),
                    is_missing: false,
                }),
                created_at: now,
                updated_at: now,
                revision: 1,
            };
        };
        let mut resource = Resource {
            details: self.details(&stored.details),
            ..stored.clone()
        };
        if self.metadata.is_some() {
            resource.discovered.get_or_insert_default();
        }
        if let Some(discovered) = &mut resource.discovered {
            if discovered.name.as_ref() == Some(&stored.name) {
                resource.name = name.clone();
                discovered.name = Some(name);
            }
            resource.is_deleted &= !std::mem::take(&mut discovered.is_missing);
        }
        resource.after(Some(stored), now)
    }

    fn details(&self, stored: &Object) -> Object {
        match &self.metadata {
            Some(metadata) => stored.with(METADATA, metadata.clone()),
            None => stored.clone(),
        }
    }
}

impl Resource {
    /// Discovery deletes only what it made.
    pub fn was_made_by_discovery(&self) -> bool {
        self.discovered
            .as_ref()
            .is_some_and(|discovered| discovered.name.is_some())
    }

    pub fn gone_missing(&self, now: Time) -> Self {
        let discovered = self.discovered.clone().map(|discovered| Discovered {
            is_missing: true,
            ..discovered
        });
        Self {
            is_deleted: true,
            discovered,
            ..self.clone()
        }
        .after(Some(self), now)
    }
}
