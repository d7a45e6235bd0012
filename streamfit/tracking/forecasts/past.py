"""A stream's rate in each hour of the last five weeks, and what that says of the hours to come."""

from dataclasses import dataclass, field
from datetime import datetime
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from streamfit.events.zones import find_zone
from streamfit.support.arrays import Floats, Integers
from streamfit.support.caching import computed_once
from streamfit.support.state import FromSettings, Time, require
from streamfit.tracking.forecasts.seasons import DAY, WEEK, WEEKS, Seasons

HOUR = 3600 * 10**9
MOST_HOURS = WEEKS * WEEK


@dataclass(frozen=True, eq=False)
class Past:
    """Every forecast over hours is worked out from these rates alone, so they are all that is stored."""

    timezone: FromSettings[str]
    end: Time = 0  # of the last hour
    rates: NDArray[np.float32] = field(default_factory=lambda: np.empty(0, np.float32))  # NaN if not observed

    def check(self) -> None:
        is_sound = self.rates.ndim == 1 and not ((self.rates < 0) | (self.rates == np.inf)).any()
        require(is_sound and len(self.rates) <= MOST_HOURS, "a few weeks of rates")

    def seasons(self, hours: int) -> tuple[Seasons, list[int]] | None:
        """None if no hour is known. With it comes the lead in local time of each of the next hours."""
        if not (known := np.flatnonzero(~np.isnan(self.rates))).size:
            return None
        rates = self.rates[known[0] :]
        local = _local_hours(self.timezone, self.end - len(rates) * HOUR, len(rates) + hours)
        # Where daylight saving skips an hour it is unobserved, and where it repeats one the later counts.
        by_local_hour = np.full(local[: len(rates)].max() + 1, np.nan)
        by_local_hour[local[: len(rates)]] = rates
        if np.isnan(by_local_hour).all():
            return None
        return Seasons(by_local_hour), np.maximum(local[len(rates) :] + 1 - len(by_local_hour), 1).tolist()

    def totals_ahead(self, hours: int) -> Floats | None:
        """The events expected by now and by the end of each of the next hours."""
        if hours not in self._totals:
            found = self.seasons(hours)
            roots = found[0].roots(found[1]) if found and found[0].has_record else None
            self._totals[hours] = None if roots is None else np.append(0, 3600 * roots**2).cumsum()
        return self._totals[hours]

    @computed_once
    def _totals(self) -> dict[int, Floats | None]:
        return {}

    @property
    def usual(self) -> Floats | None:
        """The typical, highest and lowest usual rate in each hour of the next day. It takes a day."""
        if len(self.rates) < DAY or not (found := self.seasons(DAY)):
            return None
        return np.asarray(found[0].usual()[:, np.array(found[1]) - 1] ** 2)

    def typical_week(self) -> Floats | None:
        """The typical rate in each hour of the next week."""
        if len(self.rates) < DAY or not (found := self.seasons(WEEK)):
            return None
        return np.asarray(found[0].typical()[(np.array(found[1]) - 1) % WEEK] ** 2)


def _local_hours(timezone: str, start: int, count: int) -> Integers:
    """For so many hours from this time, the hours that a local clock has counted since."""
    if timezone == "UTC":
        return np.arange(count)
    offsets = np.array([_offset(timezone, start // HOUR + hour) for hour in range(count)])
    return np.asarray(
        np.maximum(np.arange(count) + np.rint((offsets - offsets[0]) / 3600).astype(np.int64), 0)
    )


@lru_cache(maxsize=1 << 14)
def _offset(timezone: str, hour: int) -> float:
    offset = datetime.fromtimestamp(max(hour, 0) * 3600, find_zone(timezone)).utcoffset()
    return offset.total_seconds() if offset else 0.0
