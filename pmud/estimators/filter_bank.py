"""The tables of a filter-bank estimator (`p` or `m`), and the object that runs the kernel on them.

A "prototype" is a low-pass filter that gives the phasor, or one of its derivatives, from a demodulated
signal. A "carrier" is a frequency of demodulation. Here each prototype is multiplied by its carrier
beforehand, so that the kernel applies it straight to the samples. The prototypes' symmetry lets the kernel
fold the window about its centre, which halves the work.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pmud.estimators.base import Estimates, Floats, Integers, Task

GAIN_POINTS = 1025


@dataclass(frozen=True)
class Design:
    """Low-pass prototypes for the phasor and its first two derivatives, at one or more carriers.

    The first and third are even in time and the second is odd, so only the centre tap and the
    later half are kept.
    """

    carriers: Floats  # Hz, evenly spaced, with the nominal frequency in the middle
    prototypes: Floats  # (carrier, derivative, tap)
    reach: float  # Hz from nominal within which a result can be trusted
    gains: Floats  # of the phasor prototype, at GAIN_POINTS offsets from 0 to `reach`


class FilterBank:
    """An estimator that applies a `Design` in a window centred on the instant."""

    def __init__(self, design: Design, task: Task) -> None:
        from pmud.estimators.filter_bank_kernel import estimate_all
        from pmud.estimators.jit import warm_up

        self.before = self.after = self.group_delay = design.prototypes.shape[-1] - 1
        self.step_window = (self.before, self.after)
        #: Rows (carrier, 6, tap): the first three multiply x[n] + x[-n], the last three x[n] - x[-n].
        self.taps = _modulate(design, task.sample_rate)
        weights = np.abs(design.prototypes[len(design.carriers) // 2, 0])
        weights[0] /= 2
        weights /= 2 * weights.sum()
        # The share of its power that white noise alone puts into the phasor once in 100,000 reports.
        bands = 1 / (4 * float(np.sum(weights**2)))
        noise_share = min(1 - 1e-5 ** (1 / (bands - 1)), 0.8)
        self._kernel = estimate_all
        self._tables = (
            self.taps,
            design.carriers,
            weights,
            design.gains,
            float(design.reach),
            noise_share,
            np.array(task.faint, np.float64),
            float(task.sample_rate),
            np.array(task.skews, np.float64),
            np.array(task.phases, np.int64),
        )
        warm_up(self, len(task.skews))

    def estimate(self, samples: Floats, centres: Integers, offsets: Floats) -> Estimates:
        """Return the estimates at `centres + offsets`, each tuned to its own frequency if the bank can be."""
        phasors, freq, rocof, validity, _, _ = self._kernel(samples, centres, offsets, *self._tables)
        return Estimates(phasors, freq, rocof, validity)

    def survey(
        self, samples: Floats, centres: Integers, offsets: Floats
    ) -> tuple[Estimates, Integers, NDArray[np.bool_]]:
        """Return the estimates, which signal gave each frequency, and which channels are strong.

        The signal is a channel's number, `FROM_SEQUENCE` or `FROM_NOTHING`. A channel is strong in a report
        if its fundamental stands out enough to have a frequency of its own.
        """
        phasors, freq, rocof, validity, sources, strong = self._kernel(
            samples, centres, offsets, *self._tables
        )
        return Estimates(phasors, freq, rocof, validity), sources, strong


def _modulate(design: Design, sample_rate: float) -> Floats:
    time = np.arange(design.prototypes.shape[-1]) / sample_rate
    turn = 2 * np.pi * design.carriers[:, np.newaxis] * time
    cosine, sine = np.cos(turn), -np.sin(turn)
    h0, h1, h2 = design.prototypes.swapaxes(0, 1)
    taps = np.stack([h0 * cosine, h1 * sine, h2 * cosine, h0 * sine, h1 * cosine, h2 * sine], axis=1)
    taps[:, :, 0] /= 2  # folding counts the centre sample twice
    return np.ascontiguousarray(taps * np.sqrt(2))  # half the peak amplitude to RMS
