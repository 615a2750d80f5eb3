"""The tests of IEC/IEEE 60255-118-1, with closed-form signals and truths, run through the pipeline.

Each test returns its worst results as shares of their limits, so anything up to 1 passes.
"""

from dataclasses import dataclass

import numpy as np

from pmud.clocks.base import ClockState, FixedClock
from pmud.pipeline import Pipeline
from pmud.sources.base import Block, Channel, Group, Mark, SourceInfo

EPOCH_NS = 1_800_000_000 * 10**9
TURN = np.exp(2j * np.pi / 3)
# Reporting rate to the FE and RFE limits under modulation; the last row holds for faster rates.
MODULATION_LIMITS = {
    "p": {10: (0.03, 0.6), 12: (0.04, 0.8), 15: (0.05, 1.3), 20: (0.06, 2.3), 25: (0.06, 2.3)},
    "m": {10: (0.12, 2.3), 12: (0.14, 3.3), 15: (0.18, 5.1), 20: (0.24, 9.0), 25: (0.30, 14.0)},
}
STANDARD_RATES = [(50, rate) for rate in (10, 25, 50, 100)] + [(60, r) for r in (10, 12, 15, 20, 30, 60, 120)]


@dataclass
class Errors:
    time: np.ndarray
    phasor: np.ndarray  # estimated
    tve: np.ndarray  # per cent; the worst of the channels and their positive sequence
    fe: np.ndarray
    rfe: np.ndarray


class Bench:
    def __init__(self, estimator, nominal, rate, sample_rate, phases=3, snr_db=None, seconds=1.0):
        self.estimator, self.f0, self.rate, self.sample_rate = estimator, nominal, rate, sample_rate
        self.phases, self.snr_db, self.seconds = phases, snr_db, seconds
        self.is_p = estimator == "p"
        self.span = 2 if self.is_p else min(rate / 5, 5)
        self.shift = 0
        self.random = np.random.default_rng(1)
        groups = (Group("V", (0, 1, 2)),) if phases == 3 else ()
        info = SourceInfo(sample_rate, tuple(Channel(name) for name in "ABC"[:phases]), groups)
        self.pipeline = Pipeline(info, FixedClock(ClockState(True, 0.0)), estimator, nominal, rate)
        self.margin = (self.pipeline.estimator.after + 2) / sample_rate

    def run(self, truth, start=0.0, end=None, interference=None):
        """`truth(t)` gives the phasor, frequency and ROCOF. `interference`: size, Hz, order, phase."""
        end = self.seconds if end is None else end
        # Samples fall anywhere between the reporting instants.
        first_ns = round((start - self.margin - self.random.uniform() / self.sample_rate) * 1e9)
        count = int((end - start + 2 * self.margin) * self.sample_rate) + 2
        self.shift += 1000 * 10**9  # each run in its own stretch of time
        time = first_ns / 1e9 + np.arange(count) / self.sample_rate
        shifts = TURN ** -np.arange(self.phases)[:, np.newaxis]
        wave = truth(time)[0] * np.exp(2j * np.pi * self.f0 * time) * shifts
        if interference:
            amplitude, frequency, order, phase = interference
            wave += amplitude * np.exp(1j * (2 * np.pi * frequency * time + phase)) * shifts**order
        samples = np.sqrt(2) * wave.real
        if self.snr_db:
            samples += self.random.normal(0, 10 ** (-self.snr_db / 20), samples.shape)
        reports = self.pipeline.process(
            Block(0, samples, [Mark(0, EPOCH_NS + self.shift + first_ns)], afresh=True)
        )

        tags = (reports.times_ns - EPOCH_NS - self.shift) / 1e9
        assert tags[0] <= start + 1 / self.rate
        assert tags[-1] >= end - 1 / self.rate
        assert np.allclose(np.diff(tags), 1 / self.rate)
        assert not (reports.stat & 0xE000).any()
        phasor, freq, rocof = truth(tags)
        measured = reports.phasors / shifts.T
        positive = measured.mean(axis=1)
        tve = 100 * np.abs(np.column_stack([measured, positive]).T / phasor - 1).max(axis=0)
        return Errors(tags, positive, tve, np.abs(reports.freq - freq), np.abs(reports.rocof - rocof))

    def steady(self, offset=0.0, magnitude=1.0, angle=0.3):
        return lambda t: (magnitude * np.exp(1j * (2 * np.pi * offset * t + angle)), self.f0 + offset, 0.0)

    def frequency(self):
        offsets = np.linspace(-self.span, self.span, round(20 * self.span) + 1)
        return shares(
            [self.run(self.steady(offset)) for offset in offsets], 1, 0.005, 0.4 if self.is_p else 0.1
        )

    def magnitude(self):
        return shares([self.run(self.steady(magnitude=size / 10)) for size in range(1, 21)], 1)

    def angle(self):
        return shares([self.run(self.steady(angle=angle)) for angle in np.linspace(-np.pi, np.pi, 13)], 1)

    def harmonics(self):
        size = 0.01 if self.is_p else 0.1
        orders = [order for order in range(2, 51) if order * self.f0 <= 0.45 * self.sample_rate]
        runs = [
            self.run(self.steady(), end=self.seconds / 4, interference=(size, order * self.f0, order, phase))
            for order in orders
            for phase in (0.0, 1.6)
        ]
        if self.is_p:
            return shares(runs, 1, 0.005, 0.4)
        return shares(runs, 1, 0.025 if self.rate > 20 else 0.005)

    def out_of_band(self):
        edge = self.rate / 2
        distances = np.concatenate([edge + np.arange(0, 2, 0.1), np.arange(edge + 2, self.f0 + 0.5, 1.0)])
        tones = [
            tone for tone in (*(self.f0 - distances), *(self.f0 + distances)) if 10 <= tone <= 2 * self.f0
        ]
        swing = min(self.rate / 20, 5)
        runs = [
            self.run(self.steady(offset), interference=(0.1, tone, 1, phase))
            for offset in (-swing, 0, swing)
            for tone in tones
            for phase in ((0.0, 0.8, 1.6, 2.4) if abs(abs(tone - self.f0) - edge) < 0.25 else (0.0,))
        ]
        return shares(runs, 1.3, 0.01)

    def modulation(self):
        def modulated(speed, kx, ka):
            def truth(t):
                turn = 2 * np.pi * speed * t
                phasor = (1 + kx * np.cos(turn)) * np.exp(1j * ka * np.cos(turn - np.pi))
                rocof = -2 * np.pi * ka * speed**2 * np.cos(turn - np.pi)
                return phasor, self.f0 - ka * speed * np.sin(turn - np.pi), rocof

            return truth

        fastest = min(self.rate / 10, 2) if self.is_p else self.span
        runs = [
            self.run(modulated(speed, *depths), end=max(2 / speed, self.seconds))
            for speed in (*np.arange(0.1, fastest, 0.2), fastest)
            for depths in ((0.1, 0), (0, 0.1))
        ]
        return shares(runs, 3, *MODULATION_LIMITS[self.estimator][min(self.rate, 25)])

    def ramp(self):
        span = 7 / 3 if self.rate == 12 and not self.is_p else self.span
        excluded = (2 if self.is_p else 7) / min(self.rate, self.f0)
        runs = []
        for sign in (1, -1):

            def truth(t, sign=sign):
                held = np.clip(t, -span, span)
                angle = sign * np.pi * (2 * held * t - held**2)
                return np.exp(1j * angle), self.f0 + sign * held, sign * (np.abs(t) < span)

            errors = self.run(truth, -span, span)
            kept = np.abs(errors.time) < span - excluded - 1e-9
            runs.append(Errors(*(column[kept] for column in vars(errors).values())))
        return shares(runs, 1, 0.01, 0.4 if self.is_p else 0.2)

    def steps(self):
        slowest = min(self.rate, self.f0)
        limits = np.array((2, 4.5, 6)) / self.f0 if self.is_p else np.array((7, 14, 14)) / slowest
        results = []
        for after in (1.1, 0.9, np.exp(1j * np.radians(10)), np.exp(-1j * np.radians(10))):
            errors = self._equivalent_time_step(after)
            measure = np.angle if np.iscomplex(after) else np.abs
            progress = (measure(errors.phasor) - measure(1)) / (measure(after) - measure(1))
            results.append(
                {
                    "TVE response": response_time(errors.time, errors.tve, 1) / limits[0],
                    "FE response": response_time(errors.time, errors.fe, 0.005) / limits[1],
                    "RFE response": response_time(errors.time, errors.rfe, 0.4 if self.is_p else 0.1)
                    / limits[2],
                    "delay": max(abs(errors.time[progress >= 0.5][0]), abs(errors.time[progress < 0.5][-1]))
                    * (4 * self.rate),
                    "overshoot": max(progress.max() - 1, -progress.min()) / (0.05 if self.is_p else 0.1),
                }
            )
        return {name: max(result[name] for result in results) for name in results[0]}

    def _equivalent_time_step(self, after):
        repeats = max(20, 1000 // self.rate)
        reach = self.margin + 2 / self.rate
        runs = []
        for moment in np.arange(repeats) / (repeats * self.rate):
            errors = self.run(lambda t, at=moment: (np.where(t >= at, after, 1), self.f0, 0.0), -reach, reach)
            errors.time = errors.time - moment
            runs.append(errors)
        columns = [np.concatenate(parts) for parts in zip(*(vars(run).values() for run in runs), strict=True)]
        return Errors(*(column[np.argsort(columns[0])] for column in columns))

    def latency(self):
        """Feed one sample at a time and see how far past its tag each report comes out."""
        self.pipeline.process(Block(0, np.zeros((self.phases, 1)), [Mark(0, EPOCH_NS + 12_345)]))
        delays, sample = [], 1
        while len(delays) < 10:
            reports = self.pipeline.process(Block(sample, np.zeros((self.phases, 1))))
            if reports:
                delays.append(sample / self.sample_rate - (reports.times_ns[0] - EPOCH_NS - 12_345) / 1e9)
            sample += 1
        return {"look-ahead": max(delays) * self.rate / (2 if self.is_p else 7)}

    def everything(self):
        tests = [self.frequency, self.magnitude, self.angle, self.harmonics, self.modulation, self.ramp]
        tests += [self.steps, self.latency] + ([] if self.is_p else [self.out_of_band])
        return {f"{test.__name__} {name}": share for test in tests for name, share in test().items()}


def shares(runs, *limits):
    return {
        name.upper(): float(np.max([getattr(run, name).max() for run in runs])) / limit
        for name, limit in zip(("tve", "fe", "rfe"), limits, strict=False)
    }


def response_time(time, error, limit):
    """From the last report within the limit before the step to the first one after it: never too short."""
    outside = np.flatnonzero(~(error <= limit))
    return time[outside[-1] + 1] - time[outside[0] - 1] if len(outside) else 0.0
