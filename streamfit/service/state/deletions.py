"""Deletions whose callers wait until they are saved."""

from collections.abc import Container
from concurrent.futures import Future


class Deletions:
    """Only the worker calls it. Each future says whether its deletion was saved."""

    def __init__(self) -> None:
        self.waiting: list[tuple[str, Future[bool]]] = []  # for the next checkpoint; any thread may look
        self._being_saved: list[tuple[str, Future[bool]]] = []

    def add(self, stream: str) -> Future[bool]:
        self.waiting.append((stream, saved := Future[bool]()))
        saved.set_running_or_notify_cancel()  # a caller that gives up cannot cancel it
        return saved

    def note_taken(self) -> None:
        """A checkpoint has taken the changes so far."""
        self._being_saved, self.waiting = self._being_saved + self.waiting, []

    def note_saved(self, streams: Container[str]) -> None:
        for stream, saved in self._being_saved:
            if stream in streams:
                saved.set_result(True)
        self._being_saved = [each for each in self._being_saved if not each[1].done()]

    def abandon(self) -> None:
        self.note_taken()
        while self._being_saved:
            self._being_saved.pop()[1].set_result(False)
