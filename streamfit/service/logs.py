"""Structured, rate-limited logs. A message is a constant; whatever varies goes in its fields."""

import json
import logging
import re
import sys
from datetime import UTC, datetime
from typing import Any

# Each message is logged at most BURST times a period, so that a flood of bad input does not flood the log.
BURST, PERIOD_SECONDS = 20, 10.0

_logger = logging.getLogger("streamfit")
_NEEDS_NO_QUOTES = re.compile(r"[\w.:/+\[\]-]+")


def info(message: str, **fields: object) -> None:
    _logger.info(message, extra={"fields": fields})


def warning(message: str, **fields: object) -> None:
    _logger.warning(message, extra={"fields": fields})


def error(message: str, **fields: object) -> None:
    _logger.error(message, extra={"fields": fields})


def exception(message: str, **fields: object) -> None:
    _logger.exception(message, extra={"fields": fields})


def configure(style: str, level: str, *secrets: str | None) -> None:
    """Send this process's logs to standard error, as `text` or `json`."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(JsonFormatter() if style == "json" else TextFormatter())
    handler.addFilter(RateLimit())
    for secret in filter(None, secrets):
        handler.addFilter(Redaction(secret))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    _logger.setLevel(level.upper())


class RateLimit(logging.Filter):
    """Passes a burst of each message a period. The next one to pass says how many were held back."""

    def __init__(self) -> None:
        super().__init__()
        self._periods: dict[object, tuple[float, int]] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        # Other libraries put varying text in their messages, so theirs are told apart by origin.
        key = record.msg if record.name == _logger.name else (record.pathname, record.lineno)
        began, seen = self._periods.get(key, (record.created, 0))
        if not 0 <= record.created - began < PERIOD_SECONDS:
            if seen > BURST:
                record.fields = {**getattr(record, "fields", {}), "suppressed": seen - BURST}
            began, seen = record.created, 0
        self._periods[key] = (began, seen + 1)
        return seen < BURST


class Redaction(logging.Filter):
    """Hides the token wherever a client put it: aiohttp, for one, quotes a bad request in its error."""

    def __init__(self, secret: str) -> None:
        super().__init__()
        self._secret = secret

    def filter(self, record: logging.LogRecord) -> bool:
        fields = getattr(record, "fields", {})
        if record.exc_info:
            fields = {**fields, "traceback": logging.Formatter().formatException(record.exc_info)}
        record.fields = {key: self._hide(value) for key, value in fields.items()}
        record.msg, record.args, record.exc_info = self._hide(record.getMessage()), None, None
        return True

    def _hide(self, value: object) -> object:
        return value.replace(self._secret, "***") if isinstance(value, str) else value


class JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return json.dumps(_entry(self, record), default=str)


class TextFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = _entry(self, record)
        head = f"{entry.pop('time')} {entry.pop('level'):<7} {entry.pop('message')}"
        trace = entry.pop("traceback", None)
        line = " ".join([head, *(f"{key}={_quoted(str(value))}" for key, value in entry.items())])
        return f"{line}\n{trace}" if trace else line


def _entry(formatter: logging.Formatter, record: logging.LogRecord) -> dict[str, Any]:
    entry = {
        "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
        "level": record.levelname.lower(),
        "message": record.getMessage(),
        **getattr(record, "fields", {}),
    }
    if record.exc_info:
        entry["traceback"] = formatter.formatException(record.exc_info)
    return entry


def _quoted(text: str) -> str:
    return text if _NEEDS_NO_QUOTES.fullmatch(text) else json.dumps(text, ensure_ascii=not text.isprintable())
