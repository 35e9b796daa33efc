//! The text of the channel's message about new drift findings.

use super::links::Links;
use super::rendered::{Fact, RenderedMessage, Section, shortened};
use crate::domain::provisioning::finding::{Announcement, Finding, FindingKind};

const LONGEST_NAME: usize = 200;

/// `announcements` are those of one message, which has several if the rate limit delayed it.
pub fn render(announcements: &[Announcement], links: Links<'_>) -> Option<RenderedMessage> {
    let first = announcements.first()?;
    let count: usize = announcements.iter().map(|one| one.count).sum();
    let mut sections = Vec::new();
    for announcement in announcements {
        let examples = announcement.examples.iter();
        sections.extend(examples.map(|finding| section(finding, &announcement.provider_urn)));
    }
    let plural = if count == 1 { "" } else { "s" };
    let headline = format!("Drift: {count} new finding{plural}");
    let more = count - sections.len();
    let overview = links.to_drift(&first.provider_urn);
    Some(RenderedMessage::new(
        &headline,
        sections,
        more,
        Some(overview),
    ))
}

fn section(finding: &Finding, provider_urn: &str) -> Section {
    let what = match finding.kind {
        FindingKind::Unmanaged => "Access without a grant",
        FindingKind::Missing => "Granted access that is gone",
    };
    let [permission, resource, account] = [
        &finding.permission,
        &finding.resource_name,
        &finding.holder.account_id,
    ]
    .map(|text| shortened(text, LONGEST_NAME));
    let mut facts = vec![
        Fact::new("Provider", provider_urn),
        Fact::per_section(
            &format!("Account ({})", finding.holder.account_type),
            account,
        ),
    ];
    let name = finding.holder.name.as_ref();
    facts.extend(name.map(|name| Fact::per_section("Name", shortened(name, LONGEST_NAME))));
    facts.push(Fact::per_section("Resource", &finding.resource_urn));
    Section {
        title: format!("{what}: {permission} on {resource}"),
        facts,
        link: None,
        step_ref: None,
    }
}
