"""How far a followed file has been sent, kept in a small JSON file for the next start."""

import hashlib
import json
import os
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Self

from streamfit.support.errors import InputError

_VERSION = 1


class Place(NamedTuple):
    """The end of a line. The bytes before it identify its file, under whatever name rotation gives it."""

    offset: int
    checked_bytes: int
    digest: str

    @classmethod
    def after(cls, last_bytes: bytes, offset: int) -> Self:
        return cls(offset, len(last_bytes), hashlib.sha256(last_bytes).hexdigest())

    def is_in(self, descriptor: int) -> bool:
        found = os.pread(descriptor, self.checked_bytes, self.offset - self.checked_bytes)
        return self == self.after(found, self.offset)


@dataclass
class Position:
    """Everything before `places` has been sent, and of each stream so many events `beyond` them."""

    places: list[Place] = field(default_factory=list)  # oldest file first
    beyond: Counter[str] = field(default_factory=Counter)

    @classmethod
    def load(cls, path: Path) -> Self | None:
        """None if there is no such file yet."""
        try:
            saved = json.loads(path.read_bytes())
            if saved["version"] != _VERSION:
                raise ValueError(f"its version is {saved['version']!r}")
            places = [Place(int(offset), int(size), str(digest)) for offset, size, digest in saved["places"]]
            beyond = Counter({stream: int(count) for stream, count in saved["beyond"].items()})
            if +beyond != beyond or not all(0 < place.checked_bytes <= place.offset for place in places):
                raise ValueError("a number is out of range")
        except FileNotFoundError:
            return None
        except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
            raise InputError(f"{path} is not a position that this streamfit can read ({error})") from None
        return cls(places, beyond)

    def save(self, path: Path) -> None:
        draft = path.with_name(f"{path.name}.new")
        draft.write_text(json.dumps({"version": _VERSION, "places": self.places, "beyond": +self.beyond}))
        draft.replace(path)
