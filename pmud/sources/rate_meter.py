"""Measures a source's real sample rate by the host's clock, from when its samples arrive."""

import numpy as np

_WRONG_RATE = 1.5e-3  # share beyond which no crystal explains it, and PPS pulses are not accepted
_JITTER = 0.005  # s by which even the promptest arrivals may differ
_LEAST_BLOCKS = 12


class RateMeter:
    """Compares the promptest arrivals early and late in a run, because buffers can only delay a sample."""

    def __init__(self, claimed: float) -> None:
        self._claimed = claimed
        self._ends: list[tuple[int, float]] = []

    @property
    def seconds(self) -> float:
        """The time from the first noted arrival to the last."""
        return self._ends[-1][1] - self._ends[0][1] if self._ends else 0.0

    def note(self, end: int, now: float, afresh: bool) -> None:
        """Note that the samples before number `end` had arrived at `now`, in seconds."""
        if afresh:
            self._ends = []
        self._ends.append((end, now))

    def measure(self) -> tuple[float, float]:
        """Return the samples per second and their error as a share. With too few blocks, return the claim."""
        if len(self._ends) < _LEAST_BLOCKS:
            return self._claimed, 1.0
        samples, arrivals = np.array(self._ends, float).T
        if not samples[-1] > samples[0] or not arrivals[-1] > arrivals[0]:
            return self._claimed, 1.0
        rough = np.polyfit(arrivals - arrivals[0], samples, 1)[0]
        lateness = arrivals - samples / rough
        third = len(samples) // 3
        early = int(lateness[:third].argmin())
        late = len(samples) - third + int(lateness[-third:].argmin())
        apart = max(float(arrivals[late] - arrivals[early]), _JITTER)
        return float(samples[late] - samples[early]) / apart, _JITTER / apart

    def complaint(self) -> str:
        """Return what to change if the rate is clearly not the claimed one, and else an empty text."""
        rate, error = self.measure()
        if abs(rate / self._claimed - 1) <= _WRONG_RATE + error:
            return ""
        return (
            f"samples come at about {rate:.0f}/s, but sample_rate says {self._claimed:g}; "
            "set the device's real rate, or look for samples that its driver drops"
        )
