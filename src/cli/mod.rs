//! The `appeals` command.

pub mod access;
pub mod catalog;
pub mod client;
mod login;
pub mod operate;
mod response;
mod saved_login;
pub mod serve;
mod staged_file;
mod stand_ins;
mod terminal;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use crate::error::{Kind, Reason, Result};
use access::{commands, request};
use catalog::{apply, check};
use operate::{doctor, groups, import, notify, offboard, provisioning};

const EXIT_CODES: &str =
    "Exit codes: 0 done; 1 refused, rejected or invalid; 2 wrong usage; 3 the API did not answer.";

/// Access requests, approvals and expiring grants.
#[derive(Parser)]
#[command(name = "appeals", version, after_help = EXIT_CODES)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    connection: client::Connection,
    /// Print the API's JSON instead of a table
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Run the API on this machine, on an embedded DynamoDB
    Serve(Box<serve::Serve>),
    /// Run one event through the Lambda handler, on the demo catalog
    Invoke(serve::Invoke),
    /// Find errors and risks in catalog files and run their examples, with no server
    Check {
        /// YAML or JSON files, or folders of them
        #[arg(required = true)]
        paths: Vec<PathBuf>,
        /// Fail on warnings too
        #[arg(long)]
        strict: bool,
    },
    /// Make the API's policies, providers and resources match the files
    Apply(apply::Apply),
    /// Sign in through the browser, and save the server's URL
    Login(login::Login),
    /// End the sign-in that `login` made
    Logout,
    /// Request a role on resources
    Request(request::RequestArgs),
    #[command(flatten)]
    Access(commands::AccessCommand),
    /// Block a departing person, end their access and appeals, and list what still depends on them
    Offboard(offboard::Offboard),
    /// Lift the block on an offboarded person. It gives no access back
    Reinstate(offboard::Offboard),
    /// List the groups, with their source and last sync
    Groups(groups::Groups),
    /// Turn a provider's unmanaged access, or Guardian's grants, into grants here
    Import(import::Import),
    /// Inspect and manage the provisioning of grants
    #[command(subcommand)]
    Provisioning(provisioning::Provisioning),
    /// Test each part of a deployment, and say what to fix
    Doctor(doctor::Doctor),
    /// Print a script that completes commands in a shell
    Completions { shell: clap_complete::Shell },
    /// Test the notification channels
    #[command(subcommand)]
    Notify(notify::Notify),
}

pub async fn run() -> ExitCode {
    let Err(error) = execute(Arguments::parse()).await else {
        return ExitCode::SUCCESS;
    };
    terminal::note(format_args!("error: {error}"));
    ExitCode::from(match error.kind {
        Kind::Unavailable | Kind::Internal => 3,
        _ if error.reason == Reason::WrongUsage => 2,
        _ => 1,
    })
}

async fn execute(
    Arguments {
        command,
        connection,
        json,
    }: Arguments,
) -> Result<()> {
    match command {
        Command::Serve(serve) => serve.run().await,
        Command::Invoke(invoke) => invoke.run().await,
        Command::Check { paths, strict } => check::run(&paths, strict, json),
        Command::Apply(apply) => apply.run(&connection.open().await?, json).await,
        Command::Login(login) => login.run(connection).await,
        Command::Offboard(offboard) => offboard.run(&connection.open().await?, json).await,
        Command::Reinstate(person) => person.reinstate(&connection.open().await?, json).await,
        Command::Import(import) => import.run(&connection.open().await?, json).await,
        Command::Provisioning(command) => command.run(&connection.open().await?, json).await,
        Command::Groups(groups) => groups.run(&connection.open().await?, json).await,
        Command::Doctor(doctor) => doctor.run(&connection.open().await?, json).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "appeals", &mut script);
            terminal::print_unescaped(&script);
            Ok(())
        }
        Command::Logout => login::logout(connection).await,
        Command::Notify(notify) => notify.run(&connection.open().await?, json).await,
        Command::Request(request) => request.run(&connection.open().await?, json).await,
        Command::Access(command) => command.run(&connection.open().await?, json).await,
    }
}
