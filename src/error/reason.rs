//! The stable reason that each error carries.

use std::fmt::{self, Display};

use serde::{Deserialize, Serialize};

/// What programs match an error on. The API sends a variant's name as `UPPER_SNAKE_CASE`, so renaming one breaks them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum Reason {
    // Any request
    Internal,
    InvalidArgument,
    LimitExceeded,
    ListTooLong,
    NewerFormat,
    NotFound,
    OutcomeUnknown,
    RaceLost,
    Unavailable,
    UnknownRoute,
    WrongMethod,

    // Callers and sign-in
    DomainNotAllowed,
    NotBlocked,
    PermissionDenied,
    PersonBlocked,
    SignInEnded,
    SignInNotSetUp,
    SignInRefused,
    SlackApprovalNotAllowed,
    Unauthenticated,

    // The catalog
    AlreadyExists,
    GroupHasNoSource,
    GroupInUse,
    ProviderDeleted,
    ProviderInUse,
    ResourceDeleted,
    ResourceIdConflict,
    RoleWithdrawn,
    UnknownResourceType,
    UnknownRole,

    // Creating an appeal
    AccountTypeNotAllowed,
    AnswerRequired,
    AppealAlreadyPending,
    DurationNotAllowed,
    ExpressionFailed,
    GrantStillActive,
    GrantWouldEndSooner,
    IdempotencyKeyReused,
    InvalidApprover,
    NotEligible,
    OnBehalfNotAllowed,
    PermanentAccessNotAllowed,
    RequirementFailed,
    TooFewApprovers,
    UnknownUser,

    // Deciding an appeal
    AlreadyAnApprover,
    AlreadyVoted,
    AppealNotPending,
    CreatorOffboarded,
    EarlierApproverNotAllowed,
    ExpirationDatePassed,
    ExtendedGrantRevoked,
    PermissionWithdrawn,
    ResourceChanged,
    SelfApprovalNotAllowed,
    StepNotOpen,
    StepNotPending,

    // Grants
    GrantNotActive,
    RevokeIncomplete,

    // Provisioning
    CannotBeProvisioned,
    DiscoveryIsOff,
    NotProvisioned,
    NothingToDismiss,
    NothingToRetry,
    ProvisionedHere,
    ProvisioningNotAllowed,
    TargetCannotBeRead,

    // The command line's own errors, which the API never sends
    ChannelFailed,
    CheckFailed,
    DiscoveryFailed,
    DriftFound,
    DriftIncomplete,
    ImportIncomplete,
    InFile,
    NoAnswer,
    NoPage,
    NotSignedIn,
    NothingSent,
    Rejected,
    SyncFailed,
    WrongUsage,

    /// An error response with no reason that this release knows, as from the gateway or a newer server.
    #[serde(other)]
    ApiError,
}

impl Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reason_is_written_as_the_api_names_it_and_an_unknown_one_still_reads() {
        assert_eq!(Reason::RaceLost.to_string(), "RACE_LOST");
        let read = |text: &str| serde_json::from_value::<Reason>(text.into()).unwrap();
        assert_eq!(read("SIGN_IN_NOT_SET_UP"), Reason::SignInNotSetUp);
        assert_eq!(read("FROM_A_LATER_RELEASE"), Reason::ApiError);
    }
}
