"""Feeds a signal to the pipeline, and compares what comes out with the truth.

The rig plays the part of a calibrator with a perfect clock. One pipeline serves all runs. Each run restarts
it at a new UTC second, which is time 0 for the signal. The run begins early enough to fill the estimator's
window, and by a random part of a sample, so that no estimator gains from samples on the reporting instants.
"""

import math
import statistics
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from c37118 import Stat
from c37118.timing import SECOND
from pmud.clocks.base import ClockState, FixedClock
from pmud.compliance.signals import Signal, steady
from pmud.estimators.base import Complexes, Floats
from pmud.pipeline import Pipeline, Reports, join_reports
from pmud.sources.base import Block, Channel, Group, Mark, SourceInfo

USUAL_SAMPLES_PER_CYCLE = 256
_EPOCH_NS = 1_800_000_000 * SECOND
_RUN_SPACING_NS = 1000 * SECOND  # each run has a stretch of time to itself
_BLOCK = 1 << 15  # samples made at a time
_UNTRUSTED = Stat.VALIDITY | Stat.SYNC_LOST


@dataclass(frozen=True)
class Setup:
    """An estimator, and the conditions under which it is tested."""

    estimator: str
    nominal: int  # Hz
    rate: int  # frames/s
    sample_rate: float
    phases: int = 3
    snr_db: float | None = None  # white noise against the nominal magnitude, on each phase apart
    ride_through: bool = False


class Trace(NamedTuple):
    """A row for each reporting instant. An error is infinite where the report is missing or flagged."""

    time: Floats  # s
    phasors: Complexes  # as measured, each turned onto phase A; the last is their positive sequence
    tve: Floats  # per cent; the worst of the phases and their positive sequence
    fe: Floats  # Hz
    rfe: Floats  # Hz/s

    @property
    def errors(self) -> tuple[Floats, Floats, Floats]:
        """TVE, FE and RFE, in the order of their limits."""
        return self.tve, self.fe, self.rfe

    def only(self, rows: np.ndarray) -> "Trace":
        """Return the trace with just these rows, given as a mask or as indices."""
        return Trace(*(column[rows] for column in self))


class Rig:
    """The daemon's pipeline for one setup, with a generator of test signals before it."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        groups = (Group("V", (0, 1, 2)),) if setup.phases == 3 else ()
        info = SourceInfo(setup.sample_rate, tuple(map(Channel, "ABC"[: setup.phases])), groups)
        self.pipeline = Pipeline(
            info,
            FixedClock(ClockState(True, 0.0)),
            setup.estimator,
            setup.nominal,
            setup.rate,
            ride_through=setup.ride_through,
        )
        #: Seconds of signal that a report reads, before and after its instant.
        self.before = (self.pipeline.estimator.before + 0.5) / setup.sample_rate
        self.after = (self.pipeline.estimator.after + 0.5) / setup.sample_rate
        self._shifts = np.exp(-2j * np.pi / 3 * np.arange(setup.phases))
        self._random = np.random.default_rng(0)
        self._zero_ns = _EPOCH_NS

    def reseed(self) -> None:
        """Restart the random numbers, so that a test gives the same result whatever ran before it."""
        self._random = np.random.default_rng(0)

    def run(self, signal: Signal, start: float, end: float) -> Trace:
        """Apply the signal, and return the errors of the reports from `start` to `end`, in seconds."""
        sample_rate = self.setup.sample_rate
        rate = self.setup.rate
        # Ride-through compares each window with the signal's past.
        lead_in = self.pipeline.look_back / sample_rate
        first = start - lead_in - self.before - (1 + self._random.uniform()) / sample_rate
        first, mark = self._begin(first)
        count = math.ceil((end + self.after - first) * sample_rate) + 2
        parts = []
        for taken in range(0, count, _BLOCK):
            samples = self._samples(
                signal, first + np.arange(taken, min(taken + _BLOCK, count)) / sample_rate
            )
            parts.append(self._feed(taken, samples, mark))
        slots = np.arange(math.ceil(start * rate - 1e-9), math.floor(end * rate + 1e-9) + 1)
        return self._compare(signal, slots, join_reports([part for part in parts if part]))

    def latency(self, frames: int) -> float:
        """Return the longest time in seconds from a report's instant to the sample that completes it."""
        sample_rate = self.setup.sample_rate
        first, mark = self._begin(0.499 / sample_rate)  # the latest that the nearest sample can be
        longest = 0.0
        taken = 0
        for _ in range(frames):
            reports = None
            while not reports:
                count = max(1, self.pipeline.samples_wanted() - 2) if taken else 1  # the last come singly
                samples = self._samples(Signal(steady()), first + (taken + np.arange(count)) / sample_rate)
                reports = self._feed(taken, samples, mark)
                taken += count
            instant = int(reports.times_ns[0] - self._zero_ns) / SECOND
            longest = max(longest, first + (taken - 1) / sample_rate - instant)
        return longest

    def cost(self, blocks: int = 7) -> float:
        """Return this machine's median µs for each channel and report, off nominal, in blocks of a second."""
        count = math.ceil(self.setup.sample_rate)
        first, mark = self._begin(0.0)
        costs: list[float] = []
        for taken in range(0, count * (blocks + math.ceil(self.before + self.after)), count):
            samples = self._samples(Signal(steady(0.25)), first + (taken + np.arange(count)) / count)
            started = time.perf_counter()
            reports = self._feed(taken, samples, mark)
            if reports:
                costs.append((time.perf_counter() - started) / reports.phasors.size)
        return 1e6 * statistics.median(costs[-blocks:])

    def _begin(self, first: float) -> tuple[float, Mark]:
        """Begin a run. Return its first sample's time, rounded to whole nanoseconds, and its mark."""
        self._zero_ns += _RUN_SPACING_NS
        first_ns = round(first * SECOND)
        return first_ns / SECOND, Mark(0, self._zero_ns + first_ns)

    def _feed(self, taken: int, samples: Floats, mark: Mark) -> Reports | None:
        """Process the samples that follow `taken` others. A run's first block restarts the pipeline."""
        if taken == 0:
            return self.pipeline.process(Block(0, samples, [mark], afresh=True))
        return self.pipeline.process(Block(taken, samples, [], afresh=False))

    def _samples(self, signal: Signal, time: Floats) -> Floats:
        phases = self.setup.phases
        if signal.jitter:
            time = time + self._random.normal(0, signal.jitter, len(time))
        wave = signal.truth(time).phasor * np.exp(2j * np.pi * self.setup.nominal * time)
        samples = _on_phases(wave, self._shifts * signal.factors[:phases])
        for size, hertz, order, angle in signal.tones:
            samples += _on_phases(np.exp(1j * (2 * np.pi * hertz * time + angle)), size * self._shifts**order)
        if signal.offset:
            samples += np.outer((1, -0.5, -0.5)[:phases], signal.offset(time))
        if self.setup.snr_db is not None:
            samples += self._random.normal(0, 10 ** (-self.setup.snr_db / 20), samples.shape)
        return samples

    def _compare(self, signal: Signal, slots: np.ndarray, reports: Reports | None) -> Trace:
        phasors = np.full((len(slots), self.setup.phases), np.nan, complex)
        deviation = np.full(len(slots), np.nan)
        rocof = np.full(len(slots), np.nan)
        if reports and len(slots):
            seconds = (reports.times_ns - self._zero_ns) / SECOND
            rows = np.rint(seconds * self.setup.rate).astype(int) - slots[0]
            kept = (rows >= 0) & (rows < len(slots)) & (reports.stat & _UNTRUSTED == 0)
            if self.setup.ride_through and not signal.has_step:
                kept &= ~reports.has_step  # a step found where there is none fails the test
            phasors[rows[kept]] = reports.phasors[kept] / self._shifts
            deviation[rows[kept]] = reports.freq[kept] - self.setup.nominal
            rocof[rows[kept]] = reports.rocof[kept]
        instants = slots / self.setup.rate
        truth = signal.truth(instants)
        # Once the phases are turned onto phase A, their mean is the positive sequence.
        measured = np.column_stack([phasors, phasors.mean(axis=1)])
        factors = np.array(signal.factors[: self.setup.phases])
        factors = np.append(factors, factors.mean())
        live = factors != 0  # a dead phase has no TVE
        tve = 100 * np.abs(measured[:, live] / np.outer(truth.phasor, factors[live]) - 1).max(axis=1)
        errors = (tve, np.abs(deviation - truth.deviation), np.abs(rocof - truth.rocof))
        return Trace(instants, measured, *(np.where(np.isnan(error), np.inf, error) for error in errors))


def _on_phases(wave: Complexes, factors: Complexes) -> Floats:
    """Return the real signals whose RMS phasors are the wave times each factor."""
    parts = np.sqrt(2) * np.column_stack([factors.real, -factors.imag])
    samples: Floats = parts @ wave.view(np.float64).reshape(-1, 2).T
    return samples
