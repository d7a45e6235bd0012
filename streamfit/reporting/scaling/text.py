"""The backtest's table and verdict in words."""

from streamfit.batch.scaling import ScalingBacktest
from streamfit.support.durations import format_duration

HEADINGS = ("", "late", "server-hours", "most servers", "resizes an hour")
_RESULTS = {"held": "met", "close": "just missed", "failed": "missed"}


def title(found: ScalingBacktest) -> str:
    target, startup = (
        _time(float(each or 0)) for each in (found.settings.wait_target, found.settings.startup_time)
    )
    service = _time(found.service_time)
    return (
        f"Waits over {target} are late. Requests take {service} on average, and servers {startup} to start."
    )


def scored_text(found: ScalingBacktest) -> str:
    return (
        f"Scored on {found.scored_requests:,} requests over {_time(found.scored_seconds)}, "
        "after the first tenth of the file."
    )


def pool_names(found: ScalingBacktest) -> dict[str, str]:
    return {
        "advice": "streamfit's advice",
        "fixed": "best fixed pool",
        "autoscaler": f"autoscaler at {_share(found.utilisation)}",
    }


def rows(found: ScalingBacktest) -> list[tuple[str, ...]]:
    return [
        (
            name,
            _share((figures := found.figures(pool))["late"]),
            f"{figures['server_hours']:,.{0 if figures['server_hours'] >= 100 else 2}f}",
            f"{figures['most_servers']:,}",
            f"{figures['resizes_per_hour']:.1f}",
        )
        for pool, name in pool_names(found).items()
    ]


def verdict(found: ScalingBacktest) -> list[str]:
    """A headline, and the sentences that explain it."""
    advice, allowed = found.figures("advice"), found.settings.wait_probability
    late = _share(advice["late"])
    if late == _share(allowed) and advice["late"] > allowed:
        late = f"a little over {late}"
    if found.outcome == "unknown":
        requests, seconds = found.least_to_tell
        return [
            "This file is too short to tell whether the advice meets the target.",
            f"That takes at least {requests:,} scored requests, over at least {_time(seconds)}.",
        ]
    result = _RESULTS[found.outcome]
    sentences = [
        f"The advice would have {result} the target: {late} late, where {_share(allowed)} is allowed."
    ]
    for pool, name in (("fixed", "the best fixed pool"), ("autoscaler", "the autoscaler")):
        rival = found.figures(pool)
        change = round(100 * (advice["server_hours"] / rival["server_hours"] - 1))
        cost = f"{abs(change)}% {'more' if change > 0 else 'less'} than" if change else "about the same as"
        result = "met" if rival["late"] <= allowed else "missed"
        sentences.append(f"It costs {cost} {name}, which {result} the target.")
    if found.outcome != "held" and advice["most_servers"] == found.settings.max_servers:
        sentences.append("The advice was held down by --max-servers.")
    return sentences


def _share(share: float) -> str:
    percent = 100 * share
    return (
        f"{percent:.0f}%"
        if percent >= 10
        else f"{round(percent, 4):.2g}%"
        if percent < 1
        else f"{percent:.3g}%"
    )


def _time(seconds: float) -> str:
    return format_duration(seconds) if seconds else "0 s"
