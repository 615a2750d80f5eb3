"""The base of the clocks whose daemon is asked once a second, through the daemon's own program."""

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
    """One answer of a clock's daemon."""

    error_ns: float = math.inf  # the bound against UTC; infinite when the daemon gives none
    problem: str = ""  # why the clock must not count as locked
    leap: Leap | None = None


class PolledClock(Clock):
    """A clock that is polled. From the daemon's last good answer, the bound grows by `holdover_ppm`."""

    def __init__(
        self, rule: LockRule, holdover_ppm: float, monotonic: Callable[[], float] = time.monotonic
    ) -> None:
        self._rule = rule
        self._growth = holdover_ppm * 1000  # ns per s
        self._monotonic = monotonic
        self._latest = Reading(problem="the clock's daemon has not answered yet")
        self._bound = (math.inf, 0.0)  # ns, and its monotonic time; one tuple, as threads share it

    def ask(self) -> Reading:
        """Return the daemon's answer. It may block, and raises OSError or ValueError with the cause."""
        raise NotImplementedError

    def poll(self) -> None:
        """Ask the daemon once, and keep its answer or the cause of the failure."""
        try:
            reading = self.ask()
        except (OSError, ValueError) as error:
            reading = Reading(problem=str(error), leap=self._latest.leap)
        if reading.error_ns < math.inf:
            self._bound = (reading.error_ns, self._monotonic())
        self._latest = reading

    def state(self) -> ClockState:
        """Return the state by the last answer, with its error bound grown for its age."""
        error_ns, then = self._bound
        latest = self._latest
        age = self._monotonic() - then
        problem = latest.problem
        if not problem and age > _STALE:
            problem = "the clock's daemon does not answer"
        return self._rule.judge(error_ns + self._growth * age, problem, latest.leap)

    async def run(self) -> None:
        """Poll in a thread once a second, until cancelled."""
        while True:
            await asyncio.to_thread(self.poll)
            await asyncio.sleep(_INTERVAL)


def run_program(*line: str) -> str:
    """Run a command and return its output. Raises OSError if it is missing, fails or takes over 2 s."""
    try:
        done = subprocess.run(line, capture_output=True, text=True, errors="replace", timeout=2, check=False)
    except FileNotFoundError:
        raise OSError(f"the program {line[0]} is not installed") from None
    except subprocess.TimeoutExpired:
        raise OSError(f"{line[0]} gets no answer") from None
    if done.returncode:
        raise OSError(f"{line[0]} failed: {(done.stderr or done.stdout).strip()[:200]}")
    return done.stdout
