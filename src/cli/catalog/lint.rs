//! Warns of catalog settings that are valid, but risky or without effect.

use super::files::{Catalog, Finding, Located, Source};
use super::loopholes::{self, Risk};
use crate::domain::catalog::fields::fields_of;
use crate::domain::catalog::policy::{Policy, Step};
use crate::domain::catalog::policy_spec::{PolicySpec, Strategy};
use crate::domain::catalog::provider::ProviderConfig;
use crate::domain::catalog::provisioning::TargetConfig;
use crate::domain::catalog::requirement::ResourceSelector;
use crate::error::{choices, quote};

/// The fields of `$appeal` that the requester can set freely.
const REQUESTER_FIELDS: [&str; 3] = ["details", "labels", "description"];

pub fn policy(
    Located {
        value: spec,
        source,
    }: &Located<PolicySpec>,
    policy: &Policy,
    catalog: &Catalog,
) -> Vec<Finding> {
    let mut warnings = Vec::new();
    for (at, step) in policy.steps.iter().enumerate() {
        let mut found = step_risks(step);
        found.extend(loopholes::of_step(step, policy, catalog));
        warnings.extend(found.into_iter().map(|Risk { field, message }| {
            source.warning(
                &format!("steps[{at}].{field}"),
                format!("{}: {message}", step.spec.label()),
            )
        }));
    }
    for (field, expression) in policy.expressions() {
        let unknown = expression
            .paths()
            .into_iter()
            .filter_map(|path| unknown_field(&path, spec));
        warnings.extend(unknown.map(|risk| source.warning(&field, risk)));
    }
    if let Some(mut iam) = spec.iam.clone() {
        let is_plain = |field: &str| {
            field == "auth.username" || field.starts_with("headers.") && !looks_secret(field)
        };
        let literal = iam
            .config
            .secrets()
            .into_iter()
            .filter(|(field, secret)| secret.is_literal() && !is_plain(field));
        let advice = "a secret stands in this file; ${secret:NAME} keeps it out";
        warnings.extend(
            literal.map(|(field, _)| source.warning(&format!("iam.config.{field}"), advice)),
        );
    }
    warnings
}

fn looks_secret(name: &str) -> bool {
    ["auth", "key", "token", "secret", "cookie"]
        .iter()
        .any(|word| name.to_lowercase().contains(word))
}

fn step_risks(step: &Step) -> Vec<Risk> {
    let spec = &step.spec;
    let is_manual = step.spec.strategy == Strategy::Manual;
    let is_requester_field = |path: &Vec<String>| {
        path.get(1)
            .is_some_and(|field| REQUESTER_FIELDS.contains(&&**field))
    };
    let caller_chooses = step
        .computed_approvers()
        .any(|(_, approver)| approver.paths().iter().any(is_requester_field));
    let risks = [
        (
            is_manual && !spec.dont_allow_self_approval,
            "approvers",
            "self-approval is possible; set dont_allow_self_approval",
        ),
        (
            caller_chooses,
            "approvers",
            "whoever asks can choose the approver",
        ),
        (
            is_manual && spec.approve_if.is_some(),
            "approve_if",
            "has no effect on a manual step",
        ),
        (
            is_manual && spec.allow_failed,
            "allow_failed",
            "has no effect on a manual step: a rejection is final",
        ),
        (
            !is_manual && !spec.approvers.is_empty(),
            "approvers",
            "an auto step asks no one",
        ),
    ];
    risks
        .into_iter()
        .filter(|(applies, ..)| *applies)
        .map(|(_, field, message)| Risk::new(field, message))
        .collect()
}

fn unknown_field(path: &[String], spec: &PolicySpec) -> Option<String> {
    (1..path.len()).find_map(|end| {
        let parent = path[..end].join(".");
        let name = &path[end];
        let known: Vec<&str> = match (parent.as_str(), &spec.iam) {
            ("$appeal.creator", None) => {
                return Some("$appeal.creator is nil without an `iam` block".into());
            }
            ("$appeal.creator", Some(iam)) if !iam.schema.is_empty() => {
                iam.schema.keys().map(String::as_str).collect()
            }
            _ => fields_of(&parent)?.into(),
        };
        let risk = || {
            format!(
                "{parent} has no field {}, so it is always nil; it has {}",
                quote(name),
                choices(&known)
            )
        };
        (!known.contains(&name.as_str())).then(risk)
    })
}

/// Warns of required resources that are not in the files. The server cannot reject these, because a policy
/// has to exist before the provider of a resource that it requires.
pub fn required_resources(
    Located {
        value: spec,
        source,
    }: &Located<PolicySpec>,
    catalog: &Catalog,
) -> Vec<Finding> {
    let is_listed = |target: ResourceSelector| match target {
        ResourceSelector::Id(id) => catalog
            .resources
            .iter()
            .any(|resource| resource.value.id().as_ref() == Some(&id)),
        ResourceSelector::Identity(identity) => catalog
            .resources
            .iter()
            .any(|resource| resource.value.identity == identity),
    };
    let mut warnings = Vec::new();
    for (outer, requirement) in spec.requirements.iter().enumerate() {
        let missing = requirement
            .appeals
            .iter()
            .enumerate()
            .filter(|(_, extra)| !extra.resource.selector().is_ok_and(is_listed));
        let risk = "is not in these files; unless it is on the server, the approvals that require it will fail";
        warnings.extend(missing.map(|(inner, _)| {
            source.warning(
                &format!("requirements[{outer}].appeals[{inner}].resource"),
                risk,
            )
        }));
    }
    warnings
}

/// Warns of a reference that pins a version of a policy in the files, because edits to that policy will not reach it.
/// Without a server, only a `version` in the policy's own document can show that the pinned version is the current one.
pub fn pinned_versions(catalog: &Catalog) -> Vec<Finding> {
    let pins = catalog.named_policies().filter_map(|(source, field, named)| {
        let policy = catalog.policies.iter().find(|it| it.value.id == named.id)?;
        let is_current = catalog.stated_versions.get(&named.id) == Some(&named.version);
        (named.version > 0 && !is_current).then(|| {
            let message = format!(
                "pins version {} of policy {}, so a change at {} does not apply here, although examples run on it; \
                 leave the version out to follow the latest",
                named.version,
                quote(&named.id),
                policy.source
            );
            source.warning(&field, message)
        })
    });
    pins.collect()
}

pub fn provider(
    Located {
        value: config,
        source,
    }: &Located<ProviderConfig>,
) -> Vec<Finding> {
    let mut warnings = Vec::new();
    for (at, kind) in config.resources.iter().enumerate() {
        if kind.roles.is_empty() {
            warnings.push(source.warning(
                &format!("resources[{at}].roles"),
                "without roles, nothing of this type can be asked for",
            ));
        }
        let discovers = config
            .provisioning
            .as_ref()
            .is_some_and(|settings| settings.discover);
        if !kind.filter.is_empty() && !discovers {
            warnings.push(source.warning(
                &format!("resources[{at}].filter"),
                "is kept, but applies only with provisioning.discover",
            ));
        }
        if let Some(settings) = &config.provisioning
            && let TargetConfig::Google(google) = &settings.target
            && let Some(advice) = google.expiry_conditions_advice(&kind.kind)
        {
            warnings.push(source.warning("provisioning.expiry_conditions", advice));
        }
    }
    warnings
}

/// Warns of names that are used in URL paths, and that hold characters which API Gateway may not pass on.
pub fn unroutable(catalog: &Catalog) -> Vec<Finding> {
    let mut names: Vec<(&Source, String, &str)> = Vec::new();
    for Located {
        value: spec,
        source,
    } in &catalog.policies
    {
        names.push((source, "id".into(), &spec.id));
        names.extend(
            spec.steps
                .iter()
                .enumerate()
                .map(|(at, step)| (source, format!("steps[{at}].name"), &*step.name)),
        );
    }
    for Located {
        value: config,
        source,
    } in &catalog.providers
    {
        names.extend(
            config
                .resources
                .iter()
                .enumerate()
                .map(|(at, kind)| (source, format!("resources[{at}].type"), &*kind.kind)),
        );
    }
    names.extend(
        catalog
            .resources
            .iter()
            .filter_map(|one| Some((&one.source, "id".into(), one.value.input.id.as_deref()?))),
    );
    names.retain(|(.., name)| name.contains(['/', '?', '#', '%']));
    let risk = "API Gateway may not pass on a path that holds / ? # or % in a name";
    names
        .into_iter()
        .map(|(source, field, _)| source.warning(&field, risk))
        .collect()
}
