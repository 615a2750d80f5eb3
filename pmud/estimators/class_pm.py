"""Classes P and M at once: the estimator `p`, corrected for interference that persists.

`p` is fast but lets out-of-band tones through. So `p` is also run at four points in each cycle of a long
past, and its phasors are passed through a second filter. That filter has class P's look-ahead and rejects
everything out of band, but it is slow to forget a step.

The result moves from the answer of `p` towards that of the second filter, but only as far as interference
could have moved `p`. That bound comes from how much `p` wavers in the quieter of three separate stretches of
the past: a tone is in all three, and a step in one at most. Calm cycles between many steps hold the bound
down too.

ROCOF is the noisiest value, and at high reporting rates the second filter is too wide to quieten it. So ROCOF
first moves towards a parabola fitted to the angles of a few cycles, again only as far as `p` wavers. Where
that fit has less noise than the second filter, the second filter acts only on interference above the noise.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pmud.estimators import class_p
from pmud.estimators.base import Complexes, Estimates, Floats, Integers, Task
from pmud.estimators.filter_bank import FilterBank

_LOWEST_RATE = 10  # frames/s; slower streams are picked from this rate's filter
_AHEAD = 1.75  # reporting intervals; the rest of P's two is left for computing and sending
_POINTS_PER_CYCLE = 4  # at which the past is measured
_STRETCHES = 3
_STRETCH = 4  # reporting intervals, which hold two beats of the nearest tone
_TREND_DEGREE = 3  # what a stretch may do without counting as disturbed
_TEST_SIZE = 0.1  # of the standard's tones and modulation
_LEAST_LEAK = 0.03  # through the first filter; the logarithm puts a tone's harmonics into its nulls
_TRANSITION_GAIN = 4.0  # counts as bad as an error at its limit, which keeps the gain there near 1
_REWEIGHTINGS = 12
# Points of the parabola for ROCOF. With the window of `p` it spans five cycles; class P may settle in six.
_FIT_SPAN = 12
_FIT_MOST_PAST = 9  # more would lag too far behind the start of a ramp


def look_ahead(nominal: int, rate: int) -> float:
    """Return the seconds of signal needed after a report's instant: 1.75 intervals, but at least a cycle."""
    return max(_AHEAD / max(rate, _LOWEST_RATE), class_p.look_ahead(nominal, rate))


def _edge(nominal: int, rate: int) -> float:
    """Return the distance in Hz between the fundamental and the nearest tone that is out of band."""
    rate = max(rate, _LOWEST_RATE)
    return min(rate / 2, nominal) - min(rate / 20, 5)


def build(task: Task) -> "ClassPm":
    """Return the estimator for a task, with its second filter designed for the reporting rate."""
    return ClassPm(task)


class ClassPm:
    """The estimator `pm`. Its window reaches much further back than ahead."""

    def __init__(self, task: Task) -> None:
        from pmud.estimators.class_pm_kernel import correct_all
        from pmud.estimators.jit import warm_up

        design = class_p.design(task.nominal, task.sample_rate)
        self._fast = FilterBank(design, task)
        second = _design(task.nominal, task.rate, task.sample_rate)
        stride, past, weights = second.stride, second.past, second.weights
        self.before = past * stride + self._fast.before
        self.after = self.group_delay = (weights.shape[1] - 1 - past) * stride + self._fast.after
        # Beyond the fit, a step moves a result no further than noise or interference already does.
        fitted = np.flatnonzero(second.fit) - past
        self.step_window = (
            self._fast.before - int(fitted[0]) * stride,
            self._fast.after + int(fitted[-1]) * stride,
        )
        self._kernel: Callable[..., None] = correct_all
        self._tables = (
            self._fast.taps,
            design.carriers,
            design.gains,
            design.reach,
            stride,
            past,
            weights,
            second.fit,
            second.is_fit_quieter,
            second.trend,
            second.starts,
            _edge(task.nominal, task.rate),
            weights.shape[1] // _POINTS_PER_CYCLE,
            float(task.sample_rate),
            np.array(task.skews, np.float64),
            np.array(task.phases, np.int64),
        )
        warm_up(self, len(task.skews))

    def estimate(self, samples: Floats, centres: Integers, offsets: Floats) -> Estimates:
        """Return the estimates of `p`, after the kernel has corrected them in place."""
        estimates, sources, strong = self._fast.survey(samples, centres, offsets)
        self._kernel(samples, centres, offsets, *estimates, sources, strong, *self._tables)
        return estimates


class _SecondFilter(NamedTuple):
    """The filter over the points at which `p` is run, and the stretches that bound its correction."""

    stride: int  # samples from one point to the next
    past: int  # points before the instant
    weights: Floats  # derivatives by points
    fit: Floats  # by points; gives the curvature of a parabola through those around the instant
    is_fit_quieter: bool  # than the second filter's own curvature, in white noise
    trend: Floats  # an orthonormal basis of what a stretch may do without counting as disturbed
    starts: Integers  # the first point of each stretch


@lru_cache(maxsize=4)
def _design(nominal: int, rate: int, sample_rate: float) -> _SecondFilter:
    first_filter = class_p.design(nominal, sample_rate)
    taps = first_filter.prototypes[len(first_filter.carriers) // 2, 0]
    half = len(taps) - 1
    rate = max(rate, _LOWEST_RATE)
    stride = round(sample_rate / nominal / _POINTS_PER_CYCLE)
    step = stride / sample_rate
    ahead = max(0, math.floor((look_ahead(nominal, rate) * sample_rate - half) / stride))
    stretch = math.ceil(_STRETCH / min(rate, nominal) / step)
    starts = np.arange(_STRETCHES) * (stretch + math.ceil(2 * half / stride) - 1)  # no sample is in two
    past = int(starts[-1]) + stretch - 1 - ahead
    trend = np.linalg.qr(np.vander(np.linspace(-1, 1, stretch), _TREND_DEGREE + 1))[0].T.copy()

    thinned = max(1, half // 200)  # the shape of its response needs no more taps than these
    kept = taps[::thinned] * thinned
    time = step * np.arange(-past, ahead + 1.0)
    pass_edge = min(rate / 5, 5)
    edge = _edge(nominal, rate)
    spacing = 0.25 / (time[-1] - time[0])
    hertz = np.concatenate(
        [
            np.linspace(0, pass_edge, 20)[1:],
            np.arange(pass_edge, edge, spacing),
            np.arange(edge, 0.5 / step, spacing),
        ]
    )
    gains = 2 * np.cos(2 * np.pi * np.outer(hertz, np.arange(len(kept)) * thinned / sample_rate)) @ kept
    gains -= kept[0]
    weights = [_weights(order, time, hertz, gains, rate, pass_edge, edge) for order in range(3)]
    fit = _parabola(time, past)
    is_fit_quieter = _noise(fit, time, hertz, gains) < _noise(weights[2], time, hertz, gains)
    return _SecondFilter(stride, past, np.array(weights), fit, is_fit_quieter, trend, starts)


def _parabola(time: Floats, past: int) -> Floats:
    """Return the weights for a least-squares parabola's curvature, as centred as the look-ahead allows."""
    ahead = min(len(time) - 1 - past, _FIT_SPAN // 2)
    points = slice(past - min(_FIT_SPAN - ahead, _FIT_MOST_PAST), past + ahead + 1)
    weights = np.zeros(len(time))
    weights[points] = 2 * np.linalg.pinv(np.vander(time[points], 3))[0]
    return weights


def _noise(weights: Floats, time: Floats, hertz: Floats, gains: Floats) -> float:
    """Return the relative power of white noise after the first filter's `gains` and these weights."""
    response = np.exp(2j * np.pi * np.outer(hertz, time)) @ weights * gains
    return float(np.abs(response[1:]) ** 2 @ np.diff(hertz))


def _weights(
    order: int, time: Floats, hertz: Floats, gains: Floats, rate: int, pass_edge: float, edge: float
) -> Floats:
    """Return the weights for the derivative of this order of the phasor's logarithm.

    They are exact on a frequency ramp. At each frequency in `hertz`, where the first filter has `gains`, the
    error is scaled by the standard's limit, and the worst share of a limit is made small.
    """
    is_p_range = hertz <= min(rate / 10, 2)
    fastest = np.where(is_p_range, min(rate / 10, 2), pass_edge)
    in_band = (0.03, 2 * np.pi * np.where(is_p_range, 0.03, 0.06) * fastest, 0.36 * np.pi**2 * fastest**2)
    # Tones are held to half of their limits. Their ROCOF has none, so it gets a share of the modulation's.
    out_of_band = (0.013 / 2, 2 * np.pi * 0.01 / 2, 0.36 * np.pi**2 * pass_edge**2 / 8)
    ideal = (2j * np.pi * hertz) ** order
    is_passed, is_stopped = hertz <= pass_edge, hertz >= edge
    scales = np.select(
        [is_passed, is_stopped],
        [
            _TEST_SIZE / in_band[order],
            np.maximum(np.abs(gains), _LEAST_LEAK) * _TEST_SIZE / out_of_band[order],
        ],
        gains / np.abs(ideal) / _TRANSITION_GAIN,
    )
    rows = (
        np.exp(2j * np.pi * np.outer(hertz, time)) * (scales * np.where(is_passed, gains, 1))[:, np.newaxis]
    )
    return _minimax(
        rows, ideal * scales * is_passed, np.vstack([time**0, time, time**2 / 2]), np.eye(3)[order]
    )


def _minimax(rows: Complexes, wanted: Complexes, exact_rows: Floats, exact: Floats) -> Floats:
    """Return real weights that meet `exact_rows` exactly, and nearly minimise the worst miss of `rows`.

    This is Lawson's method: least squares, repeated with more weight on the rows that missed most.
    """
    from scipy.linalg import null_space

    base = np.linalg.pinv(exact_rows) @ exact
    free = null_space(exact_rows)
    design = np.vstack([rows.real, rows.imag]) @ free
    rest = wanted - rows @ base
    target = np.concatenate([rest.real, rest.imag])
    emphasis = np.ones(len(rows))
    for _ in range(_REWEIGHTINGS):
        weighted = design.T * np.tile(emphasis, 2)
        solution = np.linalg.solve(weighted @ design, weighted @ target)
        emphasis *= np.hypot(*(design @ solution - target).reshape(2, -1))
        emphasis = emphasis / emphasis.mean() + 1e-4
    weights: Floats = base + free @ solution
    return weights
