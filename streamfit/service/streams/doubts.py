"""Whether an update's rate, forecast and advice can be squared with the plain count of what arrived."""

import math

from streamfit.service.streams.plain_count import Counted
from streamfit.support.arrays import Document
from streamfit.tracking.update import Update, section_of

# A steady stream's rate may be this share from its level while it follows a shift, and otherwise this.
_SHIFTED_ERROR, _ERROR = 0.5, 0.15
# A bin below this share of the level is a disturbance too: an outage, which the tracker may have learned.
_OUTAGE_SHARE = 2 / 3
# A level from few arrivals may itself be this many standard deviations off. So after a disturbance the rate
# must be nearer to it, to be within the promised error of the truth, but no nearer than the least error.
_LEVEL_DEVIATIONS, _PROMISED_ERROR, _LEAST_ERROR = 3.0, 0.2, 0.05
# Any other figure may be this factor beyond the most, or the least, that the count could explain.
_FACTOR = 3.0
# After a disturbance, a steady stream's advice may be this factor above what Poisson arrivals need.
_ADVICE_FACTOR = 1.7


def doubt_about(update: Update, counted: Counted, is_incident: bool, is_disturbed: bool) -> str | None:
    """A sentence on the first figure that the count does not bear out.

    In an incident the figures move before the count can, so they are only checked for being far too high.
    """
    headline, outlook = section_of(update, "headline"), section_of(update, "outlook") or {}
    advice = headline.get("capacity") or {}
    # A long fault can make a steady stream look unsteady.
    level = counted.level if (counted.is_steady or is_disturbed) and not is_incident else None
    # Even so, a stream that was lately steady has no unseen bursts to explain a rate above its highest bin.
    most_over = _FACTOR if counted.level is None or is_incident else 1 + _SHIFTED_ERROR
    low, high = 0.0 if is_incident else counted.lowest / _FACTOR, counted.highest * most_over
    least_forecast = least_advice = 0.0
    most_forecast = _FACTOR * _peak(counted, outlook.get("horizon"))
    most_advice = _FACTOR * _needed(_peak(counted, advice.get("wait_target")), advice)
    arriving = f"{counted.lowest:.3g} to {counted.highest:.3g}"
    if level is not None:
        slower, faster = sorted((level, counted.open_rate or level))
        error = _SHIFTED_ERROR if counted.has_shifted else _ERROR
        low, high, arriving = slower * (1 - error), faster * (1 + error), f"{level:.3g}"
        # One bin may be partly of a fault, so the one before must agree.
        slower, faster = sorted((level, level if counted.level_before is None else counted.level_before))
        faster = max(faster, counted.open_rate or 0.0)  # as when a stalled sender has just come back
        if is_disturbed or counted.lowest <= _OUTAGE_SHARE * faster:
            chance = _LEVEL_DEVIATIONS / math.sqrt(max(counted.level_arrivals, 1))
            error = min(max(_PROMISED_ERROR - chance, _LEAST_ERROR), _ERROR)
            low, high = faster * (1 - error), slower * (1 + error)
            if faster > slower * (1 + error):
                arriving = f"{slower:.3g} to {faster:.3g}"
            least_forecast, most_forecast = slower / _FACTOR, faster * _FACTOR
            # A pool keeps spare servers for a level that moves, which is wrong only if a fault moved it.
            has_moved = counted.has_shifted and not is_disturbed and "model_servers" in advice
            least_advice = low
            most_advice = (_FACTOR if has_moved else _ADVICE_FACTOR) * _needed(faster, advice)
    # The advice is for each server where their number is given.
    pool = 1 if "model_servers" in advice else advice.get("servers") or 1
    for name, rate, least, most in [
        ("The model's rate is", headline.get("rate"), low, high),
        ("The forecast is", outlook.get("rate"), least_forecast, most_forecast),
        (
            "The advice is to serve",
            pool * (advice.get("service_rate") or 0) or None,
            least_advice,
            most_advice,
        ),
    ]:
        if rate is not None and not least <= rate <= most:
            return f"{name} {rate:.3g} events a second, but {arriving} a second have lately arrived."
    return None


def _peak(counted: Counted, seconds: float | None) -> float:
    """The highest rate over this long, had a whole bin come at once."""
    seconds = max(seconds or 0.0, counted.interval)
    return max(counted.highest, counted.most_arrivals / seconds) if seconds else math.inf


def _needed(rate: float, advice: Document) -> float:
    """About the total service rate that Poisson arrivals need (M/M/1), and one server to round up."""
    if not advice.get("wait_target") or not advice.get("service_rate"):
        return math.inf
    one_server = advice["service_rate"] / advice["servers"] if "model_servers" in advice else 0.0
    return float(rate + max(-math.log(advice["wait_probability"]) / advice["wait_target"], one_server))
