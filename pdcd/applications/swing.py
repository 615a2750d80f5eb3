"""Follows the angle between two voltages, through the deep dip of a slip but not through a fault."""

import cmath
import math
from collections import deque
from typing import NamedTuple

from pdcd.model.records import Record

_DEAD, _ALIVE = 0.1, 0.2  # of an end's usual voltage
_LEAST_RATIO = 0.01  # of one end's usual voltage to the other's; a lower one is only induced
_LONGEST_DIP = 3.0  # s
_USUAL_FOR = 60.0  # s over which the usual voltage is taken
_LONGEST_GAP = 0.5  # s, after which the turns are no longer known
_KINK = 0.05  # per unit, off a smooth course: a fault or a switching, and no swing
_ARMED_WITHIN = 120.0  # degrees
_WARNING_HORIZON = 1.0  # s
_WARNING_ENDS = 10.0  # degrees below where it begins


class _Level:
    """An end's usual voltage. It outlasts spikes and outages, and rises when a bus comes to life."""

    def __init__(self) -> None:
        self.usual, self._age, self._high_for = math.inf, 0.0, 0.0

    def follow(self, size: float, seconds: float) -> float:
        """Returns the size as a share of it."""
        self._age, self._high_for = self._age + seconds, (self._high_for + seconds) * (size > 2 * self.usual)
        if (self._age < 0.15 and size < self.usual) or self._high_for > 1:
            self.usual = size
        elif _ALIVE * self.usual < size < 2 * self.usual:
            self.usual += (size - self.usual) * seconds / _USUAL_FOR
        return size / self.usual


class _Point(NamedTuple):
    time: float
    angle: float  # degrees, unwrapped
    near: complex
    far: complex


class Swing:
    """Only a swing that was followed smoothly from a small angle can be a slip."""

    def __init__(self, warn_deg: float) -> None:
        self.slips, self.is_armed = 0, False
        self._warn_deg, self._is_warned = warn_deg, False
        self._levels, self._past = (_Level(), _Level()), deque[_Point](maxlen=3)
        self._alive_at, self._centre = -math.inf, math.nan

    def is_warned(self, time: float) -> bool:
        return self._is_warned and abs(time - self._alive_at) <= _LONGEST_DIP

    def add(self, time: float, near: complex, far: complex) -> Record | None:
        seconds = time - self._past[-1].time if self._past else 0.0
        step, (one, other) = min(max(seconds, 0), _LONGEST_GAP), self._levels
        least = min(one.follow(abs(near), step), other.follow(abs(far), step))
        if not 0 < seconds <= _LONGEST_GAP:
            self._past.clear()
        is_smooth = self._is_smooth(time, near, far)
        self.is_armed &= is_smooth and time - self._alive_at <= _LONGEST_DIP
        self._append(time, near, far)
        if least <= _DEAD or not _LEAST_RATIO < one.usual / other.usual < 1 / _LEAST_RATIO:
            return None
        self._alive_at, angle = time, self._past[-1].angle
        if self.is_armed and abs(angle) >= 180:
            self.slips, self.is_armed, self._is_warned = self.slips + 1, False, False
            return {"state": "slip", "angle": angle, "centre_percent": self._centre}
        if not self.is_armed:
            self.is_armed = is_smooth and abs(angle) < _ARMED_WITHIN and least > _ALIVE
        self._is_warned &= self.is_armed and abs(angle) > self._warn_deg - _WARNING_ENDS
        is_due = self.is_armed and not self._is_warned and abs(angle) >= self._warn_deg
        return self._warning() if is_due else None

    def _is_smooth(self, time: float, near: complex, far: complex) -> bool:
        """Judged by the ends' product, which passes close by zero in a slip while their angle leaps."""
        if len(self._past) < 2:
            return False
        first, last = self._past[-2], self._past[-1]
        reach, before = (time - last.time) / (last.time - first.time), last.far * last.near.conjugate()
        move = (before - first.far * first.near.conjugate()) * reach
        kink = _KINK * self._levels[0].usual * self._levels[1].usual
        return abs(far * near.conjugate() - before - move) < kink + 0.7 * reach * abs(move)

    def _append(self, time: float, near: complex, far: complex) -> None:
        angle = math.degrees(cmath.phase(far / near))
        if self._past:
            last = self._past[-1]
            # Each end turns by under half a turn in a frame, though the angle between them may not.
            followed = last.angle + math.degrees(cmath.phase(far / last.far) - cmath.phase(near / last.near))
            if self.is_armed and abs(last.angle) < 180 <= abs(followed):
                self._centre = self._centre_between(last, near, far)
            if not self.is_armed and (turns := round((angle - followed) / 360)):
                self._past = deque((p._replace(angle=p.angle + 360 * turns) for p in self._past), maxlen=3)
            angle = followed if self.is_armed else angle
        self._past.append(_Point(time, angle, near, far))

    def _centre_between(self, last: _Point, near: complex, far: complex) -> float:
        """At the instant at which the ends were opposed."""
        before, after = (last.far * last.near.conjugate()).imag, (far * near.conjugate()).imag
        share = min(max(before / (before - after), 0), 1) if before != after else 1
        sizes = [abs(old + share * (new - old)) for old, new in ((last.near, near), (last.far, far))]
        if not 0.7 < self._levels[0].usual / self._levels[1].usual < 1.4:  # a transformer lies between
            sizes = [size / level.usual for size, level in zip(sizes, self._levels, strict=True)]
        return 100 * sizes[0] / sum(sizes)

    def _warning(self) -> Record | None:
        times, angles, *_ = zip(*self._past, strict=True)
        outward = math.copysign(1, angles[2])
        speed = min(outward * (angles[n + 1] - angles[n]) / (times[n + 1] - times[n]) for n in (0, 1))
        if speed * _WARNING_HORIZON < 180 - abs(angles[2]):
            return None
        self._is_warned = True
        return {"state": "warning", "angle": angles[2], "seconds_to_slip": (180 - abs(angles[2])) / speed}
