"""One `[[input]]`: its configuration, and the way of each frame from its paths into a slot.

The usual frame is placed by `InputTiming`, with nothing decoded. Any other frame has its stamp read here: it
may be impossible, off the grid, or meant for an instant that is none of ours. The aligner then judges its
time. Every frame goes to the archive's buffer, with that verdict.
"""

import asyncio
import logging
from collections.abc import Callable
from functools import partial
from typing import Protocol

from c37118 import Config
from c37118.data_frames import frame_layout, read_first_stat, read_stamp, read_stats, with_stamp
from c37118.envelope import MAX_FRAME, STAMP
from c37118.layout import Layout
from c37118.net.link import LinkCounters
from c37118.timing import SECOND, describe_rate, join_time, nearest_slot, slot_time, split_time
from pdcd.alignment.aligner import Aligner
from pdcd.alignment.input_timing import InputTiming
from pdcd.alignment.leap_watch import LeapWatch
from pdcd.archive.frame_buffer import FrameBuffer
from pdcd.inputs.carry_over import carry_over
from pdcd.inputs.config_store import ConfigStore
from pdcd.inputs.paths import InputPath, MakeAdapter
from pdcd.inputs.redundancy import CopyChooser, Role, same_meaning
from pdcd.inputs.skipped_triggers import SkippedTriggers
from pdcd.model import quality
from pdcd.model.pmu import InputDescription
from pdcd.settings import InputSettings

log = logging.getLogger("pdcd")

_ON_GRID = 100_000  # ns that a stamp may miss its slot by; a coarse TIME_BASE widens it
_PMUS_NAMED = 4  # in the log


class InputSink(Protocol):
    """The concentrator, as an input sees it."""

    aligner: Aligner
    leap_watch: LeapWatch
    clock: Callable[[], int]  # monotonic nanoseconds
    host_offset: int
    is_gathering: bool  # a fleet is still connecting, and its frames have no slots to go to

    def advance(self) -> None:
        """Send the slots that have become complete."""

    def on_config(self, source: "Input") -> None:
        """Hear that the input's frames have a new configuration, before the first of them."""

    def on_connection(self, source: "Input") -> None:
        """Hear that the input may have connected or disconnected."""


class Input:
    """A source of frames, over one path or several."""

    __slots__ = (
        "__weakref__",
        "_archive_buffer",
        "_archive_track",
        "_clock",
        "_layout",
        "_sink",
        "_skipped_triggers",
        "_store",
        "_unforwarded",
        "_unmarked",
        "_wrong_time_track",
        "authorities",
        "config",
        "copies",
        "counters",
        "forwarders",
        "is_retired",
        "newest",
        "off_grid",
        "paths",
        "received",
        "settings",
        "skipped",
        "stamp_problem",
        "stored_config",
        "timing",
    )

    def __init__(
        self,
        settings: InputSettings,
        stored_config: Config | None,
        store: ConfigStore,
        sink: InputSink,
        make_adapter: MakeAdapter,
    ) -> None:
        self.settings = settings
        self.authorities = settings.authorities()
        self.stored_config = stored_config  # for a source that gives none
        self.config: Config | None = None  # the last known, kept while the link is down
        if stored_config and stored_config.data_frame_size <= MAX_FRAME:
            self.config = stored_config
        self.is_retired = False
        self.newest = b""  # frame
        self.stamp_problem = ""  # of the newest frame
        self.forwarders: tuple[Callable[[bytes], None], ...] = ()  # each gets every frame at once
        self.copies = CopyChooser()
        self.counters = LinkCounters()
        self.received = self.off_grid = self.skipped = 0  # frames
        self._store = store
        self._sink = sink
        self._clock = sink.clock
        self._layout: Layout | None = None
        self._archive_buffer: FrameBuffer | None = None
        self._archive_track = self._wrong_time_track = 0
        self._unforwarded = b""  # a spare, while a better copy may still come
        self._skipped_triggers: SkippedTriggers | None = None  # from its first frame between slots
        self._unmarked: dict[bytes, bytes] = {}  # frames as they came, by the marked frames not yet judged
        self.paths = [InputPath(self, address, make_adapter) for address in settings.addresses]
        is_ordered = len(self.paths) == 1 and self.paths[0].adapter.delivers_in_order
        self.timing = InputTiming(sink.advance, self._record, self._says_synchronised, is_ordered=is_ordered)

    def __str__(self) -> str:
        return f"input {self.settings.label}, ID {self.settings.id}"

    @property
    def description(self) -> InputDescription:
        """What its frames mean now."""
        settings = self.settings
        return InputDescription(settings.label, settings.id, self.config, settings.freq_is_deviation)

    @property
    def layout(self) -> Layout:
        """Decodes its frames, once it has a configuration. Like inputs share one."""
        assert self.config is not None
        if self._layout is None:
            self._layout = frame_layout(self.config)
        return self._layout

    @property
    def is_connected(self) -> bool:
        """Whether some path is in use."""
        return any(path.is_used for path in self.paths)

    async def run(self) -> None:
        """Keep all its paths up, until cancelled."""
        async with asyncio.TaskGroup() as tasks:
            for path in self.paths:
                tasks.create_task(path.adapter.run())

    def retire(self) -> None:
        """Let nothing more of it reach the aligner, because it has left the settings."""
        self.is_retired = True
        self._sink.aligner.drop_held(self.timing)
        for path in self.paths:
            path.adapter.close()

    def record_into(self, buffer: FrameBuffer | None, track: int, wrong_time_track: int) -> None:
        """From now on, add each frame to the archive's buffer under one of these tracks; or to none."""
        self._archive_buffer = buffer
        self._archive_track = track
        self._wrong_time_track = wrong_time_track

    # Its configuration.

    def on_path_config(self, path: InputPath) -> None:
        """Follow a path that has come up, or whose configuration has changed."""
        config = path.config
        assert config is not None
        # While another path still delivers, a path that disagrees is believed only if it has just changed.
        is_believed = path.is_used or not self.is_connected
        if is_believed and config != self.config and config.data_frame_size <= MAX_FRAME:
            self._change_config(config, logging.DEBUG if path.adapter.is_flapping else logging.INFO)
        elif not self.timing.connected:
            how = ", with its stored configuration" if path.adapter.uses_stored_config else ""
            log.info("%s: connected%s", self, how)
        is_worth_storing = not (path.adapter.uses_stored_config or path.adapter.is_flapping)
        if is_worth_storing and self.config and self.config != self.stored_config:
            self.stored_config = self.config
            self._store.save(self.settings, self.config)
        if len(self.paths) > 1:
            self._sink.aligner.expect_new_route(self.timing, self._clock())
        for each in self.paths:
            each.is_used = each.is_up and each.config is not None and same_meaning(each.config, self.config)
        self._sink.on_connection(self)

    def _change_config(self, config: Config, log_level: int) -> None:
        if self.config:
            self._sink.aligner.convert_waiting(self.timing, carry_over(self.config, config))
        self.config = config
        self.newest = b""
        self._layout = None
        self._skipped_triggers = None
        self._unforwarded = b""
        self.copies.settle_all()
        stations = ", ".join(f'{pmu.id} "{pmu.station}"' for pmu in config.pmus[:_PMUS_NAMED])
        if len(config.pmus) > _PMUS_NAMED:
            stations += f" and {len(config.pmus) - _PMUS_NAMED} more"
        log.log(log_level, "%s: carries PMU %s at %s", self, stations, describe_rate(config.rate))
        self._sink.on_config(self)

    def on_path_down(self) -> None:
        """If no path is in use any more, believe one that is up with another configuration."""
        if self.is_retired:
            return
        paths_up = [path for path in self.paths if path.is_up]
        if paths_up and not self.is_connected:
            self.on_path_config(paths_up[0])
        self._sink.on_connection(self)

    def on_doubt(self) -> None:
        """Forget the stored configuration, because the source has signalled a change."""
        self.stored_config = None
        self._store.forget(self.settings)

    # Its frames.

    def receiver_for(self, path: InputPath) -> Callable[[bytes], None]:
        """Return the function that takes this path's frames."""
        receive = self._on_frame if len(self.settings.addresses) == 1 else partial(self._on_copy, path)
        return partial(self._on_shifted, path, receive) if self.settings.time_offset_s else receive

    def _on_shifted(self, path: InputPath, receive: Callable[[bytes], None], frame: bytes) -> None:
        """Add `time_offset_s` to the frame itself, so that all outputs and the archive get the same stamp."""
        assert path.config is not None
        time_base = path.config.time_base
        soc, fracsec, _ = read_stamp(frame)
        seconds, rest = divmod(self.settings.time_offset_s, 1)
        shift_ns = int(seconds) * SECOND + round(rest * SECOND)
        new_soc, new_fracsec = split_time(join_time(soc, fracsec, time_base) + shift_ns, time_base)
        if (
            fracsec <= time_base
            and new_soc >= 0
            and quality.is_possible_stamp(new_soc, new_fracsec, time_base)
        ):
            receive(with_stamp(frame, new_soc, new_fracsec))
        else:
            self.counters.rejected += 1
            self.stamp_problem = "its time stamps are impossible, once time_offset_s is added"

    def _on_frame(self, frame: bytes) -> None:
        if self.forwarders or not self.timing.place_usual_frame(frame, self._clock()):
            self._examine(frame, Role.ONLY)
            return
        self.received += 1
        self.newest = frame
        if (buffer := self._archive_buffer) is not None:  # `FrameBuffer.add`, without the cost of a call
            buffer.frames += frame
            buffer.tracks.append(self._archive_track)

    def _on_copy(self, path: InputPath, frame: bytes) -> None:
        if not path.is_used or self.config is None:
            self.counters.rejected += 1
            return
        verdict = self.copies.add(frame, path, self.config, sum(each.is_up for each in self.paths))
        if verdict.role is Role.ONLY:
            self._on_frame(frame)
        elif verdict.role is Role.SPARE:
            self._examine(frame, Role.SPARE)
        else:
            if verdict.is_best_so_far:
                self._record(frame, self.timing.has_wrong_time)
            if verdict.role:
                self._examine(verdict.frame, verdict.role)
            return
        if self.timing.has_wrong_time:
            self.copies.note_wrong_time(frame)

    def _record(self, frame: bytes, has_wrong_time: bool) -> None:
        if self._unmarked:
            frame = self._unmarked.pop(frame, frame)
        if self._archive_buffer is not None:
            self._archive_buffer.add(self._wrong_time_track if has_wrong_time else self._archive_track, frame)

    def _says_synchronised(self) -> bool:
        if not (self.config and self.config.pmus and self.newest):
            return self.timing.is_synchronised
        stat, time_quality = read_first_stat(self.newest)
        if stat == time_quality == 0:  # nearly always, and a review asks every input
            return True
        return quality.says_synchronised(read_stats(self.newest, self.config), time_quality)

    def _examine(self, frame: bytes, role: Role) -> None:
        now = self._clock()
        time_ns = self._read_time(frame, role, now)
        if role is Role.REPLACEMENT:
            if time_ns is not None:
                self._replace_spare(frame, time_ns, now)
        elif time_ns is None or not self._place(frame, time_ns, now, role):
            # The aligner has not seen this frame. Unless it is early, it shares the last one's verdict.
            is_early = time_ns is not None and self.timing.is_ahead_of_pace(now - time_ns, now)
            self._record(frame, self.timing.has_wrong_time or is_early)

    def _read_time(self, frame: bytes, role: Role, now: int) -> int | None:
        """Count and forward a frame. Return its stamp in continuous time, or None if it is for no slot."""
        config, sink, timing = self.config, self._sink, self.timing
        assert config is not None
        soc, fracsec, time_quality = read_stamp(frame)
        if not quality.is_possible_stamp(soc, fracsec, config.time_base):
            self.counters.rejected += 1
            self.stamp_problem = "its time stamps are impossible"
            return None
        is_new_instant = role is not Role.REPLACEMENT
        if is_new_instant:
            self.received += 1
        self.newest = frame
        self.stamp_problem = ""
        if self.forwarders:
            self._forward(frame, role)
        if sink.is_gathering:
            if is_new_instant:
                self.skipped += 1
            return None
        expected_ns = now - (timing.typical_offset if timing.offsets else sink.host_offset)
        return sink.leap_watch.continuous(
            join_time(soc, fracsec, config.time_base), time_quality, expected_ns
        )

    def _forward(self, frame: bytes, role: Role) -> None:
        """A spare waits for a better copy only until the next frame, so that the order holds."""
        waiting = self._unforwarded
        if role is Role.REPLACEMENT:
            if waiting[STAMP] != frame[STAMP]:  # the spare has gone out already
                return
        elif waiting:
            self._send_to_forwarders(waiting)
        if role is Role.SPARE:
            self._unforwarded = frame
        else:
            self._unforwarded = b""
            self._send_to_forwarders(frame)

    def _send_to_forwarders(self, frame: bytes) -> None:
        for forward in self.forwarders:
            forward(frame)

    def _replace_spare(self, frame: bytes, time_ns: int, now: int) -> None:
        config, aligner = self.config, self._sink.aligner
        assert config is not None
        miss_ns = abs(time_ns - slot_time(nearest_slot(time_ns, aligner.rate), aligner.rate))
        if _is_off_grid(miss_ns, config) and _is_between_slots(time_ns, config.rate, aligner.rate):
            self._keep_triggers(frame, time_ns, config)
            return
        if self._skipped_triggers:
            frame = self._skipped_triggers.mark_copy(frame)
        aligner.replace_spare(self.timing, time_ns, frame, now)
        self._sink.advance()

    def _keep_triggers(self, frame: bytes, time_ns: int, config: Config) -> None:
        """Keep the triggers of a frame between slots. The next frame is then examined, to be marked."""
        if self._skipped_triggers is None:
            self._skipped_triggers = SkippedTriggers(config)
        if self._skipped_triggers.collect(frame, time_ns):
            self._sink.aligner.leave_step(self.timing)

    def _place(self, frame: bytes, time_ns: int, now: int, role: Role) -> bool:
        """Give the frame to the aligner and return True, unless it lies between our slots."""
        config, aligner = self.config, self._sink.aligner
        assert config is not None
        number = nearest_slot(time_ns, aligner.rate)
        miss_ns = abs(time_ns - slot_time(number, aligner.rate))
        is_off_grid = _is_off_grid(miss_ns, config)
        if is_off_grid and _is_between_slots(time_ns, config.rate, aligner.rate):
            self.skipped += 1
            self._keep_triggers(frame, time_ns, config)
            return False
        if self._skipped_triggers:
            marked = self._skipped_triggers.mark(frame, time_ns)
            if marked is not frame:
                self._unmarked[marked] = frame
                frame = marked
        is_moved = miss_ns > quality.largest_miss_ns(config.time_base)
        if is_moved:
            self.stamp_problem = "its time stamps lie between the reporting instants, and are moved"
        aligner.add(self.timing, time_ns, frame, now, is_moved, is_spare=role is Role.SPARE)
        if is_off_grid:
            self.off_grid += 1
            aligner.leave_step(self.timing)
        elif not self._sink.leap_watch.is_near:  # near a leap second, one stamp can mean two slots
            aligner.remember_stamp(self.timing, frame, number)
        self._sink.advance()
        return True


def _is_off_grid(miss_ns: int, config: Config) -> bool:
    return miss_ns > max(_ON_GRID, SECOND // config.time_base)


def _is_between_slots(time_ns: int, own_rate: int, rate: int) -> bool:
    """Return whether a stamp belongs to an instant of the input's own rate that is none of ours."""
    if own_rate in (0, rate):
        return False
    instant = slot_time(nearest_slot(time_ns, own_rate), own_rate)
    return instant != slot_time(nearest_slot(instant, rate), rate)
