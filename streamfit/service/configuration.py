"""Gathering the daemon's settings: flags, then `STREAMFIT_*` variables, then a TOML file."""

import os
import tomllib
from collections.abc import Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from pydantic_settings import EnvSettingsSource, SettingsError

from streamfit.formats.charsets import decode_text
from streamfit.service.kafka.settings import KafkaSettings, kafka_variables
from streamfit.service.security import read_token
from streamfit.service.settings import PREFIX, Settings
from streamfit.service.streams.profiles import MODEL_KEYS, check_keys, explain
from streamfit.support.errors import InputError

# What Kubernetes sets for a service named streamfit.
_FOREIGN = tuple(PREFIX + name for name in ("SERVICE_HOST", "SERVICE_PORT", "PORT"))
_PATHS = ("state_dir", "token_file", "tls_cert", "tls_key")


def load_settings(config: Path | None = None, **flags: Any) -> Settings:
    """The settings in force. A flag is a daemon or model setting; one that is None was not given."""
    given = {name: value for name, value in flags.items() if value is not None}
    model_flags = {name: given.pop(name) for name in MODEL_KEYS if name in given}
    layers = [_read_file(config) if config else {}, _read_variables(), {**given, "model": model_flags}]
    merged: dict[str, Any] = {}
    for layer in layers:
        if sources := layer.keys() & {"token", "token_file"}:
            if len(sources) > 1:
                raise InputError("give token or token_file, not both")
            merged |= {"token": None, "token_file": None}
        kafka = layer.get("kafka") or {}
        kafka = merged.get("kafka", {}) | (
            {"bootstrap": kafka} if isinstance(kafka, str) else _table(kafka, "kafka")
        )
        merged |= {**layer, "model": merged.get("model", {}) | layer.get("model", {}), "kafka": kafka}
    check_keys(merged["kafka"], list(KafkaSettings.model_fields), "in the Kafka settings")
    if merged["kafka"] and "bootstrap" not in merged["kafka"]:
        raise InputError(
            "the Kafka settings name no broker; give --kafka HOST:PORT, or bootstrap under [kafka]"
        )
    merged["kafka"] = merged["kafka"] if merged["kafka"].get("bootstrap", "off") != "off" else None
    if isinstance(token_file := merged.get("token_file"), str | Path):
        merged["token"] = read_token(Path(token_file))
    if merged.get("token") is not None:
        merged.setdefault("udp", None)  # A datagram cannot carry the token.
    if "idle_timeout" in merged:
        merged.setdefault("long_idle_timeout", merged["idle_timeout"])
    for name in ("stream_field", "work_field"):
        if merged.get(name) and not merged.get("time_field"):
            raise InputError(f"{name} needs time_field (--time-field), the field that holds the time")
    try:
        return Settings(**merged)
    except ValidationError as error:
        raise InputError(explain(error)) from None


def stray_variables() -> list[str]:
    """`STREAMFIT_*` variables that name no setting, other than the test suite's."""
    known = _variable_keys()
    return sorted(
        name
        for name in os.environ
        if name.startswith(PREFIX)
        and (key := name.removeprefix(PREFIX).lower()) not in known
        and not key.startswith(("model__", "kafka__", "test_"))
    )


def _variable_keys() -> list[str]:
    return [*Settings.model_fields, *MODEL_KEYS, "config", "ca_file"]


def _read_variables() -> dict[str, Any]:
    # Only a near miss is an error.
    for name in stray_variables():
        if name.startswith(_FOREIGN):
            continue
        if nearest := get_close_matches(name.removeprefix(PREFIX).lower(), _variable_keys(), 1, 0.75):
            raise InputError(f"unknown variable {name}; did you mean {PREFIX}{nearest[0].upper()}?")
    try:
        values = EnvSettingsSource(Settings)()
    except SettingsError as error:
        raise InputError(f"a {PREFIX}* variable cannot be read: {error}") from None
    short = {key: value for key in MODEL_KEYS if (value := os.environ.get(PREFIX + key.upper()))}
    # Read here, since pydantic would drop them beside a plain STREAMFIT_KAFKA=HOST:PORT.
    kafka = kafka_variables()
    if bootstrap := os.environ.get(PREFIX + "KAFKA"):
        kafka["bootstrap"] = bootstrap
    return {**values, "kafka": kafka, "model": short | _table(values.get("model", {}), f"{PREFIX}MODEL")}


def _read_file(path: Path) -> dict[str, Any]:
    try:
        values = tomllib.loads(decode_text(path.read_bytes(), str(path)))
    except OSError as error:
        raise InputError(f"cannot read the settings file {path}: {error.strerror}") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None

    own = list(Settings.model_fields)
    check_keys(values, own, f"in {path}", dict.fromkeys(MODEL_KEYS, "under [model]"))
    model, overrides = _table(values.get("model", {}), f"model in {path}"), values.get("streams", [])
    if not isinstance(overrides, list):
        raise InputError(f'in {path}, begin each override with [[streams]] and a line match = "PATTERN"')
    at_top = dict.fromkeys(own, "at the top of the file, before any table")
    check_keys(model, MODEL_KEYS, f"under [model] in {path}", at_top)
    for override in overrides:
        where = f"under [[streams]] in {path}"
        check_keys(_table(override, f"each of streams in {path}"), ["match", *MODEL_KEYS], where, at_top)
    kafka = values["kafka"] if isinstance(values.get("kafka"), dict) else {}
    for table, keys in ((values, _PATHS), (kafka, ("ca_file", "cert_file", "key_file"))):
        for key in keys:
            if isinstance(table.get(key), str):
                table[key] = path.parent / Path(table[key]).expanduser()
    for section in (model, *overrides):
        if isinstance(section.get("init"), str):
            section["init"] = path.parent / Path(section["init"]).expanduser()
    return values


def _table(value: object, name: str) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{name} must be a table of settings, not {value!r}")
    return value if isinstance(value, dict) else dict(value)
