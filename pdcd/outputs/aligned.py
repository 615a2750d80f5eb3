"""An output of aligned slots: feed -> select -> resample -> adapter.

When a source or a reload changes what the output carries, clients must be told first. So the output can
have two shapes, which users know as layouts. The present shape goes on for `change_notice_s` (2 s by default;
the standard says a minute), with STAT bit 10 raised. Then the bit falls, and the coming shape takes over.
"""

import logging
import math
import time
import weakref
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from c37118 import EncodeError, FrameType, Stat, TimeQuality
from c37118.leaps import Leaps
from c37118.timing import SECOND, slot_time
from pdcd.model.signals import SignalList
from pdcd.model.table import PhasorTable
from pdcd.outputs.capacity import Capacity
from pdcd.outputs.feed import Feed
from pdcd.outputs.output import NOTHING_YET, Output
from pdcd.outputs.selection import chosen_pmus, chosen_signals
from pdcd.outputs.shape import StreamShape
from pdcd.outputs.sources import Source
from pdcd.protocols.base import StreamAdapter
from pdcd.settings import FillSettings, OutputSettings, Settings
from pdcd.stages.anti_alias import half_window

log = logging.getLogger("pdcd")

_VIRTUAL_GRACE_MS = 100  # virtual PMUs are computed only when the wait for the real inputs has ended
_IDLE_AFTER = 2.0  # s with nothing sent; an idle output changes its layout without a notice
_LONGEST_OVERLAP = 60 * SECOND  # of a new filter's rows with those that the old shape has sent
_LEAP_BITS = TimeQuality.LEAP_DELETE | TimeQuality.LEAP_OCCURRED | TimeQuality.LEAP_PENDING


class AlignedOutput(Output):
    """The concentrator hands slots to its `feed`, once it `is_ready`."""

    def __init__(self, adapter: StreamAdapter, settings: OutputSettings, leaps: Leaps) -> None:
        super().__init__(adapter, settings)
        # With a cycle, a removed output would keep its layouts until a full collection, which is rare.
        output = weakref.proxy(self)
        self.feed = Feed(lambda table: output._send(table), is_for_output=True)
        self._leaps = leaps
        self._capacity = Capacity()
        self._planned_for: object = None
        self._shape: StreamShape | None = None
        self._coming_shape: StreamShape | None = None
        self._notice_frames = 0  # still to be sent, before the coming shape takes over
        self._changes = 0  # of its layout so far
        self._sent_at = -math.inf  # monotonic time
        self._newest_sent_ns: int | None = None  # in continuous time

    @property
    def is_ready(self) -> bool:
        """Whether it has ever had something to carry."""
        return self._shape is not None

    def plan(self, settings: Settings, sources: Sequence[Source]) -> None:
        """Follow the inputs and the settings. Clients hear of it only if this stream changes."""
        if not self.settings.fill:
            settings = settings.model_copy(update={"fill": FillSettings()})
        sources = self._own_sources(settings, sources)
        self.feed.plan(settings, sources, self._wait_ms(settings, sources))
        plan = (self.feed.signals, self.settings, settings.fill)
        if plan != self._planned_for:
            self._planned_for = plan
            self._report(self._reshape(settings))
            self._follow_feed()

    def on_time_jump(self) -> None:
        """Hear that the stream's time has jumped, so that an earlier stamp is no overlap."""
        self._newest_sent_ns = None

    def _own_sources(self, settings: Settings, sources: Sequence[Source]) -> list[Source]:
        if self.settings.pmus is None:
            return [source for source in sources if self.settings.virtual or not source.is_virtual]
        available = [pmu for source in sources for pmu in source.pmus]
        chosen = chosen_pmus(self.settings, available)
        part_ids = settings.pmus_behind({pmu.config.id for pmu in chosen})
        needed = {pmu.identity for pmu in chosen} | {
            pmu.identity for pmu in available if pmu.config.id in part_ids
        }
        return [source for source in sources if any(pmu.identity in needed for pmu in source.pmus)]

    def _wait_ms(self, settings: Settings, sources: Sequence[Source]) -> float:
        wait_ms = settings.pdc.wait_ms if self.settings.wait_ms is None else self.settings.wait_ms
        if any(source.is_virtual for source in sources):
            return max(wait_ms, settings.pdc.wait_ms + _VIRTUAL_GRACE_MS)
        return wait_ms

    def _reshape(self, settings: Settings) -> str:
        """Make a coming shape if the stream has to change. Return what is wrong with the output."""
        own, source_rate = self.settings, settings.pdc.rate
        selected, problem = chosen_signals(own, self.feed.signals.pmus, source_rate)
        selected, left_out = self._capacity.fit(
            selected, own, settings.pdc.state_dir, self._has_cfg2_client()
        )
        rate = own.rate or source_rate
        if own.downsample == "filter" and 2 * rate > source_rate:  # the inputs have decided that rate
            self._coming_shape = None
            return f"the filter needs a rate of at most half of the inputs' {source_rate} frames/s"
        if not selected.pmus or (self._shape and self._shape.is_for(selected, rate, own.downsample)):
            self._coming_shape = None
        else:
            try:
                self._announce(selected, rate)
            except EncodeError as error:
                self._coming_shape = None
                return f"{'its last layout goes on' if self._shape else 'it sends nothing'}: {error}"
        problem = problem or _gap_problem(settings, own, self.feed.sources)
        shape = self._coming_shape or self._shape
        if not (shape and selected.pmus):
            return problem or NOTHING_YET
        problem = problem or self.adapter.limitation(shape.signals.stream_config())
        return "; ".join(filter(None, (left_out, problem)))

    def _has_cfg2_client(self) -> bool:
        clients = self.adapter.status().get("clients", ())
        return any(client.get("config") == FrameType.CFG2.name for client in clients)

    def _announce(self, selected: SignalList, rate: int) -> None:
        own, present = self.settings, self._shape
        coming = StreamShape(selected, rate, own.downsample, self._changes + 1 if present else 0)
        self.adapter.check(coming.signals.stream_config())
        if present is None:
            self._notice_frames = 0
        elif self._coming_shape is None:
            self._notice_frames = round(own.change_notice_s * present.signals.rate)
        if present and own.downsample == "filter":  # long enough for the new filter to fill
            filling_frames = math.ceil(2 * half_window(selected.rate, rate) * present.signals.rate) + 1
            self._notice_frames = max(self._notice_frames, filling_frames)
        self._coming_shape = coming

    def _follow_feed(self) -> None:
        """A coming shape starts at once if nobody would hear its notice."""
        for shape in (self._shape, self._coming_shape):
            if shape:
                shape.follow(self.feed.signals)
        is_heard = time.monotonic() - self._sent_at < _IDLE_AFTER and self.adapter.has_listeners
        if self._coming_shape and not (is_heard and self._notice_frames):
            self._switch_to(self._coming_shape)

    def _switch_to(self, shape: StreamShape) -> None:
        if self._shape:
            self._changes += 1
        self._shape = shape
        self._coming_shape = None
        self.config = shape.signals.stream_config()
        self.adapter.configure(shape.signals)
        log.info(
            "output %s, ID %d, carries %d PMU(s)", self.adapter.address, self.config.id, len(self.config.pmus)
        )

    def _send(self, table: PhasorTable) -> None:
        if self._coming_shape and self._notice_frames <= 0:
            self._switch_to(self._coming_shape)
        assert self._shape is not None
        stream = self._shape.process(table)
        for row in range(len(stream)):
            self._send_row(stream if len(stream) == 1 else stream.rows(slice(row, row + 1)))
        if self._coming_shape:  # so that its filter is full when it takes over
            self._coming_shape.process(table)

    def _send_row(self, row: PhasorTable) -> None:
        time_ns = slot_time(int(row.slots[0]), row.signals.rate)
        if self._newest_sent_ns is not None and 0 <= self._newest_sent_ns - time_ns < _LONGEST_OVERLAP:
            return  # a new filter lags more than the old one did
        self._newest_sent_ns = time_ns
        self._sent_at = time.monotonic()
        self._stamp_for_leap(row, time_ns)
        if self._coming_shape:
            self._notice_frames -= 1
            row = replace(row, values=row.values.copy())  # the feed's taps share these values
            row.stats |= Stat.CONFIG_CHANGE
        self.adapter.send(row)

    def _stamp_for_leap(self, row: PhasorTable, time_ns: int) -> None:
        """The leap bits say what most inputs have announced. One input's word is not enough."""
        row.leap_shift_ns = self._leaps.shift(time_ns)
        time_quality = int(row.time_quality[0])
        if self._leaps.leap:
            _, bits = self._leaps.stamps(np.array([time_ns]))
            row.time_quality = np.array([time_quality & ~_LEAP_BITS | int(np.ravel(bits)[0])], np.uint8)
        elif time_quality & TimeQuality.LEAP_PENDING:
            row.time_quality = np.array([time_quality & ~TimeQuality.LEAP_PENDING], np.uint8)


def _gap_problem(settings: Settings, own: OutputSettings, sources: Sequence[Source]) -> str:
    """A change of rate that uses the slots between a slower input's frames finds them absent."""
    if own.rate is None:
        return ""
    step, rest = divmod(settings.pdc.rate, own.rate)
    for source in sources:
        stride = source.input.timing.stride
        uses_slots_between = own.downsample == "filter" or rest or step % stride
        if stride - 1 > settings.fill.frames_filled and uses_slots_between:
            return (
                f"{source.input} is slower than [pdc] rate, "
                f"and is absent unless [fill] bridges {stride - 1} frames"
            )
    return ""
