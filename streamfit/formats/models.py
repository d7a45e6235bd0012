"""Model files: JSON documents and TOML schemes."""

import json
import re
import tomllib
from typing import Any

from streamfit.formats.charsets import decode_text
from streamfit.formats.source import (
    Location,
    name_of,
    naming,
    open_source,
)
from streamfit.model.chain import Model
from streamfit.model.scheme import model_of_scheme
from streamfit.support.errors import InputError

# Above the largest model that can be held, and far below a trace given in its place by mistake.
_MAX_MODEL_BYTES = 64 << 20


def read_model(path: Location) -> Model:
    """A TOML scheme, or the model in a JSON model, fit or update. Of JSON lines, the last is taken."""
    return read_model_and_dead_time(path)[0]


def read_model_and_dead_time(path: Location) -> tuple[Model, float | None]:
    """Also the dead time that a fit or update says it was corrected for."""
    with naming(path), open_source(path) as source:
        data = bytearray()
        for chunk in source.chunks:
            data += chunk
            if len(data) > _MAX_MODEL_BYTES:
                raise InputError(f"this is over {_MAX_MODEL_BYTES >> 20} MiB, too large to be a model")
        text = decode_text(bytes(data), name_of(path))
        if str(path).lower().endswith(".toml") or re.search(r"^\s*\[states\]", text, re.MULTILINE):
            try:
                return model_of_scheme(tomllib.loads(text)), None
            except (tomllib.TOMLDecodeError, RecursionError) as error:
                raise InputError(f"a scheme must be valid TOML: {error}") from None
        try:
            document = _last_document(text)
        except json.JSONDecodeError as error:
            raise InputError(f"line {error.lineno}: a model must be JSON ({error.msg})") from None
        except (ValueError, RecursionError):
            raise InputError("this is not a JSON model document") from None
        if not isinstance(document, dict):
            raise InputError("a model must be a JSON object")
        figures = document["fit"] if isinstance(document.get("fit"), dict) else document
        dead_time = figures.get("dead_time")
        return Model.from_document(document), dead_time if isinstance(dead_time, float) else None


def _last_document(text: str) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        last = error.doc.rstrip().rpartition("\n")[2]
        if error.msg == "Extra data" and last.startswith("{"):
            return json.loads(last)
        raise
