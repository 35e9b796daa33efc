//! Finds the resource that an example names: in the files, or as discovery would store it.

use super::files::Catalog;
use super::files::example::{DiscoveredAs, Request};
use crate::domain::catalog::provider::ResourceType;
use crate::domain::catalog::resource::{Draft, Identity, Resource};
use crate::domain::provisioning::discovery::DiscoveredResource;
use crate::error::{Error, Result, choices, quote};
use crate::json::Json;
use crate::text::{Urn, canonical_id};
use crate::time::Time;

pub fn find(request: &Request, catalog: &Catalog, now: Time) -> Result<Resource> {
    let wanted = &request.resource;
    match (listed(wanted, catalog, now)?, &request.discovered) {
        (Some(resource), None) => Ok(resource),
        (listed, Some(how)) => discovered(wanted, how, listed.as_ref(), catalog, now),
        (None, None) => Err(Error::invalid(format!(
            "0 resources in these files are called {}; for one that discovery finds, give its urn and request.discovered",
            quote(wanted)
        ))),
    }
}

fn listed(wanted: &Urn, catalog: &Catalog, now: Time) -> Result<Option<Resource>> {
    let own = catalog.own_resources()?;
    let is_named = |draft: &&Draft| {
        draft.id() == Some(canonical_id(wanted))
            || draft.identity.urn == *wanted
            || draft.input.name.as_ref() == Some(wanted)
    };
    let drafts = catalog.resources.iter().map(|resource| &resource.value);
    let found: Vec<_> = drafts.chain(&own).filter(is_named).collect();
    match found[..] {
        [] => Ok(None),
        [draft] => draft.replace(None, None, now).map(Some),
        _ => Err(Error::invalid(format!(
            "{} resources in these files are called {}",
            found.len(),
            quote(wanted)
        ))),
    }
}

/// The resource after a run of discovery. `listed` is what the files say of it, if anything.
fn discovered(
    wanted: &Urn,
    how: &DiscoveredAs,
    listed: Option<&Resource>,
    catalog: &Catalog,
    now: Time,
) -> Result<Resource> {
    let urn = listed.map_or(wanted, |listed| &listed.identity.urn);
    let mut candidates = discoverable(urn, catalog);
    candidates.retain(|(identity, _)| {
        how.provider_urn
            .iter()
            .all(|it| *it == identity.provider_urn)
            && how.kind.iter().all(|it| *it == identity.kind)
            && listed.is_none_or(|listed| listed.identity == *identity)
    });
    let (identity, kind) = only_one(candidates, urn)?;
    let found = DiscoveredResource {
        metadata: how.metadata.clone().map(Json::Object),
        ..DiscoveredResource::new(urn.to_string(), how.name.as_deref().map(Into::into))
    };
    if let Some(filter) = kind.compiled_filter()?
        && listed.is_none()
        && !found.passes(&filter, &kind.kind, now)?
    {
        return Err(Error::invalid("the provider's filter leaves it out"));
    }
    Ok(found.resource(identity, listed, None, now))
}

/// Each type of each provider that could discover a resource with this urn.
fn discoverable<'a>(urn: &Urn, catalog: &'a Catalog) -> Vec<(Identity, &'a ResourceType)> {
    let mut candidates = Vec::new();
    for provider in catalog.providers.iter().map(|provider| &provider.value) {
        let Some(settings) = provider.provisioning.as_ref().filter(|it| it.discover) else {
            continue;
        };
        for kind in &provider.resources {
            let identity = Identity {
                provider_type: provider.kind.clone(),
                provider_urn: provider.urn.clone(),
                kind: kind.kind.clone(),
                urn: urn.clone(),
            };
            if settings.kind().check_urn(&identity).is_ok() {
                candidates.push((identity, kind));
            }
        }
    }
    candidates
}

fn only_one<T>(mut candidates: Vec<(Identity, T)>, urn: &str) -> Result<(Identity, T)> {
    let message = match candidates.len() {
        1 => return Ok(candidates.remove(0)),
        0 => format!(
            "no provider in these files discovers such a resource with the urn {}",
            quote(urn)
        ),
        _ => {
            let name = |(it, _): &(Identity, T)| format!("{} of {}", it.kind, it.provider_urn);
            format!(
                "it could be any of {}; give request.discovered its type and provider_urn",
                choices(candidates.iter().map(name))
            )
        }
    };
    Err(Error::invalid(message))
}
