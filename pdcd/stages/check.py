"""The first stage: brings a source's values into pdcd's form, and has their quality judged."""

from dataclasses import replace

import numpy as np

from c37118 import Format
from c37118.layout import wrap_angle
from pdcd.model import quality
from pdcd.model.pmu import Pmu
from pdcd.model.signals import SignalList
from pdcd.model.stage import Stage
from pdcd.model.table import PhasorTable

_LARGEST_ANGLE = 3.1417  # rad; a little over pi, so that a rounded pi is passed on as it came


class Check(Stage):
    """Judges every table, live or from a recording, and remembers nothing.

    Only what is shown or passed on as it was sent skips this stage: `tap`, `decode` and `forward`.
    """

    def configure(self, signals: SignalList) -> SignalList:
        """Return the same signals, but with every frequency complete."""
        self._signals = signals
        self._has_deviations = any(pmu.freq_is_deviation for pmu in signals.pmus)
        if self._has_deviations:
            self._freq_offsets = np.array([_freq_offset(pmu) for pmu in signals.pmus])
            pmus = [replace(pmu, freq_is_deviation=False) for pmu in signals.pmus]
            self._signals = SignalList(pmus, signals.rate, signals.stream_id)
        unscaled = np.flatnonzero(
            [quality.has_no_scale(pmu, phasor) for pmu in signals.configs for phasor in pmu.phasors]
        )
        self._unscaled = np.concatenate([signals.magnitude.start + unscaled, signals.angle.start + unscaled])
        return self._signals

    def process(self, table: PhasorTable) -> PhasorTable:
        """Complete the frequencies, empty the phasors with no scale, wrap the angles and settle STAT."""
        signals = table.signals = self._signals
        if self._has_deviations:
            freq = table.values[:, signals.freq]
            is_live = signals.any_phasor(table.values[:, signals.magnitude] > 0)
            freq += self._freq_offsets * quality.is_deviation(freq, is_live)
        if len(self._unscaled):
            table.values[:, self._unscaled] = np.nan
        angles = table.values[:, signals.angle]
        is_beyond = np.abs(angles) > _LARGEST_ANGLE
        if is_beyond.any():
            with np.errstate(invalid="ignore"):  # an infinite angle becomes NaN
                angles[is_beyond] = wrap_angle(angles[is_beyond])
        quality.judge(table)
        return table


def _freq_offset(pmu: Pmu) -> float:
    """An integer FREQ is always a deviation, and decoding has added the nominal frequency to it."""
    if pmu.freq_is_deviation and pmu.config.format & Format.FLOAT_FREQ:
        return pmu.config.nominal
    return 0.0
