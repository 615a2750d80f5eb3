"""A PMU's block as a JSON object, for JSON Lines and for the broker."""

import math
from collections.abc import Sequence
from typing import Any

from c37118 import PmuConfig
from c37118.row import BlockSpans
from synchrod.tables.cells import number_or_null

#: A JSON object.
Record = dict[str, Any]


def block_record(pmu: PmuConfig, spans: BlockSpans, row: Sequence[float]) -> Record:
    """Return the block that lies at `spans` in a row. Angles become degrees, and absent values null."""
    phasors = zip(pmu.phasors, row[spans.magnitudes], row[spans.angles], strict=True)
    return {
        "id": pmu.id,
        "station": pmu.station,
        "stat": int(row[spans.stat.start]),
        "phasors": [
            {"name": channel.name, "mag": number_or_null(size), "ang": number_or_null(math.degrees(angle))}
            for channel, size, angle in phasors
        ],
        "freq": number_or_null(row[spans.freq.start]),
        "rocof": number_or_null(row[spans.rocof.start]),
        "analogs": [number_or_null(value) for value in row[spans.analogs]],
        "digitals": [None if math.isnan(word) else int(word) for word in row[spans.digitals]],
    }
