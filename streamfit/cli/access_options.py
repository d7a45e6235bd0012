"""How `send` and `watch` prove themselves to a daemon, and check it."""

from pathlib import Path
from typing import Annotated

from typer import Option

TokenFile = Annotated[
    Path | None, Option(metavar="FILE", help="A file that holds the token.", show_default="STREAMFIT_TOKEN")
]
CaFile = Annotated[
    Path | None, Option(metavar="FILE", help="Certificates to trust for TLS.", show_default="the system's")
]
