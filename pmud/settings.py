"""pmud's settings file. Every key is described in docs/settings.md."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, ValidationInfo, field_validator, model_validator

from pmud.clocks.settings import CLOCK_KINDS, ClockSettings
from pmud.estimators.base import check_sample_rate
from pmud.estimators.catalogue import choose
from pmud.framing import SEQUENCES, phasor_channels
from pmud.source_kinds import source_kind
from pmud.sources.settings import SourceSettings
from pmud.triggers import Triggers, TriggerSettings
from pmud.wiring import ChannelSettings, PulseInput, Wiring
from synchrod.http_settings import ListenerSettings
from synchrod.links import OutputLinkSettings, Url, check_listeners
from synchrod.settings import AnyCase, Rate, Section, StreamId, Text, http_address


def check_estimator(name: str) -> str:
    """Return the text unchanged if it names an estimator with valid options. Else raise ValueError."""
    choose(name)
    return name


def check_nominal(nominal: int) -> int:
    """Return the nominal frequency unchanged if it is 50 or 60 Hz. Else raise ValueError."""
    if nominal not in (50, 60):
        raise ValueError(f"should be 50 or 60, not {nominal}")
    return nominal


class PmuSettings(Section):
    """The [pmu] table: the PMU's identity, and how and how often it measures."""

    id: StreamId = 1
    station: Annotated[Text, Field(min_length=1, max_length=60)] = "PMU"
    nominal: Annotated[int, AfterValidator(check_nominal)] = 50
    rate: Rate | None = None
    estimator: Annotated[str, AnyCase, AfterValidator(check_estimator)] = "p"
    sequences: Annotated[Literal["all", "positive", "none"], AnyCase] = "all"
    ride_through: bool = False

    @property
    def frame_rate(self) -> int:
        """Frames per second: `rate`, or one frame for each nominal cycle if that is not set."""
        return self.rate or self.nominal


class OutputSettings(OutputLinkSettings):
    """One [[output]] table: a link on which the PMU's stream is served."""

    url: Url = "tcp://127.0.0.1:4712"


class HttpSettings(ListenerSettings):
    """The [http] table: where /metrics, /status and the health checks are served."""

    listen: Annotated[Text, http_address(9410)] = "127.0.0.1:9410"


class Settings(Section):
    """The whole file. The `kind` in [source] and in [clock] chooses the model for that table."""

    pmu: PmuSettings = PmuSettings()
    source: SourceSettings = Field(default_factory=dict, validate_default=True)
    channel: tuple[ChannelSettings, ...] = ()
    clock: ClockSettings = Field(default_factory=dict, validate_default=True)
    trigger: Annotated[tuple[TriggerSettings, ...], Field(max_length=256)] = ()
    output: Annotated[tuple[OutputSettings, ...], Field(max_length=64)] = (OutputSettings(),)
    http: HttpSettings | None = None

    @property
    def pulse_input(self) -> PulseInput:
        """The [clock] keys that say on which channel the PPS is, and how its edge is read."""
        clock = self.clock
        return PulseInput(clock.pps_channel, clock.pps_edge == "falling", clock.pps_delay_us / 1e6)

    def phasor_names(self) -> list[str] | None:
        """Return the names of the stream's phasors, or None if the source must be opened to know them."""
        if info := self.source.preview(self.pmu.nominal):
            wired = Wiring(info, self.channel, self.pulse_input).info
            return [channel.name for channel in phasor_channels(wired, SEQUENCES[self.pmu.sequences])]
        return None

    @field_validator("source", mode="before")
    @classmethod
    def _pick_source(cls, table: Any, info: ValidationInfo) -> Any:
        if not isinstance(table, Mapping):
            return table
        kind = str(table.get("kind", "file" if "path" in table else "simulator")).strip().lower()
        return source_kind(kind).model_validate({**table, "kind": kind}, context=info.context)

    @field_validator("clock", mode="before")
    @classmethod
    def _pick_clock(cls, table: Any, info: ValidationInfo) -> Any:
        if not isinstance(table, Mapping):
            return table
        preview = info.data["source"].preview(50) if "source" in info.data else None
        default = "source" if preview and preview.has_own_time else "system"
        kind = str(table.get("kind", default)).strip().lower()
        if kind not in CLOCK_KINDS:
            raise ValueError(f'there is no kind "{kind}"; choose from {", ".join(CLOCK_KINDS)}')
        return CLOCK_KINDS[kind].model_validate({**table, "kind": kind}, context=info.context)

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        info = self.source.preview(self.pmu.nominal)
        if self.source.is_hardware and self.clock.kind == "simulated":
            raise ValueError('[clock] kind: "simulated" would vouch for the time of real measurements')
        if self.source.is_hardware and info is None:
            raise ValueError(
                f'source kind "{self.source.kind}" does not say what channels it has (its preview)'
            )
        has_own_time = info is not None and info.has_own_time
        if self.clock.kind == "source" and not has_own_time:
            raise ValueError(f'[clock] kind: source kind "{self.source.kind}" has no clock of its own')
        if self.clock.kind != "source" and has_own_time:
            raise ValueError(
                f'[clock] kind: source kind "{self.source.kind}" brings its own time: use "source"'
            )
        if info:
            check_sample_rate(info.sample_rate, self.pmu.nominal)
            Triggers(self.trigger, self.phasor_names() or ())  # raises for a signal that is not there
        check_listeners(self.output, self.http.listen if self.http else None)
        return self
