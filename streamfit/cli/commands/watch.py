"""`streamfit watch`: a daemon's updates, one a line."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from streamfit.cli.options import CaFile, Json, TokenFile
from streamfit.cli.terminal import show_json

if TYPE_CHECKING:
    from streamfit.tracking.update import Update


def watch(
    url: Annotated[
        str, Argument(metavar="[URL]", help="The daemon's HTTP address, or kafka://H:P/TOPIC.")
    ] = "http://127.0.0.1:7071",
    stream: Annotated[str | None, Option(metavar="NAME", help="Follow only this stream.")] = None,
    count: Annotated[int | None, Option(metavar="N", min=1, help="Stop after N updates.")] = None,
    token_file: TokenFile = None,
    ca_file: CaFile = None,
    json: Json = False,
) -> None:
    """Follow a daemon: each stream's rate, forecast, advice and incidents, across its restarts."""
    import asyncio

    from streamfit.service.clients.subscriber import subscribe
    from streamfit.service.security import read_token

    token = read_token(token_file) if token_file else None
    asyncio.run(_follow(subscribe(url, stream, token=token, ca_file=ca_file), count, json))


async def _follow(updates: "AsyncGenerator[Update, None]", count: int | None, json: bool) -> None:
    from streamfit.cli.rendering import UpdateLines

    shown, lines = 0, UpdateLines()
    async with aclosing(updates):
        async for update in updates:
            if json:
                show_json(update.to_document())
            else:
                print(lines.text(update.to_document()), flush=True)
            shown += 1
            if shown == count:
                return
