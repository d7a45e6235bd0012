"""Whether a stream's model can be believed now. This depends on the wall clock, so no update holds it."""

from typing import Literal, NamedTuple

from streamfit.service.streams.status import Status
from streamfit.support.arrays import Document

Health = Literal["learning", "ok", "silent", "lossy", "incident", "behind", "split", "suspect"]

# Past this lost share, the rates are too low by more than a long steady fit's error.
LOSSY_SHARE = 0.01


class Verdict(NamedTuple):
    health: Health
    seconds_since_event: float
    lost_share: float
    rate_ceiling: float
    incident: Document | None = None
    seconds_behind: float = 0.0
    reason: str | None = None  # a sentence on why it is not `ok`

    def limit(self, rate: float | None) -> float | None:
        """A rate of the model, lowered to what the time since the last event allows."""
        return None if rate is None else min(rate, self.rate_ceiling)


def judge(status: Status, update: Document | None, now: float) -> Verdict:
    """The first condition that holds names the health, so the gravest come first.

    `update` is the document of the latest update, which whoever shows a health needs anyway. Only events
    can end its incident, so silence overrules it.
    """
    cadence, has_model = status.cadence, status.latest is not None
    age, lost_share = cadence.age(now), status.lost_share_at(now)
    if age > cadence.silent_after(has_model):
        return Verdict("silent", age, lost_share, 0.0)
    incident = update["outlook"]["incident"] if update and update["outlook"] else None
    conditions: dict[Health, bool] = {
        "lossy": lost_share > LOSSY_SHARE,
        "incident": incident is not None,
        "learning": not has_model,
        "ok": True,
    }
    health = next(name for name, holds in conditions.items() if holds)
    return Verdict(health, age, lost_share, cadence.rate_ceiling(now), incident)
