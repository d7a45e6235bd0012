"""`streamfit send`: a file, fed to a daemon."""

import math
import time
from collections import Counter
from typing import Annotated

from typer import Option

from streamfit.cli.options import CaFile, EventFile, FileFlags, Json, TokenFile
from streamfit.cli.terminal import progress_bar, show_json
from streamfit.support.errors import InputError
from streamfit.support.text import printable


def send(
    file: EventFile,
    reading: FileFlags,
    to: Annotated[
        str,
        Option(
            metavar="tcp://H:P", help="The daemon's TCP address; tls://H:P for TLS; or kafka://H:P/TOPIC."
        ),
    ] = "tcp://127.0.0.1:7070",
    stream: Annotated[
        str | None,
        Option(metavar="NAME", help="The stream's name; of a file that names several, the one to send."),
    ] = None,
    speed: Annotated[
        float | None,
        Option(metavar="X", help="Keep the events' own pace, X times as fast.", show_default="full speed"),
    ] = None,
    token_file: TokenFile = None,
    ca_file: CaFile = None,
    json: Json = False,
) -> None:
    """Feed a file to a daemon or a Kafka topic, and wait until it has taken every event."""
    from streamfit.formats.files import read_stamps
    from streamfit.formats.options import ReadOptions
    from streamfit.service.clients.pacing import paced
    from streamfit.service.clients.sender import sender_to
    from streamfit.service.security import read_token

    if speed is not None and not 0 < speed < math.inf:
        raise InputError(f"--speed must be a number above 0, not {speed:g}")
    token = read_token(token_file) if token_file else None
    sent: Counter[str] = Counter()
    began = time.monotonic()
    with progress_bar("Sending") as advance, sender_to(to, token=token, ca_file=ca_file) as sender:
        batches = read_stamps(file, ReadOptions(stream=stream, **reading), advance)
        try:
            for name, stamps in batches if speed is None else paced(batches, speed):
                sender.send(name, stamps)
                sent[name] += len(stamps)
        except InputError as error:
            if sent:
                raise InputError(f"{error} ({sent.total():,} events before this were sent)") from None
            raise
        if not sent:
            raise InputError(f"{file} holds no events")
        sender.finish()
    seconds = time.monotonic() - began
    if json:
        show_json({"events": sent.total(), "streams": sent, "seconds": seconds, "to": sender.url})
    else:
        streams = f"stream {printable(next(iter(sent)))}" if len(sent) == 1 else f"{len(sent):,} streams"
        print(f"sent {sent.total():,} events of {streams} to {sender.url} in {seconds:.1f} s")
