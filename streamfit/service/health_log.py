"""Logging each change of a stream's health, with its reason."""

import time
from collections.abc import Mapping

from streamfit.service import logs
from streamfit.service.streams.health import Health, judge
from streamfit.service.streams.status import Status
from streamfit.tracking.update import section_of

# A check holds up the worker, so it stops after this long and the next goes on with the other streams.
_SECONDS_A_CHECK = 0.005


class HealthLog:
    """Only the worker calls it."""

    def __init__(self) -> None:
        self._logged: dict[str, Health] = {}
        self._unchecked: list[str] = []

    def check(self, statuses: Mapping[str, Status], now: float) -> None:
        if not self._unchecked:
            self._unchecked = list(statuses)
            self._logged = {name: health for name, health in self._logged.items() if name in statuses}
        deadline = time.monotonic() + _SECONDS_A_CHECK
        while self._unchecked and time.monotonic() < deadline:
            if status := statuses.get(self._unchecked.pop()):
                self._note(status, now)

    def _note(self, status: Status, now: float) -> None:
        name, latest = status.stream, status.latest
        try:
            verdict = judge(status, {"outlook": section_of(latest, "outlook") if latest else None}, now)
        except Exception:
            logs.exception("a stream's health could not be judged", stream=name)
            return
        if verdict.health != (before := self._logged.get(name, "learning")):
            self._logged[name] = verdict.health
            if verdict.reason is None:
                logs.info("stream is ok", stream=name, was=before)
            else:
                logs.warning(
                    "stream is not ok", stream=name, health=verdict.health, was=before, reason=verdict.reason
                )
