"""A slot: the frames that have come for one reporting instant."""

from array import array
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pdcd.model.arrays import Mask


class Slot:
    """An open slot, which all outputs share. It holds the frames as received, by the input's index."""

    __slots__ = (
        "arrival_array",
        "arrivals",
        "frames",
        "moved",
        "number",
        "owed",
        "spare",
        "stamps",
        "time_ns",
    )

    def __init__(self, number: int, time_ns: int, inputs: int) -> None:
        self.number = number
        self.time_ns = time_ns
        self.frames: list[bytes | None] = [None] * inputs
        #: When each frame came, in monotonic nanoseconds; 0 if it has not. Quick to write one at a time.
        self.arrivals = array("q", bytes(8 * inputs))
        #: The same memory, for array operations.
        self.arrival_array = np.frombuffer(self.arrivals, np.int64)
        #: While the slot is the next to leave for some output: the frames that each group of inputs owes.
        self.owed: list[int] = []
        self.moved: set[int] = set()  # the inputs whose stamp was far from this slot's time
        self.spare: dict[int, bytes] = {}  # flawed copies from redundant paths, for when no better one comes
        #: The look-ups in which the slot is known by the bytes of a stamp, each with those bytes.
        self.stamps: list[tuple[dict[bytes, Slot], bytes]] = []


class LaterFrame(NamedTuple):
    """A frame that an input has sent for a later slot."""

    slot: int
    frame: bytes


class AlignedSlot(NamedTuple):
    """A slot as it leaves for one wait window. A *place* counts within that window's own inputs."""

    number: int
    frames: Sequence[bytes | None]  # by place
    missing: Mask  # by place
    first_arrival: int | None = None  # monotonic nanoseconds
    moved: Sequence[int] = ()  # the places whose stamp was far from the slot's time
    later_frames: Mapping[int, LaterFrame] = {}  # by the place of a missing input, for interpolation

    def without(self, places: Sequence[int]) -> "AlignedSlot":
        """Return the slot as if these inputs had sent nothing."""
        frames, missing = list(self.frames), self.missing.copy()
        for place in places:
            frames[place] = None
            missing[place] = True
        later_frames = {place: later for place, later in self.later_frames.items() if place not in places}
        return self._replace(frames=frames, missing=missing, later_frames=later_frames)
