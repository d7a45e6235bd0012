"""Model files: JSON documents and TOML schemes."""

import json
import re
import tomllib
from typing import Any

from streamfit.formats.charsets import decode_text
from streamfit.formats.source import (
    Location,
    display_name,
    errors_with_name,
    open_source,
)
from streamfit.model.chain import Model
from streamfit.model.scheme import model_of_scheme
from streamfit.support.errors import InputError

# Above the largest model that can be held, and far below a trace given in its place by mistake.
_MAX_MODEL_BYTES = 64 << 20


def read_model(path: Location) -> Model:
    """Read a model from a TOML scheme, or from the JSON of a model, a fit or an update.

    Args:
        path: The file, or "-" for standard input. Of several JSON lines, as `replay --json` writes them,
            the last is taken.

    Raises:
        InputError: The file cannot be read, or does not hold a valid model.

    Example:
        >>> import json, pathlib, tempfile
        >>> document = {"kind": "mmpp", "D0": [[-110, 10], [1, -11]], "D1": [[100, 0], [0, 10]]}
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "model.json")
        ...     _ = path.write_text(json.dumps(document))
        ...     model = read_model(path)
        >>> model.generator.tolist()
        [[-10.0, 10.0], [1.0, -1.0]]
    """
    return read_model_and_dead_time(path)[0]


def read_model_and_dead_time(path: Location) -> tuple[Model, float | None]:
    """As `read_model`, with the dead time that a fit or update says it was corrected for."""
    with errors_with_name(path), open_source(path) as source:
        data = bytearray()
        for chunk in source.chunks:
            data += chunk
            if len(data) > _MAX_MODEL_BYTES:
                raise InputError(f"this is over {_MAX_MODEL_BYTES >> 20} MiB, too large to be a model")
        text = decode_text(bytes(data), display_name(path))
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
