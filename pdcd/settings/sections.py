"""The tables that stand once in pdcd's settings file."""

import os
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from c37118.net.address import parse_address
from pdcd.settings.applications import Subject
from synchrod.http_settings import ListenerSettings
from synchrod.links import TlsSettings
from synchrod.settings import AnyCase, LocalPath, Rate, Section, Text, http_address

FillMethod = Literal["none", "hold", "predict", "interpolate", "neighbours"]
Wait = Annotated[float, Field(ge=0, le=30_000)]
#: Lets a list of one be written without its brackets.
OneOrMore = BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])


class PdcSettings(Section):
    """`[pdc]`: the grid of slots, and how long a slot waits for its frames."""

    rate: Rate = 50
    wait_ms: Wait = 200.0
    wait_mode: Annotated[Literal["relative", "absolute"], AnyCase] = "relative"
    state_dir: LocalPath | None = Field(default=None, validate_default=True)

    @property
    def follows_inputs(self) -> bool:
        """Whether the file leaves the rate open, so that the inputs decide it."""
        return "rate" not in self.model_fields_set

    @field_validator("state_dir", mode="after")
    @classmethod
    def _default_state_dir(cls, folder: Path | None, info: ValidationInfo) -> Path | None:
        if folder:
            return folder
        if from_systemd := os.environ.get("STATE_DIRECTORY"):
            return Path(from_systemd.partition(":")[0], "configurations")
        settings_path: Path | None = (info.context or {}).get("path")
        return settings_path.with_suffix(".state") if settings_path else None


class FillSettings(Section):
    """`[fill]`: what stands in for a missing block, and for how many frames."""

    method: Annotated[FillMethod, AnyCase] = "none"
    max_gap: Annotated[int, Field(ge=0, le=10_000)] = 5

    @property
    def frames_filled(self) -> int:
        """The longest gap that is filled, in frames."""
        return 0 if self.method == "none" else self.max_gap


class ArchiveSettings(Section):
    """`[archive]`: where the inputs' frames are recorded, and how long they are kept."""

    path: LocalPath
    segment_s: Annotated[float, Field(ge=1, le=86_400)] = 600.0
    max_age_days: Annotated[float, Field(gt=0)] | None = None
    max_size_gb: Annotated[float, Field(gt=0)] | None = None
    buffer_mb: Annotated[float, Field(gt=0, le=100_000)] = 64.0
    keep_findings_s: Annotated[float, Field(ge=0, le=86_400)] | None = None
    keep_findings_gb: Annotated[float, Field(gt=0)] | None = None

    @property
    def most_kept_gb(self) -> float:
        """How much retention spares for findings: by default half of the quota, or 10 GB with no quota."""
        if self.keep_findings_gb:
            return self.keep_findings_gb
        return self.max_size_gb / 2 if self.max_size_gb else 10.0

    @model_validator(mode="after")
    def _check_keeping(self) -> Self:
        if self.keep_findings_gb and self.keep_findings_s is None:
            raise ValueError("keep_findings_gb goes with keep_findings_s")
        if self.keep_findings_gb and self.max_size_gb and self.keep_findings_gb >= self.max_size_gb:
            raise ValueError("keep_findings_gb is a part of max_size_gb, and must be less")
        return self


def _check_server(url: str) -> str:
    if "@" in url:
        raise ValueError("a server's address takes no password; see user and password_file")
    return f"nats://{parse_address(url, 'nats', 4222)}"


class NatsSettings(Section):
    """`[nats]`: the broker that all subjects use."""

    servers: Annotated[
        tuple[Annotated[Text, AfterValidator(_check_server)], ...],
        OneOrMore,
        Field(min_length=1, max_length=16),
    ] = ("nats://127.0.0.1:4222",)
    stream: Subject = "SYNCHROD"
    prefix: Subject = "synchrod"
    replicas: Annotated[int, Field(ge=1, le=5)] = 1
    max_age_hours: Annotated[float, Field(ge=0.1, le=100_000)] = 1.0
    max_size_gb: Annotated[float, Field(ge=1e-4, le=1e6)] | None = None
    spool_s: Annotated[float, Field(ge=1, le=3600)] = 300.0
    spool_mb: Annotated[float, Field(gt=0, le=100_000)] = 256.0
    user: Text | None = None
    password_file: LocalPath | None = None
    tls: TlsSettings | None = None

    @model_validator(mode="after")
    def _check_login(self) -> Self:
        if self.user and not self.password_file:
            raise ValueError("user needs password_file")
        if self.tls:
            self.tls.context(listens=False)
        return self


class HttpSettings(ListenerSettings):
    """`[http]`: the listener for the page, the status and the metrics."""

    listen: Annotated[Text, http_address(9420)] = "127.0.0.1:9420"
