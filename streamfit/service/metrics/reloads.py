"""The record of reloads. Like the signal that asks for them, it belongs to the process."""

from dataclasses import dataclass


@dataclass
class Reloads:
    applied: int = 0
    failed: int = 0
    last_succeeded: bool = True
    awaiting_restart: int = 0  # settings whose new values are not in force


RELOADS = Reloads()
