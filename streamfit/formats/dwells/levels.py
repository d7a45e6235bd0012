"""From the amplitudes of an idealised record to its states, with an eye for double openings."""

import numpy as np
from numpy.typing import NDArray

from streamfit.formats.charsets import Warn
from streamfit.formats.tables.reader import Texts
from streamfit.support.arrays import Flags, Floats
from streamfit.support.errors import InputError

# In single-channel amplitudes: clear of the scatter of one channel's, and of two channels' too.
_DOUBLE_FROM = 1.7
# Of the open time. Brief openings with ill-fitted amplitudes take under a tenth of this in real records.
_MOST_MERGED = 1e-3


def states_of(
    amplitudes: NDArray[np.int16], durations: Floats, usable: Flags, double_openings: str | None, warn: Warn
) -> Texts:
    """`0` for shut and `1` for open, or the number of open channels if `double_openings` is "levels"."""
    sizes, states = abs(amplitudes.astype(np.float64)), np.where(amplitudes == 0, "0", "1")
    is_open = usable & (sizes > 0) & (durations > 0)
    # Channels open one at a time, so the level after a shut interval is one channel's, however rare it is.
    is_single = is_open & np.append(False, sizes[:-1] == 0)
    if not is_single.any():
        return states
    channels = sizes / _weighted_median(sizes[is_single], durations[is_single])
    # For the same reason, a large opening with a shut interval on each side is one channel's.
    adjoins_opening = np.append(False, sizes[:-1] > 0) | np.append(sizes[1:] > 0, False)
    if not (is_double := is_open & adjoins_opening & (channels > _DOUBLE_FROM)).any():
        return states
    share = durations[is_double].sum() / durations[is_open].sum()
    found = (
        f"{is_double.sum():,} interval(s), {100 * share:.2g}% of the open time, look like double openings, "
        f"at over {_DOUBLE_FROM} times one channel's amplitude"
    )
    if double_openings == "levels":
        warn(f"{found}; each state is the number of open channels")
        return np.where(is_double, np.rint(channels).astype(np.int64).astype(np.str_), states)
    if double_openings is None and share > _MOST_MERGED:
        raise InputError(
            f"{found}; as single openings they would give wrong rates. Give --double-openings levels and a "
            "scheme with the labels 0, 1, 2 for the number of open channels, or --double-openings merge if "
            "they are one channel's conductance levels"
        )
    warn(f"{found}; they were taken as single openings")
    return states


def _weighted_median(values: Floats, weights: Floats) -> float:
    order = np.argsort(values)
    below = weights[order].cumsum()
    return float(values[order][np.searchsorted(below, below[-1] / 2)])
