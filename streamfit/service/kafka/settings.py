"""The `[kafka]` table. docs/kafka.md explains every key."""

import os
import re
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SecretStr,
    ValidationError,
    model_validator,
)

from streamfit.service.streams.profiles import explain
from streamfit.support.durations import parse_duration
from streamfit.support.errors import InputError

_VARIABLES = "STREAMFIT_KAFKA__"

_TOPIC_NAME = r"^[A-Za-z0-9._-]{1,249}$"
Topic = Annotated[str, Field(pattern=_TOPIC_NAME)]


class KafkaSettings(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, hide_input_in_errors=True, coerce_numbers_to_str=True
    )

    bootstrap: str = Field(pattern=r"^[^\s,/]+:\d{1,5}(,[^\s,/]+:\d{1,5})*$")
    group: str = Field("streamfit", min_length=1)
    topic: Topic = "streamfit.events"
    models_topic: Topic = "streamfit.models"
    state_topic: Topic = "streamfit.state"
    partitions: int = Field(4, ge=1)
    replication: int | None = Field(None, ge=1)
    session_timeout: Annotated[float, BeforeValidator(parse_duration)] = Field(10.0, gt=0)
    compression: Literal["none", "gzip", "snappy", "lz4", "zstd"] = "none"
    repartition: bool = False
    repartition_prefix: Topic | None = None

    time_from: Literal["wire", "record", "field"] = "wire"
    time_field: str | None = None
    stream_from: Literal["key", "field", "topic"] = "key"
    stream_field: str | None = None
    work_field: str | None = None
    work_unit: Literal["s", "ms", "us", "ns"] = "s"

    security_protocol: Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"] = "PLAINTEXT"
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] = "PLAIN"
    sasl_username: str | None = None
    sasl_password: SecretStr | None = None
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None

    @model_validator(mode="before")
    @classmethod
    def _a_named_field_is_used(cls, values: dict[str, object]) -> dict[str, object]:
        implied = {f"{name}_from": "field" for name in ("time", "stream") if values.get(f"{name}_field")}
        return {**implied, **values}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.time_from == "field") != bool(self.time_field):
            raise ValueError('time_from = "field" and time_field go together')
        if (self.stream_from == "field") != bool(self.stream_field):
            raise ValueError('stream_from = "field" and stream_field go together')
        for name in ("stream_field", "work_field"):
            if getattr(self, name) and self.time_from == "wire":
                raise ValueError(f'{name} needs time_field, or time_from = "record"')
        if self.security_protocol.startswith("SASL") and not (self.sasl_username and self.sasl_password):
            raise ValueError(f"{self.security_protocol} needs sasl_username and sasl_password")
        if len({self.topic, self.models_topic, self.state_topic}) < 3:
            raise ValueError("topic, models_topic and state_topic must differ")
        for name in (self.batches_topic, self.merged_topic) if self.repartition else ():
            if not re.match(_TOPIC_NAME, name) or name in (self.topic, self.models_topic, self.state_topic):
                raise ValueError(f"an internal topic cannot be named {name!r}; set repartition_prefix")
        return self

    @property
    def batches_topic(self) -> str:
        return f"{self._internal_prefix}.batches"

    @property
    def merged_topic(self) -> str:
        return f"{self._internal_prefix}.merged"

    @property
    def _internal_prefix(self) -> str:
        return self.repartition_prefix or f"{self.topic}.{self.group}"

    @classmethod
    def from_environment(cls, bootstrap: str, **overrides: object) -> Self:
        """For a client: this broker, with whatever the variables say about reaching it."""
        try:
            return cls.model_validate(kafka_variables() | overrides | {"bootstrap": bootstrap})
        except ValidationError as error:
            raise InputError(explain(error)) from None


def kafka_variables() -> dict[str, object]:
    """The `STREAMFIT_KAFKA__KEY` variables that are set, by key."""
    return {
        name.removeprefix(_VARIABLES).lower(): value
        for name, value in os.environ.items()
        if name.startswith(_VARIABLES) and value
    }
