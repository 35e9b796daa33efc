//! What `appeals check` finds wrong or risky about groups.

use std::collections::{BTreeSet, HashSet};

use super::files::group::GroupDocument;
use super::files::{Catalog, Finding, Located};
use super::group_references::{GroupReference, groups_in_details, named_groups};
use crate::domain::catalog::group::group_id;
use crate::domain::catalog::identity_center::GROUP;
use crate::domain::catalog::policy_spec::{MAX_APPROVERS, StepSpec, Strategy};
use crate::domain::catalog::provider::ProviderConfig;
use crate::domain::catalog::provisioning::TargetKind;
use crate::domain::catalog::resource::Draft;
use crate::domain::provisioning::discovery::DiscoveredResource;
use crate::error::{Error, Reason, quote};
use crate::identity::{folded, is_email};

/// The errors and warnings that need all of the catalog to be in the files.
pub fn unresolved(catalog: &Catalog) -> Vec<Finding> {
    let is_unknown = |reference: &&GroupReference<'_>| catalog.group(&reference.id).is_none();
    let advice = " in these files; if its members are sent to the API, add a document with `group` and `external: true`";
    let mut findings: Vec<_> = named_groups(catalog)
        .iter()
        .filter(is_unknown)
        .map(|reference| reference.source.fault(reference.unknown(advice)))
        .collect();
    // A catalog without groups may have such text in its details for a purpose of its own.
    if !catalog.groups.is_empty() {
        let mut seen = HashSet::new();
        let mut in_details = groups_in_details(catalog);
        in_details.retain(|reference| is_unknown(&reference) && seen.insert(reference.id.clone()));
        findings.extend(in_details.iter().map(|reference| {
            let error = reference.unknown(" in these files, so a step that takes its approvers from here would refuse the request");
            reference.source.warning(&reference.field, error.message)
        }));
    }
    findings.extend(
        catalog
            .groups
            .iter()
            .filter_map(|group| unusable_source(group, catalog)),
    );
    findings
}

fn unusable_source(group: &Located<GroupDocument>, catalog: &Catalog) -> Option<Finding> {
    let wanted = group.value.source()?;
    let providers = catalog.providers.iter().map(|provider| &provider.value);
    let error: Error = wanted.provider_among(providers).err()?;
    if error.reason != Reason::NotFound {
        return Some(group.source.fault(error.at("source")));
    }
    let urn = quote(&wanted.provider_urn);
    let message = format!("provider {urn} is not in these files, so it must be on the server");
    Some(group.source.warning("source.provider_urn", message))
}

pub fn risks(catalog: &Catalog) -> Vec<Finding> {
    let mut warnings = Vec::new();
    for Located { value, source } in &catalog.policies {
        for (at, step) in value.steps.iter().enumerate() {
            let field = format!("steps[{at}].approvers");
            let risk = wrong_number_of_approvers(step, catalog);
            warnings
                .extend(risk.map(|it| source.warning(&field, format!("{}: {it}", step.label()))));
        }
    }
    let mut references = named_groups(catalog);
    references.extend(groups_in_details(catalog));
    for Located { value, source } in &catalog.groups {
        let Some(reference) = references.iter().find(|it| it.id == *value.id) else {
            continue;
        };
        if let Some(way_in) = requestable_membership(value, catalog) {
            let message = format!(
                "people can request membership of this group, as {way_in}. Whoever is let in gets the say or \
                 the eligibility that {} gives it in {}",
                reference.field, reference.source
            );
            warnings.push(source.warning("group", message));
        }
    }
    warnings
}

/// Counts a step's approvers through its groups, if the files list all of them.
fn wrong_number_of_approvers(step: &StepSpec, catalog: &Catalog) -> Option<String> {
    let has_group = step.approvers.iter().any(|it| group_id(it).is_some());
    if step.strategy != Strategy::Manual || !has_group {
        return None;
    }
    let mut people = BTreeSet::new();
    for approver in &step.approvers {
        match group_id(approver) {
            Some(id) => people.extend(catalog.group(id)?.members()?.iter().cloned()),
            None if is_email(approver.trim()) => people.extend([folded(approver.trim())]),
            None => return None,
        }
    }
    let bound = match people.len() {
        count if count < step.quorum() => format!("needs {}", step.quorum()),
        count if count > MAX_APPROVERS => format!("may have at most {MAX_APPROVERS}"),
        _ => return None,
    };
    Some(format!(
        "has {} approvers once its groups are counted, and {bound}, so its requests are refused",
        people.len()
    ))
}

/// Describes a resource whose grant would put someone in the group. A resource has only a name and an id at its
/// target, so it is recognised by name. No grant changes a group whose members the file lists.
fn requestable_membership(group: &GroupDocument, catalog: &Catalog) -> Option<String> {
    if group.members().is_some() {
        return None;
    }
    let name_at_source = group.source().map(|source| &*source.name);
    let names: Vec<_> = name_at_source
        .into_iter()
        .chain([&*group.id])
        .map(loosely)
        .collect();
    let is_this_group = |draft: &Draft| {
        let kind = draft.identity.kind.to_lowercase();
        let mut own_names = draft.input.name.iter().chain([&draft.identity.urn]);
        (kind.contains("group") || kind.contains("team"))
            && draft.input.is_deleted != Some(true)
            && own_names.any(|name| names.contains(&loosely(name)))
    };
    if let Some(resource) = catalog.resources.iter().find(|it| is_this_group(&it.value)) {
        return Some(format!("the resource at {}", resource.source));
    }
    let mut providers = catalog.providers.iter().map(|provider| &provider.value);
    let source = group.source()?;
    let source_kind = source.provider_among(providers.clone()).ok()?.target();
    let discoverer =
        providers.find(|it| it.target() == source_kind && discovers_group(it, &source.name))?;
    Some(format!(
        "a resource that provider {} discovers unless its filter leaves out the name {}",
        quote(&discoverer.urn),
        quote(&source.name)
    ))
}

fn discovers_group(provider: &ProviderConfig, name: &str) -> bool {
    let discovers = provider
        .provisioning
        .as_ref()
        .is_some_and(|settings| settings.discover && settings.kind() == TargetKind::IdentityCenter);
    let kind = provider.resource_type(GROUP).ok();
    let Some(kind) = kind.filter(|kind| discovers && !kind.roles.is_empty()) else {
        return false;
    };
    let Ok(Some(filter)) = kind.compiled_filter() else {
        return true;
    };
    // The group's id at the target is not in the files, so a filter that reads it may keep the group.
    let found = DiscoveredResource::new(String::new(), Some(name.into()));
    filter.source().contains("$urn")
        || found
            .passes(&filter, GROUP, chrono::Utc::now())
            .unwrap_or(true)
}

/// A name without its letter case and punctuation, so that `On call` and `on-call` are the same.
fn loosely(name: &str) -> String {
    let letters = name.chars().filter(|c| c.is_alphanumeric());
    letters.flat_map(char::to_lowercase).collect()
}
