//! `appeals check`: validates catalog files without a server.

use std::collections::{HashMap, HashSet};
use std::hash::Hash;
use std::path::PathBuf;

use serde_json::json;

use super::files::{Catalog, Finding, Located};
use super::{group_lint, lint};
use crate::cli::terminal::{print_json, print_line};
use crate::domain::catalog::policy::Policy;
use crate::domain::catalog::provider::provider_id;
use crate::error::{Error, Result, quote};
use crate::integrations::directory;
use crate::integrations::targets;

pub fn run(paths: &[PathBuf], strict: bool, as_json: bool) -> Result<()> {
    let mut catalog = Catalog::load(paths)?;
    let findings = review(&mut catalog, Purpose::Check);
    let Catalog {
        policies,
        providers,
        resources,
        examples,
        ..
    } = &catalog;
    let groups = catalog.groups.len();
    let policies = policies.len();
    let providers = providers.len();
    let resources = resources.len();
    let examples = examples.len();
    let faults = findings.iter().filter(|finding| finding.is_fault).count();
    let warnings = findings.len() - faults;
    if as_json {
        print_json(
            &json!({"policies": policies, "providers": providers, "resources": resources, "examples": examples, "groups": groups, "findings": findings}),
        );
    } else {
        findings.iter().for_each(print_line);
        print_line(format_args!(
            "policies: {policies}, providers: {providers}, resources: {resources}, examples: {examples}, groups: {groups}"
        ));
        print_line(format_args!("errors: {faults}, warnings: {warnings}"));
    }
    match (faults, warnings) {
        (1.., _) => Err(Error::invalid("the files have errors")),
        (_, 1..) if strict => Err(Error::invalid(
            "the files have warnings, and --strict is set",
        )),
        _ => Ok(()),
    }
}

/// Which command is reviewing the files.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// Also runs the examples, and warns of references to records that are not in the files.
    Check,
    /// Leaves references to the plan, which compares them with the server.
    Apply,
}

/// All the errors and warnings in the catalog's files, sorted by file and line.
pub fn review(catalog: &mut Catalog, purpose: Purpose) -> Vec<Finding> {
    let is_offline = purpose == Purpose::Check;
    let mut findings = std::mem::take(&mut catalog.findings);
    for policy in &catalog.policies {
        let spec = &policy.value;
        let checked = Policy::check(spec).and_then(|compiled| {
            if let Some(iam) = &spec.iam {
                directory::check(&iam.config, true)?;
            }
            Ok(compiled)
        });
        match checked {
            Ok(compiled) => findings.extend(lint::policy(policy, &compiled, catalog)),
            Err(error) => findings.push(policy.source.fault(error)),
        }
    }
    findings.extend(catalog.providers.iter().flat_map(lint::provider));
    for provider in &catalog.providers {
        let checked = provider
            .value
            .provisioning
            .iter()
            .try_for_each(|settings| targets::check_settings(settings, true));
        findings.extend(checked.err().map(|error| provider.source.fault(error)));
    }
    findings.extend(lint::unroutable(catalog));
    findings.extend(group_lint::risks(catalog));
    findings.extend(duplicates(&catalog.groups, "group", |group| {
        Some(group.id.clone())
    }));
    findings.extend(duplicates(&catalog.policies, "id", |policy| {
        Some(policy.id.clone())
    }));
    findings.extend(duplicates(&catalog.providers, "urn", |provider| {
        Some(provider.id())
    }));
    findings.extend(duplicates(&catalog.resources, "urn", |resource| {
        Some(resource.identity.clone())
    }));
    findings.extend(duplicates(&catalog.resources, "id", |resource| {
        resource.id()
    }));
    // If a document failed to load, references to its records would be reported as missing.
    if !findings.iter().any(|finding| finding.is_fault) {
        findings.extend(unresolved_references(catalog, is_offline));
        findings.extend(
            catalog
                .policies
                .iter()
                .filter(|_| is_offline)
                .flat_map(|policy| lint::required_resources(policy, catalog)),
        );
        if is_offline {
            findings.extend(lint::pinned_versions(catalog));
            findings.extend(group_lint::unresolved(catalog));
        }
        let examples = catalog.examples.iter().filter(|_| is_offline);
        findings.extend(
            examples.filter_map(|example| {
                Some(example.source.fault(example.value.run(catalog).err()?))
            }),
        );
    }
    findings.sort_by(|a, b| (&a.file, a.line).cmp(&(&b.file, b.line)));
    findings
}

fn duplicates<T, K: Eq + Hash>(
    all: &[Located<T>],
    field: &str,
    key: impl Fn(&T) -> Option<K>,
) -> Vec<Finding> {
    let mut seen = HashMap::new();
    let duplicates = all.iter().filter_map(|one| {
        let first = seen.insert(key(&one.value)?, &one.source)?;
        Some(
            one.source
                .fault(Error::invalid(format!("is also given at {first}")).at(field)),
        )
    });
    duplicates.collect()
}

fn unresolved_references(catalog: &Catalog, is_offline: bool) -> Vec<Finding> {
    let mut warnings = Vec::new();
    let elsewhere = |what: &str, name: &str| {
        format!(
            "{what} {} is not in these files, so it must be on the server",
            quote(name)
        )
    };
    let policies: HashSet<_> = catalog
        .policies
        .iter()
        .map(|policy| &policy.value.id)
        .collect();
    for (source, field, named) in catalog.named_policies() {
        if is_offline && !policies.contains(&named.id) {
            warnings.push(source.warning(&field, elsewhere("policy", &named.id)));
        }
    }
    let providers: HashMap<_, _> = catalog
        .providers
        .iter()
        .map(|provider| (provider.value.id(), &provider.value))
        .collect();
    let mut seen = HashSet::new();
    for Located {
        value: resource,
        source,
    } in &catalog.resources
    {
        let identity = &resource.identity;
        let provider = provider_id(
            &resource.identity.provider_type,
            &resource.identity.provider_urn,
        );
        let warning = match providers.get(&provider) {
            Some(provider) => match provider.resource_type(&identity.kind) {
                Err(error) => Some(source.warning("type", error.message)),
                Ok(_) => provider
                    .target()
                    .and_then(|kind| kind.check_urn(identity).err())
                    .map(|error| source.warning("urn", error.message)),
            },
            None => is_offline.then(|| {
                source.warning(
                    "provider_urn",
                    elsewhere("provider", &identity.provider_urn),
                )
            }),
        };
        warnings.extend(warning.filter(|warning| seen.insert(warning.message.clone())));
    }
    warnings
}
