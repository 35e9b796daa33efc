//! Finds the other addresses that targets take for a person who is being offboarded.

use std::time::Duration;

use futures_util::future::join_all;

use crate::domain::catalog::provider::ProviderConfig;
use crate::domain::grants::remainder::Remainder;
use crate::error::{Result, quote};
use crate::identity::{canonical_account, is_among, same_account};
use crate::integrations::targets::Target;
use crate::service::Service;

/// How long offboarding waits for the targets before it goes on without them.
const LOOKUP_TIME: Duration = Duration::from_secs(2);
const MOST_ADDRESSES: usize = 20;

#[derive(Default)]
pub struct OtherAddresses {
    pub addresses: Vec<String>,
    /// Why there may be more.
    pub warnings: Vec<String>,
}

impl Service {
    /// Asks each target that has a directory, and then follows the aliases that provisioning has recorded. A target
    /// that fails gives a warning, because it must not stop the offboarding.
    pub(super) async fn other_addresses_of(&self, person: &str) -> Result<OtherAddresses> {
        let mut found = OtherAddresses::default();
        let mut names = self.ask_targets(person, &mut found).await?;
        names.push(canonical_account(person));
        while let Some(name) = names.pop() {
            for address in self.addresses_recorded_for(&name, person).await? {
                if found.add(&address, person) {
                    names.push(address);
                }
            }
        }
        Ok(found)
    }

    /// Adds the addresses that the targets' directories list. Returns the targets' own names for the person.
    async fn ask_targets(&self, person: &str, found: &mut OtherAddresses) -> Result<Vec<String>> {
        let providers = self.providers_with_distinct_targets().await?;
        let deadline = self.store.deadline.for_outside(LOOKUP_TIME, LOOKUP_TIME);
        let lookups = providers.iter().map(|provider| async move {
            let settings = provider.provisioning.as_ref()?;
            let mut target = Target::new(&self.app.integrations, settings, deadline).readable()?;
            target.user(person).await.transpose()
        });
        let answers = join_all(lookups).await;
        let mut names = Vec::new();
        for (provider, answer) in providers.iter().zip(answers) {
            match answer {
                None => {}
                Some(Err(error)) => found.warn(provider, &error.message),
                Some(Ok(user)) => {
                    names.push(user.name);
                    if user.addresses.is_none() {
                        found.warn(provider, "its role may not describe users");
                    }
                    for address in user.addresses.into_iter().flatten() {
                        found.add(&address, person);
                    }
                }
            }
        }
        Ok(names)
    }

    async fn providers_with_distinct_targets(&self) -> Result<Vec<ProviderConfig>> {
        let mut providers: Vec<ProviderConfig> = Vec::new();
        for provider in self.provisioner().providers_with_targets().await? {
            if !providers
                .iter()
                .any(|known| known.provisioning == provider.provisioning)
            {
                providers.push(provider);
            }
        }
        Ok(providers)
    }

    /// The addresses other than `person` that a target took for `name`, in grants whose access may still be there.
    async fn addresses_recorded_for(&self, name: &str, person: &str) -> Result<Vec<String>> {
        let mut aliases = self.store.aliases_of(name).await?;
        aliases.retain(|alias| !same_account(&alias.address, person));
        let ids: Vec<_> = aliases.iter().map(|alias| alias.grant_id.clone()).collect();
        let mut grants = self.store.grants(&ids).await?;
        let now = self.now();
        grants.retain(|grant| {
            grant.is_active(now)
                || grant.awaits_removal(now)
                || grant.remainder(now) == Some(Remainder::LeftInPlace)
        });
        aliases.retain(|alias| grants.iter().any(|grant| grant.id == alias.grant_id));
        Ok(aliases.iter().map(|alias| alias.address.clone()).collect())
    }
}

impl OtherAddresses {
    /// Returns whether the address was added.
    fn add(&mut self, address: &str, person: &str) -> bool {
        if same_account(address, person) || is_among(address, &self.addresses) {
            return false;
        }
        let has_room = self.addresses.len() < MOST_ADDRESSES;
        if has_room {
            self.addresses.push(canonical_account(address));
        } else {
            self.warnings.push(format!(
                "{} is their address too; offboard it separately",
                quote(address)
            ));
        }
        has_room
    }

    fn warn(&mut self, provider: &ProviderConfig, problem: &str) {
        self.warnings.push(format!(
            "provider {} could not say whether they have another address, so offboard any that you know of: {problem}",
            quote(&provider.urn)
        ));
    }
}
