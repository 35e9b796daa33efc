//! Extend and Ask again: the form, filled in from an earlier appeal.
//!
//! The link names only the appeal, because its reason and answers may be too long for a link.

use chrono::TimeDelta;

use super::draft::{PERMANENT, PickedResource, RequestDraft, sort_length};
use crate::domain::appeals::appeal::Appeal;
use crate::domain::grants::import::AppealOrImport;
use crate::error::Result;
use crate::handlers::web::context::PageRequest;
use crate::handlers::web::fields::Fields;
use crate::service::lists::browse::Access;
use crate::text::Name;
use crate::time::AccessLength;

pub async fn draft(request: &PageRequest<'_>, appeal_id: &str) -> Result<RequestDraft> {
    let id = Name::new(appeal_id).map_err(|error| error.about("the appeal's id"))?;
    let appeal = match request
        .service
        .appeal_or_import(&request.caller, &id)
        .await?
    {
        AppealOrImport::Appeal(found) => found.appeal,
        // An imported grant has no reason, answers or length to repeat.
        AppealOrImport::Import(grant) => {
            return RequestDraft::read(request, access_fields(request, (&*grant).into())).await;
        }
    };
    let mut fields = access_fields(request, (&appeal).into());
    fields.add("description", &appeal.description);
    let mut draft = RequestDraft::read(request, fields).await?;
    for pick in &draft.picks {
        draft.fields.add("duration", &duration(pick, &appeal));
        for prompt in pick.prompts() {
            let answers = appeal.details.get(prompt.block);
            let answer = answers.and_then(|answers| answers.get(prompt.key));
            if let Some(answer) = answer.filter(|answer| !answer.is_absent()) {
                draft.fields.add(&prompt.field(), &answer.to_text());
            }
        }
    }
    Ok(draft)
}

fn access_fields(request: &PageRequest<'_>, access: Access<'_>) -> Fields {
    let mut fields = Fields::default();
    fields.add("resource", &access.resource.id);
    fields.add("role", access.role);
    if !access.account.is_user() || !request.is(&access.account.id) {
        fields.add("account_id", &access.account.id);
        fields.add("account_type", &access.account.kind);
    }
    fields
}

/// The appeal's length, with a date counted as whole days from its start. If that length is not offered today,
/// it is the next longer one, or else the longest. Only what was permanent becomes permanent.
fn duration(pick: &PickedResource, appeal: &Appeal) -> String {
    let start = appeal.options.start_if_approved_at(appeal.created_at);
    let wanted = match (appeal.options.length(), &appeal.options.duration) {
        (AccessLength::Until(end), _) => format!("{}d", (end - start).num_days() + 1),
        (AccessLength::For(_), Some(duration)) => duration.text.clone(),
        _ => PERMANENT.into(),
    };
    let length = sort_length(&wanted);
    let offered = pick.durations(&wanted).into_iter();
    let offered: Vec<_> = offered
        .map(|choice| choice.value)
        .filter(|value| sort_length(value) < TimeDelta::MAX || length == TimeDelta::MAX)
        .collect();
    let covering = offered.iter().find(|value| sort_length(value) >= length);
    covering.or(offered.last()).cloned().unwrap_or(wanted)
}
