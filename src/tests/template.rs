//! Keeps `template.yaml` true to the code. `support::wire` does the same for its role's actions.

use regex_lite::Regex;
use serde_json::{Value, json};

use super::support::wire::TEMPLATE;
use super::support::*;
use crate::cli::catalog::files::yaml;
use crate::json::{self, Json};
use crate::settings::Signers;
use crate::store::schema::SHARDS;

fn resources() -> Value {
    template()["Resources"].take()
}

fn template() -> Value {
    let without_functions = Regex::new(r"![A-Z]\w+").unwrap().replace_all(TEMPLATE, "");
    let template: Json = json::read(&yaml::documents(&without_functions).unwrap()[0].0).unwrap();
    serde_json::to_value(template).unwrap()
}

/// Only these keys of each, in a fixed order.
fn picked(items: &Value, keys: &[&str]) -> Vec<String> {
    let mut picked: Vec<_> = list(items)
        .iter()
        .map(|item| json!(keys.iter().map(|key| &item[key]).collect::<Vec<_>>()).to_string())
        .collect();
    picked.sort();
    picked
}

#[tokio::test]
async fn the_templates_table_is_the_one_that_the_code_creates() {
    let (world, declared) = (
        World::new().await,
        resources()["Table"]["Properties"].take(),
    );
    let created = world.dynamodb("DescribeTable", json!({})).await["Table"].take();
    let lists: [(&str, &[&str]); 3] = [
        ("KeySchema", &["AttributeName", "KeyType"]),
        ("AttributeDefinitions", &["AttributeName", "AttributeType"]),
        (
            "GlobalSecondaryIndexes",
            &["IndexName", "KeySchema", "Projection"],
        ),
    ];
    for (name, keys) in lists {
        assert_eq!(picked(&declared[name], keys), picked(&created[name], keys));
    }
    assert_eq!(
        declared["StreamSpecification"]["StreamViewType"],
        created["StreamSpecification"]["StreamViewType"]
    );
    assert_eq!(
        declared["BillingMode"],
        created["BillingModeSummary"]["BillingMode"]
    );
    let expiry = world.dynamodb("DescribeTimeToLive", json!({})).await;
    assert_eq!(
        declared["TimeToLiveSpecification"]["AttributeName"],
        expiry["TimeToLiveDescription"]["AttributeName"]
    );
}

#[tokio::test]
async fn the_schedule_is_one_whole_sweep_and_any_shard_can_get_one_of_its_own() {
    let (world, resources) = (World::new().await, resources());
    let rules = resources
        .as_object()
        .unwrap()
        .values()
        .map(|resource| &resource["Properties"]);
    let scheduled: Vec<_> = rules
        .filter(|rule| rule.get("ScheduleExpression").is_some())
        .flat_map(|rule| each(&rule["Targets"], "/Input"))
        .collect();
    assert_eq!(scheduled, [r#"{"task":"sweep"}"#]);

    let behind = &resources["SweepBehind"]["Properties"];
    assert_eq!(
        behind["EventPattern"]["detail"]["shard"],
        json!((0..SHARDS).collect::<Vec<_>>())
    );
    let input =
        text(&behind["Targets"][0]["InputTransformer"]["InputTemplate"]).replace("<shard>", "7");
    assert_eq!(
        world.invoke(&input.parse().unwrap()).await.unwrap()["finished"],
        true
    );
}

#[tokio::test]
async fn the_follow_up_rule_matches_the_functions_request_and_passes_nothing_of_it() {
    let bus = mocks::Mock::answering(200, json!({"Entries": [{}]})).await;
    let world = super::events::on_bus(&World::under(automatic()).await, &bus.url);
    world.give("ana", "sales", "viewer", "10s").await;
    world.sweep().await;
    let entry = bus.seen()[0].body.parse::<Value>().unwrap()["Entries"][0].take();

    let resources = resources();
    let rule = &resources["FollowUp"]["Properties"];
    assert_eq!(
        rule["EventPattern"],
        json!({"source": [entry["Source"]], "detail-type": [entry["DetailType"]]})
    );
    assert_ne!(entry["Source"], "appeals", "users' rules match that source");
    assert_eq!(
        resources["FollowUpPermission"]["Properties"]["SourceArn"],
        "FollowUp.Arn"
    );
    let task = text(&rule["Targets"][0]["Input"]).parse().unwrap();
    for has_request in [true, false] {
        assert_eq!(world.invoke(&task).await.unwrap()["ran"], has_request);
    }
}

#[test]
fn the_function_gets_exactly_the_settings_that_it_reads() {
    let read = std::cell::RefCell::new(std::collections::BTreeSet::new());
    let settings = crate::settings::Settings::read(|name| {
        read.borrow_mut().insert(name.to_owned());
        (name == "APPEALS_TABLE").then(|| "table".into())
    });
    let given = resources()["Function"]["Properties"]["Environment"]["Variables"].take();
    assert!(settings.is_ok() && given.as_object().unwrap().keys().eq(read.borrow().iter()));
}

#[test]
fn a_list_of_addresses_that_the_function_would_refuse_fails_the_deployment() {
    let parameters = template()["Parameters"].take();
    for name in ["Admins", "Readers", "Provisioners"] {
        let pattern = Regex::new(&text(&parameters[name]["AllowedPattern"])).unwrap();
        for list in [
            "",
            "a@example.com",
            "o'neil+x@mail.example.com, é@example.com;c@example.com",
        ] {
            assert!(pattern.is_match(list), "{list}");
        }
        for list in [
            "a@example.com,",
            "admin",
            "a@example",
            "a@example.com.",
            "<a@example.com>",
            "a@@example.com",
        ] {
            assert!(!pattern.is_match(list), "{list}");
        }
    }
}

#[test]
fn the_template_and_the_function_agree_on_lists_of_signers() {
    let parameters = template()["Parameters"].take();
    for (name, list, is_valid) in [
        ("TrustedSigners", "IAM:role/a,b=c,IAM:user/tools/ci", true),
        ("TrustedSigners", "IAM:role/a,", false),
        (
            "SignerIdentities",
            "IAM:role/apps/a,b=c=ana@example.com, STS:ci/run=ci@example.com",
            true,
        ),
        (
            "SignerIdentities",
            "STS:AWSReservedSSO_A_0/ana@example.com=ana@example.com",
            true,
        ),
        ("SignerIdentities", "IAM:role/ci", false),
        ("SignerIdentities", "IAM:role/ci=ci", false),
        ("SignerIdentities", "IAM:role/ci=ci@example.com,", false),
        (
            "SignerIdentities",
            "IAM:role/ci,IAM:role/cd=ci@example.com",
            false,
        ),
        ("SignerIdentities", "IAM:role/*=ci@example.com", false),
        ("SignerIdentities", "IAM:root=ci@example.com", false),
    ] {
        let list = list
            .replace("IAM:", "arn:aws:iam::111122223333:")
            .replace("STS:", "arn:aws:sts::111122223333:assumed-role/");
        let parsed = match name {
            "TrustedSigners" => Signers::parse(Some(&list), None),
            _ => Signers::parse(None, Some(&list)),
        };
        let pattern = Regex::new(&text(&parameters[name]["AllowedPattern"])).unwrap();
        assert_eq!(
            [pattern.is_match(&list), parsed.is_ok()],
            [is_valid; 2],
            "{list}"
        );
    }
}

#[tokio::test]
async fn an_alarm_fires_when_the_line_that_each_whole_sweep_logs_is_missing() {
    let world = World::new().await.instance(|app| app.is_deployed = true);
    let resources = resources();
    let filter = &resources["SweepMetric"]["Properties"];
    let alarm = &resources["SweepStoppedAlarm"]["Properties"];
    let pattern = text(&filter["FilterPattern"]);
    let term = Regex::new(r#"^\{ \$\.(\w+) = "(\w+)" \}$"#).unwrap();
    let term = term.captures(&pattern).unwrap();
    let heartbeats = || {
        world
            .log()
            .iter()
            .filter(|line| line[&term[1]] == term[2])
            .count()
    };

    world
        .invoke(&json!({"task": "sweep", "shard": 0}))
        .await
        .unwrap();
    assert_eq!(heartbeats(), 0);
    let scheduled = text(&resources["Sweep"]["Properties"]["Targets"][0]["Input"]);
    world.invoke(&scheduled.parse().unwrap()).await.unwrap();
    assert_eq!(heartbeats(), 1);

    let metric = &filter["MetricTransformations"][0];
    assert_eq!(
        filter["LogGroupName"],
        resources["Function"]["Properties"]["LoggingConfig"]["LogGroup"]
    );
    assert_eq!(
        [&alarm["Namespace"], &alarm["MetricName"]],
        [&metric["MetricNamespace"], &metric["MetricName"]]
    );
    assert_eq!(
        json!([
            alarm["ComparisonOperator"],
            alarm["Threshold"],
            alarm["TreatMissingData"]
        ]),
        json!(["LessThanThreshold", 1, "breaching"])
    );
}
