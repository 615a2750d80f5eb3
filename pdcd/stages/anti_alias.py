"""To a lower rate through an anti-alias filter, so that the stream still meets class M.

The filter is a Kaiser-windowed low-pass, applied to the real and imaginary parts of the phasors and to the
other values. Away from the nominal frequency a phasor turns, and the filter shrinks it. So each phasor's
own speed is measured over the window, and the filter's gain at that speed is divided out. Where the gain
is too small for that, the block is marked as unusable.

The blocks of an untouched PMU are not filtered, but only delayed like the others.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from c37118 import PmuConfig
from c37118.row import Values
from pdcd.model import quality
from pdcd.model.arrays import Complexes, Mask
from pdcd.model.signals import SignalList
from pdcd.stages.resample import Instant, RateChange, with_modification

_FILTERED = 1 << 4  # CFG-3's flag for a phasor that is down-sampled with a filter
_LONGEST_US = 2**31 - 1  # that CFG-3 can state as a window or a delay
_CUTOFF = 0.29  # of the new rate
_KAISER_BETA = 4.2
_LEAST_GAIN = 0.5  # where the filter passes less, the frequency is outside the output's range
_STEEPEST_RAMP = 1.5  # Hz/s that the gain is corrected for; more is a step, not a ramp
_COHERENT = 0.9  # how much a phasor's steps must agree to give its speed; a dead channel's noise does not
_SAME_FREQUENCY = 0.01  # of the new rate: a phasor that turns this close to FREQ also shares its ROCOF
_REMNANT = 0.02  # of a block's largest voltage, or current


def half_window(source_rate: int, rate: int) -> float:
    """Return the filter's delay in seconds.

    Class M allows 7 intervals of latency, and the PMUs may have used 6 of their own intervals.
    """
    return min(5.5 / rate, 7 / rate - 6 / source_rate)


class AntiAliasFilter(RateChange):
    """Gives absent rows until its window has filled, at the start and after a jump of time."""

    def configure(self, signals: SignalList) -> SignalList:
        """Size the window for the two rates."""
        self._half = int(half_window(signals.rate, self._rate) * signals.rate)  # rows on each side
        #: The newest rows, with real parts in place of magnitudes and imaginary parts in place of angles.
        self._window: deque[Instant] = deque(maxlen=2 * self._half + 1)
        self._is_current = np.array([p.is_current for pmu in signals.configs for p in pmu.phasors], bool)
        #: The rows in the order in which their triggers count: back from the centre, then on from it.
        self._trigger_order = np.r_[self._half : -1 : -1, self._half + 1 : 2 * self._half + 1]
        #: The untouched PMUs' values as they came, from the window's centre on.
        self._since_centre: deque[Values] = deque(maxlen=self._half + 1)
        result = super().configure(signals)
        self._untouched_columns = np.flatnonzero(self._is_untouched[signals.owner])
        return result

    def _described(self, pmu: PmuConfig) -> PmuConfig:
        delay_us = round(half_window(self._source_rate, self._rate) * 1e6) if pmu.window_us else 0
        return replace(
            with_modification(pmu, _FILTERED),
            service_class="M" if pmu.service_class == "M" else "",
            window_us=min(pmu.window_us + 2 * delay_us, _LONGEST_US),
            group_delay_us=min(pmu.group_delay_us + delay_us, _LONGEST_US),
        )

    def _add(self, row: Instant) -> Iterator[Instant]:
        signals, values = self._signals, row.values.copy()
        with np.errstate(invalid="ignore"):
            values[signals.angle] = row.values[signals.magnitude] * np.sin(row.values[signals.angle])
            values[signals.magnitude] *= np.cos(row.values[signals.angle])
        if self._window and self._window[-1].slot != row.slot - 1:
            self._window.clear()
            self._since_centre.clear()
        if len(self._untouched_columns):
            self._since_centre.append(row.values[self._untouched_columns])
        self._window.append(row._replace(values=values))
        # The new rate's instant that is nearest to the window's centre is due if it is within half a row.
        centre = row.slot - self._half
        slot = (2 * centre * self._rate + self._source_rate) // (2 * self._source_rate)
        offset = slot * self._source_rate - centre * self._rate  # in 1/rate of a source interval
        if not -self._rate < 2 * offset <= self._rate:
            return
        if len(self._window) == self._window.maxlen:
            instant = Instant(slot, self._window[self._half].time_quality, self._filter(offset / self._rate))
        else:
            instant = Instant(slot, row.time_quality, signals.absent())
        if offset == 0 and len(self._since_centre) == self._since_centre.maxlen:
            instant.values[self._untouched_columns] = self._since_centre[0]
        yield instant

    def _filter(self, offset: float) -> Values:
        """Return the filtered row for an instant that lies `offset` rows after the window's centre."""
        signals, rows = self._signals, np.array([row.values for row in self._window])
        places = np.arange(-self._half, self._half + 1) - offset
        taper = np.i0(_KAISER_BETA * np.sqrt(1 - (places / (self._half + 0.5)) ** 2))
        weights = np.sinc(2 * _CUTOFF * self._rate / self._source_rate * places) * taper
        weights /= weights.sum()
        if offset:  # make it exact for a straight line too
            weights -= taper * places * (weights @ places) / (taper @ places**2)
            weights /= weights.sum()
        with np.errstate(invalid="ignore"):
            values: Values = weights @ rows
            gains, is_out_of_range = self._gains(rows, values, places / self._source_rate, taper, weights)
            phasors = (values[signals.magnitude] + 1j * values[signals.angle]) / gains
            values[signals.magnitude] = np.abs(phasors)
            values[signals.angle] = np.angle(phasors)
        window_stats = rows[:, signals.stat].astype(np.int64)
        stats = quality.combined(window_stats, nearest_row=self._half)
        stats = quality.with_first_trigger(stats, window_stats[self._trigger_order])
        values[signals.stat] = quality.as_unusable(stats, is_out_of_range)
        values[signals.digital] = rows[self._half, signals.digital]
        values[self._stepwise] = rows[self._half, self._stepwise]
        return values

    def _gains(
        self, rows: Values, filtered: Values, seconds: Values, taper: Values, weights: Values
    ) -> tuple[Complexes, Mask]:
        """Return the filter's gain for each phasor, and the PMUs whose frequency the filter does not pass.

        A phasor's own rotation gives its frequency: across an open breaker, FREQ speaks for one side only.
        """
        signals = self._signals
        pmu_of_phasor = signals.owner[signals.angle]
        phasors = rows[:, signals.magnitude] + 1j * rows[:, signals.angle]
        steps, step_taper = phasors[1:] * phasors[:-1].conj(), taper[1:] + taper[:-1]
        mean_step = step_taper @ steps
        is_steady = np.abs(mean_step) > _COHERENT * (step_taper @ np.abs(steps))
        speeds = np.where(is_steady, np.angle(mean_step) * self._source_rate / (2 * np.pi), 0)  # Hz
        deviations = filtered[signals.freq] - signals.nominal
        ramps = np.clip(np.nan_to_num(filtered[signals.rocof]), -_STEEPEST_RAMP, _STEEPEST_RAMP)[
            pmu_of_phasor
        ]
        ramps[~(np.abs(speeds - deviations[pmu_of_phasor]) < _SAME_FREQUENCY * self._rate)] = 0
        gains = np.exp(2j * np.pi * (np.outer(speeds, seconds) + np.outer(ramps, seconds**2 / 2))) @ weights
        is_stopped = gains.real < _LEAST_GAIN
        gains[is_stopped] = 1
        is_out_of_range = np.cos(2 * np.pi * np.outer(deviations, seconds)) @ weights < _LEAST_GAIN
        # A small phasor that turns too fast is a remnant, as of a sequence, and is rightly filtered out.
        sizes = np.abs(phasors[self._half])
        groups = 2 * pmu_of_phasor + self._is_current  # a PMU's voltages are one group, its currents another
        largest = np.zeros(2 * len(signals.pmus))
        np.fmax.at(largest, groups, sizes)
        is_out_of_range[pmu_of_phasor[is_stopped & (sizes > _REMNANT * largest[groups])]] = True
        return gains, is_out_of_range
