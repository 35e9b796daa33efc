//! The things that people ask for access to.

use schemars::JsonSchema;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

use crate::domain::{Input, is_default, new_id};
use crate::error::{At, Error, Kind, Reason, Result, quote};
use crate::json::{Object, size_of};
use crate::text::{Labels, Name, Urn, canonical_id, within_kib};
use crate::time::Time;

/// A resource's natural key. No two resources have the same one.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Identity {
    pub provider_type: Name,
    pub provider_urn: Name,
    #[serde(rename = "type")]
    pub kind: Name,
    pub urn: Urn,
}

/// Something that a role can be held on.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Resource {
    pub id: String,
    pub identity: Identity,
    pub name: Urn,
    #[serde(default, skip_serializing_if = "is_default")]
    pub details: Object,
    #[serde(default, skip_serializing_if = "is_default")]
    pub labels: Labels,
    #[serde(default, skip_serializing_if = "is_default")]
    pub parent_id: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_deleted: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub discovered: Option<Discovered>,
    pub created_at: Time,
    pub updated_at: Time,
    pub revision: u64,
}

/// The key of `details` that discovery owns.
pub const METADATA: &str = "__metadata";

/// What discovery last wrote to a resource, so that it can tell an admin's edits from its own.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Discovered {
    /// The name that discovery gave the resource. `None` if an admin created or restored it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub name: Option<Urn>,
    /// Whether discovery deleted the resource. If so, it restores the resource when the target lists it again.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_missing: bool,
}

/// A resource to create or update. `provider_type`, `provider_urn`, `type` and `urn` are required on `POST`. A
/// child takes its parent's provider.
#[derive(Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ResourceInput {
    pub id: Option<Name>,
    pub provider_type: Option<Name>,
    pub provider_urn: Option<Name>,
    #[serde(rename = "type")]
    pub kind: Option<Name>,
    pub urn: Option<Urn>,
    /// The display name. It defaults to the urn.
    pub name: Option<Urn>,
    pub details: Option<Object>,
    pub labels: Option<Labels>,
    pub parent_id: Option<Name>,
    pub is_deleted: Option<bool>,
    #[serde(default)]
    pub children: Vec<ResourceInput>,
    #[serde(rename = "created_at", skip_serializing)]
    #[schemars(skip)]
    pub _created_at: Option<IgnoredAny>,
    #[serde(rename = "updated_at", skip_serializing)]
    #[schemars(skip)]
    pub _updated_at: Option<IgnoredAny>,
    /// Guardian derives `global_urn` from the other fields, so it is accepted and ignored.
    #[serde(rename = "global_urn", skip_serializing)]
    #[schemars(skip)]
    pub _global_urn: Option<IgnoredAny>,
    #[serde(rename = "is_discovered", skip_serializing)]
    #[schemars(skip)]
    pub _is_discovered: Option<IgnoredAny>,
}

impl Input for ResourceInput {}

/// One validated resource from an input tree, without its children.
#[derive(Clone)]
pub struct Draft {
    pub identity: Identity,
    pub input: ResourceInput,
    /// The position of its parent among the drafts.
    pub parent: Option<usize>,
    /// The resource's path in the input, such as `children[1]`. It is empty for the root.
    pub path: String,
}

impl ResourceInput {
    /// The tree as a list, parents first.
    pub fn flatten(self) -> Result<Vec<Draft>> {
        let (mut drafts, mut rest) = (Vec::<Draft>::new(), vec![(self, None, String::new())]);
        while let Some((mut input, parent, path)) = rest.pop() {
            let inherited = parent.map(|at: usize| &drafts[at].identity);
            let identity = input.check_sizes().and_then(|()| input.identity(inherited));
            let identity = identity.map_err(|error| within(&path, error))?;
            for (index, child) in std::mem::take(&mut input.children)
                .into_iter()
                .enumerate()
                .rev()
            {
                let path = format!("{path}.children[{index}]")
                    .trim_start_matches('.')
                    .to_owned();
                rest.push((child, Some(drafts.len()), path));
            }
            drafts.push(Draft {
                identity,
                input,
                parent,
                path,
            });
        }
        Ok(drafts)
    }

    fn identity(&self, parent: Option<&Identity>) -> Result<Identity> {
        fn required<T: Clone>(value: Option<&T>, field: &str) -> Result<T> {
            value
                .cloned()
                .ok_or_else(|| Error::invalid("is required").at(field))
        }
        let provider_type = self
            .provider_type
            .as_ref()
            .or(parent.map(|parent| &parent.provider_type));
        let provider_urn = self
            .provider_urn
            .as_ref()
            .or(parent.map(|parent| &parent.provider_urn));
        Ok(Identity {
            provider_type: required(provider_type, "provider_type")?,
            provider_urn: required(provider_urn, "provider_urn")?,
            kind: required(self.kind.as_ref(), "type")?,
            urn: required(self.urn.as_ref(), "urn")?,
        })
    }

    fn check_sizes(&self) -> Result<()> {
        within_kib(size_of(&self.details), 64).at("details")?;
        within_kib(size_of(&self.labels), 8).at("labels")
    }
}

fn within(path: &str, error: Error) -> Error {
    if path.is_empty() {
        error
    } else {
        error.at(path)
    }
}

impl Draft {
    /// Prefixes an error's field with this resource's path in the input.
    pub fn locate(&self, error: Error) -> Error {
        within(&self.path, error)
    }

    pub fn id(&self) -> Option<String> {
        self.input.id.as_deref().map(canonical_id)
    }

    pub fn parent_id(&self) -> Option<String> {
        self.input.parent_id.as_deref().map(canonical_id)
    }

    /// The resource that `POST` stores. The input replaces every field, but an existing resource keeps its id,
    /// and its parent unless another is given.
    pub fn replace(
        &self,
        stored: Option<&Resource>,
        parent_id: Option<String>,
        now: Time,
    ) -> Result<Resource> {
        let id = stored
            .map(|stored| stored.id.clone())
            .or_else(|| self.id())
            .unwrap_or_else(new_id);
        if self.id().is_some_and(|given| given != id) {
            let message = format!(
                "{} already has the id {}",
                quote(&self.identity.urn),
                quote(&id)
            );
            return Err(Error::new(Kind::Exists, Reason::ResourceIdConflict, message).at("id"));
        }
        let parent_id = parent_id.or_else(|| self.parent_id());
        let resource = Resource {
            id,
            identity: self.identity.clone(),
            name: self
                .input
                .name
                .clone()
                .unwrap_or_else(|| self.identity.urn.clone()),
            details: self.input.details.clone().unwrap_or_default(),
            labels: self.input.labels.clone().unwrap_or_default(),
            parent_id: parent_id.or_else(|| stored?.parent_id.clone()),
            is_deleted: self.input.is_deleted.unwrap_or(false),
            discovered: None,
            created_at: stored.map_or(now, |stored| stored.created_at),
            updated_at: stored.map_or(now, |stored| stored.updated_at),
            revision: stored.map_or(0, |stored| stored.revision),
        };
        Ok(resource.keeping_discovered(stored).after(stored, now))
    }
}

impl Resource {
    /// The name and the urn, for an error message.
    pub fn label(&self) -> String {
        format!("{} ({})", quote(&self.name), quote(&self.identity.urn))
    }

    pub fn check_live(&self) -> Result<()> {
        let deleted = || {
            Error::new(
                Kind::NotFound,
                Reason::ResourceDeleted,
                format!("resource {} was deleted", self.label()),
            )
        };
        if self.is_deleted {
            Err(deleted())
        } else {
            Ok(())
        }
    }

    /// The resource that `PUT` stores. Only the fields that were sent change.
    pub fn patched(&self, patch: &ResourceInput, now: Time) -> Result<Self> {
        patch.check_sizes()?;
        let Identity {
            provider_type,
            provider_urn,
            kind,
            urn,
        } = &self.identity;
        let id = patch.id.as_deref().map(canonical_id);
        let fixed: [(&str, Option<&str>, &str); 5] = [
            ("id", id.as_deref(), &self.id),
            (
                "provider_type",
                patch.provider_type.as_deref(),
                provider_type,
            ),
            ("provider_urn", patch.provider_urn.as_deref(), provider_urn),
            ("type", patch.kind.as_deref(), kind),
            ("urn", patch.urn.as_deref(), urn),
        ];
        fixed
            .into_iter()
            .try_for_each(|(field, sent, stored)| crate::text::unchanged(sent, stored).at(field))?;
        if !patch.children.is_empty() {
            return Err(Error::invalid("send children with POST /resources").at("children"));
        }
        let patched = Self {
            name: patch.name.as_ref().unwrap_or(&self.name).clone(),
            details: patch.details.as_ref().unwrap_or(&self.details).clone(),
            labels: patch.labels.as_ref().unwrap_or(&self.labels).clone(),
            parent_id: patch
                .parent_id
                .as_deref()
                .map(canonical_id)
                .or_else(|| self.parent_id.clone()),
            is_deleted: patch.is_deleted.unwrap_or(self.is_deleted),
            ..self.clone()
        };
        Ok(patched
            .keeping_discovered(Some(self))
            .after(Some(self), now))
    }

    /// Keeps discovery's metadata through an admin's write. A policy may depend on it, so it must not be missing
    /// until the next discovery.
    fn keeping_discovered(mut self, stored: Option<&Self>) -> Self {
        let Some(stored) = stored.filter(|stored| stored.discovered.is_some()) else {
            return self;
        };
        if let Some(metadata) = stored.details.get(METADATA) {
            self.details = self.details.with(METADATA, metadata.clone());
        }
        let is_restored = stored.is_deleted && !self.is_deleted;
        self.discovered = if is_restored {
            Some(Discovered::default())
        } else {
            stored.discovered.clone()
        };
        self
    }

    /// Gives the resource its next revision and update time, unless it equals the stored one.
    pub fn after(self, stored: Option<&Self>, now: Time) -> Self {
        if stored == Some(&self) {
            self
        } else {
            Self {
                updated_at: now,
                revision: self.revision + 1,
                ..self
            }
        }
    }
}
