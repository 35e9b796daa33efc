//! The appeals that one appeal is linked to, as an extension or through a policy's requirement.

use maud::{Markup, html};

use crate::domain::grants::grant::AppealWithGrant;
use crate::domain::grants::import::AppealOrImport;
use crate::error::{Kind, Result};
use crate::handlers::web::context::PageRequest;
use crate::handlers::web::links;
use crate::handlers::web::view::{parts, status};

pub async fn card(request: &PageRequest<'_>, found: &AppealWithGrant) -> Result<Markup> {
    let AppealWithGrant { appeal, grant } = found;
    let mut related = Vec::new();
    if request.caller.sees_what_it_replaces(appeal) {
        let extended = request.service.extended_by(appeal).await?;
        related.extend(extended.map(|grant| ("Extension of", grant.appeal_or_own_id().to_owned())));
    }
    if let Some(grant) = grant {
        let extension = request.service.extension_of(grant).await?;
        related.extend(extension.map(|id| ("Its extension is", id)));
    }
    related.extend(appeal.required_by.clone().map(|id| ("Required by", id)));
    for required in &appeal.required {
        related.push(("Requires", required.id.clone()));
    }
    let mut rows = Vec::new();
    for (relation, id) in related {
        rows.push(html! { p { (relation) " " (link(request, &id).await?) } });
    }
    Ok(html! {
        @if !rows.is_empty() {
            section.card.stack { h2 { "Related appeals" } @for row in rows { (row) } }
        }
    })
}

async fn link(request: &PageRequest<'_>, id: &str) -> Result<Markup> {
    let AppealWithGrant { appeal, grant } =
        match request.service.appeal_or_import(&request.caller, id).await {
            Err(error) if error.kind == Kind::Forbidden => {
                return Ok(html! { "an appeal that you may not read" });
            }
            found => match found? {
                AppealOrImport::Appeal(found) => *found,
                AppealOrImport::Import(_) => {
                    return Ok(html! { a href=(links::appeal(id)) { "the imported grant" } });
                }
            },
        };
    let names = request.service.role_names(&[&appeal.resource]).await?;
    let role = names.of(&appeal.role, &appeal.resource);
    Ok(html! {
        a href=(links::appeal(id)) { (parts::role_on_with_urn(role, &appeal.resource)) } " "
        @match &grant {
            Some(grant) => { (status::of_grant(grant, request.service.now())) }
            None => { (status::of_appeal(&appeal)) }
        }
    })
}
