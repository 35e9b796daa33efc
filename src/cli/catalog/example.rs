//! Runs a policy author's example through the same rules that the deployed function uses.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::example_resource;
use super::files::Catalog;
use super::files::example::{Example, Expectation, ExpectedStep, Request};
use crate::domain::appeals::appeal::{Appeal, Approval};
use crate::domain::appeals::steps::{Explain, StepRunner};
use crate::domain::catalog::group::group_id;
use crate::domain::catalog::policy::Policy;
use crate::domain::catalog::provider::{Provider, provider_id};
use crate::domain::grants::slot::Slot;
use crate::domain::people::People;
use crate::domain::permissions::Staff;
use crate::domain::requests::admission::CatalogEntry;
use crate::domain::requests::request::{AppealRequest, RequestEntry};
use crate::error::{At, Error, Result, choices, quote};
use crate::identity::{email, folded, is_among};

use crate::text::Name;
use crate::time::{Options, Time};

/// Each group's members, by the group's id.
type Members = BTreeMap<String, Vec<String>>;

impl Example {
    pub fn run(&self, catalog: &Catalog) -> Result<()> {
        let now = chrono::Utc::now();
        let catalog_entry = catalog_entry(&self.request, catalog, now).at("request.resource");
        let outcome = catalog_entry.and_then(|catalog_entry| {
            let members = self.members(catalog).at("groups")?;
            let people = People::listing(members.clone(), now);
            let outcome = self.request.decide(&catalog_entry, &people, now);
            let compared = self.expect.compare(outcome, &members).at("expect");
            compared.map_err(|error| self.with_hint(error, &catalog_entry, catalog))
        });
        outcome.map_err(|error| error.about(format_args!("example {}", quote(&self.example))))
    }

    /// A group whose members neither the files nor the example give is empty.
    fn members(&self, catalog: &Catalog) -> Result<Members> {
        let mut members = Members::new();
        for group in catalog.groups.iter().map(|group| &group.value) {
            members.insert(
                group.id.to_string(),
                group.members().unwrap_or_default().into(),
            );
        }
        for (id, addresses) in &self.groups {
            let Some(group) = members.get_mut(id) else {
                return Err(Error::invalid("is no group in these files").at(id));
            };
            let addresses = addresses.iter().map(|it| email(it).map(|it| folded(&it)));
            *group = addresses.collect::<Result<_>>().at(id)?;
        }
        Ok(members)
    }

    /// Adds a likely cause to a failure: the request depends on a group that was taken to be empty.
    fn with_hint(&self, mut error: Error, entry: &CatalogEntry, catalog: &Catalog) -> Error {
        let policy = catalog
            .policies
            .iter()
            .find(|it| it.value.id == entry.policy.id);
        let role = entry.roles().iter().find(|it| it.id == self.request.role);
        let matters = |id: &str| {
            policy.is_some_and(|it| it.value.field_naming_group(id).is_some())
                || role.is_some_and(|it| it.eligible_groups().any(|group| group == id))
        };
        let unstated = catalog
            .groups
            .iter()
            .map(|group| &group.value)
            .find(|group| {
                group.members().is_none()
                    && !self.groups.contains_key(&*group.id)
                    && matters(&group.id)
            });
        if let Some(group) = unstated {
            let id = quote(&group.id);
            error.message +=
                &format!("; group {id} is empty unless the example's `groups` gives its members");
        }
        error
    }
}

fn catalog_entry(request: &Request, catalog: &Catalog, now: Time) -> Result<CatalogEntry> {
    let resource = example_resource::find(request, catalog, now)?;
    let missing = |what: &str| Error::invalid(format!("its {what} is not in these files"));
    let provider = provider_id(
        &resource.identity.provider_type,
        &resource.identity.provider_urn,
    );
    let config = &catalog
        .providers
        .iter()
        .find(|known| known.value.id() == provider)
        .ok_or_else(|| missing("provider"))?
        .value;
    let named = config
        .resource_type(&resource.identity.kind)?
        .policy_for(&request.role);
    let spec = &catalog
        .policies
        .iter()
        .find(|known| known.value.id == named.id)
        .ok_or_else(|| missing("policy"))?
        .value;
    Ok(CatalogEntry {
        resource,
        provider: Arc::new(Provider {
            config: config.clone(),
            created_at: now,
            updated_at: now,
            revision: 1,
        }),
        policy: Arc::new(Policy::compile(spec, named.version.max(1))?),
    })
}

impl Request {
    fn decide(&self, catalog_entry: &CatalogEntry, people: &People, now: Time) -> Result<Appeal> {
        catalog_entry.resource.check_live()?;
        let entry = RequestEntry {
            id: Name::new(&catalog_entry.resource.id)?,
            role: self.role.clone(),
            options: Options {
                duration: self.duration.clone(),
                ..Options::default()
            },
            details: self.details.clone(),
            labels: self.labels.clone(),
        };
        let account_id = self.account_id.clone();
        let account_type = self.account_type.clone();
        let request = AppealRequest {
            account_id,
            account_type,
            description: self.description.clone(),
            resources: vec![entry],
            dry_run: true,
        };
        let new = request
            .new_appeals(&email(&self.caller).at("as")?, 1)?
            .remove(0);
        people.check_is_no_person(&new.account)?;
        catalog_entry.check_account(&new)?;
        catalog_entry.check_eligible(&new, people)?;
        let mut appeal = catalog_entry.admit(
            &new,
            &Staff::default().caller(new.created_by.clone()),
            &Slot::empty(new.slot_id()),
            now,
        )?;
        appeal.creator = match (&catalog_entry.policy.directory, &self.directory) {
            (Some(directory), Some(answer)) => Some(directory.creator(answer, now)?),
            (Some(directory), None) if !directory.optional => {
                return Err(Error::invalid(
                    "the directory does not know the creator; give its answer as request.directory",
                ));
            }
            _ => None,
        };
        StepRunner::new(&catalog_entry.policy, people, now, Explain::No)
            .open(&mut appeal)
            .map(|()| appeal)
    }
}

impl Expectation {
    fn compare(&self, outcome: Result<Appeal>, members: &Members) -> Result<()> {
        let appeal = match (outcome, &self.error) {
            (Err(error), Some(text))
                if error.reason.to_string() == *text || error.to_string().contains(text) =>
            {
                return Ok(());
            }
            (Err(error), _) => {
                return Err(Error::invalid(format!("the request is refused: {error}")));
            }
            (Ok(appeal), Some(_)) => {
                return Err(differs("a refusal", appeal.status.as_ref())).at("error");
            }
            (Ok(_), None) if self.status.is_none() && self.steps.is_none() => {
                return Err(Error::invalid("give status, steps or error"));
            }
            (Ok(appeal), None) => appeal,
        };
        if let Some(status) = self.status.filter(|status| *status != appeal.status) {
            return Err(differs(status.as_ref(), appeal.status.as_ref())).at("status");
        }
        let Some(steps) = &self.steps else {
            return Ok(());
        };
        let (expected, found) = (
            steps.iter().map(|step| &step.name),
            appeal.approvals.iter().map(|step| &step.name),
        );
        if !expected.clone().eq(found.clone()) {
            return Err(differs(&choices(expected), &choices(found))).at("steps");
        }
        steps
            .iter()
            .zip(&appeal.approvals)
            .enumerate()
            .try_for_each(|(at, (step, found))| step.compare(found, members).at_item("steps", at))
    }
}

impl ExpectedStep {
    fn compare(&self, found: &Approval, members: &Members) -> Result<()> {
        if let Some(status) = self.status.filter(|status| *status != found.status) {
            return Err(differs(status.as_ref(), found.status.as_ref())).at("status");
        }
        let covers =
            |some: &[String], all: &[String]| some.iter().all(|person| is_among(person, all));
        let expand = |approver: &String| {
            let group = group_id(approver).and_then(|id| members.get(id));
            group.cloned().unwrap_or_else(|| vec![approver.clone()])
        };
        let expected = self.approvers.as_ref();
        let expected: Option<Vec<_>> = expected.map(|all| all.iter().flat_map(expand).collect());
        match &expected {
            Some(people)
                if !(covers(people, &found.approvers) && covers(&found.approvers, people)) =>
            {
                Err(differs(&choices(people), &choices(&found.approvers))).at("approvers")
            }
            _ => Ok(()),
        }
    }
}

fn differs(expected: &str, found: &str) -> Error {
    Error::invalid(format!("expected {expected}, but got {found}"))
}
