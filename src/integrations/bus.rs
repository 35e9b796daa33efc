//! Publishes events, at least once.

use serde_json::{Value, json};

use super::aws::{Aws, AwsService};
use crate::deadline::Deadline;
use crate::domain::event::Event;
use crate::error::{Error, Result};
use crate::json;
use crate::log::Log;

const EVENTBRIDGE: AwsService = AwsService {
    host: "events",
    signing_name: "events",
    id: "EVENTBRIDGE",
};
const SOURCE: &str = "appeals";
/// The function's requests to itself have their own source, so that users' rules do not match them.
const SWEEP_SOURCE: &str = "appeals.sweep";
const ENTRIES_PER_CALL: usize = 10;
/// PutEvents takes under 256 KB in all. The rest is room for each entry's other fields.
const BYTES_PER_CALL: usize = 250_000;
const TRIES: u32 = 5;
const NO_RESULT: &str = "no result";
const RETRYABLE_CODES: [&str; 4] = [
    "InternalFailure",
    "InternalException",
    "ThrottlingException",
    NO_RESULT,
];

/// Where events go.
pub enum Bus {
    EventBridge {
        aws: Box<Aws>,
        name: String,
    },
    Printed(Log),
    /// For `appeals serve`: events are printed, and a request for a follow-up notifies the task that runs it.
    #[cfg(feature = "cli")]
    Local(Log, std::sync::Arc<tokio::sync::Notify>),
}

/// An event that may not have arrived.
pub struct Undelivered {
    /// The event's index among those given to `publish`.
    pub position: usize,
    pub error: Error,
}

/// One entry of a `PutEvents` call.
struct Entry {
    position: usize,
    fields: Value,
}

impl Bus {
    /// Publishes an event that the template's rule turns into a sweep of one shard. Returns false if
    /// there is no bus, and so no rule.
    pub async fn ask_for_sweep(&self, shard: u8, deadline: Deadline) -> Result<bool> {
        self.ask("sweep.behind", json!({"shard": shard}), deadline)
            .await
    }

    pub fn can_follow_up(&self) -> bool {
        !matches!(self, Self::Printed(_))
    }

    /// Publishes an event that the template's rule turns into a follow-up.
    pub async fn ask_for_follow_up(&self, deadline: Deadline) -> Result<()> {
        #[cfg(feature = "cli")]
        if let Self::Local(_, requests) = self {
            requests.notify_one();
        }
        self.ask("sweep.follow_up", json!({}), deadline)
            .await
            .map(drop)
    }

    async fn ask(&self, kind: &str, detail: Value, deadline: Deadline) -> Result<bool> {
        let Self::EventBridge { aws, name } = self else {
            return Ok(false);
        };
        let fields = json!({"EventBusName": name, "Source": SWEEP_SOURCE, "DetailType": kind, "Detail": detail.to_string()});
        let undelivered = deliver(
            aws,
            vec![Entry {
                position: 0,
                fields,
            }],
            deadline,
        )
        .await
        .pop();
        undelivered.map_or(Ok(true), |event| Err(event.error))
    }

    /// Publishes events of one type that come from no history entry. Each must be small. It fails if any of them may
    /// not have arrived.
    pub async fn publish_details(
        &self,
        kind: &str,
        details: &[Value],
        deadline: Deadline,
    ) -> Result<()> {
        let print = |log: &Log| {
            for detail in details {
                log.write(&json!({"source": SOURCE, "detail-type": kind, "detail": detail}));
            }
        };
        match self {
            Self::Printed(log) => print(log),
            #[cfg(feature = "cli")]
            Self::Local(log, _) => print(log),
            Self::EventBridge { aws, name } => {
                for batch in details.chunks(ENTRIES_PER_CALL) {
                    let entries = batch.iter().enumerate().map(|(position, detail)| Entry {
                        position,
                        fields: json!({"EventBusName": name, "Source": SOURCE, "DetailType": kind, "Detail": detail.to_string()}),
                    });
                    if let Some(event) = deliver(aws, entries.collect(), deadline).await.pop() {
                        return Err(event.error);
                    }
                }
            }
        }
        Ok(())
    }

    pub async fn publish(
        &self,
        events: &[Event<'_>],
        deadline: Deadline,
    ) -> Result<Vec<Undelivered>> {
        let mut undelivered = Vec::new();
        match self {
            Self::Printed(log) => print(events, log),
            #[cfg(feature = "cli")]
            Self::Local(log, _) => print(events, log),
            Self::EventBridge { aws, name } => {
                for batch in batches(events, name)? {
                    undelivered.extend(deliver(aws, batch, deadline).await);
                }
            }
        }
        Ok(undelivered)
    }
}

fn print(events: &[Event<'_>], log: &Log) {
    for event in events {
        log.write(&json!({"source": SOURCE, "detail-type": event.kind, "detail": event}));
    }
}

/// Splits the events, in order, into batches that each fit one `PutEvents` call.
fn batches(events: &[Event<'_>], bus: &str) -> Result<Vec<Vec<Entry>>> {
    let mut batches = Vec::new();
    let mut batch = Vec::new();
    let mut bytes = 0;
    for (position, event) in events.iter().enumerate() {
        let mut detail = json::to_string(event)?;
        if detail.len() > BYTES_PER_CALL {
            detail = json::to_string(&event.truncated())?;
        }
        if batch.len() == ENTRIES_PER_CALL || bytes + detail.len() > BYTES_PER_CALL {
            batches.push(std::mem::take(&mut batch));
            bytes = 0;
        }
        bytes += detail.len();
        let fields = json!({"EventBusName": bus, "Source": SOURCE, "DetailType": event.kind, "Detail": detail});
        batch.push(Entry { position, fields });
    }
    batches.push(batch);
    Ok(batches)
}

/// A call that succeeds can still reject some entries. Only those are sent again.
async fn deliver(aws: &Aws, mut rest: Vec<Entry>, deadline: Deadline) -> Vec<Undelivered> {
    let failure = |entry: &Entry, why: &str| Undelivered {
        position: entry.position,
        error: Error::unavailable("the event bus", why),
    };
    let mut undelivered = Vec::new();
    let mut why = String::new();
    for tries in 0..TRIES {
        if rest.is_empty() || tries > 0 && !deadline.pause(tries).await {
            break;
        }
        let results = match put_events(aws, &rest, deadline).await {
            Ok(results) => results,
            Err(cause) => {
                why = cause;
                continue;
            }
        };
        for (at, entry) in std::mem::take(&mut rest).into_iter().enumerate() {
            match results
                .get(at)
                .map_or(Some(NO_RESULT), |result| result["ErrorCode"].as_str())
            {
                None => {}
                Some(code) if RETRYABLE_CODES.contains(&code) => {
                    why = code.into();
                    rest.push(entry);
                }
                Some(code) => undelivered.push(failure(&entry, code)),
            }
        }
    }
    undelivered.extend(rest.iter().map(|entry| failure(entry, &why)));
    undelivered
}

/// Returns the list of results, which match the entries by position.
async fn put_events(
    aws: &Aws,
    entries: &[Entry],
    deadline: Deadline,
) -> std::result::Result<Value, String> {
    let entries: Vec<_> = entries.iter().map(|entry| &entry.fields).collect();
    let input = json!({ "Entries": entries });
    match deadline
        .limit(aws.call(&EVENTBRIDGE, "AWSEvents.PutEvents", &input))
        .await
    {
        Ok(Ok(response)) => Ok(response["Entries"].clone()),
        Ok(Err(error)) => Err(error.to_string()),
        Err(elapsed) => Err(elapsed.to_string()),
    }
}
