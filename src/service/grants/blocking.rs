//! Blocks a person who is offboarded, and lifts that again.

use chrono::TimeDelta;

use crate::domain::catalog::change::{CatalogChange, Edit, Subject};
use crate::domain::people::{Block, Offboarding, check_not_blocked};
use crate::domain::permissions::Caller;
use crate::error::{At, Error, Reason, Result, quote};
use crate::identity::{canonical_account, is_among, same_account, stored_email};
use crate::service::Service;
use crate::service::catalog::{CatalogWrite, ChangeDetails};
use crate::store::{Key, Stored, Transaction};
use crate::time::Time;

/// Long enough for any request that began before the block to have ended, and for the indexes to show it.
const SECOND_PASS_AFTER: TimeDelta = TimeDelta::minutes(1);

impl Service {
    pub async fn check_not_blocked(&self, address: &str) -> Result<()> {
        check_not_blocked(self.store.offboardings(&[address]).await?.first())
    }

    pub(in crate::service) async fn is_blocked(&self, address: &str) -> Result<bool> {
        let offboardings = self.store.offboardings(&[address]).await?;
        Ok(offboardings.iter().any(Offboarding::is_blocked))
    }

    /// Records the offboarding of each of one person's addresses, and blocks them. The caller's own address is never
    /// blocked, and the write fails if someone else blocks the caller first. So one admin is always left to reinstate people.
    /// When a sync blocks an admin, another admin takes the caller's place in that.
    pub(super) async fn block(
        &self,
        caller: &Caller,
        addresses: &[String],
        reason: Option<String>,
    ) -> Result<()> {
        let write = CatalogWrite::new(caller, reason.clone(), false)?;
        self.retry_on_conflict(|| async {
            let now = self.now();
            let block = Block {
                by: caller.email.clone(),
                reason: reason.clone(),
                addresses: addresses.to_vec(),
                second_pass_at: Some(now + SECOND_PASS_AFTER),
            };
            let offboarded = |person: &str, block| Offboarding {
                person: person.into(),
                at: now,
                block,
                reinstated_at: None,
            };
            let admin = self.remaining_admin(caller, addresses).await?;
            let own: Option<Stored<Offboarding>> = self.store.load(Key::offboarding(admin)).await?;
            check_not_blocked(own.as_deref())?;
            let mut own = own.unwrap_or_else(|| Stored::new(offboarded(admin, None)));
            let mut transaction = Transaction::default();
            if !is_among(&caller.email, addresses) {
                transaction.check_unchanged(&own);
            }
            for address in addresses {
                if same_account(address, &caller.email) {
                    *own = offboarded(address, None);
                    transaction.save(&mut own)?;
                } else {
                    transaction.overwrite(&offboarded(address, Some(block.clone())))?;
                }
                transaction.catalog_change(&change(&write, Edit::Offboarded, address, now))?;
            }
            transaction.refresh_approvers(now)?;
            self.store.commit(transaction).await
        })
        .await
    }

    /// Who must stay unblocked while these addresses are blocked.
    async fn remaining_admin<'a>(
        &'a self,
        caller: &'a Caller,
        addresses: &[String],
    ) -> Result<&'a str> {
        let admins = &self.app.staff.admins;
        if is_among(&caller.email, admins) || !admins.iter().any(|it| is_among(it, addresses)) {
            return Ok(&caller.email);
        }
        for admin in admins {
            if !is_among(admin, addresses) && !self.is_blocked(admin).await? {
                return Ok(admin);
            }
        }
        Err(Error::invalid(
            "they are the last admin who is not blocked, so no one could reinstate them; add another admin, or enable them again",
        ))
    }

    /// Lifts the block on a person, and gives nothing back. Returns the addresses that were blocked as theirs.
    pub async fn reinstate(
        &self,
        caller: &Caller,
        person: &str,
        reason: Option<String>,
    ) -> Result<Vec<String>> {
        caller.must_be_admin("reinstate")?;
        let write = CatalogWrite::new(caller, reason, false)?;
        let person = stored_email(person).at("email")?;
        self.retry_on_conflict(|| async {
            let record = self.store.offboardings(&[&person]).await?.pop();
            let Some(block) = record.and_then(|record| record.block) else {
                let message = format!("{} is not blocked", quote(&person));
                return Err(Error::refused(Reason::NotBlocked, message).at("email"));
            };
            let keys = block.addresses.iter().map(|it| Key::offboarding(it));
            let mut records = self.store.load_all::<Offboarding>(keys.collect()).await?;
            records.retain(|record| record.is_blocked());
            let now = self.now();
            let mut transaction = Transaction::default();
            for record in &mut records {
                record.block = None;
                record.reinstated_at = Some(now);
                transaction.save(record)?;
                let entry = change(&write, Edit::Reinstated, &record.person, now);
                transaction.catalog_change(&entry)?;
            }
            self.store.commit(transaction).await?;
            Ok(records.iter().map(|it| it.person.clone()).collect())
        })
        .await
    }

    /// Ends what those who were blocked a minute ago have gained through requests that were then in flight.
    pub(in crate::service) async fn sweep_offboardings(&self) -> Result<()> {
        let mut outcome = Ok(());
        for record in self.store.offboardings_due_by(self.now()).await? {
            if !self.has_time() {
                break;
            }
            outcome = outcome.and(self.make_second_pass(record).await);
        }
        outcome
    }

    async fn make_second_pass(&self, mut record: Stored<Offboarding>) -> Result<()> {
        let addresses = [record.person.clone()];
        let Some(block) = &mut record.block else {
            return Ok(());
        };
        if block.second_pass_at.take().is_none_or(|at| at > self.now()) {
            return Ok(());
        }
        let admin = Caller::acting_for(&block.by);
        let request = super::offboard::everything_of(&addresses, block.reason.clone())?;
        self.revoke_all(&admin, &request).await?;
        self.cancel_made_by(&admin, &addresses, request.reason)
            .await?;
        match self.store.save(&mut record).await {
            // The person has been reinstated or offboarded again, and that record stands.
            Err(error) if error.is_race() => Ok(()),
            outcome => outcome,
        }
    }
}

fn change(write: &CatalogWrite, action: Edit, address: &str, time: Time) -> CatalogChange {
    write.change(ChangeDetails {
        action,
        subject_type: Subject::Person,
        id: &canonical_account(address),
        name: address,
        version: 0,
        changed_fields: None,
        time,
    })
}
