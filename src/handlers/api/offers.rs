//! The route that tells any caller which roles and durations can be requested on a resource.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::route::{Call, Nothing};
use crate::domain::catalog::policy_spec::{DurationOption, Question};
use crate::domain::catalog::provider::{Parameter, Role};
use crate::domain::catalog::resource;
use crate::domain::requests::admission::CatalogEntry;
use crate::domain::requests::offer;
use crate::error::{Error, Result};
use crate::handlers::views::{Resource, ignoring_unknown_fields};
use crate::json::size_of;
use crate::store::PAGE_BYTES;
use crate::text::{Name, Urn, canonical_id};
use crate::time::WrittenDuration;

const MAX_OFFERS: u32 = 50;

/// Selects resources by search or by id.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct OfferQuery {
    /// Words in the resource's name or urn. The best matches come first. Without `q`, the newest resources come first.
    q: Option<Urn>,
    /// The resources to return, instead of searching.
    #[serde(default)]
    resource_ids: Vec<Name>,
}

/// The resources that match, each with what can be requested on it.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(!default)]
pub struct Offers {
    /// At most 50 offers. A resource that cannot be requested is omitted.
    pub offers: Vec<Offer>,
    pub has_more: bool,
}

/// A resource, with the roles, durations and questions that apply to a request for it.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(!default)]
pub struct Offer {
    pub resource: Resource,
    /// The roles that the caller is eligible for.
    #[serde(deserialize_with = "ignoring_unknown_fields")]
    pub roles: Vec<Role>,
    /// The other roles. The `eligible` list of each says who can have it.
    #[serde(deserialize_with = "ignoring_unknown_fields")]
    pub ineligible_roles: Vec<Role>,
    pub account_types: Vec<Name>,
    #[serde(flatten)]
    pub rules: RequestRules,
    /// The rules of each role that has a policy of its own. They take the place of the offer's.
    pub role_rules: Vec<RoleRules>,
    #[serde(deserialize_with = "ignoring_unknown_fields")]
    pub parameters: Vec<Parameter>,
}

/// The durations and questions of a role that has its own policy.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(!default)]
pub struct RoleRules {
    pub role: Name,
    #[serde(flatten)]
    pub rules: RequestRules,
}

/// The durations and questions of one policy.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(!default)]
pub struct RequestRules {
    /// The allowed durations. If empty, any duration up to `max_duration` may be requested.
    #[serde(deserialize_with = "ignoring_unknown_fields")]
    pub duration_options: Vec<DurationOption>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_duration: Option<WrittenDuration>,
    pub allow_permanent_access: bool,
    #[serde(deserialize_with = "ignoring_unknown_fields")]
    pub questions: Vec<Question>,
}

pub async fn list(call: Call, query: OfferQuery, _: Nothing) -> Result<Offers> {
    if query.resource_ids.len() > MAX_OFFERS as usize {
        return Err(Error::over_limit(format!("takes at most {MAX_OFFERS} ids")).at("resource_ids"));
    }
    let mut ids: Vec<_> = query
        .resource_ids
        .iter()
        .map(|id| canonical_id(id))
        .collect();
    let mut has_more = false;
    if ids.is_empty() {
        let found = call
            .service
            .search_resources(query.q.as_deref().unwrap_or_default(), MAX_OFFERS)
            .await?;
        ids.extend(
            found
                .resources
                .into_iter()
                .map(|resource::Resource { id, .. }| id),
        );
        has_more = found.has_more || !found.searched_all;
    }
    let entries = call.service.offers(&ids, Some(&call.caller.email)).await?;
    let mut offers: Vec<_> = entries.iter().flatten().map(Offer::of).collect();
    let mut bytes = 0;
    offers.retain(|offer| {
        bytes += size_of(offer);
        bytes <= PAGE_BYTES
    });
    Ok(Offers {
        offers,
        has_more: has_more || bytes > PAGE_BYTES,
    })
}

impl Offer {
    fn of(offer: &offer::Offer) -> Self {
        let provider = &offer.entry.provider.config;
        let role_rules = offer.role_policies.iter().map(|(role, _)| RoleRules {
            role: role.clone(),
            rules: RequestRules::of(&offer.entry_for(role)),
        });
        Self {
            resource: offer.entry.resource.clone().into(),
            roles: offer.roles().cloned().collect(),
            ineligible_roles: offer.ineligible_roles().cloned().collect(),
            account_types: provider.allowed_account_types.clone(),
            rules: RequestRules::of(&offer.entry),
            role_rules: role_rules.collect(),
            parameters: provider.parameters.clone(),
        }
    }
}

impl RequestRules {
    fn of(entry: &CatalogEntry) -> Self {
        let lengths = entry.lengths();
        Self {
            duration_options: lengths.options().cloned().collect(),
            max_duration: lengths.longest.cloned(),
            allow_permanent_access: lengths.allows_permanent(),
            questions: entry
                .rules()
                .map(|rules| rules.questions.clone())
                .unwrap_or_default(),
        }
    }
}
