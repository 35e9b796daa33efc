//! Two addresses that a target takes for one person are one person, for self-approval and for offboarding.
//!
//! Only the target knows which addresses belong together, and neither Create Appeal nor a vote calls one. So a grant
//! that someone approved for themselves under another address is found here, and revoked: before the access is
//! added if the target can be asked, and otherwise as soon as its answer to the write shows it.

use super::Provisioner;
use super::batch::Batch;
use crate::domain::appeals::approvers::independent_approvers;
use crate::domain::grants::grant::Grant;
use crate::domain::people::Alias;
use crate::domain::provisioning::progress::TargetError;
use crate::error::{Result, quote};
use crate::identity::{canonical_account, is_among, is_email};
use crate::integrations::targets::ReadableTarget;
use crate::store::Transaction;

const ALIASES_PER_WRITE: usize = 50;

/// What the target says about those who approved a grant.
pub enum ApproverCheck {
    Passed,
    /// One of them is the grant's account or creator, so the grant has been revoked.
    Revoked,
    /// The target could not say, so nothing may be added yet.
    Unknown(TargetError),
}

impl Provisioner<'_> {
    /// Checks a grant before any of its access is added.
    pub(super) async fn check_approvers(
        self,
        grant: &Grant,
        target: &mut ReadableTarget<'_>,
    ) -> Result<ApproverCheck> {
        let approvers = self.independent_approvers_of(grant).await?;
        if approvers.is_empty() {
            return Ok(ApproverCheck::Passed);
        }
        Ok(match target.find_same_person(grant, &approvers).await {
            Ok(None) => ApproverCheck::Passed,
            Ok(Some(approver)) => {
                self.revoke_self_approved(grant, &approver).await?;
                ApproverCheck::Revoked
            }
            Err(error) => ApproverCheck::Unknown(error),
        })
    }

    /// Stores whom the target took each new grant's account for, so that offboarding finds the grant. If that is
    /// the address of one of its approvers, or of someone who is blocked, the grant is revoked.
    pub(super) async fn record_holders(
        self,
        batch: &Batch<'_>,
        target: &ReadableTarget<'_>,
    ) -> Result<()> {
        let mut aliases = Vec::new();
        for account in &batch.accounts {
            for grant in account.grants_to_add() {
                let states = account
                    .record
                    .bindings_of(&grant.id)
                    .filter_map(|binding| batch.states.get(binding));
                let mut holders = states.filter_map(|state| target.person_holding(state));
                let address = canonical_account(&grant.account.id);
                let Some(holder) = holders.find(|holder| *holder != address) else {
                    continue;
                };
                let alias = |name: &str, address: &str| Alias {
                    name: name.into(),
                    address: address.into(),
                    grant_id: grant.id.clone(),
                };
                if is_email(&holder) {
                    aliases.push(alias(&address, &holder));
                    self.revoke_if_not_for(&holder, &grant).await?;
                }
                aliases.push(alias(&holder, &address));
            }
        }
        for aliases in aliases.chunks(ALIASES_PER_WRITE) {
            let write = || async {
                let mut transaction = Transaction::default();
                aliases
                    .iter()
                    .try_for_each(|alias| transaction.overwrite(alias))?;
                self.store.commit(transaction).await
            };
            self.service.retry_on_conflict(write).await?;
        }
        Ok(())
    }

    /// Revokes a grant that has turned out to be for `holder`, if they may not have it.
    async fn revoke_if_not_for(self, holder: &str, grant: &Grant) -> Result<()> {
        if is_among(holder, &self.independent_approvers_of(grant).await?) {
            return self.revoke_self_approved(grant, holder).await;
        }
        if !self.service.is_blocked(holder).await? {
            return Ok(());
        }
        let reason = format!(
            "the target takes the account for {}, who has been offboarded",
            quote(holder)
        );
        self.service
            .revoke_for_provisioning(&grant.id, reason)
            .await
    }

    async fn independent_approvers_of(self, grant: &Grant) -> Result<Vec<String>> {
        let Some(appeal) = self.store.appeal_of(grant).await? else {
            return Ok(Vec::new());
        };
        let policy = self.store.cached_policy(&appeal.policy, None).await?;
        Ok(independent_approvers(&appeal, &policy))
    }

    async fn revoke_self_approved(self, grant: &Grant, approver: &str) -> Result<()> {
        let reason = format!(
            "self-approval is not allowed, and the target takes the approver {} for the same person as the account or the requester",
            quote(approver)
        );
        self.service
            .revoke_for_provisioning(&grant.id, reason)
            .await
    }
}
