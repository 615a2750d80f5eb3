"""What `SignalList` and `quality` are taking the place of. It goes with its last user."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from c37118 import Format, PmuConfig, Stat, TimeQuality
from c37118.layout import Values, wrap_angle
from c37118.row import RowLayout
from pdcd.model.arrays import Mask
from pdcd.model.channels import channel_names
from synchrod.tables.cells import number_or_null

#: With none of these, a block is a valid, synchronised measurement.
FLAWS = Stat.VALIDITY | Stat.SYNC_LOST | Stat.SORTED_BY_ARRIVAL | Stat.MODIFIED
FAR_OFF_GRID = 1_000_000  # ns; at 1 Hz from nominal, moving a frame this far is 0.6 % TVE
_LOWEST_FREQUENCY = 10.0  # Hz; below it lie deviations sent as frequencies, and the 0 of an idle block
_HIGHEST_FREQUENCY = 200.0
_IDLE_FREQUENCY = 65.536  # 0 Hz, wrapped in an integer FREQ


def is_impossible(freq: Values) -> Mask:
    """STAT is no proof: devices mark such blocks as good."""
    return np.asarray(
        (freq < _LOWEST_FREQUENCY) | (freq > _HIGHEST_FREQUENCY) | (np.abs(freq - _IDLE_FREQUENCY) < 1e-9)
    )


def freq_offsets(pmus: Sequence[PmuConfig], is_deviation: bool) -> Values:
    return np.array(
        [pmu.nominal * (is_deviation and bool(pmu.format & Format.FLOAT_FREQ)) for pmu in pmus], float
    )


def check_values(layout: RowLayout, values: Values, qualities: NDArray[np.uint8], offsets: Values) -> None:
    """In place, on a row or on many. `qualities` are the time quality bytes of the blocks' frames."""
    # A frame's time quality would be lost in concentration, so it moves into its blocks' STAT.
    # An input's bit 10 is about its own configuration; an output raises it for the output's.
    stat = values[..., layout.stat].astype(np.int64) & ~Stat.CONFIG_CHANGE
    if qualities.any():
        stat |= (qualities & TimeQuality.CODE != 0) * Stat.SYNC_LOST
    freq, angles = values[..., layout.freq], values[..., layout.angle]
    freq += offsets
    if (impossible := is_impossible(freq)).any():
        stat[impossible & (stat & Stat.VALIDITY == 0)] |= Stat.ERROR
    values[..., layout.stat] = stat
    if (beyond := np.abs(angles) > 3.1417).any():
        with np.errstate(invalid="ignore"):
            angles[beyond] = wrap_angle(angles[beyond])


def column_names(pmu: PmuConfig) -> list[str]:
    phasors, analogs, digitals = channel_names(pmu)
    parts = [f"{name}.{part}" for name in phasors for part in ("mag", "ang")]
    return ["stat", *parts, "freq", "rocof", *(f"{name}.value" for name in analogs), *digitals]


def column_places(spans: Sequence[slice]) -> list[int]:
    """Where those columns are in a row of values, given the block's spans."""
    stat, magnitudes, angles, *rest = (range(span.start, span.stop) for span in spans)
    phasors = [place for pair in zip(magnitudes, angles, strict=True) for place in pair]
    return [*stat, *phasors, *(place for section in rest for place in section)]


def block_record(pmu: PmuConfig, sections: Iterable[Sequence[float]]) -> dict[str, Any]:
    """From its values in the sections of a layout."""
    stat, magnitudes, angles, freq, rocof, analogs, digitals = sections
    return {
        "id": pmu.id,
        "station": pmu.station,
        "stat": int(stat[0]),
        "phasors": [
            {
                "name": channel.name,
                "mag": number_or_null(magnitude),
                "ang": number_or_null(math.degrees(angle)),
            }
            for channel, magnitude, angle in zip(pmu.phasors, magnitudes, angles, strict=True)
        ],
        "freq": number_or_null(freq[0]),
        "rocof": number_or_null(rocof[0]),
        "analogs": [number_or_null(value) for value in analogs],
        "digitals": [None if math.isnan(word) else int(word) for word in digitals],
    }
