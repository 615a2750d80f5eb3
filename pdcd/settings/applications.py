"""The applications' tables of pdcd's settings file. docs/settings.md explains each key."""

import re
from collections import Counter
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, StringConstraints, model_validator

from pdcd.settings.state import StateSettings
from synchrod.settings import AnyCase, LocalPath, Section, StreamId, Text

Name = Annotated[Text, Field(min_length=1, max_length=60)]
#: A PMU's ID, and perhaps a channel after a dot: "7" or "7.V1".
Reference = Annotated[Text, StringConstraints(min_length=1, max_length=300)]
Share = Annotated[float, Field(gt=0, le=1)]
Positive = Annotated[float, Field(gt=0)]
#: The signals of a PMU in which events are sought.
EventSignal = Literal["voltage", "frequency", "rocof"]
Statistic = Literal["wavelet", "deviation"]


def _check_ends(ends: tuple[str, str]) -> tuple[str, str]:
    first, second = ends
    if first.casefold() == second.casefold():
        raise ValueError("should be two different voltages")
    return ends


def _check_subject(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_-]{1,64}", name):
        raise ValueError("should be one word of letters, digits, - and _")
    return name


def _check_webhook(url: object) -> object:
    """This comes before pydantic's own check, whose message would repeat a value that may hold a secret."""
    if not isinstance(url, str) or not _is_web_url(url.strip()):
        raise ValueError("should be one URL, such as http://127.0.0.1:9000/findings")
    return url


def _is_web_url(url: str) -> bool:
    try:
        parts = urlsplit(url)
        has_address = bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False
    return has_address and parts.scheme in ("http", "https") and url.isprintable() and " " not in url


Subject = Annotated[Text, AfterValidator(_check_subject)]
Ends = Annotated[tuple[Reference, Reference], AfterValidator(_check_ends)]
Constant = Annotated[float, Field(ge=-1e6, le=1e6)]
Bound = Annotated[float, Field(ge=-1e30, le=1e30)]


class AnalyticsSettings(Section):
    """[analytics]: which blocks the applications use, where their results go, and the substations."""

    virtual_id: StreamId | None = None
    log: LocalPath | None = None
    subject: Subject | None = None
    webhook: Annotated[str, BeforeValidator(_check_webhook)] | None = Field(default=None, repr=False)
    use_modified: bool = False
    use_unsynchronised: bool = False
    substations: dict[Name, tuple[Text, ...]] = Field(default_factory=dict)

    @property
    def webhook_origin(self) -> str:
        """The webhook's scheme, host and port. Its login, path and query may be secrets, and are left out."""
        parts = urlsplit(self.webhook or "")
        return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}"

    @model_validator(mode="after")
    def _check_substations(self) -> Self:
        counts = Counter(pmu for pmus in self.substations.values() for pmu in pmus)
        if twice := [pmu for pmu, count in counts.items() if count > 1]:
            raise ValueError(f"substations lists PMU {twice[0]} twice")
        return self


class FixedThresholds(Section):
    """One statistic's thresholds in V, Hz and Hz/s. A signal that has none is not judged."""

    voltage: Positive | None = None
    frequency: Positive | None = None
    rocof: Positive | None = None


class EventSettings(Section):
    """[events]: what counts as an event, and the shares by which it is localized."""

    signals: Annotated[tuple[Annotated[EventSignal, AnyCase], ...], Field(min_length=1)] = (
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
    """[modes]: how oscillations are fitted, and when they raise an alarm."""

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
        lowest, highest = self.band_hz
        if lowest >= highest:
            raise ValueError("band_hz is the lowest frequency and then the highest")
        return self


class PairSettings(Section):
    """[[pair]]: two voltages whose angle is watched for a slip."""

    name: Name
    between: Ends
    shift_deg: Annotated[float, Field(ge=-180, le=180)] = 0.0
    warn_deg: Annotated[float, Field(gt=0, lt=180)] = 100.0
    current: Reference | None = None
    min_current: Positive = 10.0


class FlowSettings(Section):
    """[[flow]]: a line's power, from its voltage and either its current or the far end's voltage."""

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
        series = complex(self.r_ohm, self.x_ohm)
        shunt = complex(self.g_us, self.b_us)
        if abs(series * shunt) * (self.length_km or 0) ** 2 > 1e8:  # over ten radians from end to end
            raise ValueError("with length_km, the constants are those of one kilometre")
        return self


class ControlSettings(Section):
    """[[control]]: two voltages whose differences of angle and frequency feed a stabiliser."""

    name: Name
    between: Ends
    predict: bool = False
    extra_delay_ms: Annotated[float, Field(ge=0, le=1000)] = 0.0


class LimitSettings(Section):
    """[[limit]]: the range that a signal, or each signal that matches a pattern, should stay in."""

    name: Name
    signal: Reference
    below: Bound | None = None
    above: Bound | None = None
    for_s: Annotated[float, Field(ge=0, le=86_400)] = 0.0
    hysteresis: Annotated[float, Field(ge=0, le=1e30)] = 0.0

    @property
    def is_pattern(self) -> bool:
        """Whether `signal` has a `*`, which stands for any text."""
        return "*" in self.signal

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if self.below is None and self.above is None:
            raise ValueError("a limit needs below, above or both")
        if self.below is not None and self.above is not None:
            if self.below >= self.above:
                raise ValueError("below must be less than above, or every value would pass the limit")
            if 2 * self.hysteresis >= self.above - self.below:
                raise ValueError("hysteresis must be under half of above less below, or nothing would clear")
        return self


class Applications(Section):
    """The part of the settings that the applications get."""

    analytics: AnalyticsSettings = AnalyticsSettings()
    events: EventSettings | None = None
    modes: ModeSettings | None = None
    pair: Annotated[tuple[PairSettings, ...], Field(max_length=1000)] = ()
    flow: Annotated[tuple[FlowSettings, ...], Field(max_length=1000)] = ()
    control: Annotated[tuple[ControlSettings, ...], Field(max_length=1000)] = ()
    limit: Annotated[tuple[LimitSettings, ...], Field(max_length=10_000)] = ()
    state: StateSettings | None = None

    @property
    def applications(self) -> "Applications":
        """These settings alone, without those that a subclass adds."""
        return Applications.model_construct(**{key: getattr(self, key) for key in Applications.model_fields})

    @property
    def has_applications(self) -> bool:
        """Whether the applications run. A place for findings is enough, because triggers need no table."""
        analytics = self.analytics
        return self.uses_values or bool(analytics.log or analytics.subject or analytics.webhook)

    @property
    def uses_values(self) -> bool:
        """Whether any application is switched on that reads more of a block than its STAT."""
        return any(getattr(self, key) for key in Applications.model_fields if key != "analytics")

    @property
    def virtual_ids(self) -> list[int]:
        """The IDs of the virtual streams that the applications will give."""
        ids = []
        if self.analytics.virtual_id and (self.pair or self.flow or self.control):
            ids.append(self.analytics.virtual_id)
        if self.state and self.state.virtual_id:
            ids.append(self.state.virtual_id)
        return ids

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        names = Counter(entry.name for entries in (self.pair, self.flow, self.control) for entry in entries)
        if repeated := [name for name, count in names.items() if count > 1]:
            raise ValueError(f'two of [[pair]], [[flow]] and [[control]] have the name "{repeated[0]}"')
        return self

    @model_validator(mode="after")
    def _check_limit_names(self) -> Self:
        """A finding and its metric are known by the limit's name and the signal."""
        names = Counter(limit.name for limit in self.limit)
        uses = Counter((limit.name, limit.signal.casefold()) for limit in self.limit)
        for limit in self.limit:
            if uses[limit.name, limit.signal.casefold()] > 1 or (limit.is_pattern and names[limit.name] > 1):
                raise ValueError(f'two [[limit]] that may watch one signal have the name "{limit.name}"')
        return self
