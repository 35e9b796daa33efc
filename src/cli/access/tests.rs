//! The commands, parsed and run against the API in this process. `tests/processes` checks what they print.

use clap::Parser;

use super::commands::AccessCommand;
use super::period::{describe, status};
use super::request::RequestArgs;
use crate::cli::client::Client;
use crate::cli::terminal::timestamp;
use crate::error::{Reason, Result};
use crate::handlers::views::Appeal;
use crate::tests::support::{World, address, one_step, text};

#[derive(Parser)]
enum Command {
    Request(Box<RequestArgs>),
    #[command(flatten)]
    Access(Box<AccessCommand>),
}

async fn run(world: &World, person: &str, words: &str) -> Result<()> {
    let client = Client::in_process(world.app.clone(), &address(person))?;
    match Command::try_parse_from(format!("appeals {words} --yes").split(' ')).unwrap() {
        Command::Request(command) => command.run(&client, false).await,
        Command::Access(command) => command.run(&client, false).await,
    }
}

#[tokio::test]
async fn a_request_from_a_time_can_be_approved_for_less() {
    let world = World::under(one_step()).await;
    let start = (world.app.clock)() + chrono::TimeDelta::hours(30);
    let request = format!("request sales --role viewer --duration 8h --from {start:?}");
    run(&world, "ana", &request).await.unwrap();
    let ana = world.user("ana");
    let id = text(&ana.all("/me/appeals", "appeals").await[0]["id"]);
    let longer = run(&world, "lee", &format!("approve {id} --duration 9h")).await;
    assert_eq!(longer.unwrap_err().reason, Reason::DurationNotAllowed);
    run(&world, "lee", &format!("approve {id} --duration 2h"))
        .await
        .unwrap();

    let appeal: Appeal = serde_json::from_value(ana.read_appeal(&id).await).unwrap();
    assert_eq!(status(&appeal), "scheduled");
    assert_eq!(
        describe(&appeal),
        format!("2 hours (shortened), from {}", timestamp(start))
    );
    // The API reads a blank as absent, so an unset shell variable would give more access than was meant.
    for words in [
        &["approve", "id", "--duration", ""],
        &["request", "sales", "--from", ""],
    ] {
        assert!(Command::try_parse_from([&["appeals"], &words[..]].concat()).is_err());
    }
}
