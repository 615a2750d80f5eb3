"""All inputs' frames in the order of their arrival, which is the cheapest way to take them."""

from array import array
from collections.abc import Mapping

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view


class FrameBuffer:
    """Frames back to back. Each has a *track*: a number that stands for its input and configuration."""

    __slots__ = ("frames", "tracks")

    def __init__(self) -> None:
        self.frames = bytearray()
        self.tracks = array("q")

    def add(self, track: int, frame: bytes) -> None:
        """Append a frame."""
        self.frames += frame
        self.tracks.append(track)

    def take_all(self) -> "FrameBuffer":
        """Return the buffered frames and clear the buffer."""
        taken = FrameBuffer()
        taken.frames, self.frames = self.frames, taken.frames
        taken.tracks, self.tracks = self.tracks, taken.tracks
        return taken

    def by_track(self, frame_sizes: Mapping[int, int]) -> list[tuple[int, memoryview]]:
        """Return each track with its frames, back to back and in their order."""
        if not self.tracks:
            return []
        tracks, track_of_frame, counts = np.unique(self.tracks, return_inverse=True, return_counts=True)
        track_sizes = np.array([frame_sizes[track] for track in tracks.tolist()])
        sizes = track_sizes[track_of_frame]
        starts = np.cumsum(sizes) - sizes
        order = track_of_frame.argsort(kind="stable")
        found: list[tuple[int, memoryview]] = []
        for size in np.unique(track_sizes).tolist():  # one gather copies all the frames of a size
            frame_at = sliding_window_view(np.frombuffer(self.frames, np.uint8), size)
            frames = frame_at[starts[order[sizes[order] == size]]].reshape(-1).data
            ends = (np.cumsum(counts[track_sizes == size]) * size).tolist()
            pieces = [frames[start:end] for start, end in zip([0, *ends], ends, strict=False)]
            found += zip(tracks[track_sizes == size].tolist(), pieces, strict=True)
        return found
