"""The daemon's settings, each with its default and, if it has one, its flag."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, SecretStr
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from streamfit.formats.wire.protocol import MAX_LINE_BYTES
from streamfit.service.addresses import LOOPBACK, Address
from streamfit.service.kafka.settings import KafkaSettings
from streamfit.service.security import checked_token
from streamfit.support.declarations import Flag
from streamfit.support.durations import parse_duration

PREFIX = "STREAMFIT_"
_EVENTS, _HTTP = Address(LOOPBACK, 7070), Address(LOOPBACK, 7071)

# What a reload can change. The daemon's parts read these at each use, or are told of them.
RELOADABLE = frozenset(
    {"model", "streams", "token", "token_file", "tls_cert", "tls_key", "log_format", "log_level"}
    | {"queue_bytes", "reorder_bytes", "max_streams", "max_subscribers", "heartbeat"}
    | {"idle_timeout", "long_idle_timeout"}
)


def _listener(value: object) -> Address | None:
    if value is None or isinstance(value, Address):
        return value
    return None if value == "off" else Address.parse(str(value))


Listener = Annotated[Address | None, BeforeValidator(_listener)]
Duration = Annotated[float, BeforeValidator(parse_duration)]
Expiry = Annotated[
    Annotated[float, Field(gt=0)] | None,
    BeforeValidator(lambda value: None if value in ("off", None) else parse_duration(value)),
]
Token = Annotated[
    SecretStr | None, BeforeValidator(lambda value: None if value is None else checked_token(value))
]


class Settings(BaseSettings):
    """Each listener is an `Address`, or None when it is off. docs/daemon.md explains every key."""

    @classmethod
    def settings_customise_sources(
        cls, settings_cls: type[BaseSettings], init_settings: Any, *_: Any, **__: Any
    ) -> tuple[Any, ...]:
        """`configuration.load_settings` layers the sources itself."""
        return (init_settings,)

    model_config = SettingsConfigDict(
        env_prefix=PREFIX, env_nested_delimiter="__", env_ignore_empty=True, extra="forbid"
    )

    tcp: Annotated[Listener, Flag("daemon", "H:P", "Where to take events over TCP, or off.")] = _EVENTS
    udp: Annotated[Listener, Flag("daemon", "H:P", "Where to take events over UDP, or off.")] = _EVENTS
    http: Annotated[Listener, Flag("daemon", "H:P", "Where to serve models and metrics, or off.")] = _HTTP
    unit: Annotated[
        Literal["s", "ms", "us", "ns"] | None,
        Flag("daemon", "NAME", "The unit of times: s, ms, us or ns.", "by size"),
    ] = None
    time_field: Annotated[
        str | None, Flag("daemon", "NAME", "Take any JSON line on TCP or UDP as one event at this field.")
    ] = None
    stream_field: Annotated[
        str | None, Flag("daemon", "NAME", "With --time-field, the field that names the stream.")
    ] = None
    work_field: Annotated[
        str | None, Flag("daemon", "NAME", "With --time-field, the field that holds the service time.")
    ] = None
    work_unit: Annotated[
        Literal["s", "ms", "us", "ns"], Flag("daemon", "NAME", "That field's unit: s, ms, us or ns.")
    ] = "s"

    publish_interval: Duration = 0.25
    heartbeat: Duration = Field(15.0, gt=0)
    subscriber_timeout: Duration = Field(30.0, gt=0)

    # About half a second of work at full speed, and enough to give each of 1,000 streams two blocks.
    queue_bytes: int = Field(16 << 20, ge=1024)
    # Events held for ordering, over all streams. The bound that matters is the machine's memory.
    reorder_bytes: int = Field(1 << 30, ge=0)
    max_line_bytes: int = Field(MAX_LINE_BYTES, ge=64)
    max_streams: int = Field(10_000, ge=1)
    max_connections: int = Field(1024, ge=1)
    max_subscribers: int = Field(256, ge=1)
    # Holds the alerts, traffic, forecast and advice of the default max_streams.
    max_series: int = Field(250_000, ge=0)
    idle_timeout: Expiry = 86_400.0
    # For a stream with a day of past. Eight days keep one that is busy once a week.
    long_idle_timeout: Expiry = 8 * 86_400.0

    state_dir: Annotated[Path | None, Flag("daemon", "DIR", "Keep socket streams here across restarts.")] = (
        None
    )
    checkpoint_interval: Duration = Field(2.0, gt=0)
    kafka: Annotated[
        KafkaSettings | None,
        NoDecode,
        Flag("daemon", "BOOTSTRAP", "Read events from, and publish to, these brokers."),
    ] = None

    token: Token = None
    token_file: Annotated[
        Path | None, Flag("daemon", "FILE", "Require this file's token on TCP and HTTP.")
    ] = None
    tls_cert: Annotated[Path | None, Flag("daemon", "FILE", "Use TLS with this certificate.")] = None
    tls_key: Annotated[Path | None, Flag("daemon", "FILE", "The certificate's key.")] = None

    log_format: Literal["text", "json"] = "text"
    log_level: Literal["debug", "info", "warning", "error"] = "info"

    # Fields of `TrackerSettings`, checked by `Profiles`: for every stream, then for those that `match`.
    model: dict[str, Any] = Field(default_factory=dict)
    streams: list[dict[str, Any]] = Field(default_factory=list)

    @property
    def secret(self) -> str | None:
        return self.token.get_secret_value() if self.token else None
