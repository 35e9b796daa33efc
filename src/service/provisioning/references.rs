//! Reference counting: which grants need each binding. A binding is removed only when no grant refers to it.

use std::collections::BTreeSet;

use super::batch::Batch;
use crate::domain::provisioning::binding::{Binding, BindingState};
use crate::time::Time;

/// One grant's need for one binding.
struct Reference {
    grant_id: String,
    binding: Binding,
}

/// Adds the references of the grants to add, and drops those of ended grants and those to superseded bindings.
/// Returns the bindings that may have to change: those of the grants to add, and those that no grant needs any more.
pub fn update_references(batch: &mut Batch<'_>) -> BTreeSet<Binding> {
    let reference = |grant_id: &str, binding: &Binding| Reference {
        grant_id: grant_id.into(),
        binding: binding.clone(),
    };
    let mut added = Vec::new();
    let mut adopted = Vec::new();
    let mut dropped = Vec::new();
    for account in &batch.accounts {
        let record = &account.record;
        for grant in account.grants_to_add() {
            let id = &grant.id;
            if grant.takes_over_access() {
                adopted.extend(record.bindings_of(id).cloned());
            }
            added.extend(record.bindings_of(id).map(|binding| reference(id, binding)));
        }
        for id in account.grants_to_remove() {
            dropped.extend(
                record
                    .bindings_of(&id)
                    .map(|binding| reference(&id, binding)),
            );
        }
        for (id, bindings) in &record.superseded {
            dropped.extend(bindings.iter().map(|binding| reference(id, binding)));
        }
    }
    let now = batch.provisioner.now();
    dropped.retain(|old| {
        let state = batch.states.get(&old.binding);
        !state.is_some_and(|state| awaits_replacement(state, &added, now))
    });

    // A grant that was imported before its provider had a target takes over the access that is there.
    for binding in adopted {
        if let Some(state) = batch.states.get_mut(&binding) {
            state.adopt();
        }
    }
    let mut affected = BTreeSet::new();
    for Reference { grant_id, binding } in added {
        if let Some(state) = batch.states.get_mut(&binding) {
            state.needed_by.insert(grant_id);
        }
        affected.insert(binding);
    }
    for Reference { grant_id, binding } in dropped {
        if let Some(state) = batch.states.get_mut(&binding) {
            state.needed_by.remove(&grant_id);
            if !state.is_needed() {
                affected.insert(binding);
            }
        }
    }
    affected
}

/// Where bindings expire, an extension is a different binding from the one that it replaces. The old binding stays
/// until the new one is provisioned or its own time is up, so that the access has no gap. An imported
/// binding has no time of its own, because we did not write it.
fn awaits_replacement(state: &BindingState, added: &[Reference], now: Time) -> bool {
    let old = &state.binding;
    let replaces = |new: &Binding| {
        new != old && new.principal == old.principal && new.permission == old.permission
    };
    old.expires_at.map_or(state.was_imported, |end| end > now)
        && added.iter().any(|new| replaces(&new.binding))
}
