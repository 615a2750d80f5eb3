"""The parts that a settings file describes, put together. `run` and `probe` share them."""

import time

from pmud.clocks.pulses import COARSE_EDGE
from pmud.fitness import judge_fitness
from pmud.framing import Framer
from pmud.pipeline import Pipeline, Reports
from pmud.settings import Settings
from pmud.sources.base import Block, Source
from pmud.sources.supervisor import SupervisedSource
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
            holdover_ppm = settings.clock.holdover_ppm
            self.pipeline = Pipeline(
                self.source.info, self.clock, pmu.estimator, pmu.nominal, pmu.frame_rate, holdover_ppm
            )
            self.fitness = judge_fitness(self.pipeline, pmu.estimator)
            self.framer = Framer(
                self.pipeline, pmu.id, pmu.station, pmu.sequences, settings.trigger, self.fitness.classes
            )
        except ValueError as error:
            source.close()
            raise UsageError(f"the settings do not fit the source: {error}") from None
        self._heard_ns: int | None = None

    @property
    def source_problem(self) -> str:
        """Why the device is down, or an empty text if it is not."""
        return self.device.problem if self.device else ""

    def read(self) -> Block | None:
        """Wait for the source's next block, which may be empty. Return None when the source has ended."""
        return self.source.read(self.pipeline.samples_wanted())

    def process(self, block: Block) -> Reports | None:
        """Return the reports that a block completes. For an empty block, return any absent reports due."""
        now_ns = time.monotonic_ns()
        if block.samples.shape[1] or self._heard_ns is None:
            self._heard_ns = now_ns
        if block.afresh and self.source.info != self.pipeline.info:  # a device has told its ranges or skews
            self.pipeline.set_channels(self.source.info)
        if block.samples.shape[1]:
            return self.pipeline.process(block)
        return self.pipeline.idle(now_ns - self._heard_ns, time.time_ns())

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
        if state.reason and (not state.locked or state.locked_until_ns is not None):
            return state.reason
        if self.source.info.has_pulses:
            return COARSE_EDGE
        if self.device and self.device.setup.untimed:
            return self.device.setup.untimed
        return "the source does not time its samples to 26 µs; it needs a PPS channel"
