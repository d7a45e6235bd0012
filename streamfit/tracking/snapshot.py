"""A tracker as bytes: a signature line, then zlib of a JSON header, a NUL byte and the raw arrays.

Arrays are little-endian, and the header refers to each as {"array": [type, shape, offset]}. The header's
other keys are the names and fields of `STORED_CLASSES`. So a new field needs a default, and any other change
to them needs a new version here, with a migration. tests/test_samples.py holds a sample of each.
"""

import json
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from streamfit.clock.buffer import ReorderBuffer
from streamfit.clock.cleaning import Cleaner
from streamfit.clock.marks import MarkReader
from streamfit.clock.outages import OutageFinder
from streamfit.clock.ties import Spreader
from streamfit.estimation.families import family_of
from streamfit.estimation.online.plain import Gains, Plain
from streamfit.estimation.online.scaled import Scaled
from streamfit.events.record import Events
from streamfit.events.stamps import Stamps
from streamfit.model.chain import Model
from streamfit.model.family import Family
from streamfit.support.errors import InputError
from streamfit.tracking.details import Picture
from streamfit.tracking.identities import Identities
from streamfit.tracking.learner import Learner
from streamfit.tracking.regime import Regime
from streamfit.tracking.scores import Scores
from streamfit.tracking.settings import TrackerSettings
from streamfit.tracking.stages import Stages
from streamfit.tracking.window import Window

FORMAT = "streamfit.tracker/1"

STORED_CLASSES: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        Cleaner, Events, Gains, Identities, Learner, MarkReader, OutageFinder, Picture, Plain, Regime,
        ReorderBuffer, Scaled, Scores, Spreader, Stages, Stamps, TrackerSettings, Window,
    )
}  # fmt: skip
_ARRAY_TYPES = ("<f8", "<i8", "<i4", "|b1")
_DAMAGE = (zlib.error, ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError)


def pack(parts: Mapping[str, Any]) -> bytes:
    writer = _Writer()
    text = json.dumps({key: writer.encode(value) for key, value in parts.items()}, separators=(",", ":"))
    # Gaps are nearly random, so searching them for repeats would only cost time.
    packer = zlib.compressobj(1, strategy=zlib.Z_HUFFMAN_ONLY)
    body = packer.compress(b"".join([text.encode(), b"\0", *writer.arrays])) + packer.flush()
    return FORMAT.encode() + b"\n" + body


@contextmanager
def unpacked(data: bytes) -> Iterator[dict[str, Any]]:
    """What `pack` was given. A failure to use it, within the context, also counts as damage."""
    if not isinstance(data, bytes | bytearray | memoryview):
        raise InputError(f"a snapshot is bytes, not {type(data).__name__}")
    signature, _, packed = bytes(data).partition(b"\n")
    if signature != FORMAT.encode():
        if signature.startswith(b"streamfit.tracker/"):
            name = signature[:40].decode(errors="replace")
            raise InputError(f"the snapshot is {name}, from a newer streamfit")
        raise InputError("this is not a tracker snapshot")
    try:
        text, _, arrays = zlib.decompress(packed).partition(b"\0")
        reader = _Reader(arrays)
        yield {key: reader.decode(value) for key, value in json.loads(text).items()}
    except _DAMAGE as error:
        raise InputError(f"the snapshot is damaged: {error}") from None


class _Writer:
    def __init__(self) -> None:
        self.arrays: list[bytes] = []
        self._offset = 0
        self._written: dict[int, tuple[Any, int]] = {}

    def encode(self, value: Any) -> Any:
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, np.ndarray):
            little = value.astype(value.dtype.newbyteorder("<"), copy=False)
            self.arrays.append(little.tobytes())
            self._offset += little.nbytes
            return {"array": [little.dtype.str, little.shape, self._offset - little.nbytes]}
        if isinstance(value, dict):
            return {"map": {key: self.encode(item) for key, item in value.items()}}
        if type(value) in (list, tuple):
            return {type(value).__name__: [self.encode(item) for item in value]}
        # The latest update shares its window with the live state, and should not store it again.
        if id(value) in self._written:
            return {"same": self._written[id(value)][1]}
        encoded = self._encode_object(value)
        self._written[id(value)] = (value, len(self._written))
        return encoded

    def _encode_object(self, value: Any) -> Any:
        if isinstance(value, Family):
            return {"Family": value.pattern.to_document()}
        if isinstance(value, Model):
            return {"Model": value.to_document()}
        names = [field.name for field in fields(value)] if is_dataclass(value) else value._fields
        return {type(value).__name__: {name: self.encode(getattr(value, name)) for name in names}}


class _Reader:
    def __init__(self, arrays: bytes) -> None:
        self._arrays = arrays
        self._read: list[Any] = []

    def decode(self, value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        ((tag, body),) = value.items()
        if tag == "array":
            kind, shape, offset = body
            count = int(np.prod(shape))
            array = np.frombuffer(self._arrays, _ARRAY_TYPES[_ARRAY_TYPES.index(kind)], count, offset)
            return array.astype(array.dtype.newbyteorder("=")).reshape(shape)
        if tag == "map":
            return {key: self.decode(item) for key, item in body.items()}
        if tag in ("list", "tuple"):
            return (list if tag == "list" else tuple)(map(self.decode, body))
        if tag == "same":
            return self._read[body]
        if tag in ("Model", "Family"):
            model = Model.from_document(body)
            self._read.append(model if tag == "Model" else family_of(model))
        else:
            self._read.append(STORED_CLASSES[tag](**{name: self.decode(item) for name, item in body.items()}))
        return self._read[-1]
