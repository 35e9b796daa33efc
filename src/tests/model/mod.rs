//! Random work from several people at once, on three instances of one table, under every fault.
//!
//! The seed fixes what each worker chooses and which faults are drawn. How they interleave is up to the machine.

mod audit;
mod people;
mod periods;
mod provisioning;
mod setting;
mod targets;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::panic::AssertUnwindSafe;
use std::time::Duration;

use chrono::TimeDelta;
use fastrand::Rng;
use futures_util::future::{join, join_all};
use futures_util::{FutureExt, StreamExt, stream};
use serde_json::{Value, json};

use super::support::wire::{Fault, WRITE};
use super::support::*;
use crate::time::Time;
use setting::setting;

const WORKERS: u64 = 8;
const OPERATIONS_PER_SIMULATION: u64 = 200;
const FAULT_SHARE: f64 = 0.1;
/// How far the indexes are behind in the simulations with an even seed.
const INDEX_LAG: TimeDelta = TimeDelta::seconds(2);
const PEOPLE: [&str; 2] = ["ana", "bob"];
/// Either person may ask for any of these.
const ACCOUNTS: [Account; 3] = [
    Account {
        id: "ana@example.com",
        kind: "user",
    },
    Account {
        id: "bob@example.com",
        kind: "user",
    },
    Account {
        id: "robot",
        kind: "service_account",
    },
];
const RESOURCES: [&str; 4] = ["guarded", "open", "wiki", "vpn"];
const VOTERS: [(&str, &str); 5] = [
    ("lee", "lead"),
    ("kim", "lead"),
    ("olga", "board"),
    ("omar", "board"),
    ("otto", "board"),
];

#[derive(Clone, Copy)]
struct Account {
    id: &'static str,
    kind: &'static str,
}

/// What callers were told.
#[derive(Default)]
struct Ledger {
    /// By each request's own description: how many entries it had, and its answers.
    creates: Vec<(String, usize, Vec<Reply>)>,
    /// An appeal, and an action and actor that must be in its history.
    acknowledged: Vec<(String, &'static str, String)>,
    /// The start that a request asked for, by its description.
    starts: BTreeMap<String, Time>,
    /// An appeal, and the shorter duration of an acknowledged approval.
    shortened: Vec<(String, TimeDelta)>,
    pending: Vec<String>,
    scheduled: Vec<String>,
    grants: Vec<String>,
    statuses: Vec<u64>,
}

struct Simulation {
    instances: Vec<World>,
    ledger: RefCell<Ledger>,
    /// Stream records not yet delivered for good.
    backlog: tokio::sync::Mutex<Vec<Value>>,
}

#[tokio::test]
async fn nothing_is_lost_or_doubled() {
    let (first, simulations) = (
        setting("MODEL_SEED", 1),
        setting("MODEL_OPERATIONS", 600).div_ceil(OPERATIONS_PER_SIMULATION),
    );
    let simulations =
        stream::iter(first..first + simulations).map(async |seed| (seed, play(seed, None).await));
    let (mut simulations, mut statuses) =
        (simulations.buffer_unordered(3), BTreeMap::<u64, u64>::new());
    let (mut scheduled, mut shortened) = (0, 0);
    while let Some((seed, (violations, ledger))) = simulations.next().await {
        assert_eq!(violations, Vec::<String>::new(), "MODEL_SEED={seed}");
        scheduled += ledger.scheduled.len();
        shortened += ledger.shortened.len();
        ledger
            .statuses
            .into_iter()
            .for_each(|status| *statuses.entry(status).or_default() += 1);
    }
    println!("answers by status: {statuses:?}; {scheduled} scheduled, {shortened} shortened");
    assert!(scheduled > 0 && shortened > 0, "the run met too little");
    assert!(
        [200, 400, 409]
            .iter()
            .all(|status| statuses.contains_key(status)),
        "the run met too little: {statuses:?}"
    );
}

fn drop_conditions(transaction: &mut Value, kinds: &[&str]) {
    let puts = transaction["TransactItems"]
        .as_array_mut()
        .unwrap()
        .iter_mut()
        .filter_map(|action| action.get_mut("Put"));
    for put in puts.filter(|put| kinds.iter().any(|kind| put["Item"]["type"]["S"] == *kind)) {
        put.as_object_mut()
            .unwrap()
            .retain(|key, _| key == "TableName" || key == "Item");
    }
}

#[tokio::test]
async fn the_model_notices_a_write_without_its_condition() {
    let mutations: [fn(&mut Value); 2] = [
        |write| drop_conditions(write, &["slot"]),
        |write| drop_conditions(write, &["appeal"]),
    ];
    for (number, mutation) in mutations.into_iter().enumerate() {
        let simulations = stream::iter(1..=30).then(|seed| play(seed, Some(mutation)));
        assert!(
            simulations
                .any(async |(violations, _)| !violations.is_empty())
                .await,
            "mutation {number} went unnoticed"
        );
    }
}

#[tokio::test]
async fn a_sweep_that_cannot_finish_is_a_finding() {
    let world = World::under(automatic()).await;
    world.user("ana").grant("sales").await;
    world.skip(TimeDelta::days(2));
    world.wire.script().always.push((WRITE, Fault::Denied));

    let violations = settle_and_audit(&world, Vec::new(), &Ledger::default()).await;
    assert_mentions(&violations[0], &["could not finish", "the sweep failed"]);
}

/// Returns what the audit found, and what callers were told.
async fn play(seed: u64, mutation: Option<fn(&mut Value)>) -> (Vec<String>, Ledger) {
    let world = World::new().await;
    let board = with(
        manual("board", &["olga", "omar", "otto"]),
        json!({"min_approvals": 2}),
    );
    let requirement =
        json!({"on": {"role": "."}, "appeals": [{"resource": {"id": "vpn"}, "role": "viewer"}]});
    let rules = json!({"appeal": {"allow_on_behalf": true, "allow_permanent_access": true, "pending_timeout": "3h"}});
    world
        .add_catalog("auto", with(automatic(), rules.clone()), &["open", "vpn"])
        .await;
    world
        .add_catalog(
            "one",
            with(
                with(one_step(), rules.clone()),
                json!({"requirements": [requirement]}),
            ),
            &["wiki"],
        )
        .await;
    world
        .add_catalog(
            "two",
            with(
                json!({"steps": [manual("lead", &["lee", "kim"]), board]}),
                rules,
            ),
            &["guarded"],
        )
        .await;
    let simulation = Simulation {
        instances: faulty_instances(&world, seed, mutation),
        ledger: RefCell::default(),
        backlog: Default::default(),
    };
    join_all((0..WORKERS).map(|worker| simulation.work(Rng::with_seed(seed * 1000 + worker))))
        .await;

    // The audit reads lists, so the indexes must have caught up.
    world.lag_indexes(TimeDelta::zero());
    let ledger = simulation.ledger.into_inner();
    let violations = settle_and_audit(&world, simulation.backlog.into_inner(), &ledger).await;
    (violations, ledger)
}

/// Three instances whose calls meet random faults. With an even seed, the table's indexes lag too.
fn faulty_instances(world: &World, seed: u64, mutation: Option<fn(&mut Value)>) -> Vec<World> {
    if seed.is_multiple_of(2) {
        world.lag_indexes(INDEX_LAG);
    }
    let instances = (0..3).map(|number| {
        let instance = World {
            allowed: Duration::from_secs(8),
            ..world.instance(|_| {})
        };
        instance.wire.script().random = Some((Rng::with_seed(seed * 100 + number), FAULT_SHARE));
        instance.wire.script().rewrite = mutation;
        instance
    });
    instances.collect()
}

/// A damaged table can stop the sweep, the stream or the audit itself, and that is a finding too.
async fn settle_and_audit(world: &World, mut backlog: Vec<Value>, ledger: &Ledger) -> Vec<String> {
    let findings = AssertUnwindSafe(async {
        world.sweep().await;
        backlog.extend(world.take_stream().await);
        assert_eq!(
            world.invoke(&json!({"Records": backlog})).await.unwrap(),
            json!({"batchItemFailures": []})
        );
        audit::violations(world, ledger).await
    });
    findings.catch_unwind().await.unwrap_or_else(|panic| {
        let cause = panic.downcast::<String>().unwrap_or_default();
        vec![format!("the audit could not finish: {cause}")]
    })
}

impl Simulation {
    async fn work(&self, mut random: Rng) {
        for _ in 0..OPERATIONS_PER_SIMULATION / WORKERS {
            let world = random.choice(&self.instances).unwrap();
            // Workers pick recent records, so that they collide.
            let mut recent = |ids: &[String]| {
                ids.iter()
                    .rev()
                    .nth(random.usize(..3))
                    .cloned()
                    .unwrap_or("none".into())
            };
            let (appeal, scheduled, grant) = (
                recent(&self.ledger.borrow().pending),
                recent(&self.ledger.borrow().scheduled),
                recent(&self.ledger.borrow().grants),
            );
            let (voter, step) = random.choice(VOTERS).unwrap();
            let approvers = format!("/appeals/{appeal}/approvals/{step}/approvers");
            let admin = world.admin();
            match random.u8(..100) {
                0..27 => self.create(world, &mut random).await,
                27..39 => {
                    let minutes = random.choice([20, 45, 120]).unwrap();
                    let vote = json!({"action": "approve", "duration": format!("{minutes}m")});
                    let path = format!("/appeals/{appeal}/approvals/{step}");
                    let reply = world.user(voter).post(&path, vote).await;
                    let given =
                        (reply.status == 200).then_some((appeal, TimeDelta::minutes(minutes)));
                    self.ledger.borrow_mut().shortened.extend(given);
                    self.note(reply, "step.", voter);
                }
                39..64 => self.note(
                    world.user(voter).approve(&appeal, step).await,
                    "step.",
                    voter,
                ),
                64..67 => self.note(
                    world.user(voter).vote("reject", &appeal, step).await,
                    "appeal.rejected",
                    voter,
                ),
                67..70 => self.note(admin.cancel(&appeal).await, "appeal.canceled", "admin"),
                70..72 => self.note(admin.cancel(&scheduled).await, "appeal.canceled", "admin"),
                72..75 => self.note(
                    admin
                        .post(&approvers, json!({"email": address(voter)}))
                        .await,
                    "approver.added",
                    "admin",
                ),
                75..78 => self.note(
                    admin
                        .send("DELETE", &format!("{approvers}/{}", address(voter)), "")
                        .await,
                    "approver.removed",
                    "admin",
                ),
                78..81 => {
                    let owner = json!({"owner": address(random.choice(PEOPLE).unwrap())});
                    let reply = admin
                        .send("PATCH", &format!("/grants/{grant}"), &owner.to_string())
                        .await;
                    self.ledger.borrow_mut().statuses.push(reply.status);
                }
                81..86 => {
                    let person = random.choice(["admin", "ana", "bob", voter]).unwrap();
                    let body = json!({"with_required": random.bool()});
                    let reply = world
                        .user(person)
                        .put(&format!("/grants/{grant}/revoke"), body)
                        .await;
                    self.note(reply, "grant.revoked", person);
                }
                86..88 => {
                    let account = random.choice(ACCOUNTS).unwrap().id;
                    self.note(
                        admin
                            .put(
                                "/grants/revoke",
                                json!({"account_ids": [account], "cancel_pending": random.bool()}),
                            )
                            .await,
                        "grant.revoked",
                        "admin",
                    );
                }
                88..94 => {
                    world.skip(TimeDelta::minutes(random.i64(0..90)));
                    // A sweep that fails under faults is made up for by the next.
                    drop(world.invoke(&json!({"task": "sweep"})).await);
                }
                _ => self.deliver_some(world, &mut random).await,
            }
        }
    }

    /// Asking for what is already held is an extension. With a key, the request is also sent a second time.
    async fn create(&self, world: &World, random: &mut Rng) {
        let (person, tag, count) = (
            random.choice(PEOPLE).unwrap(),
            format!("request {}", random.u64(..)),
            random.usize(1..=2),
        );
        let start = (random.u8(..3) == 0)
            .then(|| (world.app.clock)() + TimeDelta::minutes(random.i64(5..120)));
        self.ledger
            .borrow_mut()
            .starts
            .extend(start.map(|start| (tag.clone(), start)));
        let options =
            json!({"options": {"duration": random.choice(["1h", "24h"]), "start_date": start}});
        let entries: Vec<_> = random
            .choose_multiple(RESOURCES, count)
            .into_iter()
            .map(|id| with(entry(id), options.clone()))
            .collect();
        let account = random.choice(ACCOUNTS).unwrap();
        let body = json!({"account_id": account.id, "account_type": account.kind, "description": tag, "resources": entries});
        let replies = if random.bool() {
            let (one, duplicate) = (
                world.user(person).with_key(&tag),
                random
                    .choice(&self.instances)
                    .unwrap()
                    .user(person)
                    .with_key(&tag),
            );
            let (first, second) = join(
                one.post("/appeals", body.clone()),
                duplicate.post("/appeals", body),
            )
            .await;
            vec![first, second]
        } else {
            vec![world.user(person).post("/appeals", body).await]
        };
        let mut ledger = self.ledger.borrow_mut();
        ledger
            .statuses
            .extend(replies.iter().map(|reply| reply.status));
        replies[0].body["appeals"]
            .as_array()
            .into_iter()
            .flatten()
            .for_each(|appeal| ledger.learn(appeal));
        ledger.creates.push((tag, count, replies));
    }

    fn note(&self, reply: Reply, action: &'static str, actor: &str) {
        let mut ledger = self.ledger.borrow_mut();
        ledger.statuses.push(reply.status);
        ledger.learn(&reply.body["appeal"]);
        let grants = reply.body["grants"]
            .as_array()
            .into_iter()
            .flatten()
            .chain([&reply.body["grant"]]);
        let appeals = grants
            .map(|grant| &grant["appeal_id"])
            .chain([&reply.body["appeal"]["id"]])
            .filter_map(Value::as_str);
        ledger
            .acknowledged
            .extend(appeals.map(|id| (id.into(), action, address(actor))));
    }

    /// Delivers stream records out of order, and some twice.
    async fn deliver_some(&self, world: &World, random: &mut Rng) {
        let mut backlog = self.backlog.lock().await;
        backlog.extend(world.take_stream().await);
        random.shuffle(&mut backlog);
        let half = backlog.len() / 2;
        let batch = backlog.split_off(half);
        let answer = world.invoke(&json!({"Records": batch})).await.unwrap();
        let failed = each(&answer["batchItemFailures"], "/itemIdentifier");
        backlog.extend(batch.into_iter().filter(|record| {
            failed.contains(&text(&record["dynamodb"]["SequenceNumber"])) || random.u8(..5) == 0
        }));
    }
}

impl Ledger {
    fn learn(&mut self, appeal: &Value) {
        let Some(id) = appeal["id"].as_str() else {
            return;
        };
        self.pending.retain(|known| known != id);
        self.pending
            .extend((appeal["status"] == "pending").then(|| id.into()));
        self.scheduled
            .extend((appeal["is_scheduled"] == true).then(|| id.into()));
        self.grants
            .extend(appeal["grant"]["id"].as_str().map(Into::into));
    }
}
