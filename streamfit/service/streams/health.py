"""Whether a stream's model can be believed now. This depends on the wall clock, so no update holds it."""

from typing import Literal, NamedTuple

from streamfit.service.streams.doubts import doubt_about
from streamfit.service.streams.status import Status
from streamfit.support.arrays import Document
from streamfit.support.durations import format_duration
from streamfit.tracking.learning.live_model import LiveModel
from streamfit.tracking.update import Update, component_of, section_of

Health = Literal["learning", "ok", "silent", "lossy", "incident", "behind", "split", "suspect"]

# Past this lost share, the rates are too low by more than a long steady fit's error.
LOSSY_SHARE = 0.01
# Senders that flush once a minute are waited for a little less than this.
BEHIND_SECONDS = 100.0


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
    cadence, latest = status.cadence, status.latest
    age, lost_share, behind = cadence.age(now), status.lost_share_at(now), status.seconds_behind
    if age > cadence.silent_after(latest is not None):
        return Verdict("silent", age, lost_share, 0.0, None, behind, f"No event has come for {_about(age)}.")
    incident = update["outlook"]["incident"] if update and update["outlook"] else None
    health, reason = _condition(status, lost_share, incident, now)
    return Verdict(health, age, lost_share, cadence.rate_ceiling(now), incident, behind, reason)


def _condition(
    status: Status, lost_share: float, incident: Document | None, now: float
) -> tuple[Health, str | None]:
    """`incident` comes after all that make the answers wrong, since autoscalers follow advice through one."""
    latest, evidence = status.latest, status.evidence
    if now < evidence.split_until:
        return "split", (
            "Another tracker gets a part of this stream, so its rate and advice are too low. "
            "Key the topic by stream, or set repartition = true."
        )
    if lost_share > LOSSY_SHARE:
        return "lossy", f"{lost_share:.1%} of recent events were lost or left out."
    if status.seconds_behind > BEHIND_SECONDS:
        is_unread = evidence.unread_seconds > status.seconds_behind / 2
        cause = "a Kafka backlog is being read" if is_unread else "events are held for a sender that lags"
        return "behind", f"The answers trail the traffic by about {_about(status.seconds_behind)}: {cause}."
    if latest is None:
        return "learning", "Too few events have come for a model."
    if _is_early(latest):
        return "learning", "The answers are early ones, from few events."
    if evidence.counted and (
        doubt := doubt_about(latest, evidence.counted, incident is not None, now < evidence.disturbed_until)
    ):
        return "suspect", doubt
    if incident is not None:
        return "incident", f"The traffic is unlike its past: a {incident['kind']}."
    return "ok", None


def _is_early(update: Update) -> bool:
    """The section `fit` says so too, but is costly."""
    if model := component_of(update, LiveModel):
        return model.provisional[0].is_early
    return bool(section_of(update, "fit").get("early"))


def _about(seconds: float) -> str:
    return format_duration(float(f"{seconds:.2g}"))
