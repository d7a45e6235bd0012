"""What a user asks about the queue that a stream feeds."""

import math
from typing import Any, NamedTuple

from streamfit.support.checks import duration_or_word, real_number, whole_number
from streamfit.support.durations import parse_duration
from streamfit.support.errors import InputError
from streamfit.support.limits import MAX_SERVERS

# A smaller probability of waiting would be lost in the solution's rounding.
_LEAST_WAIT_PROBABILITY = 1e-12
# Beyond this nearly all the work is in so few requests that no record or simulation holds enough of them.
_MAX_SERVICE_SCV = 100.0


class Question(NamedTuple):
    """Times are seconds. The service is given by one server's rate or by its mean time, never by both."""

    service_rate: float | None = None
    wait_target: float | None = None
    wait_probability: float = 0.01
    servers: int | None = None  # in the pool; one, unless that is what is asked
    service_time: float | None = None
    service_scv: float = 1.0  # the variance of a service time over its squared mean

    @property
    def asks_for_servers(self) -> bool:
        """Whether the capacity to find is a number of servers, and not the rate of each."""
        return self.wait_target is not None and self.service_time is not None

    @property
    def given_pool(self) -> "Pool | None":
        """The pool whose waits are asked for, if there is one."""
        rate = 1 / self.service_time if self.service_time else self.service_rate
        if rate is None or (self.asks_for_servers and self.servers is None):
            return None
        return Pool(self.servers or 1, rate)


class Pool(NamedTuple):
    servers: int
    service_rate: float  # of each

    @property
    def total_rate(self) -> float:
        return self.servers * self.service_rate


def checked_question(**given: Any) -> Question:
    """The question that these settings ask, with durations in seconds. Refuses one that makes no sense."""
    rate, target, probability, servers, time, scv = Question(**given)
    if rate is not None and not 0 < (rate := real_number("service_rate", rate)) < math.inf:
        raise InputError(f"service_rate must be a finite number above 0, not {rate!r}")
    if not _LEAST_WAIT_PROBABILITY <= (probability := real_number("wait_probability", probability)) < 1:
        raise InputError(
            f"wait_probability must be at least {_LEAST_WAIT_PROBABILITY:g} and below 1, not {probability!r}"
        )
    if not 0 <= (scv := real_number("service_scv", scv)) <= _MAX_SERVICE_SCV:
        raise InputError(f"service_scv must be from 0 to {_MAX_SERVICE_SCV:g}, not {scv!r}")
    if rate is not None and time is not None:
        raise InputError("give service_rate or service_time, not both: each is 1 over the other")
    try:
        target = None if target is None else parse_duration(target)
    except InputError:
        raise InputError(f"wait_target must be a duration such as 5ms, not {target!r}") from None
    servers = None if servers is None else whole_number("servers", servers, 1, MAX_SERVERS)
    time = None if time is None else float(duration_or_word("service_time", time, ()))
    return Question(rate, target, probability, servers, time, scv)


def whole_question(**given: Any) -> Question | None:
    """As `checked_question`, where no other settings can complete it. None if nothing is asked."""
    question = checked_question(**given)
    if question.wait_target is None and question.wait_probability != Question().wait_probability:
        raise InputError("wait_probability needs wait_target")
    if question.wait_target is not None or question.given_pool:
        return question
    if question != Question():
        raise InputError("servers and service_scv need service_time, service_rate or wait_target")
    return None
