"""What the archive costs pdcd, and how fast it is exported.

`python -m benchmarks.archive [record|export]...`; with no argument, both.
"""

import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.fleet import RATE, Rig, show
from c37118 import Config, PhasorChannel, PmuConfig
from c37118.data_codec import DataCodec
from c37118.timing import slot_time
from pdcd.archive.packing import pack_segment
from pdcd.archive.streams import RecordedStream
from pdcd.archive.writer import Batch, SegmentWriter
from pdcd.settings import ArchiveSettings

FIRST = 1_800_000_000 * RATE
BATCH = 24  # frames of each PMU, as the daemon takes them


def record(folder: Path) -> bool:
    """The runs take turns. Segments are short, so that packing them is part of what is measured."""
    rig, ratios = Rig(folder), []
    for turn in range(3):
        plain = rig.pdcd(1000, 30)
        recording = rig.pdcd(1000, 30, more=f'[archive]\npath = "{folder}/recorded-{turn}"\nsegment_s = 15\n')
        show("pdcd, 1000 PMUs", plain)
        show("the same with an archive", recording)
        ratios.append(recording.us_per_frame / plain.us_per_frame if not recording.lost else np.inf)
    print(f"archiving adds {statistics.median(ratios) - 1:.0%} (target: at most 25 %)")
    return statistics.median(ratios) <= 1.25


def make_archive(folder: Path, pmus: int, seconds: int) -> None:
    """Eight phasors each, with the noise of 80 dB."""
    clock, random = [0.0], np.random.default_rng(1)
    writer = SegmentWriter(ArchiveSettings(path=folder, segment_s=60), lambda: clock[0])
    writer.is_durable = False
    phasors = [PhasorChannel(f"P{number}") for number in range(8)]
    streams = tuple(
        RecordedStream(f"in {id}", Config(id, RATE, [PmuConfig(id, f"S{id}", phasors, nominal=60)]))
        for id in range(1, pmus + 1)
    )
    codecs = [DataCodec(stream.config) for stream in streams]
    for first in range(FIRST, FIRST + seconds * RATE, 10 * BATCH):
        slots = np.arange(first, first + 10 * BATCH)
        times = [slot_time(slot, RATE) for slot in slots.tolist()]
        steady = np.array([0, *[230e3] * 8, *range(-3, 5), 60.01, 0]) * np.ones((len(slots), 1))
        steady[:, 9:17] = (steady[:, 9:17] + slots[:, np.newaxis] % 6000 * 2 * np.pi / 6000 + np.pi) % (
            2 * np.pi
        ) - np.pi
        noise = np.array([0, *[2.0] * 8, *[1e-5] * 8, 1e-4, 0.01])
        frames = [
            c.encode_rows(times, [0] * len(times), steady + noise * random.normal(size=steady.shape))
            for c in codecs
        ]
        for start in range(0, len(slots), BATCH):
            writer.write(
                Batch(
                    streams,
                    [
                        (s, b"".join(own[start : start + BATCH]))
                        for s, own in zip(streams, frames, strict=True)
                    ],
                )
            )
            clock[0] += BATCH / RATE
    writer.close()
    for path in folder.iterdir():
        pack_segment(path)


def timed_export(archive: Path, *options: str) -> tuple[float, float]:
    """Seconds and peak megabytes, from starting the command to its end."""
    with tempfile.TemporaryDirectory(dir=archive.parent) as folder:
        started = time.perf_counter()
        line = [sys.executable, "-m", "pdcd", "export", str(archive), "-o", f"{folder}/out.parquet", *options]
        process = subprocess.Popen(line, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise SystemExit(f"{' '.join(line)} failed")
        return time.perf_counter() - started, usage.ru_maxrss / 1000


def export(folder: Path) -> bool:
    met = True
    for pmus, seconds in ((100, 2000), (1000, 320)):
        make_archive(archive := folder / f"made-{pmus}", pmus, seconds)
        frames = pmus * RATE * seconds
        size = sum(path.stat().st_size for path in archive.iterdir()) / frames
        (short, short_mb), (long, long_mb) = (
            timed_export(archive, "--seconds", str(seconds / 10)),
            timed_export(archive),
        )
        print(
            f"{pmus} PMUs, {seconds} s, {size:.0f} of 90 bytes a frame: "
            f"{frames / long:,.0f} frames/s to Parquet; "
            f"{long / short:.1f} times a tenth's time, in {long_mb:.0f} MB against {short_mb:.0f}"
        )
        met &= frames / long >= 500_000 and long / short <= 11 and long_mb <= 1.2 * short_mb
    print("targets: 500,000 frames/s; ten times the data in ten times the time and the same memory")
    return met


def main() -> int:
    parts = {part.__name__: part for part in (record, export)}
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    with tempfile.TemporaryDirectory() as folder:
        return int(not all([parts[name](Path(folder)) for name in sys.argv[1:] or parts]))  # noqa: C419 - run them all


if __name__ == "__main__":
    sys.exit(main())
