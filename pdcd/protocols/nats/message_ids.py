"""The IDs of an output's data messages. The broker drops a message whose ID it has seen lately.

An ID is the subject and the slot's time, so that a resend or a redundant pdcd stores nothing twice. But a
wrong clock must not use up the IDs of the true frames that come later. So two kinds of slot get a suffix:

- A slot that is stamped ahead of the host's clock gets `/ahead`, because a right stamp is never early. Its
  plain ID stays free, for this process, for one that is started later, and for a redundant partner.
- A slot whose ID this output has used before gets `/again-LAP`. A lap begins each time that the output's time
  steps back. It is named after the host's time, coarsely, so that redundant partners agree on the name,
  and a restarted pdcd does not repeat a name.
"""

import time
from collections import OrderedDict
from collections.abc import Callable

from synchrod.times import format_time

_SECOND = 1_000_000_000  # ns
_MILLISECOND = 1_000_000  # ns
_MOST_AHEAD = _SECOND // 2  # by which the host's clock may be behind; less than a wrong leap second
_LAP_PERIOD = 10 * _SECOND
_SECONDS_KEPT = 8192  # of stamps; more than the longest duplicate window that pdcd sets


class MessageIds:
    """Gives each slot of one subject its ID. `clock` returns the host's time in ns since 1970."""

    def __init__(self, subject: str, clock: Callable[[], int] | None = None) -> None:
        self._subject = subject
        self._clock = clock or time.time_ns
        # By second and suffix: a bit for each millisecond of that second whose ID is used.
        self._used: OrderedDict[tuple[int, str], int] = OrderedDict()
        self._last_stamp_ns = -1
        self._lap_period = 0
        self._laps_in_period = 0

    def next_id(self, stamp_ns: int, is_leap: bool) -> str:
        """Return the ID for the next slot. An inserted leap second has the stamps of the second after it."""
        now_ns = self._clock()
        if stamp_ns <= self._last_stamp_ns:
            self._begin_lap(now_ns)
        self._last_stamp_ns = stamp_ns
        suffix = "/leap" if is_leap else ""
        # A host's clock may repeat the second before midnight, and a leap second then seems to be ahead.
        most_ahead = _MOST_AHEAD + _SECOND if is_leap else _MOST_AHEAD
        if stamp_ns - now_ns > most_ahead:
            suffix += "/ahead"
        if not self._claim(stamp_ns, suffix):
            suffix += f"/again-{self._lap_period}-{self._laps_in_period}"
        return f"{self._subject}/{format_time(stamp_ns)}{suffix}"

    def _begin_lap(self, now_ns: int) -> None:
        period = now_ns // _LAP_PERIOD
        if period > self._lap_period:  # never back, so that no name comes twice
            self._lap_period = period
            self._laps_in_period = 0
        self._laps_in_period += 1

    def _claim(self, stamp_ns: int, suffix: str) -> bool:
        """Note that this ID is used, and return whether it was free."""
        second, fraction_ns = divmod(stamp_ns, _SECOND)
        bit = 1 << (fraction_ns // _MILLISECOND)
        used = self._used.get((second, suffix), 0)
        self._used[second, suffix] = used | bit
        if len(self._used) > _SECONDS_KEPT:
            self._used.popitem(last=False)
        return not used & bit
