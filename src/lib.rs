//! Access requests, approvals and expiring grants, as one Lambda function on one DynamoDB table.
//!
//! The product is the HTTP API and the two binaries, so these two functions are all that is public.
//! `docs/reference/architecture.md` is the map of the rest.

// To prove that a handler's future is `Send`, the compiler follows it all the way into the AWS SDK.
#![recursion_limit = "256"]

#[cfg(feature = "cli")]
mod cli;
mod deadline;
mod domain;
mod error;
mod expr;
mod handlers;
mod identity;
mod integrations;
mod json;
mod lambda;
#[cfg(feature = "cli")]
mod local;
mod log;
mod service;
mod settings;
mod store;
#[cfg(test)]
#[cfg(feature = "cli")]
mod tests;
mod text;
mod time;

use futures_util::future::LocalBoxFuture;

/// Serves Lambda's Runtime API until the process is stopped.
pub async fn run_lambda() -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
    boxed_lambda().await
}

/// Runs the `appeals` command that the process's arguments name.
#[cfg(feature = "cli")]
pub async fn run_cli() -> std::process::ExitCode {
    boxed_cli().await
}

// Behind `dyn`, the futures are compiled once, here. Otherwise each binary would compile them again.

#[inline(never)]
fn boxed_lambda() -> LocalBoxFuture<'static, Result<(), lambda_runtime::Error>> {
    Box::pin(lambda::run())
}

#[cfg(feature = "cli")]
#[inline(never)]
fn boxed_cli() -> LocalBoxFuture<'static, std::process::ExitCode> {
    Box::pin(cli::run())
}
