"""The thread that reads samples and turns them into frames, away from the event loop."""

import asyncio
import logging
import threading
import time
from collections import deque
from collections.abc import Callable

import numpy as np

from c37118 import Stat
from pmud.instrument import Instrument
from pmud.pipeline import Reports
from synchrod.metrics import Histogram

log = logging.getLogger("pmud")

_BACKLOG = 1024  # frames that wait for the event loop; beyond that the oldest go
_HUNG = 5.0  # s
_LOG_INTERVAL = 10.0  # s between two lines about the data, so that a flickering input cannot flood the log
_VALIDITY_CAUSES = {
    0: "",
    Stat.ERROR: "no channel has a measurable fundamental, or one is clipped, incomplete or far off frequency",
    Stat.ABSENT: "samples are missing",
    Stat.UNUSABLE: "the frequency is outside the estimator's range",
}


class Acquisition:
    """Runs an instrument in a thread, and calls `publish(time_ns, frame)` on the event loop."""

    def __init__(self, instrument: Instrument, publish: Callable[[int, bytes], None]) -> None:
        self.reports = 0
        self.invalid = 0
        self.overruns = 0
        self.newest: Reports | None = None
        self.estimate_time = Histogram()
        self._instrument = instrument
        self._publish = publish
        self._frames: deque[tuple[int, bytes]] = deque(maxlen=_BACKLOG)
        self._stop = threading.Event()
        self._last_round = time.monotonic()
        self._logged = {"clock": "", "data": ""}
        self._logged_at = dict.fromkeys(self._logged, -_LOG_INTERVAL)

    @property
    def is_alive(self) -> bool:
        """Whether the thread is making progress. It is not if a driver has blocked it for 5 s."""
        return time.monotonic() - self._last_round < _HUNG

    def problems(self) -> dict[str, str]:
        """Return what is wrong with the newest report's "clock" and "data"; an empty text if nothing is."""
        stat = int(self.newest.stat[-1]) if self.newest else 0
        # An absent report has no time of its own to be unsure of.
        is_unlocked = stat & Stat.SYNC_LOST and stat & Stat.VALIDITY != Stat.ABSENT
        return {
            "clock": self._instrument.why_unlocked() if is_unlocked else "",
            "data": "" if self._instrument.source_problem else _VALIDITY_CAUSES[stat & Stat.VALIDITY],
        }

    async def run(self) -> None:
        """Acquire until the source ends or this task is cancelled, and then wait for the thread to stop."""
        loop = asyncio.get_running_loop()
        work = loop.run_in_executor(None, self._work, loop)
        try:
            await asyncio.shield(work)
        finally:
            self._stop.set()
            await asyncio.wait([work])

    def _work(self, loop: asyncio.AbstractEventLoop) -> None:
        while not self._stop.is_set():
            self._last_round = time.monotonic()
            block = self._instrument.read()
            if block is None:
                log.info("the source has ended")
                return
            started = time.perf_counter()
            reports = self._instrument.process(block)
            if reports is None:
                continue
            frames = self._instrument.framer.encode(reports)
            self.estimate_time.observe(time.perf_counter() - started)
            self.overruns += max(0, len(self._frames) + len(frames) - _BACKLOG)
            self._frames.extend(zip(reports.times_ns.tolist(), frames, strict=True))
            self.reports += len(frames)
            self.invalid += int(np.count_nonzero(reports.stat & Stat.VALIDITY))
            self.newest = reports
            loop.call_soon_threadsafe(self._drain)

    def _drain(self) -> None:
        """Publish the waiting frames, and log any change in what is wrong with them."""
        while self._frames:
            self._publish(*self._frames.popleft())
        now = time.monotonic()
        if self._instrument.source_problem:  # it has been logged, and explains the rest
            return
        for topic, problem in self.problems().items():
            if problem != self._logged[topic] and now - self._logged_at[topic] >= _LOG_INTERVAL:
                self._logged[topic] = problem
                self._logged_at[topic] = now
                if problem:
                    log.warning("reports are flagged: %s", problem)
                else:
                    log.info("the %s is good again", topic)
