//! Which rows a list asks for.

use std::fmt;

use super::row::{Field, Row};
use crate::domain::appeals::appeal::Appeal;
use crate::domain::catalog::resource::Identity;
use crate::domain::grants::grant::Grant;
use crate::error::{Error, Result};
use crate::identity::check_account_id;
use crate::text::Name;
use crate::time::Time;

const MAX_VALUES: usize = 50;

/// The conditions of a list. A row must meet every condition, and meets one by having any of its values.
#[derive(Clone, Default)]
pub struct Filter {
    conditions: Vec<(Field, Vec<String>)>,
    text: Option<String>,
    pub times: Times,
    pub records: RecordTests,
}

/// This form is hashed into page tokens. It leaves out `records` when that is empty, so that the tokens of
/// releases without it stay valid.
impl fmt::Debug for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Filter");
        fields.field("conditions", &self.conditions);
        fields.field("text", &self.text).field("times", &self.times);
        if !self.records.is_empty() {
            fields.field("records", &self.records);
        }
        fields.finish()
    }
}

/// The conditions on appeals and grants that no row can answer, so that each record is read to test them. A row has
/// no room for its policy without making Create Appeal cost more.
#[derive(Clone, Debug, Default)]
pub struct RecordTests {
    pub policy_id: Option<Name>,
    /// Only grants whose access, up to its removal, lasted beyond this time.
    pub held_after: Option<Time>,
}

impl RecordTests {
    pub fn is_empty(&self) -> bool {
        self.policy_id.is_none() && self.held_after.is_none()
    }

    /// A grant without an appeal is under no policy.
    pub fn allow_policy_of(&self, appeal: Option<&Appeal>) -> bool {
        self.policy_id.is_none() || self.policy_id.as_ref() == appeal.map(|it| &it.policy.id)
    }

    pub fn allow_period_of(&self, grant: &Grant, now: Time) -> bool {
        let both = self.held_after.zip(grant.held_until(now));
        both.is_none_or(|(limit, end)| end > limit)
    }
}

/// The time bounds of a filter. All are exclusive.
#[derive(Clone, Copy, Debug, Default)]
pub struct Times {
    pub created_after: Option<Time>,
    pub created_before: Option<Time>,
    /// An upper bound on the expiration date. A permanent grant never matches it.
    pub expires_before: Option<Time>,
}

impl Times {
    fn allow(&self, row: &Row) -> bool {
        self.created_after
            .is_none_or(|limit| row.created_at > limit)
            && self
                .created_before
                .is_none_or(|limit| row.created_at < limit)
            && self
                .expires_before
                .is_none_or(|limit| row.expires_at.is_some_and(|end| end < limit))
    }
}

impl Filter {
    /// Adds the condition that `field` has one of `values`. With no values, it adds nothing.
    pub fn by<T: AsRef<str>>(mut self, field: Field, values: impl IntoIterator<Item = T>) -> Self {
        let mut values: Vec<_> = values
            .into_iter()
            .map(|value| field.canonical(value.as_ref()))
            .collect();
        values.sort();
        values.dedup();
        if !values.is_empty() {
            self.conditions.push((field, values));
        }
        self
    }

    /// Adds a condition that scopes the list, such as to the caller's own records. It goes first, so that
    /// [`Filter::values`] returns it and not one that the caller sent.
    pub fn within(mut self, field: Field, value: &str) -> Self {
        self.conditions
            .insert(0, (field, vec![field.canonical(value)]));
        self
    }

    /// Keeps the records of one resource. An appeal's row has no resource id, but these four values also identify
    /// a resource, and never change.
    pub fn on_resource(self, identity: &Identity) -> Self {
        self.by(Field::ResourceUrn, [&identity.urn])
            .by(Field::ResourceType, [&identity.kind])
            .by(Field::ProviderUrn, [&identity.provider_urn])
            .by(Field::ProviderType, [&identity.provider_type])
    }

    pub fn containing(self, text: Option<&str>) -> Self {
        Self {
            text: text.map(str::to_lowercase),
            ..self
        }
    }

    pub fn during(self, times: Times) -> Self {
        Self { times, ..self }
    }

    /// The values of the first condition on this field.
    pub fn values(&self, field: Field) -> Option<&[String]> {
        self.conditions
            .iter()
            .find(|(known, _)| *known == field)
            .map(|(_, values)| &**values)
    }

    pub fn allows(&self, field: Field, value: &str) -> bool {
        self.values(field)
            .is_none_or(|values| values.iter().any(|allowed| allowed == value))
    }

    pub fn check(&self) -> Result<()> {
        if self
            .conditions
            .iter()
            .any(|(_, values)| values.len() > MAX_VALUES)
        {
            return Err(Error::over_limit(format!(
                "a filter takes at most {MAX_VALUES} values"
            )));
        }
        self.values(Field::Account)
            .unwrap_or_default()
            .iter()
            .try_for_each(|id| check_account_id(id))
    }

    pub fn matches(&self, row: &Row) -> bool {
        let searched = [
            Field::Account,
            Field::Role,
            Field::ResourceName,
            Field::ResourceUrn,
        ];
        self.times.allow(row)
            && self
                .conditions
                .iter()
                .all(|(field, values)| values.iter().any(|value| value == row.get(*field)))
            && self.text.iter().all(|text| {
                searched
                    .iter()
                    .any(|field| row.get(*field).to_lowercase().contains(text))
            })
    }
}
