"""What is stored of a tracker at a checkpoint, and the tracker that comes back from it."""

from streamfit.tracking.core import TrackerCore
from streamfit.tracking.settings import TrackerSettings


def changes_of(tracker: TrackerCore) -> bytes:
    return tracker.snapshot()


def restored_from(data: bytes, settings: TrackerSettings) -> TrackerCore:
    return TrackerCore.restore(data, settings)
