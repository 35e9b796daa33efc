"""Stand-ins for Identity Center with one permission set. They enforce the rate limit."""

import json
import threading
import time
from collections import deque
from dataclasses import dataclass

from rig import Handler, Json, listen

ACCOUNT, PERMISSION_SET = "222222222222", "ReadOnly"
INSTANCE = "arn:aws:sso:::instance/ssoins-1"
SET_ARN = "arn:aws:sso:::permissionSet/ssoins-1/ps-1"
CALLS_A_SECOND, PAGE, LATENCY = 20, 100, 0.1
CREATIONS_AT_ONCE, OPERATION_TIME = 10, 3
THROTTLED = {"__type": "ThrottlingException"}


class Center:
    """One account. A deletion and its first poll answer IN_PROGRESS. A creation succeeds at once."""

    def __init__(self) -> None:
        self.assigned: set[str] = set()
        self.polled: set[str] = set()
        self.calls = self.refused = 0
        self.recent: deque[float] = deque(maxlen=CALLS_A_SECOND)
        center, lock = self, threading.Lock()

        class Api(Handler):
            def do_POST(self) -> None:
                operation, given = self.headers["x-amz-target"].split(".")[1], json.loads(self.body())
                with lock:
                    center.calls += 1
                    answer = center.answer(operation, given) if center.admit() else THROTTLED
                    center.refused += "__type" in answer
                time.sleep(LATENCY)
                self.reply(400 if "__type" in answer else 200, {}, json.dumps(answer).encode())

        self.url = f"http://127.0.0.1:{listen(Api)}"

    def admit(self) -> bool:
        now = time.monotonic()
        if len(self.recent) == CALLS_A_SECOND and now - self.recent[0] < 1:
            return False
        self.recent.append(now)
        return True

    def answer(self, operation: str, given: Json) -> Json:
        """A user's id is their address, and so is the id of their deletion."""
        match operation:
            case "ListInstances":
                return {"Instances": [{"InstanceArn": INSTANCE, "IdentityStoreId": "d-1"}]}
            case "ListPermissionSets":
                return {"PermissionSets": [SET_ARN]}
            case "DescribePermissionSet":
                return {"PermissionSet": {"Name": PERMISSION_SET}}
            case "GetUserId":
                return {"UserId": given["AlternateIdentifier"]["UniqueAttribute"]["AttributeValue"]}
            case "ListAccountAssignments":
                rest = sorted(user for user in self.assigned if user > given.get("NextToken", ""))
                rows = [{"PrincipalType": "USER", "PrincipalId": user} for user in rest[:PAGE]]
                return {"AccountAssignments": rows, "NextToken": rest[PAGE - 1] if rest[PAGE:] else None}
            case "CreateAccountAssignment":
                self.assigned.add(given["PrincipalId"])
                return {"AccountAssignmentCreationStatus": {"Status": "SUCCEEDED"}}
            case "DeleteAccountAssignment":
                return deletion(given["PrincipalId"], "IN_PROGRESS")
            case "DescribeAccountAssignmentDeletionStatus":
                user = given["AccountAssignmentDeletionRequestId"]
                if user not in self.polled:
                    self.polled.add(user)
                    return deletion(user, "IN_PROGRESS")
                self.assigned.discard(user)
                return deletion(user, "SUCCEEDED")
        raise ValueError(operation)


@dataclass
class Operation:
    is_creation: bool
    account: str
    user: str
    ends_at: float


class TimedCenter(Center):
    """Any number of accounts. Each operation takes three seconds, and ten creations may be in progress."""

    def __init__(self) -> None:
        self.operations: list[Operation] = []
        # When a creation or a deletion was first accepted, by the call's name and the user.
        self.accepted_at: dict[tuple[str, str], float] = {}
        super().__init__()

    def answer(self, operation: str, given: Json) -> Json:
        now = time.time()
        match operation:
            case "DescribeUser":
                return {"UserName": given["UserId"]}
            case "ListAccountAssignments":
                finished = (one for one in self.operations if one.ends_at <= now)
                held = {one.user: one.is_creation for one in finished if one.account == given["AccountId"]}
                rows = [{"PrincipalType": "USER", "PrincipalId": user} for user in held if held[user]]
                return {"AccountAssignments": rows}
            case "CreateAccountAssignment" | "DeleteAccountAssignment":
                is_creation, user = operation.startswith("Create"), given["PrincipalId"]
                in_progress = sum(one.is_creation and one.ends_at > now for one in self.operations)
                if is_creation and in_progress >= CREATIONS_AT_ONCE:
                    return {"__type": "ServiceQuotaExceededException"}
                self.accepted_at.setdefault((operation, user), now)
                self.operations.append(Operation(is_creation, given["TargetId"], user, now + OPERATION_TIME))
                return self.status(len(self.operations) - 1, now)
            case "DescribeAccountAssignmentCreationStatus":
                return self.status(int(given["AccountAssignmentCreationRequestId"]), now)
            case "DescribeAccountAssignmentDeletionStatus":
                return self.status(int(given["AccountAssignmentDeletionRequestId"]), now)
        return super().answer(operation, given)

    def status(self, number: int, now: float) -> Json:
        operation = self.operations[number]
        kind = "Creation" if operation.is_creation else "Deletion"
        status = "SUCCEEDED" if operation.ends_at <= now else "IN_PROGRESS"
        return {f"AccountAssignment{kind}Status": {"RequestId": str(number), "Status": status}}


def deletion(request_id: str, status: str) -> Json:
    return {"AccountAssignmentDeletionStatus": {"RequestId": request_id, "Status": status}}
