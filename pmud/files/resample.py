"""Evenly spaced samples from samples that each have their own time.

Most files are sampled evenly, and only their written times are rounded. So a straight line is fitted to the
times first. If every time lies on it, the samples are used as they are, at the line's rate. Otherwise they
are interpolated to the file's fastest rate, by a polynomial through the eight nearest samples.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmud.files.recording import VALUES_PER_PIECE, Samples

Times = NDArray[np.float64]  # s from the first sample
TimedPieces = Callable[[], Iterator[tuple[Times, Samples]]]

_NODES = 8  # samples that each interpolated one is made from
_LONGEST_STEP = 1 / 380  # s; across a longer one the waveform is unknown, and is marked missing
_MOST_STRETCH = 1000  # samples out for each one in


@dataclass(frozen=True)
class EvenSamples:
    """Samples at one rate. Each call of `pieces` yields all `length` of them from the start."""

    sample_rate: float
    length: int
    pieces: Callable[[], Iterator[Samples]]


class _Survey(NamedTuple):
    """What one pass over the times finds. Times are in seconds."""

    samples: int
    last: float
    start: float  # of the straight line that fits the times best
    step: float  # of that line
    shortest: float  # step, the rarest 1 % aside
    repeats: int  # steps that equal the one before


def make_even(timed: TimedPieces, resolution: float) -> EvenSamples:
    """Return the samples at one rate. Times within `resolution` seconds of a straight line count as even.

    Raises ValueError when the times do not rise.
    """
    survey = _survey(timed, resolution)
    allowed = resolution
    # Rounding makes the steps alternate. If they are nearly all alike, the odd ones are lost rows.
    if survey.repeats > 0.98 * survey.samples:
        allowed = min(resolution, 0.4 * survey.step)
    if _is_even(timed, survey.start, survey.step, allowed + 1e-6 * survey.step):
        return EvenSamples(1 / survey.step, survey.samples, lambda: (samples for _, samples in timed()))
    length = int(survey.last / survey.shortest) + 1
    if length > _MOST_STRETCH * survey.samples:
        raise ValueError(
            f"its {survey.samples} samples are spread over {survey.last:g} s, "
            "with holes far longer than the data"
        )
    return EvenSamples(1 / survey.shortest, length, lambda: _resample(timed(), survey.shortest, length))


def _survey(timed: TimedPieces, resolution: float) -> _Survey:
    count = 0
    repeats = 0
    last = -np.inf
    shortest = np.inf
    total = 0.0  # of the times
    weighted_total = 0.0  # of each time multiplied by its sample's index
    for times, _ in timed():
        steps = np.diff(times, prepend=last)
        if not (steps > 0).all():
            sample = count + int(np.argmin(steps > 0)) + 1
            raise ValueError(f"the time does not rise at sample {sample} (for a table, see --sample-rate)")
        total += float(times.sum())
        weighted_total += float(times @ np.arange(count, count + len(times)))
        repeats += int(np.count_nonzero(np.abs(np.diff(steps[1:])) < resolution / 2))
        count += len(times)
        last = times[-1]
        if count > 1:
            shortest = min(shortest, float(np.quantile(steps[np.isfinite(steps)], 0.01)))
    if count < _NODES:
        raise ValueError(f"it holds only {count} samples")
    step = (weighted_total - total * (count - 1) / 2) * 12 / (count * (count**2 - 1))  # by least squares
    start = total / count - step * (count - 1) / 2
    return _Survey(count, last, start, step, shortest, repeats)


def _is_even(timed: TimedPieces, start: float, step: float, allowed: float) -> bool:
    count = 0
    for times, _ in timed():
        if np.abs(times - start - step * np.arange(count, count + len(times))).max() > allowed:
            return False
        count += len(times)
    return True


def _resample(pieces: Iterator[tuple[Times, Samples]], step: float, length: int) -> Iterator[Samples]:
    times, samples = next(pieces)
    done = 0
    while done < length:
        following = next(pieces, None)
        # Stop where the nodes on the later side would run out, unless the file ends there.
        safe = int(times[-_NODES] / step) if len(times) >= _NODES else 0
        upto = length if following is None else min(length, safe)
        most = max(1, VALUES_PER_PIECE // (_NODES * len(samples)))
        for start in range(done, upto, most):
            yield _interpolate(times, samples, step * np.arange(start, min(start + most, upto), dtype=float))
        done = max(done, upto)
        if following is not None:
            next_times, next_samples = following
            times = np.concatenate([times[-2 * _NODES :], next_times])
            samples = np.concatenate([samples[:, -2 * _NODES :], next_samples], axis=1)


def _interpolate(times: Times, samples: Samples, wanted: Times) -> Samples:
    after = times.searchsorted(wanted, side="right").clip(1, len(times) - 1)
    result, spread = _lagrange(times, samples, wanted, after, _NODES)
    # Where the rate changes sharply, a high order would magnify the noise.
    is_sharp = spread > 1.5
    if is_sharp.any():
        result[:, is_sharp], _ = _lagrange(times, samples, wanted[is_sharp], after[is_sharp], 4)
    result[:, times[after] - times[after - 1] > _LONGEST_STEP] = np.nan
    return result


def _lagrange(
    times: Times, samples: Samples, wanted: Times, after: NDArray[np.intp], order: int
) -> tuple[Samples, Times]:
    """Return the interpolated values, and how uneven the nodes of each are (longest step over shortest)."""
    nodes = (after - order // 2).clip(0, len(times) - order) + np.arange(order)[:, np.newaxis]
    at = times[nodes]
    result = np.zeros((len(samples), len(wanted)))
    for node in range(order):
        others = np.delete(at, node, axis=0)
        result += samples[:, nodes[node]] * np.prod((wanted - others) / (at[node] - others), axis=0)
    steps = np.diff(at, axis=0)
    return result, steps.max(axis=0) / steps.min(axis=0)
