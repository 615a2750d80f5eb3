"""pdcd's settings file. Every key is described in docs/settings.md."""

import os
from collections import Counter
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ModelWrapValidatorHandler,
    ValidationInfo,
    field_validator,
    model_validator,
)

from c37118.net.address import parse_address
from c37118.net.endpoint import SERIAL, TCP, TCP_PUSH, parse_endpoint
from pdcd.settings.applications import Applications, Subject
from synchrod.http_settings import ListenerSettings
from synchrod.links import LinkSettings, OutputLinkSettings, TlsSettings, Url, check_listeners
from synchrod.settings import AnyCase, LocalPath, Rate, Section, StreamId, Text, http_address


def _check_server(url: str) -> str:
    if "@" in url:
        raise ValueError("a server's address takes no password; see user and password_file")
    return f"nats://{parse_address(url, 'nats', 4222)}"


MAX_INPUTS = 10_000
DeviceId = Annotated[int, Field(ge=0, le=65535)]  # 0 and 65535 are reserved, but devices use them
FillMethod = Literal["none", "hold", "predict", "interpolate", "neighbours"]
Name = Annotated[Text, Field(min_length=1, max_length=100)]
Wait = Annotated[float, Field(ge=0, le=30_000)]
_OneOrMore = BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])
_SUBJECT_URL = "nats:"
_SHAPING_KEYS = (
    "pmus",
    "pmu",
    "virtual",
    "channels",
    "wait_ms",
    "rate",
    "downsample",
    "format",
    "voltage_range",
    "current_range",
)


class _LinkOrSubject(Section):
    """With a subject in place of a URL, it uses the broker of [nats] and has no link of its own."""

    subject: Subject | None = None

    @model_validator(mode="wrap")
    @classmethod
    def _stand_in_for_url(cls, table: Any, build: ModelWrapValidatorHandler[Self]) -> Self:
        if isinstance(table, dict) and "nats://" in str(table.get("url", "")).lower():
            raise ValueError(
                'a broker is named in [nats] servers; here, write subject = "NAME" in place of url'
            )
        if not isinstance(table, dict) or "subject" not in table:
            return build(table)
        if given := [
            key for key in OutputLinkSettings.model_fields if key in table and key in cls.model_fields
        ]:
            raise ValueError(f"subject uses the broker's connection, so it takes no {given[0]}")
        entry = build(table | {"url": "tcp://127.0.0.1:0"})
        url = _SUBJECT_URL + str(entry.subject)
        return entry.model_copy(update={"url": (url,) if issubclass(cls, InputSettings) else url})


class PdcSettings(Section):
    rate: Rate = 50
    wait_ms: Wait = 200.0
    wait_mode: Annotated[Literal["relative", "absolute"], AnyCase] = "relative"
    state_dir: LocalPath | None = Field(default=None, validate_default=True)

    @field_validator("state_dir", mode="after")
    @classmethod
    def _default_state_dir(cls, folder: Path | None, info: ValidationInfo) -> Path | None:
        settings_path: Path | None = (info.context or {}).get("path")
        if not folder and (given := os.environ.get("STATE_DIRECTORY")):  # by systemd
            return Path(given.partition(":")[0], "configurations")
        return folder or (settings_path.with_suffix(".state") if settings_path else None)


class FillSettings(Section):
    method: Annotated[FillMethod, AnyCase] = "none"
    max_gap: Annotated[int, Field(ge=0, le=10_000)] = 5


class InputSettings(_LinkOrSubject, LinkSettings):
    url: Annotated[tuple[Url, ...], _OneOrMore, Field(min_length=1, max_length=4)]
    id: DeviceId = 1
    name: Name | None = None
    timeout_s: Annotated[float, Field(ge=0.1, le=3600)] = 5.0
    cfg3: bool = True
    config_file: LocalPath | None = None
    freq_is_deviation: bool = False

    @property
    def label(self) -> str:
        return self.name or self.url[0] + (f" from {', '.join(self.allow)}" if self.allow else "")

    @model_validator(mode="after")
    def _check_links(self) -> Self:
        for url in () if self.subject else self.url:
            self.receiver_options(url)
        if (
            self.allow
            and not self.data_url
            and {parse_endpoint(url).scheme for url in self.url} <= {TCP, SERIAL}
        ):
            raise ValueError("allow is for an input that listens, or that gets its data by UDP")
        return self


class PmuChanges(Section):
    id: DeviceId
    input: Name | None = None
    new_id: StreamId | None = None
    station: Name | None = None
    channels: tuple[Text, ...] | None = None
    names: dict[str, Name] = Field(default_factory=dict)


class OutputSettings(_LinkOrSubject, OutputLinkSettings):
    url: Url = "tcp://127.0.0.1:4722"
    id: StreamId = 1
    pmus: Annotated[tuple[DeviceId, ...], Field(min_length=1)] | None = None
    pmu: tuple[PmuChanges, ...] = ()
    channels: tuple[Text, ...] | None = None
    wait_ms: Wait | None = None
    rate: Rate | None = None
    downsample: Annotated[Literal["pick", "filter"], AnyCase] = "pick"
    format: Annotated[
        Literal["float-polar", "float-rectangular", "integer-polar", "integer-rectangular"], AnyCase
    ] = "float-polar"
    voltage_range: Annotated[float, Field(ge=1, le=5e6)] | None = None
    current_range: Annotated[float, Field(ge=1, le=5e6)] | None = None
    change_notice_s: Annotated[float, Field(ge=0, le=600)] = 2.0
    forward: Text | None = None
    virtual: bool = False
    encoding: Annotated[Literal["c37118", "json"], AnyCase] = "c37118"

    @property
    def has_link(self) -> bool:
        return not self.subject

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        if self.forward and (given := [key for key in _SHAPING_KEYS if key in self.model_fields_set]):
            raise ValueError(f"forward passes frames on as they are, so it takes no {given[0]}")
        if self.encoding == "json" and not self.subject:
            raise ValueError("encoding is for an output with a subject")
        if self.format.startswith("integer") and not (self.voltage_range and self.current_range):
            raise ValueError("integers need voltage_range and current_range: the largest RMS values to carry")
        return self


class ArchiveSettings(Section):
    path: LocalPath
    segment_s: Annotated[float, Field(ge=1, le=86_400)] = 600.0
    max_age_days: Annotated[float, Field(gt=0)] | None = None
    max_size_gb: Annotated[float, Field(gt=0)] | None = None
    buffer_mb: Annotated[float, Field(gt=0, le=100_000)] = 64.0


class NatsSettings(Section):
    servers: Annotated[
        tuple[Annotated[Text, AfterValidator(_check_server)], ...],
        _OneOrMore,
        Field(min_length=1, max_length=16),
    ] = ("nats://127.0.0.1:4222",)
    stream: Subject = "SYNCHROD"
    prefix: Subject = "synchrod"
    replicas: Annotated[int, Field(ge=1, le=5)] = 1
    max_age_hours: Annotated[float, Field(ge=0.1, le=100_000)] = 1.0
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
    listen: Annotated[Text, http_address(9420)] = "127.0.0.1:9420"


class Settings(Applications):
    pdc: PdcSettings = Field(default_factory=dict, validate_default=True)
    fill: FillSettings = FillSettings()
    input: Annotated[tuple[InputSettings, ...], Field(max_length=MAX_INPUTS)] = ()
    output: Annotated[tuple[OutputSettings, ...], Field(max_length=64)] = (OutputSettings(),)
    archive: ArchiveSettings | None = None
    nats: NatsSettings = NatsSettings()
    http: HttpSettings | None = None

    @property
    def link_outputs(self) -> list[OutputSettings]:
        return [output for output in self.output if output.has_link]

    @property
    def uses_broker(self) -> bool:
        subjects = [entry.subject for entry in self.input] + [output.subject for output in self.output]
        return any(subjects) or bool(self.analytics.subject and self.has_applications)

    def forwarded(self, output: OutputSettings) -> InputSettings:
        found = [entry for entry in self.input if entry.name == output.forward]
        found = found or [entry for entry in self.input if str(entry.id) == output.forward]
        if len(found) != 1:
            raise ValueError(f'forward = "{output.forward}" must be the name or ID of exactly one input')
        return found[0]

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        self._check_inputs()
        self._check_outputs()
        for id in self.virtual_ids:
            if self.virtual_ids.count(id) > 1 or any(entry.id == id for entry in self.input):
                raise ValueError(f"a virtual PMU needs an ID of its own, and {id} is taken")
        return self

    def _check_inputs(self) -> None:
        if not self.input:
            raise ValueError("there is no [[input]]; each needs the url and id of a PMU")
        keys: Counter[Any] = Counter((entry.label, entry.id, None) for entry in self.input)
        keys.update((url, entry.id, entry.allow or ()) for entry in self.input for url in entry.url)
        if repeated := [key for key, count in keys.items() if count > 1]:
            raise ValueError(f"[[input]] {repeated[0][0]} with ID {repeated[0][1]} is listed twice")
        urls = Counter(url for entry in self.input for url in entry.url)
        for entry in self.input:
            for url in entry.url:
                if (
                    urls[url] > 1
                    and not (entry.allow or entry.subject)
                    and parse_endpoint(url).scheme == TCP_PUSH
                ):
                    raise ValueError(
                        f"the inputs that share {url} each need allow, to tell their callers apart"
                    )

    def _check_outputs(self) -> None:
        urls = {url for entry in self.input for url in entry.url}
        if looped := [output.url for output in self.output if output.url in urls]:
            raise ValueError(f"{looped[0]} is both an input and an output")
        for output in self.output:
            if output.forward:
                self.forwarded(output)
            elif output.downsample == "filter" and 2 * (output.rate or self.pdc.rate) > self.pdc.rate:
                raise ValueError(f"{output.url}: the filter needs a rate of at most half of [pdc] rate")
        subjects = Counter(output.subject for output in self.output if output.subject)
        if shared := [subject for subject, count in subjects.items() if count > 1]:
            raise ValueError(f'two outputs have the subject "{shared[0]}"')
        check_listeners(self.link_outputs, self.http.listen if self.http else None)


class OfflineSettings(Settings):
    """For the commands that read a recording, which need no inputs."""

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        return self
