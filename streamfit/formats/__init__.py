"""Bytes to events and back: the wire format, and files of events and models."""

from streamfit.formats.decoding import decode_text
from streamfit.formats.encoding import encode
from streamfit.formats.files import read_events, read_stamps
from streamfit.formats.models import read_model
from streamfit.formats.options import ReadOptions
from streamfit.formats.wire import Parsed, WireParser, warm_up

__all__ = [
    "Parsed",
    "ReadOptions",
    "WireParser",
    "decode_text",
    "encode",
    "read_events",
    "read_model",
    "read_stamps",
    "warm_up",
]
