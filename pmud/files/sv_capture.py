"""Sampled values in a pcap or pcapng file.

A merging unit numbers its samples within each second (smpCnt), but need not send its rate or the second. The
capture's own time stamps give both. The file is read once to find the stream and its rate, once for its
extent and its clock's state, and again for the samples, with the same code as a live stream.
"""

import logging
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, cast

import numpy as np

from pmud.clocks.base import ClockState
from pmud.files.recording import Recording, Samples
from pmud.sources.base import Block, SourceError
from pmud.sources.sv_frames import SvDecoder, sv_channels
from pmud.sources.sv_stream import Subscription, SvStream
from synchrod.errors import Failure
from synchrod.pcap import DAMAGE, ETHERNET, Packet, read_packets
from synchrod.zipped import unzipped

log = logging.getLogger("pmud")

_RATES = (4000, 4800, 5760, 12_800, 14_400, 15_360)
_NOMINALS = {4000: 50, 12_800: 50, 5760: 60, 15_360: 60, 4800: 60}  # 4800 serves 50 Hz too, under IEC 61869-9
_PIECE = 4096  # samples
_LONGEST_HOLE = 60  # s


def open_sv_capture(path: Path, sv_id: str | None, sample_rate: float | None) -> Recording:
    """Open the stream `sv_id`, or the capture's only stream. Lost frames give missing samples."""
    subscription, per_frame = _survey(path, sv_id, sample_rate)
    rate = subscription.sample_rate
    start_ns = None
    end_ns = 0
    clock = ClockState(True, 0.0)
    for block in _blocks(path, subscription):
        start_ns = start_ns or block.marks[0].time_ns
        end_ns = max(end_ns, block.marks[0].time_ns + round(block.samples.shape[1] / rate * 1e9))
        if clock.locked and block.state:  # the file is as good as its worst part
            clock = block.state if block.state.locked else ClockState(reason=block.state.reason)
    assert start_ns is not None
    origin_ns = start_ns

    def pieces() -> Iterator[Samples]:
        done = 0
        for block in _blocks(path, subscription):
            hole = round((block.marks[0].time_ns - origin_ns) * rate / 1e9) - done
            if abs(hole) > _LONGEST_HOLE * rate:
                raise Failure(f"{path}: its time jumps by {hole / rate:.0f} s; cut it in two there")
            # Where the count jumps, the waveform does too, so one sample is given up to part the two sides.
            blank = max(hole, 1 if block.afresh else 0)
            skipped = blank - hole
            for part in range(0, blank, _PIECE):
                yield np.full((len(block.samples), min(_PIECE, blank - part)), np.nan)
            if skipped < block.samples.shape[1]:
                yield block.samples[:, skipped:]
            done += blank + max(0, block.samples.shape[1] - skipped)

    channels, groups = sv_channels(subscription.currents, subscription.voltages)
    nominal = None if rate == 4800 and per_frame > 1 else _NOMINALS.get(rate)
    length = round((end_ns - start_ns) * rate / 1e9)
    return Recording((path,), rate, channels, length, pieces, start_ns, clock, nominal, groups)


def _packets(path: Path, warn: bool = False) -> Iterator[Packet]:
    with path.open("rb") as stored:
        try:
            yield from (p for p in read_packets(cast(BinaryIO, unzipped(stored))) if p.link_type == ETHERNET)
        except DAMAGE as error:
            if warn:
                log.warning("%s: %s", path, error)


class _Pace:
    """Samples per second by the capture's clock, over the longest run of smpCnt that does not wrap."""

    def __init__(self) -> None:
        self.samples_per_s = 0.0
        self._lowest_count: int | None = None
        self._lowest_ns = 0
        self._longest_run = 0

    def add(self, count: int, time_ns: int) -> None:
        if self._lowest_count is None or count < self._lowest_count:
            self._lowest_count = count
            self._lowest_ns = time_ns
        elif time_ns > self._lowest_ns and count - self._lowest_count > self._longest_run:
            self._longest_run = count - self._lowest_count
            self.samples_per_s = self._longest_run * 1e9 / (time_ns - self._lowest_ns)


def _survey(path: Path, sv_id: str | None, sample_rate: float | None) -> tuple[Subscription, int]:
    """Return the one stream that is meant, and its ASDUs per frame."""
    decoder = SvDecoder()
    names = Counter[str]()
    highest = 0  # smpCnt
    channel_count = 0
    per_frame = 0
    pace = _Pace()
    for packet in _packets(path, warn=True):
        try:
            asdus = decoder.decode(packet.data)
        except ValueError:
            continue
        names.update(asdu.stream.sv_id for asdu in asdus[:1])
        if asdus and sv_id in (None, asdus[0].stream.sv_id):
            count = asdus[-1].sample_count
            highest = max(highest, count)
            channel_count = len(asdus[0].samples) // 8  # a value and its quality, of four bytes each
            per_frame = len(asdus)
            pace.add(count, packet.time_ns)
    if not names:
        raise Failure(f"{path}: there are no sampled values in it")
    if not channel_count or (sv_id is None and len(names) > 1):
        raise Failure(
            f"{path}: choose one of its streams with --sv-id or sv_id: {', '.join(list(names)[:20])}"
        )
    if sample_rate is None:
        possible = [rate for rate in (*_RATES, highest + 1) if rate > highest]
        sample_rate = next((rate for rate in possible if abs(pace.samples_per_s / rate - 1) < 0.03), None)
        if sample_rate is None:
            raise Failure(f"{path}: its sample rate cannot be told; give it (--sample-rate, or sample_rate)")
    currents = channel_count // 2
    return Subscription(round(sample_rate), currents, channel_count - currents, sv_id), per_frame


def _blocks(path: Path, subscription: Subscription) -> Iterator[Block]:
    stream = SvStream(subscription, lambda: np.inf, must_verify=False)
    delivered = False
    try:
        for packet in _packets(path):
            stream.add(packet.data, packet.time_ns)
            while stream.waiting >= _PIECE and (block := stream.take()):
                delivered = True
                yield block
        while block := stream.take(flush=True):
            delivered = True
            yield block
    except SourceError as error:
        raise Failure(f"{path}: {error}") from None
    if not delivered:
        raise Failure(f"{path}: {stream.hint}")
