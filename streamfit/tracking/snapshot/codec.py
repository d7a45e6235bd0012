"""Turning declared state (see `support/state.py`) into a document of JSON values and arrays, and back.

Both directions follow the type annotations alone, so a snapshot can name no class and run no code.
"""

import json
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass, replace
from functools import lru_cache
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, NamedTuple, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

from streamfit.estimation.families import family_of
from streamfit.events.record import Events, unmarked
from streamfit.model.chain import Model
from streamfit.model.erlang import ErlangFamily, erlang_family
from streamfit.model.family import Family
from streamfit.support.arrays import Codes, Document, Floats
from streamfit.support.state import FROM_SETTINGS, SIGNED

T = TypeVar("T")


class Codec(NamedTuple):
    write: Callable[[Any], Any]
    # From what is stored, and the value that a new stream has there, if it has one.
    read: Callable[[Any, Any], Any]


def encode(state: object) -> Document:
    return dict(_codec(type(state)).write(state))


def decode(stored: object, fresh: T, name: str) -> T:
    """`fresh` with the stored values. A `ValueError` gives the path to one that is not as declared."""
    try:
        return _codec(type(fresh)).read(stored, fresh)  # type: ignore[no-any-return]
    except ValueError as error:
        raise ValueError(f"{name}{error}") from None


_CODECS: dict[Any, Codec] = {}


def _codec(hint: Any) -> Codec:
    if hint not in _CODECS:
        _CODECS[hint] = _new_codec(hint)
    return _CODECS[hint]


def _new_codec(hint: Any) -> Codec:
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is Annotated:
        return _integer(-(2**63)) if arguments[1] == SIGNED else _record(arguments[1], arguments[0] is bytes)
    if origin in (Union, UnionType):
        return _union(arguments)
    if origin is Literal:
        return _scalar(lambda value: value in arguments, f"one of {arguments}")
    if origin is np.ndarray:
        return _array(np.dtype(get_args(arguments[1])[0]))
    if origin is Counter:
        return Codec(lambda counts: dict(sorted((+counts).items())), _read_counts)
    if origin in (list, tuple, Sequence):
        return _items(arguments, list if origin is list else tuple)
    return _fields(hint)


def _scalar(
    holds: Callable[[Any], bool], expected: str, convert: Callable[[Any], Any] = lambda x: x
) -> Codec:
    def read(stored: Any, _: Any) -> Any:
        if not holds(stored):
            raise ValueError(f" is not {expected}")
        return convert(stored)

    return Codec(convert, read)


def _of_type(kind: type, expected: str) -> Codec:
    return _scalar(lambda value: type(value) is kind, expected, kind)


def _integer(least: int) -> Codec:
    return _scalar(lambda value: type(value) is int and least <= value < 2**63, "an integer in range", int)


def _array(dtype: np.dtype[Any]) -> Codec:
    return _scalar(
        lambda value: isinstance(value, np.ndarray) and value.dtype == dtype, f"an array of {dtype}"
    )


def _within(key: object, read: Callable[[Any, Any], T], stored: Any, fresh: Any = None) -> T:
    try:
        return read(stored, fresh)
    except ValueError as error:
        raise ValueError(f".{key}{error}") from None


def _known_keys(stored: Any, known: Any) -> Document:
    if type(stored) is not dict:
        raise ValueError(" is not an object")
    if unknown := stored.keys() - known:
        raise ValueError(f" has {min(unknown)!r}, which only a newer streamfit could have written")
    return stored


def _read_counts(stored: Any, _: Any) -> Counter[str]:
    counts = _known_keys(stored, stored)
    return Counter({name: _within(name, _codec(int).read, count) for name, count in counts.items()})


def _union(hints: tuple[Any, ...]) -> Codec:
    """With a choice of classes, the value is stored under its class's name in lower case."""
    if len(kinds := [hint for hint in hints if hint is not NoneType]) == 1:
        write, read = _codec(kinds[0])
    else:
        named = {kind.__name__.lower(): _codec(kind) for kind in kinds}

        def write(value: Any) -> Any:
            return {type(value).__name__.lower(): encode(value)}

        def read(stored: Any, _: Any) -> Any:
            ((name, value),) = _known_keys(stored, named).items()
            return _within(name, named[name].read, value)

    return Codec(
        lambda value: None if value is None else write(value),
        lambda stored, fresh: None if stored is None else read(stored, fresh),
    )


def _items(hints: tuple[Any, ...], collect: Callable[[Any], Any]) -> Codec:
    """A list or tuple of any length, or a tuple with a type for each item."""
    codecs = [_codec(hint) for hint in hints if hint is not Ellipsis]

    def paired(items: Any) -> Any:
        return zip(codecs * len(items) if len(codecs) == 1 else codecs, items, strict=True)

    def read(stored: Any, _: Any) -> Any:
        if type(stored) is not list or len(codecs) not in (1, len(stored)):
            raise ValueError(" is not a list of the right length")
        return collect(_within(row, codec.read, item) for row, (codec, item) in enumerate(paired(stored)))

    return Codec(lambda items: [codec.write(item) for codec, item in paired(items)], read)


def _record(dtype: np.dtype[Any], is_bytes: bool) -> Codec:
    names = dtype.names or ()

    def write(value: Any) -> Document:
        row = (np.frombuffer(value, dtype) if is_bytes else value)[0]
        return dict(zip(names, row.item(), strict=True))

    def read(stored: Any, fresh: Any) -> Any:
        records = np.frombuffer(bytearray(fresh or dtype.itemsize), dtype) if is_bytes else fresh.copy()
        for name, value in _known_keys(stored, names).items():
            given, declared = np.asarray(value), dtype[name]
            if (given.dtype.kind, given.shape) != (declared.base.kind, declared.shape):
                raise ValueError(f".{name} is not of the type {declared}")
            records[name] = given
        return records.tobytes() if is_bytes else records

    return Codec(write, read)


def _fields(kind: Any) -> Codec:
    hints = get_type_hints(kind, include_extras=True)
    names = [field.name for field in fields(kind)] if is_dataclass(kind) else kind._fields
    stored_names = [name for name in names if FROM_SETTINGS not in getattr(hints[name], "__metadata__", ())]
    codecs = {name: _codec(hints[name]) for name in stored_names}

    def write(value: Any) -> Document:
        value = value.compacted() if hasattr(value, "compacted") else value
        return {name: codec.write(getattr(value, name)) for name, codec in codecs.items()}

    def read(stored: Any, fresh: Any) -> Any:
        values = {
            name: _within(name, codecs[name].read, value, getattr(fresh, name, None))
            for name, value in _known_keys(stored, codecs).items()
        }
        try:
            if fresh is None:
                state = kind(**values)
            else:
                state = replace(fresh, **values) if is_dataclass(kind) else fresh._replace(**values)
            if hasattr(state, "check"):
                state.check()
        except (TypeError, ValueError) as error:
            raise ValueError(f": {error}") from None
        return state

    return Codec(write, read)


class _Marked(NamedTuple):
    gaps: Floats
    marks: Codes
    labels: tuple[str, ...]
    form: Literal["times", "counts"]
    dead_time: float


def _write_events(events: Events) -> Any:
    """A window has about a hundred parts, and most are of plain arrivals, which are stored as their gaps."""
    return events.gaps if events.marks is None else _codec(_Marked).write(events)


def _read_events(stored: Any, _: Any) -> Events:
    if isinstance(stored, dict):
        return Events(*_codec(_Marked).read(stored, None))
    return unmarked(_codec(Floats).read(stored, None))


def _write_family(family: Family) -> Document:
    return (
        {"stages": family.stages.tolist()}
        if isinstance(family, ErlangFamily)
        else family.pattern.to_document()
    )


def _read_family(stored: Any, _: Any) -> Family:
    if "stages" in stored:
        return erlang_family(_codec(tuple[int, ...]).read(stored["stages"], None))
    return _family_with(json.dumps(stored))


@lru_cache
def _family_with(pattern: str) -> Family:
    """Most streams have the same pattern, and checking one is slow."""
    return family_of(Model.from_document(json.loads(pattern)))


_CODECS |= {
    bool: _of_type(bool, "true or false"),
    str: _of_type(str, "text"),
    int: _integer(0),
    float: _scalar(lambda value: type(value) in (int, float), "a number", float),
    Events: Codec(_write_events, _read_events),
    Family: Codec(_write_family, _read_family),
}
