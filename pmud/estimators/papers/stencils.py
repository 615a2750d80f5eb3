"""Weighted sums over neighbouring samples' values, such as the slope of a fitted line."""

from dataclasses import dataclass

import numpy as np

from pmud.estimators.base import Floats, Integers


@dataclass(frozen=True)
class Stencil:
    """A weighted sum of some quantity at several places around an instant."""

    places: Floats  # in samples from the instant; they may lie between samples
    weights: Floats

    @classmethod
    def fit(
        cls, count: int, stride: float, sample_rate: float, derivative: int = 1, degree: int = 2
    ) -> "Stencil":
        """Return the stencil for a derivative, per second, of a polynomial fitted by least squares.

        The fit is to `count` values that lie `stride` samples apart, centred on the instant.
        """
        span = stride * (count - 1) / 2
        rows = np.linalg.pinv(np.vander(np.linspace(-1, 1, count), min(degree + 1, count), increasing=True))
        scale = derivative * (sample_rate / span) ** derivative  # the factorial of 1 or 2
        return cls(np.linspace(-span, span, count), rows[derivative] * scale)

    def then(self, other: "Stencil") -> "Stencil":
        """Return the stencil that applies `other` to the results of this one."""
        return Stencil(
            np.add.outer(self.places, other.places).ravel(), np.outer(self.weights, other.weights).ravel()
        )

    def moved(self, samples: float) -> "Stencil":
        """Return this stencil, so many samples later."""
        return Stencil(self.places + samples, self.weights)

    def ending_by(self, last: int) -> tuple["Stencil", float]:
        """Return this stencil, moved back if it reaches past the sample `last`, and by how many samples."""
        lag = max(0.0, float(self.places.max()) - last)
        return self.moved(-lag), lag


def on_samples(*stencils: Stencil) -> tuple[Integers, Floats]:
    """Return the whole samples that the stencils need, in order, and a row of weights for each stencil.

    A place between two samples is shared between them by linear interpolation.
    """
    spreads = []
    for stencil in stencils:
        places = stencil.places.round(6)
        lower, upper = np.floor(places), np.ceil(places)
        shares = np.concatenate([1 - (places - lower), places - lower])
        spreads.append(
            (np.concatenate([lower, upper]).astype(np.int64), shares * np.tile(stencil.weights, 2))
        )
    needed = np.unique(np.concatenate([places for places, _ in spreads]))
    rows = [np.bincount(needed.searchsorted(places), weights, len(needed)) for places, weights in spreads]
    return needed, np.array(rows)
