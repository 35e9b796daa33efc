//! A stand-in for Identity Center, its identity store, Organizations and STS. It adds what moto lacks:
//! assignments that take time or fail, conflicts, throttling, empty pages, stalls and lost replies.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use serde_json::{Value, json};
use tokio::time::Instant;

use super::fake_directories::IdentityStore;
use super::fake_organization::Organization;
use super::server::{Access, Answer, Request, Served, TargetFault, TargetFaults};
use crate::tests::support::{address, text};

const INSTANCE: &str = "arn:aws:sso:::instance/ssoins-0123456789abcdef";
const STORE: &str = "d-0123456789";
pub const PROD: &str = "111111111111";
pub const DEV: &str = "222222222222";
pub const ON_CALL: &str = "a1b2c3d4-0000-4000-8000-000000000001";
pub const READ_ARN: &str = "arn:aws:sso:::permissionSet/ssoins-0123456789abcdef/Read";
const SETS: [&str; 3] = ["Other", "Read", "Write"];
const MANAGEMENT: &str = "888888888888";
/// The calls that a role deployed from the first released template may make.
const RELEASED_ROLE: [&str; 14] = [
    "CreateAccountAssignment",
    "CreateGroupMembership",
    "DeleteAccountAssignment",
    "DeleteGroupMembership",
    "DescribeAccountAssignmentCreationStatus",
    "DescribeAccountAssignmentDeletionStatus",
    "DescribePermissionSet",
    "GetGroupMembershipId",
    "GetUserId",
    "ListAccountAssignments",
    "ListAccounts",
    "ListGroups",
    "ListInstances",
    "ListPermissionSets",
];
pub const LIST: &str = "ListAccountAssignments";
pub const CREATE: &str = "CreateAccountAssignment";
pub const DELETE: &str = "DeleteAccountAssignment";

pub type FakeCenter = Arc<Served<Center>>;

/// An assignment that is being made or removed.
struct Underway {
    id: String,
    access: Access,
    adds: bool,
    polls_left: usize,
    fails: bool,
}

#[derive(Default)]
pub struct Center {
    /// Keyed by the user's id, which in this stand-in is the user's name until the user is re-created.
    pub held: BTreeSet<Access>,
    /// Each account's id, name and state.
    pub accounts: Vec<[String; 3]>,
    pub organization: Organization,
    pub missing_users: Vec<&'static str>,
    /// How many polls report a new assignment as in progress.
    pub polls: usize,
    /// The customer managed key is gone, which fails every call.
    pub lost_its_key: bool,
    pub faults: TargetFaults,
    pub store: IdentityStore,
    pub calls: Vec<String>,
    pub call_times: Vec<Instant>,
    /// Listings have full pages, in place of an empty page and then one item on each.
    pub has_full_pages: bool,
    /// How many other permission sets are listed before those that the tests use.
    pub more_sets: usize,
    /// How many of those are provisioned to every account, with or without an assignment.
    pub provisioned_sets: usize,
    /// Users whom the store spells this way, by id. Every other user has their address in lower case.
    pub spellings: Vec<(&'static str, &'static str)>,
    pub sets_in_management_account: Vec<&'static str>,
    /// No group has an assignment.
    pub has_only_users: bool,
    pub has_released_role: bool,
    /// Users whose user name is a second address, by id.
    pub user_names: Vec<(&'static str, &'static str)>,
    /// `DescribeUser` fails with a server error.
    pub cannot_describe_users: bool,
    /// Every deletion answers that it finds no such assignment.
    pub loses_assignments: bool,
    /// The session token has expired, until the role is assumed again.
    pub is_token_expired: bool,
    pub most_creations_at_once: usize,
    /// The current id of each user who was deleted and created again.
    new_ids: HashMap<String, String>,
    underway: Vec<Underway>,
    finished: HashMap<String, bool>,
}

pub fn access(urn: &str, person: &str, what: &str) -> Access {
    Access {
        urn: urn.into(),
        who: person.into(),
        what: what.into(),
        condition: None,
    }
}

pub fn provider() -> Value {
    let settings = json!({"kind": "identity_center", "region": "eu-west-1", "role_arn": "arn:aws:iam::999999999999:role/appeals"});
    super::provider_with(
        settings,
        &[
            ("account", &["Read"], &[READ_ARN, "Write"]),
            ("group", &[], &[]),
        ],
    )
}

pub const RESOURCES: [[&str; 3]; 3] = [
    ["prod", "account", PROD],
    ["dev", "account", DEV],
    ["on-call", "group", ON_CALL],
];

pub async fn start() -> FakeCenter {
    let accounts = [
        [PROD, "Production", "ACTIVE"],
        [DEV, "Development", "ACTIVE"],
        ["333333333333", "Old", "SUSPENDED"],
    ];
    let accounts = accounts.map(|account| account.map(String::from)).into();
    Served::start(
        Center {
            accounts,
            polls: 2,
            ..Center::default()
        },
        Center::answer,
    )
    .await
}

fn error(status: u16, code: &str) -> Answer {
    Answer::Json(
        status,
        json!({"__type": code, "Message": "from the stand-in"}),
    )
}

fn set_arn(name: &str) -> Value {
    json!(READ_ARN.replace("Read", name))
}

impl Center {
    fn paged(&self, input: &Value, key: &str, items: Vec<Value>) -> Answer {
        let page: usize = input["NextToken"]
            .as_str()
            .map_or(0, |token| token.parse().unwrap());
        let size = if key == "Accounts" { 20 } else { 100 };
        let (start, end) = match self.has_full_pages {
            true => (page * size, (page + 1) * size),
            false => (page.saturating_sub(1), page),
        };
        let next = (end < items.len()).then(|| (page + 1).to_string());
        let items: Vec<_> = items.into_iter().take(end).skip(start).collect();
        Answer::Json(200, json!({key: items, "NextToken": next}))
    }

    pub fn user_id(&self, name: &str) -> String {
        self.new_ids.get(name).map_or(name, String::as_str).into()
    }

    /// Deletes a user and creates them again, as a directory sync may. The old id's assignments stay.
    pub fn recreate_user(&mut self, name: &str) {
        self.new_ids.insert(name.into(), self.user_id(name) + "+");
    }

    fn is_deleted(&self, id: &str) -> bool {
        self.user_id(id.trim_end_matches('+')) != id
    }

    pub fn count(&self, operation: &str) -> usize {
        self.calls.iter().filter(|call| *call == operation).count()
    }

    pub fn finish_all(&mut self) {
        while !self.underway.is_empty() {
            self.finish(0);
        }
    }

    fn finish(&mut self, position: usize) {
        let Underway {
            id,
            access,
            adds,
            fails,
            ..
        } = self.underway.remove(position);
        self.finished.insert(id, fails);
        match (fails, adds) {
            (true, _) => {}
            (false, true) => drop(self.held.insert(access)),
            (false, false) => drop(self.held.remove(&access)),
        }
    }

    fn answer(&mut self, request: Request) -> Answer {
        let authorization = request.headers["authorization"].to_str().unwrap();
        if request.body.starts_with("Action=AssumeRole&") {
            assert!(authorization.contains("Credential=local/") && authorization.contains("/sts/"));
            self.is_token_expired = false;
            let keys = "<AccessKeyId>ASSUMED</AccessKeyId><SecretAccessKey>s</SecretAccessKey><SessionToken>t</SessionToken>";
            return match self.faults.next_fault("AssumeRole", false) {
                Some(_) => Answer::Text(
                    403,
                    "<Error><Code>AccessDenied</Code><Message>not trusted</Message></Error>".into(),
                ),
                None => Answer::Text(
                    200,
                    format!(
                        "<AssumeRoleResponse><Credentials>{keys}</Credentials></AssumeRoleResponse>"
                    ),
                ),
            };
        }
        let (prefix, operation) = request.headers["x-amz-target"]
            .to_str()
            .unwrap()
            .split_once('.')
            .unwrap();
        let scope = match prefix {
            "SWBExternalService" => "/eu-west-1/sso/",
            "AWSIdentityStore" => "/eu-west-1/identitystore/",
            _ => "/us-east-1/organizations/",
        };
        assert!(
            authorization.contains("Credential=ASSUMED/") && authorization.contains(scope),
            "{authorization}"
        );
        let action = format!("- {}:{operation}\n", scope.split('/').nth(2).unwrap());
        assert!(
            include_str!("../../../infra/identity-center-role.yaml").contains(&action),
            "the role lacks {action}"
        );

        self.calls.push(operation.into());
        self.call_times.push(Instant::now());
        if self.is_token_expired {
            return error(400, "ExpiredTokenException");
        }
        if self.has_released_role && !RELEASED_ROLE.contains(&operation) {
            return error(400, "AccessDeniedException");
        }
        if self.lost_its_key {
            let body =
                json!({"__type": "ResourceNotFoundException", "Reason": "KMS_KEY_NOT_FOUND"});
            return Answer::Json(400, body);
        }
        let is_write = operation.starts_with("Create") || operation.starts_with("Delete");
        let fault = self.faults.next_fault(operation, is_write);
        let answer = match fault {
            Some(TargetFault::Throttled) => return error(400, "ThrottlingException"),
            Some(TargetFault::Conflict) => return error(400, "ConflictException"),
            Some(TargetFault::Denied) => return error(400, "AccessDeniedException"),
            Some(TargetFault::ServerError) => return error(500, "InternalServerException"),
            Some(TargetFault::Stall) => return Answer::Never,
            _ => self.operate(operation, &request.body.parse().unwrap(), fault),
        };
        if matches!(fault, Some(TargetFault::ReplyLost | TargetFault::LandsLate)) {
            Answer::Broken
        } else {
            answer
        }
    }

    fn operate(&mut self, operation: &str, input: &Value, fault: Option<TargetFault>) -> Answer {
        assert!(
            input.get("InstanceArn").is_none_or(|arn| arn == INSTANCE)
                && input.get("IdentityStoreId").is_none_or(|id| id == STORE)
        );
        if let Some(answer) = self.store.answer(operation, input) {
            return answer;
        }
        let set = || {
            text(&input["PermissionSetArn"])
                .rsplit('/')
                .next()
                .unwrap()
                .to_owned()
        };
        let membership = || {
            access(
                &text(&input["GroupId"]),
                &text(&input["MemberId"]["UserId"]),
                "member",
            )
        };
        let ok = |body| Answer::Json(200, body);
        match operation {
            "ListInstances" => self.paged(
                input,
                "Instances",
                vec![json!({"InstanceArn": INSTANCE, "IdentityStoreId": STORE, "OwnerAccountId": MANAGEMENT})],
            ),
            "ListAccounts" => self.paged(
                input,
                "Accounts",
                self.accounts
                    .iter()
                    .map(|account| self.organization.account(account))
                    .collect(),
            ),
            "ListTagsForResource" => self.paged(input, "Tags", self.organization.list_tags(input)),
            "ListParents" => self.paged(input, "Parents", self.organization.list_parents(input)),
            "ListGroups" => self.paged(
                input,
                "Groups",
                vec![json!({"GroupId": ON_CALL, "DisplayName": "On call"})],
            ),
            "ListPermissionSets" => self.paged(
                input,
                "PermissionSets",
                (0..self.more_sets)
                    .map(|number| set_arn(&format!("Set{number}")))
                    .chain(SETS.map(set_arn))
                    .collect(),
            ),
            "ListAccountsForProvisionedPermissionSet" => {
                let is_there = self.sets_in_management_account.contains(&&*set());
                let accounts = [PROD].into_iter().chain(is_there.then_some(MANAGEMENT));
                self.paged(input, "AccountIds", accounts.map(|id| json!(id)).collect())
            }
            "ListPermissionSetsProvisionedToAccount" => {
                let held = self.held.iter().filter(|one| input["AccountId"] == one.urn);
                let mut sets: BTreeSet<_> = held.map(|one| one.what.clone()).collect();
                sets.extend((0..self.provisioned_sets).map(|number| format!("Set{number}")));
                sets.extend(SETS.map(String::from).into_iter().filter(|_| !self.has_only_users));
                self.paged(input, "PermissionSets", sets.iter().map(|set| set_arn(set)).collect())
            }
            "ListGroupMemberships" => {
                let held = self.held.iter().filter(|one| input["GroupId"] == one.urn);
                let members = held.map(|one| json!({"MemberId": {"UserId": one.who}}));
                self.paged(input, "GroupMemberships", members.collect())
            }
            "DescribeGroup" if input["GroupId"] == "ana" => ok(json!({"DisplayName": "Analysts"})),
            "DescribeGroup" => error(400, "ResourceNotFoundException"),
            "ListUsers" => {
                let user = |(id, spelling): &(&str, &str)| json!({"UserId": id, "UserName": id, "Emails": [{"Value": spelling}]});
                self.paged(input, "Users", self.spellings.iter().map(user).collect())
            }
            "DescribePermissionSet" => ok(json!({"PermissionSet": {"Name": set()}})),
            "DescribeUser" if self.cannot_describe_users => error(500, "InternalServerException"),
            "DescribeUser" => {
                let id = text(&input["UserId"]);
                if id == uuid::Uuid::nil().to_string() || self.is_deleted(&id) {
                    return error(400, "ResourceNotFoundException");
                }
                let second = self.user_names.iter().find(|(user, _)| *user == id);
                let name = second.map_or(&*id, |(_, name)| name);
                ok(json!({"UserId": id, "UserName": name, "Emails": [{"Value": address(id.trim_end_matches('+'))}]}))
            }
            "GetUserId" => {
                let attribute = &input["AlternateIdentifier"]["UniqueAttribute"];
                let mut user_names = self.user_names.iter();
                if let Some((id, _)) = user_names.find(|(_, name)| attribute["AttributeValue"] == *name)
                    && attribute["AttributePath"] == "userName"
                {
                    return ok(json!({"UserId": id}));
                }
                let name = text(&attribute["AttributeValue"])
                    .split('@')
                    .next()
                    .unwrap()
                    .to_lowercase();
                let is_known = attribute["AttributePath"] == "emails.value"
                    && attribute["AttributeValue"] == address(&name)
                    && !self.missing_users.contains(&&*name)
                    && self.spellings.iter().all(|(id, _)| *id != name);
                if is_known {
                    ok(json!({"UserId": self.user_id(&name)}))
                } else {
                    error(400, "ResourceNotFoundException")
                }
            }
            LIST => {
                let held = self
                    .held
                    .iter()
                    .filter(|one| input["AccountId"] == one.urn && one.what == set());
                // A group of the same id must not pass for the user.
                let group = json!({"PrincipalType": "GROUP", "PrincipalId": "ana"});
                let has_group = match input["AccountId"] == MANAGEMENT {
                    true => self.sets_in_management_account.contains(&&*set()),
                    false => !self.has_only_users,
                };
                self.paged(
                    input,
                    "AccountAssignments",
                    held.map(|one| json!({"PrincipalType": "USER", "PrincipalId": one.who}))
                        .chain(has_group.then_some(group))
                        .collect(),
                )
            }
            DELETE if self.loses_assignments => error(400, "ResourceNotFoundException"),
            CREATE | DELETE => {
                assert_eq!(
                    [&input["TargetType"], &input["PrincipalType"]],
                    ["AWS_ACCOUNT", "USER"]
                );
                let access = access(
                    &text(&input["TargetId"]),
                    &text(&input["PrincipalId"]),
                    &set(),
                );
                let id = self.begin(access, operation == CREATE, fault);
                let key = if operation == CREATE {
                    "AccountAssignmentCreationStatus"
                } else {
                    "AccountAssignmentDeletionStatus"
                };
                ok(json!({key: {"Status": "IN_PROGRESS", "RequestId": id}}))
            }
            "DescribeAccountAssignmentCreationStatus" => ok(
                json!({"AccountAssignmentCreationStatus": self.poll(&input["AccountAssignmentCreationRequestId"])}),
            ),
            "DescribeAccountAssignmentDeletionStatus" => ok(
                json!({"AccountAssignmentDeletionStatus": self.poll(&input["AccountAssignmentDeletionRequestId"])}),
            ),
            "GetGroupMembershipId" if self.held.contains(&membership()) => {
                ok(json!({"MembershipId": format!("{} {}", membership().urn, membership().who)}))
            }
            "GetGroupMembershipId" => error(400, "ResourceNotFoundException"),
            "CreateGroupMembership" if self.held.contains(&membership()) => {
                error(400, "ConflictException")
            }
            "CreateGroupMembership" if self.is_deleted(&membership().who) => {
                error(400, "ResourceNotFoundException")
            }
            "CreateGroupMembership" => self.change_membership(membership(), true, fault),
            "DeleteGroupMembership" => {
                let id = text(&input["MembershipId"]);
                let (group, person) = id.split_once(' ').unwrap();
                self.change_membership(access(group, person, "member"), false, fault)
            }
            other => panic!("{other} is not an operation"),
        }
    }

    fn change_membership(
        &mut self,
        access: Access,
        adds: bool,
        fault: Option<TargetFault>,
    ) -> Answer {
        self.begin(
            access,
            adds,
            fault.filter(|fault| *fault == TargetFault::LandsLate),
        );
        if fault != Some(TargetFault::LandsLate) {
            self.finish(self.underway.len() - 1);
        }
        Answer::Json(200, json!({"MembershipId": "made"}))
    }

    fn begin(&mut self, access: Access, adds: bool, fault: Option<TargetFault>) -> String {
        let id = crate::domain::new_id();
        let fails = fault == Some(TargetFault::Fails) || adds && self.is_deleted(&access.who);
        self.underway.push(Underway {
            id: id.clone(),
            access,
            adds,
            polls_left: self.polls,
            fails,
        });
        let creations = self.underway.iter().filter(|one| one.adds).count();
        self.most_creations_at_once = self.most_creations_at_once.max(creations);
        if fault == Some(TargetFault::ReplyLost) {
            self.finish(self.underway.len() - 1);
        }
        id
    }

    fn poll(&mut self, id: &Value) -> Value {
        if let Some(position) = self.underway.iter().position(|one| *id == one.id) {
            match self.underway[position].polls_left.checked_sub(1) {
                Some(left) => self.underway[position].polls_left = left,
                None => self.finish(position),
            }
        }
        match self.finished.get(&text(id)) {
            None => json!({"Status": "IN_PROGRESS", "RequestId": id}),
            Some(false) => json!({"Status": "SUCCEEDED", "RequestId": id}),
            Some(true) => {
                json!({"Status": "FAILED", "RequestId": id, "FailureReason": "not authorized to perform iam:CreateRole"})
            }
        }
    }
}
