"""gzip, xz, bzip2 and zstd, unpacked as they arrive."""

import bz2
import gzip
import lzma
import re
import sys
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO, cast

from streamfit.formats.containers.chunks import CHUNK_BYTES, ChunkReader, chunks_of
from streamfit.formats.containers.limits import damage_named

# A header says how much memory its window takes. This allows `xz -9` and `zstd --long=30`.
_WINDOW_BITS = 30
_SIGNATURES = {
    "gzip": re.compile(rb"\x1f\x8b"),
    "xz": re.compile(rb"\xfd7zXZ"),
    "bzip2": re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)"),
    # pzstd starts with a skippable frame.
    "zstd": re.compile(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18"),
}


def compression_of(head: bytes) -> str | None:
    return next((name for name, signature in _SIGNATURES.items() if signature.match(head)), None)


def decompressed(compression: str, chunks: Iterator[bytes]) -> Iterator[bytes]:
    with damage_named(compression):
        if compression == "gzip":
            with gzip.GzipFile(fileobj=cast(BinaryIO, ChunkReader(chunks))) as file:
                yield from chunks_of(file)
        else:
            yield from _streams({"xz": _xz, "bzip2": bz2.BZ2Decompressor, "zstd": _zstd}[compression], chunks)


def _streams(new_decompressor: Callable[[], Any], chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Streams laid end to end. `LZMAFile` and `BZ2File` would stop in silence at a damaged later one."""
    decompressor = None
    for data in chunks:
        while data or (decompressor and not decompressor.needs_input):
            if decompressor is None:
                if not (data := data.lstrip(b"\0")):  # padding
                    break
                decompressor = new_decompressor()
            if unpacked := decompressor.decompress(data, CHUNK_BYTES):
                yield unpacked
            data = b""
            if decompressor.eof:
                data, decompressor = decompressor.unused_data, None
    if decompressor:
        raise EOFError("its end is missing")


def _xz() -> lzma.LZMADecompressor:
    return lzma.LZMADecompressor(lzma.FORMAT_XZ, memlimit=1 << _WINDOW_BITS)


def _zstd() -> Any:
    if sys.version_info >= (3, 14):
        from compression import zstd
    else:
        from backports import zstd
    return zstd.ZstdDecompressor(options={zstd.DecompressionParameter.window_log_max: _WINDOW_BITS})
