//! The floor: the function's DynamoDB calls with no logic, on its own HTTP client and SDK settings.
//!
//! `STOCK_CALLS` holds the keys, items and answer of one real create, as for the stock baselines. It also
//! holds the reads with which a new instance fills its cache.

#![allow(dead_code, reason = "it borrows whole files from the function")]

#[path = "../src/error/mod.rs"]
mod error;
#[path = "../src/integrations/http.rs"]
mod own_http;

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};

use aws_sdk_dynamodb::config::retry::RetryConfig;
use aws_sdk_dynamodb::config::timeout::TimeoutConfig;
use aws_sdk_dynamodb::config::{
    BehaviorVersion, Credentials, IdentityCache, Region, StalledStreamProtectionConfig,
};
use aws_sdk_dynamodb::types::{
    AttributeValue, Get, KeysAndAttributes, Put, TransactGetItem, TransactWriteItem,
};
use aws_sdk_dynamodb::{Client, Config};
use lambda_runtime::{Error, LambdaEvent, run, service_fn};
use serde::de::IgnoredAny;
use serde_json::{Value, json};

type Item = HashMap<String, AttributeValue>;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Error> {
    let client = client()?;
    let calls: Value = std::env::var("STOCK_CALLS")?.parse()?;
    let keys = items(&calls["keys"]);
    let items = items(&calls["items"]);
    let answer = json!({"statusCode": 200, "body": calls["answer"].to_string()});
    let is_cold = AtomicBool::new(true);
    run(service_fn(async |event: LambdaEvent<IgnoredAny>| {
        let read = KeysAndAttributes::builder()
            .set_keys(Some(keys.clone()))
            .consistent_read(true)
            .build()?;
        client
            .batch_get_item()
            .request_items("appeals", read)
            .send()
            .await?;
        if is_cold.swap(false, Ordering::Relaxed) {
            fill_cache(&client, &calls["cache_reads"]).await?;
        }
        let mut write = client.transact_write_items();
        for (number, mut item) in items.iter().cloned().enumerate() {
            let unique = format!("STOCK#{}#{number}", event.context.request_id);
            item.insert("pk".into(), AttributeValue::S(unique));
            let put = Put::builder().table_name("appeals").set_item(Some(item));
            let put = put
                .condition_expression("attribute_not_exists(pk)")
                .build()?;
            write = write.transact_items(TransactWriteItem::builder().put(put).build());
        }
        write.send().await?;
        Ok::<_, Error>(&answer)
    }))
    .await
}

/// Each read is a partition to query, or a list of keys to read in one transaction.
async fn fill_cache(client: &Client, reads: &Value) -> Result<(), Error> {
    for read in reads.as_array().into_iter().flatten() {
        if let Some(partition) = read.as_str() {
            let query = client.query().table_name("appeals").consistent_read(true);
            query
                .key_condition_expression("pk = :pk")
                .expression_attribute_values(":pk", AttributeValue::S(partition.into()))
                .send()
                .await?;
            continue;
        }
        let mut snapshot = client.transact_get_items();
        for key in items(read) {
            let get = Get::builder().table_name("appeals").set_key(Some(key));
            snapshot =
                snapshot.transact_items(TransactGetItem::builder().get(get.build()?).build());
        }
        snapshot.send().await?;
    }
    Ok(())
}

/// The settings of `store::Table::new`. The floor leaves out `aws-config`, so that its cost is measured.
fn client() -> Result<Client, Error> {
    let variable = std::env::var;
    let credentials = Credentials::new(
        variable("AWS_ACCESS_KEY_ID")?,
        variable("AWS_SECRET_ACCESS_KEY")?,
        None,
        None,
        "environment",
    );
    let config = Config::builder()
        .behavior_version(BehaviorVersion::latest())
        .http_client(own_http::for_sdk(own_http::Http::new()?))
        .region(Region::new(variable("AWS_REGION")?))
        .credentials_provider(credentials)
        .retry_config(RetryConfig::disabled())
        .timeout_config(TimeoutConfig::disabled())
        .stalled_stream_protection(StalledStreamProtectionConfig::disabled())
        .identity_cache(IdentityCache::no_cache())
        .endpoint_url(variable("AWS_ENDPOINT_URL")?);
    Ok(Client::from_conf(config.build()))
}

fn items(list: &Value) -> Vec<Item> {
    let attribute = |(name, value): (&String, &Value)| match value["S"].as_str() {
        Some(text) => (name.clone(), AttributeValue::S(text.into())),
        None => (
            name.clone(),
            AttributeValue::N(value["N"].as_str().unwrap_or("0").into()),
        ),
    };
    let item = |item: &Value| {
        item.as_object()
            .into_iter()
            .flatten()
            .map(attribute)
            .collect()
    };
    list.as_array().into_iter().flatten().map(item).collect()
}
