//! Votes that race with changes of groups and owners, and with offboarding, on three instances under every fault.
//!
//! The table's stream gives the order in which writes were committed. The audit replays it, and so knows who was an
//! approver at the very write that decided a step.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use chrono::TimeDelta;
use fastrand::Rng;
use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use serde_json::{Value, json};

use super::super::groups::members;
use super::super::provisioning::provider_path;
use super::super::support::*;
use super::setting::setting;
use super::{OPERATIONS_PER_SIMULATION, WORKERS, faulty_instances};

const ASKERS: [&str; 3] = ["ana", "bob", "cat"];
const VOTERS: [&str; 4] = ["kim", "lee", "olga", "omar"];
const RESOURCES: [&str; 3] = ["sales", "hr", "wiki"];

struct Simulation {
    instances: Vec<World>,
    /// The appeals that workers vote on, each with the step that it was last seen to wait at.
    waiting: RefCell<BTreeMap<String, String>>,
    /// Every stream record so far, in order.
    records: tokio::sync::Mutex<Vec<Value>>,
}

/// The table, as far as the stream has been replayed.
#[derive(Default)]
struct Replay {
    groups: BTreeMap<String, Vec<String>>,
    owners: BTreeMap<String, String>,
    blocked: BTreeSet<String>,
    /// The votes, as appeal, step and voter, whose voter has not been offboarded since casting them.
    good_votes: BTreeSet<(String, usize, String)>,
    appeals: BTreeMap<String, Value>,
    decided_steps: usize,
    violations: Vec<String>,
}

#[tokio::test]
async fn no_step_is_decided_by_someone_who_is_not_its_approver_then() {
    let first = setting("MODEL_SEED", 1);
    let simulations = setting("MODEL_OPERATIONS", 400).div_ceil(OPERATIONS_PER_SIMULATION);
    let mut decided_steps = 0;
    for seed in first..first + simulations {
        let replay = play(seed, None).await;
        assert_eq!(replay.violations, [""; 0], "MODEL_SEED={seed}");
        decided_steps += replay.decided_steps;
    }
    println!("{decided_steps} steps were decided");
    assert!(decided_steps > 0, "the run met too little");
}

#[tokio::test]
async fn the_model_notices_a_vote_without_its_condition_checks() {
    let mutation: fn(&mut Value) = |write| {
        let actions = write["TransactItems"].as_array_mut().unwrap();
        actions.retain(|action| action.get("ConditionCheck").is_none());
    };
    let simulations = stream::iter(1..=30).then(|seed| play(seed, Some(mutation)));
    let noticed = simulations.any(async |replay| !replay.violations.is_empty());
    assert!(noticed.await);
}

/// Two of the group `sre` must approve, and then the resource's owner. Only the group `staff` is eligible.
async fn catalog() -> World {
    let world = World::new().await;
    world.put_group("sre", members(&VOTERS)).await;
    world.put_group("staff", members(&ASKERS)).await;
    let steps = json!([
        {"name": "team", "strategy": "manual", "approvers": ["group:sre"], "min_approvals": 2},
        {"name": "owner", "strategy": "manual", "approvers": ["$appeal.resource.details.owner"]},
    ]);
    world
        .add_catalog("main", json!({"steps": steps}), &RESOURCES)
        .await;
    let mut config = provider("main");
    config["resources"][0]["roles"][0]["eligible"] = json!(["group:staff"]);
    world.admin().put(&provider_path(), config).await.ok();
    for resource in RESOURCES {
        set_owner(&world, resource, "olga").await.ok();
    }
    world
}

async fn set_owner(world: &World, resource: &str, name: &str) -> Reply {
    let details = json!({"details": {"owner": address(name)}});
    world
        .admin()
        .put(&format!("/resources/{resource}"), details)
        .await
}

async fn play(seed: u64, mutation: Option<fn(&mut Value)>) -> Replay {
    let world = catalog().await;
    let simulation = Simulation {
        instances: faulty_instances(&world, seed, mutation),
        waiting: RefCell::default(),
        records: Default::default(),
    };
    join_all((0..WORKERS).map(|worker| simulation.work(Rng::with_seed(seed * 1000 + worker))))
        .await;

    // The first sweep completes changes of groups, and the next two make the passes that follow from those.
    world.lag_indexes(TimeDelta::zero());
    for _ in 0..3 {
        simulation.deliver(&world).await;
        world.skip(TimeDelta::minutes(2));
        world.sweep().await;
    }
    let mut replay = Replay::default();
    let records = [simulation.records.into_inner(), world.take_stream().await];
    records
        .iter()
        .flatten()
        .for_each(|record| replay.apply(record));
    replay.check_settled(&world).await;
    replay
}

impl Simulation {
    async fn work(&self, mut random: Rng) {
        for _ in 0..OPERATIONS_PER_SIMULATION / WORKERS {
            let world = random.choice(&self.instances).unwrap();
            let (asker, voter) = (
                random.choice(ASKERS).unwrap(),
                random.choice(VOTERS).unwrap(),
            );
            let resource = random.choice(RESOURCES).unwrap();
            let either = if random.u8(..4) == 0 { asker } else { voter };
            let person = json!({"email": address(either)});
            let waiting = random.choice(self.waiting.borrow().clone());
            let reply = match (random.u8(..100), waiting) {
                (0..8, _) | (8..64, None) => world.user(asker).ask(resource).await,
                (8..64, Some((id, step))) => world.user(voter).approve(&id, &step).await,
                (64..76, _) => {
                    let all_but_one: Vec<_> =
                        VOTERS.into_iter().filter(|it| *it != voter).collect();
                    world
                        .admin()
                        .put("/groups/sre", members(&all_but_one))
                        .await
                }
                (76..79, _) => {
                    let staff: Vec<_> = ASKERS.into_iter().filter(|_| random.u8(..5) > 0).collect();
                    world.admin().put("/groups/staff", members(&staff)).await
                }
                (79..84, _) => set_owner(world, resource, voter).await,
                (84..87, _) => world.admin().post("/offboard", person).await,
                (87..95, _) => world.admin().post("/reinstate", person).await,
                _ => {
                    self.deliver(world).await;
                    continue;
                }
            };
            assert_ne!(reply.status, 500, "{}", reply.body);
            self.learn(&reply.body["appeal"]);
            self.learn(&reply.body["appeals"][0]);
        }
    }

    fn learn(&self, appeal: &Value) {
        let Some(id) = appeal["id"].as_str() else {
            return;
        };
        let mut steps = list(&appeal["approvals"]).iter();
        match steps.find(|step| step["status"] == "pending") {
            Some(step) => self
                .waiting
                .borrow_mut()
                .insert(id.into(), text(&step["name"])),
            None => self.waiting.borrow_mut().remove(id),
        };
    }

    /// Runs the refresh job beside the votes, by handing the function its stream.
    async fn deliver(&self, world: &World) {
        let mut records = self.records.lock().await;
        let new = world.take_stream().await;
        records.extend(new.clone());
        drop(records);
        let batch = json!({"Records": new});
        // As Lambda does, it delivers a batch again until no record of it fails.
        while world.invoke(&batch).await.unwrap()["batchItemFailures"] != json!([]) {}
    }
}

impl Replay {
    fn apply(&mut self, record: &Value) {
        let item = &record["dynamodb"]["NewImage"];
        let Some(body) = item["body"]["S"].as_str() else {
            return;
        };
        let body: Value = body.parse().unwrap();
        match &*text(&item["type"]["S"]) {
            "membership" => {
                self.groups
                    .insert(text(&body["person"]), each(&body["groups"], ""));
            }
            "resource" => {
                let owner = body["details"]["owner"].as_str().unwrap_or_default();
                self.owners.insert(text(&body["id"]), owner.into());
            }
            "offboarding" if body.get("block").is_some() => {
                self.good_votes
                    .retain(|(.., voter)| body["person"] != *voter);
                self.blocked.insert(text(&body["person"]));
            }
            "offboarding" => {
                self.blocked.remove(&text(&body["person"]));
            }
            "appeal" => self.check_write(body),
            _ => {}
        }
    }

    fn is_in(&self, person: &str, group: &str) -> bool {
        let groups = self.groups.get(person);
        groups.is_some_and(|groups| groups.iter().any(|id| id == group))
    }

    fn check_write(&mut self, appeal: Value) {
        let id = text(&appeal["id"]);
        let before = self
            .appeals
            .insert(id.clone(), appeal.clone())
            .unwrap_or_default();
        for (index, step) in list(&appeal["approvals"]).iter().enumerate() {
            let earlier = &before["approvals"][index];
            let votes_of = |step: &Value| step["votes"].as_array().cloned().unwrap_or_default();
            for vote in votes_of(step) {
                let voter = text(&vote["actor"]);
                if !votes_of(earlier).contains(&vote) && !self.blocked.contains(&voter) {
                    self.good_votes.insert((id.clone(), index, voter));
                }
            }
            if step["status"] != "approved" || earlier["status"] == "approved" {
                continue;
            }
            self.decided_steps += 1;
            let is_approver = |voter: &String| match index {
                0 => self.is_in(voter, "sre"),
                _ => self.owners[&text(&appeal["resource"]["id"])] == *voter,
            };
            let voters = each(&step["votes"], "/actor");
            let counted = voters.iter().filter(|voter| {
                is_approver(voter)
                    && self
                        .good_votes
                        .contains(&(id.clone(), index, (*voter).clone()))
            });
            if counted.count() < 2 - index {
                self.violations
                    .push(format!("step {index} of {id} rests on {voters:?}"));
            }
        }
        let account = text(&appeal["account"]["id"]);
        let may_have_it = self.is_in(&account, "staff") && !self.blocked.contains(&account);
        if appeal["status"] == "approved" && !may_have_it {
            self.violations
                .push(format!("{id} gave access to {account}"));
        }
    }

    /// Once the jobs have run, each undecided step lists those whom it names, and no leaver has anything.
    async fn check_settled(&mut self, world: &World) {
        let admin = world.admin();
        let sre = world.read_group("sre").await;
        let sre = BTreeSet::from_iter(each(&sre["members"], ""));
        for appeal in list(&admin.all("/appeals", "appeals").await) {
            let is_pending = appeal["status"] == "pending";
            let has_something = is_pending || appeal["grant"]["status"] == "active";
            if has_something && self.blocked.contains(&text(&appeal["account_id"])) {
                self.violations
                    .push(format!("a leaver still has {}", appeal["id"]));
            }
            let owner = self.owners[&text(&appeal["resource_id"])].clone();
            for (step, named) in list(&appeal["approvals"])
                .iter()
                .zip([&sre, &[owner].into()])
            {
                let listed = BTreeSet::from_iter(each(&step["approvers"], ""));
                if is_pending && step["status"] != "approved" && listed != *named {
                    self.violations
                        .push(format!("{} lists {listed:?}, not {named:?}", appeal["id"]));
                }
            }
        }
    }
}
