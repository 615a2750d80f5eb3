"""One input: keeps its connection up, and reads the time stamp of each frame."""

import asyncio
import logging
import random
import struct
import time
from typing import Protocol

from c37118 import Config, LinkError
from c37118.envelope import MAX_FRAME
from c37118.net.address import parse_address
from c37118.net.link import Link, LinkCounters
from c37118.timing import SECOND, describe_rate, join_time, nearest_slot, slot_time
from pdcd.settings import InputSettings

log = logging.getLogger("pdcd")

_FIRST_DELAY, _LONGEST_DELAY = 0.25, 5.0  # s between attempts to connect
_ON_GRID = 100_000  # ns; a coarse TIME_BASE widens it
_FAR_OFF_GRID = 1_000_000  # ns; at 1 Hz from nominal, moving a frame this far is 0.6 % TVE
_LAST_SECOND = 0xFF000000  # the stream's own stamps must not run past the end of SOC
_STAMP = struct.Struct(">6xII")


def next_delay(delay: float | None) -> float:
    """The back-off: None starts it again."""
    return _FIRST_DELAY if delay is None else min(2 * delay, _LONGEST_DELAY)


class Sink(Protocol):
    def on_frame(self, index: int, time_ns: int, frame: bytes, moved: bool) -> None: ...
    def on_config(self, index: int, config: Config) -> None: ...
    def on_connected(self, index: int, connected: bool) -> None: ...


class Input:
    def __init__(self, index: int, settings: InputSettings, rate: int, sink: Sink) -> None:
        self.settings = settings
        self.config: Config | None = None  # the last known, kept while the link is down
        self.counters = LinkCounters()
        self.received = 0
        self.off_grid = 0
        self.skipped = 0  # between the slots, because the input has another rate
        self.connects = 0
        self.why_down = "not tried yet"  # empty while connected
        self.stamp_problem = ""  # of the newest frame
        self.newest = b""
        self._index = index
        self._rate = rate
        self._sink = sink
        self._time_base = 1
        self._tolerance = _ON_GRID
        self._has_other_rate = False

    def __str__(self) -> str:
        return f"input {self.settings.label}, ID {self.settings.id}"

    async def run(self) -> None:
        """Never returns."""
        address, ask_cfg3 = parse_address(self.settings.url), self.settings.cfg3
        delay: float | None = None
        logged = ""
        while True:
            link = Link(
                self.settings.id,
                self._on_config,
                self._on_data,
                timeout=self.settings.timeout_s,
                ask_cfg3=ask_cfg3,
                counters=self.counters,
            )
            started, received = time.monotonic(), self.received
            try:
                await link.open(address)
                reason = await link.ended()
            except LinkError as error:
                reason = str(error)
            finally:
                link.close()
            # A device that hangs up on CFG-3 is asked for CFG-2; if that fails too, the cause was another.
            if link.config is None:
                ask_cfg3 = self.settings.cfg3 and not link.hung_up_on_cfg3
            self.why_down = reason
            self._sink.on_connected(self._index, False)
            if reason != logged or self.received > received:
                log.warning("%s: %s; trying again", self, reason)
                logged = reason
            has_worked = self.received > received and time.monotonic() - started > _LONGEST_DELAY
            delay = next_delay(None if has_worked else delay)
            await asyncio.sleep(delay * random.uniform(0.8, 1.0))  # so that a fleet does not dial in step

    def _on_config(self, config: Config) -> None:
        if config.data_frame_size > MAX_FRAME:  # it can never send data, and its rows would only waste memory
            self.counters.rejected += 1
            return
        if config != self.config:
            self.config = config
            self._time_base = config.time_base
            self._tolerance = max(_ON_GRID, SECOND // config.time_base)
            self._has_other_rate = config.rate not in (0, self._rate)
            stations = ", ".join(f'{pmu.id} "{pmu.station}"' for pmu in config.pmus[:4])
            more = f" and {len(config.pmus) - 4} more" if len(config.pmus) > 4 else ""
            log.info("%s: carries PMU %s%s at %s", self, stations, more, describe_rate(config.rate))
            self._sink.on_config(self._index, config)
        elif self.why_down:
            log.info("%s: connected again", self)
        if self.why_down:
            self.why_down = ""
            self.connects += 1
            self._sink.on_connected(self._index, True)

    def _on_data(self, frame: bytes) -> None:
        soc, fraction = _STAMP.unpack_from(frame)
        fraction &= 0xFFFFFF
        if fraction > self._time_base or soc > _LAST_SECOND:
            self.counters.rejected += 1
            self.stamp_problem = "its time stamps are impossible"
            return
        self.received += 1
        self.newest = frame
        self.stamp_problem = ""
        time_ns = join_time(soc, fraction, self._time_base)
        miss = abs(time_ns - slot_time(nearest_slot(time_ns, self._rate), self._rate))
        if miss > self._tolerance:
            if self._has_other_rate and not self._stands_for_a_slot(time_ns):
                self.skipped += 1
                return
            self.off_grid += 1
            if miss > _FAR_OFF_GRID:
                self.stamp_problem = "its time stamps lie between the reporting instants, and are moved"
        self._sink.on_frame(self._index, time_ns, frame, miss > _FAR_OFF_GRID)

    def _stands_for_a_slot(self, time_ns: int) -> bool:
        """Whether the input's own nearest reporting instant is also one of ours."""
        assert self.config is not None
        instant = slot_time(nearest_slot(time_ns, self.config.rate), self.config.rate)
        return instant == slot_time(nearest_slot(instant, self._rate), self._rate)
