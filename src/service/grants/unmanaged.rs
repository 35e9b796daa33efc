//! The access that a person has without a grant, which offboarding cannot revoke.

use crate::domain::permissions::Caller;
use crate::domain::provisioning::finding::UnmanagedAccess;
use crate::error::Result;
use crate::service::Service;

const MAX_LISTED: usize = 500;

impl Service {
    /// The part of an offboarding's report that comes from drift.
    pub async fn unmanaged_access_of(
        &self,
        caller: &Caller,
        addresses: &[String],
    ) -> Result<UnmanagedAccess> {
        caller.must_be_admin("offboard")?;
        let provisioner = self.provisioner();
        let mut access = UnmanagedAccess::default();
        let mut provider_ids = Vec::new();
        for provider in provisioner.readable_providers().await? {
            let job = provisioner.drift_job(&provider.id()).await?;
            if job.last.as_ref().is_none_or(|last| !last.is_whole()) {
                access.unchecked_providers.push(provider.urn.to_string());
            }
            provider_ids.push(provider.id());
        }
        if provider_ids.is_empty() {
            return Ok(access);
        }
        for address in addresses {
            access
                .findings
                .extend(self.store.findings_about(address, MAX_LISTED + 1).await?);
        }
        access.has_more = access.findings.len() > MAX_LISTED;
        // A deleted provider's findings stay until its job next runs.
        access
            .findings
            .retain(|finding| provider_ids.contains(&finding.provider_id));
        access.findings.truncate(MAX_LISTED);
        Ok(access)
    }
}
