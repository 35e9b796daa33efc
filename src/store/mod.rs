//! The one place that knows keys, items and DynamoDB's errors. `docs/reference/table.md` describes the layout.

pub mod catalog;
mod dynamodb;
mod follow_up;
mod lists;
pub mod notifications;
mod people;
mod probes;
pub mod provisioning;
mod records;
pub mod sign_ins;
mod upgrade;

use std::sync::{Arc, Mutex};

use aws_sdk_dynamodb::Client;
use aws_sdk_dynamodb::config::retry::RetryConfig;
use aws_sdk_dynamodb::config::timeout::TimeoutConfig;
use aws_sdk_dynamodb::config::{Builder, IdentityCache, StalledStreamProtectionConfig};
use aws_smithy_runtime_api::client::http::HttpConnector;

use crate::deadline::Deadline;
use crate::integrations::aws::Aws;
use crate::integrations::http::for_sdk;
pub use catalog::CatalogRevision;
pub use dynamodb::keys::Key;
pub use dynamodb::ranges::{APPEALS, GRANTS, INBOXES, IndexLayout};
pub use dynamodb::schema;
pub use dynamodb::stored::{Record, Stored};
pub use dynamodb::transaction::{MAX_ENTRIES, MAX_RESOURCES, Transaction};
pub use records::changes::{Change, Images};
pub use records::current_request::in_request;
pub use records::reads::SlotState;
pub use upgrade::Upgrade;

/// The DynamoDB client and the caches for one table. It lasts as long as the process.
pub struct Table {
    client: Client,
    name: String,
    cache: Mutex<catalog::Cache>,
    search_cache: catalog::search::Cache,
    /// How many index rows one request reads for a list.
    pub most_rows: usize,
}

impl Table {
    /// The SDK's retries and timeouts are off, because `Deadline` handles both and knows how much time is left.
    /// A retry inside the SDK would also hide that an earlier attempt may have written.
    pub fn new(aws: &Aws, connector: impl HttpConnector + 'static, name: &str) -> Self {
        let mut config = Builder::from(&*aws.config)
            .http_client(for_sdk(connector))
            .retry_config(RetryConfig::disabled())
            .timeout_config(TimeoutConfig::disabled())
            .stalled_stream_protection(StalledStreamProtectionConfig::disabled())
            .identity_cache(IdentityCache::no_cache());
        // The SDK would take a blank endpoint variable for a URL.
        config.set_endpoint_url(aws.custom_endpoint("DYNAMODB"));
        Self {
            client: Client::from_conf(config.build()),
            name: name.into(),
            cache: Mutex::default(),
            search_cache: catalog::search::Cache::default(),
            most_rows: 5000,
        }
    }
}

/// Access to the table for one invocation, bounded by that invocation's deadline.
pub struct Store {
    table: Arc<Table>,
    pub deadline: Deadline,
}

impl Store {
    pub fn new(table: Arc<Table>, deadline: Deadline) -> Self {
        Self { table, deadline }
    }
}

/// How many DynamoDB calls one job makes concurrently.
pub const PARALLEL_CALLS: usize = 16;
/// A page of a list ends after this many stored bytes, so that the response fits in Lambda's 6 MB.
pub const PAGE_BYTES: usize = 2 << 20;
