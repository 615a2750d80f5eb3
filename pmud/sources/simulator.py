"""Three-phase voltages and currents, sampled by an ADC whose clock runs free."""

import math
from fractions import Fraction
from typing import Annotated, ClassVar

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from c37118.timing import SECOND
from pmud.interval import PeriodicInterval
from pmud.sources.base import Block, Channel, Group, Mark, Source, SourceInfo
from pmud.sources.paced import PacedSource
from pmud.sources.settings import SourceSettings
from synchrod.settings import Section

Share = Annotated[float, Field(ge=0, le=1)]
Seconds = Annotated[float, Field(ge=0)]

_RATE_TOLERANCE = 1e-3
_PHASE_SHIFTS = -2 * np.pi / 3 * np.arange(3)[:, np.newaxis]
_CHANNELS = tuple(Channel(kind + phase, kind == "I") for kind in "VI" for phase in "ABC")


class Modulation(Section):
    """A swing at `frequency` Hz: of the magnitude, as a share, and of the angle, in degrees."""

    frequency: Annotated[float, Field(gt=0, le=50)] = 1.0
    magnitude: Share = 0.0
    angle: Annotated[float, Field(ge=0, le=180)] = 0.0
    during: PeriodicInterval | None = None


class Ramp(Section):
    """A change of frequency at `rocof` Hz/s, for `duration` seconds from `at` seconds into the run."""

    at: Seconds = 0.0
    duration: Seconds = 1.0
    rocof: Annotated[float, Field(ge=-100, le=100)] = 1.0


class Step(Section):
    """A lasting step `at` seconds into the run: of the magnitude, as a share, and the angle, in degrees."""

    at: Seconds = 0.0
    magnitude: Annotated[float, Field(ge=-1, le=100)] = 0.0
    angle: float = 0.0


class SimulatorSettings(SourceSettings):
    """The keys for the simulator. `phase` is phase A's angle in degrees at the start of 1970."""

    is_hardware: ClassVar[bool] = False

    frequency: Annotated[float, Field(ge=10, le=100)] | None = None
    rms: Annotated[float, Field(ge=0, le=1e7)] = 230.0
    phase: float = 0.0
    current_rms: Annotated[float, Field(ge=0, le=1e7)] = 10.0
    current_lag: float = 30.0
    sample_rate: Annotated[float, Field(gt=0)] = 4800.0
    clock_ppm: Annotated[float, Field(ge=-900, le=900)] = 0.0
    pps: bool = False
    harmonics: dict[Annotated[int, Field(ge=2, le=100)], Share] = Field(default_factory=dict)
    snr_db: Annotated[float, Field(ge=0, le=300)] | None = None
    seed: Annotated[int, Field(ge=0)] = 0
    unbalance: Share = 0.0
    modulation: Modulation | None = None
    ramp: tuple[Ramp, ...] = ()
    step: tuple[Step, ...] = ()

    def describe(self, nominal: int) -> str:
        """Return a line with the levels, the frequency, the sample rate and the extras in use."""
        extras = ("harmonics", "snr_db", "unbalance", "modulation", "ramp", "step", "clock_ppm", "pps")
        used = [name for name in extras if getattr(self, name)]
        return (
            f"simulator, {self.rms:g} V and {self.current_rms:g} A at {self.frequency or nominal:g} Hz, "
            f"{self.sample_rate:g} samples/s" + (f", with {', '.join(used)}" if used else "")
        )

    def preview(self, nominal: int) -> SourceInfo:
        """Return three voltages and three currents, and a last channel "PPS" if `pps` is set."""
        groups = (Group("V", (0, 1, 2)), Group("I", (3, 4, 5)))
        channels = (*_CHANNELS, Channel("PPS")) if self.pps else _CHANNELS
        return SourceInfo(self.sample_rate, channels, groups, _RATE_TOLERANCE)

    def open(self, nominal: int) -> Source:
        """Start a simulator at the present time, held to the pace of the host's clock."""
        return PacedSource(lambda now_ns, began_ns: Simulator(self, nominal, now_ns, began_ns))


class Simulator:
    """Computes samples from `start_ns` on. Steps and ramps count from `began_ns`, if that is given.

    Like a real ADC beside a GNSS receiver, it reveals its true rate only through a mark at each second.
    """

    def __init__(
        self, settings: SimulatorSettings, nominal: int, start_ns: int, began_ns: int | None = None
    ) -> None:
        self.info = settings.preview(nominal)
        self._settings = settings
        self._start_ns = start_ns
        self._head_start = (start_ns - (began_ns or start_ns)) / 1e9  # s of its steps and ramps already past
        self._frequency = settings.frequency or nominal
        self._true_rate = settings.sample_rate * (1 + settings.clock_ppm / 1e6)
        # Exact arithmetic: a float cannot hold the cycles since 1970 to a useful fraction.
        cycles = Fraction(str(self._frequency)) * Fraction(start_ns, SECOND) % 1
        self._start_cycles = float(cycles) + settings.phase / 360
        self._peaks = math.sqrt(2) * np.repeat([settings.rms, settings.current_rms], 3)[:, np.newaxis]
        self._lags = np.radians([0.0, settings.current_lag])[:, np.newaxis, np.newaxis]
        self._random = np.random.default_rng(settings.seed)
        self._next = 0
        self._next_pulse_ns = (start_ns // SECOND - 2) * SECOND  # the receiver was pulsing before we came

    def time_of(self, sample: int) -> int:
        """Return the true time of a sample, in nanoseconds since 1970."""
        return self._start_ns + round(sample / self._true_rate * 1e9)

    def read(self, wanted: int) -> Block:
        """Return exactly `wanted` samples, with a mark for each second that has begun since the last read."""
        first, self._next = self._next, self._next + wanted
        marks = []
        while True:
            sample = (self._next_pulse_ns - self._start_ns) / 1e9 * self._true_rate
            if sample > self._next - 1:
                break
            marks.append(Mark(sample, self._next_pulse_ns))
            self._next_pulse_ns += SECOND
        time = np.arange(first, self._next) / self._true_rate
        samples = self._waveforms(time)
        return Block(first, np.vstack([samples, self._pulse(time)]) if self._settings.pps else samples, marks)

    def _pulse(self, time: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the PPS: 1 for a tenth of each second, with edges as an anti-alias filter leaves them."""
        since_second = (time + self._start_ns % SECOND / 1e9 + 0.5) % 1 - 0.5
        steepness = self._true_rate / 2
        return np.asarray((np.tanh(since_second * steepness) - np.tanh((since_second - 0.1) * steepness)) / 2)

    def close(self) -> None:
        """Do nothing, as the simulator holds nothing open."""

    def _waveforms(self, time: NDArray[np.float64]) -> NDArray[np.float64]:
        settings = self._settings
        magnitude, angle = self._envelope(time)
        angles = angle - self._lags + _PHASE_SHIFTS
        wave = np.cos(angles)
        if settings.unbalance:
            wave += settings.unbalance * np.cos(angles - 2 * _PHASE_SHIFTS)
        for order, share in settings.harmonics.items():
            if order * self._frequency < settings.sample_rate / 2:  # the rest end in the anti-alias filter
                wave += share * np.cos(order * angles)
        wave = wave.reshape(6, -1) * magnitude
        if settings.snr_db is not None:
            deviation = 10 ** (-settings.snr_db / 20) / math.sqrt(2)
            wave += self._random.normal(0, deviation, (len(time), 6)).T
        samples: NDArray[np.float64] = wave * self._peaks
        return samples

    def _envelope(self, time: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Return the relative magnitude, and phase A's whole angle in radians, at these seconds."""
        settings = self._settings
        magnitude = np.ones(len(time))
        cycles = self._start_cycles + self._frequency * time
        elapsed = time + self._head_start
        for ramp in settings.ramp:
            ramped = np.clip(elapsed - ramp.at, 0, ramp.duration)
            cycles += ramp.rocof * ramped * (elapsed - ramp.at - ramped / 2)
        for step in settings.step:
            magnitude *= 1 + step.magnitude * (elapsed >= step.at)
            cycles += step.angle / 360 * (elapsed >= step.at)
        if modulation := settings.modulation:
            since_hour = time + self._start_ns % (3600 * SECOND) / 1e9
            swing = np.cos(2 * np.pi * modulation.frequency * since_hour)
            if interval := modulation.during:
                share = (since_hour - interval.at) % interval.every / interval.duration
                swing *= np.sin(np.pi * np.minimum(share, 1)) ** 2
            magnitude *= 1 + modulation.magnitude * swing
            cycles -= modulation.angle / 360 * swing
        return magnitude, 2 * np.pi * (cycles % 1)
