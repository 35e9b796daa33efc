//! Events that name a task: the schedule's sweep, a follow-up, and an operator's repair.

use serde::Deserialize;
use serde_json::{Value, json};

use crate::error::{Error, Result};
use crate::service::{Repair, Service};
use crate::store::schema::SHARDS;

#[derive(Deserialize)]
#[serde(tag = "task", rename_all = "snake_case", deny_unknown_fields)]
enum Task {
    Sweep { shard: Option<u8> },
    FollowUp {},
    Repair(Repair),
}

pub async fn handle(service: &Service, event: &str) -> Result<Value> {
    match serde_json::from_str(event)
        .map_err(|error| Error::invalid(format!("not a task: {error}")))?
    {
        Task::Sweep {
            shard: Some(SHARDS..),
        } => Err(Error::invalid(format!("must be below {SHARDS}")).at("shard")),
        Task::Sweep { shard } => {
            let sweep = match shard {
                Some(_) => service.sweep_slots(shard).await,
                None => {
                    // The look ahead goes first, so that no slot becomes due between its time and the sweep's.
                    let (upcoming, mut sweep) =
                        tokio::join!(service.follow_up_on_upcoming_slots(), service.sweep());
                    sweep.failures.extend(upcoming.err());
                    sweep
                }
            };
            if sweep.swept > 0 || !sweep.finished {
                service.app.log.write(&json!({"level": "info", "route": "sweep", "swept": sweep.swept, "finished": sweep.finished}));
            }
            // `SweepStoppedAlarm` fires when this line is missing. A shard's sweep removes no access, so it does not
            // count. A local run has no alarm, and sweeps too often to print the line.
            if shard.is_none() && service.app.is_deployed {
                service
                    .app
                    .log
                    .write(&json!({"level": "info", "heartbeat": "sweep"}));
            }
            match sweep.failures.first() {
                Some(first) => Err(first.clone().about(format_args!(
                    "the sweep failed {} times",
                    sweep.failures.len()
                ))),
                None => Ok(json!({ "swept": sweep.swept, "finished": sweep.finished })),
            }
        }
        Task::FollowUp {} => Ok(json!({ "ran": Box::pin(service.follow_up()).await? })),
        // While there is more to do, the output is the next event to send.
        Task::Repair(repair) => Ok(match service.repair(repair).await? {
            Some(Repair { since, page_token }) => {
                json!({ "task": "repair", "since": since, "page_token": page_token })
            }
            None => json!({ "finished": true }),
        }),
    }
}
