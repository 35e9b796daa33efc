//! The checks of a last approval. An appeal keeps copies of its resource and its role's permissions, and the
//! catalog, or who is in which group, may have changed while it waited.

use super::appeal::{Appeal, AppealStatus, ApprovalStatus};
use super::steps::{Explain, StepOutcome, StepRunner};
use crate::domain::catalog::policy::{Decider, Policy};
use crate::domain::catalog::provider::ProviderConfig;
use crate::domain::catalog::resource::Resource;
use crate::domain::people::People;
use crate::error::{Error, Kind, Reason, Result, choices, quote};
use crate::identity::SYSTEM;
use crate::json::Json;
use crate::time::Time;

/// Checks that the provider still offers everything that the appeal would give.
pub fn check_role(appeal: &Appeal, provider: &ProviderConfig) -> Result<()> {
    let resource_type = &appeal.resource.identity.kind;
    provider.check_still_offered(resource_type, &appeal.role, &appeal.account.kind)?;
    let offered = provider
        .resource_type(resource_type)?
        .permissions(&appeal.role)?;
    let mut withdrawn = appeal.permissions.clone();
    withdrawn.retain(|permission| !offered.contains(permission));
    if withdrawn.is_empty() {
        return Ok(());
    }
    let message = format!(
        "the role {} no longer includes {}; access needs a new appeal",
        quote(&appeal.role),
        choices(&withdrawn)
    );
    Err(Error::refused(Reason::PermissionWithdrawn, message))
}

/// Checks that neither the creator nor the account has been offboarded, and that the account is still eligible.
pub fn check_people(appeal: &Appeal, provider: &ProviderConfig, people: &People) -> Result<()> {
    let was_offboarded = |address: &str| {
        let offboarding = people.offboarding(address);
        offboarding.is_some_and(|it| it.voids(appeal.created_at))
    };
    for (address, reason, part) in [
        (
            &*appeal.created_by,
            Reason::CreatorOffboarded,
            "requested this and",
        ),
        (
            &*appeal.account.id,
            Reason::PersonBlocked,
            "would get this access but",
        ),
    ] {
        if was_offboarded(address) {
            let message = format!(
                "{} {part} has since been offboarded; access needs a new appeal",
                quote(address)
            );
            return Err(Error::refused(reason, message));
        }
    }
    people.check_is_no_person(&appeal.account)?;
    let resource_type = provider.resource_type(&appeal.resource.identity.kind)?;
    let eligible = people.check_eligible(resource_type.role(&appeal.role)?, &appeal.account.id);
    // The approver, who gets this error, is not the one who lacks a permission.
    eligible.map_err(|error| Error {
        kind: Kind::Refused,
        ..error
    })
}

/// Runs the steps that passed without a person again, on the resource, the creator's profile and the groups as they
/// are now. Each sees the appeal and the time as they were when it was reached, so only those can make a difference.
pub fn check_steps(
    appeal: &Appeal,
    policy: &Policy,
    people: &People,
    resource: &Resource,
    creator: &Option<Json>,
) -> Result<()> {
    let may_have_changed: Vec<_> = [
        ("the resource", appeal.resource != *resource),
        ("the requester's profile", appeal.creator != *creator),
        ("a group", policy.reads_groups()),
    ]
    .into_iter()
    .filter_map(|(what, may_have)| may_have.then_some(what))
    .collect();
    if may_have_changed.is_empty() {
        return Ok(());
    }
    let changed = may_have_changed.join(" or ");
    let mut replay = Appeal {
        creator: creator.clone(),
        status: AppealStatus::Pending,
        resource: resource.clone(),
        ..appeal.clone()
    };
    for approval in &mut replay.approvals {
        approval.status = ApprovalStatus::Blocked;
        approval.actor = None;
        approval.reason = None;
    }
    for (index, passed) in appeal.approvals.iter().enumerate() {
        let is_manual = matches!(policy.steps[index].decider, Decider::Manual(_));
        replay.updated_at = passed.updated_at;
        match passed.status {
            ApprovalStatus::Approved if is_manual => replay.approvals[index] = passed.clone(),
            ApprovalStatus::Approved | ApprovalStatus::Skipped => {
                replay.approvals[index].status =
                    run_again(&replay, policy, people, index, passed.status, &changed)?;
            }
            ApprovalStatus::Pending | ApprovalStatus::Blocked | ApprovalStatus::Rejected => break,
        }
    }
    Ok(())
}

/// The status that a step would have now. Fails if it would no longer let the appeal through as it did.
fn run_again(
    replay: &Appeal,
    policy: &Policy,
    people: &People,
    index: usize,
    before: ApprovalStatus,
    changed: &str,
) -> Result<ApprovalStatus> {
    let step = &policy.steps[index];
    let runner = StepRunner::new(policy, people, replay.updated_at, Explain::No);
    // A step that may fail lets the appeal through whether or not it applies.
    let may_fail = step.spec.allow_failed && matches!(step.decider, Decider::Auto(_));
    let was_left_out = before == ApprovalStatus::Skipped && !may_fail;
    let problem = if was_left_out && runner.applies_to(index, replay)? {
        "now applies"
    } else {
        match runner.evaluate_step(index, replay)? {
            StepOutcome::Skipped => return Ok(ApprovalStatus::Skipped),
            StepOutcome::Approved => return Ok(ApprovalStatus::Approved),
            StepOutcome::Rejected | StepOutcome::Waits(_) => "would no longer approve it",
        }
    };
    let message = format!(
        "{changed} has changed since this was requested, and {} {problem}; access needs a new appeal",
        step.spec.label()
    );
    Err(Error::refused(Reason::ResourceChanged, message))
}

/// The appeal as far as it would get if each step's approvers approved it, for [`check_steps`] to look ahead.
pub fn if_everyone_approved(
    appeal: &Appeal,
    policy: &Policy,
    people: &People,
    now: Time,
) -> Appeal {
    let mut appeal = appeal.clone();
    let runner = StepRunner::new(policy, people, now, Explain::No);
    for index in 0..appeal.approvals.len() {
        if appeal.approvals[index].status != ApprovalStatus::Pending {
            continue;
        }
        let approver = appeal.waiting_for(index).into_iter().next();
        let approval = &mut appeal.approvals[index];
        approval.status = ApprovalStatus::Approved;
        approval.actor = approver;
        if runner.advance(&mut appeal, SYSTEM).is_err() {
            break;
        }
    }
    appeal
}
