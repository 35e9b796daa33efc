//! Finds the groups that the files' policies, roles and resources name.

use std::sync::LazyLock;

use regex_lite::Regex;

use super::files::{Catalog, Located, Source};
use crate::domain::catalog::group::{check_group_id, group_id};
use crate::domain::catalog::policy::Policy;
use crate::error::{Error, quote};
use crate::json::Json;

/// A group in an expression: `'group:ID'` unless more text is joined to it, or `'ID' in` a person's groups.
static IN_EXPRESSION: LazyLock<Option<Regex>> = LazyLock::new(|| {
    let approver = r#"['"`]group:([\w.-]+)['"`]\s*(?:[^+\s]|$)"#;
    let test = r#"(?:^|[^+\s])\s*['"`]([\w.-]+)['"`]\s+(?:not\s+)?in\s+\$appeal\??\.(?:creator|account)_groups\b"#;
    Regex::new(&format!("{approver}|{test}")).ok()
});

/// One place where the files name a group.
pub struct GroupReference<'a> {
    pub source: &'a Source,
    pub field: String,
    pub id: String,
}

impl GroupReference<'_> {
    /// The error for a group that does not exist. `rest` says where it was looked for, or what to do.
    pub fn unknown(&self, rest: &str) -> Error {
        Error::invalid(format!("there is no group {}{rest}", quote(&self.id))).at(&self.field)
    }
}

/// The groups that approve, that make people eligible, or that an expression tests for. The server checks only the
/// first two kinds, but a misspelled id in a `when` would skip its step.
pub fn named_groups(catalog: &Catalog) -> Vec<GroupReference<'_>> {
    let mut references = Vec::new();
    let mut add = |source, field: &str, id: &str| {
        references.push(GroupReference {
            source,
            field: field.into(),
            id: id.into(),
        });
    };
    for Located { value, source } in &catalog.policies {
        let approvers = value.named_groups();
        approvers
            .iter()
            .for_each(|(field, id)| add(source, field, id));
        let Ok(policy) = Policy::compile(value, 1) else {
            continue;
        };
        for (field, expression) in policy.expressions() {
            if approvers.iter().all(|(known, _)| *known != field) {
                in_expression(expression.source()).for_each(|id| add(source, &field, id));
            }
        }
    }
    for Located { value, source } in &catalog.providers {
        let eligible = value.named_groups();
        eligible
            .iter()
            .for_each(|(field, id)| add(source, field, id));
    }
    references
}

/// The `group:ID` values in resources' details, from which a step can take its approvers.
pub fn groups_in_details(catalog: &Catalog) -> Vec<GroupReference<'_>> {
    let mut references = Vec::new();
    for Located { value, source } in &catalog.resources {
        for (key, detail) in value.input.details.iter().flat_map(|it| it.iter()) {
            let texts = detail
                .items()
                .iter()
                .chain([detail])
                .filter_map(Json::as_str);
            let ids = texts
                .filter_map(group_id)
                .filter(|id| check_group_id(id).is_ok());
            references.extend(ids.map(|id| GroupReference {
                source,
                field: format!("details.{key}"),
                id: id.into(),
            }));
        }
    }
    references
}

fn in_expression(text: &str) -> impl Iterator<Item = &str> {
    let found = IN_EXPRESSION
        .iter()
        .flat_map(move |it| it.captures_iter(text));
    found.filter_map(|found| Some(found.get(1).or(found.get(2))?.as_str()))
}
