"""What is asked of every block before it is used, live or from a recording."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from c37118 import Format, PmuConfig, Stat, TimeQuality
from c37118.layout import Layout, Values, wrap_angle
from pdcd.model.arrays import Mask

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


def check_values(layout: Layout, values: Values, qualities: NDArray[np.uint8], offsets: Values) -> None:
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
