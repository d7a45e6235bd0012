"""`streamfit demo`: the real daemon, tracking a simulated stream whose truth is known."""

import math
import sys
from typing import TYPE_CHECKING, Annotated

from typer import Option

from streamfit.cli.options import Json
from streamfit.cli.terminal import progress_bar, show_json
from streamfit.support.errors import InputError

if TYPE_CHECKING:
    from streamfit.support.arrays import Document

_ROWS = 20
_FORECAST_WIDTH = 14
_COLUMNS = ("busy rate", "quiet rate", "busy>quiet", "quiet>busy")
_INTRODUCTION = """\
A simulated source switches unseen between a busy and a quiet phase, and halfway through it surges.
A real daemon gets only the event times, over TCP. It estimates the four rates (per second),
forecasts a range that should hold the next 10 seconds' rate four times in five, and reports incidents.
Watch it live at {url}/ (--seconds 120 gives you longer).
"""


def demo(
    seconds: Annotated[float, Option(metavar="N", help="How long to run, once the kernels are ready.")] = 20,
    json: Json = False,
) -> None:
    """Run the daemon on a simulated stream that changes, and show its estimates, forecast and incident."""
    import asyncio

    if not 0 < seconds < math.inf:
        raise InputError(f"--seconds must be a number above 0, not {seconds:g}")
    asyncio.run(_run(seconds, json))


async def _run(seconds: float, json: bool) -> None:
    from streamfit.cli.rendering import forecast_range, incident_text
    from streamfit.service import demonstration
    from streamfit.service.daemon import Daemon

    async with Daemon(demonstration.settings(seconds / _ROWS / 4)) as daemon:
        print("Loading the kernels; the first run compiles them, which takes longer.", file=sys.stderr)
        with progress_bar("Compiling"):
            await daemon.ready()
        url = f"http://{daemon.addresses['http']}"
        if not json:
            print(_INTRODUCTION.format(url=url))
            print(_line("events", "", _COLUMNS, "forecast"), flush=True)
        last_of: dict[int, Document] = {}
        part, had_incident = -1, False
        async for reading in demonstration.run(daemon, seconds):
            regime, new_part = reading["regime"], reading["events"] * _ROWS // demonstration.EVENTS
            update = reading["update"]
            incident = update["outlook"]["incident"]
            if not json:
                if regime not in last_of:
                    print(
                        "\n"
                        + _line("", "TRUTH", _figures(reading["truth"]), f"mean {reading['true_rate']:.0f}")
                    )
                if new_part > part or reading["reason"] in ("bootstrap", "change"):
                    note = "" if reading["reason"] == "step" else reading["reason"]
                    note = f"{forecast_range(update['outlook']):<{_FORECAST_WIDTH}}{note}"
                    print(_line(f"{reading['events']:,}", "estimate", _figures(reading["estimate"]), note))
                if bool(incident) != had_incident:
                    news = (
                        incident_text(incident, update["time"])
                        if incident
                        else "over: this level is now the usual"
                    )
                    print(f"{reading['events']:>8,}  INCIDENT  {news}")
                sys.stdout.flush()
            last_of[regime], part, had_incident = reading, new_part, bool(incident)
    if json:
        keys = ("events", "truth", "estimate", "update")
        show_json({"regimes": [{key: last[key] for key in keys} for last in last_of.values()]})
    else:
        last = last_of[max(last_of)]
        error = max(abs(last["estimate"][name] / rate - 1) for name, rate in last["truth"].items())
        print("\n" + _line("at end", "estimate", _figures(last["estimate"]), ""))
        print(_line("", "TRUTH", _figures(last["truth"]), ""))
        print(f"\nEvery estimate ended within {math.ceil(100 * error)}% of the truth.")
        if (exceeded := (last["update"]["outlook"]["exceeded"] or {}).get("0.9")) is not None:
            print(f"The rate passed the top of the forecast {exceeded:.0%} of the time; it aims for 10%.")
        print("For your own events: streamfit serve, then streamfit send FILE and streamfit watch.")


def _figures(rates: dict[str, float]) -> tuple[str, ...]:
    return tuple(f"{rate:,.2f}" for rate in rates.values())


def _line(events: str, kind: str, cells: tuple[str, ...], note: str) -> str:
    return f"{events:>8}  {kind:<8}{''.join(f'{cell:>12}' for cell in cells)}  {note}".rstrip()
