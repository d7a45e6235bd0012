"""`streamfit send`: files, fed to a daemon."""

import math
import signal
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

from streamfit.cli.options import CaFile, EventFiles, FileFlags, Json, TokenFile
from streamfit.cli.terminal import progress_bar, show_error, show_json, show_notes
from streamfit.support.errors import InputError
from streamfit.support.text import printable

if TYPE_CHECKING:
    from streamfit.service.clients.position import Position
    from streamfit.service.clients.receipt import Receipt

# An error names this many of the streams that got nothing in.
_NAMED_STREAMS = 5


def send(
    file: EventFiles,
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
    follow: Annotated[
        bool, Option("--follow", help="Go on reading as the file grows, across rotation, until stopped.")
    ] = False,
    skip_existing: Annotated[
        bool, Option("--skip-existing", help="With --follow, send only what is written from now on.")
    ] = False,
    position: Annotated[
        Path | None,
        Option(metavar="FILE", help="With --follow, keep here how far it has sent, and go on from there."),
    ] = None,
    token_file: TokenFile = None,
    ca_file: CaFile = None,
    json: Json = False,
) -> None:
    """Feed files to a daemon or a Kafka topic, and say what the daemon rejected."""
    from streamfit.events.stamps import Stamps
    from streamfit.formats.files import read_stamps
    from streamfit.formats.options import ReadOptions
    from streamfit.formats.summary import Summary
    from streamfit.formats.wire.numeric_names import NUMERIC_NAMES_HINT, NumericNames
    from streamfit.service.clients.following import Follower
    from streamfit.service.clients.pacing import paced
    from streamfit.service.clients.receipt import Receipt
    from streamfit.service.clients.sender import sender_to
    from streamfit.service.security import read_token

    if speed is not None and not 0 < speed < math.inf:
        raise InputError(f"--speed must be a number above 0, not {speed:g}")
    _check_following(file, speed, follow, skip_existing)
    if position and not follow:
        raise InputError("--position needs --follow")
    if position and reading.get("stamped") == "end":
        raise InputError(
            "--stamped end holds events back, which --position could lose; "
            'leave it out here, and set stamped = "end" for the daemon\'s stream'
        )
    token = read_token(token_file) if token_file else None
    options, summary, began = ReadOptions(stream=stream, **reading), Summary(), time.monotonic()
    receipt, names = Receipt((lambda note: show_notes([note])) if follow else None), NumericNames()

    new_sender = partial(sender_to, to, token=token, ca_file=ca_file, receipt=receipt)

    def check_name(name: str) -> None:
        if not names.is_flood:
            names.add(name)
            show_notes([NUMERIC_NAMES_HINT] if names.is_flood else [])

    def read_growing(chunks: Iterator[bytes]) -> Iterator[tuple[str, Stamps]]:
        for index, batch in enumerate(read_stamps(chunks, options, name=file[0], summary=summary)):
            if index == 0 and not json:
                print(printable(summary.opening()), flush=True)
            check_name(batch[0])
            yield batch

    if follow:
        follower = Follower(
            Path(file[0]), new_sender, lambda note: show_notes([note]), skip_existing, position
        )
        with _stopping_on_signal(follower.stop), _telling_of(follower.sent):
            follower.run(read_growing)
        sent, unsent, url = follower.sent, follower.unsent, follower.sender.url
        if unsent:
            position = position or _kept_for_a_restart(follower.position)
            show_notes([f"{unsent:,} events were not sent; to go on from there, give --position {position}"])
    else:
        sent, unsent = Counter(), 0
        with progress_bar("Sending") as advance, new_sender() as sender, _telling_of(sent):
            batches = read_stamps(file, options, advance, summary=summary)
            for name, stamps in batches if speed is None else paced(batches, speed):
                check_name(name)
                sender.send(name, stamps)
                sent[name] += len(stamps)
            if not sent:
                raise InputError(f"{', '.join(file)} {'holds' if len(file) == 1 else 'hold'} no events")
            sender.finish()
        url = sender.url
    seconds = time.monotonic() - began
    shut_out = receipt.shut_out(sent) if receipt.is_reported else []
    if json:
        delivery = {"events": sent.total(), "streams": sent, "seconds": seconds, "to": url}
        delivery |= {"unsent": unsent, "position": position and str(position)}
        hints = [NUMERIC_NAMES_HINT] if names.is_flood else []
        show_json({**delivery, **_verdict(receipt, shut_out), "hints": hints})
    else:
        if sent:
            print(printable(summary.totals()))
        streams = f"stream {printable(next(iter(sent)))}" if len(sent) == 1 else f"{len(sent):,} streams"
        print(f"sent {sent.total():,} events of {streams} to {url} in {seconds:.1f} s")
        if sent:
            print("\n".join(map(printable, _verdict_lines(receipt))), flush=True)
    if shut_out:
        more = f" and {len(shut_out) - _NAMED_STREAMS:,} more" if len(shut_out) > _NAMED_STREAMS else ""
        show_error(f"the daemon took no event of {', '.join(map(repr, shut_out[:_NAMED_STREAMS]))}{more}")
        raise Exit(1)


def _kept_for_a_restart(position: "Position") -> Path:
    path = Path(tempfile.mkdtemp(prefix="streamfit-"), "position.json")
    position.save(path)
    return path


def _verdict(receipt: "Receipt", shut_out: list[str]) -> dict[str, Any]:
    """Without reports the figures are null, since zero would say that all is well."""
    known = {
        "accepted": receipt.sent - receipt.unconfirmed - receipt.total_rejected,
        "rejected": receipt.total_rejected,
        "unconfirmed": receipt.unconfirmed,
        "rejected_by_reason": receipt.rejected,
        "rejected_lines": receipt.rejected_lines,
        "maybe_rejected": receipt.maybe_rejected,
        "empty_streams": shut_out,
    }
    return known if receipt.is_reported else dict.fromkeys(known)


def _verdict_lines(receipt: "Receipt") -> list[str]:
    if not receipt.is_reported:
        return ["Kafka and older daemons do not report rejections; see the daemon's log"]
    unconfirmed = f", and did not report on {receipt.unconfirmed:,}" if receipt.unconfirmed else ""
    total = f"{receipt.total_rejected:,}" if receipt.total_rejected or receipt.maybe_rejected else "none"
    return [f"the daemon rejected {total}{unconfirmed}", *(f"  {line}" for line in receipt.sentences())]


def _check_following(files: list[str], speed: float | None, follow: bool, skip_existing: bool) -> None:
    if skip_existing and not follow:
        raise InputError("--skip-existing needs --follow")
    if follow and len(files) > 1:
        raise InputError("--follow takes one file; run one `streamfit send --follow` for each")
    if follow and files == ["-"]:
        raise InputError("standard input is always read as it arrives; leave out --follow")
    if follow and speed is not None:
        raise InputError("--follow sends each event as it is written; leave out --speed")


@contextmanager
def _telling_of(sent: Counter[str]) -> Iterator[None]:
    """Add to an error in the file how much of it the daemon already has."""
    try:
        yield
    except InputError as error:
        if sent:
            raise InputError(f"{error} ({sent.total():,} events before this were sent)") from None
        raise


@contextmanager
def _stopping_on_signal(stop: Callable[[], None]) -> Iterator[None]:
    """The first SIGINT or SIGTERM calls `stop`. A second has its usual effect."""

    def restore() -> None:
        for number, handler in usual.items():
            signal.signal(number, handler)

    def handle(*_: object) -> None:
        restore()
        stop()

    usual = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    for number in usual:
        signal.signal(number, handle)
    try:
        yield
    finally:
        restore()
