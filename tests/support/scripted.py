"""Scripted PMUs through pdcd's real inputs and aligner, on a made-up clock.

Times are seconds from the start. A frame's magnitude is its PMU's count of frames, so it tells the true time
of measurement whatever the stamp says.
"""

import struct
from collections import defaultdict
from typing import NamedTuple

from c37118 import Codec
from pdcd.alignment.aligner import Aligner
from pdcd.alignment.leap_watch import LeapWatch
from pdcd.alignment.wait_window import WaitWindow
from pdcd.archive.frame_buffer import FrameBuffer
from pdcd.inputs.config_store import ConfigStore
from pdcd.inputs.input import Input
from pdcd.model.adapters import InputAdapter
from pdcd.protocols.c37118.settings import C37118InputSettings
from tests.support import wire

SECOND = 10**9
EPOCH = 1_800_000_000  # UTC at the start
BOOTED = 1000 * SECOND  # the monotonic clock at the start
DAY = 86_400
UNSYNCHRONISED = 0x2000


class Frame(NamedTuple):
    arrival: float
    pmu: int
    count: int  # the slot, from the start, at which it was truly measured
    stamp: int  # the slot that it claims
    stat: int = 0
    path: int = 0


class Sent(NamedTuple):
    time: float
    slot: int
    counts: dict  # by PMU: the count of the frame that the slot carries


def pmu(number, seconds, rate=50, latency=0.03, error=0.0, stat=0):
    """The frames measured in a range of seconds, by a clock that is `error` seconds ahead."""
    counts = range(round(seconds[0] * rate), round(seconds[1] * rate))
    return [
        Frame(count / rate + latency, number, count, count + round(error * rate), stat) for count in counts
    ]


class _NoConnection(InputAdapter):
    async def run(self):
        raise NotImplementedError

    def close(self):
        pass


class Bench:
    """Stands where the concentrator does. `outputs` lists each one's PMUs and its wait in seconds."""

    is_gathering = False

    def __init__(self, pmus, outputs, rate=50, host_error=0.0, absolute=False, disciplined=False, **settings):
        self.rate, self.now = rate, BOOTED
        self.host_error = host_error if callable(host_error) else lambda _: host_error
        self.aligner, self.leap_watch = Aligner(rate, absolute), LeapWatch()
        self.aligner.set_host_disciplined(disciplined)
        self._deadline = 0 if absolute else None
        self._archive = FrameBuffer()
        self.inputs = []
        for number in range(pmus):
            entry = C37118InputSettings(**{"url": "127.0.0.1", "id": number + 1} | settings)
            self.inputs.append(Input(entry, None, ConfigStore(None), self, lambda *_: _NoConnection()))
            self.inputs[-1].record_into(self._archive, 2 * number, 2 * number + 1)
        self.windows = {WaitWindow(): list(chosen) for chosen, _ in outputs}
        for (window, chosen), (_, wait) in zip(self.windows.items(), outputs, strict=True):
            window.set_inputs([self.inputs[number].timing for number in chosen], round(wait * SECOND))
        self._sent = {window: [] for window in self.windows}
        self.sent = list(self._sent.values())
        self.aligner.arrange([source.timing for source in self.inputs], list(self.windows))
        for number in range(pmus):
            self.connect(number)

    def connect(self, number):
        for path in self.inputs[number].paths:
            path.on_config(Codec().decode(wire.cfg2(number + 1, rate=self.rate)).config)

    def disconnect(self, number):
        for path in self.inputs[number].paths:
            path.on_down("scripted")

    def play(self, *scripts, end, stalls=(), actions=()):
        """In a stall, which is a range of seconds, pdcd does nothing. `actions` are times and functions."""
        events = [(frame.arrival, frame) for script in scripts for frame in script] + list(actions)
        timed = []
        for order, (time, event) in enumerate(events):
            stall = next((stall for stall in stalls if stall[0] <= time < stall[1]), None)
            if stall and isinstance(event, Frame):  # afterwards, one socket after the other is read
                timed.append((stall[1], event.pmu, time, order, event, stall[0]))
            else:
                timed.append((time, len(self.inputs), time, order, event, stall[0] if stall else time))
        for time, *_, event, awake_until in sorted(timed, key=lambda entry: entry[:4]):
            if time > end:
                break
            self._run_timer(awake_until, stalls)
            self.now = max(self.now, BOOTED + round(time * SECOND))
            if isinstance(event, Frame):
                self._receive(event)
            else:
                event()
        self._run_timer(end, stalls)
        return self

    def _receive(self, frame):
        slot = EPOCH * self.rate + frame.stamp
        raw = wire.data(frame.pmu + 1, slot, [(frame.count, 0)], stat=frame.stat, rate=self.rate)
        self.inputs[frame.pmu].paths[frame.path].on_frame(raw)

    def _run_timer(self, until, stalls):
        while self._deadline is not None:
            time = (max(self._deadline, self.now) - BOOTED) / SECOND
            time = next((stall[1] for stall in stalls if stall[0] <= time < stall[1]), time)
            if time > until:
                return
            self.now = max(self.now, self._deadline, BOOTED + round(time * SECOND))
            self._note(self.aligner.take_due(self.now, self.host_offset))
            self._deadline = self.aligner.next_deadline(self.now)

    def _note(self, released):
        for window, slot in released:
            frames = zip(self.windows[window], slot.frames, strict=True)
            counts = {number: round(struct.unpack_from(">f", raw, 16)[0]) for number, raw in frames if raw}
            self._sent[window].append(
                Sent((self.now - BOOTED) / SECOND, slot.number - EPOCH * self.rate, counts)
            )

    def archived(self):
        """By PMU: the count, the stamp and the verdict (True: wrong time) of each recorded frame."""
        found = defaultdict(list)
        for track, raw in zip(self._archive.tracks, wire.split(bytes(self._archive.frames)), strict=True):
            count = round(struct.unpack_from(">f", raw, 16)[0])
            found[track // 2].append(
                (count, wire.slot_of(raw, self.rate) - EPOCH * self.rate, bool(track % 2))
            )
        return found

    def delivered(self, output, number):
        """The counts of a PMU's frames that an output has sent in their true slots."""
        return [sent.slot for sent in self.sent[output] if sent.counts.get(number) == sent.slot]

    def misplaced(self, output):
        """The slots that carry a frame which was measured at another time."""
        return [sent.slot for sent in self.sent[output] if set(sent.counts.values()) - {sent.slot}]

    # What an input needs of the concentrator.

    def clock(self):
        return self.now

    @property
    def host_offset(self):
        return BOOTED - EPOCH * SECOND - round(self.host_error((self.now - BOOTED) / SECOND) * SECOND)

    def advance(self):
        self._note(self.aligner.take_complete())
        if not self.aligner.has_time:
            self._deadline = self.aligner.next_deadline(self.now)

    def on_config(self, source):
        self.aligner.tune(source.timing, source.config)

    def on_connection(self, source):
        self.aligner.set_connected(source.timing, source.is_connected)
        self.advance()
