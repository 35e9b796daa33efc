//! Where policies name groups, and which provider a group names.

use serde::{Deserialize, Serialize};

use super::group::{GROUP_PREFIX, GroupSource, group_id, is_id_character};
use super::policy_spec::PolicySpec;
use super::provider::ProviderConfig;
use super::provisioning::TargetKind;
use crate::error::{Error, Reason, Result, choices, quote};

const QUOTES: [char; 3] = ['"', '\'', '`'];

/// A record that only has a revision. A write that adds a reference to or from a group saves it, and so does one that
/// relies on there being none. So of two such writes at once, one has to look again.
#[derive(Serialize, Deserialize)]
pub struct ReferenceGuard {}

impl PolicySpec {
    /// The approvers that are `group:ID`, bare or as one quoted string, each as the path of its field and the id. A
    /// longer expression may only hold the start of an id, so it is left out.
    pub fn named_groups(&self) -> Vec<(String, &str)> {
        let literal = |text| group_id(unquoted(text)).filter(|id| id.chars().all(is_id_character));
        self.texts_that_may_name_groups()
            .into_iter()
            .filter_map(|(field, text)| Some((field, literal(text)?)))
            .collect()
    }

    /// The path of the first field that names the group, even inside an expression.
    pub fn field_naming_group(&self, id: &str) -> Option<String> {
        let mut texts = self.texts_that_may_name_groups().into_iter();
        texts.find_map(|(field, text)| names_group(text, id).then_some(field))
    }

    fn texts_that_may_name_groups(&self) -> Vec<(String, &str)> {
        let mut texts = Vec::new();
        for (at, step) in self.steps.iter().enumerate() {
            for (nth, approver) in step.approvers.iter().enumerate() {
                texts.push((format!("steps[{at}].approvers[{nth}]"), approver.as_str()));
            }
            for (field, expression) in [("when", &step.when), ("approve_if", &step.approve_if)] {
                if let Some(expression) = expression {
                    texts.push((format!("steps[{at}].{field}"), expression));
                }
            }
        }
        for (at, requirement) in self.requirements.iter().enumerate() {
            let field = format!("requirements[{at}].on.expression");
            texts.push((field, &requirement.on.expression));
        }
        texts
    }
}

impl ProviderConfig {
    /// Whether the provider's target has a directory that groups can be read from.
    pub fn has_groups(&self) -> bool {
        matches!(
            self.target(),
            Some(TargetKind::IdentityCenter | TargetKind::Google)
        )
    }
}

impl GroupSource {
    /// The one provider that this source names.
    pub fn provider_among<'a>(
        &self,
        providers: impl IntoIterator<Item = &'a ProviderConfig>,
    ) -> Result<&'a ProviderConfig> {
        let is_named = |provider: &&ProviderConfig| {
            provider.urn == self.provider_urn
                && self.provider_type.iter().all(|kind| *kind == provider.kind)
        };
        let (sources, others): (Vec<_>, Vec<_>) = providers
            .into_iter()
            .filter(is_named)
            .partition(|provider| provider.has_groups());
        let urn = quote(&self.provider_urn);
        let error = match sources[..] {
            [provider] => return Ok(provider),
            [] if others.is_empty() => {
                Error::not_found("provider", &self.provider_urn).in_reference()
            }
            [] => Error::refused(
                Reason::NotProvisioned,
                format!(
                    "provider {urn} has no groups to read; its provisioning.kind must be identity_center or google"
                ),
            ),
            _ => Error::invalid(format!(
                "several providers have the urn {urn}; add provider_type, which is one of {}",
                choices(sources.iter().map(|provider| &provider.kind))
            )),
        };
        Err(error.at("provider_urn"))
    }
}

fn unquoted(text: &str) -> &str {
    let text = text.trim();
    let inner = |quote| text.strip_prefix(quote)?.strip_suffix(quote);
    QUOTES.into_iter().find_map(inner).unwrap_or(text)
}

/// Whether the text holds `group:ID`, or reads a person's groups and holds the id in quotes.
fn names_group(text: &str, id: &str) -> bool {
    let is_approver = text
        .split(GROUP_PREFIX)
        .skip(1)
        .any(|rest| rest.split(|c| !is_id_character(c)).next() == Some(id));
    let reads_groups = text.contains("creator_groups") || text.contains("account_groups");
    let is_quoted = |quote| text.contains(&format!("{quote}{id}{quote}"));
    is_approver || reads_groups && QUOTES.into_iter().any(is_quoted)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_group_must_exist_if_it_is_a_whole_approver_and_is_in_use_wherever_it_is_named() {
        for (text, must_exist, is_in_use) in [
            (" group:sre", true, true),
            ("'group:sre'", true, true),
            ("true ? ['group:dba', 'group:sre'] : []", false, true),
            ("'group:sre' + '-eu'", false, true),
            ("'sre' in $appeal.creator_groups", false, true),
            ("'group:sre-' + $appeal.details.region", false, false),
            ("$appeal.details.team == 'sre'", false, false),
            ("sre@example.com", false, false),
        ] {
            let step = json!({"name": "a", "strategy": "manual", "approvers": [text]});
            let spec: PolicySpec = serde_json::from_value(json!({"steps": [step]})).unwrap();
            let field = "steps[0].approvers[0]".to_owned();
            let named = Vec::from_iter(must_exist.then(|| (field.clone(), "sre")));
            assert_eq!(spec.named_groups(), named, "{text}");
            let in_use = spec.field_naming_group("sre");
            assert_eq!(in_use, is_in_use.then_some(field), "{text}");
        }
    }
}
