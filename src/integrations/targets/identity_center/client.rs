//! Calls to Identity Center, its identity store and Organizations, as the role that the provider names.

use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use aws_sdk_dynamodb::config::Credentials;
use serde_json::{Value, json};
use tokio::time::Instant;

use crate::deadline::Deadline;
use crate::domain::catalog::identity_center::IdentityCenterConfig;
use crate::domain::provisioning::binding::CallOutcome;
use crate::domain::provisioning::progress::{Cause, TargetError};
use crate::integrations::Integrations;
use crate::integrations::aws::{Aws, AwsError, AwsService, STS, xml_text};
use crate::integrations::http::encode;
use crate::integrations::targets::lookups::SharedLookups;

/// How long credentials and the instance are cached: well inside the 15 minutes that the role is assumed for.
const CACHE_TTL: Duration = Duration::from_secs(600);
/// How many calls one client makes at a time. It is enough to reach the rate limit when each takes 200 ms.
pub const CONCURRENT_CALLS: usize = 4;
/// A call that got less time than this and no answer says nothing about the target.
const SHORTEST_FAIR_TIMEOUT: Duration = Duration::from_millis(800);
const LONGEST_EXPECTED_CALL: Duration = Duration::from_secs(5);
/// The error codes for credentials that are no longer valid.
const EXPIRED_CODES: [&str; 2] = ["ExpiredToken", "ExpiredTokenException"];
/// A listing that goes on past this is a fault of the target.
const MOST_PAGES: usize = 1000;
/// The error codes that are worth a retry. A conflict means that an earlier write is still propagating, and the quota
/// is the one on calls in progress.
const TRANSIENT_CODES: [&str; 6] = [
    "ConflictException",
    "RequestLimitExceeded",
    "ServiceQuotaExceededException",
    "Throttling",
    "ThrottlingException",
    "TooManyRequestsException",
];
/// The calls whose answers no grant changes, so that workers can share them.
const LOOKUPS: [&str; 5] = [
    "DescribePermissionSet",
    "DescribeUser",
    "GetUserId",
    "ListInstances",
    "ListPermissionSets",
];

/// An AWS service, and the prefix of its operations' names.
pub struct Api {
    service: AwsService,
    prefix: &'static str,
}

pub const SSO: Api = Api {
    service: AwsService {
        host: "sso",
        signing_name: "sso",
        id: "SSO_ADMIN",
    },
    prefix: "SWBExternalService",
};
pub const STORE: Api = Api {
    service: AwsService {
        host: "identitystore",
        signing_name: "identitystore",
        id: "IDENTITYSTORE",
    },
    prefix: "AWSIdentityStore",
};
pub const ORGANIZATIONS: Api = Api {
    service: AwsService {
        host: "organizations",
        signing_name: "organizations",
        id: "ORGANIZATIONS",
    },
    prefix: "AWSOrganizationsV20161128",
};

/// A failed call to AWS.
pub struct CenterFailure {
    pub error: TargetError,
    pub kind: FailureKind,
}

#[derive(Clone, Copy, PartialEq)]
pub enum FailureKind {
    NotFound,
    /// The role lacks the right to make the call.
    Denied,
    ExpiredCredentials,
    /// The request was sent and no clear answer came back, as after a timeout, a broken connection or a 5xx. A write
    /// then has the outcome [`CallOutcome::Unknown`].
    InDoubt,
    Other,
}

impl CenterFailure {
    pub fn is_not_found(&self) -> bool {
        self.kind == FailureKind::NotFound
    }

    pub fn is_denied(&self) -> bool {
        self.kind == FailureKind::Denied
    }
}

impl From<CenterFailure> for TargetError {
    fn from(failure: CenterFailure) -> Self {
        failure.error
    }
}

impl From<TargetError> for CenterFailure {
    fn from(error: TargetError) -> Self {
        Self {
            error,
            kind: FailureKind::Other,
        }
    }
}

impl From<CenterFailure> for CallOutcome {
    fn from(failure: CenterFailure) -> Self {
        if failure.kind == FailureKind::InDoubt {
            Self::Unknown(failure.error)
        } else {
            Self::NotDone(failure.error)
        }
    }
}

/// The instance of Identity Center that a provider works on.
pub struct Instance {
    pub arn: String,
    pub identity_store_id: String,
    pub primary_region: Option<String>,
    /// For an organization's instance, its management account.
    pub owner_account_id: Option<String>,
}

pub struct CenterClient<'a> {
    pub integrations: &'a Integrations,
    pub config: &'a IdentityCenterConfig,
    pub deadline: Deadline,
    /// Whether the calls use only the part of the rate limit that provisioning leaves.
    pub is_background: bool,
    pub shared_lookups: Option<SharedLookups>,
    /// The time that the slowest successful call has taken.
    slowest_call: Mutex<Duration>,
}

impl<'a> CenterClient<'a> {
    pub fn new(
        integrations: &'a Integrations,
        config: &'a IdentityCenterConfig,
        deadline: Deadline,
    ) -> Self {
        Self {
            integrations,
            config,
            deadline,
            shared_lookups: None,
            is_background: false,
            slowest_call: Mutex::default(),
        }
    }

    pub async fn call(
        &self,
        api: &Api,
        operation: &str,
        input: &Value,
    ) -> Result<Value, CenterFailure> {
        let shared = self.shared_lookups.as_ref();
        let entry = shared
            .filter(|_| LOOKUPS.contains(&operation))
            .map(|shared| shared.entry(format!("{:?} {operation} {input}", self.config)));
        let mut known = None;
        if let Some(entry) = &entry {
            let locked = self.deadline.limit(entry.lock()).await;
            known = Some(locked.map_err(|_| TargetError::out_of_time(operation))?);
        }
        if let Some(answer) = known.as_deref().cloned().flatten() {
            let kind = FailureKind::NotFound;
            return answer.map_err(|error| CenterFailure { error, kind });
        }
        let answer = self
            .call_leaving(Duration::ZERO, api, operation, input)
            .await;
        if let Some(known) = known.as_deref_mut() {
            *known = match &answer {
                Ok(found) => Some(Ok(found.clone())),
                Err(failure) => failure.is_not_found().then(|| Err(failure.error.clone())),
            };
        }
        answer
    }

    /// Makes a call only if there is time for its reply, without which its request id would be lost.
    pub async fn write(
        &self,
        api: &Api,
        operation: &str,
        input: &Value,
        reply_time: Duration,
    ) -> Result<Value, CenterFailure> {
        let needed = reply_time.max(self.expected_call_time());
        self.call_leaving(needed, api, operation, input).await
    }

    /// Starts a call only while more than `needed` is left. If the role's credentials have expired, it is assumed again.
    async fn call_leaving(
        &self,
        needed: Duration,
        api: &Api,
        operation: &str,
        input: &Value,
    ) -> Result<Value, CenterFailure> {
        let answer = self.call_once(needed, api, operation, input).await;
        match (&answer, &self.config.role_arn) {
            (Err(failure), Some(role)) if failure.kind == FailureKind::ExpiredCredentials => {
                self.integrations.target_cache.assumed_roles.forget(role);
                self.call_once(needed, api, operation, input).await
            }
            _ => answer,
        }
    }

    async fn call_once(
        &self,
        needed: Duration,
        api: &Api,
        operation: &str,
        input: &Value,
    ) -> Result<Value, CenterFailure> {
        // A failure to assume the role leaves no doubt about the call itself, which was never sent.
        let mut aws = self.credentials().await.map_err(|failure| failure.error)?;
        if api.prefix == ORGANIZATIONS.prefix {
            aws.region = organizations_region(&aws.region).into();
        }
        // The quota belongs to the account that makes the calls, in each region.
        let quota = format!("{} {:?}", aws.region, self.role_account_id());
        let limiter = &self.integrations.target_cache.center_calls;
        let longest_wait = self.deadline.left().saturating_sub(needed);
        let has_turn = match self.is_background {
            true => limiter.wait_for_spare_turn(&quota, longest_wait).await,
            false => limiter.wait_for_turn(&quota, longest_wait).await,
        };
        if !has_turn {
            return Err(TargetError::out_of_time(operation).into());
        }
        self.send(
            operation,
            aws.call(&api.service, &format!("{}.{operation}", api.prefix), input),
        )
        .await
    }

    /// The account of the role that the provider names, if it names one.
    pub fn role_account_id(&self) -> Option<&str> {
        self.config.role_arn.as_deref()?.split(':').nth(4)
    }

    /// How long the next call may well take, judging by those so far.
    fn expected_call_time(&self) -> Duration {
        let slowest = self.slowest_call.lock();
        LONGEST_EXPECTED_CALL.min(2 * *slowest.unwrap_or_else(PoisonError::into_inner))
    }

    /// Returns the items under `key` from every page. A page may be empty and still have a successor.
    pub async fn all(
        &self,
        api: &Api,
        operation: &str,
        mut input: Value,
        key: &str,
    ) -> Result<Vec<Value>, CenterFailure> {
        let mut items = Vec::new();
        for _ in 0..MOST_PAGES {
            let page = self.call(api, operation, &input).await?;
            items.extend_from_slice(list(&page, key)?);
            match next_token(&page) {
                Some(token) => input["NextToken"] = token.into(),
                None => return Ok(items),
            }
        }
        Err(TargetError::transient(format!("{operation} did not come to an end")).into())
    }

    pub async fn instance(&self) -> Result<Instance, TargetError> {
        let IdentityCenterConfig {
            region,
            role_arn,
            instance_arn,
            ..
        } = self.config;
        let cache = &self.integrations.target_cache.instances;
        let name = format!("{region} {role_arn:?} {instance_arn:?}");
        let instance = match cache.get(&name) {
            Some(known) => known,
            None => {
                let mut all = self
                    .all(&SSO, "ListInstances", json!({}), "Instances")
                    .await?;
                all.retain(|one| instance_arn.iter().all(|arn| one["InstanceArn"] == **arn));
                match &all[..] {
                    [only] => cache.insert(&name, only.clone(), CACHE_TTL),
                    [] => {
                        return Err(TargetError::permanent(format!(
                            "the role sees no such instance of Identity Center in {region}"
                        )));
                    }
                    _ => {
                        return Err(TargetError::permanent(
                            "the role sees several instances of Identity Center; give instance_arn",
                        ));
                    }
                }
            }
        };
        Ok(Instance {
            arn: text(&instance, "InstanceArn")?,
            identity_store_id: text(&instance, "IdentityStoreId")?,
            primary_region: text(&instance, "PrimaryRegion").ok(),
            owner_account_id: text(&instance, "OwnerAccountId").ok(),
        })
    }

    async fn credentials(&self) -> Result<Aws, CenterFailure> {
        let own = self.integrations.aws.as_ref().ok_or_else(|| {
            TargetError::permanent("a local run calls AWS only with --aws-endpoint")
        })?;
        let aws = Aws {
            region: self.config.region.to_string(),
            ..own.clone()
        };
        let Some(role) = &self.config.role_arn else {
            return Ok(aws);
        };
        let cache = &self.integrations.target_cache.assumed_roles;
        let credentials = match cache.get(role) {
            Some(known) => known,
            None => cache.insert(role, self.assume(own, role).await?, CACHE_TTL),
        };
        Ok(Aws { credentials, ..aws })
    }

    async fn assume(&self, own: &Aws, role: &str) -> Result<Credentials, CenterFailure> {
        let form = format!(
            "Action=AssumeRole&Version=2011-06-15&RoleArn={}&RoleSessionName=appeals&DurationSeconds=900",
            encode(role)
        );
        let headers = [("content-type", "application/x-www-form-urlencoded")];
        let answer = self
            .send("AssumeRole", own.post(&STS, "/", &headers, &form))
            .await?;
        let xml = String::from_utf8_lossy(&answer);
        let value = |element| {
            xml_text(&xml, element)
                .ok_or_else(|| TargetError::transient("AssumeRole gave no credentials"))
        };
        Ok(Credentials::new(
            value("AccessKeyId")?,
            value("SecretAccessKey")?,
            Some(value("SessionToken")?.into()),
            None,
            "AssumeRole",
        ))
    }

    async fn send<T>(
        &self,
        operation: &str,
        call: impl Future<Output = Result<T, AwsError>>,
    ) -> Result<T, CenterFailure> {
        let (started, allowed) = (Instant::now(), self.deadline.left());
        if allowed.is_zero() {
            return Err(TargetError::out_of_time(operation).into());
        }
        match self.deadline.limit(call).await {
            Ok(Ok(answer)) => {
                let slowest = self.slowest_call.lock();
                let mut slowest = slowest.unwrap_or_else(PoisonError::into_inner);
                *slowest = started.elapsed().max(*slowest);
                Ok(answer)
            }
            Ok(Err(error)) => Err(classify(operation, error)),
            Err(_) => Err(CenterFailure {
                error: if allowed < SHORTEST_FAIR_TIMEOUT.max(self.expected_call_time()) {
                    TargetError::out_of_time(operation)
                } else {
                    TargetError::new(Cause::Timeout, format!("{operation} got no answer in time"))
                },
                kind: FailureKind::InDoubt,
            }),
        }
    }
}

fn classify(operation: &str, error: AwsError) -> CenterFailure {
    let message = format!("{operation}: {error}");
    let (cause, kind) = match error {
        AwsError::NoAnswer(_) | AwsError::Refused { status: 500.., .. } => {
            (Cause::Transient, FailureKind::InDoubt)
        }
        AwsError::Refused {
            status,
            code,
            reason,
            ..
        } => match &*code {
            code if status == 429 || TRANSIENT_CODES.contains(&code) => {
                (Cause::Transient, FailureKind::Other)
            }
            code if EXPIRED_CODES.contains(&code) => {
                (Cause::Transient, FailureKind::ExpiredCredentials)
            }
            // An error with a reason is about the instance's KMS key, and not about what the call names.
            _ if reason.is_some() => (Cause::Permanent, FailureKind::Other),
            "ResourceNotFoundException" => (Cause::Permanent, FailureKind::NotFound),
            "AccessDeniedException" => (Cause::Permanent, FailureKind::Denied),
            _ => (Cause::Permanent, FailureKind::Other),
        },
    };
    CenterFailure {
        error: TargetError::new(cause, message),
        kind,
    }
}

/// Organizations has one endpoint in each partition.
fn organizations_region(region: &str) -> &str {
    match region {
        _ if region.starts_with("us-gov-") => "us-gov-west-1",
        _ if region.starts_with("cn-") => "cn-northwest-1",
        _ if region.starts_with("eusc-") => region,
        _ => "us-east-1",
    }
}

pub fn text(answer: &Value, key: &str) -> Result<String, TargetError> {
    answer[key]
        .as_str()
        .map(Into::into)
        .ok_or_else(|| TargetError::transient(format!("AWS's answer has no {key}")))
}

/// An answer that is no object at all must not pass for an empty list.
pub fn list<'a>(page: &'a Value, key: &str) -> Result<&'a [Value], TargetError> {
    match &page[key] {
        Value::Array(items) => Ok(items),
        Value::Null if page.is_object() => Ok(&[]),
        _ => Err(TargetError::transient(format!(
            "AWS's answer has no list of {key}"
        ))),
    }
}

pub fn next_token(page: &Value) -> Option<String> {
    text(page, "NextToken")
        .ok()
        .filter(|token| !token.is_empty())
}
