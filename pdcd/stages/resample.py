"""From the concentrator's rate to an output's. Picked and computed frames get STAT bit 9."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from c37118 import PmuConfig, Stat
from c37118.layout import Layout, Values
from pdcd.stages.fill import interpolate

# CFG-3's modification flags.
_INTERPOLATED, _PICKED, _FILTERED = 1 << 1, 1 << 3, 1 << 4
_CUTOFF, _KAISER = 0.29, 4.2  # of the output's rate; the window's shape
_LEAST_GAIN = 0.5  # where the filter passes less, the frequency is outside the output's range
_STEEPEST_RAMP = 1.5  # Hz/s that the gain is corrected for; more is a step, not a ramp
_COHERENT = 0.9
_SAME_FREQUENCY = 0.01  # of the output's rate
_REMNANT = 0.02  # of a block's largest voltage, or current
_ANY_OF = Stat.SYNC_LOST | Stat.SORTED_BY_ARRIVAL | Stat.TRIGGER | Stat.MODIFIED


class Timed(NamedTuple):
    slot: int  # at the rate of the stream that it is in
    quality: int
    values: Values


def half_window(source_rate: int, rate: int) -> float:
    """Seconds. Class M allows 7 intervals of latency, of which the PMUs may have used 6 of their own."""
    return min(5.5 / rate, 7 / rate - 6 / source_rate)


def described(pmu: PmuConfig, source_rate: int, rate: int, method: str) -> PmuConfig:
    """A block's configuration after the conversion."""
    if rate == source_rate:
        return pmu
    flags = _FILTERED if method == "filter" else _PICKED if source_rate % rate == 0 else _INTERPOLATED
    delay_us = round(half_window(source_rate, rate) * 1e6) if method == "filter" and pmu.window_us else 0
    keeps_class = pmu.service_class == ("M" if method == "filter" else "P") and rate < source_rate
    return replace(
        pmu,
        phasors=[replace(phasor, modifications=phasor.modifications | flags) for phasor in pmu.phasors],
        service_class=pmu.service_class if keeps_class else "",
        window_us=min(pmu.window_us + 2 * delay_us, 2**31 - 1),
        group_delay_us=min(pmu.group_delay_us + delay_us, 2**31 - 1),
    )


def _worst(stats: NDArray[np.int64], nearest: int) -> NDArray[np.int64]:
    """One STAT for each block (column) of several rows: as bad as the worst, in every respect."""
    combined = (
        np.bitwise_or.reduce(stats, axis=0) & _ANY_OF | stats[nearest] & Stat.TRIGGER_REASON | Stat.MODIFIED
    )
    for field in (Stat.VALIDITY, Stat.TIME_ERROR, Stat.UNLOCKED_FOR):
        combined |= (stats & field).max(axis=0)
    return np.asarray(combined)


class Converter:
    """Picks the frames that fall on the output's instants, and interpolates between two for the others."""

    def __init__(self, layout: Layout, source_rate: int, rate: int, analogs: Sequence[str] = ()) -> None:
        self._layout = layout
        self._source_rate = source_rate
        self._rate = rate
        self._nominal = np.array([pmu.nominal for pmu in layout.pmus], float)
        self._last: Timed | None = None
        self._picked = _unsmooth(layout, analogs)

    def add(self, row: Timed) -> Iterator[Timed]:
        last, self._last = self._last, row
        if self._rate == self._source_rate:
            yield row
            return
        for slot in range(
            (row.slot - 1) * self._rate // self._source_rate + 1,
            row.slot * self._rate // self._source_rate + 1,
        ):
            before_row = row.slot * self._rate - slot * self._source_rate  # in 1/rate of a source interval
            if before_row == 0:
                values = row.values.copy()
                if self._rate < self._source_rate:
                    values[self._layout.stat] = values[self._layout.stat].astype(np.int64) | Stat.MODIFIED
                yield Timed(slot, row.quality, values)
            elif last is not None and last.slot == row.slot - 1:
                yield Timed(
                    slot, row.quality, self._between(last.values, row.values, 1 - before_row / self._rate)
                )
            else:
                yield Timed(slot, row.quality, self._layout.absent())

    def _between(self, before: Values, after: Values, share: float) -> Values:
        layout, blocks = self._layout, np.ones(len(self._nominal))
        values = interpolate(layout, self._nominal, before, after, share * blocks, blocks / self._source_rate)
        values[layout.stat] = _worst(np.array([before[layout.stat], after[layout.stat]], np.int64), 0)
        values[self._picked] = (before if share < 0.5 else after)[self._picked]
        return values


def _unsmooth(layout: Layout, names: Sequence[str]) -> NDArray[np.intp]:
    """The columns of analogs that wrap or count, and must not be averaged; by their sources' names."""
    return layout.analog.start + np.flatnonzero([name.endswith((".angle", ".slips")) for name in names])


class AntiAliasFilter:
    """A Kaiser-windowed low-pass on the complex phasors. Its gain at each one's frequency is divided out."""

    def __init__(self, layout: Layout, source_rate: int, rate: int, analogs: Sequence[str] = ()) -> None:
        self._layout = layout
        self._source_rate = source_rate
        self._rate = rate
        self._half = int(half_window(source_rate, rate) * source_rate)
        self._nominal = np.array([pmu.nominal for pmu in layout.pmus], float)
        # Angles hold imaginary parts.
        self._rows: deque[tuple[int, Values]] = deque(maxlen=2 * self._half + 1)
        self._last_slot: int | None = None
        self._is_current = np.array([p.is_current for pmu in layout.pmus for p in pmu.phasors], bool)
        self._picked = _unsmooth(layout, analogs)

    def add(self, row: Timed) -> Iterator[Timed]:
        layout, values = self._layout, row.values.copy()
        with np.errstate(invalid="ignore"):
            values[layout.angle] = row.values[layout.magnitude] * np.sin(row.values[layout.angle])
            values[layout.magnitude] *= np.cos(row.values[layout.angle])
        if self._last_slot != row.slot - 1:
            self._rows.clear()
        self._last_slot = row.slot
        self._rows.append((row.quality, values))
        centre = row.slot - self._half
        slot = (2 * centre * self._rate + self._source_rate) // (2 * self._source_rate)
        offset = slot * self._source_rate - centre * self._rate  # in 1/rate of a source interval
        if -self._rate < 2 * offset <= self._rate:
            is_full = len(self._rows) == self._rows.maxlen
            quality = self._rows[self._half][0] if is_full else row.quality
            yield Timed(slot, quality, self._filter(offset / self._rate) if is_full else layout.absent())

    def _filter(self, offset: float) -> Values:
        layout, rows = self._layout, np.array([values for _, values in self._rows])
        places = np.arange(-self._half, self._half + 1) - offset
        window = np.i0(_KAISER * np.sqrt(1 - (places / (self._half + 0.5)) ** 2))
        weights = np.sinc(2 * _CUTOFF * self._rate / self._source_rate * places) * window
        weights /= weights.sum()
        if offset:  # make it exact for a straight line too
            weights -= window * places * (weights @ places) / (window @ places**2)
            weights /= weights.sum()
        stat = _worst(rows[:, layout.stat].astype(np.int64), self._half)
        with np.errstate(invalid="ignore"):
            values: Values = weights @ rows
            gains, is_out_of_range = self._gains(rows, values, places / self._source_rate, window, weights)
            phasors = (values[layout.magnitude] + 1j * values[layout.angle]) / gains
            values[layout.magnitude], values[layout.angle] = np.abs(phasors), np.angle(phasors)
        values[layout.stat] = stat | is_out_of_range * Stat.UNUSABLE
        values[layout.digital] = rows[self._half, layout.digital]
        values[self._picked] = rows[self._half, self._picked]
        return values

    def _gains(
        self, rows: Values, filtered: Values, time: Values, window: Values, weights: Values
    ) -> tuple[NDArray[np.complex128], NDArray[np.bool_]]:
        """Each phasor's gain, and the blocks whose frequency the filter does not pass.

        A phasor's own rotation gives its frequency: across an open breaker, FREQ speaks for one side only.
        """
        layout = self._layout
        blocks, phasors = layout.owner[layout.angle], rows[:, layout.magnitude] + 1j * rows[:, layout.angle]
        steps, taper = phasors[1:] * phasors[:-1].conj(), window[1:] + window[:-1]
        turn = taper @ steps
        is_steady = np.abs(turn) > _COHERENT * (taper @ np.abs(steps))  # a dead channel's noise is not
        own = np.where(is_steady, np.angle(turn) * self._source_rate / (2 * np.pi), 0)
        deviation = filtered[layout.freq] - self._nominal
        ramp = np.clip(np.nan_to_num(filtered[layout.rocof]), -_STEEPEST_RAMP, _STEEPEST_RAMP)[blocks]
        ramp[~(np.abs(own - deviation[blocks]) < _SAME_FREQUENCY * self._rate)] = 0
        gains = np.exp(2j * np.pi * (np.outer(own, time) + np.outer(ramp, time**2 / 2))) @ weights
        is_stopped = gains.real < _LEAST_GAIN
        gains[is_stopped] = 1
        is_out_of_range = np.cos(2 * np.pi * np.outer(deviation, time)) @ weights < _LEAST_GAIN
        # A small phasor that turns too fast is a remnant, as of a sequence, and is rightly filtered out.
        sizes, largest = np.abs(phasors[self._half]), np.zeros(2 * len(deviation))
        np.fmax.at(largest, kinds := 2 * blocks + self._is_current, sizes)
        is_out_of_range[blocks[is_stopped & (sizes > _REMNANT * largest[kinds])]] = True
        return gains, is_out_of_range
