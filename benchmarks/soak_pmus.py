"""The soak's PMUs: servers with faulty links and clocks, which count what they have really sent.

A frame's magnitude names its PMU and the slot in which it was truly measured. So whoever receives the frame
can tell whether it stands in the right place, whatever its stamp said.
"""

import random
import time
from collections import Counter, deque
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from typing import Any

from c37118 import Config, DataFrame, Phasor, PhasorChannel, PmuConfig, PmuData, Server

RATE = 50
INTERVAL = 10**9 // RATE  # ns
DAY = 86_400  # s

# Chances, for each frame.
_LOSS = 0.01
_STALL = 1 / (30 * RATE)
_RESTART = 1 / (120 * RATE)
_JUMP = 1 / (30 * RATE)

_JUMP_SIZES = (1, -1, 4, -4, 18, -18, DAY, -DAY)  # s
_LONGEST_JUMP = 2 * RATE  # frames
_BETWEEN_JUMPS = RATE  # frames; jumps that follow on each other would add up to a new time
#: A jump begins only in a frame that leaves so promptly (ns), and not in a burst or an outage. There, no
#: receiver could tell a jump forward from a loss, or a jump back from a backlog.
_PROMPT = 100_000_000


def magnitude(id: int, slot: Any) -> Any:
    """Return the value that names a PMU's frame for a slot, or for an array of slots. It fits a float32."""
    return id * 100_000 + slot % 100_000


@dataclass
class Pmu:
    """A PMU that loses frames, stalls, restarts, and lets its stamps jump."""

    id: int
    delay: int = 0  # slots that its link takes
    clock_error_s: int = 0
    time_offset_s: int = 0  # the correction that pdcd is given
    stat: int = 0
    restarts: bool = True
    url: str = "tcp://127.0.0.1:0"
    #: Its faults, and its frames: "lost", or "delivered" and one of "right", "ahead" and "behind".
    counts: Counter[str] = field(default_factory=Counter)

    def __post_init__(self) -> None:
        self._random = random.Random(self.id)
        self._stack = AsyncExitStack()
        self._server: Server | None = None
        self._change_count = 0
        self._waiting: deque[int] = deque()
        self._resume = 0  # the slot at which a stall or an outage ends
        self._jump = range(0)  # the slots of its last jump
        self._jump_s = 0
        self._last_delivered = 0  # slot

    @property
    def has_wrong_clock(self) -> bool:
        """Whether its stamps are wrong all the time, even with pdcd's correction."""
        return self.clock_error_s + self.time_offset_s != 0

    async def start(self) -> None:
        """Listen, on the same port as before if there was one."""
        block = PmuConfig(self.id, f"PMU {self.id}", [PhasorChannel("V")], change_count=self._change_count)
        self._server = await self._stack.enter_async_context(Server(self.url, Config(self.id, RATE, [block])))
        self.url = self._server.url

    async def stop(self) -> None:
        """Close the port and its connections."""
        self._server = None
        await self._stack.aclose()

    async def report(self, slot: int, has_faults: bool) -> None:
        """Send this slot's frame after those that a stall has held up, and perhaps begin a fault."""
        self._waiting.append(slot)
        if slot < self._resume:
            return
        if self._server is None:
            self.counts["lost"] += len(self._waiting)
            self._waiting.clear()
            await self.start()
        while self._waiting:
            oldest = self._waiting.popleft()
            if has_faults and self._random.random() < _LOSS:
                self.counts["lost"] += 1
                continue
            if has_faults and self._random.random() < _JUMP and self._can_jump(oldest):
                self._begin_jump(oldest)
            self._send(oldest)
        if has_faults and self._random.random() < _STALL:
            self.counts["stalls"] += 1
            self._resume = slot + self._random.randrange(2, RATE)
        elif has_faults and self.restarts and self._random.random() < _RESTART:
            await self._begin_restart(slot)

    async def _begin_restart(self, slot: int) -> None:
        self.counts["restarts"] += 1
        self._jump = range(self._jump.start, min(self._jump.stop, slot))  # a restart sets the clock anew
        if self._random.random() < 0.5:
            self.counts["new CFGCNTs"] += 1
            self._change_count += 1
        self._resume = slot + self._random.randrange(1, RATE)
        await self.stop()

    def _can_jump(self, slot: int) -> bool:
        is_prompt = time.time_ns() - (slot + self.delay) * INTERVAL < _PROMPT
        is_in_step = slot > self._resume and slot == self._last_delivered + 1
        is_rested = slot >= self._jump.stop + _BETWEEN_JUMPS
        return is_prompt and is_in_step and is_rested and not self.has_wrong_clock

    def _begin_jump(self, slot: int) -> None:
        self.counts["jumps"] += 1
        self._jump = range(slot, slot + self._random.randint(1, _LONGEST_JUMP))
        self._jump_s = self._random.choice(_JUMP_SIZES)

    def _send(self, slot: int) -> None:
        assert self._server is not None
        error_s = self.clock_error_s
        if slot in self._jump:
            error_s += self._jump_s
        block = PmuData([Phasor(magnitude(self.id, slot), 0.0)], 50.0, stat=self.stat)
        sent_before = self._server.sent
        self._server.publish(DataFrame(self.id, (slot + error_s * RATE) * INTERVAL, [block]))
        if self._server.sent == sent_before:
            self.counts["lost"] += 1
            return
        self.counts["delivered"] += 1
        self._last_delivered = slot
        if error_s + self.time_offset_s > 0:
            self.counts["ahead"] += 1
        elif error_s + self.time_offset_s < 0:
            self.counts["behind"] += 1
        else:
            self.counts["right"] += 1
