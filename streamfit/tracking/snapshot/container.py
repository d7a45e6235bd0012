"""A snapshot's bytes: a signature line, then zlib of a JSON header, a NUL byte and the raw arrays.

From version 2 the header is {"arrays": [[type, shape], ...], "tracker": {...}}. The arrays follow end to end,
little-endian, and the tracker refers to each as {"array": index}. `layout` says what the tracker holds.
"""

import json
import math
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamfit.support.arrays import Document
from streamfit.support.errors import InputError

VERSION = 3
_SIGNATURE = b"streamfit.tracker/"
_ARRAY_TYPES = {code: (np.dtype(code), np.dtype(code[1:])) for code in ("<f8", "<f4", "<i8", "<i4", "|b1")}
# Huffman coding spends at least a bit on each byte, so no real snapshot unpacks to more than this.
_MOST_EXPANSION, _SPARE_BYTES = 8, 1 << 20


def pack(tracker: Document) -> bytes:
    """The bytes of a document that may hold arrays. One that appears twice is stored once."""
    indices: dict[int, int] = {}
    arrays: list[NDArray[Any]] = []

    def stored(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if id(value) not in indices:
            indices[id(value)] = len(arrays)
            arrays.append(value.astype(value.dtype.newbyteorder("<"), copy=False))
        return {"array": indices[id(value)]}

    body = json.dumps(tracker, separators=(",", ":"), default=stored)
    table = json.dumps([[array.dtype.str, array.shape] for array in arrays], separators=(",", ":"))
    parts = [f'{{"arrays":{table},"tracker":{body}}}\0'.encode(), *(array.tobytes() for array in arrays)]
    # Gaps are nearly random, so searching them for repeats would only cost time.
    packer = zlib.compressobj(1, strategy=zlib.Z_HUFFMAN_ONLY)
    return b"%b%d\n%b%b" % (_SIGNATURE, VERSION, packer.compress(b"".join(parts)), packer.flush())


def version_of(data: bytes) -> int:
    """The version of a snapshot that this release can read."""
    if not isinstance(data, bytes | bytearray | memoryview):
        raise InputError(f"a snapshot is bytes, not {type(data).__name__}")
    signature = bytes(data[:40]).partition(b"\n")[0]
    for version in range(1, VERSION + 1):
        if signature == b"%b%d" % (_SIGNATURE, version):
            return version
    if signature.startswith(_SIGNATURE):
        raise InputError(f"the snapshot is {signature.decode(errors='replace')}, from a newer streamfit")
    raise InputError("this is not a tracker snapshot")


def header_and_payload(data: bytes) -> tuple[Any, bytes]:
    """Of a snapshot of any version."""
    unpacker = zlib.decompressobj()
    whole = unpacker.decompress(bytes(data).partition(b"\n")[2], _MOST_EXPANSION * len(data) + _SPARE_BYTES)
    if not unpacker.eof:
        raise ValueError(
            "it unpacks to more than a snapshot can" if unpacker.unconsumed_tail else "it is cut short"
        )
    text, _, payload = whole.partition(b"\0")
    return json.loads(text), payload


def array_at(payload: bytes, offset: int, type_code: str, shape: list[int]) -> NDArray[Any]:
    if type_code not in _ARRAY_TYPES or not all(type(length) is int and length >= 0 for length in shape):
        raise ValueError("an array has an unknown type or shape")
    stored, native = _ARRAY_TYPES[type_code]
    array = np.frombuffer(payload, stored, math.prod(shape), offset).astype(native)
    return array if len(shape) == 1 else array.reshape(shape)


def unpack(data: bytes) -> Any:
    """The document that `pack` was given."""
    (header, payload), arrays, offset = header_and_payload(data), [], 0
    for type_code, shape in header["arrays"]:
        arrays.append(array_at(payload, offset, type_code, shape))
        offset += arrays[-1].nbytes
    if offset != len(payload):
        raise ValueError("its arrays do not fill it")
    return _with_arrays(header["tracker"], arrays)


def _with_arrays(value: Any, arrays: list[NDArray[Any]]) -> Any:
    if type(value) is list:
        return [_with_arrays(item, arrays) for item in value]
    if type(value) is not dict:
        return value
    if len(value) == 1 and "array" in value:
        return arrays[value["array"]]
    # Settings hold no arrays, but may have a label of that name.
    return {key: item if key == "settings" else _with_arrays(item, arrays) for key, item in value.items()}
