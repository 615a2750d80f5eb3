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

    index: int
    order: str
    signed: bool
    bits: int
    size: int  # bytes
    shift: int

    @classmethod
    def parse(cls, index: str, type: str) -> "Element":
        parts = re.fullmatch(r"(le|be):([suSU])(\d+)/(8|16|32|64)(?:X1)?>>(\d+)", type)
        if parts is None or not 0 < int(parts[3]) <= int(parts[4]) - int(parts[5]):
            raise SourceError(f"the sample type {type!r} is not supported")
        order = "<" if parts[1] == "le" else ">"
        return cls(int(index), order, parts[2] in "sS", int(parts[3]), int(parts[4]) // 8, int(parts[5]))


class ScanLayout:
    """By index. Each item starts at a multiple of its size, and the scan ends at one of the largest."""

    def __init__(self, elements: Sequence[Element]) -> None:
        self._elements = elements
        offsets, end = {}, 0
        for element in sorted(elements, key=lambda element: element.index):
            offsets[element.index] = end = end + -end % element.size
            end += element.size
        self.size = end + -end % max(element.size for element in elements)
        self._dtype = np.dtype(
            {
                "names": [str(element.index) for element in elements],
                "formats": [f"{element.order}u{element.size}" for element in elements],
                "offsets": [offsets[element.index] for element in elements],
                "itemsize": self.size,
            }
        )
        self._left = np.array([[64 - element.bits - element.shift] for element in elements], np.uint64)
        self._right = np.array([[64 - element.bits] for element in elements], np.int64)
        self._masks = np.array([[-1 if e.signed or e.bits == 64 else (1 << e.bits) - 1] for e in elements])

    def unpack(self, data: bytes) -> NDArray[np.int64]:
        """Elements, in the order given, by scans."""
        scans = np.frombuffer(data, self._dtype)
        words = np.array([scans[str(element.index)] for element in self._elements], np.uint64)
        return np.asarray((words << self._left).view(np.int64) >> self._right & self._masks)
