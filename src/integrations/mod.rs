//! Clients for every external system except the table.

pub mod aws;
pub mod bus;
pub mod directory;
pub mod http;
pub mod mail;
pub mod oidc;
pub mod secrets;
pub mod slack;
pub mod targets;
pub mod vendor;

use std::time::Duration;

/// The clients, endpoints and caches that calls to external systems share.
pub struct Integrations {
    pub http: http::Http,
    pub secrets: secrets::Secrets,
    /// Whether the catalog may name a plain HTTP address on loopback. Only `appeals serve` allows it.
    pub allows_loopback_http: bool,
    /// `None` in a local run that was given no AWS endpoint.
    pub aws: Option<aws::Aws>,
    pub google: vendor::VendorEndpoint,
    pub slack: vendor::VendorEndpoint,
    pub recent_timeouts: vendor::RecentTimeouts,
    pub oidc_cache: oidc::MetadataCache,
    pub slack_cache: slack::SlackCache,
    pub target_cache: targets::TargetCache,
    /// The shortest interval at which a target's asynchronous operation is polled.
    pub poll_every: Duration,
}

impl Integrations {
    /// Integrations with AWS, Google and Slack all turned off.
    pub fn new(http: http::Http, secrets: secrets::Secrets) -> Self {
        Self {
            http,
            secrets,
            allows_loopback_http: false,
            aws: None,
            google: vendor::VendorEndpoint::Never,
            slack: vendor::VendorEndpoint::Never,
            recent_timeouts: vendor::RecentTimeouts::default(),
            oidc_cache: oidc::MetadataCache::default(),
            slack_cache: slack::SlackCache::default(),
            target_cache: targets::TargetCache::default(),
            poll_every: Duration::from_millis(400),
        }
    }
}
