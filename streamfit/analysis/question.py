"""What a user asks about the queue that a stream feeds."""

from typing import NamedTuple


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
