"""`pdcd replay`: a recording as a live stream.

A replay has a time line of its own, which starts about now and never steps back. Recorded slots are moved
onto it by whole seconds, which keeps them on their grid and leaves the angles true. The shift changes after a
gap that is skipped, and when a loop starts again. The time line says when each frame is due. The frames carry
either its stamps ("current") or the recorded ones ("original").

A thread reads and encodes the next batch of frames while the event loop sends the present batch.
"""

import asyncio
import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from c37118 import Config, EncodeError, Server
from c37118.data_codec import DataCodec
from c37118.row import Indices
from c37118.timing import SECOND, describe_rate, slot_time
from pdcd.commands.adjustments import adjustments_in
from pdcd.formats.continuous import fill_digital_words, with_absent_rows
from pdcd.formats.recordings import open_recording
from pdcd.model.arrays import Integers
from pdcd.model.channels import Kind
from pdcd.model.historian import Historian, Request
from pdcd.model.signals import SignalList
from pdcd.model.table import PhasorTable, slot_times
from synchrod import __version__
from synchrod.errors import Failure, UsageError
from synchrod.links import OutputLinkSettings, link_doubts
from synchrod.progress import progress_bar
from synchrod.service import run_until_signalled
from synchrod.text import listing

log = logging.getLogger("pdcd")

_CELLS_IN_BATCH = 1 << 18
_LONGEST_GAP = 60  # s that are played as absent frames; a longer gap is skipped
_LEAD = SECOND // 10  # ns; the least time from now to the first current stamp
_QUEUE_SIZE = 4096  # frames for each client
_MOST_BEHIND = _QUEUE_SIZE // 4  # frames; the replay waits for a client that has more in its queue
_PATIENCE = 5.0  # s, for such a client
_FRAMES_IN_BURST = 64  # that are sent without giving the event loop a turn


@dataclass(frozen=True)
class Playing:
    """How a recording is to be played."""

    links: Sequence[OutputLinkSettings]  # several share out the PMUs
    id: int | None  # of the first stream
    speed: float  # 1 is real time
    stamps: str | None  # "original" or "current"
    loop: bool
    wait: bool  # for a client on every link, before the first frame


def replay(path: Path, request: Request, config: Path | None, playing: Playing) -> None:
    """Serve part of a recording until it ends or a signal comes."""
    with open_recording(path, replace(request, one_era=True), adjustments_in(config)) as historian:
        run_until_signalled(_Player(historian, playing).run())


class _Stream(NamedTuple):
    """The PMUs that go out on one link."""

    codec: DataCodec
    columns: Indices  # theirs, in a row of the recording


class _Instant(NamedTuple):
    seconds: float  # from the start of the time line
    frames: Sequence[bytes]  # one for each stream


def _share_out(signals: SignalList, playing: Playing) -> list[_Stream]:
    """Return a stream for each link, with about as many PMUs in each."""
    first_id = (signals.stream_id or 1) if playing.id is None else playing.id
    links = len(playing.links)
    if links > len(signals.pmus) or first_id + links > 0x10000:
        raise UsageError("there are more --url than PMUs, or than IDs to give them")
    streams = []
    for id, share in enumerate(np.array_split(np.arange(len(signals.pmus)), links), first_id):
        numbers = share.tolist()
        config = Config(id, signals.rate, [signals.pmus[number].config for number in numbers])
        streams.append(_Stream(DataCodec(config), signals.columns_of(numbers)))
    return streams


def _warn_of_lacking_signals(table: PhasorTable) -> None:
    """A frame has no way to leave out a frequency, or half of a phasor."""
    if table.carried is None:
        return
    needed = (Kind.MAGNITUDE, Kind.ANGLE, Kind.FREQUENCY)
    if lacking := [
        each.name for each in table.signals if each.kind in needed and not table.carried[0, each.column]
    ]:
        log.warning(
            "the recording lacks %s, which is sent as NaN. A pdcd marks such blocks on its outputs; "
            "its applications use the other values",
            listing(lacking, 8),
        )


class _TimeLine:
    """The replay's own slots. It starts soon, at the place in its second that `first_recorded` has."""

    def __init__(self, first_recorded: int, rate: int, is_current: bool) -> None:
        self._rate = rate
        now_ns = time.time_ns()
        soon = (now_ns + _LEAD) * rate // SECOND + 1
        self.first_slot = soon + (first_recorded - soon) % rate
        #: When the first slot is due, in monotonic seconds. A current stamp must not be sent early.
        self.start = time.monotonic()
        if is_current:
            self.start += (slot_time(self.first_slot, rate) - now_ns) / SECOND
        self._next_slot = self.first_slot

    def place(self, recorded_slots: Integers) -> Integers:
        """Return the own slot for each of the next recorded ones: the first free one at its place."""
        slots = []
        for recorded in recorded_slots.tolist():
            slot = self._next_slot + (recorded - self._next_slot) % self._rate
            slots.append(slot)
            self._next_slot = slot + 1
        return np.array(slots)


class _Player:
    def __init__(self, historian: Historian, playing: Playing) -> None:
        self._historian = historian
        self._playing = playing
        usual_stamps = "original" if historian.is_dated and not playing.loop else "current"
        self._stamps = playing.stamps or usual_stamps
        self._is_current = self._stamps == "current"
        self._streams = _share_out(historian.signals, playing)
        self._servers: list[Server] = []
        self._time_line: _TimeLine | None = None  # from the first table on
        self._sent = 0  # instants

    async def run(self) -> None:
        signals = self._historian.signals
        async with AsyncExitStack() as stack:
            for link, stream in zip(self._playing.links, self._streams, strict=True):
                server = await stack.enter_async_context(self._make_server(link, stream.codec.config))
                self._servers.append(server)
                log.info("serving ID %d on %s", stream.codec.config.id, server.url)
            rate = describe_rate(signals.rate)
            log.info("%d PMU(s) at %s, with %s time stamps", len(signals.pmus), rate, self._stamps)
            for doubt in link_doubts(self._playing.links):
                log.warning("%s", doubt)
            if self._playing.wait:
                await self._wait_for_clients()
            await self._play()
            await self._let_clients_catch_up(0)
            await asyncio.sleep(0.2)  # for the last frames to be read, before the links close
        if not self._sent:
            raise Failure(f"{self._historian.path}: it has no such frames")
        log.info("sent %d frames", self._sent)

    def _make_server(self, link: OutputLinkSettings, config: Config) -> Server:
        header = f"synchrod {__version__} pdcd; a replay of {self._historian.path.name}, not live data"
        try:
            return Server(link.url, config, header=header, queue_size=_QUEUE_SIZE, options=link.options())
        except EncodeError as error:
            raise UsageError(f"{error}; give --url more than once, or choose with --pmu") from None

    async def _wait_for_clients(self) -> None:
        def are_ready() -> bool:
            return all(any(client["data_on"] for client in server.clients) for server in self._servers)

        if not are_ready():
            log.info("waiting for a client to turn data on")
        while not are_ready():
            await asyncio.sleep(0.01)

    async def _play(self) -> None:
        batches = self._batches()
        next_batch = asyncio.create_task(asyncio.to_thread(next, batches, None))
        total = None if self._playing.loop else self._historian.most_rows
        try:
            with progress_bar(self._historian.path.resolve().name, total) as advance:
                while (batch := await next_batch) is not None:
                    next_batch = asyncio.create_task(asyncio.to_thread(next, batches, None))
                    for instant in batch:
                        await self._send(instant)
                        advance(1)
        finally:
            await asyncio.wait([next_batch])  # its thread reads files that are about to be deleted

    async def _send(self, instant: _Instant) -> None:
        """Send an instant's frames when they are due."""
        assert self._time_line is not None
        delay = self._time_line.start + instant.seconds / self._playing.speed - time.monotonic()
        if delay > 0 or self._sent % _FRAMES_IN_BURST == 0:
            await asyncio.sleep(max(0, delay))
            waited = await self._let_clients_catch_up(_MOST_BEHIND)
            if not self._is_current:  # current stamps must keep up with the clock, so they cannot pause
                self._time_line.start += waited
        for server, frame in zip(self._servers, instant.frames, strict=True):
            server.publish(frame)
        self._sent += 1

    async def _let_clients_catch_up(self, most_queued: int) -> float:
        """Wait until no client has more frames in its queue, and return the seconds waited."""
        started = time.monotonic()
        waited = 0.0
        while waited < _PATIENCE and self._is_a_client_behind(most_queued):
            await asyncio.sleep(0.005)
            waited = time.monotonic() - started
        return waited

    def _is_a_client_behind(self, most_queued: int) -> bool:
        """A client that has lost frames does not count, so that it holds the replay up only once."""
        clients = (client for server in self._servers for client in server.clients)
        return any(not client["dropped"] and int(str(client["queued"])) > most_queued for client in clients)

    def _batches(self) -> Iterator[list[_Instant]]:
        """Yield the encoded recording, again and again if it loops."""
        longest_gap = _LONGEST_GAP * self._historian.signals.rate
        while True:
            is_empty = True
            for table in with_absent_rows(self._historian.tables(_CELLS_IN_BATCH), longest_gap):
                is_empty = False
                yield self._encode(table)
            if is_empty or not self._playing.loop:
                return

    def _encode(self, table: PhasorTable) -> list[_Instant]:
        rate = table.signals.rate
        if self._time_line is None:
            _warn_of_lacking_signals(table)
            self._time_line = _TimeLine(int(table.slots[0]), rate, self._is_current)
        slots = self._time_line.place(table.slots)
        times_ns = slot_times(slots if self._is_current else table.slots, rate).tolist()
        fill_digital_words(table)
        by_stream = [
            stream.codec.encode_rows(times_ns, table.time_quality.tolist(), table.values[:, stream.columns])
            for stream in self._streams
        ]
        seconds = (slots - self._time_line.first_slot) / rate
        return list(map(_Instant, seconds.tolist(), zip(*by_stream, strict=True)))
