"""Which of the senders of one stream ID on a UDP port is followed. No I/O and no clock.

Two devices may send the same ID to one port, so an input follows one sender at a time. Another sender is
a *challenger*, and is refused. If the followed sender stays silent for a second, a challenger takes over:
it is the same device started anew, or its replacement. If both are alive, the challenger is a *rival*,
and never takes over.

A datagram may arrive late, so hearing the followed sender does not prove that it is alive. Its stamps must
prove that: they pass the challenger's first stamp, or, if the two clocks disagree, they run on for 2 s.
"""

import math
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

from c37118.envelope import STAMP, type_of
from c37118.frames import FrameType

_MOST_OTHERS = 64  # challengers, and rivals
_TAKEOVER = 1.0  # s of silence after which another sender may take over
_LONGEST_DELAY = 5.0  # s after a takeover, in which the earlier senders' datagrams may still arrive
_FRACSEC_BITS = 24
_OVERLAP = 2 << _FRACSEC_BITS  # 2 s, in the units of `_stamp_of`


class Verdict(Enum):
    """What to do with a frame."""

    USE = auto()
    USE_FROM_NEW_HOST = auto()
    REFUSE = auto()


@dataclass(slots=True)
class _Challenge:
    stamp: int  # of the challenger's first data frame
    followed_stamp: int | None = None  # of the followed sender's first data frame after that

    def is_outlived_by(self, stamp: int) -> bool:
        """Take the followed sender's next stamp, and return whether it shows that both are alive."""
        if self.followed_stamp is None:
            self.followed_stamp = stamp
        return 0 < stamp - self.stamp < _OVERLAP or stamp - self.followed_stamp >= _OVERLAP


def _stamp_of(frame: bytes) -> int:
    """Return SOC and FRACSEC as one number that grows with time."""
    stamp = frame[STAMP]
    return int.from_bytes(stamp[:4]) << _FRACSEC_BITS | int.from_bytes(stamp[5:])


class SenderChoice:
    """Follows one socket address. Times are seconds on a steady clock.

    A frame from `followed` needs no verdict while there are no `challenges`. The caller then only sets
    `heard_at`, because a call for each frame would cost too much.
    """

    def __init__(self) -> None:
        self.followed: Any = None
        self.heard_at = -math.inf
        self.challenges: dict[Any, _Challenge] = {}
        self.rival: Any = None  # the one that the last verdict has found or refused
        self.command_port: Any = None  # replies may come from here while data comes from another port
        self._rivals: set[Any] = set()
        self._earlier: set[Any] = set()  # the senders before the last takeover
        self._taken_over_at = -math.inf

    def judge(self, frame: bytes, address: Any, now: float) -> Verdict:
        """Return the verdict on a frame from this address, and follow its sender if it takes over."""
        is_data = type_of(frame) == FrameType.DATA
        self.rival = None
        if address == self.followed:
            self.heard_at = now
            if is_data:
                self._find_rivals(_stamp_of(frame))
            return Verdict.USE
        is_same_host = self.followed is None or self.followed[0] == address[0]
        if address == self.command_port and is_same_host and not is_data:
            return Verdict.USE
        if address in self._rivals:
            self.rival = address
            return Verdict.REFUSE
        if now - self.heard_at >= _TAKEOVER:
            self._take_over(address, now)
            return Verdict.USE if is_same_host else Verdict.USE_FROM_NEW_HOST
        is_late = address in self._earlier and now - self._taken_over_at < _LONGEST_DELAY
        if is_data and not is_late and len(self.challenges) < _MOST_OTHERS:
            self.challenges.setdefault(address, _Challenge(_stamp_of(frame)))
        return Verdict.REFUSE

    def _find_rivals(self, stamp: int) -> None:
        for address, challenge in list(self.challenges.items()):
            if challenge.is_outlived_by(stamp):
                del self.challenges[address]
                self.rival = address
                if len(self._rivals) < _MOST_OTHERS:
                    self._rivals.add(address)

    def _take_over(self, address: Any, now: float) -> None:
        self._earlier = {self.followed, *self.challenges}
        self._taken_over_at = now
        self.challenges.clear()
        self.followed = address
        self.heard_at = now
