"""Finds the reports whose window holds a step, and carries frequency and ROCOF across the step.

A fault or a switching makes the voltage's angle or magnitude jump. An estimator reads the jump as a large
swing of frequency, for as long as the jump is in its window. The machines' speed has not changed.

    samples  ------------------------------+--------
    report                          [------|--]           holds the step
    earlier              [---------]       |              calm: a line through their
    windows            [---------]         |              frequencies is carried on
                     [---------]          step            to the report's instant

The window is covered with "probes" of two cycles, about half a cycle apart, and each probe's abruptness is
measured (see `abruptness_kernel`). The window holds a step if a probe is abrupt, and also much more so than
the calmest stretch of the recent past. Noise and interference are in the past too, so they are no step.

Nothing is remembered from report to report: the earlier windows are measured again from the samples. So
neither the block size nor the reporting rate matters, and a hold must end when the last calm stretch is
further back than the search goes.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from c37118 import Stat
from pmud.estimators import class_p
from pmud.estimators.base import Estimates, Estimator, Floats, Integers, Task

_SEARCH = 0.3  # s by which the search goes back, beyond one window
_LEAST_STEP = 0.004  # of abruptness; a jump of 1° has about this, and a frequency step of 0.5 Hz less
_ABOVE_CALM = 3.5  # times the abruptness of the calmest stretch
_FAINT = 0.012  # a lesser abruptness must also stand out from the recent probes
_RECENT = 6  # probes before the window's own; one step touches no more than five
_STEEPEST = 5.0  # Hz/s; the steepest ramp that a probe is tuned to, or that is carried on
_STRETCH = 4  # neighbouring probes or windows that make a calm stretch
_MOST_FITTED = 9  # earlier windows that the line goes through
_DEAD_PROBES = 3  # in a row with no signal; a reversal of the angle hides the signal from fewer

#: Takes the samples and some centres, and returns for each whether a flaw such as clipping is in its window.
FindFlaws = Callable[[Floats, Integers], NDArray[np.bool_]]


class StepWatch:
    """Looks for steps in the windows of one estimator. With `carries`, it also rides through them.

    `history` is how many samples it needs before a window, beyond those that the estimator reads.
    """

    def __init__(self, estimator: Estimator, task: Task, find_flaws: FindFlaws, carries: bool) -> None:
        from pmud.estimators.abruptness_kernel import abruptness_all, overhang
        from pmud.estimators.jit import compile_with

        self._estimator = estimator
        self._task = task
        self._find_flaws = find_flaws
        self._carries = carries
        self._kernel = abruptness_all
        self._tuner = class_p.build(task)
        self._reach = class_p.design(task.nominal, task.sample_rate).reach
        self._phases = np.array(task.phases, np.int64)
        half = self._tuner.before
        before, after = estimator.step_window
        spare = before + after - 2 * half  # samples by which the window is longer than a probe
        #: How many probes cover one window, from its newest sample to its oldest.
        self._covering = 1 + math.ceil(spare / (half / 2))
        spacing = spare / (self._covering - 1) if spare > half / 2 else half / 2
        searched = math.ceil((before + after + _SEARCH * task.sample_rate) / spacing)
        #: Samples from the report's window back to each earlier one, and from its centre to each probe's.
        self._shifts = np.rint(spacing * np.arange(searched + self._covering)).astype(np.int64)
        self._probes = after - half - self._shifts
        #: The first column at which a probe can be measured.
        self._first_probe = half + overhang(task.sample_rate / (task.nominal - self._reach))
        self.history = int(self._shifts[-1]) + self._first_probe
        silence = np.zeros((len(task.skews), self._first_probe + half + 1))
        compile_with(lambda: self._abruptness(silence, np.array([self._first_probe])))

    def examine(
        self, samples: Floats, centres: Integers, offsets: Floats, estimates: Estimates
    ) -> NDArray[np.bool_]:
        """Return for each report whether its window holds a step. If it carries, change `estimates` there.

        `samples` has every channel of the source, with the phasor channels first.
        """
        probes = np.add.outer(centres, self._probes[: self._covering])
        worst = self._abruptness(samples, probes.ravel()).reshape(probes.shape).max(axis=1)
        has_step: NDArray[np.bool_] = worst > _LEAST_STEP  # false where a sample is missing
        for row in np.flatnonzero(has_step).tolist():
            past = self._past(samples, centres[row])
            threshold = self._threshold(past)
            is_dead = math.isnan(estimates.freq[row]) and np.isinf(past[:_DEAD_PROBES]).all()
            has_step[row] = worst[row] > threshold and not is_dead
            if has_step[row] and self._carries:
                line = self._line_before(samples, centres[row], offsets[row], past <= threshold)
                if line:
                    _carry(estimates, row, *line)
        return has_step

    def _abruptness(self, samples: Floats, centres: Integers) -> Floats:
        """Return the abruptness of the probes at these columns, each tuned to its own frequency."""
        task = self._task
        measured = samples[: len(task.skews)]
        # A step of time can put a probe where the samples are gone, and the kernels check no bounds.
        inside = np.maximum(centres, self._first_probe)
        estimates, sources, _ = self._tuner.survey(measured, inside, np.zeros(len(inside)))
        freq = np.fmin(np.fmax(estimates.freq, task.nominal - self._reach), task.nominal + self._reach)
        rocof = np.fmin(np.fmax(estimates.rocof, -_STEEPEST), _STEEPEST)
        periods = task.sample_rate / freq
        drifts = rocof / freq / task.sample_rate
        found = self._kernel(measured, inside, periods, drifts, sources, self._tuner.before, self._phases)
        found[centres < inside] = np.nan
        return found

    def _past(self, samples: Floats, centre: int) -> Floats:
        """Return the abruptness of a report's probes, newest first, as far back as no sample is missing."""
        past = self._abruptness(samples, centre + self._probes)
        missing = np.flatnonzero(np.isnan(past))
        return past[: missing[0]] if len(missing) else past

    def _threshold(self, past: Floats) -> float:
        """Return the abruptness above which a probe holds a step, given a report's probes."""
        calmest = _calmest(past[self._covering + 1 :])
        # Harmonics in a ramp can cause a faint abruptness too, but that comes on gradually.
        lately = float(past[: self._covering + _RECENT].min())
        return max(_LEAST_STEP, _ABOVE_CALM * calmest, min(_ABOVE_CALM * lately, _FAINT))

    def _line_before(
        self, samples: Floats, centre: int, offset: float, is_calm: NDArray[np.bool_]
    ) -> tuple[float, float] | None:
        """Return the frequency and ROCOF that the newest calm stretch predicts for a report's instant.

        `is_calm` has a value for each probe. Return None if there is no calm stretch, if the estimator does
        not find it valid, or if its frequency moves too fast to be predicted.
        """
        needed = self._covering + _STRETCH - 1
        if len(is_calm) < needed:
            return None
        stretches = np.flatnonzero(sliding_window_view(is_calm, needed).all(axis=1))
        if not len(stretches):
            return None
        newest = stretches[0]
        length = int(np.append(is_calm[newest:], False).argmin()) - self._covering + 1
        # The newest window is left out, because its last samples may hold the step's faint beginning.
        shifts = self._shifts[newest + 1 : newest + min(length, 1 + _MOST_FITTED)][::-1]
        shifts = shifts[centre - shifts >= self._estimator.before]
        if len(shifts) < _STRETCH - 1:
            return None
        earlier = self._estimator.estimate(
            samples[: len(self._task.skews)], centre - shifts, np.zeros(len(shifts))
        )
        is_valid = (earlier.validity == 0) & ~self._find_flaws(samples, centre - shifts)
        if not is_valid[1 - _STRETCH :].all():
            return None
        # The line's slope has far less noise than one window's own ROCOF.
        seconds = -(shifts[is_valid] + offset) / self._task.sample_rate
        rocof, freq = np.polyfit(seconds, earlier.freq[is_valid], 1)
        if abs(rocof) > _STEEPEST or abs(freq - self._task.nominal) > self._reach:
            return None
        return float(freq), float(rocof)


def longest_step_ns(estimator: Estimator, sample_rate: float) -> int:
    """Return for how long a series of steps is ridden through: one window, and the length of the search."""
    return round(1e9 * (sum(estimator.step_window) / sample_rate + _SEARCH))


def _calmest(probes: Floats) -> float:
    """Return the abruptness of the calmest stretch of these probes, or 0 if no stretch has a signal."""
    if len(probes) < _STRETCH:
        return 0.0
    calmest = float(sliding_window_view(probes, _STRETCH).max(axis=1).min())
    return calmest if math.isfinite(calmest) else 0.0


def _carry(estimates: Estimates, row: int, freq: float, rocof: float) -> None:
    """Put a carried frequency and ROCOF into one report, and mark the report as modified."""
    estimates.freq[row] = freq
    estimates.rocof[row] = rocof
    if estimates.validity[row] == Stat.UNUSABLE:  # for the frequency that has just been replaced
        is_whole = np.isfinite(estimates.phasors[row]).all()
        estimates.validity[row] = 0 if is_whole else Stat.ERROR
    estimates.validity[row] |= Stat.MODIFIED
