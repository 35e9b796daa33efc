//! Compares two states of a catalog record, value by value. The catalog's history and `apply` both show the result.

use std::collections::{BTreeMap, BTreeSet};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::subject::Subject;
use super::widening::{self, Effect};
use crate::domain::is_default;
use crate::error::{Error, Result};
use crate::json::{self, Json, size_of};

/// The size of one value as JSON. It holds the longest expression.
const MAX_VALUE_BYTES: usize = 5 * 1024;
/// The size of one record's differences as JSON, so that a full transaction has room for all its history entries.
const MAX_TOTAL_BYTES: usize = 32 * 1024;
const MAX_FIELD_BYTES: usize = 1024;
const REDACTED: &str = "[redacted]";
/// Fields that the server keeps for itself.
const BOOKKEEPING: [&str; 4] = ["created_at", "updated_at", "revision", "discovered"];

/// The values that a write changed. Those that widen access come first.
#[derive(Default)]
pub struct Comparison {
    pub differences: Vec<Difference>,
    /// How many more differences there was no room for.
    pub omitted_differences: usize,
}

/// One value of a catalog record, before and after a change. Secrets are redacted.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Difference {
    /// The value's path. An item of a list is named by its key, as in `resources[account].roles[admin].permissions`.
    pub field: String,
    /// Null if there was no such value.
    pub before: Json,
    pub after: Json,
    /// The values were too large to show whole. Two lists lack the items that they share, and other values are cut.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_shortened: bool,
    /// Absent if the change cannot widen access.
    #[serde(default, skip_serializing_if = "is_default")]
    pub effect: Option<Effect>,
    /// Why the change has that effect.
    #[serde(default, skip_serializing_if = "is_default")]
    pub note: Option<String>,
}

impl Comparison {
    /// Compares records that hold no secrets, or whose secrets are already redacted. `None` stands for no record.
    pub fn of<T: Serialize>(
        subject: Subject,
        before: Option<&T>,
        after: Option<&T>,
    ) -> Result<Self> {
        Ok(Self::within_limit(differences(subject, before, after)?))
    }

    /// Compares records that may hold secrets. A secret that changed is listed, with both of its values redacted.
    pub fn of_secret<T: Serialize>(
        subject: Subject,
        before: Option<&T>,
        after: Option<&T>,
        redacted: fn(&T) -> T,
    ) -> Result<Self> {
        let (shown_before, shown_after) = (before.map(redacted), after.map(redacted));
        let mut shown = differences(subject, shown_before.as_ref(), shown_after.as_ref())?;
        let fields: BTreeSet<_> = shown.iter().map(|one| one.field.clone()).collect();
        let hidden = differences(subject, before, after)?.into_iter();
        let hidden = hidden.filter(|one| !fields.contains(&one.field));
        shown.extend(hidden.map(|one| Difference::of_secret(one.field)));
        Ok(Self::within_limit(shown))
    }

    fn within_limit(mut differences: Vec<Difference>) -> Self {
        differences.sort_by_key(|one| match one.effect {
            Some(Effect::Widens) => 0,
            Some(Effect::MayWiden) => 1,
            None => 2,
        });
        let kept = fitting(&differences, MAX_TOTAL_BYTES);
        let omitted_differences = differences.len() - kept;
        differences.truncate(kept);
        Self {
            differences,
            omitted_differences,
        }
    }
}

impl Difference {
    /// A change to a secret at `field`, or somewhere below it.
    pub fn of_secret(field: String) -> Self {
        Self {
            field,
            before: REDACTED.into(),
            after: REDACTED.into(),
            is_shortened: false,
            effect: Some(Effect::MayWiden),
            note: Some("a secret changes".into()),
        }
    }
}

fn differences<T: Serialize>(
    subject: Subject,
    before: Option<&T>,
    after: Option<&T>,
) -> Result<Vec<Difference>> {
    let mut walk = Walk {
        subject,
        found: Vec::new(),
    };
    let before = tree(&json::to_string(&before)?)?;
    let after = tree(&json::to_string(&after)?)?;
    walk.fields(&Path::default(), &before, &after);
    Ok(walk.found)
}

fn tree(text: &str) -> Result<Json> {
    let json: Json = serde_json::from_str(text).map_err(Error::internal)?;
    Ok(json.without(&BOOKKEEPING))
}

/// Where a value is in its record.
#[derive(Default)]
struct Path {
    /// The path as it is shown, such as `steps[owner].approvers`.
    field: String,
    /// The path without the keys of list items, such as `steps[].approvers`.
    pattern: String,
}

impl Path {
    fn field(&self, name: &str) -> Self {
        let dot = if self.field.is_empty() { "" } else { "." };
        Self {
            field: cut(&format!("{}{dot}{name}", self.field), MAX_FIELD_BYTES),
            pattern: cut(&format!("{}{dot}{name}", self.pattern), MAX_FIELD_BYTES),
        }
    }

    fn item(&self, key: &str) -> Self {
        Self {
            field: format!("{}[{key}]", self.field),
            pattern: format!("{}[]", self.pattern),
        }
    }

    /// The field that identifies an item of the list at this path.
    fn item_key(&self) -> Option<&'static str> {
        match &*self.pattern {
            "steps" => Some("name"),
            "resources" => Some("type"),
            "resources[].roles" => Some("id"),
            "parameters" | "appeal.questions" => Some("key"),
            _ => None,
        }
    }

    /// Whether the value is a user's own data, in which `false` and an absent value mean different things.
    fn is_free_form(&self) -> bool {
        let starts = ["details.", "labels.", "iam.schema.", "iam.config.headers."];
        starts.iter().any(|start| self.pattern.starts_with(start))
    }
}

struct Walk {
    subject: Subject,
    found: Vec<Difference>,
}

impl Walk {
    fn value(&mut self, path: &Path, before: &Json, after: &Json) {
        if before == after || is_empty(before) && is_empty(after) && !path.is_free_form() {
            return;
        }
        match (before, after, path.item_key()) {
            (_, _, Some(key)) => self.items(path, key, before, after),
            (Json::Object(_), Json::Object(_), _) => self.fields(path, before, after),
            _ if ["details", "labels"].contains(&&*path.pattern) => {
                self.fields(path, before, after)
            }
            // A block that is new is compared with its defaults.
            (Json::Null, Json::Object(_), _) if path.pattern == "appeal" => {
                self.fields(path, before, after);
            }
            _ => self.record(path, before, after),
        }
    }

    fn fields(&mut self, path: &Path, before: &Json, after: &Json) {
        let mut names = BTreeSet::new();
        for side in [before, after] {
            if let Json::Object(object) = side {
                names.extend(object.iter().map(|(name, _)| name));
            }
        }
        for name in names {
            let [before, after] = [before, after].map(|side| side.get(name).unwrap_or(&Json::Null));
            self.value(&path.field(name), before, after);
        }
    }

    /// Pairs the items of two lists by their keys, so that an insertion does not show as a change to every later item.
    fn items(&mut self, path: &Path, key: &str, before: &Json, after: &Json) {
        let name_of = |item: &Json| item.get(key).map(Json::to_text).unwrap_or_default();
        let [old, new] = [before, after].map(|list| {
            let named = list.items().iter().map(|item| (name_of(item), item));
            named.collect::<BTreeMap<_, _>>()
        });
        for name in old.keys().chain(new.keys()).collect::<BTreeSet<_>>() {
            let [before, after] =
                [&old, &new].map(|side| side.get(name).copied().unwrap_or(&Json::Null));
            self.value(&path.item(name), before, after);
        }
        let [old_order, new_order] = [before, after].map(|list| {
            let names = list.items().iter().map(name_of);
            let shared = names.filter(|name| old.contains_key(name) && new.contains_key(name));
            Json::List(shared.map(|name| name.as_str().into()).collect())
        });
        if old_order != new_order {
            self.record(path, &old_order, &new_order);
        }
    }

    fn record(&mut self, path: &Path, before: &Json, after: &Json) {
        let (effect, note) = widening::classify(self.subject, &path.pattern, before, after).unzip();
        let is_shortened = size_of(before).max(size_of(after)) > MAX_VALUE_BYTES;
        let (before, after) = match is_shortened {
            true => (shortened(before, after), shortened(after, before)),
            false => (before.clone(), after.clone()),
        };
        self.found.push(Difference {
            field: path.field.clone(),
            before,
            after,
            is_shortened,
            effect,
            note,
        });
    }
}

fn is_empty(value: &Json) -> bool {
    match value {
        Json::Bool(value) => !value,
        Json::List(items) => items.is_empty(),
        Json::Object(object) => object.iter().next().is_none(),
        other => other.is_absent(),
    }
}

/// As much of `value` as fits. A list keeps only the items that `other` lacks.
fn shortened(value: &Json, other: &Json) -> Json {
    match value {
        Json::List(_) => {
            let own = widening::added(other, value);
            let kept = &own[..fitting(&own, MAX_VALUE_BYTES)];
            Json::List(kept.iter().copied().cloned().collect())
        }
        _ if size_of(value) <= MAX_VALUE_BYTES => value.clone(),
        // Escapes can make text six times as long in JSON.
        _ => cut(&value.to_text(), MAX_VALUE_BYTES / 6).as_str().into(),
    }
}

/// How many of the first items fit in this many bytes of JSON.
fn fitting(items: &[impl Serialize], bytes: usize) -> usize {
    let mut total = 0_usize;
    let fits = |item: &_| {
        total = total.saturating_add(size_of(item)).saturating_add(1);
        total <= bytes
    };
    items.iter().map(fits).take_while(|fits| *fits).count()
}

fn cut(text: &str, bytes: usize) -> String {
    if text.len() <= bytes {
        return text.into();
    }
    format!("{}…", &text[..text.floor_char_boundary(bytes)])
}
