"""Sample blocks in, reports out. The daemon and the file commands run this same code.

A report is made for each "slot": the reporting instants, numbered from 1970. Samples go into a ring buffer,
and the block's marks and pulses go to the time base, which says at which sample each slot falls. As soon as
the estimator's whole window around that sample has come, the slot is measured. The result is turned to the
synchrophasor's reference angle, corrected for the ADC's true rate, and given its STAT.

How the samples are cut into blocks never changes a result, because each mark and pulse takes effect at its
own sample. Lost samples enter the buffer as NaN, so the reports whose windows touch them are flagged, and the
cadence goes on. When no samples come at all, `idle` keeps the cadence with absent reports.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from c37118 import Stat
from c37118.timing import SECOND, nearest_slot, slot_time
from pmud.auxiliary import Auxiliary
from pmud.clipping import ClipDetector
from pmud.clocks.base import Clock, time_bits
from pmud.clocks.timebase import DEFAULT_HOLDOVER_PPM
from pmud.estimators import build_estimator
from pmud.estimators.base import Complexes, Floats, Integers, Task, check_sample_rate
from pmud.estimators.catalogue import choose
from pmud.ride_through import StepWatch
from pmud.ring import SampleRing
from pmud.sources.base import FAINT, Block, Channel, SourceInfo
from pmud.timing import Timing

_LONGEST_BRIDGED_GAP = 60  # s; after a longer one, reports resume without covering it
_LARGEST_SMALL_STEP = 2 * SECOND  # across a smaller step of time, every slot is still sent once
_PATIENCE = SECOND // 4  # for a silent source, before its reports are sent as absent
_SLACK = 16  # samples of history beyond the window, for when a mark moves the next instant back


class Reports(NamedTuple):
    """One row for each reporting instant."""

    times_ns: Integers  # the time stamps
    stat: Integers
    quality: Integers  # the time quality code and the leap second bits
    phasors: Complexes  # RMS; angle 0 is a cosine at the nominal frequency, peaking on the second
    freq: Floats  # Hz
    rocof: Floats  # Hz/s
    analogs: Floats
    digitals: Floats  # 0, 1 or NaN, for each digital channel
    #: Whether the window holds a phase jump or a dip. False unless the pipeline watches for them.
    has_step: NDArray[np.bool_] = np.zeros(0, bool)


def join_reports(parts: list[Reports]) -> Reports | None:
    """Return the rows of all the parts as one `Reports`, or None if there are no parts."""
    if len(parts) > 1:
        return Reports(*map(np.concatenate, zip(*parts, strict=True)))
    return parts[0] if parts else None


def _faint_level(channel: Channel) -> float:
    """Return the RMS below which a channel counts as having no signal; 0 if its span is not known."""
    if not channel.span:
        return 0.0
    low, high = channel.span
    return FAINT * (high - low)


class Pipeline:
    """Makes the reports of one source, in which the phasor channels must come before the others.

    With `ride_through`, frequency and ROCOF are carried across a phase jump or a dip.
    """

    def __init__(
        self,
        info: SourceInfo,
        clock: Clock,
        estimator: str,
        nominal: int,
        rate: int,
        holdover_ppm: float = DEFAULT_HOLDOVER_PPM,
        ride_through: bool = False,
    ) -> None:
        check_sample_rate(info.sample_rate, nominal)
        measured = [channel for channel in info.channels if channel.role == "phasor"]
        self._estimator_name = estimator
        self.nominal = nominal
        self.rate = rate
        self._ride_through = ride_through
        self._steps: StepWatch | None = None
        self.set_channels(info)
        #: The values are not those of their time stamps, which STAT and CFG-3 must say.
        self.is_modified = choose(estimator).outside_standard
        self.timing = Timing(info, clock, holdover_ppm)
        self.tagging_error_ns = math.inf  # of the newest report
        self.unknown_ns = 0.0  # a bound on the skews and phase shifts that nobody has given, as time
        self.gaps = 0
        self.samples_lost = 0
        self._auxiliary = Auxiliary(info, nominal, self.estimator.before, self.estimator.after)
        self._piece = max(math.ceil(1.1 * info.sample_rate), 8192)  # samples taken at a time
        self._history = self.estimator.before + self.estimator.after + _SLACK
        self._ring = SampleRing(len(info.channels), self._history, self._piece)
        self.look_back = 0  # samples before a report's window that the search for steps reads
        self._started = False
        self._next_slot: int | None = None
        self._next_end = 0  # the ring's end at which the next report can be made; 0: not known
        self._time_has_moved = False
        self._slot_offsets_ns = np.array([slot_time(slot, rate) for slot in range(rate)])
        #: For each slot of a second and each channel: removes the nominal rotation, and calibrates the angle.
        turns = -2 * np.pi * (nominal * np.arange(rate) % rate) / rate
        self._rotations = np.exp(1j * np.add.outer(turns, [channel.turn for channel in measured]))
        if ride_through:
            self.watch_for_steps()

    def watch_for_steps(self) -> None:
        """Fill in `Reports.has_step`, at some cost in time and memory. Call it before the first block."""
        if self._steps is None:
            self._steps = self._step_watch()
            self.look_back = self._steps.history
            self._ring = SampleRing(len(self.info.channels), self._history + self.look_back, self._piece)

    def set_channels(self, info: SourceInfo) -> None:
        """Build all that depends on the channels' spans and skews. Nothing else in `info` may change."""
        measured = [channel for channel in info.channels if channel.role == "phasor"]
        skews = tuple(channel.skew for channel in measured)
        faint = tuple(_faint_level(channel) for channel in measured)
        groups = tuple(group.phases for group in info.groups)
        currents = tuple(row for row, channel in enumerate(measured) if channel.is_current)
        self._task = Task(self.nominal, self.rate, info.sample_rate, skews, faint, groups, currents)
        self.estimator = build_estimator(self._estimator_name, self._task)
        self._clipping = ClipDetector(info, self.nominal, self.estimator.before, self.estimator.after)
        self.info = info
        if self._steps:
            self._steps = self._step_watch()

    def _step_watch(self) -> StepWatch:
        return StepWatch(self.estimator, self._task, self._clipping.find, self._ride_through)

    def samples_wanted(self) -> int:
        """Return how many more samples complete the next report; at least 1."""
        return max(1, self._next_end - self._ring.end)

    def process(self, block: Block) -> Reports | None:
        """Take a block, and return the reports that it completes, or None if there are none."""
        self.timing.refresh(block)
        parts: list[Reports] = []
        if not self._started or block.afresh or block.first != self._ring.end:
            self._jump_to(block, parts)
        taken = 0
        for sample, event in self.timing.events(block):
            upto = max(taken, sample - block.first)
            self._take(block.samples[:, taken:upto], parts)
            if not self.timing.apply(event):  # no window may span this point
                self.gaps += 1
                self._ring.restart(self._ring.end)
            taken = upto
            self._time_has_moved = True
        self._take(block.samples[:, taken:], parts)
        return join_reports(parts)

    def idle(self, silent_ns: int, host_ns: int) -> Reports | None:
        """Return the absent reports that are overdue when no samples have come for `silent_ns`, or None.

        `host_ns` is the host's present time, which is used only while there is no time base.
        """
        timebase = self.timing.timebase
        now_ns = timebase.time_of(self._ring.end) + silent_ns if timebase.ready else self.timing.now(host_ns)
        if now_ns is None or silent_ns < _PATIENCE:
            return None
        overdue_ns = now_ns - round(self.estimator.after / self.info.sample_rate * 1e9) - _PATIENCE
        first = self._slot_from(overdue_ns)
        self._next_slot = max(first, nearest_slot(overdue_ns, self.rate))
        self._time_has_moved = True
        self.tagging_error_ns = math.inf
        if self._next_slot <= first:
            return None
        times_ns, _ = self._times(first, self._next_slot)
        return self._absent(times_ns)

    def _slot_from(self, time_ns: int) -> int:
        """Return the next slot, unless it is far from `time_ns`: then the first slot from that time on."""
        slot = self._next_slot
        if slot is None or abs(slot_time(slot, self.rate) - time_ns) > _LARGEST_SMALL_STEP:
            slot = nearest_slot(time_ns, self.rate)
            if slot_time(slot, self.rate) < time_ns:
                slot += 1
        return slot

    def _jump_to(self, block: Block, parts: list[Reports]) -> None:
        """Go on at a block that does not follow the last: fill a known gap with NaN, or start again."""
        missing = 0 if block.afresh else block.first - self._ring.end
        if self._started:
            self.gaps += 1
            self.samples_lost += max(0, missing)
            if 0 < missing <= _LONGEST_BRIDGED_GAP * self.info.sample_rate:
                self._take(np.broadcast_to(np.nan, (len(self.info.channels), missing)), parts)
                return
        self._started = True
        self._ring.restart(block.first)
        self.timing.restart()

    def _take(self, samples: Floats, parts: list[Reports]) -> None:
        """Add samples to the ring, and append the reports that they complete to `parts`."""
        for start in range(0, samples.shape[1], self._piece):
            timebase = self.timing.timebase
            if timebase.ready and self._time_has_moved:
                self._follow_time()
            self._ring.append(samples[:, start : start + self._piece])
            if timebase.ready and self._ring.end >= self._next_end:
                self._report(parts)

    def _follow_time(self) -> None:
        """After the time base has changed, keep the next slot if it is near, and else choose it anew."""
        timebase = self.timing.timebase
        end = self._ring.end
        self._time_has_moved = False
        self._next_end = 0
        if self._slot_from(timebase.time_of(end - self.estimator.after)) != self._next_slot:
            self._next_slot = None
            self._next_slot = self._slot_from(timebase.time_of(end + self.estimator.before - 0.499))

    def _times(self, first: int, end: int) -> tuple[Integers, Integers]:
        """Return the times of the slots from `first` up to `end`, and their places in their seconds."""
        seconds, places = np.divmod(np.arange(first, end), self.rate)
        return seconds * SECOND + self._slot_offsets_ns[places], places

    def _report(self, parts: list[Reports]) -> None:
        """Append to `parts` every report whose window is complete."""
        assert self._next_slot is not None
        ring = self._ring
        timebase = self.timing.timebase
        after = self.estimator.after
        beyond = nearest_slot(timebase.time_of(ring.end - after), self.rate) + 2
        if self._next_end == 0:  # often nothing is due yet, which is cheap to find
            due_at = round(timebase.position(slot_time(self._next_slot, self.rate))) + after + 1
            if due_at > ring.end:
                self._next_end = due_at
                return
        times_ns, places = self._times(self._next_slot, max(beyond, self._next_slot + 1))
        positions, errors_ns, speeds = timebase.at(times_ns)
        if self.unknown_ns:
            errors_ns += self.unknown_ns
        centres = np.rint(positions).astype(np.int64)
        count = int(centres.searchsorted(ring.end - after))
        self._next_slot += count
        self._next_end = int(centres[count]) + after + 1
        # The kernel checks no bounds, and a step of time can put an instant where the samples are gone.
        gone = min(int(centres.searchsorted(ring.first + self.estimator.before)), count)
        if gone:
            parts.append(self._absent(times_ns[:gone]))
        if gone < count:
            due = slice(gone, count)
            self.tagging_error_ns = float(errors_ns[count - 1])
            offsets = positions[due] - centres[due]
            values = self._measure(centres[due] - ring.first, offsets, places[due], speeds[due])
            parts.append(self._stamped(times_ns[due], errors_ns[due], *values))

    def _measure(
        self, columns: Integers, offsets: Floats, places: Integers, speeds: Floats
    ) -> tuple[Integers, Complexes, Floats, Floats, Floats, Floats, NDArray[np.bool_]]:
        """Return the validity, and then the fields of `Reports` from the phasors on, at these ring columns.

        `places` are the slots' places in their seconds, and `speeds` the ADC's true over its claimed rate.
        """
        samples = self._ring.samples
        estimates = self.estimator.estimate(samples[: self._rotations.shape[1]], columns, offsets)
        if self._steps:
            has_step = self._steps.examine(samples, columns, offsets, estimates)
        else:
            has_step = np.zeros(len(columns), bool)
        phasors, freq, rocof, validity = estimates
        analogs, digitals = self._auxiliary.read(samples, columns)
        flawed = self._clipping.find(samples, columns)
        if analogs.size or digitals.size:
            flawed = flawed | np.isnan(analogs).any(axis=1) | np.isnan(digitals).any(axis=1)
        if flawed.any():
            validity[flawed & (validity & Stat.VALIDITY == 0)] |= Stat.ERROR
        return (
            validity | Stat.MODIFIED if self.is_modified else validity,
            phasors * self._rotations[places],
            freq * speeds,
            rocof * speeds**2,
            analogs,
            digitals,
            has_step,
        )

    def _absent(self, times_ns: Integers) -> Reports:
        count = len(times_ns)
        roles = [channel.role for channel in self.info.channels]
        phasors, analogs, digitals = (
            np.full((count, roles.count(role)), np.nan) for role in ("phasor", "analog", "digital")
        )
        nothing = np.full(count, np.nan)
        values = (phasors.astype(complex), nothing, nothing, analogs, digitals, np.zeros(count, bool))
        return self._stamped(times_ns, np.full(count, np.inf), np.full(count, Stat.ABSENT), *values)

    def _stamped(
        self,
        times_ns: Integers,
        errors_ns: Floats,
        validity: Integers,
        phasors: Complexes,
        *values: NDArray[Any],
    ) -> Reports:
        """Return reports of these values, with their time stamps, STAT and time quality added."""
        stat, quality = time_bits(self.timing.state, times_ns, errors_ns)
        stamps_ns, leap_bits = self.timing.leaps.stamps(times_ns)
        return Reports(stamps_ns, stat | validity, quality | leap_bits, phasors, *values)
