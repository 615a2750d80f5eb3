"""pdcd's settings file. Every key is described in docs/settings.md."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from synchrod.settings import (
    AnyCase,
    ListenerSettings,
    LocalPath,
    Rate,
    Section,
    StreamId,
    TcpUrl,
    Text,
    check_listeners,
    http_address,
)

MAX_INPUTS = 10_000
DeviceId = Annotated[int, Field(ge=0, le=65535)]  # 0 and 65535 are reserved, but devices use them
FillMethod = Literal["none", "hold", "predict"]


class PdcSettings(Section):
    rate: Rate = 50
    wait_ms: Annotated[float, Field(ge=0, le=30_000)] = 200.0
    wait_mode: Annotated[Literal["relative", "absolute"], AnyCase] = "relative"


class FillSettings(Section):
    method: Annotated[FillMethod, AnyCase] = "none"
    max_gap: Annotated[int, Field(ge=0, le=10_000)] = 5


class InputSettings(Section):
    url: TcpUrl
    id: DeviceId = 1
    name: Annotated[Text, Field(min_length=1, max_length=100)] | None = None
    timeout_s: Annotated[float, Field(ge=0.1, le=3600)] = 5.0
    cfg3: bool = True

    @property
    def label(self) -> str:
        return self.name or self.url


class OutputSettings(ListenerSettings):
    url: TcpUrl = "tcp://127.0.0.1:4722"
    id: StreamId = 1
    pmus: Annotated[tuple[DeviceId, ...], Field(min_length=1)] | None = None


class ArchiveSettings(Section):
    path: LocalPath


class HttpSettings(Section):
    listen: Annotated[Text, http_address(9420)] = "127.0.0.1:9420"


class Settings(Section):
    pdc: PdcSettings = PdcSettings()
    fill: FillSettings = FillSettings()
    input: Annotated[tuple[InputSettings, ...], Field(max_length=MAX_INPUTS)] = ()
    output: Annotated[tuple[OutputSettings, ...], Field(max_length=64)] = (OutputSettings(),)
    archive: ArchiveSettings | None = None
    http: HttpSettings | None = None

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if not self.input:
            raise ValueError("there is no [[input]]; each needs the url and id of a PMU")
        seen = set()
        for entry in self.input:
            for key in {(entry.url, entry.id), (entry.label, entry.id)}:
                if key in seen:
                    raise ValueError(f"[[input]] {key[0]} with ID {entry.id} is listed twice")
                seen.add(key)
        own = {output.url for output in self.output}
        if looped := [entry.url for entry in self.input if entry.url in own]:
            raise ValueError(f"{looped[0]} is both an input and an output")
        check_listeners(self.output, self.http.listen if self.http else None)
        return self
