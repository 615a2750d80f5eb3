"""One input: its configuration, and the time stamp of each frame that its paths bring."""

import asyncio
import logging
import struct
from collections.abc import Callable
from functools import partial
from time import monotonic_ns
from typing import Protocol

from c37118 import Config
from c37118.envelope import MAX_FRAME
from c37118.net.link import LinkCounters
from c37118.timing import SECOND, describe_rate, join_time, nearest_slot, slot_time, stride_of
from pdcd.alignment.aligner import Aligner
from pdcd.alignment.leap_watch import LeapWatch
from pdcd.alignment.slots import InputTiming, Slot
from pdcd.archive.frame_buffer import FrameBuffer
from pdcd.inputs.config_store import ConfigStore
from pdcd.inputs.redundancy import flaws, same_meaning
from pdcd.model.outgoing import FAR_OFF_GRID
from pdcd.protocols.c37118 import LinkPath, Path
from pdcd.settings import InputSettings

log = logging.getLogger("pdcd")

_ON_GRID = 100_000  # ns; a coarse TIME_BASE widens it
_LAST_SECOND = 0xFF000000  # the stream's own stamps must not run past the end of SOC
_STAMPS_REMEMBERED = 1024  # to tell the copies that redundant paths bring
_STAMP = struct.Struct(">6xII")


class Sink(Protocol):
    aligner: Aligner
    leap_watch: LeapWatch
    store: ConfigStore
    is_gathering: bool  # a fleet is still connecting, and its frames have no slots to go to

    def make_path(self, source: "Input", url: str) -> Path: ...
    def advance(self) -> None: ...
    def on_config(self, source: "Input") -> None: ...
    def on_connection(self, source: "Input") -> None: ...


class Input:
    __slots__ = (
        "_known_stamps",
        "_sampling",
        "_seen",
        "_sink",
        "_unforwarded",
        "authorities",
        "buffer",
        "config",
        "copies",
        "counters",
        "is_retired",
        "listeners",
        "newest",
        "off_grid",
        "paths",
        "received",
        "settings",
        "skipped",
        "stamp_problem",
        "stored",
        "timing",
        "track",
    )

    def __init__(self, settings: InputSettings, stored: Config | None, sink: Sink) -> None:
        self.settings = settings
        self.stored = stored  # for a source that gives none
        self.config: Config | None = None  # the last known, kept while the link is down
        self.timing = InputTiming()
        self.timing.is_ordered = bool(settings.subject)
        self.counters = LinkCounters()
        self.received = self.off_grid = self.copies = 0
        self.skipped = 0  # between the slots, because the input has another rate
        self.stamp_problem = ""  # of the newest frame
        self.newest = b""
        self.listeners: tuple[Callable[[bytes], None], ...] = ()  # told of each frame at once
        self.buffer: FrameBuffer | None = None  # the archive's
        self.track = 0
        self.paths = [sink.make_path(self, url) for url in settings.url]
        self._sink = sink
        self._sampling = 0  # a mask: of a fast, steady input, only every fourth frame is timed
        self.is_retired = False
        self._known_stamps: dict[bytes, Slot] = {}
        self._seen: dict[bytes, list[bytes] | None] = {}  # by stamp: flawed copies that await a better one
        self._unforwarded = b""
        self.authorities = settings.authorities()
        if stored and stored.data_frame_size <= MAX_FRAME:
            self.config = stored

    def __str__(self) -> str:
        return f"input {self.settings.label}, ID {self.settings.id}"

    @property
    def is_connected(self) -> bool:
        return any(path.agrees for path in self.paths)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            for path in self.paths:
                tasks.create_task(path.run())

    def retire(self) -> None:
        """It has left the settings, and nothing more of it may reach the aligner."""
        self.is_retired = True
        for path in self.paths:
            if path.link:
                path.link.close()

    def refresh_certificates(self) -> None:
        for path in self.paths:
            if self.settings.tls and isinstance(path, LinkPath) and path.options.tls:
                self.settings.tls.load_into(path.options.tls)

    def tune(self) -> None:
        """After a change of the configuration, or of the concentrator's rate."""
        if self.config:
            rate, own = self._sink.aligner.rate, self.config.rate
            self.timing.stride = stride_of(own, rate)
            self._sampling = 3 if rate >= 25 * self.timing.stride else 0
            self._known_stamps = self._sink.aligner.stamps(self.config.time_base)

    def on_path_config(self, path: Path) -> None:
        config = path.config
        assert config is not None
        others = [other for other in self.paths if other is not path and other.agrees]
        # While another path still delivers, one that disagrees has to have changed to be believed.
        is_believed = not others or path.agrees
        if config.data_frame_size <= MAX_FRAME and is_believed and config != self.config:
            self.config, self._unforwarded = config, b""
            self._seen = dict.fromkeys(self._seen)
            stations = ", ".join(f'{pmu.id} "{pmu.station}"' for pmu in config.pmus[:4])
            more = f" and {len(config.pmus) - 4} more" if len(config.pmus) > 4 else ""
            log.log(
                logging.DEBUG if path.is_flapping else logging.INFO,
                "%s: carries PMU %s%s at %s",
                self,
                stations,
                more,
                describe_rate(config.rate),
            )
            self._sink.on_config(self)
        elif not self.timing.connected:
            log.info("%s: connected%s", self, ", with its stored configuration" * path.uses_stored)
        if not (path.uses_stored or path.is_flapping) and self.config and self.stored != self.config:
            self.stored = self.config
            self._sink.store.save(self.settings, self.config)
        for other in self.paths:
            other.agrees = (
                not other.why_down and other.config is not None and same_meaning(other.config, self.config)
            )
        self._sink.on_connection(self)

    def on_doubt(self) -> None:
        self.stored = None
        self._sink.store.forget(self.settings)

    def on_path_down(self, path: Path) -> None:
        if self.is_retired:
            return
        if not self.is_connected and (left := next((p for p in self.paths if not p.why_down), None)):
            self.on_path_config(left)
        self._sink.on_connection(self)

    def make_receiver(self, path: Path) -> Callable[[bytes], None]:
        return self._on_frame if len(self.settings.url) == 1 else lambda frame: self._on_copy(path, frame)

    def _on_frame(self, frame: bytes) -> None:
        # The usual frame follows its input's last, into a slot that another input has opened.
        # What the aligner would do with it is done here, in a concentrator's hottest code.
        if (buffer := self.buffer) is not None:
            buffer.frames += frame
            buffer.tracks.append(self.track)
        timing = self.timing
        slot = self._known_stamps.get(frame[6:14])
        if (
            slot is not None
            and timing.in_step
            and slot.number == timing.newest + timing.stride
            and not self.listeners
        ):
            index = timing.index
            if slot.frames[index] is None and slot.number >= timing.window.next:  # type: ignore[union-attr]
                slot.frames[index] = frame
                slot.arrivals[index] = now = monotonic_ns()
                timing.newest = slot.number
                self.received += 1
                if not (slot.number // timing.stride + index) & self._sampling:
                    self.newest, timing.last_arrival = frame, now
                    timing.offsets.append(now - slot.time_ns)
                if countdowns := slot.countdowns:
                    countdowns[timing.group] = left = countdowns[timing.group] - 1
                    if left <= 0:
                        self._sink.advance()
                return
        self._examine(frame)

    def _on_copy(self, path: Path, frame: bytes) -> None:
        """The first good copy wins. A flawed one is kept only until a better one comes."""
        if not path.agrees or self.config is None:
            self.counters.rejected += 1
            return
        paths = sum(not p.why_down for p in self.paths)
        if (stamp := frame[6:14]) in self._seen:
            self.copies += 1
            if copies := self._seen[stamp]:
                copies.append(frame)
                best = min(copies, key=partial(flaws, config=self.config))
                if best is frame and frame != copies[0] and self.buffer:
                    self.buffer.add(self.track, frame)
                if len(copies) >= paths or not flaws(best, self.config):
                    self._seen[stamp] = None
                    self._examine(best, is_second=True)
        elif paths > 1 and flaws(frame, self.config):
            self._seen[stamp] = [frame]
            if self.buffer:
                self.buffer.add(self.track, frame)
            self._examine(frame, is_spare=True)
        else:
            self._seen[stamp] = None
            self._on_frame(frame)
        if len(self._seen) > _STAMPS_REMEMBERED:
            del self._seen[next(iter(self._seen))]

    def _forward(self, frame: bytes, is_spare: bool, is_second: bool) -> None:
        """A flawed copy waits for a better one only until the next frame, so that the order holds."""
        waiting = self._unforwarded
        if is_second and waiting[6:14] != frame[6:14]:
            return
        self._unforwarded = frame if is_spare else b""
        for due in filter(None, (b"" if is_second else waiting, b"" if is_spare else frame)):
            for listener in self.listeners:
                listener(due)

    def _examine(self, frame: bytes, is_spare: bool = False, is_second: bool = False) -> None:
        config, aligner, now = self.config, self._sink.aligner, monotonic_ns()
        assert config is not None
        soc, fraction = _STAMP.unpack_from(frame)
        quality, fraction = fraction >> 24, fraction & 0xFFFFFF
        if fraction > config.time_base or soc > _LAST_SECOND:
            self.counters.rejected += 1
            self.stamp_problem = "its time stamps are impossible"
            return
        self.received += not is_second
        self.newest, self.stamp_problem = frame, ""
        if self.listeners:
            self._forward(frame, is_spare, is_second)
        if self._sink.is_gathering:
            self.timing.discarded += not is_second
            return
        time_ns = self._sink.leap_watch.continuous(
            join_time(soc, fraction, config.time_base), quality, now - aligner.offset
        )
        self._place(frame, time_ns, now, is_spare)

    def _place(self, frame: bytes, time_ns: int, now: int, is_spare: bool) -> None:
        config, aligner = self.config, self._sink.aligner
        assert config is not None
        number = nearest_slot(time_ns, aligner.rate)
        miss = abs(time_ns - slot_time(number, aligner.rate))
        is_off_grid = miss > max(_ON_GRID, SECOND // config.time_base)
        if is_off_grid and _is_between_slots(time_ns, config.rate, aligner.rate):
            self.skipped += 1
            return
        self.off_grid += is_off_grid
        if is_moved := is_off_grid and miss > FAR_OFF_GRID:
            self.stamp_problem = "its time stamps lie between the reporting instants, and are moved"
        aligner.add(self.timing, time_ns, frame, now, is_moved, is_spare)
        if is_off_grid:
            self.timing.in_step = False
        elif not self._sink.leap_watch.is_near:
            aligner.remember(config.time_base, frame[6:14], number)
        self._sink.advance()


def _is_between_slots(time_ns: int, own_rate: int, rate: int) -> bool:
    """Whether it belongs to an instant of the input's own rate that is none of ours."""
    if own_rate in (0, rate):
        return False
    instant = slot_time(nearest_slot(time_ns, own_rate), own_rate)
    return instant != slot_time(nearest_slot(instant, rate), rate)
