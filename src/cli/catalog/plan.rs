//! What `apply` has to write: the difference between the files and the API, in dependency order.

use std::collections::{BTreeSet, HashMap};

use serde::Serialize;
use serde_json::Value;

use super::files::{Catalog, Finding, Located, Source};
use crate::cli::client::{Client, RawObject};
use crate::domain::catalog::change::{Subject, changed_fields};
use crate::domain::catalog::difference::{Comparison, Difference};
use crate::domain::catalog::group::GroupSpec;
use crate::domain::catalog::policy_ref::PolicyRef;
use crate::domain::catalog::policy_spec::PolicySpec;
use crate::domain::catalog::provider::{ProviderConfig, provider_id};
use crate::domain::catalog::resource::{Draft, Identity, Resource, ResourceInput};
use crate::domain::{Input, new_id};
use crate::error::{Error, Result, quote};
use crate::handlers::api::catalog::{OnePolicy, OneProvider, Policy, Provider};
use crate::handlers::views;
use crate::integrations::http::encode;
use crate::json;
use crate::time::Time;

/// The writes that would make the API match the files.
#[derive(Default)]
pub struct Plan<'a> {
    /// Sent before the stages, for the groups that are read from them.
    pub source_providers: Vec<SourceProvider<'a>>,
    /// Each stage depends on the earlier stages. The writes within a stage may be sent concurrently.
    pub stages: Vec<Vec<Write<'a>>>,
    pub unchanged: usize,
    pub warnings: Vec<Finding>,
}

/// A provider in the form that lets a group be read from it. A later stage writes it in full.
pub struct SourceProvider<'a> {
    pub config: ProviderConfig,
    pub exists: bool,
    pub source: &'a Source,
}

/// One record to create or update, and where the files define it.
pub struct Write<'a> {
    pub record: Record<'a>,
    /// The fields that differ. None for a record that does not exist yet.
    pub changed: Option<Vec<String>>,
    /// The values that the write changes. A new policy or resource has none.
    pub comparison: Comparison,
    /// Whether the record is on the server by the time that the write is sent.
    pub exists: bool,
    /// For a policy's new version, the number of pending appeals, which stay under the versions that they have.
    pub waiting_appeals: usize,
    pub source: &'a Source,
}

/// The top-level fields that an update changes, and the values.
pub(super) type Update = (Vec<String>, Comparison);

impl<'a> Write<'a> {
    pub(super) fn new(record: Record<'a>, update: Option<Update>, source: &'a Source) -> Self {
        let (changed, comparison) = update.unzip();
        Self {
            record,
            exists: changed.is_some(),
            waiting_appeals: 0,
            changed,
            comparison: comparison.unwrap_or_default(),
            source,
        }
    }
}

/// The record that a write sends.
pub enum Record<'a> {
    /// A group's id, and the group.
    Group(&'a str, &'a GroupSpec),
    Policy(&'a PolicySpec),
    /// A provider, with the id that the files give to the resource that it creates, if it creates one.
    Provider(&'a ProviderConfig, Option<String>),
    Resource(&'a Draft, Parent<'a>),
}

/// Where a resource's `parent_id` comes from.
pub enum Parent<'a> {
    Known(Option<String>),
    /// The parent is created in an earlier stage, which gives its id.
    New(&'a Identity),
}

impl<'a> Plan<'a> {
    /// Makes the plan without writing anything. A reference to a missing group, policy or provider fails here.
    pub async fn make(catalog: &'a Catalog, client: &Client) -> Result<Self> {
        let mut plan = Self::default();
        plan.add_groups(catalog, client).await?;
        let versions = plan.add_policies(&catalog.policies, client).await?;
        plan.check_versions(catalog, &versions)?;
        let providers = plan.add_providers(catalog, client).await?;
        plan.add_resources(&catalog.resources, client, &providers)
            .await?;
        plan.count_waiting_appeals(client).await?;
        Ok(plan)
    }

    pub fn writes(&self) -> impl Iterator<Item = &Write<'a>> {
        self.stages.iter().flatten()
    }

    pub(super) fn add_stage(&mut self, mut writes: Vec<Write<'a>>) -> usize {
        let all = writes.len();
        writes.retain(|write| {
            write
                .changed
                .as_ref()
                .is_none_or(|fields| !fields.is_empty())
        });
        self.unchanged += all - writes.len();
        self.stages.push_mut(writes).len()
    }

    /// Returns the latest version that each policy will have once the plan is applied.
    async fn add_policies(
        &mut self,
        policies: &'a [Located<PolicySpec>],
        client: &Client,
    ) -> Result<HashMap<String, u32>> {
        let stored = client
            .list::<Policy<RawObject>>("/policies", "policies", &[])
            .await?;
        let stored: HashMap<_, _> = stored
            .into_iter()
            .filter_map(|policy| Some((policy.spec.get("id")?.as_str()?.to_owned(), policy.body)))
            .collect();
        let mut versions: HashMap<_, _> = stored
            .iter()
            .map(|(id, policy)| (id.clone(), policy.version))
            .collect();
        let positions: HashMap<_, _> = policies
            .iter()
            .enumerate()
            .map(|(at, policy)| (&policy.value.id, at))
            .collect();
        let is_stored = |named: &PolicyRef| {
            stored
                .get(&*named.id)
                .is_some_and(|policy| policy.version >= named.version)
        };
        let needs = |at: usize| {
            let absent = policies[at]
                .value
                .named_policies()
                .into_iter()
                .filter(|(_, named)| !is_stored(named));
            absent
                .filter_map(|(_, named)| positions.get(&named.id).copied())
                .filter(|other| *other != at)
                .collect()
        };
        for at in in_stages(policies, needs)?.into_iter().flatten() {
            let Located {
                value: spec,
                source,
            } = &policies[at];
            let update = match stored.get(&*spec.id) {
                Some(before) => Some(
                    policy_changes(before, spec, client)
                        .await
                        .map_err(|error| source.blame(error))?,
                ),
                None => None,
            };
            // One write per stage, because all policy and provider writes update the same item and would conflict.
            let writes = self.add_stage(vec![Write::new(Record::Policy(spec), update, source)]);
            *versions.entry(spec.id.to_string()).or_default() += u32::from(writes > 0);
        }
        Ok(versions)
    }

    async fn count_waiting_appeals(&mut self, client: &Client) -> Result<()> {
        let mut counts = HashMap::new();
        for write in self.stages.iter_mut().flatten().filter(|it| it.exists) {
            if let Record::Policy(spec) = write.record {
                counts.insert(&spec.id, &mut write.waiting_appeals);
            }
        }
        let mut token = String::new();
        while !counts.is_empty() {
            let query = [
                ("statuses", "pending"),
                ("size", "1000"),
                ("page_token", &token),
            ];
            let (appeals, page) = client
                .page::<views::Appeal>("/appeals", "appeals", &query)
                .await?;
            for appeal in &appeals {
                if let Some(count) = counts.get_mut(&appeal.policy_id) {
                    **count += 1;
                }
            }
            token = page.next_page_token;
            if token.is_empty() {
                break;
            }
        }
        Ok(())
    }

    fn check_versions(&mut self, catalog: &Catalog, versions: &HashMap<String, u32>) -> Result<()> {
        for (source, field, named) in catalog.named_policies() {
            let policy = quote(&named.id);
            let pinned = named.version;
            let problem = match versions.get(&*named.id) {
                None => format!("there is no policy {policy}, in these files or on the server"),
                Some(latest) if pinned > *latest => {
                    format!(
                        "policy {policy} will be at version {latest}, not {pinned}; version 0 follows the latest"
                    )
                }
                Some(latest) => {
                    let stale = format!(
                        "keeps using version {pinned} of policy {policy}, whose latest is {latest}"
                    );
                    self.warnings.extend(
                        (1..*latest)
                            .contains(&pinned)
                            .then(|| source.warning(&field, stale)),
                    );
                    continue;
                }
            };
            return Err(source.blame(Error::invalid(problem).at(field)));
        }
        Ok(())
    }

    /// Returns the ids of all the providers that will exist once the plan is applied.
    async fn add_providers(
        &mut self,
        catalog: &'a Catalog,
        client: &Client,
    ) -> Result<BTreeSet<String>> {
        let providers = &catalog.providers;
        let stored = client.providers().await?.into_iter();
        let stored: HashMap<_, _> = stored
            .map(|provider| (provider.id.clone(), provider))
            .collect();
        for Located {
            value: config,
            source,
        } in providers
        {
            let update = match stored.get(&config.id()) {
                Some(before) => Some(
                    provider_changes(before, config, client)
                        .await
                        .map_err(|error| source.blame(error))?,
                ),
                None => None,
            };
            let record = Record::Provider(config, own_resource_id(config, &catalog.resources));
            let mut write = Write::new(record, update, source);
            if write.changed.is_none() {
                // A new provider opens its roles to requests, so the plan shows them.
                write.comparison =
                    Comparison::of(Subject::Provider, None, Some(&config.redacted()))?;
            }
            write.exists |= self
                .source_providers
                .iter()
                .any(|it| it.config.id() == config.id());
            self.add_stage(vec![write]);
        }
        Ok(stored
            .into_keys()
            .chain(providers.iter().map(|provider| provider.value.id()))
            .collect())
    }

    async fn add_resources(
        &mut self,
        drafts: &'a [Located<Draft>],
        client: &Client,
        providers: &BTreeSet<String>,
    ) -> Result<()> {
        let stored = stored_resources(drafts, client).await?;
        let positions: HashMap<_, _> = drafts
            .iter()
            .enumerate()
            .filter_map(|(at, draft)| Some((draft.value.id()?, at)))
            .collect();
        let parent_of = |at: usize| {
            drafts[at]
                .value
                .parent
                .or_else(|| positions.get(&drafts[at].value.parent_id()?).copied())
        };
        let write = |at: usize| {
            let Located {
                value: draft,
                source,
            } = &drafts[at];
            let Identity {
                provider_type,
                provider_urn,
                ..
            } = &draft.identity;
            if !providers.contains(&provider_id(provider_type, provider_urn)) {
                let message = format!(
                    "there is no {provider_type} provider {}, in these files or on the server",
                    quote(provider_urn)
                );
                return Err(source.blame(Error::invalid(message).at("provider_urn")));
            }
            let parent = draft.parent.map(|parent| &drafts[parent].value.identity);
            let (parent, parent_id) = match parent
                .map(|identity| stored.get(identity).ok_or(identity))
                .transpose()
            {
                Ok(known) => (
                    Parent::Known(known.map(|known| known.id.clone())),
                    known.map(|known| known.id.clone()),
                ),
                Err(identity) => (Parent::New(identity), Some(new_id())),
            };
            let before = stored.get(&draft.identity);
            let after = draft
                .replace(before, parent_id, Time::default())
                .map_err(|error| source.blame(error))?;
            let update = before
                .map(|before| compare(Subject::Resource, before, &after))
                .transpose()?;
            Ok(Write::new(Record::Resource(draft, parent), update, source))
        };
        for stage in in_stages(drafts, |at| parent_of(at).into_iter().collect())? {
            self.add_stage(stage.into_iter().map(write).collect::<Result<_>>()?);
        }
        Ok(())
    }
}

fn own_resource_id(provider: &ProviderConfig, drafts: &[Located<Draft>]) -> Option<String> {
    let own = provider.own_resource()?.flatten().ok()?.pop()?;
    drafts
        .iter()
        .find(|draft| draft.value.identity == own.identity)?
        .value
        .id()
}

pub(super) fn compare<T: Serialize + PartialEq>(
    subject: Subject,
    before: &T,
    after: &T,
) -> Result<Update> {
    if before == after {
        return Ok(Update::default());
    }
    let comparison = Comparison::of(subject, Some(before), Some(after))?;
    Ok((changed_fields(before, after), comparison))
}

/// An update of nothing but a secret somewhere in this block.
fn secret_update(block: &str) -> Update {
    let comparison = Comparison {
        differences: vec![Difference::of_secret(block.into())],
        omitted_differences: 0,
    };
    (vec![block.into()], comparison)
}

/// A dry run only shows whether anything changed. So beside another change, a secret may change unseen.
fn with_uncompared_secrets(mut update: Update, block: &str) -> Update {
    update.1.differences.push(Difference {
        note: Some("its secrets could not be compared, and may change too".into()),
        ..Difference::of_secret(block.into())
    });
    update
}

/// How a policy differs. Responses redact secrets, so a dry run asks the server whether one changed.
async fn policy_changes(
    before: &Policy<RawObject>,
    spec: &PolicySpec,
    client: &Client,
) -> Result<Update> {
    let stored = parse_as_input::<PolicySpec>(&before.spec)?;
    let update = compare(Subject::Policy, &stored, &spec.redacted())?;
    if spec.redacted() == *spec {
        return Ok(update);
    }
    if !update.0.is_empty() {
        return Ok(with_uncompared_secrets(update, "iam"));
    }
    let query = [("dry_run", "true"), ("if_changed", "true")];
    let dry_run = client
        .call::<OnePolicy<RawObject>>(
            "PUT",
            &format!("/policies/{}", encode(&spec.id)),
            &query,
            &to_body(spec)?,
        )
        .await?;
    Ok(if dry_run.policy.version == before.version {
        update
    } else {
        secret_update("iam")
    })
}

/// How a provider differs. A dry run keeps `updated_at` only if the redacted secrets are the same too.
async fn provider_changes(
    before: &Provider<RawObject>,
    config: &ProviderConfig,
    client: &Client,
) -> Result<Update> {
    // The block is compared as it was sent, because a redacted secret would not pass as input.
    let mut stored = before.config.clone();
    let block = stored.remove("provisioning");
    let mut stored = to_body(&parse_as_input::<ProviderConfig>(&stored)?)?;
    if let Some(block) = block {
        stored["provisioning"] = block;
    }
    let shown = config.redacted();
    let update = compare(Subject::Provider, &stored, &to_body(&shown)?)?;
    if shown == *config {
        return Ok(update);
    }
    if !update.0.is_empty() {
        return Ok(with_uncompared_secrets(update, "provisioning"));
    }
    let dry_run = client
        .call::<OneProvider<RawObject>>(
            "PUT",
            &format!("/providers/{}", config.id()),
            &[("dry_run", "true")],
            &to_body(config)?,
        )
        .await?;
    Ok(if dry_run.provider.updated_at == before.updated_at {
        update
    } else {
        secret_update("provisioning")
    })
}

async fn stored_resources(
    drafts: &[Located<Draft>],
    client: &Client,
) -> Result<HashMap<Identity, Resource>> {
    let mut stored = HashMap::new();
    for provider in drafts
        .iter()
        .map(|draft| &*draft.value.identity.provider_urn)
        .collect::<BTreeSet<_>>()
    {
        for is_deleted in ["false", "true"] {
            for listed in client
                .list::<views::Resource>(
                    "/resources",
                    "resources",
                    &[("provider_urn", provider), ("is_deleted", is_deleted)],
                )
                .await?
            {
                for draft in parse_as_input::<ResourceInput>(&listed.json)?.flatten()? {
                    let mut resource = draft.replace(None, None, Time::default())?;
                    resource.discovered = listed.is_discovered.then(Default::default);
                    stored.insert(draft.identity.clone(), resource);
                }
            }
        }
    }
    Ok(stored)
}

/// Sorts the indexes of `all` topologically into stages. `needs` gives the indexes that one depends on.
fn in_stages<T>(
    all: &[Located<T>],
    needs: impl Fn(usize) -> Vec<usize>,
) -> Result<Vec<Vec<usize>>> {
    let (mut stages, mut waiting, mut is_placed) = (
        Vec::new(),
        (0..all.len()).collect::<Vec<_>>(),
        vec![false; all.len()],
    );
    while let Some(&first) = waiting.first() {
        let ready: Vec<_> = waiting
            .extract_if(.., |at| needs(*at).iter().all(|needed| is_placed[*needed]))
            .collect();
        if ready.is_empty() {
            return Err(all[first].source.blame(Error::invalid(
                "what this names leads in a circle, so none of it can be first",
            )));
        }
        ready.iter().for_each(|at| is_placed[*at] = true);
        stages.push(ready);
    }
    Ok(stages)
}

/// Parses a stored record as a file's record is parsed, so that the two can be compared.
pub(super) fn parse_as_input<T: Input>(record: &impl Serialize) -> Result<T> {
    let read = T::read(&json::parse(&to_body(record)?.to_string())?);
    read.map_err(|error| error.about("the server's record is not one that this release knows"))
}

pub fn to_body(record: &impl Serialize) -> Result<Value> {
    serde_json::to_value(record).map_err(Error::internal)
}
