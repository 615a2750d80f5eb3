"""Recognises the data frames that the configuration in force describes. No I/O.

A new layout may have the old size, so the size alone does not show a change. A source announces a change
with STAT bit 10. The gate remembers the first six bytes of the last frame that it admitted, and the
upper byte of each block's STAT. A frame with the same bytes is known by sight, and needs no closer look.
"""

from collections.abc import Callable
from functools import lru_cache
from itertools import accumulate
from operator import itemgetter

from c37118.config import Config
from c37118.envelope import HEAD_SIZE, MAX_FRAME
from c37118.status import Stat

_CHANGE_BIT = Stat.CONFIG_CHANGE >> 8  # in the upper byte of STAT


@lru_cache(maxsize=64)  # one object for a whole fleet stays in the processor's cache
def _reader_of(offsets: tuple[int, ...]) -> Callable[[bytes], object]:
    return itemgetter(*offsets)


def stat_offsets(config: Config) -> list[int]:
    """Return the byte offset of each block's STAT word in a data frame."""
    return list(accumulate((pmu.block_size for pmu in config.pmus), initial=HEAD_SIZE))[:-1]


def changing_blocks(frame: bytes, offsets: list[int]) -> list[int]:
    """Return the offsets of the blocks that have STAT bit 10 raised."""
    return [offset for offset in offsets if offset < len(frame) and frame[offset] & _CHANGE_BIT]


class DataGate:
    """Knows a frame by sight if `frame[:6] == head` and `read_stats(frame) == stats`.

    The caller makes that test itself, because a call for each frame would cost too much.
    """

    __slots__ = ("_changing", "_offsets", "head", "read_stats", "saw_data", "size", "stats")

    def __init__(self) -> None:
        self.size = 0  # bytes in a data frame; 0 while no frame can fit
        self.head = b""  # SYNC, FRAMESIZE and IDCODE
        self.stats: object = None
        self.read_stats = _reader_of((0,))
        self.saw_data = False  # since the watchdog last looked
        self._offsets: list[int] = []
        self._changing: list[int] | None = None  # of the last frame admitted

    def configure(self, config: Config) -> None:
        """Expect the data frames of this configuration from here on."""
        size = config.data_frame_size
        self.size = size if size <= MAX_FRAME else 0
        self._offsets = stat_offsets(config)
        self.read_stats = _reader_of(tuple(self._offsets or [0]))
        self.reset()

    def reset(self) -> None:
        """Forget the last frame, so that bit 10 of the next frame is no edge, whatever its level."""
        self.shut()
        self._changing = None

    def shut(self) -> None:
        """Know no frame by sight until the next `admit`."""
        self.head = b""
        self.stats = None

    def has_bit_10_edge(self, frame: bytes) -> bool:
        """Return whether bit 10 of any block differs from that in the last frame admitted.

        Either edge counts: the 2005 edition changes the layout as the bit rises, that of 2011 as it falls.
        """
        return self._changing is not None and self._changing != changing_blocks(frame, self._offsets)

    def admit(self, frame: bytes) -> bool:
        """Return whether the frame has the right size. If it has, know frames like it by sight."""
        if len(frame) != self.size:
            return False
        self.head = frame[:6]
        self.stats = self.read_stats(frame)
        self.saw_data = True
        self._changing = changing_blocks(frame, self._offsets)
        return True
