"""The applications' tables of pdcd's settings file."""

import re
from collections import Counter
from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    Field,
    StringConstraints,
    model_validator,
)

from pdcd.settings.state import StateSettings
from synchrod.settings import AnyCase, LocalPath, Section, StreamId, Text

Name = Annotated[Text, Field(min_length=1, max_length=60)]
#: A PMU's ID, and perhaps a channel after a dot: "7" or "7.V1".
Reference = Annotated[Text, StringConstraints(min_length=1, max_length=300)]
Share = Annotated[float, Field(gt=0, le=1)]
Positive = Annotated[float, Field(gt=0)]
Kind = Literal["voltage", "frequency", "rocof"]
Statistic = Literal["wavelet", "deviation"]


def _two(ends: tuple[str, str]) -> tuple[str, str]:
    if ends[0].casefold() == ends[1].casefold():
        raise ValueError("should be two different voltages")
    return ends


def _check_subject(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_-]{1,64}", name):
        raise ValueError("should be one word of letters, digits, - and _")
    return name


Subject = Annotated[Text, AfterValidator(_check_subject)]
Ends = Annotated[tuple[Reference, Reference], AfterValidator(_two)]
Constant = Annotated[float, Field(ge=-1e6, le=1e6)]


class AnalyticsSettings(Section):
    virtual_id: StreamId | None = None
    log: LocalPath | None = None
    subject: Subject | None = None
    substations: dict[Name, tuple[Text, ...]] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check_substations(self) -> Self:
        counts = Counter(pmu for pmus in self.substations.values() for pmu in pmus)
        if twice := [pmu for pmu, count in counts.items() if count > 1]:
            raise ValueError(f"substations lists PMU {twice[0]} twice")
        return self


class FixedThresholds(Section):
    voltage: Positive | None = None
    frequency: Positive | None = None
    rocof: Positive | None = None


class EventSettings(Section):
    signals: Annotated[tuple[Annotated[Kind, AnyCase], ...], Field(min_length=1)] = (
        "voltage",
        "frequency",
        "rocof",
    )
    statistics: Annotated[tuple[Annotated[Statistic, AnyCase], ...], Field(min_length=1)] = (
        "wavelet",
        "deviation",
    )
    window_s: Annotated[int, Field(ge=2, le=60)] = 10
    threshold: Annotated[Literal["auto", "percentile", "3sd", "3sd-printed", "fixed"], AnyCase] = "auto"
    margin: Annotated[float, Field(ge=1, le=1000)] = 3.0
    learn_s: Annotated[int, Field(ge=5, le=600)] = 60
    wavelet: FixedThresholds = FixedThresholds()
    deviation: FixedThresholds = FixedThresholds()
    count_by: Annotated[Literal["pmu", "substation"], AnyCase] = "pmu"
    few_share: Share = 0.1
    peak_share: Share = 0.6
    local_share: Share = 0.2

    @model_validator(mode="after")
    def _check_thresholds(self) -> Self:
        are_given = self.wavelet != FixedThresholds() or self.deviation != FixedThresholds()
        if are_given != (self.threshold == "fixed"):
            raise ValueError(
                'threshold = "fixed" goes with values in wavelet or deviation, such as { voltage = 30 }'
            )
        if self.learn_s <= self.window_s:
            raise ValueError("learn_s must be longer than window_s")
        return self


class ModeSettings(Section):
    columns: tuple[Reference, ...] = ()
    method: Annotated[Literal["pencil", "prony"], AnyCase] = "pencil"
    order: Annotated[int, Field(ge=2, le=500)] | None = None
    window_s: Annotated[float, Field(ge=1, le=120)] = 10.0
    step_s: Annotated[float, Field(ge=0.1, le=3600)] | None = None
    band_hz: tuple[Positive, Positive] = (0.1, 4.0)
    alarm_damping: Annotated[float, Field(ge=-100, le=100)] = 3.0
    min_amplitude: Annotated[float, Field(ge=0)] | None = None
    min_snr_db: float = 10.0
    confirm: Annotated[int, Field(ge=2, le=100)] = 2

    @model_validator(mode="after")
    def _check_band(self) -> Self:
        if self.band_hz[0] >= self.band_hz[1]:
            raise ValueError("band_hz is the lowest frequency and then the highest")
        return self


class PairSettings(Section):
    name: Name
    between: Ends
    shift_deg: Annotated[float, Field(ge=-180, le=180)] = 0.0
    warn_deg: Annotated[float, Field(gt=0, lt=180)] = 100.0
    current: Reference | None = None
    min_current: Positive = 10.0


class FlowSettings(Section):
    name: Name
    voltage: Reference
    current: Reference | None = None
    far_voltage: Reference | None = None
    r_ohm: Constant = 0.0
    x_ohm: Constant = 0.0
    g_us: Constant = 0.0
    b_us: Constant = 0.0
    length_km: Annotated[float, Field(gt=0, le=5000)] | None = None
    magnitude_error_percent: Annotated[float, Field(ge=0, le=100)] = 1.0
    angle_error_mrad: Annotated[float, Field(ge=0, le=1000)] = 10.0

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        if bool(self.current) == bool(self.far_voltage):
            raise ValueError("a flow takes either current, or far_voltage and the line's constants")
        if bool(self.far_voltage) != bool(self.r_ohm or self.x_ohm):
            raise ValueError("far_voltage goes with the line's r_ohm and x_ohm")
        if (
            abs(complex(self.r_ohm, self.x_ohm) * complex(self.g_us, self.b_us)) * (self.length_km or 0) ** 2
            > 1e8
        ):
            raise ValueError("with length_km, the constants are those of one kilometre")
        return self


class ControlSettings(Section):
    name: Name
    between: Ends
    predict: bool = False
    extra_delay_ms: Annotated[float, Field(ge=0, le=1000)] = 0.0


class Applications(Section):
    """The part of the settings that the applications get."""

    analytics: AnalyticsSettings = AnalyticsSettings()
    events: EventSettings | None = None
    modes: ModeSettings | None = None
    pair: Annotated[tuple[PairSettings, ...], Field(max_length=1000)] = ()
    flow: Annotated[tuple[FlowSettings, ...], Field(max_length=1000)] = ()
    control: Annotated[tuple[ControlSettings, ...], Field(max_length=1000)] = ()
    state: StateSettings | None = None

    @property
    def applications(self) -> "Applications":
        return Applications.model_construct(**{key: getattr(self, key) for key in Applications.model_fields})

    @property
    def has_applications(self) -> bool:
        return any(getattr(self, key) for key in Applications.model_fields if key != "analytics")

    @property
    def virtual_ids(self) -> list[int]:
        has_values = self.pair or self.flow or self.control
        ids = (
            self.analytics.virtual_id if has_values else None,
            self.state.virtual_id if self.state else None,
        )
        return list(filter(None, ids))

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        names = Counter(
            [entry.name for entry in self.pair] + [e.name for e in self.flow] + [e.name for e in self.control]
        )
        if repeated := [name for name, count in names.items() if count > 1]:
            raise ValueError(f'two of [[pair]], [[flow]] and [[control]] have the name "{repeated[0]}"')
        return self
