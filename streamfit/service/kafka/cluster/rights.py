"""Naming the access right that a client lacks, in the words of Kafka's ACLs."""

from collections.abc import Iterable
from typing import Any

from aiokafka import errors

# Each operation's bit in a topic's `authorized_operations`.
_BITS = {"Read": 3, "Write": 4}
# The error does not say which operation was refused, but on most resources streamfit needs only one.
_REFUSALS = {
    errors.GroupAuthorizationFailedError: ("Read", "group"),
    errors.TransactionalIdAuthorizationFailed: ("Write", "transactional id"),
    errors.TopicAuthorizationFailedError: ("Read (to consume) or Write (to produce)", "topic"),
    errors.ClusterAuthorizationFailedError: ("Write on a topic, or IdempotentWrite", "cluster"),
}


def lacking(right: str, resource: str, name: str) -> str:
    return f"this client lacks the right {right} on the {resource} {name}".rstrip()


def missing_on_topic(metadata: dict[str, Any], needed: Iterable[str]) -> list[str]:
    """The needed rights that the broker says are not granted. A negative mask means that it does not say."""
    granted = metadata.get("authorized_operations", -1)
    return [right for right in needed if granted >= 0 and not granted >> _BITS[right] & 1]


def refused_right(error: BaseException | None) -> str | None:
    """The right whose lack caused this error, if that is what did."""
    while error is not None:
        if refusal := _REFUSALS.get(type(error)):
            names = error.args[0] if error.args else ""
            return lacking(*refusal, names if isinstance(names, str) else ", ".join(sorted(names)))
        error = error.__cause__
    return None
