//! How a recipient acts on a message: with a link to the page if there is one, and otherwise with a command.

use crate::domain::grants::grant::Grant;
use crate::identity::same_account;
use crate::time::WrittenDuration;

/// A URL to open, or a command to run.
pub enum Link {
    Url { label: &'static str, url: String },
    Command(String),
}

/// Builds the links or commands that suit this deployment.
#[derive(Clone, Copy)]
pub struct Links<'a> {
    /// The page's URL, with no path. None if the page is off.
    pub page: Option<&'a str>,
}

impl Links<'_> {
    /// The commands name the step, so that running one twice never decides the next step.
    pub fn to_decide(self, appeal_id: &str, step: &str) -> Link {
        self.to_appeal(appeal_id).unwrap_or_else(|| {
            let arguments = format!("{appeal_id} --step {}", for_shell(step));
            Link::Command(format!(
                "appeals approve {arguments} or appeals reject {arguments}"
            ))
        })
    }

    pub fn to_appeal(self, id: &str) -> Option<Link> {
        self.link("Open", &format!("appeals/{id}"))
    }

    pub fn to_inbox(self) -> Option<Link> {
        self.link("Open your inbox", "inbox")
            .or_else(|| Some(command(&["inbox"])))
    }

    pub fn to_access(self) -> Option<Link> {
        self.link("Open your access", "access")
            .or_else(|| Some(command(&["grants"])))
    }

    pub fn to_drift(self, provider_urn: &str) -> Link {
        command(&["provisioning", "drift", provider_urn])
    }

    /// Requests the grant's role again, for the same duration as before.
    pub fn to_extend(
        self,
        grant: &Grant,
        duration: Option<&WrittenDuration>,
        recipient: &str,
    ) -> Link {
        let mut arguments = vec![RequestArgument {
            parameter: "role",
            flag: "--role",
            value: &grant.role,
        }];
        if let Some(duration) = duration {
            arguments.push(RequestArgument {
                parameter: "duration",
                flag: "--duration",
                value: &duration.text,
            });
        }
        if !(grant.account.is_user() && same_account(&grant.account.id, recipient)) {
            arguments.push(RequestArgument {
                parameter: "account_id",
                flag: "--account",
                value: &grant.account.id,
            });
            arguments.push(RequestArgument {
                parameter: "account_type",
                flag: "--account-type",
                value: &grant.account.kind,
            });
        }

        let mut query = form_urlencoded::Serializer::new(String::new());
        query.append_pair("resource", &grant.resource.id);
        let mut words = vec!["request", &grant.resource.id];
        for argument in arguments {
            query.append_pair(argument.parameter, argument.value);
            words.extend([argument.flag, argument.value]);
        }
        let label = if grant.is_missing {
            "Ask again"
        } else {
            "Ask to extend"
        };
        self.link(label, &format!("request?{}", query.finish()))
            .unwrap_or_else(|| command(&words))
    }

    fn link(self, label: &'static str, path: &str) -> Option<Link> {
        Some(Link::Url {
            label,
            url: format!("{}/ui/{path}", self.page?),
        })
    }
}

/// One value of an access request, with its name in the page's URL and on the command line.
struct RequestArgument<'a> {
    parameter: &'static str,
    flag: &'static str,
    value: &'a str,
}

fn command(words: &[&str]) -> Link {
    let words: Vec<_> = words.iter().map(|word| for_shell(word)).collect();
    Link::Command(format!("appeals {}", words.join(" ")))
}

/// Quotes a word for a POSIX shell. People paste these commands, and an account id is whatever its requester
/// typed.
fn for_shell(word: &str) -> String {
    if word
        .chars()
        .all(|c| c.is_ascii_alphanumeric() || "-_.@/:".contains(c))
    {
        word.into()
    } else {
        format!("'{}'", word.replace('\'', r"'\''"))
    }
}
