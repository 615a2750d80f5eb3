"""pmud's settings file. Every key is described in docs/settings.md."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, ValidationInfo, field_validator, model_validator

from pmud import estimators
from pmud.clocks.base import LOCK_LIMIT_NS, Clock, ClockState, FixedClock
from pmud.clocks.system import SystemClock
from pmud.estimators.base import check_sample_rate
from pmud.sources.settings import FileSettings, SourceSettings
from pmud.sources.simulator import SimulatorSettings
from pmud.wiring import ChannelSettings, wire
from synchrod.settings import (
    AnyCase,
    ListenerSettings,
    Rate,
    Section,
    StreamId,
    TcpUrl,
    Text,
    check_listeners,
    http_address,
)

SOURCE_KINDS: Mapping[str, type[SourceSettings]] = {"simulator": SimulatorSettings, "file": FileSettings}


def check_estimator(name: str) -> str:
    if name not in estimators.NAMES:
        raise ValueError(f'there is no estimator "{name}"; choose from {", ".join(estimators.NAMES)}')
    return name


def check_nominal(nominal: int) -> int:
    if nominal not in (50, 60):
        raise ValueError(f"should be 50 or 60, not {nominal}")
    return nominal


class PmuSettings(Section):
    id: StreamId = 1
    station: Annotated[Text, Field(min_length=1, max_length=60)] = "PMU"
    nominal: Annotated[int, AfterValidator(check_nominal)] = 50
    rate: Rate | None = None
    estimator: Annotated[str, AnyCase, AfterValidator(check_estimator)] = "p"
    sequences: Annotated[Literal["all", "positive", "none"], AnyCase] = "all"

    @property
    def frame_rate(self) -> int:
        return self.rate or self.nominal


class ClockSettings(Section):
    kind: Annotated[Literal["system", "simulated"], AnyCase] = "system"
    max_error_us: Annotated[float, Field(gt=0, le=1e6)] = LOCK_LIMIT_NS / 1000

    def describe(self) -> str:
        if self.kind == "simulated":
            return "simulated: always reported as locked, whatever the host's clock does"
        return f"the host's, reported as locked only while the kernel vouches for {self.max_error_us:g} µs"

    def open(self) -> Clock:
        if self.kind == "simulated":
            return FixedClock(ClockState(True, 0.0))
        return SystemClock(self.max_error_us * 1000)


class OutputSettings(ListenerSettings):
    url: TcpUrl = "tcp://127.0.0.1:4712"


class HttpSettings(Section):
    listen: Annotated[Text, http_address(9410)] = "127.0.0.1:9410"


class Settings(Section):
    pmu: PmuSettings = PmuSettings()
    source: SourceSettings = SimulatorSettings(kind="simulator")
    channel: tuple[ChannelSettings, ...] = ()
    clock: ClockSettings = ClockSettings()
    output: Annotated[tuple[OutputSettings, ...], Field(max_length=64)] = (OutputSettings(),)
    http: HttpSettings | None = None

    @field_validator("source", mode="before")
    @classmethod
    def _pick_kind(cls, table: Any, info: ValidationInfo) -> Any:
        if not isinstance(table, Mapping):
            return table
        kind = str(table.get("kind", "file" if "path" in table else "simulator")).strip().lower()
        if kind not in SOURCE_KINDS:
            raise ValueError(f'there is no kind "{kind}"; choose from {", ".join(SOURCE_KINDS)}')
        return SOURCE_KINDS[kind].model_validate({**table, "kind": kind}, context=info.context)

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.clock.kind == "simulated" and self.source.is_hardware:
            raise ValueError('[clock] kind: "simulated" would vouch for the time of real measurements')
        if info := self.source.preview(self.pmu.nominal):
            check_sample_rate(info.sample_rate, self.pmu.nominal)
            wire(info, self.channel)
        check_listeners(self.output, self.http.listen if self.http else None)
        return self
