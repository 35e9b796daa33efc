//! The invariants that must hold after any run. They are checked through the API, and on the raw items where the API
//! would hide a fault.

use std::collections::{BTreeMap, BTreeSet};

use chrono::TimeDelta;
use serde_json::{Value, json};

use super::super::support::*;
use super::periods::{self, Histories, approval_time};
use super::{ACCOUNTS, Account, Ledger, RESOURCES};
use crate::tests::scheduled_start::time;
use crate::time::Time;

const EVENTS: [&str; 12] = [
    "appeal.created",
    "appeal.approved",
    "appeal.rejected",
    "appeal.canceled",
    "appeal.started",
    "appeal.start_failed",
    "step.waiting",
    "grant.activated",
    "grant.extended",
    "grant.expiring",
    "grant.expired",
    "grant.revoked",
];

struct Audit {
    appeals: Vec<Value>,
    grants: Vec<Value>,
    histories: Histories,
    violations: Vec<String>,
}

macro_rules! require {
    ($audit:ident, $holds:expr, $($message:tt)+) => {
        if !$holds {
            $audit.violations.push(format!($($message)+));
        }
    };
}

pub async fn violations(world: &World, ledger: &Ledger) -> Vec<String> {
    let admin = world.admin();
    let (appeals, grants) = (
        admin.all("/appeals", "appeals").await,
        admin.all("/grants", "grants").await,
    );
    let mut histories = BTreeMap::new();
    for id in each(&appeals, "/id") {
        histories.insert(
            id.clone(),
            list(
                &admin
                    .all(&format!("/appeals/{id}/history"), "history")
                    .await,
            )
            .clone(),
        );
    }
    let mut audit = Audit {
        appeals: list(&appeals).clone(),
        grants: list(&grants).clone(),
        histories,
        violations: Vec::new(),
    };
    audit.uniqueness(world).await;
    audit.grants_have_their_approvals();
    audit.answers_are_true(ledger);
    audit.history_agrees();
    audit.nothing_outlives_its_timeout(world);
    audit.strangers_take_nothing();
    audit.inboxes_agree(world).await;
    audit.events_agree(&world.events());
    let now = (world.app.clock)();
    let periods = periods::violations(&audit.appeals, &audit.histories, ledger, now);
    [audit.violations, periods].concat()
}

impl Audit {
    async fn uniqueness(&mut self, world: &World) {
        for (Account { id: person, kind }, resource) in ACCOUNTS
            .into_iter()
            .flat_map(|account| RESOURCES.map(|resource| (account, resource)))
        {
            let count = |records: &[Value], status: &str| {
                let is_counted = |one: &&Value| {
                    one["account_id"] == person
                        && one["resource_id"] == resource
                        && (one["status"] == status || one["is_scheduled"] == true)
                };
                records.iter().filter(is_counted).count()
            };
            let (pending, active) = (
                count(&self.appeals, "pending"),
                count(&self.grants, "active"),
            );
            require!(
                self,
                pending <= 1 && active <= 1,
                "{person} has {pending} pending or scheduled and {active} active on {resource}"
            );
            let check = format!(
                "/access?account_id={person}&account_type={kind}&resource_id={resource}&role=viewer"
            );
            require!(
                self,
                world.admin().get(&check).await.ok()["allowed"] == (active > 0),
                "{person}'s access to {resource} is wrong"
            );
            let probe = with(
                request(&[resource]),
                json!({"account_id": person, "account_type": kind}),
            );
            let probe = world.admin().post("/appeals?dry_run=true", probe).await;
            require!(
                self,
                (probe.status == 409) == (pending > 0),
                "{person}'s slot on {resource} disagrees with the appeals"
            );
        }
    }

    fn grants_have_their_approvals(&mut self) {
        let passed = |step: &Value| {
            let voters: BTreeSet<_> = each(&step["votes"], "/actor").into_iter().collect();
            let all_may = voters
                .iter()
                .all(|voter| list(&step["approvers"]).contains(&voter.as_str().into()));
            step["status"] == "approved"
                && all_may
                && voters.len() as u64 >= step["min_approvals"].as_u64().unwrap()
        };
        let earned = self.appeals.iter().filter(|appeal| {
            appeal["status"] == "approved" && list(&appeal["approvals"]).iter().all(passed)
        });
        let earned: BTreeSet<_> = earned
            .filter(|appeal| appeal["is_scheduled"] != true)
            .map(|appeal| (text(&appeal["id"]), text(&appeal["grant"]["id"])))
            .collect();
        let given: BTreeSet<_> = self
            .grants
            .iter()
            .map(|grant| (text(&grant["appeal_id"]), text(&grant["id"])))
            .collect();
        require!(
            self,
            earned == given,
            "grants and approvals differ: {:?}",
            earned.symmetric_difference(&given)
        );
    }

    fn answers_are_true(&mut self, ledger: &Ledger) {
        require!(self, !ledger.statuses.contains(&500), "an answer was 500");
        for (tag, entries, replies) in &ledger.creates {
            let stored: BTreeSet<_> = self
                .appeals
                .iter()
                .filter(|appeal| appeal["description"] == *tag)
                .map(|appeal| text(&appeal["id"]))
                .collect();
            require!(
                self,
                stored.is_empty() || stored.len() == *entries,
                "{tag} has {} of its {entries} appeals",
                stored.len()
            );
            for reply in replies.iter().filter(|reply| reply.status == 200) {
                require!(
                    self,
                    stored == each(&reply.body["appeals"], "/id").into_iter().collect(),
                    "{tag} was acknowledged but not stored"
                );
            }
            let was_refused = replies
                .iter()
                .all(|reply| (400..500).contains(&reply.status));
            require!(
                self,
                !was_refused || stored.is_empty(),
                "{tag} was refused but stored"
            );
        }
        for (id, action, actor) in &ledger.acknowledged {
            let is_it = |entry: &&Value| {
                text(&entry["action"]).starts_with(action) && entry["actor"] == *actor
            };
            let stored = self
                .histories
                .get(id)
                .into_iter()
                .flatten()
                .filter(is_it)
                .count();
            let told = ledger
                .acknowledged
                .iter()
                .filter(|other| (&other.0, other.1, &other.2) == (id, *action, actor))
                .count();
            require!(
                self,
                stored >= told,
                "{action} by {actor} on {id} was acknowledged {told} times and stored {stored}"
            );
        }
    }

    fn nothing_outlives_its_timeout(&mut self, world: &World) {
        for appeal in &self.appeals {
            let last_open = match appeal["status"].as_str() {
                Some("pending") => (world.app.clock)() - TimeDelta::minutes(1),
                _ => approval_time(&self.histories[&text(&appeal["id"])])
                    .unwrap_or(time(&appeal["updated_at"])),
            };
            let waited = last_open - time(&appeal["created_at"]);
            require!(
                self,
                waited <= TimeDelta::hours(3),
                "{} was open for {waited}",
                appeal["id"]
            );
        }
    }

    /// An extension keeps the owner, and only the account, the owner or an approver may have made it end sooner.
    fn strangers_take_nothing(&mut self) {
        for new in &self.grants {
            let history = &self.histories[&text(&new["appeal_id"])];
            let Some(extended) = history
                .iter()
                .find(|entry| entry["action"] == "grant.extended")
            else {
                continue;
            };
            let old = self
                .grants
                .iter()
                .find(|old| old["id"] == extended["value"])
                .unwrap();
            let was_handed_over = |grant: &Value| {
                self.histories[&text(&grant["appeal_id"])]
                    .iter()
                    .any(|entry| entry["action"] == "grant.owner_changed")
            };
            if was_handed_over(old) || was_handed_over(new) {
                continue;
            }
            let end = |grant: &Value| grant.get("expiration_date").map_or(Time::MAX_UTC, time);
            let has_a_say = [&old["owner"], &old["account_id"]].contains(&&new["created_by"]);
            let was_shortened = self
                .appeals
                .iter()
                .any(|it| it["id"] == new["appeal_id"] && it.get("approved_duration").is_some());
            require!(
                self,
                new["owner"] == old["owner"]
                    && (has_a_say || was_shortened || end(new) >= end(old)),
                "{} took something from {}",
                new["id"],
                old["id"]
            );
        }
    }

    fn history_agrees(&mut self) {
        for appeal in &self.appeals {
            let actions = each(
                &self.histories[&text(&appeal["id"])].clone().into(),
                "/action",
            );
            let has_start = appeal["options"].get("start_date").is_some();
            let paths: &[&str] = match &*text(&appeal["status"]) {
                "pending" => &["created"],
                "rejected" => &["created rejected"],
                "approved" if has_start && appeal.get("grant").is_some() => {
                    &["created approved", "created approved started"]
                }
                "approved" => &["created approved"],
                _ if has_start => &[
                    "created canceled",
                    "created approved canceled",
                    "created approved start_failed canceled",
                ],
                _ => &["created canceled"],
            };
            let path: Vec<_> = actions
                .iter()
                .filter_map(|action| action.strip_prefix("appeal."))
                .collect();
            let ends = actions.iter().filter(|action| {
                ["grant.expired", "grant.revoked", "grant.replaced"].contains(&action.as_str())
            });
            let agrees = paths.contains(&&*path.join(" "))
                && ends.count() == usize::from(appeal["grant"]["status"] == "inactive");
            require!(
                self,
                agrees,
                "the history of {} is {actions:?}",
                appeal["id"]
            );
        }
    }

    async fn inboxes_agree(&mut self, world: &World) {
        let (mut inboxes, mut approvals) = (BTreeSet::new(), BTreeSet::new());
        for appeal in &self.appeals {
            for step in list(&appeal["approvals"])
                .iter()
                .filter(|step| step["min_approvals"] != 0)
            {
                let (pk, status) = (
                    format!("APPEAL#{}", text(&appeal["id"])),
                    text(if appeal["status"] == "canceled" {
                        &appeal["status"]
                    } else {
                        &step["status"]
                    }),
                );
                inboxes.extend(each(&step["approvers"], "").iter().map(|person| {
                    let has_voted = each(&step["votes"], "/actor").contains(person);
                    let suffix = if status == "pending" && has_voted {
                        "_for_others"
                    } else {
                        ""
                    };
                    format!("{pk} inbox#{status}{suffix}#{person}")
                }));
                approvals.insert(format!(
                    "{pk} approval#{status}#{}",
                    text(&appeal["account_id"])
                ));
            }
        }
        for (kind, expected) in [("inbox", inboxes), ("approval", approvals)] {
            let items = world.items_of(kind).await;
            let stored: BTreeSet<_> = items
                .iter()
                .filter_map(|item| {
                    Some(format!(
                        "{} {}",
                        text(&item["pk"]["S"]),
                        text(&item.get("list2")?["S"])
                    ))
                })
                .collect();
            require!(
                self,
                stored == expected,
                "{kind} items differ: {:?}",
                stored.symmetric_difference(&expected)
            );
        }
    }

    fn events_agree(&mut self, events: &[Value]) {
        let by_id: BTreeMap<_, _> = events
            .iter()
            .map(|event| (text(&event["id"]), event))
            .collect();
        require!(
            self,
            events
                .iter()
                .all(|event| by_id[&text(&event["id"])] == event),
            "one event id has two contents"
        );
        let mut published: Vec<_> = by_id
            .values()
            .map(|event| [&event["appeal_id"], &event["type"], &event["time"]].map(text))
            .collect();
        let recorded = self.histories.iter().flat_map(|(id, history)| {
            history
                .iter()
                .map(|entry| [id.clone(), text(&entry["action"]), text(&entry["time"])])
        });
        let mut recorded: Vec<_> = recorded
            .filter(|[_, action, _]| EVENTS.contains(&action.as_str()))
            .collect();
        published.sort();
        recorded.sort();
        require!(
            self,
            published == recorded,
            "{} events were published for {} in the history",
            published.len(),
            recorded.len()
        );

        // A provisioner that keeps only the highest sequence must end with exactly the active grants.
        let mut subjects = BTreeMap::<_, Vec<&Value>>::new();
        by_id
            .values()
            .filter(|event| event.get("grant_id").is_some())
            .for_each(|event| {
                subjects
                    .entry(text(&event["subject"]))
                    .or_default()
                    .push(event)
            });
        let mut provisioned = BTreeSet::new();
        for (subject, mut events) in subjects {
            events.sort_by_key(|event| event["sequence"].as_u64());
            require!(
                self,
                events
                    .iter()
                    .zip(1..)
                    .all(|(event, sequence)| event["sequence"] == sequence),
                "{subject} has a gap or a repeat"
            );
            provisioned.extend(
                events
                    .last()
                    .filter(|last| last["has_access"] == true)
                    .map(|last| text(&last["grant_id"])),
            );
        }
        let active: BTreeSet<_> = self
            .grants
            .iter()
            .filter(|grant| grant["status"] == "active")
            .map(|grant| text(&grant["id"]))
            .collect();
        require!(
            self,
            provisioned == active,
            "events and grants differ: {:?}",
            provisioned.symmetric_difference(&active)
        );
    }
}
