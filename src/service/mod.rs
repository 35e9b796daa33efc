//! The use cases. Each reads what it needs, asks the domain, and commits the answer in one transaction.

mod appeals;
mod background;
mod catalog;
mod doctor;
mod grants;
mod groups;
mod inbox;
pub mod lists;
pub mod notifications;
pub mod provisioning;
pub mod sign_in;

use std::sync::Arc;
use std::time::Duration;

use chrono::SubsecRound;

use crate::deadline::Deadline;
use crate::domain::permissions::Staff;
use crate::error::{Error, Reason, Result};
use crate::integrations::Integrations;
use crate::integrations::bus::Bus;
use crate::log::Log;
use crate::settings::{Auth, AuthMode, Channels, SignIn};
use crate::store::{Store, Table};
use crate::time::Time;
pub use appeals::ApproverEdit;
pub use appeals::decision::CreatedAppeal;
pub use appeals::preview::ApprovalPreview;
pub use background::repair::Repair;
pub use catalog::{CatalogWrite, NewVersion, SaveProvider};
pub use grants::bulk_revoke::{BulkRevoke, Revoked};
pub use grants::offboard::StuckStep;
pub use grants::revoke::{RequiredGrants, Revoke};
pub use groups::GroupWithMembers;
pub use lists::ListScope;

/// Well inside the gateway's 29 seconds, so that the caller gets our 503 and not its 504.
pub const REQUEST_TIME: Duration = Duration::from_secs(12);
const RACE_TRIES: u32 = 16;
/// How long a stream batch may wait for the outside. What is not done by then is the sweep's.
const SHORT_TRY: Duration = Duration::from_secs(2);

/// What lasts as long as the process.
pub struct App {
    pub table: Arc<Table>,
    pub auth: Auth,
    /// False under `appeals serve`, which reaches only stand-ins.
    pub is_deployed: bool,
    pub staff: Staff,
    /// Where people reach the page, with no path.
    pub public_url: Option<String>,
    pub sign_in: SignIn,
    pub channels: Channels,
    pub integrations: Integrations,
    pub bus: Bus,
    pub clock: Arc<dyn Fn() -> Time + Send + Sync>,
    pub log: Log,
}

impl App {
    /// Who can approve is who can get in, so a caller must not be able to name just anyone.
    fn check_may_provision(&self) -> Result<()> {
        let setting = match self.auth.mode {
            _ if !self.is_deployed => return Ok(()),
            AuthMode::Header => "AuthMode=header",
            AuthMode::Iam if self.auth.signers.are_unrestricted() => {
                "AuthMode=iam without SignerIdentities or TrustedSigners"
            }
            _ => return Ok(()),
        };
        let message = format!(
            "no access is put in place under {setting}, where a caller can claim any address"
        );
        Err(Error::refused(Reason::ProvisioningNotAllowed, message))
    }
}

/// The app, for one invocation.
pub struct Service {
    pub app: Arc<App>,
    store: Store,
}

impl Service {
    pub fn new(app: &Arc<App>, allowed: Duration) -> Self {
        Self {
            app: app.clone(),
            store: Store::new(app.table.clone(), Deadline::after(allowed)),
        }
    }

    /// The current time, truncated to microseconds as the indexes store it.
    pub fn now(&self) -> Time {
        (self.app.clock)().trunc_subsecs(6)
    }

    /// Runs `attempt` again after it loses a race. It then reads the winner's state, and may be refused for that.
    async fn retry_on_conflict<T, F: Future<Output = Result<T>>>(
        &self,
        attempt: impl Fn() -> F,
    ) -> Result<T> {
        let deadline = self.store.deadline.for_new_work();
        let mut tries = 0;
        loop {
            tries += 1;
            match attempt().await {
                Err(error)
                    if error.is_race() && tries < RACE_TRIES && deadline.pause(tries - 1).await => {
                }
                settled => return settled,
            }
        }
    }
}
