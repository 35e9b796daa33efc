//! Authorization: who may read and change what. Who may vote is the exception, as each step decides that: see
//! `appeals::actions`.

use super::appeals::appeal::Appeal;
use super::grants::grant::{AppealWithGrant, Grant, GrantPatch};
use crate::error::{Error, Result, quote};
use crate::identity::{is_among, same_account};

/// The addresses that the deployment's settings give the admin, reader and provisioner roles.
#[derive(Clone, Default)]
pub struct Staff {
    pub admins: Vec<String>,
    pub readers: Vec<String>,
    pub provisioners: Vec<String>,
}

/// An authenticated person, with their roles.
#[derive(Clone)]
pub struct Caller {
    pub email: String,
    /// The issuer of the token that the caller sent to the API, under `AuthMode=jwt`.
    pub token_issuer: Option<String>,
    is_admin: bool,
    is_reader: bool,
    is_provisioner: bool,
}

impl Staff {
    pub fn caller(&self, email: String) -> Caller {
        let is_admin = is_among(&email, &self.admins);
        Caller {
            token_issuer: None,
            is_admin,
            is_reader: is_admin || is_among(&email, &self.readers),
            is_provisioner: is_admin || is_among(&email, &self.provisioners),
            email,
        }
    }
}

impl Caller {
    /// An admin's rights under the name of `actor`, for background work that an admin or the catalog has ordered.
    pub fn acting_for(actor: &str) -> Self {
        let staff = Staff {
            admins: vec![actor.into()],
            ..Staff::default()
        };
        staff.caller(actor.into())
    }

    /// Whether the settings name the caller as an admin, a reader or a provisioner.
    pub fn is_staff(&self) -> bool {
        self.is_admin || self.is_reader || self.is_provisioner
    }

    pub fn must_be_admin(&self, action: &str) -> Result<()> {
        self.require(self.is_admin, action, "admins")
    }

    pub fn must_be_reader(&self, action: &str) -> Result<()> {
        self.require(self.is_reader, action, "admins and readers")
    }

    pub fn may_list_grants(&self) -> Result<()> {
        self.require(
            self.is_reader || self.is_provisioner,
            "see this list",
            "admins, readers and provisioners",
        )
    }

    /// Who may read an appeal and its history: admins and readers, the appeal's creator, account and
    /// approvers, and the owner of its grant.
    ///
    /// `extended` is the grant that the appeal would replace. Its owner counts only while the appeal
    /// has no grant of its own.
    pub fn may_read_appeal(&self, found: &AppealWithGrant, extended: Option<&Grant>) -> Result<()> {
        let grant = found.grant.as_ref().or(extended);
        let is_owner = grant.is_some_and(|grant| self.is(&grant.owner));
        self.require_to_read(is_owner || self.is_reader_or_party_to(&found.appeal))
    }

    /// Who may read a grant: provisioners, and everyone who may read the `appeal` that gave it.
    pub fn may_read_grant(&self, grant: &Grant, appeal: Option<&Appeal>) -> Result<()> {
        self.require_to_read(
            self.may_read_grant_directly(grant)
                || appeal.is_some_and(|appeal| self.is_reader_or_party_to(appeal)),
        )
    }

    /// The first check of a vote, so that a stranger learns nothing about the appeal's steps from the later ones.
    pub fn may_attempt_vote(&self, appeal: &Appeal) -> Result<()> {
        self.is_reader_or_party_to(appeal)
            .then_some(())
            .ok_or_else(|| Error::forbidden("only a step's approvers may approve or reject it"))
    }

    /// Whether the caller may see the owner and end of the grant that an extension replaces. Approvers need that
    /// to decide. A stranger must not learn it just by making the appeal.
    pub fn sees_what_it_replaces(&self, appeal: &Appeal) -> bool {
        let owns_it = appeal
            .replaces
            .as_ref()
            .is_some_and(|replaced| self.is(&replaced.owner));
        let decides = self.is_approver_of(appeal) && !self.is(&appeal.created_by);
        self.is_reader || self.is(&appeal.account.id) || owns_it || decides
    }

    /// Whether the grant alone shows that the caller may read it. If not, [`Caller::may_read_grant`] needs its
    /// appeal too.
    pub fn may_read_grant_directly(&self, grant: &Grant) -> bool {
        self.is_reader
            || self.is_provisioner
            || self.is_account_or_owner(grant)
            || self.is(&grant.created_by)
    }

    /// `extended` is the grant that the appeal would replace.
    pub fn may_cancel(&self, appeal: &Appeal, extended: Option<&Grant>) -> Result<()> {
        let allowed = self.is_admin
            || appeal.belongs_to(&self.email)
            || extended.is_some_and(|grant| self.is(&grant.owner));
        self.require(
            allowed,
            "cancel this appeal",
            "its creator, its account, the owner of the grant that it extends and admins",
        )
    }

    /// `appeal` is `None` for an imported grant, whose creator acted only as an admin.
    pub fn may_revoke(&self, grant: &Grant, appeal: Option<&Appeal>) -> Result<()> {
        let made_it = self.is(&grant.created_by) && !grant.extends_anothers;
        let allowed = self.may_shorten(grant)
            || appeal.is_some_and(|appeal| made_it || appeal.was_approved_by(&self.email));
        self.require(allowed, "revoke this grant", "its account, its owner, those who approved it, admins, and its creator unless they extended someone else's")
    }

    /// Whether the caller may make a grant end sooner, whoever requested it.
    pub fn may_shorten(&self, grant: &Grant) -> bool {
        self.is_admin || self.is_account_or_owner(grant)
    }

    pub fn may_patch(&self, patch: &GrantPatch) -> Result<()> {
        match patch.owner {
            Some(_) => self.must_be_admin("change a grant's owner"),
            None => self.require(
                self.is_provisioner,
                "report a grant's status",
                "admins and provisioners",
            ),
        }
    }

    pub fn may_check_access(&self, account_id: &str) -> Result<()> {
        let allowed = self.is_reader || self.is_provisioner || self.is(account_id);
        self.require(
            allowed,
            "check this access",
            "that account, admins, readers and provisioners",
        )
    }

    fn is(&self, other: &str) -> bool {
        same_account(&self.email, other)
    }

    fn is_account_or_owner(&self, grant: &Grant) -> bool {
        self.is(&grant.account.id) || self.is(&grant.owner)
    }

    fn is_reader_or_party_to(&self, appeal: &Appeal) -> bool {
        self.is_reader || appeal.belongs_to(&self.email) || self.is_approver_of(appeal)
    }

    fn is_approver_of(&self, appeal: &Appeal) -> bool {
        appeal
            .approvals
            .iter()
            .any(|approval| is_among(&self.email, &approval.approvers))
    }

    fn require_to_read(&self, allowed: bool) -> Result<()> {
        self.require(
            allowed,
            "read this",
            "its creator, its account, its approvers, its grant's owner, admins and readers",
        )
    }

    fn require(&self, allowed: bool, action: &str, who: &str) -> Result<()> {
        let message = || format!("{} may not {action}; only {who} may", quote(&self.email));
        allowed
            .then_some(())
            .ok_or_else(|| Error::forbidden(message()))
    }
}

#[cfg(test)]
#[cfg(feature = "cli")]
mod tests {
    use super::*;
    use crate::domain::appeals::appeal::{Verdict, Vote};
    use crate::tests::fixtures::{address, caller, grant, hour, pending};

    /// The names of those who pass a check, out of one caller of each kind.
    fn who(is_allowed: impl Fn(&Caller) -> bool) -> String {
        let everyone = "admin reader provisioner creator account owner approver stranger";
        let allowed = everyone.split(' ').filter(|name| is_allowed(&caller(name)));
        allowed.collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn each_kind_of_caller_reads_only_what_concerns_them() {
        let (appeal, owned) = (pending(), grant("10h"));
        let reassigned = Grant {
            owner: address("account"),
            ..owned.clone()
        };
        let readers = |grant: Option<&Grant>, extended: Option<&Grant>| {
            let found = AppealWithGrant {
                appeal: appeal.clone(),
                grant: grant.cloned(),
            };
            who(|caller| caller.may_read_appeal(&found, extended).is_ok())
        };
        let extension = Appeal {
            replaces: Some(owned.as_replaced()),
            ..pending()
        };
        #[rustfmt::skip]
        let cases = [
            ("an appeal", readers(None, None), "admin reader creator account approver"),
            ("an appeal with a grant", readers(Some(&owned), None), "admin reader creator account owner approver"),
            ("an extension", readers(None, Some(&owned)), "admin reader creator account owner approver"),
            ("an extension with a new owner", readers(Some(&reassigned), Some(&owned)), "admin reader creator account approver"),
            ("a grant", who(|it| it.may_read_grant(&owned, Some(&appeal)).is_ok()), "admin reader provisioner creator account owner approver"),
            ("what is replaced", who(|it| it.sees_what_it_replaces(&extension)), "admin reader account owner approver"),
            ("all grants", who(|it| it.may_list_grants().is_ok()), "admin reader provisioner"),
            ("an access check", who(|it| it.may_check_access(&address("ACCOUNT")).is_ok()), "admin reader provisioner account"),
        ];
        for (what, found, expected) in cases {
            assert_eq!(found, expected, "{what}");
        }
    }

    #[test]
    fn each_kind_of_caller_changes_only_what_is_theirs_to_change() {
        let (appeal, owned) = (pending(), grant("10h"));
        let anothers = Grant {
            extends_anothers: true,
            ..owned.clone()
        };
        let mut voted = pending();
        voted.approvals[0].votes.push(Vote {
            actor: address("approver"),
            action: Verdict::Approve,
            duration: None,
            reason: None,
            created_at: hour(1),
        });
        let patch = |owner| GrantPatch {
            owner,
            status_in_provider: None,
            reason: None,
        };
        #[rustfmt::skip]
        let cases = [
            ("cancel", who(|it| it.may_cancel(&appeal, None).is_ok()), "admin creator account"),
            ("cancel an extension", who(|it| it.may_cancel(&appeal, Some(&owned)).is_ok()), "admin creator account owner"),
            ("revoke", who(|it| it.may_revoke(&owned, Some(&appeal)).is_ok()), "admin creator account owner"),
            ("revoke after voting", who(|it| it.may_revoke(&owned, Some(&voted)).is_ok()), "admin creator account owner approver"),
            ("revoke another's", who(|it| it.may_revoke(&anothers, Some(&appeal)).is_ok()), "admin account owner"),
            ("change the owner", who(|it| it.may_patch(&patch(Some(address("bo")))).is_ok()), "admin"),
            ("report a status", who(|it| it.may_patch(&patch(None)).is_ok()), "admin provisioner"),
        ];
        for (what, found, expected) in cases {
            assert_eq!(found, expected, "{what}");
        }
    }
}
