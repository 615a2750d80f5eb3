"""Out-of-step detection: follows the angle between the voltages at the two ends of a line.

Two areas have slipped a pole when that angle reaches 180°. A fault or a switching can also make the angle
jump to 180°, so only a swing that was followed smoothly from a small angle counts. While that holds, the
swing is *armed*. A kink in its course, a gap in the data or an end that stays dead disarms it.

In a real slip, the voltage near the electrical centre dips almost to zero. The angle is followed through
such a dip, but no verdict is given until the voltage has returned.
"""

import cmath
import math
from collections import deque
from itertools import pairwise
from typing import NamedTuple

from pdcd.model.records import Record

_DEAD = 0.1  # of an end's usual voltage
_ALIVE = 0.2  # likewise
_LEAST_RATIO = 0.01  # of one end's usual voltage to the other's; a lower voltage is only induced
_LONGEST_DIP = 3.0  # s
_USUAL_FOR = 60.0  # s over which the usual voltage is taken
_FIRST_LOOK = 0.15  # s in which the lowest voltage counts as usual, so that a spike does not
_NEW_LEVEL_AFTER = 1.0  # s at over twice the usual voltage
_LONGEST_GAP = 0.5  # s, after which the turns are unknown
_KINK = 0.05  # per unit, off a smooth course: a fault or a switching, and no swing
_ARMED_WITHIN = 120.0  # degrees
_WARNING_HORIZON = 1.0  # s
_WARNING_ENDS = 10.0  # degrees below the angle at which a warning begins


class _Level:
    """An end's usual voltage. It outlasts spikes and outages, and rises when a bus comes to life."""

    def __init__(self) -> None:
        self.usual = math.inf
        self._age = 0.0  # s
        self._high_for = 0.0  # s

    def follow(self, magnitude: float, seconds: float) -> float:
        """Take a magnitude, so long after the last, and return it as a share of the usual voltage."""
        self._age += seconds
        if magnitude > 2 * self.usual:
            self._high_for += seconds
        else:
            self._high_for = 0.0
        if (self._age < _FIRST_LOOK and magnitude < self.usual) or self._high_for > _NEW_LEVEL_AFTER:
            self.usual = magnitude
        elif _ALIVE * self.usual < magnitude < 2 * self.usual:
            self.usual += (magnitude - self.usual) * seconds / _USUAL_FOR
        return magnitude / self.usual


class _Point(NamedTuple):
    time: float  # s
    angle: float  # degrees, unwrapped
    near: complex
    far: complex


class Swing:
    """The course of one pair's angle, and the count of its slips."""

    def __init__(self, warn_deg: float) -> None:
        self.slips = 0
        self.is_armed = False
        self._warn_deg = warn_deg
        self._is_warned = False
        self._near_level = _Level()
        self._far_level = _Level()
        self._past: deque[_Point] = deque(maxlen=3)
        self._alive_at = -math.inf  # the last time at which both ends had a voltage
        self._centre_percent = math.nan

    def is_warned(self, time: float) -> bool:
        """Return whether a warning stands at this time, in seconds. It lapses when the data stops."""
        return self._is_warned and abs(time - self._alive_at) <= _LONGEST_DIP

    def add(self, time: float, near: complex, far: complex) -> Record | None:
        """Take both ends' voltages at a time in seconds, and return a warning or a slip if there is one."""
        seconds = time - self._past[-1].time if self._past else 0.0
        step = min(max(seconds, 0), _LONGEST_GAP)
        lower_share = min(self._near_level.follow(abs(near), step), self._far_level.follow(abs(far), step))
        if not 0 < seconds <= _LONGEST_GAP:
            self._past.clear()
        is_smooth = self._is_smooth(time, near, far)
        if not is_smooth or time - self._alive_at > _LONGEST_DIP:
            self.is_armed = False
        self._append(time, near, far)

        ratio = self._near_level.usual / self._far_level.usual
        if lower_share <= _DEAD or not _LEAST_RATIO < ratio < 1 / _LEAST_RATIO:
            return None
        self._alive_at = time
        angle = self._past[-1].angle
        if self.is_armed and abs(angle) >= 180:
            self.slips += 1
            self.is_armed = self._is_warned = False
            return {"state": "slip", "angle": angle, "centre_percent": self._centre_percent}
        if not self.is_armed:
            self.is_armed = is_smooth and abs(angle) < _ARMED_WITHIN and lower_share > _ALIVE
        if not self.is_armed or abs(angle) <= self._warn_deg - _WARNING_ENDS:
            self._is_warned = False
        if self.is_armed and not self._is_warned and abs(angle) >= self._warn_deg:
            return self._warning()
        return None

    def _is_smooth(self, time: float, near: complex, far: complex) -> bool:
        """Return whether the voltages lie near the straight line through the last two points.

        The ends' product is judged, because in a slip it passes smoothly by zero while their angle leaps.
        """
        if len(self._past) < 2:
            return False
        first, last = self._past[-2], self._past[-1]
        reach = (time - last.time) / (last.time - first.time)
        last_product = last.far * last.near.conjugate()
        expected_move = (last_product - first.far * first.near.conjugate()) * reach
        miss = abs(far * near.conjugate() - last_product - expected_move)
        kink = _KINK * self._near_level.usual * self._far_level.usual
        return miss < kink + 0.7 * reach * abs(expected_move)

    def _append(self, time: float, near: complex, far: complex) -> None:
        """Add a point. While the swing is armed, its angle is unwrapped."""
        angle = math.degrees(cmath.phase(far / near))
        if self._past:
            last = self._past[-1]
            # Each end turns by under half a turn in a frame, though the angle between them may not.
            followed = last.angle + math.degrees(cmath.phase(far / last.far) - cmath.phase(near / last.near))
            if self.is_armed:
                angle = followed
                if abs(last.angle) < 180 <= abs(followed):
                    self._centre_percent = self._electrical_centre(last, near, far)
            elif turns := round((angle - followed) / 360):
                # The past moves along with the wrapped angle, so that its speed stays right.
                moved = [point._replace(angle=point.angle + 360 * turns) for point in self._past]
                self._past = deque(moved, maxlen=3)
        self._past.append(_Point(time, angle, near, far))

    def _electrical_centre(self, last: _Point, near: complex, far: complex) -> float:
        """Return where the voltage was zero when the ends were opposed, in percent from the near end."""
        before = (last.far * last.near.conjugate()).imag
        after = (far * near.conjugate()).imag
        share = min(max(before / (before - after), 0), 1) if before != after else 1  # of the last step
        near_magnitude = abs(last.near + share * (near - last.near))
        far_magnitude = abs(last.far + share * (far - last.far))
        if not 0.7 < self._near_level.usual / self._far_level.usual < 1.4:  # a transformer lies between
            near_magnitude /= self._near_level.usual
            far_magnitude /= self._far_level.usual
        return 100 * near_magnitude / (near_magnitude + far_magnitude)

    def _warning(self) -> Record | None:
        """Return a warning if the slower of the last two steps would reach 180° within the horizon."""
        angle = self._past[-1].angle
        outward = math.copysign(1, angle)
        speed = min(
            outward * (later.angle - earlier.angle) / (later.time - earlier.time)
            for earlier, later in pairwise(self._past)
        )
        degrees_left = 180 - abs(angle)
        if speed * _WARNING_HORIZON < degrees_left:
            return None
        self._is_warned = True
        return {"state": "warning", "angle": angle, "seconds_to_slip": degrees_left / speed}
