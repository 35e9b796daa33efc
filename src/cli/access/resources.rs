//! Finds a resource by its name, urn or id, and prints what can be requested on it.

use std::collections::BTreeSet;

use crate::cli::client::Client;
use crate::cli::response::Response;
use crate::cli::terminal::{Column, comma_separated, note, print_line, print_table, text};
use crate::error::{Error, Kind, Reason, Result, choices, quote};
use crate::handlers::api::offers::{Offer, Offers, RequestRules};
use crate::handlers::api::resources::OneResource;
use crate::handlers::views::Resource;
use crate::integrations::http::encode;

/// Those roles of one resource that share a policy.
struct OfferRow<'a> {
    offer: &'a Offer,
    roles: Vec<&'a str>,
    rules: &'a RequestRules,
}

/// The Jaro-Winkler similarity from which a name is suggested. Identical texts score 1.
const MIN_SIMILARITY: f64 = 0.8;

/// Which resources a name may mean.
#[derive(Clone, Copy, PartialEq)]
pub enum Scope {
    Live,
    /// A deleted resource may still have grants.
    LiveOrDeleted,
}

/// Looks `wanted` up as a urn, then as a name, then as an id. A value that matches several resources is an error.
pub async fn resource_id(client: &Client, wanted: &str, scope: Scope) -> Result<String> {
    if wanted.trim().is_empty() {
        return Err(Error::invalid("a resource's name must not be empty"));
    }
    for field in ["urn", "name"] {
        let mut found = Vec::new();
        for is_deleted in ["false", "true"] {
            if is_deleted == "false" || scope == Scope::LiveOrDeleted && found.is_empty() {
                let query = [(field, wanted), ("is_deleted", is_deleted), ("size", "20")];
                let (page, _) = client
                    .page::<Resource>("/resources", "resources", &query)
                    .await?;
                found.extend(page.into_iter().map(|resource| resource.body));
            }
        }
        match &found[..] {
            [] => {}
            [only] => return Ok(only.id.clone()),
            several => return Err(ambiguous(wanted, several)),
        }
    }
    match client
        .get::<OneResource>(&format!("/resources/{}", encode(wanted)), &[])
        .await
    {
        Err(error) if error.reason == Reason::ResourceDeleted && scope == Scope::LiveOrDeleted => {
            Ok(wanted.into())
        }
        Err(error) if error.reason == Reason::ResourceDeleted => Err(error),
        Err(error) if error.kind == Kind::NotFound => Err(unknown(client, wanted).await?),
        response => Ok(response?.body.resource.id),
    }
}

fn ambiguous(wanted: &str, several: &[Resource]) -> Error {
    let label = |one: &Resource| {
        let (provider, kind) = (&one.provider_urn, &one.kind);
        format!("{} ({kind} {} of {provider})", one.id, one.urn)
    };
    let labels: Vec<_> = several.iter().map(label).collect();
    Error::invalid(format!(
        "several resources are called {}; give the id of one instead: {}",
        quote(wanted),
        labels.join(", ")
    ))
}

async fn unknown(client: &Client, wanted: &str) -> Result<Error> {
    let mut error = Error::not_found("resource with the name, urn or id", wanted);
    match &similar_names(client, wanted).await?[..] {
        [] => error.message += "; `appeals resources` lists them",
        similar => error.message += &format!("; did you mean {}?", choices(similar)),
    }
    Ok(error)
}

/// A typo is in one half of a name, so searching for the other half finds the resource in a catalog of any size.
async fn similar_names(client: &Client, wanted: &str) -> Result<Vec<String>> {
    let wanted = wanted.to_lowercase();
    let letters: Vec<_> = wanted.chars().collect();
    let (first, last) = letters.split_at(letters.len() / 2);
    let mut similar = Vec::new();
    for part in [&letters[..], first, last, &[]] {
        let part: String = part.iter().collect();
        let found = client.get::<Offers>("/offers", &[("q", &part)]).await?;
        let offers = found.offers.iter();
        let names = offers.flat_map(|offer| [&*offer.resource.name, &*offer.resource.urn]);
        for name in names {
            let similarity = strsim::jaro_winkler(&wanted, &name.to_lowercase());
            let is_similar = similarity >= MIN_SIMILARITY || name.to_lowercase().contains(&wanted);
            if is_similar && !similar.iter().any(|(_, known)| known == name) {
                similar.push((similarity, name.to_owned()));
            }
        }
    }
    similar.sort_by(|a, b| b.0.total_cmp(&a.0));
    Ok(similar.into_iter().take(3).map(|(_, name)| name).collect())
}

pub fn role_ids(offer: &Offer) -> Vec<&str> {
    offer.roles.iter().map(|role| &*role.id).collect()
}

/// Searches the catalog, and suggests similar names if nothing matches.
pub async fn search_offers(client: &Client, wanted: &str) -> Result<Response<Offers>> {
    let found = client.get::<Offers>("/offers", &[("q", wanted)]).await?;
    if found.offers.is_empty()
        && let similar @ [_, ..] = &similar_names(client, wanted).await?[..]
    {
        note(format_args!("Did you mean {}?", choices(similar)));
    }
    Ok(found)
}

pub fn print_offers(found: &Offers) {
    match &found.offers[..] {
        [] => print_line("No resource matches."),
        offers => print_rows(&offers.iter().flat_map(rows).collect::<Vec<_>>()),
    }
    let all = found.offers.iter().flat_map(ineligible_roles);
    all.collect::<BTreeSet<_>>().iter().for_each(note);
    if found.has_more {
        note("There are more. Narrow them with `appeals resources TEXT`.");
    }
}

/// A sentence for each role that the caller cannot have, which says who can.
pub fn ineligible_roles(offer: &Offer) -> impl Iterator<Item = String> {
    offer.ineligible_roles.iter().map(|role| {
        let (kind, provider) = (&offer.resource.kind, &offer.resource.provider_urn);
        let who = role.who_is_eligible();
        format!(
            "The role {} on each {kind} of {provider} is for {who}.",
            role.id
        )
    })
}

/// A row for the roles under the resource type's policy, and one for each role that has its own.
fn rows(offer: &Offer) -> Vec<OfferRow<'_>> {
    let mut rows = vec![OfferRow {
        offer,
        roles: Vec::new(),
        rules: &offer.rules,
    }];
    for role in role_ids(offer) {
        match offer.role_rules.iter().find(|own| &*own.role == role) {
            Some(own) => rows.push(OfferRow {
                offer,
                roles: vec![role],
                rules: &own.rules,
            }),
            None => rows[0].roles.push(role),
        }
    }
    if rows.len() > 1 && rows[0].roles.is_empty() {
        rows.remove(0);
    }
    rows
}

fn print_rows(rows: &[OfferRow<'_>]) {
    let columns: &[Column<OfferRow<'_>>] = &[
        ("RESOURCE", |row| text(&row.offer.resource.name)),
        ("TYPE", |row| text(&row.offer.resource.kind)),
        ("URN", |row| text(&row.offer.resource.urn)),
        ("ROLES", |row| comma_separated(&row.roles)),
        ("DURATIONS", |row| durations(row.rules)),
        ("ANSWER", required_keys),
    ];
    print_table(columns, rows);
}

fn durations(rules: &RequestRules) -> String {
    let options = rules.duration_options.iter().map(|option| &option.value);
    let mut durations: Vec<_> = options
        .filter(|duration| !duration.length.is_zero())
        .map(|duration| duration.text.clone())
        .collect();
    if rules.duration_options.is_empty() {
        durations.push(match &rules.max_duration {
            Some(longest) => format!("up to {}", longest.text),
            None => "any".into(),
        });
    }
    if rules.allow_permanent_access {
        durations.push("permanent".into());
    }
    comma_separated(durations)
}

/// The keys of the questions and parameters that a request must fill in.
fn required_keys(OfferRow { offer, rules, .. }: &OfferRow<'_>) -> String {
    let questions = rules.questions.iter().filter(|question| question.required);
    let parameters = offer
        .parameters
        .iter()
        .filter(|parameter| parameter.required);
    let keys = questions.map(|question| &question.key);
    comma_separated(keys.chain(parameters.map(|parameter| &parameter.key)))
}
