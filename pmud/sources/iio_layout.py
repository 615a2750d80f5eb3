"""How Linux IIO packs a scan, and how its bytes become values."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pmud.sources.base import SourceError


@dataclass(frozen=True)
class Element:
    """One enabled channel, as its `scan_elements` files describe it."""

    index: int  # gives the order of the elements in a scan
    order: str  # of its bytes, as NumPy writes it
    signed: bool
    bits: int  # that hold the value
    size: int  # bytes
    shift: int  # unused bits below the value

    @classmethod
    def parse(cls, index: str, type: str) -> "Element":
        """Return the element for an index and a type such as `le:s16/32>>0`. Raises SourceError."""
        parts = re.fullmatch(r"(le|be):([suSU])(\d+)/(8|16|32|64)(?:X1)?>>(\d+)", type)
        if parts:
            endian, sign = parts.group(1, 2)
            bits, stored_bits, shift = map(int, parts.group(3, 4, 5))
            if 0 < bits <= stored_bits - shift:
                order = "<" if endian == "le" else ">"
                return cls(int(index), order, sign in "sS", bits, stored_bits // 8, shift)
        raise SourceError(f"the sample type {type!r} is not supported")


class ScanLayout:
    """Where each element lies in a scan of `size` bytes.

    The elements come in the order of their indices. Each starts at a multiple of its own size, and the scan
    is padded to a multiple of the largest size. The `skipped` elements are there, but are not unpacked.
    """

    def __init__(self, elements: Sequence[Element], skipped: Sequence[Element] = ()) -> None:
        self._elements = elements
        enabled = {*elements, *skipped}
        offsets = {}
        end = 0
        for element in sorted(enabled, key=lambda element: element.index):
            end += -end % element.size
            offsets[element.index] = end
            end += element.size
        self.size = end + -end % max(element.size for element in enabled)
        self._dtype = np.dtype(
            {
                "names": [str(element.index) for element in elements],
                "formats": [f"{element.order}u{element.size}" for element in elements],
                "offsets": [offsets[element.index] for element in elements],
                "itemsize": self.size,
            }
        )
        # A shift to the top of 64 bits and back extends the sign. The mask undoes that for unsigned values.
        self._left = np.array([[64 - element.bits - element.shift] for element in elements], np.uint64)
        self._right = np.array([[64 - element.bits] for element in elements], np.int64)
        self._masks = np.array([[-1 if e.signed or e.bits == 64 else (1 << e.bits) - 1] for e in elements])

    def unpack(self, data: bytes) -> NDArray[np.int64]:
        """Return the counts in whole scans: a row for each element, in the order given, by scans."""
        scans = np.frombuffer(data, self._dtype)
        words = np.array([scans[str(element.index)] for element in self._elements], np.uint64)
        return np.asarray((words << self._left).view(np.int64) >> self._right & self._masks)
