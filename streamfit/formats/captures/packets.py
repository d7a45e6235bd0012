"""Packet times from pcap and pcapng, exact to the nanosecond.

Only the record headers are read. dpkt's readers are not used, since they give floats, know one interface
and cannot follow a pipe.
"""

import struct
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from streamfit.events.stamps import Stamps
from streamfit.formats.captures.pcap import PcapParser, is_pcap
from streamfit.formats.captures.pcapng import PcapngParser, is_pcapng
from streamfit.formats.charsets import Warn
from streamfit.support.errors import InputError

# Hundreds of packets a read, so that the cost of each batch is small beside its packets'.
_READ_BYTES = 1 << 20
_MAGIC_NUMBER_BYTES = 4


def is_capture(head: bytes) -> bool:
    return is_pcap(head) or is_pcapng(head)


def read_capture(binary: BinaryIO, name: str, warn: Warn) -> Iterator[Stamps]:
    """The packets of each read as soon as it returns, so that a live pipe is not held up."""
    parser: PcapParser | PcapngParser | None = None
    data, packets = b"", 0
    while chunk := getattr(binary, "read1", binary.read)(_READ_BYTES):
        data += chunk
        if parser is None:
            if len(data) < _MAGIC_NUMBER_BYTES:
                continue
            parser = PcapParser(data) if is_pcap(data) else PcapngParser()
        times: list[int] = []
        position = 0
        try:
            while length := parser.read_record(data, position, times):
                position += length
        except (ValueError, struct.error) as error:
            if times:
                yield Stamps(np.array(times, dtype=np.int64))
            raise InputError(f"{name} is damaged after packet {packets + len(times):,}: {error}") from None
        data, packets = data[position:], packets + len(times)
        if times:
            yield Stamps(np.array(times, dtype=np.int64))
    if data or (parser and parser.is_inside_record):
        warn(f"{name} is cut off inside a record; its {packets:,} whole packets were read")
