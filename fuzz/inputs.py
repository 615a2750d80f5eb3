"""How the targets read the fuzzer's bytes: a plan for cutting the stream, and then records.

A record is a mode, which tells the target how to repair it, and a body. Records are separated by a
marker and have no length, so that a mutation can grow one without spoiling those behind it.
"""

from collections.abc import Sequence
from itertools import accumulate, pairwise

Record = tuple[int, bytes]

_PLAN = bytes([0, 2, 9, 200])  # chunk sizes, less one
_MARKER = b"\xf7|"
_MOST_RECORDS = 12


def pack(*records: Record) -> bytes:
    return _PLAN + _MARKER.join(bytes([mode]) + body for mode, body in records)


def unpack(data: bytes) -> tuple[bytes, list[Record]]:
    """The plan and the records."""
    parts = data[len(_PLAN) :].split(_MARKER, _MOST_RECORDS - 1)
    return data[: len(_PLAN)], [(part[0], part[1:]) for part in parts if part]


def chunks(pieces: Sequence[bytes], plan: bytes) -> list[bytes]:
    """The pieces run together, and cut again near both ends of each, where a parser changes state."""
    stream = b"".join(pieces)
    steps = list(accumulate(size + 1 for size in plan))
    cuts = {0, len(stream)}
    for start, end in pairwise(accumulate(map(len, pieces), initial=0)):
        cuts.update(cut for step in steps for cut in (start + step, end - step) if 0 < cut < len(stream))
    return [stream[start:end] for start, end in pairwise(sorted(cuts))]
