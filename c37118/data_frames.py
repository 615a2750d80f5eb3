"""Reads whole data frames without making a Python object for each value: a few fields, or many frames."""

import struct
from binascii import crc_hqx
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import NamedTuple
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

from c37118.config import Config
from c37118.envelope import CRC_START, HEAD_SIZE, QUALITY_OFFSET, STAMP
from c37118.layout import Layout
from c37118.row import Values
from c37118.status import Stat

_FRACSEC_BITS = 0xFFFFFF
_STAMP_FIELDS = struct.Struct(">II")
_SHARED_LAYOUTS: WeakValueDictionary[object, Layout] = WeakValueDictionary()


class Stamps(NamedTuple):
    """The time fields of many frames."""

    soc: NDArray[np.int64]
    fracsec: NDArray[np.int64]  # in units of the stream's TIME_BASE
    time_quality: NDArray[np.uint8]


def read_stamp(frame: bytes) -> tuple[int, int, int]:
    """Return a frame's SOC, FRACSEC and time quality byte."""
    soc, fraction = _STAMP_FIELDS.unpack_from(frame, STAMP.start)
    return soc, fraction & _FRACSEC_BITS, fraction >> 24


def read_stamps(frames: NDArray[np.uint8]) -> Stamps:
    """Return the time fields of frames that are the rows of an array of bytes."""
    soc, fraction = np.ascontiguousarray(frames[:, STAMP]).view(">u4").astype(np.int64).T
    return Stamps(soc, fraction & _FRACSEC_BITS, frames[:, QUALITY_OFFSET])


def block_offsets(config: Config) -> list[int]:
    """Return the first byte of each block in a data frame of this stream."""
    return list(accumulate((pmu.block_size for pmu in config.pmus), initial=HEAD_SIZE))[:-1]


def read_stats(frame: bytes, config: Config) -> list[int]:
    """Return the STAT word of each block of a data frame."""
    return [frame[offset] << 8 | frame[offset + 1] for offset in block_offsets(config)]


def trigger_test(config: Config) -> Callable[[bytes], bool]:
    """Return a function that says whether any block of a data frame of this stream has STAT bit 11."""
    offsets = block_offsets(config)
    mask = Stat.TRIGGER >> 8  # in STAT's first byte

    def has_trigger(frame: bytes) -> bool:
        return any(frame[offset] & mask for offset in offsets)

    return has_trigger


def with_stats(frame: bytes, config: Config, stats: Sequence[int]) -> bytes:
    """Return the data frame with these STAT words, and the checksum that goes with them."""
    unchecked = bytearray(frame[:-2])
    for offset, stat in zip(block_offsets(config), stats, strict=True):
        unchecked[offset : offset + 2] = stat.to_bytes(2)
    return bytes(unchecked) + crc_hqx(unchecked, CRC_START).to_bytes(2)


def read_first_stat(frame: bytes) -> tuple[int, int]:
    """Return the STAT word of a data frame's first block, and the frame's time quality byte."""
    return frame[HEAD_SIZE] << 8 | frame[HEAD_SIZE + 1], frame[QUALITY_OFFSET]


def with_stamp(frame: bytes, soc: int, fracsec: int) -> bytes:
    """Return the frame with another SOC and FRACSEC, and the checksum that goes with them."""
    stamp = _STAMP_FIELDS.pack(soc, frame[QUALITY_OFFSET] << 24 | fracsec)
    unchecked = frame[: STAMP.start] + stamp + frame[STAMP.stop : -2]
    return unchecked + crc_hqx(unchecked, CRC_START).to_bytes(2)


def block_mover(old: Config, new: Config, sources: Sequence[int | None]) -> Callable[[bytes], bytes]:
    """Return a function that rebuilds a data frame of `old` so that it decodes under `new`.

    `sources` has, for each block of `new`, the number of the block of `old` to copy, or None for an absent
    one. The result keeps the old head and checksum, so it is for decoding and not for sending.
    """
    offsets = block_offsets(old)
    parts: list[slice | bytes] = [slice(0, HEAD_SIZE)]
    for pmu, source in zip(new.pmus, sources, strict=True):
        if source is None:
            layout = Layout([pmu])
            parts.append(layout.encode(layout.absent()[np.newaxis]).tobytes())
        else:
            parts.append(slice(offsets[source], offsets[source] + pmu.block_size))
    parts.append(slice(-2, None))
    return lambda frame: b"".join([frame[part] if isinstance(part, slice) else part for part in parts])


def frame_layout(config: Config) -> Layout:
    """Return a layout that decodes whole data frames of this stream.

    Names and IDs do not matter to decoding, so like devices share one layout, and its `pmus` may be those
    of another device.
    """
    shape = tuple(
        (
            pmu.format,
            pmu.nominal,
            tuple((phasor.scale, phasor.angle_offset) for phasor in pmu.phasors),
            tuple((analog.scale, analog.offset) for analog in pmu.analogs),
            len(pmu.digitals),
        )
        for pmu in config.pmus
    )
    layout = _SHARED_LAYOUTS.get(shape)
    if layout is None:
        layout = _SHARED_LAYOUTS[shape] = Layout(config.pmus, block_offsets(config))
    return layout


class JointDecoder:
    """Decodes one data frame from each of several streams into one row.

    The frames are joined whole, envelopes included, so that nothing is sliced for each frame.
    """

    def __init__(self, configs: Sequence[Config]) -> None:
        #: For each stream, a frame of zeros that can stand in for a missing one.
        self.blanks = [bytes(config.data_frame_size) for config in configs]
        offsets: list[int] = []
        quality_offsets: list[int] = []
        frame_start = 0
        for config, blank in zip(configs, self.blanks, strict=True):
            offsets += [frame_start + offset for offset in block_offsets(config)]
            quality_offsets += [frame_start + QUALITY_OFFSET] * len(config.pmus)
            frame_start += len(blank)
        self._layout = Layout([pmu for config in configs for pmu in config.pmus], offsets)
        self._quality_offsets = np.array(quality_offsets, np.intp)

    def decode(self, frames: Sequence[bytes]) -> tuple[Values, NDArray[np.uint8]]:
        """Return the values, shaped (1, width), and for each block the time quality byte of its frame."""
        joined = b"".join(frames)
        return self._layout.decode(joined), np.frombuffer(joined, np.uint8)[self._quality_offsets]
