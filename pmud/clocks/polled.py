"""A clock whose daemon is asked, through its own program, once a second."""

import asyncio
import math
import subprocess
import time
from collections.abc import Callable
from typing import NamedTuple

from c37118.leaps import Leap
from pmud.clocks.base import Clock, ClockState
from pmud.clocks.system import LockRule

_INTERVAL = 1.0  # s
_STALE = 5.0  # s after which an answer no longer vouches for anything


class Reading(NamedTuple):
    error_ns: float = math.inf
    problem: str = ""
    leap: Leap | None = None


class PolledClock(Clock):
    """While the daemon cannot vouch for the time, the last good bound grows by `holdover_ppm`."""

    def __init__(
        self, rule: LockRule, holdover_ppm: float, monotonic: Callable[[], float] = time.monotonic
    ) -> None:
        self._rule = rule
        self._growth = holdover_ppm * 1000  # ns per s
        self._monotonic = monotonic
        self._latest = Reading(problem="the clock's daemon has not answered yet")
        self._bound = (math.inf, 0.0)  # ns, and when it held

    def ask(self) -> Reading:
        """May block. Raises OSError or ValueError with the cause."""
        raise NotImplementedError

    def poll(self) -> None:
        try:
            reading = self.ask()
        except (OSError, ValueError) as error:
            reading = Reading(problem=str(error), leap=self._latest.leap)
        if reading.error_ns < math.inf:
            self._bound = (reading.error_ns, self._monotonic())
        self._latest = reading

    def state(self) -> ClockState:
        (error_ns, then), latest = self._bound, self._latest
        age = self._monotonic() - then
        problem = latest.problem or ("the clock's daemon does not answer" if age > _STALE else "")
        return self._rule.judge(error_ns + self._growth * age, problem, latest.leap)

    async def run(self) -> None:
        while True:
            await asyncio.to_thread(self.poll)
            await asyncio.sleep(_INTERVAL)


def run_program(*line: str) -> str:
    try:
        done = subprocess.run(line, capture_output=True, text=True, errors="replace", timeout=2, check=False)
    except FileNotFoundError:
        raise OSError(f"the program {line[0]} is not installed") from None
    except subprocess.TimeoutExpired:
        raise OSError(f"{line[0]} gets no answer") from None
    if done.returncode:
        raise OSError(f"{line[0]} failed: {(done.stderr or done.stdout).strip()[:200]}")
    return done.stdout
