//! Who has which role on one resource, kept as Google's own JSON.
//!
//! Each write replaces the whole policy. So only our members are edited, and every other entry and field, known to us
//! or not, is sent back unchanged.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::domain::catalog::google::{full_role, legacy_role};
use crate::domain::hex_digest;
use crate::domain::provisioning::binding::{Binding, BindingState, Origin};

/// The two forms that Google keeps access in.
#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    /// IAM's `bindings`: a role, with many members.
    Bindings,
    /// A dataset's `access`: a role and one member, or a view or a routine.
    Access,
}

#[derive(Clone)]
pub struct Policy {
    form: Form,
    pub document: Value,
}

impl Policy {
    pub fn new(form: Form, document: Value) -> Self {
        Self { form, document }
    }

    pub fn entries(&self) -> &[Value] {
        self.document[self.key()]
            .as_array()
            .map_or(&[], Vec::as_slice)
    }

    pub fn conditions(&self) -> usize {
        self.entries()
            .iter()
            .filter(|entry| entry["condition"].is_object())
            .count()
    }

    /// The members that have the binding's role under the binding's condition, as Google spells them.
    pub fn members(&self, binding: &Binding) -> Vec<String> {
        let entries = self.entries().iter().filter(|entry| gives(entry, binding));
        entries.flat_map(|entry| self.members_in(entry)).collect()
    }

    /// The members of the policy that stand for this binding's principal.
    pub fn matching_members(&self, state: &BindingState) -> Vec<String> {
        let BindingState {
            binding, stored_as, ..
        } = state;
        let mut all = self.members(binding);
        // A deleted account has no access, but would have again if it were restored. So it counts only for a removal.
        let is_being_removed =
            state.origin == Some(Origin::Ours) && !state.is_needed() && stored_as.is_empty();
        all.retain(|member| is_being_removed || !member.starts_with("deleted:"));
        let is_match = |member: &&String| {
            stored_as
                .iter()
                .chain([&binding.principal])
                .any(|ours| self.is_same(member, ours))
        };
        let ours: Vec<_> = all.iter().filter(is_match).cloned().collect();
        // Our condition names one account, so its only member is that account under whatever address.
        if ours.is_empty() && binding.expires_at.is_some() && all.len() == 1 {
            all
        } else {
            ours
        }
    }

    /// Whether the binding's role has a member that could be its principal under a new address. Google shows users and
    /// groups by their current address, and by no stable id. A service account's address never changes.
    pub fn has_possible_rename(&self, binding: &Binding) -> bool {
        let renamable_kind = |member: &str| {
            let kinds = ["user:", "group:"].into_iter();
            kinds
                .filter(|_| !member.contains(".gserviceaccount.com"))
                .find(|kind| member.trim_start_matches("deleted:").starts_with(kind))
        };
        renamable_kind(&binding.principal).is_some_and(|kind| {
            self.members(binding)
                .iter()
                .any(|member| renamable_kind(member) == Some(kind))
        })
    }

    /// Whether two members have the same address, deleted or not.
    pub fn is_same(&self, member: &str, ours: &str) -> bool {
        let member = match member.strip_prefix("deleted:") {
            Some(deleted) => deleted
                .rsplit_once("?uid=")
                .map_or(deleted, |(member, _)| member),
            None => member,
        };
        match self.form {
            Form::Bindings => member.eq_ignore_ascii_case(ours),
            Form::Access => member
                .replace("serviceAccount:", "user:")
                .eq_ignore_ascii_case(&ours.replace("serviceAccount:", "user:")),
        }
    }

    pub fn add(&mut self, binding: &Binding) {
        let form = self.form;
        let mut entries = self.entries().to_vec();
        let matching = entries
            .iter_mut()
            .filter(|entry| form == Form::Bindings && gives(entry, binding));
        match matching
            .filter_map(|entry| entry.get_mut("members")?.as_array_mut())
            .next()
        {
            Some(members) => members.push(binding.principal.as_str().into()),
            None => entries.push(self.new_entry(binding)),
        }
        self.set_entries(entries);
    }

    pub fn remove(&mut self, binding: &Binding, matching_members: &[String]) {
        let is_ours = |member: &str| matching_members.iter().any(|ours| ours == member);
        let mut entries = self.entries().to_vec();
        entries.retain_mut(|entry| {
            if !gives(entry, binding) {
                return true;
            }
            let only_ours = self.members_in(entry);
            let only_ours = !only_ours.is_empty() && only_ours.iter().all(|member| is_ours(member));
            if let Some(members) = entry.get_mut("members").and_then(Value::as_array_mut) {
                members.retain(|member| !member.as_str().is_some_and(is_ours));
            }
            !only_ours
        });
        self.set_entries(entries);
    }

    /// The last check before a write, independent of the code that edits: every [`Fact`] in which this policy differs
    /// from the one that was `read` must be about one of `ours`, each a binding and a member.
    pub fn differs_only_in(&self, read: &Self, ours: &[(&Binding, String)]) -> bool {
        let is_ours = |fact: &String| {
            let Ok(Fact {
                member: Some(member),
                entry,
            }) = serde_json::from_str(fact)
            else {
                return false;
            };
            ours.iter().any(|(binding, ours)| {
                gives(&entry, binding) && (member == *ours || self.is_same(&member, ours))
            })
        };
        self.without_entries() == read.without_entries()
            && self
                .facts()
                .symmetric_difference(&read.facts())
                .all(is_ours)
    }

    fn facts(&self) -> BTreeSet<String> {
        let mut facts = BTreeSet::new();
        for entry in self.entries() {
            let members = self.members_in(entry);
            let mut entry = entry.clone();
            if members.is_empty() {
                facts.insert(json!({"member": null, "entry": entry}).to_string());
            } else if let Some(fields) = entry.as_object_mut() {
                fields.remove("members");
            }
            facts.extend(
                members
                    .iter()
                    .map(|member| json!({"member": member, "entry": entry}).to_string()),
            );
        }
        facts
    }

    fn without_entries(&self) -> Value {
        let mut rest = self.document.clone();
        if let Some(fields) = rest.as_object_mut() {
            fields.remove(self.key());
        }
        rest
    }

    fn key(&self) -> &'static str {
        match self.form {
            Form::Bindings => "bindings",
            Form::Access => "access",
        }
    }

    fn set_entries(&mut self, entries: Vec<Value>) {
        let key = self.key();
        self.document[key] = entries.into();
    }

    pub fn members_in(&self, entry: &Value) -> Vec<String> {
        match self.form {
            Form::Bindings => entry["members"]
                .as_array()
                .into_iter()
                .flatten()
                .filter_map(Value::as_str)
                .map(Into::into)
                .collect(),
            Form::Access => [
                ("userByEmail", "user:"),
                ("groupByEmail", "group:"),
                ("iamMember", ""),
            ]
            .into_iter()
            .filter_map(|(field, prefix)| {
                Some(match entry[field].as_str()? {
                    // In any of the fields, a deleted member is spelled in full, as IAM spells it.
                    deleted if deleted.starts_with("deleted:") => deleted.into(),
                    address => format!("{prefix}{address}"),
                })
            })
            .collect(),
        }
    }

    fn new_entry(&self, binding: &Binding) -> Value {
        let mut entry = match (self.form, binding.principal.split_once(':')) {
            (Form::Access, Some((kind, address))) => {
                let field = if kind == "group" {
                    "groupByEmail"
                } else {
                    "userByEmail"
                };
                let role = if binding.expires_at.is_some() {
                    &binding.permission
                } else {
                    legacy_role(&binding.permission)
                };
                json!({"role": role, field: address})
            }
            _ => json!({"role": binding.permission, "members": [binding.principal]}),
        };
        if let Some(condition) = condition(binding) {
            entry["condition"] = condition;
        }
        entry
    }
}

/// One member of one entry, or an entry that has no member.
#[derive(serde::Deserialize)]
struct Fact {
    member: Option<String>,
    entry: Value,
}

/// The IAM condition of an expiring binding. Its title is unique to the account, so Google never merges it with another
/// account's.
pub fn condition(binding: &Binding) -> Option<Value> {
    let end = binding.expires_at?.format("%Y-%m-%dT%H:%M:%SZ");
    Some(
        json!({"title": format!("appeals {}", hex_digest(&binding.principal)), "expression": format!("request.time < timestamp('{end}')")}),
    )
}

/// Whether an entry has this binding's role and condition.
fn gives(entry: &Value, binding: &Binding) -> bool {
    entry["role"].as_str().map(full_role) == Some(&binding.permission)
        && match condition(binding) {
            Some(ours) => ["title", "expression"]
                .iter()
                .all(|key| entry["condition"][key] == ours[key]),
            None => entry["condition"].is_null(),
        }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_check_notices_any_change_that_is_not_ours() {
        let binding = Binding {
            principal: "user:ana@example.com".into(),
            permission: "roles/viewer".into(),
            ..Binding::default()
        };
        let bindings = json!([
            {"role": "roles/viewer", "members": ["user:Bob@example.com"], "unknown": 1},
            {"role": "roles/owner", "members": ["user:ana@example.com"]},
        ]);
        let read = Policy::new(Form::Bindings, json!({"etag": "1", "bindings": bindings}));
        let mut edited = read.clone();
        edited.add(&binding);
        let ours = [(&binding, binding.principal.clone())];
        assert!(edited.differs_only_in(&read, &ours));
        for (pointer, value) in [
            ("/bindings/0/members/0", json!("user:bob@example.com")),
            ("/bindings/0/unknown", json!(2)),
            ("/bindings/1/members", json!([])),
            ("/etag", json!(null)),
        ] {
            let mut harmed = edited.clone();
            *harmed.document.pointer_mut(pointer).unwrap() = value;
            assert!(!harmed.differs_only_in(&read, &ours), "{pointer}");
        }
    }
}
