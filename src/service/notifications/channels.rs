//! Builds the clients of the configured channels, and writes the notifier's log lines.

use std::fmt::Display;

use serde_json::json;

use super::Notifier;
use crate::deadline::Deadline;
use crate::domain::notifications::links::Links;
use crate::domain::notifications::message::Message;
use crate::domain::notifications::rendered::RenderedMessage;
use crate::integrations::mail::Mailer;
use crate::integrations::slack::Slack;
use crate::settings::SignIn;

impl<'a> Notifier<'a> {
    pub(super) fn has_channels(&self) -> bool {
        let channels = &self.app.channels;
        channels.uses_slack || channels.mail_from.is_some() || channels.prints
    }

    /// Whether messages for the deployment's Slack channel go anywhere.
    pub(super) fn has_shared_channel(&self) -> bool {
        let channels = &self.app.channels;
        channels.slack_channel.is_some() && (channels.uses_slack || channels.prints)
    }

    pub(super) fn slack(&self, deadline: Deadline) -> Slack<'a> {
        let integrations = &self.app.integrations;
        Slack {
            http: &integrations.http,
            secrets: &integrations.secrets,
            endpoint: &integrations.slack,
            recent_timeouts: &integrations.recent_timeouts,
            cache: &integrations.slack_cache,
            deadline,
            now: self.now(),
        }
    }

    pub(super) fn mailer(&self, deadline: Deadline) -> Option<Mailer<'_>> {
        Some(Mailer {
            aws: self.app.integrations.aws.as_ref()?,
            from: self.app.channels.mail_from.as_deref()?,
            deadline,
        })
    }

    pub(super) fn links(&self) -> Links<'_> {
        let has_page = !matches!(self.app.sign_in, SignIn::Off);
        Links {
            page: self.app.public_url.as_deref().filter(|_| has_page),
        }
    }

    pub(super) fn print(&self, to: &str, rendered: &RenderedMessage) {
        let line = json!({"level": "info", "route": "messages", "to": to, "subject": rendered.headline, "text": rendered.plain_text()});
        self.app.log.write(&line);
    }

    pub(super) fn warn(&self, what: &str, message: Option<&Message>, why: &dyn Display) {
        self.app.log.write(&problem("warn", what, message, why));
    }

    /// Logs an error that the template's CloudWatch alarm counts.
    pub(super) fn alarm(&self, what: &str, message: Option<&Message>, why: &dyn Display) {
        let mut line = problem("error", what, message, why);
        line["alarm"] = "messages".into();
        self.app.log.write(&line);
    }
}

fn problem(
    level: &str,
    what: &str,
    message: Option<&Message>,
    why: &dyn Display,
) -> serde_json::Value {
    json!({
        "level": level,
        "route": "messages",
        "to": message.map(|message| message.to.name()),
        "topic": message.map(|message| message.topic),
        "error": format!("{what}: {why}"),
    })
}
