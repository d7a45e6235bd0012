"""The live page's files. They hold no data, so they are served without the token."""

from importlib.resources import files
from pathlib import PurePath

_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}


def load() -> dict[str, tuple[bytes, str]]:
    """Each file's content and media type, by the path it is served at."""
    return {
        "/" if file.name == "index.html" else f"/page/{file.name}": (file.read_bytes(), media_type)
        for file in files(__name__).iterdir()
        if (media_type := _TYPES.get(PurePath(file.name).suffix))
    }
