"""The parts that a settings file describes, put together. `run` and `probe` share them."""

import time

from pmud.clocks.base import LOCK_LIMIT_NS
from pmud.clocks.pulses import COARSE_EDGE
from pmud.fitness import judge_fitness
from pmud.framing import Framer
from pmud.pipeline import Pipeline, Reports
from pmud.settings import Settings
from pmud.sources.base import Block, Source
from pmud.sources.supervisor import SupervisedSource
from pmud.sources.unknowns import Unknown
from pmud.wiring import Wired
from synchrod.errors import UsageError


class Instrument:
    """The source, clock, pipeline and framer of one PMU.

    Making one compiles the estimator, and raises UsageError if the settings do not fit the source. A device
    is not opened until the first read.
    """

    def __init__(self, settings: Settings) -> None:
        pmu = settings.pmu
        info = settings.source.preview(pmu.nominal)
        self.device: SupervisedSource | None = None
        if settings.source.is_hardware and info:
            self.device = SupervisedSource(info, lambda: settings.source.open(pmu.nominal))
        source: Source = self.device or settings.source.open(pmu.nominal)
        self.clock = settings.clock.open()
        try:
            self.source = Wired(source, settings.channel, settings.pulse_input)
            self.pipeline = Pipeline(
                self.source.info,
                self.clock,
                pmu.estimator,
                pmu.nominal,
                pmu.frame_rate,
                settings.clock.holdover_ppm,
                pmu.ride_through,
            )
            self.fitness = judge_fitness(self.pipeline, pmu.estimator)
            self.framer = Framer(
                self.pipeline, pmu.id, pmu.station, pmu.sequences, settings.trigger, self.fitness.classes
            )
        except ValueError as error:
            source.close()
            raise UsageError(f"the settings do not fit the source: {error}") from None
        self._heard_ns: int | None = None
        self._newest_ns = 0  # the time of the newest report

    @property
    def source_problem(self) -> str:
        """Why the device is down, or an empty text if it is not."""
        return self.device.problem if self.device else ""

    @property
    def unknowns(self) -> list[Unknown]:
        """The phase errors that neither the device nor the settings give."""
        return self.source.unsettled(self.device.setup.unknowns) if self.device else []

    def read(self) -> Block | None:
        """Wait for the source's next block, which may be empty. Return None when the source has ended."""
        return self.source.read(self.pipeline.samples_wanted())

    def process(self, block: Block) -> Reports | None:
        """Return the reports that a block completes. For an empty block, return any absent reports due."""
        now_ns = time.monotonic_ns()
        if block.samples.shape[1] or self._heard_ns is None:
            self._heard_ns = now_ns
        if block.afresh:  # a device that has just opened may have told its ranges or skews
            if self.source.info != self.pipeline.info:
                self.pipeline.set_channels(self.source.info)
            self.pipeline.unknown_ns = sum(unknown.error_ns for unknown in self.unknowns)
        if block.samples.shape[1]:
            reports = self.pipeline.process(block)
        else:
            reports = self.pipeline.idle(now_ns - self._heard_ns, time.time_ns())
        if reports:
            self._newest_ns = int(reports.times_ns[-1])
        return reports

    def pulse_counts(self) -> dict[str, int]:
        """Return `pulses` and `pulses_rejected`: of the PPS in the samples, else of the clock's own."""
        if tracker := self.pipeline.timing.tracker:
            return {"pulses": tracker.accepted, "pulses_rejected": tracker.rejected}
        return {"pulses": 0, "pulses_rejected": 0} | self.clock.counters()

    def time_error_ns(self) -> float:
        """Return the bound on the newest report's time error: the clock's plus the time base's."""
        return (self.pipeline.timing.state.error_ns or 0.0) + self.pipeline.tagging_error_ns

    def why_unlocked(self) -> str:
        """Return the reason to show the operator when a report is marked as unsynchronised."""
        state = self.pipeline.timing.state
        has_lapsed = state.locked_until_ns is not None and self._newest_ns > state.locked_until_ns
        if state.reason and (not state.locked or has_lapsed):
            return state.reason
        if self.pipeline.unknown_ns > LOCK_LIMIT_NS / 2:
            return max(self.unknowns, key=lambda unknown: unknown.error_ns).advice
        if self.source.info.has_pulses:
            return COARSE_EDGE
        if self.device and self.device.setup.untimed:
            return self.device.setup.untimed
        return "the source does not time its samples to 26 µs; it needs a PPS channel"
