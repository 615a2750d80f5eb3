"""A microcontroller that sends its ADC's samples over a serial port."""

import select
import time
from collections import Counter, deque
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from pmud.sources.arrival import ArrivalTimes
from pmud.sources.base import CRYSTAL_TOLERANCE, READ_TIMEOUT, Block, Channel, Pulse, SourceError, SourceInfo
from pmud.sources.serial_frames import Frame, SerialReader
from pmud.sources.settings import ChannelCount, SampleRate, SourceSettings
from synchrod.settings import LocalPath

_COUNTER_SPACE = 1 << 32
_LONGEST_NAP = 0.005  # s; the kernel's buffer for a port is only 4 KiB


class SerialSettings(SourceSettings):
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
        pulses = "with" if self.pps else "without"
        return f"serial ADC on {self.port}, {self.sample_rate:g} samples/s, {pulses} PPS"

    def preview(self, nominal: int) -> SourceInfo:
        channels = tuple(Channel(f"ch{n + 1}", span=self.span, clips=True) for n in range(self.channels))
        return SourceInfo(self.sample_rate, channels, rate_tolerance=CRYSTAL_TOLERANCE, has_pulses=self.pps)

    def open(self, nominal: int) -> "SerialAdc":
        return SerialAdc(self, nominal)


class SerialAdc:
    def __init__(self, settings: SerialSettings, nominal: int) -> None:
        import serial

        self.info = settings.preview(nominal)
        self.hint = ""
        self._settings = settings
        self.counts: Counter[str] = Counter()
        self._reader = SerialReader(self.counts)
        self._frames: deque[Frame] = deque()
        self._arrivals = ArrivalTimes(settings.sample_rate)
        self._next: tuple[int, int] | None = None  # our sample number, and the board's counter for it
        self._last_frame_at = 0.0
        self._port = serial.Serial(str(settings.port), settings.baud, timeout=0, exclusive=True)

    def read(self, wanted: int) -> Block:
        if not self._frames:
            self._receive(wanted)
        if not self._frames:
            return Block.nothing(len(self.info.channels))
        first, afresh = self._number(self._frames[0].counter)
        number, counter, parts, pulses = first, self._frames[0].counter, [], []
        while self._frames and self._frames[0].counter == counter:
            frame = self._frames.popleft()
            if len(frame.counts) != self._settings.channels:
                raise SourceError(f"it sends {len(frame.counts)} channels; set channels to that")
            if frame.pulse is not None:
                pulses.append(Pulse(number + frame.pulse, 1000 * self._settings.pps_error_us))
            parts.append(frame.counts)
            number, counter = (
                number + frame.counts.shape[1],
                (counter + frame.counts.shape[1]) % _COUNTER_SPACE,
            )
        self._next = (number, counter)
        return Block(
            first, np.hstack(parts, dtype=float), [self._arrivals.mark(number - 1)], pulses, afresh=afresh
        )

    def _receive(self, wanted: int) -> None:
        deadline, scans = time.monotonic() + READ_TIMEOUT, 0
        while scans < wanted and (left := deadline - time.monotonic()) > 0:
            if not self._port.in_waiting:
                time.sleep(min((wanted - scans) / self.info.sample_rate, _LONGEST_NAP, left))
            if select.select([self._port], [], [], max(0, deadline - time.monotonic()))[0]:
                frames = self._reader.feed(self._port.read(1 << 16))
                self.hint = (
                    ""
                    if frames
                    else f"bytes come, but no good frame; is the baud rate {self._settings.baud}?"
                )
                self._frames += frames
                scans += sum(frame.counts.shape[1] for frame in frames)

    def _number(self, counter: int) -> tuple[int, bool]:
        """Our number for the board's counter, and whether the board has started afresh."""
        silence, self._last_frame_at = time.monotonic() - self._last_frame_at, time.monotonic()
        if self._next is None:
            return 0, False
        lost = (counter - self._next[1]) % _COUNTER_SPACE
        if lost <= (silence + 1) * self.info.sample_rate:
            return self._next[0] + lost, False
        self._arrivals = ArrivalTimes(self.info.sample_rate)
        return 0, True

    def close(self) -> None:
        self._port.close()
