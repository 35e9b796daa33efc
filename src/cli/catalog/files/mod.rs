//! Catalog files: finds them, and sorts their documents into groups, policies, providers, resources and examples.

mod as_written;
pub mod example;
pub mod group;
mod line_map;
mod source;
pub mod yaml;

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::domain::Input;
use crate::domain::catalog::policy_ref::PolicyRef;
use crate::domain::catalog::policy_spec::PolicySpec;
use crate::domain::catalog::provider::ProviderConfig;
use crate::domain::catalog::resource::{Draft, ResourceInput};
use crate::error::{Error, Result};
use crate::json::{self, Json};
use crate::text::Name;
use example::Example;
use group::GroupDocument;
use line_map::LineMap;
pub use source::{Finding, Located, Source};

/// The keys under which the API's responses hold records, so that a saved response loads too.
const WRAPPERS: [&str; 8] = [
    "groups",
    "policies",
    "policy",
    "providers",
    "provider",
    "resources",
    "resource",
    "examples",
];
const PAGING_KEYS: [&str; 4] = [
    "total",
    "total_at_least",
    "next_page_token",
    "has_more_children",
];

/// The records in a set of files, and the problems found while loading them.
#[derive(Default)]
pub struct Catalog {
    pub groups: Vec<Located<GroupDocument>>,
    pub policies: Vec<Located<PolicySpec>>,
    /// The `version` that a policy's document states, as Guardian's do. The server numbers versions itself.
    pub stated_versions: HashMap<Name, u32>,
    pub providers: Vec<Located<ProviderConfig>>,
    /// Parents first. A draft's `parent` is a position in this list.
    pub resources: Vec<Located<Draft>>,
    pub examples: Vec<Located<Example>>,
    pub findings: Vec<Finding>,
}

impl Catalog {
    pub fn load(paths: &[PathBuf]) -> Result<Self> {
        let mut catalog = Self::default();
        let mut seen = HashSet::new();
        paths
            .iter()
            .try_for_each(|path| catalog.add_path(path, &mut seen))?;
        let count = catalog.groups.len()
            + catalog.policies.len()
            + catalog.providers.len()
            + catalog.resources.len()
            + catalog.examples.len();
        if count + catalog.findings.len() == 0 {
            return Err(Error::invalid(
                "found no group, policy, provider or resource; a folder's files must end in .yaml, .yml or .json",
            ));
        }
        Ok(catalog)
    }

    /// Every reference to a policy from a policy or a provider, with its source and field.
    pub fn named_policies(&self) -> impl Iterator<Item = (&Source, String, &PolicyRef)> {
        let policies = self
            .policies
            .iter()
            .map(|policy| (&policy.source, policy.value.named_policies()));
        let providers = self
            .providers
            .iter()
            .map(|provider| (&provider.source, provider.value.named_policies()));
        policies.chain(providers).flat_map(|(source, named)| {
            named
                .into_iter()
                .map(move |(field, policy)| (source, field, policy))
        })
    }

    pub fn group(&self, id: &str) -> Option<&GroupDocument> {
        let mut groups = self.groups.iter().map(|group| &group.value);
        groups.find(|group| &*group.id == id)
    }

    /// The resources that providers bring with them, unless the files list them too.
    pub fn own_resources(&self) -> Result<Vec<Draft>> {
        let mut drafts = Vec::new();
        for own in self
            .providers
            .iter()
            .filter_map(|it| it.value.own_resource())
        {
            drafts.extend(own.flatten()?);
        }
        drafts.retain(|own| {
            self.resources
                .iter()
                .all(|it| it.value.identity != own.identity)
        });
        Ok(drafts)
    }

    /// `seen` stops a file from counting twice, and a symbolic link from causing a loop.
    fn add_path(&mut self, path: &Path, seen: &mut HashSet<PathBuf>) -> Result<()> {
        let unreadable =
            |error: std::io::Error| Error::invalid(format!("{}: {error}", path.display()));
        if !seen.insert(path.canonicalize().unwrap_or_else(|_| path.into())) {
            return Ok(());
        }
        if !path.is_dir() {
            self.add_file(
                &path.to_string_lossy(),
                &std::fs::read(path).map_err(unreadable)?,
            );
            return Ok(());
        }
        let entries = path.read_dir().and_then(|entries| {
            entries
                .map(|entry| Ok(entry?.path()))
                .collect::<std::io::Result<Vec<_>>>()
        });
        let mut entries = entries.map_err(unreadable)?;
        entries.sort();
        entries.retain(|entry| {
            let name = entry
                .file_name()
                .unwrap_or_default()
                .to_string_lossy()
                .to_lowercase();
            !name.starts_with('.')
                && (entry.is_dir()
                    || [".yaml", ".yml", ".json"]
                        .iter()
                        .any(|end| name.ends_with(end)))
        });
        entries
            .iter()
            .try_for_each(|entry| self.add_path(entry, seen))
    }

    pub fn add_file(&mut self, name: &str, bytes: &[u8]) {
        let is_json = name.to_lowercase().ends_with(".json");
        let text = json::decode(bytes).map_err(|error| (1, error.message));
        if text.as_deref().is_ok_and(is_template_or_manifest) {
            return;
        }
        match text.and_then(|text| {
            if is_json {
                json_documents(&text)
            } else {
                yaml::documents(&text)
            }
        }) {
            Ok(documents) => documents.into_iter().for_each(|(json, lines)| {
                self.add(
                    &json,
                    Source {
                        file: name.into(),
                        lines,
                    },
                )
            }),
            Err((line, message)) => self.findings.push(Finding {
                file: name.into(),
                line,
                is_fault: true,
                message,
            }),
        }
    }

    fn add(&mut self, json: &Json, source: Source) {
        if let Err(error) = self.classify(json, &source) {
            self.findings.push(source.fault(error));
        }
    }

    fn classify(&mut self, json: &Json, source: &Source) -> Result<()> {
        let has = |name| json.field(name).is_some();
        let source = source.clone();
        match json {
            Json::Null => {}
            Json::List(items) => items
                .iter()
                .enumerate()
                .for_each(|(at, item)| self.add(item, source.inner(&format!("[{at}]")))),
            _ if has("example") => self.examples.push(Located {
                value: json::read(json)?,
                source,
            }),
            _ if has("steps") => {
                let value = PolicySpec::read(json)?;
                let version = json
                    .field("version")
                    .and_then(|it| json::read::<u32>(it).ok());
                self.stated_versions
                    .extend(version.map(|version| (value.id.clone(), version)));
                self.policies.push(Located { value, source });
            }
            _ if has("provider_type") || has("provider_urn") => self.add_resource(json, &source)?,
            _ if has("type") || has("urn") || has("config") => {
                self.findings.extend(as_written::credentials(json, &source));
                let value = ProviderConfig::read(json)?;
                self.findings
                    .extend(as_written::default_account_types(json, &value, &source));
                self.providers.push(Located { value, source });
            }
            _ if has("group") => self.groups.push(Located {
                value: GroupDocument::read(json)?,
                source,
            }),
            _ if json.without(&WRAPPERS).without(&PAGING_KEYS)
                == Json::Object(Default::default()) =>
            {
                let wrapped = WRAPPERS
                    .into_iter()
                    .filter_map(|key| Some((json.field(key)?, source.inner(key))));
                wrapped.for_each(|(inner, source)| self.add(inner, source));
            }
            _ => {
                let marks = "a policy has `steps`, a provider `type` and `urn`, a resource `provider_type`, a group `group`, an example `example`";
                return Err(Error::invalid(format!("cannot tell what this is: {marks}")));
            }
        }
        Ok(())
    }

    fn add_resource(&mut self, json: &Json, source: &Source) -> Result<()> {
        self.findings
            .extend(as_written::words_for_booleans(json, source));
        let first = self.resources.len();
        self.resources.extend(
            ResourceInput::read(json)?
                .flatten()?
                .into_iter()
                .map(|draft| Located {
                    source: source.inner(&draft.path),
                    value: Draft {
                        parent: draft.parent.map(|parent| first + parent),
                        ..draft
                    },
                }),
        );
        Ok(())
    }
}

/// Recognises a CloudFormation template or a Slack app's manifest. `infra/` holds both beside the catalog.
fn is_template_or_manifest(text: &str) -> bool {
    let first_key = text.trim_start_matches(|c: char| c.is_whitespace() || "{\"".contains(c));
    ["AWSTemplateFormatVersion", "display_information"]
        .iter()
        .any(|key| first_key.starts_with(key))
}

/// Parses JSON files with the stricter JSON parser. The YAML parser only supplies the line numbers.
fn json_documents(text: &str) -> yaml::Outcome<Vec<(Json, Arc<LineMap>)>> {
    let mut values = serde_json::Deserializer::from_str(text).into_iter::<Json>();
    let mut documents = Vec::new();
    let mut start = 0;
    let mut line = 1;
    while let Some(value) = values.next() {
        let value = value.map_err(|error| (error.line(), format!("not valid JSON: {error}")))?;
        let own_text = &text[start..values.byte_offset()];
        documents.push((value, yaml::line_map(&own_text.replace('\t', " "), line)));
        start = values.byte_offset();
        line += own_text.matches('\n').count();
    }
    Ok(documents)
}
