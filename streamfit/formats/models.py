"""Model files: JSON documents and TOML schemes."""

import json
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from streamfit.formats.charsets import decode_text
from streamfit.formats.source import (
    Location,
    display_name,
    errors_with_name,
    open_source,
)
from streamfit.model.chain import Model
from streamfit.model.mechanism import Mechanism
from streamfit.support.concentrations import parse_concentration
from streamfit.support.errors import InputError

# Above the largest model that can be held, and far below a trace given in its place by mistake.
_MAX_MODEL_BYTES = 64 << 20


def read_model(path: Location, *, concentration: float | str | None = None) -> Model:
    """Read a model from a TOML scheme, or from the JSON of a model, a fit or an update.

    Args:
        path: The file, or "-" for standard input. Of several JSON lines, as `replay --json` writes them,
            the last is taken.
        concentration: For a scheme with rates per molar, or an experiment's fit: moles a litre, or "10uM".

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
    return read_model_file(path).as_start(concentration)


class ModelFile(NamedTuple):
    """A model, or a scheme, or both for the fit of an experiment."""

    model: Model | None
    mechanism: Mechanism | None = None
    dead_time: float | None = None  # that a fit or update says it was corrected for
    document: Mapping[str, Any] | None = None  # the JSON that the model came from

    @property
    def has_limits(self) -> bool:
        """Whether it is a scheme whose fit must keep rates within limits, which a `Model` cannot hold."""
        return self.mechanism is not None and bool(self.mechanism.limits) and self.model is None

    def as_start(self, concentration: float | str | None) -> Model:
        if self.has_limits:
            raise InputError("a scheme's min and max hold only in `streamfit fit` and in experiments")
        # No record's concentration may be taken for granted.
        return (self._replace(model=None) if self.notes_at(concentration) else self).model_at(concentration)

    def notes_at(self, concentration: float | str | None) -> list[str]:
        if concentration is None and self.mechanism is not None and self.mechanism.per_molar.any():
            return ["the model is at the first record's concentration; --concentration gives another"]
        return []

    def model_at(self, concentration: float | str | None) -> Model:
        if concentration is None and self.model is not None:
            return self.model
        if self.mechanism is None or (concentration is not None and not self.mechanism.per_molar.any()):
            raise InputError(
                "a concentration needs a scheme with rates per molar, or an experiment's fit of one"
            )
        return self.mechanism.at(None if concentration is None else parse_concentration(concentration))


def read_text(path: Location) -> str:
    with errors_with_name(path), open_source(path) as source:
        data = bytearray()
        for chunk in source.chunks:
            data += chunk
            if len(data) > _MAX_MODEL_BYTES:
                raise InputError(f"this is over {_MAX_MODEL_BYTES >> 20} MiB, too large to be a model")
        return decode_text(bytes(data), display_name(path))


def read_model_file(path: Location) -> ModelFile:
    text = read_text(path)
    with errors_with_name(path):
        if str(path).lower().endswith(".toml") or re.search(r"^\s*\[states\]", text, re.MULTILINE):
            try:
                return ModelFile(None, Mechanism(tomllib.loads(text)))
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
        dead_time, scheme = figures.get("dead_time"), document.get("scheme")
        return ModelFile(
            Model.from_document(document),
            Mechanism(scheme) if isinstance(scheme, dict) and "records" in document else None,
            dead_time if isinstance(dead_time, float) else None,
            document,
        )


def _last_document(text: str) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        last = error.doc.rstrip().rpartition("\n")[2]
        if error.msg == "Extra data" and last.startswith("{"):
            return json.loads(last)
        raise


def with_starting_model(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings with a model for an `init` that is a file, at their `concentration`, which is removed."""
    settings = dict(settings)
    init, concentration = settings.get("init"), settings.pop("concentration", None)
    found = read_model_file(Path(init)) if isinstance(init, str | Path) else init
    if isinstance(found, ModelFile):
        return settings | {"init": found.as_start(concentration)}
    if concentration is not None:
        raise InputError("--concentration needs --init with a scheme that has rates per molar")
    return settings
