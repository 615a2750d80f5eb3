"""The outputs. Each frame is encoded once for all of an output's clients."""

import logging
import math
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from c37118 import Config, ConfigFrame, EncodeError, Server, Stat, TimeQuality
from c37118.codec import encode_config_frame
from c37118.data_codec import DataCodec
from c37118.envelope import restamp
from c37118.leaps import Leaps
from c37118.timing import SECOND, slot_time
from pdcd.alignment.slots import AlignedSlot, WaitWindow
from pdcd.inputs.input import Input
from pdcd.inputs.virtual import VirtualInput
from pdcd.outputs.merger import Described, Merger, Row
from pdcd.outputs.selection import Binding, Selection, chosen_inputs, select
from pdcd.protocols.nats.publisher import Publisher
from pdcd.settings import OutputSettings, Settings
from pdcd.stages.resample import AntiAliasFilter, Converter, Timed, described, half_window
from synchrod.metrics import Status
from synchrod.servers import server_status

log = logging.getLogger("pdcd")

_NOTHING_YET = "no input has given its configuration yet"
_VIRTUAL_GRACE_MS = 100
_LEAP_BITS = TimeQuality.LEAP_DELETE | TimeQuality.LEAP_OCCURRED | TimeQuality.LEAP_PENDING


Outlet = Server | Publisher


class Output:
    def __init__(self, server: Outlet, settings: OutputSettings) -> None:
        self.server = server
        self.settings = settings
        self.problem = _NOTHING_YET

    def _report(self, problem: str) -> None:
        if problem not in ("", _NOTHING_YET, self.problem):
            log.warning("output %s: %s", self.server.url, problem)
        self.problem = problem

    def status(self) -> Status:
        config = self.server.config
        status = server_status(self.server, self.settings.id)
        problem = "; ".join(filter(None, (status["problem"], self.problem)))
        if isinstance(self.server, Publisher):
            status |= {"spooled": len(self.server.spool), "duplicates": self.server.spool.duplicates}
        return status | {"pmus": [pmu.id for pmu in config.pmus] if config else [], "problem": problem}


class Forwarder(Output):
    """Passes one input on at once, byte for byte but for the stream's ID."""

    _is_ready = False

    def describe(self, config: Config) -> None:
        own = replace(config, id=self.settings.id)
        try:
            if own != self.server.config:
                self.server.configure(own)
            self._is_ready = True
            self._report(_link_problem(self.settings, own))
        except EncodeError as error:
            self._is_ready = False
            self._report(f"it sends nothing: {error}")

    def send(self, frame: bytes) -> None:
        if self._is_ready:
            self.server.publish(restamp(frame, id=self.settings.id))


class _Shape:
    """One layout of an aligned stream."""

    def __init__(self, selection: Selection, config: Config, source_rate: int, method: str) -> None:
        self.selection, self.config, self.source_rate, self.method = selection, config, source_rate, method
        self.codec = DataCodec(config)
        kind = AntiAliasFilter if method == "filter" else Converter
        self.converter: AntiAliasFilter | Converter = kind(
            self.codec.layout, source_rate, config.rate, selection.analog_names
        )

    def bind(self, merger: Merger) -> None:
        self.binding = Binding(self.selection, self.codec.layout, merger)


class AlignedOutput(Output):
    """A new layout is announced by STAT bit 10 in the old one, and starts as that bit falls.

    That is the standard's order, with a shorter notice. The new configuration is also sent unasked
    at that moment, since openPDC asks only when the bit rises.
    """

    def __init__(self, server: Outlet, settings: OutputSettings, leaps: Leaps) -> None:
        super().__init__(server, settings)
        self.window = WaitWindow()
        self.inputs: list[Input | VirtualInput] = []
        self._leaps = leaps
        self.merger: Merger | None = None
        self._planned_for: object = None
        self._shape: _Shape | None = None
        self._coming: _Shape | None = None
        self._notice_frames = 0
        self._changes = 0
        self._last_sent = (-np.inf, 0, 0)  # monotonic time, the stream's time, and its jumps so far

    def plan(self, settings: Settings, inputs: Sequence[Input], virtuals: Sequence[VirtualInput]) -> None:
        """Follow the inputs and the settings. Clients hear of it only if this stream changes."""
        pdc, own = settings.pdc, self.settings
        chosen = self._choose([*inputs, *(virtuals if own.virtual or own.pmus else ())], settings)
        if self._planned_for == (plan := (chosen, own, settings.fill, pdc.rate)):
            return
        self._planned_for = plan
        selection, problem = select(own, chosen, {entry: entry.settings.label for entry in self.inputs})
        is_same_rate = self._shape is not None and self._shape.source_rate == pdc.rate
        self.merger = Merger(chosen, pdc.rate, settings.fill, self.merger if is_same_rate else None)
        try:
            self._reshape(selection, pdc.rate)
            shape = self._coming or self._shape
            problem = problem or _gap_problem(settings, own, self.inputs)
            problem = problem or (
                _link_problem(own, shape.config) if shape and selection.pmus else _NOTHING_YET
            )
        except EncodeError as error:
            self._coming = None
            problem = f"{'its last layout goes on' if self._shape else 'it sends nothing'}: {error}"
        self._rebind(self.merger, pdc.rate)
        self._report(problem)

    def _choose(self, sources: Sequence[Input | VirtualInput], settings: Settings) -> list[Described]:
        """Its inputs, and how long it waits for them."""
        known = [Described(s, s.config, s.settings.freq_is_deviation, str(s)) for s in sources if s.config]
        chosen, usual_ms = chosen_inputs(self.settings, known), settings.pdc.wait_ms
        self.inputs = [entry.key for entry in chosen if isinstance(entry.key, Input | VirtualInput)]
        wait_ms = usual_ms if self.settings.wait_ms is None else self.settings.wait_ms
        if any(
            isinstance(entry, VirtualInput) for entry in self.inputs
        ):  # computed only when their wait ends
            wait_ms = max(wait_ms, usual_ms + _VIRTUAL_GRACE_MS)
        look_ahead = settings.fill.max_gap if settings.fill.method == "interpolate" else 0
        self.window.set_inputs([entry.timing for entry in self.inputs], round(wait_ms * 1e6), look_ahead)
        return chosen

    def _rebind(self, merger: Merger, rate: int) -> None:
        """A new layout starts at once if nobody would hear its notice."""
        if self._shape and self._shape.source_rate != rate:
            self._shape = _Shape(self._shape.selection, self._shape.config, rate, "pick")
        for shape in filter(None, (self._shape, self._coming)):
            shape.bind(merger)
        is_heard = time.monotonic() - self._last_sent[0] < 2 and any(
            c["data_on"] for c in self.server.clients
        )
        if self._coming and not (is_heard and self._notice_frames):
            self._switch()

    def _reshape(self, selection: Selection, source_rate: int) -> None:
        own, shape = self.settings, self._shape
        rate = own.rate or source_rate
        wanted = (selection, own.id, rate, source_rate, own.downsample)
        if not selection.pmus or (
            shape
            and wanted
            == (shape.selection, shape.config.id, shape.config.rate, shape.source_rate, shape.method)
        ):
            self._coming = None
            return
        count = self._changes + (shape is not None)
        pmus = [described(pmu, source_rate, rate, own.downsample) for pmu in selection.pmus]
        config = Config(
            own.id, rate, [replace(pmu, change_count=(pmu.change_count + count) & 0xFFFF) for pmu in pmus]
        )
        self.server.check(config)
        if self._coming is None:
            self._notice_frames = round(own.change_notice_s * shape.config.rate) if shape else 0
        if shape and own.downsample == "filter":  # long enough for the new filter to fill
            filling = math.ceil(2 * half_window(source_rate, rate) * shape.config.rate) + 1
            self._notice_frames = max(self._notice_frames, filling)
        self._coming = _Shape(selection, config, source_rate, own.downsample)

    def _switch(self) -> None:
        assert self._coming is not None
        self._changes += self._shape is not None
        self._shape, self._coming = self._coming, None
        config = self._shape.config
        self.server.configure(config)
        log.info("output %s, ID %d, carries %d PMU(s)", self.server.url, config.id, len(config.pmus))

    def publish(self, slot: AlignedSlot, jumps: int) -> Row | None:
        if self._coming and self._notice_frames <= 0:
            self._switch()
        if self.merger is None or self._shape is None:
            return None
        row = self.merger.merge(slot) if self.inputs else Row(TimeQuality.FAILED, np.empty(0), slot.missing)
        timed = Timed(slot.number, row.quality, self._shape.binding.take(row.values))
        for frame in self._shape.converter.add(timed):
            self._send(self._shape, frame, jumps)
        if self._coming:  # so that its filter is full when it takes over
            list(self._coming.converter.add(timed._replace(values=self._coming.binding.take(row.values))))
        return row

    def _send(self, shape: _Shape, frame: Timed, jumps: int) -> None:
        time_ns, quality, values = slot_time(frame.slot, shape.config.rate), frame.quality, frame.values
        if jumps == self._last_sent[2] and 0 <= self._last_sent[1] - time_ns < 60 * SECOND:
            return  # a new filter lags more than the old one did
        self._last_sent = (time.monotonic(), time_ns, jumps)
        if self._leaps.leap:
            stamps, bits = self._leaps.stamps(np.array([time_ns]))
            time_ns, quality = int(stamps[0]), quality & ~_LEAP_BITS | int(np.ravel(bits)[0])
        else:
            quality &= ~TimeQuality.LEAP_PENDING  # one input's word is not enough
        if self._coming:
            self._notice_frames -= 1
            values = values.copy()
            values[shape.codec.layout.stat] = (
                values[shape.codec.layout.stat].astype(np.int64) | Stat.CONFIG_CHANGE
            )
        self.server.publish(shape.codec.encode_rows([time_ns], [quality], values[np.newaxis])[0])


def _gap_problem(settings: Settings, own: OutputSettings, inputs: Sequence[Input | VirtualInput]) -> str:
    """A conversion that uses the slots between a slower input's frames finds them absent."""
    bridged = settings.fill.max_gap if settings.fill.method != "none" else 0
    step, rest = divmod(settings.pdc.rate, own.rate or settings.pdc.rate)
    for source in inputs:
        stride = source.timing.stride
        if stride > bridged + 1 and own.rate and (own.downsample == "filter" or rest or step % stride):
            return (
                f"{source} is slower than [pdc] rate, and is absent unless [fill] bridges {stride - 1} frames"
            )
    return ""


def _link_problem(settings: OutputSettings, config: Config) -> str:
    if settings.subject:
        return ""
    if problem := settings.baud_problem(config):
        return problem
    try:
        encode_config_frame(ConfigFrame(config))
    except EncodeError as error:
        advice = (
            "give the others an output without forward" if settings.forward else "split it for the others"
        )
        return f"only clients that ask for CFG-3 can use it, as {error}; {advice}"
    return ""
