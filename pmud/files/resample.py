"""Evenly spaced samples from samples that each have their own time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pmud.files.recording import VALUES_PER_PIECE, Samples

Times = NDArray[np.float64]  # s from the first sample
TimedPieces = Callable[[], Iterator[tuple[Times, Samples]]]

_NODES = 8
_LONGEST_STEP = 1 / 380  # s; across a longer one the waveform is unknown, and is marked missing
_MOST_STRETCH = 1000  # samples out for each one in


@dataclass(frozen=True)
class EvenSamples:
    sample_rate: float
    length: int
    pieces: Callable[[], Iterator[Samples]]


def make_even(timed: TimedPieces, resolution: float) -> EvenSamples:
    """Times within `resolution` seconds of a straight line count as even; others are interpolated.

    Raises ValueError when the times do not rise.
    """
    count, last, shortest, repeats = 0, -np.inf, np.inf, 0
    total = moment = 0.0  # of the times, and of each times its number
    for times, _ in timed():
        steps = np.diff(times, prepend=last)
        if not (steps > 0).all():
            sample = count + int(np.argmin(steps > 0)) + 1
            raise ValueError(f"the time does not rise at sample {sample} (for a table, see --sample-rate)")
        total, moment = (
            total + float(times.sum()),
            moment + float(times @ np.arange(count, count + len(times))),
        )
        repeats += int(np.count_nonzero(np.abs(np.diff(steps[1:])) < resolution / 2))
        count, last = count + len(times), times[-1]
        if count > 1:
            shortest = min(shortest, float(np.quantile(steps[np.isfinite(steps)], 0.01)))
    if count < _NODES:
        raise ValueError(f"it holds only {count} samples")
    step = (moment - total * (count - 1) / 2) * 12 / (count * (count**2 - 1))  # by least squares
    # Rounding makes the steps alternate. If they are nearly all alike, the odd ones are lost rows.
    allowed = min(resolution, 0.4 * step) if repeats > 0.98 * count else resolution
    if _is_even(timed, total / count - step * (count - 1) / 2, step, allowed + 1e-6 * step):
        return EvenSamples(1 / step, count, lambda: (samples for _, samples in timed()))
    length = int(last / shortest) + 1
    if length > _MOST_STRETCH * count:
        raise ValueError(
            f"its {count} samples are spread over {last:g} s, with holes far longer than the data"
        )
    return EvenSamples(1 / shortest, length, lambda: _resample(timed(), shortest, length))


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
            times = np.concatenate([times[-2 * _NODES :], following[0]])
            samples = np.concatenate([samples[:, -2 * _NODES :], following[1]], axis=1)


def _interpolate(times: Times, samples: Samples, wanted: Times) -> Samples:
    after = times.searchsorted(wanted, side="right").clip(1, len(times) - 1)
    result, spread = _lagrange(times, samples, wanted, after, _NODES)
    # Where the rate changes sharply, a high order would magnify the noise.
    if (sharp := spread > 1.5).any():
        result[:, sharp] = _lagrange(times, samples, wanted[sharp], after[sharp], 4)[0]
    result[:, times[after] - times[after - 1] > _LONGEST_STEP] = np.nan
    return result


def _lagrange(
    times: Times, samples: Samples, wanted: Times, after: NDArray[np.intp], order: int
) -> tuple[Samples, Times]:
    """The interpolated values, and how uneven each one's nodes are (longest step over shortest)."""
    nodes = (after - order // 2).clip(0, len(times) - order) + np.arange(order)[:, np.newaxis]
    at = times[nodes]
    result = np.zeros((len(samples), len(wanted)))
    for node in range(order):
        others = np.delete(at, node, axis=0)
        result += samples[:, nodes[node]] * np.prod((wanted - others) / (at[node] - others), axis=0)
    steps = np.diff(at, axis=0)
    return result, steps.max(axis=0) / steps.min(axis=0)
