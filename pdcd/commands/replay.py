"""`pdcd replay`: a recording as a live stream."""

import asyncio
import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from c37118 import Config, EncodeError, Server
from c37118.data_codec import DataCodec
from c37118.timing import SECOND, describe_rate, slot_time
from pdcd.formats.recordings import open_recording
from pdcd.model.historian import Historian, Request
from pdcd.model.table import slot_times
from synchrod import __version__
from synchrod.errors import Failure, UsageError
from synchrod.links import OutputLinkSettings, link_doubts
from synchrod.progress import progress_bar
from synchrod.service import run_until_signalled

log = logging.getLogger("pdcd")

_CELLS = 1 << 18  # read ahead at a time
_LONGEST_GAP = 60  # s that are played as absent frames; a longer gap is skipped
_QUEUE = 4096  # frames; the replay waits for a client that is a quarter of that behind
_PATIENCE = 5.0  # s, for such a client

#: Each instant's seconds into the replay, and its frame for each stream.
Frames = list[tuple[float, list[bytes]]]


@dataclass(frozen=True)
class Playing:
    links: Sequence[OutputLinkSettings]
    id: int | None
    speed: float
    stamps: str | None
    loop: bool
    wait: bool


def replay(path: Path, request: Request, playing: Playing) -> None:
    with open_recording(path, replace(request, one_era=True)) as recording:
        run_until_signalled(_Player(recording, playing).run())


class _Player:
    def __init__(self, recording: Historian, playing: Playing) -> None:
        self._recording, self._playing = recording, playing
        self._is_current = (
            playing.stamps or ("original" if recording.is_dated and not playing.loop else "current")
        ) == "current"
        first_id = (recording.signals.stream_id or 1) if playing.id is None else playing.id
        shares = np.array_split(np.arange(len(recording.signals.pmus)), len(playing.links))
        if not len(shares[-1]) or first_id + len(shares) > 0x10000:
            raise UsageError("there are more --url than PMUs, or than IDs to give them")
        pmus = recording.signals.configs
        self._codecs = [
            DataCodec(Config(id, recording.signals.rate, [pmus[block] for block in blocks]))
            for id, blocks in enumerate(shares, first_id)
        ]
        self._columns = [recording.signals.columns_of(blocks.tolist()) for blocks in shares]
        self._servers: list[Server] = []
        self._sent = 0

    async def run(self) -> None:
        recording, playing = self._recording, self._playing
        async with AsyncExitStack() as stack:
            header = f"synchrod {__version__} pdcd; a replay of {recording.path.name}, not live data"
            for link, codec in zip(playing.links, self._codecs, strict=True):
                try:
                    server = Server(
                        link.url, codec.config, header=header, queue_size=_QUEUE, options=link.options()
                    )
                except EncodeError as error:
                    raise UsageError(f"{error}; give --url more than once, or choose with --pmu") from None
                self._servers.append(await stack.enter_async_context(server))
                log.info("serving ID %d on %s", codec.config.id, server.url)
            stamps = "current" if self._is_current else "original"
            log.info(
                "%d PMU(s) at %s, with %s time stamps",
                len(recording.signals.pmus),
                describe_rate(recording.signals.rate),
                stamps,
            )
            for doubt in link_doubts(playing.links):
                log.warning("%s", doubt)
            if playing.wait:
                await self._wait_for_clients()
            await self._play()
            await self._let_clients_catch_up(0)
            await asyncio.sleep(0.2)  # for the last frames to be read, before the links close
        if not self._sent:
            raise Failure(f"{recording.path}: it has no such frames")
        log.info("sent %d frames", self._sent)

    async def _wait_for_clients(self) -> None:
        def are_ready() -> bool:
            return all(any(client["data_on"] for client in server.clients) for server in self._servers)

        if not are_ready():
            log.info("waiting for a client to turn data on")
        while not are_ready():
            await asyncio.sleep(0.01)

    async def _play(self) -> None:
        speed, batches = self._playing.speed, self._batches()
        coming = asyncio.create_task(asyncio.to_thread(next, batches, None))
        begun: float | None = None
        total = None if self._playing.loop else self._recording.rows
        try:
            with progress_bar(self._recording.path.resolve().name, total) as advance:
                while (batch := await coming) is not None:
                    coming = asyncio.create_task(asyncio.to_thread(next, batches, None))
                    for seconds, frames in batch:
                        begun = self._zero if begun is None else begun
                        if (delay := begun + seconds / speed - time.monotonic()) > 0 or self._sent % 64 == 0:
                            await asyncio.sleep(max(0, delay))
                            begun += await self._let_clients_catch_up(_QUEUE // 4) * (not self._is_current)
                        for server, frame in zip(self._servers, frames, strict=True):
                            server.publish(frame)
                        self._sent += 1
                        advance(1)
        finally:
            await asyncio.wait([coming])  # it reads files that are about to go

    async def _let_clients_catch_up(self, allowed: int) -> float:
        """Returns the seconds waited. One that has lost frames is not waited for again."""
        started = time.monotonic()
        while time.monotonic() - started < _PATIENCE and any(
            not client["dropped"] and int(str(client["queued"])) > allowed
            for server in self._servers
            for client in server.clients
        ):
            await asyncio.sleep(0.005)
        return waited if (waited := time.monotonic() - started) > 0.004 else 0.0

    def _batches(self) -> Iterator[Frames]:
        """Slots move only by whole seconds, which keeps them on their grid and leaves the angles true."""
        recording, rate = self._recording, self._recording.signals.rate
        played = shift = -1  # the newest slot of the replay's own time, and what is added to a recorded one
        while True:
            newest = None
            for chunk in recording.every_slot(recording.tables(_CELLS), _LONGEST_GAP * rate):
                if played < 0:
                    played = first = self._start(int(chunk.slots[0])) - 1
                slots = []
                for slot in chunk.slots.tolist():
                    if newest is None or slot != newest + 1:
                        shift = -((slot - played - 1) // rate) * rate
                    newest, played = slot, slot + shift
                    slots.append(played)
                times_ns = slot_times(np.array(slots) if self._is_current else chunk.slots, rate).tolist()
                values = recording.with_whole_words(chunk)
                streams = [
                    codec.encode_rows(times_ns, chunk.time_quality.tolist(), values[:, columns])
                    for codec, columns in zip(self._codecs, self._columns, strict=True)
                ]
                yield [
                    ((slot - first - 1) / rate, list(frames))
                    for slot, *frames in zip(slots, *streams, strict=True)
                ]
            if not self._playing.loop or newest is None:
                return

    def _start(self, recorded: int) -> int:
        """The first slot in the replay's own time; and notes when that is due."""
        rate, now_ns, now = self._recording.signals.rate, time.time_ns(), time.monotonic()
        soon = (now_ns + SECOND // 10) * rate // SECOND + 1
        slot = soon + (recorded - soon) % rate
        self._zero = now + (slot_time(slot, rate) - now_ns) / SECOND * self._is_current
        return slot
