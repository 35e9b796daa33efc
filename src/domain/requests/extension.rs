//! The rules for an extension: an appeal that would replace an active grant.

use crate::domain::grants::grant::Grant;
use crate::domain::permissions::Caller;
use crate::error::{Error, Reason, Result};
use crate::time::{Time, WrittenDuration, ends_before};

/// An active grant, and the person who asks to replace it.
pub struct Extension<'a> {
    pub grant: &'a Grant,
    pub creator: &'a Caller,
}

impl Extension<'_> {
    /// Checks that the grant ends within `window`, or is permanent. With no window, no grant can be extended.
    /// A grant whose access is missing can be replaced at any time.
    pub fn check_window(&self, window: Option<&WrittenDuration>, now: Time) -> Result<()> {
        let problem = match (window, self.grant.expiration_date) {
            _ if self.grant.is_missing => return Ok(()),
            (None, _) => "cannot be extended".into(),
            (Some(window), Some(end)) if end - now > window.length => {
                let mut problem = format!("can be extended only within {} of its end", window.text);
                if self.creator.may_read_grant_directly(self.grant) {
                    problem += &format!(", {end:?}");
                }
                problem
            }
            _ => return Ok(()),
        };
        Err(self.refusal(Reason::GrantStillActive, &problem))
    }

    /// Checks that the extension does not end sooner than the grant, unless its creator may shorten the grant.
    /// Anyone may ask on behalf of a service account, so a stranger could otherwise end its access.
    pub fn check_new_end(&self, new_end: Option<Time>) -> Result<()> {
        if ends_before(new_end, self.grant.expiration_date) && !self.creator.may_shorten(self.grant)
        {
            let problem =
                "only its account, its owner or an admin may ask for one that ends sooner";
            return Err(self.refusal(Reason::GrantWouldEndSooner, problem));
        }
        Ok(())
    }

    /// Checks an appeal that would start after the grant has ended. While it waits, the grant cannot be extended, and
    /// the grant's owner cannot cancel it. So a stranger could use it to let a service account's access run out.
    pub fn check_may_follow(&self) -> Result<()> {
        if self.creator.may_shorten(self.grant) {
            return Ok(());
        }
        let problem = "only its account, its owner or an admin may ask for a start after its end";
        Err(self.refusal(Reason::GrantStillActive, problem))
    }

    /// Builds the error. It names the grant only to someone who may read the grant.
    fn refusal(&self, reason: Reason, problem: &str) -> Error {
        let grant = if self.creator.may_read_grant_directly(self.grant) {
            format!("grant {}", self.grant.id)
        } else {
            "a grant".into()
        };
        Error::refused(reason, format!("{grant} is active, and {problem}"))
    }
}

#[cfg(test)]
#[cfg(feature = "cli")]
mod tests {
    use super::*;
    use crate::tests::fixtures::{caller, grant, hour, parse, refusal};

    #[test]
    fn a_grant_can_be_extended_only_within_the_window() {
        let cases = [
            // the grant's duration, the window, now, whether it may be extended
            ("100h", None, 99, false),
            ("100h", Some("24h"), 75, false),
            ("100h", Some("24h"), 76, true),
            ("0h", None, 1, false),
            ("0h", Some("24h"), 1, true),
        ];
        for (duration, window, now, is_allowed) in cases {
            let extension = Extension {
                grant: &grant(duration),
                creator: &caller("account"),
            };
            let window: Option<WrittenDuration> = parse(serde_json::json!(window));
            let found = refusal(extension.check_window(window.as_ref(), hour(now)));
            let expected = (!is_allowed).then_some(Reason::GrantStillActive);
            assert_eq!(found, expected, "{duration} at hour {now}");
        }
    }

    #[test]
    fn only_the_account_the_owner_or_an_admin_may_shorten_a_grant() {
        let cases = [
            // the grant's duration, the new end, who asks, whether they may
            ("100h", Some(100), "stranger", true),
            ("100h", None, "stranger", true),
            ("100h", Some(99), "stranger", false),
            ("100h", Some(99), "creator", false),
            ("0h", Some(1000), "stranger", false),
            ("100h", Some(99), "account", true),
            ("100h", Some(99), "owner", true),
            ("100h", Some(99), "admin", true),
        ];
        for (duration, end, name, is_allowed) in cases {
            let extension = Extension {
                grant: &grant(duration),
                creator: &caller(name),
            };
            let found = refusal(extension.check_new_end(end.map(hour)));
            let expected = (!is_allowed).then_some(Reason::GrantWouldEndSooner);
            assert_eq!(found, expected, "{name}, {duration} to {end:?}");
        }
    }

    #[test]
    fn a_refusal_names_the_grant_only_to_those_who_may_read_it() {
        let grant = grant("100h");
        for (name, is_named) in [("owner", true), ("reader", true), ("stranger", false)] {
            let extension = Extension {
                grant: &grant,
                creator: &caller(name),
            };
            let error = extension.check_window(None, hour(1)).unwrap_err();
            assert_eq!(error.message.contains(&grant.id), is_named, "{name}");
        }
    }
}
