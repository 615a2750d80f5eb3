"""Linux IIO converters such as the AD7606, through sysfs and the device node.

The kernel's Industrial I/O subsystem describes a converter in a sysfs folder. pmud enables the wanted inputs
there, sets the trigger and the rate, and starts the kernel's buffer. The device node then gives "scans": one
sample of each input, and a time stamp if the driver has one. A value is (count + offset) * scale.

The stamps do two jobs. They give the time marks, and they reveal the scans that the kernel drops silently
when its buffer is full. A stamp is taken in an interrupt, so it can be late but never early. A few scans are
therefore held back: one late stamp is followed by stamps that are on time, but after a gap all are late.
Without stamps, samples are timed by their arrival, and a `DropWatch` looks for dropped scans.

A stamp is not the time of the conversion. The converter's filter delays the signal, and many drivers stamp a
scan only after they have read it over the bus. No file tells that delay, so the marks are too coarse for lock
until the settings give it.
"""

import contextlib
import os
import select
import time
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, Field

from pmud.clocks.base import host_minus_monotonic
from pmud.sources.arrival import ArrivalTimes
from pmud.sources.base import (
    CRYSTAL_TOLERANCE,
    READ_TIMEOUT,
    Block,
    Channel,
    Mark,
    Setup,
    SourceError,
    SourceInfo,
)
from pmud.sources.drop_watch import DropWatch
from pmud.sources.iio_layout import ScanLayout
from pmud.sources.iio_sysfs import Span, choose_range, find_device, holds, read_range, set_rate, set_trigger
from pmud.sources.settings import SampleRate, SourceSettings
from pmud.sources.unknowns import unknown_skew
from synchrod.settings import LocalPath, Text

_BUFFER = 2.0  # s that the kernel holds; it drops later scans silently
_WAKE_EVERY = 0.002  # s
_POLLED_SCANS = 64
_LOOK_AHEAD = 3  # scans that tell a late stamp from a gap
_STEADY_SCANS = 16  # among which at least one is taken to be stamped on time
_FOLLOWED = 1 / 64  # of a period for each scan: how fast the stamps may move the expected times
_LONGEST_COUNTED_GAP = 0.05  # s; in a longer one the lost scans cannot be counted exactly
# An unknown stamp delay is at most a slow read over the bus, plus a sigma-delta converter's long filter.
_SLOWEST_READ_NS = 1e6
_LONGEST_FILTER = 40  # samples
_UNKNOWN_DELAY = (
    "the delay from a conversion to its time stamp is not known; set [clock] pps_channel, or stamp_delay_us, "
    "which pmud probe measures while both a PPS channel and the kernel's PPS are connected"
)
_AGAINST_LOSSES = (
    "the driver misses a scan whenever its interrupt thread runs late: boot with preempt=full or a real-time "
    "kernel, give that thread a core of its own, or lower the sample rate"
)
# No sysfs file tells whether a converter samples its inputs together. Those whose names begin like this do.
_SIMULTANEOUS = ("ad7605", "ad7606", "ad7607", "ad7608", "ad7609", "ad7768", "ad777", "ads131")
_IGNORING_THE_CHOICE = ("ad760", "ad7616")
_RATE_CHECK_NS = 1e9  # of stamps, from which the real rate is measured
_LEAST_STAMPS = 20
_WRONG_RATE = 0.02  # a smaller share could come from the stamps' jitter


class IioSettings(SourceSettings):
    """The keys for an IIO converter. `device` is its name, or its folder such as iio:device0."""

    device: Text
    sample_rate: SampleRate
    inputs: Annotated[tuple[Text, ...], Field(min_length=1)] = tuple(f"voltage{n}" for n in range(6))
    span: Annotated[Span, AfterValidator(lambda ends: (min(ends), max(ends)))] | None = None
    trigger: Text | None = None
    stamp_delay_us: Annotated[float, Field(ge=0, le=10_000)] = 0.0
    stamp_error_us: Annotated[float, Field(ge=0, le=10_000)] = 10.0
    sysfs: LocalPath = Path("/sys/bus/iio/devices")
    dev: LocalPath = Path("/dev")

    @property
    def knows_stamp_delay(self) -> bool:
        """Whether `stamp_delay_us` was given. Its default says nothing about the device."""
        return "stamp_delay_us" in self.model_fields_set

    def describe(self, nominal: int) -> str:
        """Return a line with the device's name and sample rate."""
        return f'IIO device "{self.device}", {self.sample_rate:g} samples/s'

    def preview(self, nominal: int) -> SourceInfo:
        """Return a channel for each of `inputs`. Their real ranges are known once the device is open."""
        channels = tuple(Channel(name, span=self.span, clips=self.span is not None) for name in self.inputs)
        return SourceInfo(self.sample_rate, channels, rate_tolerance=CRYSTAL_TOLERANCE)

    def open(self, nominal: int) -> "IioDevice":
        """Find the device, set it up, and start its buffer."""
        return IioDevice(self, nominal)


class IioDevice:
    """An IIO converter whose buffer is running."""

    def __init__(self, settings: IioSettings, nominal: int) -> None:
        self._settings = settings
        self._folder = find_device(settings.sysfs, settings.device)
        # Opened first: it fails while another program has the device, whose set-up must be left alone.
        self._node = os.open(settings.dev / self._folder.path.name, os.O_RDONLY | os.O_NONBLOCK)
        try:
            self._configure()
        except BaseException:
            os.close(self._node)
            raise
        self.info = self._real_info(settings.preview(nominal))
        self.setup = self._describe_setup()
        self._offsets = np.array([[in_use.offset] for in_use in self._ranges])
        self._scales = np.array([[in_use.scale] for in_use in self._ranges])
        self._period_ns = 1e9 / settings.sample_rate
        self._stamp_error_ns = 1000 * settings.stamp_error_us
        if not settings.knows_stamp_delay:
            self._stamp_error_ns += _SLOWEST_READ_NS + _LONGEST_FILTER * self._period_ns
        self._first_stamps: list[int] | None = [] if self._has_stamps else None  # until the rate is checked
        self._arrivals = ArrivalTimes(settings.sample_rate)
        self._look_ahead = _LOOK_AHEAD if self._has_stamps else 0
        # Read but not yet delivered: a row for each input, and a last row for the stamps if there are any.
        self._scans: NDArray[np.int64] = self._layout.unpack(b"")
        self._rest = b""  # read but not yet unpacked
        self._bytes_read = 0
        self._drops = DropWatch(self._period_ns, time.monotonic_ns)
        self._next = 0
        self._afresh = False
        self._last_stamp_ns: int | None = None
        self._last_read = time.monotonic()

    def _configure(self) -> None:
        settings, folder = self._settings, self._folder
        known = sorted(path.name[3:-3] for path in (folder.path / "scan_elements").glob("in_*_en"))
        if unknown := [name for name in settings.inputs if name not in known]:
            raise SourceError(f'it has no input "{unknown[0]}", only {", ".join(known)}')
        self._has_stamps = "timestamp" in known and folder.has("current_timestamp_clock")
        folder.write("buffer/enable", 0)
        if self._has_stamps:
            folder.write("current_timestamp_clock", "monotonic")
            clock = folder.read("current_timestamp_clock")
            if clock != "monotonic":
                raise SourceError(
                    f'it stamps its scans by the clock "{clock}", and does not take "monotonic"'
                )
        set_rate(folder, set_trigger(folder, settings.trigger), settings.inputs, settings.sample_rate)
        if settings.span:
            for name in settings.inputs:
                choose_range(folder, name, settings.sample_rate, settings.span)
        self._ranges = [read_range(folder, name, settings.sample_rate) for name in settings.inputs]
        for low, high in (in_use.span for in_use in self._ranges):
            if settings.span and (settings.span[0] >= high or settings.span[1] <= low):
                raise SourceError(f"span lies outside its range of {low:.4g} to {high:.4g}")
        folder.write("buffer/length", round(_BUFFER * settings.sample_rate))
        if folder.has("buffer/watermark"):
            folder.write("buffer/watermark", max(1, round(_WAKE_EVERY * settings.sample_rate)))
        # Some drivers, the AD7606's among them, send their first N inputs whichever N are enabled.
        highest = max(folder.number(f"scan_elements/in_{name}_index") for name in settings.inputs)
        others = [name for name in known if name not in settings.inputs]
        unwanted = [
            name for name in others if folder.number(f"scan_elements/in_{name}_index", highest) < highest
        ]
        try:
            self._start(known, unwanted)
        except (OSError, SourceError):  # a driver that refuses a choice of inputs does heed the choice
            if folder.read("name").startswith(_IGNORING_THE_CHOICE):
                raise
            self._start(known, [])

    def _start(self, known: list[str], unwanted: list[str]) -> None:
        """Start the buffer with the inputs, the stamps, and `unwanted` elements that are then skipped."""
        folder = self._folder
        wanted = list(self._settings.inputs)
        if self._has_stamps:
            wanted.append("timestamp")
        for name in known:  # one left on by another program would shift the layout
            folder.write(f"scan_elements/in_{name}_en", 0)
        for name in wanted + unwanted:
            folder.write(f"scan_elements/in_{name}_en", 1)
        self._layout = ScanLayout(list(map(folder.element, wanted)), list(map(folder.element, unwanted)))
        folder.write("buffer/enable", 1)

    def _real_info(self, preview: SourceInfo) -> SourceInfo:
        """Return the channels with the ranges in use. A narrower `span` stands for a sensor's limits."""
        channels = []
        for channel, in_use in zip(preview.channels, self._ranges, strict=True):
            low, high = in_use.span
            if channel.span:
                low, high = max(low, channel.span[0]), min(high, channel.span[1])
            channels.append(replace(channel, span=(low, high), clips=True))
        return replace(preview, channels=tuple(channels))

    def _describe_setup(self) -> Setup:
        settings = self._settings
        facts = []
        doubts = []
        for span in dict.fromkeys(in_use.span for in_use in self._ranges):
            names = [name for name, r in zip(settings.inputs, self._ranges, strict=True) if r.span == span]
            low, high = (f"{end:.4g}" for end in span)
            facts.append(f"range: {low} to {high} on {', '.join(names)}")
            if settings.span and not holds(span, settings.span):
                doubts.append(
                    f"the driver gives {', '.join(names)} no range as wide as span: "
                    f"set span = [{low}, {high}], and check the level with a meter, "
                    "because the driver cannot see a range that a jumper sets"
                )
        untimed = ""
        if not self._has_stamps:
            facts.append("time stamps: none, so the time must come from a PPS channel")
        elif not settings.knows_stamp_delay:
            untimed = _UNKNOWN_DELAY
        unknowns = []
        if len(settings.inputs) > 1 and not self._folder.read("name").startswith(_SIMULTANEOUS):
            unknowns.append(unknown_skew(1 / settings.sample_rate))
        return Setup(tuple(facts), tuple(doubts), untimed, tuple(unknowns), _AGAINST_LOSSES)

    def read(self, wanted: int) -> Block:
        """Return the scans that have come, up to the next gap, as volts or amperes with one time mark."""
        lacking = wanted + self._look_ahead - self._scans.shape[1]
        if lacking > 0:
            self._fetch(lacking)
        count = self._scans.shape[1] - self._look_ahead
        if count <= 0:
            return Block.nothing(len(self.info.channels))
        mark: Mark | None
        if self._has_stamps:
            count, mark = self._follow_stamps(self._scans[-1], count)
        else:
            mark = self._arrivals.mark(self._next + count - 1)
        if mark is None:
            self._scans = self._scans[:, count:]
            return Block.nothing(len(self.info.channels))
        values = (self._scans[: len(self._scales), :count] + self._offsets) * self._scales
        block = Block(self._next, values, [mark], afresh=self._afresh)
        self._scans = self._scans[:, count:]
        self._next += count
        self._afresh = False
        return block

    def _fetch(self, lacking: int) -> None:
        if not self._has_stamps and time.monotonic() - self._last_read > _BUFFER:
            raise SourceError("it was not read for so long that its buffer may have overflowed")
        readable, _, _ = select.select([self._node], [], [], 0)
        if not readable:
            time.sleep(min(lacking * self._period_ns / 1e9, READ_TIMEOUT))
            select.select([self._node], [], [], _WAKE_EVERY)
        if not self._read_node(max(lacking, round(0.1e9 / self._period_ns))):
            raise SourceError("the device has gone")
        self._last_read = time.monotonic()
        dropped = 0 if self._has_stamps else self._drops.look(self._poll)
        data = self._rest
        whole = len(data) - len(data) % self._layout.size
        scans = self._layout.unpack(data[:whole])
        self._scans = np.hstack([self._scans, scans])
        self._rest = data[whole:]
        if dropped is None:
            self._arrivals = ArrivalTimes(self._settings.sample_rate)
            self._afresh = True
        if dropped != 0:  # the gap may lie anywhere among these scans
            self._next += self._scans.shape[1] + (dropped or 0)
            self._scans = self._scans[:, :0]
        if self._first_stamps is not None:
            stamps = self._first_stamps
            stamps += scans[-1].tolist()
            if len(stamps) > _LEAST_STAMPS and stamps[-1] - stamps[0] >= _RATE_CHECK_NS:
                self._first_stamps = None
                _check_stamp_rate(stamps, self._settings.sample_rate)

    def _read_node(self, most: int) -> bool:
        """Read up to so many scans without waiting. Return False if the device has gone."""
        try:
            data = os.read(self._node, self._layout.size * most)
        except BlockingIOError:
            return True
        self._rest += data
        self._bytes_read += len(data)
        return bool(data)

    def _poll(self) -> int:
        """Read the newest scans without waiting, and return the number of all that have been read."""
        self._read_node(_POLLED_SCANS)
        return self._bytes_read // self._layout.size

    def _follow_stamps(self, stamps: NDArray[np.int64], count: int) -> tuple[int, Mark | None]:
        """Account for a gap before these scans. Return how many come before the next gap, and their mark.

        There is no mark for a scan whose number cannot be told, and which must be left out.
        """
        # A stamp can only be late, so the earliest of the next few says when a scan was really taken.
        lateness = (stamps - stamps[0]) - self._period_ns * np.arange(len(stamps))
        floor = np.minimum.reduce([lateness[ahead : ahead + count] for ahead in range(_LOOK_AHEAD + 1)])
        expected = None  # the lateness of a scan that is on time, by the scans before these
        if self._last_stamp_ns is not None:
            lost = (int(stamps[0]) - self._last_stamp_ns + floor[0]) / self._period_ns - 1
            if lost < -0.5 or lost * self._period_ns > _LONGEST_COUNTED_GAP * 1e9:
                self._afresh = True
            elif lost > 0.5 and abs(lost - round(lost)) >= 0.25:
                return 1, None  # a late scan between two gaps; the next that is on time counts them all
            else:
                self._next += round(lost)
                expected = floor[0] - (lost - round(lost)) * self._period_ns
        jumps = np.flatnonzero(np.abs(np.diff(floor)) > self._period_ns / 2)
        if len(jumps):
            count = int(jumps[0]) + 1
        # The last scans before a gap may be late, and so may all of a short run.
        newest = float(floor[max(0, count - _STEADY_SCANS) : count].min())
        excess = 0.0
        if expected is not None:
            most = count * _FOLLOWED * self._period_ns
            excess = newest - min(max(newest, expected - most), expected + most)
        self._last_stamp_ns = int(stamps[0]) + round(newest - excess + (count - 1) * self._period_ns)
        middle = (count - 1) / 2
        typical = float(np.minimum(floor[:count], max(newest, floor[0])).mean()) - excess
        monotonic_ns = int(stamps[0]) + round(typical + middle * self._period_ns)
        # Uneven stamps may mean uneven samples, as from a converter with no clock of its own.
        error_ns = self._stamp_error_ns + 2 * float(np.mean(lateness[:count] - floor[:count]))
        host_ns = monotonic_ns + host_minus_monotonic() - round(1000 * self._settings.stamp_delay_us)
        return count, Mark(self._next + middle, host_ns, error_ns)

    def close(self) -> None:
        """Stop the kernel's buffer, and close the device node."""
        with contextlib.suppress(OSError):
            self._folder.write("buffer/enable", 0)
        os.close(self._node)


def _check_stamp_rate(stamps: list[int], claimed: float) -> None:
    """Raise SourceError if the stamps show another rate, as when a timer on the board paces the converter."""
    intervals = np.diff(stamps)
    # Lost scans spoil the mean, and late stamps the median. A wrong rate shows in both.
    mean, median = 1e9 / intervals.mean(), 1e9 / max(1.0, float(np.median(intervals)))
    if min(abs(mean / claimed - 1), abs(median / claimed - 1)) > _WRONG_RATE:
        raise SourceError(
            f"its scans come at {median:.0f}/s, not {claimed:g}/s; "
            "set sample_rate to the rate of the timer that starts its conversions"
        )
