"""The options that ask about the queue that a stream feeds."""

from dataclasses import dataclass
from typing import Annotated, Any

from typer import Option

from streamfit.cli.options import OptionGroup
from streamfit.support.errors import InputError


@dataclass(frozen=True)
class QueueOptions(OptionGroup):
    service_rate: Annotated[
        float | None, Option(metavar="MU", help="Give the waits at one server of this rate, per second.")
    ] = None
    wait_target: Annotated[
        str | None,
        Option(metavar="DURATION", help="Give the smallest service rate that keeps waits under this."),
    ] = None
    wait_probability: Annotated[
        float | None,
        Option(metavar="P", help="The share of waits that may pass the target.", show_default="0.01"),
    ] = None

    def complete(self) -> dict[str, Any]:
        """As `given`, for a command that has no other source of settings."""
        if self.wait_probability is not None and self.wait_target is None:
            raise InputError("--wait-probability needs --wait-target")
        return self.given()
