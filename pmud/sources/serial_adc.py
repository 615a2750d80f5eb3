"""A microcontroller that sends its ADC's samples over a serial port.

Each frame has a few scans (one sample of every channel), the board's counter for the first of them, and
perhaps the place of a PPS edge. A jump of the counter gives the exact number of lost samples. A jump that is
too large for the time that has passed means that the board has restarted.
"""

import select
import time
from collections import Counter, deque
from dataclasses import replace
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from pmud.sources.arrival import ArrivalTimes
from pmud.sources.base import CRYSTAL_TOLERANCE, READ_TIMEOUT, Block, Channel, Pulse, SourceError, SourceInfo
from pmud.sources.serial_frames import Frame, SerialReader
from pmud.sources.settings import ChannelCount, SampleRate, SourceSettings
from synchrod.settings import LocalPath

_COUNTER_SPACE = 1 << 32
_LONGEST_SLEEP = 0.005  # s; the kernel's buffer for a port is only 4 KiB


class SerialSettings(SourceSettings):
    """The keys for a serial ADC. `span` is in counts, and `pps` says that the board marks PPS edges."""

    port: LocalPath
    baud: Annotated[int, Field(ge=9600, le=20_000_000)] = 2_000_000
    sample_rate: SampleRate
    channels: ChannelCount = 6
    span: tuple[float, float] = (-32768, 32767)
    pps: bool = True
    pps_error_us: Annotated[float, Field(ge=0, le=10_000)] = 1.0

    @model_validator(mode="after")
    def _check_span(self) -> Self:
        if self.span[0] >= self.span[1]:
            raise ValueError("span is the lowest and then the highest count")
        return self

    def describe(self, nominal: int) -> str:
        """Return a line with the port and the sample rate, and whether there is a PPS."""
        pulses = "with" if self.pps else "without"
        return f"serial ADC on {self.port}, {self.sample_rate:g} samples/s, {pulses} PPS"

    def preview(self, nominal: int) -> SourceInfo:
        """Return channels ch1, ch2 and so on, whose values are the ADC's counts."""
        channels = tuple(Channel(f"ch{n + 1}", span=self.span, clips=True) for n in range(self.channels))
        return SourceInfo(self.sample_rate, channels, rate_tolerance=CRYSTAL_TOLERANCE, has_pulses=self.pps)

    def open(self, nominal: int) -> "SerialAdc":
        """Open the port for this process alone."""
        return SerialAdc(self, nominal)


class SerialAdc:
    """An open serial port on which a board sends frames of samples."""

    def __init__(self, settings: SerialSettings, nominal: int) -> None:
        import serial

        self.info = settings.preview(nominal)
        self.hint = ""
        self._settings = settings
        self.counts: Counter[str] = Counter()
        self._reader = SerialReader(self.counts)
        self._frames: deque[Frame] = deque()
        self._arrivals = ArrivalTimes(settings.sample_rate)
        self._next: tuple[int, int] | None = None  # our next sample number, and the board's counter for it
        self._last_frame_at = 0.0
        self._port = serial.Serial(str(settings.port), settings.baud, timeout=0, exclusive=True)

    def read(self, wanted: int) -> Block:
        """Return the frames that follow on without a gap, with their pulses and a mark of their arrival."""
        if not self._frames:
            self._receive(wanted)
        if not self._frames:
            return Block.nothing(len(self.info.channels))
        if self._next is None:
            self._narrow_span(self._frames[0])
        counter = self._frames[0].counter
        first, afresh = self._number(counter)
        number = first
        parts = []
        pulses = []
        while self._frames and self._frames[0].counter == counter:
            frame = self._frames.popleft()
            if len(frame.counts) != self._settings.channels:
                raise SourceError(f"it sends {len(frame.counts)} channels; set channels to that")
            if frame.pulse is not None:
                pulses.append(Pulse(number + frame.pulse, 1000 * self._settings.pps_error_us))
            parts.append(frame.counts)
            scans = frame.counts.shape[1]
            number += scans
            counter = (counter + scans) % _COUNTER_SPACE
        self._next = (number, counter)
        return Block(
            first, np.hstack(parts, dtype=float), [self._arrivals.mark(number - 1)], pulses, afresh=afresh
        )

    def _narrow_span(self, frame: Frame) -> None:
        """Limit the span to the counts that the frame's samples can hold, so that clipping is seen."""
        limits = np.iinfo(frame.counts.dtype)
        low, high = self._settings.span
        span = (max(low, limits.min), min(high, limits.max))
        self.info = replace(self.info, channels=tuple(replace(c, span=span) for c in self.info.channels))

    def _receive(self, wanted: int) -> None:
        deadline = time.monotonic() + READ_TIMEOUT
        scans = 0
        while scans < wanted and (left := deadline - time.monotonic()) > 0:
            if not self._port.in_waiting:
                time.sleep(min((wanted - scans) / self.info.sample_rate, _LONGEST_SLEEP, left))
            readable, _, _ = select.select([self._port], [], [], max(0, deadline - time.monotonic()))
            if readable:
                frames = self._reader.feed(self._port.read(1 << 16))
                if frames:
                    self.hint = ""
                else:
                    self.hint = f"bytes come, but no good frame; is the baud rate {self._settings.baud}?"
                self._frames += frames
                scans += sum(frame.counts.shape[1] for frame in frames)

    def _number(self, counter: int) -> tuple[int, bool]:
        """Return our sample number for the board's counter, and whether the board has restarted."""
        now = time.monotonic()
        silence = now - self._last_frame_at
        self._last_frame_at = now
        if self._next is None:
            return 0, False
        next_number, next_counter = self._next
        lost = (counter - next_counter) % _COUNTER_SPACE
        if lost <= (silence + 1) * self.info.sample_rate:
            return next_number + lost, False
        self._arrivals = ArrivalTimes(self.info.sample_rate)
        return 0, True

    def close(self) -> None:
        """Close the port."""
        self._port.close()
