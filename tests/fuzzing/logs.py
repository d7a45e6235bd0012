"""Text logs: only InputError may escape, with or without the options that read fields."""

from contextlib import suppress

from streamfit import InputError
from streamfit.formats.logs.reader import LogReader
from streamfit.formats.logs.recognition import recognise_log
from streamfit.formats.options import ReadOptions
from streamfit.formats.source import text_blocks

SEEDS = [
    b'192.0.2.1 - - [09/Mar/2024:16:00:00 +0100] "GET /a HTTP/1.1" 200 5 "-" "a"\n' * 2,
    b"Dec 31 23:59:60 h a[1]: x y\nFeb 29 00:00:00 h a[1]: x y\n\tat a.b\n",
    b"2024-10-27 02:30:00,094 CEST INFO a b c\n03/04/24 1:02:03 PM ERROR status=200 a\n",
    b"#Fields: date time sc-status\n2024-03-09 16:00:00 200\n#fields\tts\tstatus\n1.5\t200\n",
    b'level=info ts=1710000000.5 status=200 msg="a b"\nI0309 16:00:00.1 1 a.go:1] x\n',
    b"01.02.03 04:05:06 INFO a b c\n16:00:00.094 [main] INFO a\n[    1.500000] usb 1: a b\n",
]
OPTIONS = [
    ReadOptions(),
    ReadOptions(timezone="Europe/Berlin", where=["status=200"], stream_column="level"),
    ReadOptions(column="ts", date_order="dmy"),
    ReadOptions(work_column=-1),
]


def check(data: bytes):
    text = data.decode(errors="replace")
    cut = sum(data) % (len(text) + 1)
    for options in OPTIONS:
        with suppress(InputError):
            blocks = text_blocks([text[:cut], text[cut:]])
            if first := next(blocks, None):
                first = recognise_log(first, blocks, options)[1]
                list(LogReader(options, str, str).read([first, *blocks]))
