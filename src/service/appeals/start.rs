//! The start of a scheduled appeal.

use super::decision::DirectoryAnswers;
use crate::domain::appeals::appeal::Appeal;
use crate::domain::grants::slot::Slot;
use crate::error::{Kind, Result};
use crate::service::Service;
use crate::store::Transaction;

impl Service {
    /// Gives the slot's scheduled appeal its grant, with the checks of a last approval, or cancels it if one of
    /// them fails. After an outage or a lost race nothing is written, so the slot stays due. Returns whether it
    /// changed anything.
    pub(in crate::service) async fn start_scheduled(&self, slot: &Slot) -> Result<bool> {
        let Some(id) = &slot.pending else {
            return Ok(false);
        };
        let answers = DirectoryAnswers::default();
        self.retry_on_conflict(|| async {
            let stored = self.store.appeal(id).await?;
            let now = self.now();
            let mut appeal = stored.clone().current_at(now);
            if appeal.scheduled_start().is_none_or(|start| start > now) {
                return Ok(false);
            }
            let started = appeal.clone().started_at(now);
            let transaction = match self.grant_at_start(started, &stored, &answers).await {
                Err(error)
                    if !matches!(
                        error.kind,
                        Kind::Unavailable | Kind::Internal | Kind::Aborted
                    ) =>
                {
                    appeal.fail_to_start(&error.message, now);
                    let mut transaction = Transaction::default();
                    let slot = self.store.slot(slot.id.clone()).await?;
                    transaction.appeal_with_slot(&appeal, Some(&stored), slot)?;
                    transaction
                }
                granted => granted?,
            };
            self.store.commit(transaction).await.map(|()| true)
        })
        .await
    }

    async fn grant_at_start(
        &self,
        mut started: Appeal,
        stored: &Appeal,
        answers: &DirectoryAnswers,
    ) -> Result<Transaction> {
        let policy = self.store.cached_policy(&stored.policy, None).await?;
        let decision = self
            .close(
                &mut started,
                stored,
                &policy,
                answers,
                Transaction::default(),
            )
            .await?;
        decision.transaction.check_fits()?;
        Ok(decision.transaction)
    }
}
