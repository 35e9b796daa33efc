//! A message's text, independent of any channel.

use std::fmt::{self, Display};

use super::links::Link;
use crate::text::is_invisible;

/// Each section takes up to two of Slack's 50 blocks.
pub const MAX_SECTIONS: usize = 20;

/// The text of a message, ready for a channel to format.
pub struct RenderedMessage {
    pub headline: String,
    /// The facts that all sections have in common, shown once.
    pub shared: Vec<Fact>,
    pub sections: Vec<Section>,
    /// How many appeals or grants are not shown.
    pub more: usize,
    /// Where to see the appeals or grants that are not shown.
    pub overview: Option<Link>,
}

/// The part of a message that describes one appeal or grant.
pub struct Section {
    pub title: String,
    pub facts: Vec<Fact>,
    pub link: Option<Link>,
    /// Set if the recipient may approve or reject the step in Slack.
    pub step_ref: Option<StepRef>,
}

/// One `Label: value` line of a message.
#[derive(Clone, PartialEq)]
pub struct Fact {
    line: String,
    /// The fact makes sense only under its section's title, so it is never moved to the shared facts.
    is_per_section: bool,
}

impl Fact {
    pub fn new(label: &str, value: impl Display) -> Self {
        Self {
            line: one_line(&format!("{label}: {value}")),
            is_per_section: false,
        }
    }

    /// A fact that keeps its line breaks. Each line is indented, so that none can imitate another fact.
    pub fn with_lines(label: &str, text: &str) -> Self {
        let lines = text
            .lines()
            .map(|line| format!("\n    {}", line.replace(is_invisible, " ")));
        Self {
            line: format!("{label}:{}", lines.collect::<String>()),
            is_per_section: false,
        }
    }

    /// A fact that stays in its section, even if every section has it.
    pub fn per_section(label: &str, value: impl Display) -> Self {
        Self {
            is_per_section: true,
            ..Self::new(label, value)
        }
    }
}

/// The appeal and step that a Slack button decides.
#[derive(Clone, Debug, PartialEq)]
pub struct StepRef {
    pub appeal_id: String,
    pub step: usize,
}

impl StepRef {
    /// Reads what `to_string` wrote.
    pub fn parse(text: &str) -> Option<Self> {
        let (id, step) = text.split_once('/')?;
        Some(Self {
            appeal_id: uuid::Uuid::try_parse(id).ok()?.to_string(),
            step: step.parse().ok()?,
        })
    }
}

impl Display for StepRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.appeal_id, self.step)
    }
}

impl RenderedMessage {
    pub fn new(
        headline: &str,
        mut sections: Vec<Section>,
        more: usize,
        overview: Option<Link>,
    ) -> Self {
        let more = more + sections.len().saturating_sub(MAX_SECTIONS);
        sections.truncate(MAX_SECTIONS);
        let mut shared = Vec::new();
        if let [first, _, ..] = &sections[..] {
            let is_in_all = |fact: &&Fact| {
                !fact.is_per_section && sections.iter().all(|section| section.facts.contains(fact))
            };
            shared.extend(first.facts.iter().filter(is_in_all).cloned());
        }
        for section in &mut sections {
            section.facts.retain(|fact| !shared.contains(fact));
        }
        Self {
            headline: one_line(headline),
            shared,
            sections,
            more,
            overview,
        }
    }

    /// The headline, and what the sections share.
    pub fn opening(&self) -> String {
        lines(&self.headline, &self.shared)
    }

    /// The whole message as plain text, for email and the log.
    pub fn plain_text(&self) -> String {
        let with_link = |text: &str, link: &Option<Link>| match link {
            Some(Link::Url { label, url }) => format!("{}\n{label}: {url}", without_links(text)),
            Some(Link::Command(command)) => without_links(&format!("{text}\nRun: {command}")),
            None => without_links(text),
        };
        let mut paragraphs = vec![without_links(&self.opening())];
        for section in &self.sections {
            paragraphs.push(with_link(&section.text(), &section.link));
        }
        if self.more > 0 {
            paragraphs.push(with_link(&and_more(self.more), &self.overview));
        }
        paragraphs.join("\n\n") + "\n"
    }
}

impl Section {
    pub fn text(&self) -> String {
        lines(&one_line(&self.title), &self.facts)
    }
}

pub fn and_more(count: usize) -> String {
    format!("And {count} more.")
}

fn lines(first: &str, facts: &[Fact]) -> String {
    let rest = facts.iter().map(|fact| fact.line.as_str());
    [first]
        .into_iter()
        .chain(rest)
        .collect::<Vec<_>>()
        .join("\n")
}

/// Collapses whitespace. A line break would let a user's text imitate one of our facts, or an email header.
fn one_line(text: &str) -> String {
    let words = text.split(|c| c == ' ' || is_invisible(c));
    words
        .filter(|word| !word.is_empty())
        .collect::<Vec<_>>()
        .join(" ")
}

/// Breaks up URLs, because an email client turns whatever looks like one into a link, even in plain text.
pub fn without_links(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for part in text.replace("://", "[:]//").split_inclusive('.') {
        match part.strip_suffix('.') {
            Some(before) if before.to_ascii_lowercase().ends_with("www") => {
                safe.push_str(before);
                safe.push_str("[.]");
            }
            _ => safe.push_str(part),
        }
    }
    safe
}

pub fn shortened(text: &str, max_characters: usize) -> String {
    match text.char_indices().nth(max_characters) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.into(),
    }
}
