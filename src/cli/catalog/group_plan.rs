//! The part of a plan that writes groups.
//!
//! A policy needs its groups, a provider its policies, and a synced group its provider. To break that circle, a
//! provider that a group is about to read is written twice: first only with its settings for reaching the target,
//! and in full after the policies. So a group's source is tried before any policy names the group.

use std::collections::HashMap;

use serde_json::Value;

use super::files::{Catalog, Finding, Located, Source};
use super::group_references::named_groups;
use super::plan::{Plan, Record, SourceProvider, Update, Write, compare};
use crate::cli::client::Client;
use crate::domain::catalog::change::Subject;
use crate::domain::catalog::group::{GroupSource, GroupSpec};
use crate::domain::catalog::provider::ProviderConfig;
use crate::error::{Error, Kind, Result, quote};
use crate::handlers::api::groups::{Group, OneGroup};

impl<'a> Plan<'a> {
    pub(super) async fn add_groups(&mut self, catalog: &'a Catalog, client: &Client) -> Result<()> {
        let references = named_groups(catalog);
        if catalog.groups.is_empty() && references.is_empty() {
            return Ok(());
        }
        let stored = stored_groups(client).await?;
        let stored: HashMap<_, _> = stored.iter().map(|group| (&*group.id, group)).collect();
        for reference in &references {
            if catalog.group(&reference.id).is_none() && !stored.contains_key(&*reference.id) {
                let error = reference.unknown(", in these files or on the server");
                return Err(reference.source.blame(error));
            }
        }
        let providers = stored_providers(client).await?;
        for Located { value, source } in &catalog.groups {
            let before = stored.get(&*value.id);
            let Some(spec) = &value.spec else {
                if before.is_none() {
                    let message = format!("group {} is not on the server yet", quote(&value.id));
                    return Err(source.blame(Error::invalid(message).at("external")));
                }
                self.unchanged += 1;
                continue;
            };
            let update = match before {
                Some(before) => Some(group_changes(before, spec, client).await?),
                None => None,
            };
            // One write per stage, because all group writes update the same item and would conflict.
            let writes = self.add_stage(vec![Write::new(
                Record::Group(&value.id, spec),
                update,
                source,
            )]);
            if let Some(wanted) = spec.source.as_ref().filter(|_| writes > 0) {
                self.prepare_source(wanted, source, catalog, &providers)?;
            }
        }
        Ok(())
    }

    /// Plans the first write of the provider that a group is read from, unless the server can already reach its target.
    fn prepare_source(
        &mut self,
        wanted: &GroupSource,
        group_source: &Source,
        catalog: &'a Catalog,
        stored: &[ProviderConfig],
    ) -> Result<()> {
        let in_files = |id: &str| catalog.providers.iter().find(|it| it.value.id() == id);
        let only_stored = stored.iter().filter(|it| in_files(&it.id()).is_none());
        let all = catalog
            .providers
            .iter()
            .map(|it| &it.value)
            .chain(only_stored);
        let provider = wanted.provider_among(all);
        let id = provider
            .map_err(|error| group_source.blame(error.at("source")))?
            .id();
        let Some(Located { value, source }) = in_files(&id) else {
            return Ok(());
        };
        let before = stored.iter().find(|it| it.id() == id);
        let target = |it: &ProviderConfig| Some(it.provisioning.as_ref()?.target.clone());
        let is_planned = self.source_providers.iter().any(|it| it.config.id() == id);
        if is_planned || before.is_some_and(|before| target(before) == target(value)) {
            return Ok(());
        }
        // Until its second write, the provider offers nothing that it did not offer before, and discovers nothing.
        let mut config = before.cloned().unwrap_or_else(|| ProviderConfig {
            resources: Vec::new(),
            ..value.clone()
        });
        config.provisioning = value.provisioning.clone();
        config
            .provisioning
            .iter_mut()
            .for_each(|it| it.discover = false);
        self.source_providers.push(SourceProvider {
            config,
            exists: before.is_some(),
            source,
        });
        Ok(())
    }
}

/// The groups on the server, without their members. A server from before groups has none.
pub async fn stored_groups(client: &Client) -> Result<Vec<Group>> {
    match client.list::<Group>("/groups", "groups", &[]).await {
        Err(error) if error.kind == Kind::NotFound => Ok(Vec::new()),
        listed => Ok(listed?.into_iter().map(|group| group.body).collect()),
    }
}

/// An error for each of the files' groups whose source could not be read, and a warning for each that waits for a sync.
/// Saving a group succeeds even if its source cannot be read, as when its name is misspelled.
pub async fn unsynced_groups(catalog: &Catalog, client: &Client) -> Result<Vec<Finding>> {
    if catalog.groups.iter().all(|it| it.value.source().is_none()) {
        return Ok(Vec::new());
    }
    let stored = stored_groups(client).await?;
    let findings = stored.iter().filter_map(|group| {
        let mut documents = catalog.groups.iter();
        let document = documents.find(|it| *it.value.id == group.id)?;
        document.value.source()?;
        let effect = match group.is_stale {
            true => "makes no one an approver or eligible until it is synced",
            false => "keeps its earlier members until it is synced, for at most a day",
        };
        let message = |cause: &str| format!("group {} {effect}: {cause}", quote(&group.id));
        let source = &document.source;
        match &group.error {
            Some(error) => Some(source.fault(Error::invalid(message(error)).at("source"))),
            None => (group.is_stale || group.synced_at.is_none())
                .then(|| source.warning("source", message("its source is still being read"))),
        }
    });
    Ok(findings.collect())
}

async fn stored_providers(client: &Client) -> Result<Vec<ProviderConfig>> {
    let providers = client.providers().await?.into_iter();
    // A provider that this release cannot read is no source that it could write.
    let read = providers.filter_map(|it| serde_json::from_value(Value::Object(it.config)).ok());
    Ok(read.collect())
}

/// How a group differs. The members of a synced group are the source's business, and are not compared.
async fn group_changes(before: &Group, spec: &GroupSpec, client: &Client) -> Result<Update> {
    let members = match spec.members {
        Some(_) => {
            let path = format!("/groups/{}", before.id);
            client.get::<OneGroup>(&path, &[]).await?.body.group.members
        }
        None => None,
    };
    let before = GroupSpec {
        id: None,
        members,
        source: before.source.clone(),
    };
    compare(Subject::Group, &before, spec)
}
