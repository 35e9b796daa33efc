//! Domain records for the table tests that stand beside the pure state machines. Nothing here needs a table.

use chrono::TimeDelta;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::domain::appeals::appeal::Appeal;
use crate::domain::appeals::steps::{Explain, StepRunner};
use crate::domain::catalog::policy::Policy;
use crate::domain::grants::grant::Grant;
use crate::domain::grants::slot::Slot;
use crate::domain::new_id;
use crate::domain::people::People;
use crate::domain::permissions::{Caller, Staff};
use crate::error::{Reason, Result};
use crate::time::Time;

/// The address of an example person.
pub fn address(name: &str) -> String {
    format!("{name}@example.com")
}

/// A caller. `admin`, `reader` and `provisioner` have those roles, and nobody else has any.
pub fn caller(name: &str) -> Caller {
    let staff = Staff {
        admins: vec![address("admin")],
        readers: vec![address("reader")],
        provisioners: vec![address("provisioner")],
    };
    staff.caller(address(name))
}

/// The time this many hours after the start of every test.
pub fn hour(hours: i64) -> Time {
    Time::from_timestamp(1_900_000_000, 0).unwrap() + TimeDelta::hours(hours)
}

pub fn parse<T: DeserializeOwned>(value: Value) -> T {
    serde_json::from_str(&value.to_string()).unwrap()
}

/// The reason that a check failed with, or `None` if it passed.
pub fn refusal<T>(result: Result<T>) -> Option<Reason> {
    result.err().map(|error| error.reason)
}

/// A policy with these steps. Each is named after its position, and is manual unless it has `approve_if`.
pub fn policy(mut steps: Value) -> Policy {
    for (index, step) in steps.as_array_mut().unwrap().iter_mut().enumerate() {
        let is_auto = step.get("approve_if").is_some();
        step["name"] = json!(format!("step{index}"));
        step["strategy"] = json!(if is_auto { "auto" } else { "manual" });
    }
    Policy::check(&parse(json!({"id": "policy", "steps": steps}))).unwrap()
}

/// An appeal by `creator` for `account`, run through the policy's steps.
pub fn open(policy: &Policy, made_at: Time, duration: &str) -> Result<Appeal> {
    let mut appeal: Appeal = parse(json!({
        "id": new_id(),
        "status": "pending",
        "account": {"id": address("account"), "type": "user"},
        "created_by": address("creator"),
        "resource": {
            "id": "sales",
            "identity": {"provider_type": "db", "provider_urn": "main", "type": "table", "urn": "sales"},
            "name": "Sales",
            "created_at": made_at,
            "updated_at": made_at,
            "revision": 1,
        },
        "role": "viewer",
        "permissions": [],
        "policy": {"id": "policy", "version": 1},
        "options": {"duration": duration},
        "policy_duration": duration,
        "approvals": [],
        "created_at": made_at,
        "updated_at": made_at,
        "journal": {"entries": []},
    }));
    StepRunner::new(policy, &People::default(), made_at, Explain::No).open(&mut appeal)?;
    Ok(appeal)
}

/// An appeal made at hour 0 that waits for `approver`.
pub fn pending() -> Appeal {
    let policy = policy(json!([{"approvers": [address("approver")]}]));
    open(&policy, hour(0), "100h").unwrap()
}

/// An appeal that its policy approved at once.
pub fn approved(at: Time, duration: &str) -> Appeal {
    open(&policy(json!([{"approve_if": "true"}])), at, duration).unwrap()
}

/// A slot with a grant that was given at hour 0.
pub fn slot_with_grant(duration: &str) -> Slot {
    let appeal = approved(hour(0), duration);
    let mut slot = Slot::empty((&appeal).into());
    slot.apply_appeal(&appeal).unwrap();
    slot
}

/// A grant that was given at hour 0, and that `owner` has since been made the owner of.
pub fn grant(duration: &str) -> Grant {
    Grant {
        owner: address("owner"),
        ..slot_with_grant(duration).grant.unwrap()
    }
}
