//! What `apply` prints: each write with its values before and after, each deletion, and the totals.

use serde_json::{Value, json};

use super::plan::{Plan, Record, Write};
use super::prune::{Deletion, Pruning};
use crate::domain::catalog::difference::Difference;
use crate::domain::catalog::widening::Effect;
use crate::json::Json;

/// A run that writes more than this lists only the writes that may widen access. A dry run lists them all.
const MOST_LISTED: usize = 250;

pub struct Report<'a> {
    pub plan: &'a Plan<'a>,
    /// Present with `--prune`.
    pub pruning: Option<&'a Pruning>,
    pub is_dry_run: bool,
}

impl Report<'_> {
    /// The lines that describe what is about to be done.
    pub fn lines(&self) -> Vec<String> {
        let lists_all = self.is_dry_run || self.plan.writes().count() <= MOST_LISTED;
        let mut lines = Vec::new();
        for write in self.plan.writes() {
            if lists_all
                || write.waiting_appeals > 0
                || write
                    .comparison
                    .differences
                    .iter()
                    .any(|it| it.effect.is_some())
            {
                lines.extend(write.lines());
            }
        }
        lines.extend(self.deletions().iter().map(Deletion::line));
        let [certain, possible] = [Effect::Widens, Effect::MayWiden].map(|it| self.count(it));
        if certain + possible > 0 {
            lines.push(format!(
                "changes that widen access: {certain}, that may widen it: {possible}"
            ));
        }
        lines
    }

    /// The last line.
    pub fn totals(&self) -> String {
        let (created, updated) = self.created_and_updated();
        let [create, update, delete] = match self.is_dry_run {
            true => ["to create", "to update", "to delete"],
            false => ["created", "updated", "deleted"],
        };
        let deleted = self
            .pruning
            .map(|pruning| format!("{} {delete}, ", pruning.deletions.len()));
        format!(
            "{created} {create}, {updated} {update}, {}{} unchanged",
            deleted.unwrap_or_default(),
            self.plan.unchanged
        )
    }

    pub fn to_json(&self) -> Value {
        let (created, updated) = self.created_and_updated();
        let writes = self.plan.writes().map(Write::to_json);
        let changes: Vec<_> = writes
            .chain(self.deletions().iter().map(Deletion::to_json))
            .collect();
        json!({
            "dry_run": self.is_dry_run,
            "created": created,
            "updated": updated,
            "deleted": self.deletions().len(),
            "unchanged": self.plan.unchanged,
            "widens": self.count(Effect::Widens),
            "may_widen": self.count(Effect::MayWiden),
            "changes": changes,
        })
    }

    fn deletions(&self) -> &[Deletion] {
        self.pruning.map_or(&[], |pruning| &pruning.deletions)
    }

    fn created_and_updated(&self) -> (usize, usize) {
        let created = self.plan.writes().filter(|it| it.changed.is_none()).count();
        (created, self.plan.writes().count() - created)
    }

    fn count(&self, effect: Effect) -> usize {
        let differences = self.plan.writes().flat_map(|it| &it.comparison.differences);
        differences.filter(|it| it.effect == Some(effect)).count()
    }
}

impl Write<'_> {
    /// The action, the kind of record and its name.
    fn names(&self) -> (&str, &str, &str) {
        let action = if self.changed.is_some() {
            "update"
        } else {
            "create"
        };
        match self.record {
            Record::Group(id, _) => (action, "group", id),
            Record::Policy(spec) => (action, "policy", &spec.id),
            Record::Provider(config, _) => (action, "provider", &config.urn),
            Record::Resource(draft, _) => (action, "resource", &draft.identity.urn),
        }
    }

    fn lines(&self) -> Vec<String> {
        let (action, kind, name) = self.names();
        let fields = self
            .changed
            .as_ref()
            .map(|fields| format!(" ({})", fields.join(", ")));
        let mut lines = vec![format!(
            "{action} {kind} {name}{}",
            fields.unwrap_or_default()
        )];
        lines.extend(
            self.comparison
                .differences
                .iter()
                .flat_map(difference_lines),
        );
        if self.comparison.omitted_differences > 0 {
            lines.push(format!(
                "  and {} more",
                self.comparison.omitted_differences
            ));
        }
        if self.waiting_appeals > 0 {
            lines.push(format!(
                "  waiting appeals that stay under an older version: {}",
                self.waiting_appeals
            ));
        }
        lines
    }

    fn to_json(&self) -> Value {
        let (action, kind, name) = self.names();
        json!({
            "action": action,
            "kind": kind,
            "name": name,
            "changed_fields": self.changed.as_deref().unwrap_or_default(),
            "differences": self.comparison.differences,
            "omitted_differences": self.comparison.omitted_differences,
            "waiting_appeals": self.waiting_appeals,
        })
    }
}

impl Deletion {
    fn line(&self) -> String {
        let provider = self.provider_urn.as_ref().map(|urn| format!(" of {urn}"));
        let kind = self.kind.as_ref();
        format!(
            "delete {kind} {}{}",
            self.name,
            provider.unwrap_or_default()
        )
    }

    fn to_json(&self) -> Value {
        json!({"action": "delete", "kind": self.kind, "name": self.name, "id": self.id, "changed_fields": []})
    }
}

fn difference_lines(difference: &Difference) -> Vec<String> {
    let shown = |value: &Json| match value {
        Json::Null => "(none)".into(),
        value => value.to_string(),
    };
    let shortened = if difference.is_shortened {
        " (shortened)"
    } else {
        ""
    };
    let mut lines = vec![
        format!("  {}{shortened}", difference.field),
        format!("    - {}", shown(&difference.before)),
        format!("    + {}", shown(&difference.after)),
    ];
    let note = difference.note.as_deref().unwrap_or_default();
    lines.extend(difference.effect.map(|effect| match effect {
        Effect::Widens => format!("    ! widens access: {note}"),
        Effect::MayWiden => format!("    ? may widen access: {note}"),
    }));
    lines
}
