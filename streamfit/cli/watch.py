"""`streamfit watch`: a daemon's updates, one a line."""

from contextlib import aclosing
from typing import Annotated

from typer import Argument, Option

from streamfit.cli.options import Json
from streamfit.cli.terminal import show_json, show_notes


def watch(
    url: Annotated[
        str, Argument(metavar="[URL]", help="The daemon's HTTP address.")
    ] = "http://127.0.0.1:7071",
    stream: Annotated[str | None, Option(metavar="NAME", help="Follow only this stream.")] = None,
    count: Annotated[int | None, Option(metavar="N", min=1, help="Stop after N updates.")] = None,
    json: Json = False,
) -> None:
    """Follow a daemon: its current models, then each update."""
    import asyncio

    asyncio.run(_follow(url, stream, count, json))


async def _follow(url: str, stream: str | None, count: int | None, json: bool) -> None:
    from streamfit.cli.rendering import update_line
    from streamfit.service.client import subscribe

    shown = 0
    async with aclosing(subscribe(url, stream)) as updates:
        async for update in updates:
            if json:
                show_json(update.to_document())
            else:
                print(update_line(update.to_document()), flush=True)
            shown += 1
            if shown == count:
                return
    show_notes(["the daemon has stopped"])
