"""Linux IIO converters such as the AD7606, through sysfs and the device node.

The kernel's Industrial I/O subsystem describes a converter in a sysfs folder. pmud enables the wanted inputs
there, sets the trigger and the rate, and starts the kernel's buffer. The device node then gives "scans": one
sample of each input, and a time stamp if the driver has one. A value is (count + offset) * scale.

The stamps do two jobs. They give the time marks, and they reveal the scans that the kernel drops silently
when its buffer is full. A stamp is taken in an interrupt, so it can be late but never early. A few scans are
therefore held back: one late stamp is followed by stamps that are on time, but after a gap all are late.
Without stamps, samples are timed by their arrival.
"""

import contextlib
import os
import select
import time
from pathlib import Path
from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from pmud.clocks.base import host_minus_monotonic
from pmud.sources.arrival import ArrivalTimes
from pmud.sources.base import CRYSTAL_TOLERANCE, READ_TIMEOUT, Block, Channel, Mark, SourceError, SourceInfo
from pmud.sources.iio_layout import Element, ScanLayout
from pmud.sources.settings import SampleRate, SourceSettings
from synchrod.settings import LocalPath, Text

_BUFFER = 2.0  # s that the kernel holds; it drops later scans silently
_WAKE_EVERY = 0.002  # s
_LOOK_AHEAD = 3  # scans that tell a late stamp from a gap
_LONGEST_COUNTED_GAP = 0.05  # s; in a longer one the lost scans cannot be counted exactly


class IioSettings(SourceSettings):
    """The keys for an IIO converter. `device` is its name, or its folder such as iio:device0."""

    device: Text
    sample_rate: SampleRate
    inputs: Annotated[tuple[Text, ...], Field(min_length=1)] = tuple(f"voltage{n}" for n in range(6))
    span: tuple[float, float] | None = None
    trigger: Text | None = None
    stamp_delay_us: Annotated[float, Field(ge=0, le=10_000)] = 0.0
    stamp_error_us: Annotated[float, Field(ge=0, le=10_000)] = 10.0
    sysfs: LocalPath = Path("/sys/bus/iio/devices")
    dev: LocalPath = Path("/dev")

    def describe(self, nominal: int) -> str:
        """Return a line with the device's name and sample rate."""
        return f'IIO device "{self.device}", {self.sample_rate:g} samples/s'

    def preview(self, nominal: int) -> SourceInfo:
        """Return a channel for each of `inputs`. Clipping is detected only if `span` is given."""
        channels = tuple(Channel(name, span=self.span, clips=self.span is not None) for name in self.inputs)
        return SourceInfo(self.sample_rate, channels, rate_tolerance=CRYSTAL_TOLERANCE)

    def open(self, nominal: int) -> "IioDevice":
        """Find the device, set it up, and start its buffer."""
        return IioDevice(self, nominal)


class IioDevice:
    """An IIO converter whose buffer is running."""

    def __init__(self, settings: IioSettings, nominal: int) -> None:
        self.info = settings.preview(nominal)
        self._settings = settings
        self._folder = _find_device(settings.sysfs, settings.device)
        # Opened first: it fails while another program has the device, whose set-up must be left alone.
        self._node = os.open(settings.dev / self._folder.name, os.O_RDONLY | os.O_NONBLOCK)
        try:
            self._configure()
        except BaseException:
            os.close(self._node)
            raise
        self._period_ns = 1e9 / settings.sample_rate
        self._arrivals = ArrivalTimes(settings.sample_rate)
        self._look_ahead = _LOOK_AHEAD if self._has_stamps else 0
        # Read but not yet delivered: a row for each input, and a last row for the stamps if there are any.
        self._scans: NDArray[np.int64] = self._layout.unpack(b"")
        self._rest = b""
        self._next = 0
        self._afresh = False
        self._last_stamp_ns: int | None = None
        self._last_read = time.monotonic()

    def _get(self, *names: str) -> str | None:
        """Return the text of the first of these sysfs files that exists."""
        for name in names:
            path = self._folder / name
            if path.is_file():
                return path.read_text().strip()
        return None

    def _set(self, name: str, value: object, optional: bool = False) -> None:
        if not optional or (self._folder / name).exists():
            with open(self._folder / name, "r+") as file:
                file.write(f"{value}\n")

    def _configure(self) -> None:
        settings = self._settings
        known = sorted(path.name[3:-3] for path in (self._folder / "scan_elements").glob("in_*_en"))
        if unknown := [name for name in settings.inputs if name not in known]:
            raise SourceError(f'it has no input "{unknown[0]}", only {", ".join(known)}')
        self._has_stamps = "timestamp" in known and (self._folder / "current_timestamp_clock").exists()
        wanted = list(settings.inputs)
        if self._has_stamps:
            wanted.append("timestamp")
        self._set("buffer/enable", 0)
        for name in known:  # one left on by another program would shift the layout
            self._set(f"scan_elements/in_{name}_en", 1 if name in wanted else 0)
        if trigger := settings.trigger or self._own_trigger():
            self._set("trigger/current_trigger", trigger)
        self._set("current_timestamp_clock", "monotonic", optional=True)
        self._set("sampling_frequency", f"{settings.sample_rate:.10g}", optional=True)
        rate = self._get("sampling_frequency")
        if rate and abs(float(rate) / settings.sample_rate - 1) > CRYSTAL_TOLERANCE:
            raise SourceError(f"it runs at {rate} samples/s; set sample_rate to that")
        self._set("buffer/length", round(_BUFFER * settings.sample_rate))
        self._set("buffer/watermark", max(1, round(_WAKE_EVERY * settings.sample_rate)), optional=True)
        described = [
            [self._get(f"scan_elements/in_{name}_{part}") or "" for part in ("index", "type")]
            for name in wanted
        ]
        self._layout = ScanLayout([Element.parse(*texts) for texts in described])
        self._offsets = np.array([[self._attribute(name, "offset", 0.0)] for name in settings.inputs])
        # IIO scales are in mV and mA.
        self._scales = np.array([[self._attribute(name, "scale", 1000.0) / 1000] for name in settings.inputs])
        self._set("buffer/enable", 1)

    def _own_trigger(self) -> str | None:
        """Return the name of the device's own trigger, if there is one and no trigger is set yet."""
        if self._get("trigger/current_trigger") != "":
            return None
        own = f"{self._get('name')}-dev{self._folder.name.removeprefix('iio:device')}"
        names = (path.read_text().strip() for path in self._settings.sysfs.glob("trigger*/name"))
        return own if own in names else None

    def _attribute(self, channel: str, what: str, default: float) -> float:
        """Return a channel's scale or offset: its own, else that shared by its type, else the default."""
        shared = "-".join(part.rstrip("0123456789") for part in channel.split("-"))
        return float(
            self._get(f"in_{channel}_{what}", f"in_{shared}_{what}", f"in_{shared.split('-')[0]}_{what}")
            or default
        )

    def read(self, wanted: int) -> Block:
        """Return the scans that have come, up to the next gap, as volts or amperes with one time mark."""
        lacking = wanted + self._look_ahead - self._scans.shape[1]
        if lacking > 0:
            self._fetch(lacking)
        count = self._scans.shape[1] - self._look_ahead
        if count <= 0:
            return Block.nothing(len(self.info.channels))
        if self._has_stamps:
            count, mark = self._follow_stamps(self._scans[-1], count)
        else:
            mark = self._arrivals.mark(self._next + count - 1)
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
        try:
            data = os.read(self._node, self._layout.size * max(lacking, round(0.1e9 / self._period_ns)))
            if not data:
                raise SourceError("the device has gone")
        except BlockingIOError:
            data = b""
        self._last_read = time.monotonic()
        data = self._rest + data
        whole = len(data) - len(data) % self._layout.size
        self._scans = np.hstack([self._scans, self._layout.unpack(data[:whole])])
        self._rest = data[whole:]

    def _follow_stamps(self, stamps: NDArray[np.int64], count: int) -> tuple[int, Mark]:
        """Account for a gap before these scans. Return how many come before the next gap, and their mark."""
        # A stamp can only be late, so the earliest of the next few says when a scan was really taken.
        lateness = (stamps - stamps[0]) - self._period_ns * np.arange(len(stamps))
        floor = np.minimum.reduce([lateness[ahead : ahead + count] for ahead in range(_LOOK_AHEAD + 1)])
        if self._last_stamp_ns is not None:
            lost = (int(stamps[0]) - self._last_stamp_ns + floor[0]) / self._period_ns - 1
            if abs(lost) > 0.5:
                is_exact = (
                    0 < lost * self._period_ns < _LONGEST_COUNTED_GAP * 1e9 and abs(lost - round(lost)) < 0.25
                )
                if is_exact:
                    self._next += round(lost)
                else:
                    self._afresh = True
        jumps = np.flatnonzero(np.abs(np.diff(floor)) > self._period_ns / 2)
        if len(jumps):
            count = int(jumps[0]) + 1
        self._last_stamp_ns = int(stamps[0]) + round(floor[count - 1] + (count - 1) * self._period_ns)
        middle = (count - 1) / 2
        monotonic_ns = int(stamps[0]) + round(floor[:count].mean() + middle * self._period_ns)
        # Uneven stamps may mean uneven samples, as from a converter with no clock of its own.
        error_ns = 1000 * self._settings.stamp_error_us + 2 * float(np.mean(lateness[:count] - floor[:count]))
        host_ns = monotonic_ns + host_minus_monotonic() - round(1000 * self._settings.stamp_delay_us)
        return count, Mark(self._next + middle, host_ns, error_ns)

    def close(self) -> None:
        """Stop the kernel's buffer, and close the device node."""
        with contextlib.suppress(OSError):
            self._set("buffer/enable", 0)
        os.close(self._node)


def _find_device(sysfs: Path, wanted: str) -> Path:
    """Return the sysfs folder of a device. A name is safer than a number, which can change at each boot."""
    names = {path.parent: path.read_text().strip() for path in sorted(sysfs.glob("iio:device*/name"))}
    found = [folder for folder, name in names.items() if wanted in (name, folder.name)]
    if len(found) > 1:
        raise SourceError(
            f'several devices are named "{wanted}"; choose {" or ".join(f.name for f in found)}'
        )
    if not found:
        raise SourceError(f'there is no IIO device "{wanted}" (found: {", ".join(names.values()) or "none"})')
    return found[0]
