"""All inputs' frames in the order of their arrival, which is the cheapest way to take them."""

from array import array
from collections.abc import Mapping

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view


class FrameBuffer:
    __slots__ = ("frames", "tracks")

    def __init__(self) -> None:
        self.frames = bytearray()
        self.tracks = array("q")  # of each frame: a number for its input and configuration

    def add(self, track: int, frame: bytes) -> None:
        self.frames += frame
        self.tracks.append(track)

    def cut(self) -> "FrameBuffer":
        """What it holds, which it then no longer does."""
        piece = FrameBuffer()
        piece.frames, piece.tracks, self.frames, self.tracks = (
            self.frames,
            self.tracks,
            piece.frames,
            piece.tracks,
        )
        return piece

    def sorted(self, sizes: Mapping[int, int]) -> list[tuple[int, memoryview]]:
        """Each track's frames, given their sizes."""
        if not self.tracks:
            return []
        tracks, owners, counts = np.unique(self.tracks, return_inverse=True, return_counts=True)
        own_sizes = np.array([sizes[track] for track in tracks.tolist()])
        lengths = own_sizes[owners]
        order, starts = owners.argsort(kind="stable"), np.cumsum(lengths) - lengths
        found: list[tuple[int, memoryview]] = []
        for size in np.unique(own_sizes).tolist():
            every_place = sliding_window_view(np.frombuffer(self.frames, np.uint8), size)
            frames = every_place[starts[order[lengths[order] == size]]].reshape(-1).data
            ends = (np.cumsum(counts[own_sizes == size]) * size).tolist()
            pieces = map(frames.__getitem__, map(slice, [0, *ends], ends))
            found += zip(tracks[own_sizes == size].tolist(), pieces, strict=True)
        return found
