//! Handles a batch from the table's stream. Every record is tried, even if an earlier one failed.

use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use crate::error::{Error, Result};
use crate::service::Service;
use crate::store::{Images, Key};

#[derive(Deserialize)]
struct StreamRecord<T> {
    dynamodb: T,
}

/// What identifies a record in the log and in `batchItemFailures`.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct RecordId {
    sequence_number: String,
    #[serde(default)]
    keys: Value,
    /// It is absent if the item is new.
    old_image: Option<IgnoredAny>,
}

pub async fn handle(service: &Service, records: &[&RawValue]) -> Result<Value> {
    let mut changes = Vec::new();
    let mut record_ids = Vec::new();
    let mut failures = Vec::new();
    let (mut edited_resource, mut refresh) = (None, None);
    for record in records {
        let record_id = read::<RecordId>(record)?;
        if let Some(probe) = Key::of_streamed_probe(&record_id.keys) {
            let noted = service.note_streamed_probe(probe).await;
            failures.extend(noted.err().map(|error| report(service, &record_id, &error)));
            continue;
        }
        if Key::is_streamed_resource(&record_id.keys) && record_id.old_image.is_some() {
            edited_resource.get_or_insert(record_id);
            continue;
        }
        if Key::is_streamed_refresh_job(&record_id.keys) {
            refresh = Some(record_id);
            continue;
        }
        match read::<Images>(record).and_then(Images::into_change) {
            Ok(None) => {}
            Ok(Some(change)) => {
                changes.push(change);
                record_ids.push(record_id);
            }
            Err(error) => failures.push(report(service, &record_id, &error)),
        }
    }
    failures.extend(
        service
            .process_changes(&changes)
            .await?
            .iter()
            .map(|(at, error)| report(service, &record_ids[*at], error)),
    );
    if let Some(record_id) = edited_resource
        && let Err(error) = service.request_approver_refresh().await
    {
        failures.push(report(service, &record_id, &error));
    }
    // The sweep runs the job again if this fails, so the record is not reported for a retry.
    if let Some(record_id) = refresh
        && let Err(error) = service.refresh_approvers_briefly().await
    {
        report(service, &record_id, &error);
    }
    Ok(json!({ "batchItemFailures": failures }))
}

fn read<T: serde::de::DeserializeOwned>(record: &RawValue) -> Result<T> {
    let record = serde_json::from_str::<StreamRecord<T>>(record.get());
    record
        .map(|record| record.dynamodb)
        .map_err(|_| Error::invalid("a record is not in the shape of the table's stream"))
}

/// The failure queue gets only a batch's position, so the log is where a record's key is found.
fn report(
    service: &Service,
    RecordId {
        sequence_number,
        keys,
        ..
    }: &RecordId,
    error: &Error,
) -> Value {
    let line = json!({"level": "error", "route": "stream", "sequence_number": sequence_number, "keys": keys, "error": error.to_string()});
    service.app.log.write(&line);
    json!({ "itemIdentifier": sequence_number })
}
