"""`pmud probe`: listens for a few seconds, and says what a commissioning engineer should know."""

import asyncio
import math
import time

import numpy as np
from numpy.typing import NDArray

from c37118 import Stat
from pmud.estimators.base import Floats
from pmud.instrument import Instrument
from pmud.pipeline import Reports, join_reports
from pmud.settings import Settings
from pmud.sources.base import FAINT, Block, Channel, Group
from pmud.wiring import INVERTED_PULSE
from synchrod.text import describe_duration, printable

_THIRD_TURN = np.exp(2j * np.pi / 3)


class _Levels:
    """Running statistics of each channel's samples: sums for the mean and RMS, and the extremes."""

    def __init__(self, channels: int) -> None:
        self.count, self.weight, self.total, self.squares, self.at_extreme = np.zeros((5, channels))
        self.low = np.full(channels, np.inf)
        self.high = np.full(channels, -np.inf)
        self.seen = 0

    def add(self, samples: Floats, expected: float) -> None:
        """Take more samples. Sums are tapered over `expected` samples, so a partial cycle does no harm."""
        taper = (
            1e-9 + np.sin(np.pi * np.minimum((self.seen + np.arange(samples.shape[1])) / expected, 1)) ** 2
        )
        self.seen += samples.shape[1]
        self.count += np.isfinite(samples).sum(axis=1)
        self.weight += np.isfinite(samples) @ taper
        self.total += np.nan_to_num(samples) @ taper
        self.squares += np.nan_to_num(samples) ** 2 @ taper
        low = np.fmin(self.low, np.fmin.reduce(samples, axis=1))
        high = np.fmax(self.high, np.fmax.reduce(samples, axis=1))
        # Repeated samples at an extreme show clipping, even where the span is not known.
        self.at_extreme[(low < self.low) | (high > self.high)] = 0
        self.low, self.high = low, high
        is_extreme = (samples == low[:, np.newaxis]) | (samples == high[:, np.newaxis])
        self.at_extreme += (is_extreme[:, 1:] & (samples[:, 1:] == samples[:, :-1])).sum(axis=1)


class Probe:
    """One probe of a source and its clock. `lines` say what was measured, and `findings` what looks wrong."""

    def __init__(self, settings: Settings) -> None:
        self.lines: list[str] = []
        self.findings: list[str] = []
        self._settings = settings
        self._instrument = Instrument(settings)
        self._info = self._instrument.source.info
        self._levels = _Levels(len(self._info.channels))
        self._reports: list[Reports] = []
        self._ends: list[tuple[int, float]] = []  # of each block: sample number and arrival

    async def listen(self, seconds: float) -> None:
        """Acquire for so many seconds, fill in `lines` and `findings`, and close the source."""
        clock = asyncio.create_task(self._instrument.clock.run())
        try:
            await asyncio.to_thread(self._collect, seconds)
            self._judge()
        finally:
            clock.cancel()
            self._instrument.source.close()

    def _collect(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            block = self._instrument.read()
            if block is None:
                return
            self._note(block, seconds)
            if reports := self._instrument.process(block):
                self._reports.append(reports)

    def _note(self, block: Block, seconds: float) -> None:
        if block.samples.shape[1]:
            self._levels.add(block.samples, seconds * self._info.sample_rate)
            if block.afresh:
                self._ends = []
            self._ends.append((block.first + block.samples.shape[1], time.monotonic()))

    def _judge(self) -> None:
        instrument = self._instrument
        self.lines.append(f"source: {self._settings.source.describe(self._settings.pmu.nominal)}")
        reports = join_reports(self._reports)
        if instrument.source_problem or not self._levels.seen or reports is None:
            self.findings.append(f"the source is down: {instrument.source_problem or 'no samples came'}")
            return
        is_locked = not reports.stat[-1] & Stat.SYNC_LOST
        self._judge_sample_rate(is_locked)
        self._judge_clock(is_locked)
        self._judge_losses()
        present = reports.stat & Stat.VALIDITY != Stat.ABSENT
        if not present.any():
            self.findings.append("every report is absent: the samples have too many gaps")
            return
        phasors = reports.phasors[present]
        self._judge_frequency(reports.freq[present])
        self._judge_channels(phasors)
        for group in self._info.groups:
            self._judge_group(group, phasors)

    def _judge_sample_rate(self, is_locked: bool) -> None:
        instrument = self._instrument
        claimed = self._info.sample_rate
        samples, arrivals = np.array(self._ends, float).T
        rough = float(np.polyfit(arrivals - arrivals[0], samples, 1)[0]) if len(samples) > 10 else claimed
        if is_locked or instrument.pipeline.tagging_error_ns < 1e5:
            rate = instrument.pipeline.timing.timebase.rate
            self.lines.append(
                f"sample rate: {rate:.3f}/s, {(rate / claimed - 1) * 1e6:+.1f} ppm from the setting"
            )
        else:
            self.lines.append(f"sample rate: about {rough:.0f}/s, judged by arrival alone")
        if not is_locked and abs(rough / claimed - 1) > 0.02:
            self.findings.append(f"samples come at about {rough:.0f}/s, but sample_rate says {claimed:g}")

    def _judge_clock(self, is_locked: bool) -> None:
        instrument = self._instrument
        error_ns = instrument.time_error_ns()
        pulses = instrument.pulse_counts()
        bound = f"within {describe_duration(error_ns / 1e9)}" if math.isfinite(error_ns) else "error unknown"
        seen = ""
        if any(pulses.values()):
            seen = f"; {pulses['pulses']} pulses used, {pulses['pulses_rejected']} rejected"
        self.lines.append(f"clock: {'locked' if is_locked else 'not locked'}, {bound}{seen}")
        if not is_locked:
            self.findings.append(f"the clock is not locked: {instrument.why_unlocked()}")
        low, high, duty = instrument.source.edges.levels()
        if math.isfinite(duty):
            self.lines.append(f"PPS: {high - low:.4g} high, active for {duty:.0%} of the time")
        if instrument.source.pulse_looks_inverted:
            self.findings.append(f"{INVERTED_PULSE} (see pps_edge)")
        if pulses["pulses_rejected"]:
            self.findings.append("some PPS pulses were rejected; look for noise on that line")

    def _judge_losses(self) -> None:
        instrument = self._instrument
        if lost := instrument.pipeline.samples_lost:
            self.findings.append(f"{lost} samples were lost")
        if instrument.device and instrument.device.outages:
            self.findings.append(f"the source went down {instrument.device.outages} time(s)")

    def _judge_frequency(self, freq: Floats) -> None:
        nominal = self._settings.pmu.nominal
        if np.isnan(freq).mean() > 0.5:
            self.findings.append(f"no channel has a clean signal near {nominal} Hz; is nominal right?")
            return
        typical = float(np.nanmedian(freq))
        self.lines.append(f"frequency: {typical:.4f} Hz, scatter {1000 * np.nanstd(freq):.2f} mHz")
        if abs(typical - nominal) > 2:
            self.findings.append(f"the frequency is far from {nominal} Hz; check nominal and sample_rate")

    def _judge_channels(self, phasors: NDArray[np.complex128]) -> None:
        levels = self._levels
        # Angles are shown against the first channel that has a signal.
        reference = int(np.argmax(np.nanmedian(np.abs(np.nan_to_num(phasors)), axis=0) > 0))
        self.lines += [
            "",
            f"{'channel':16} {'RMS':>11} {'angle':>8} {'DC':>10} {'peak':>11} {'of span':>8} {'rest':>7}",
        ]
        for row, channel in enumerate(self._info.channels):
            if levels.count[row] < levels.seen:
                self.findings.append(
                    f"{channel.name}: {1 - levels.count[row] / levels.seen:.1%} of its samples are invalid"
                )
            if not levels.count[row]:
                continue
            mean = levels.total[row] / levels.weight[row]
            peak = max(-levels.low[row], levels.high[row])
            if channel.role != "phasor":
                self.lines.append(f"{channel.name:16} {channel.role:>11} {'':8} {mean:10.4g} {peak:11.5g}")
                continue
            own = np.nan_to_num(phasors[:, row])
            rms = float(np.median(np.abs(own)))
            angle = np.angle(np.nansum(own * np.conj(phasors[:, reference])), deg=True)
            rest = math.sqrt(
                max(0.0, levels.squares[row] / levels.weight[row] - mean**2 - np.mean(np.abs(own) ** 2))
            )
            used = (
                f"{(levels.high[row] - levels.low[row]) / np.ptp(channel.span):.0%}" if channel.span else "-"
            )
            rest_text = f"{rest / rms:.1%}" if rest < 10 * rms else "-"
            self.lines.append(
                f"{channel.name:16} {rms:11.5g} {angle:+7.1f}° {mean:10.3g} "
                f"{peak:11.5g} {used:>8} {rest_text:>7}"
            )
            if finding := self._channel_finding(channel, row, rms, rest, mean):
                self.findings.append(f"{channel.name}: {finding}")
        self.lines.append("")

    def _channel_finding(self, channel: Channel, row: int, rms: float, rest: float, mean: float) -> str:
        """Return what looks wrong with a channel. `rest` is the RMS of all but its fundamental and DC."""
        levels, span = self._levels, channel.span
        if rms <= (FAINT * np.ptp(span) if span else 0) or rest > 2 * rms or rms < 1e-4 * abs(mean):
            return "there is no signal on it, or next to none"
        at_rail = span and channel.clips and (levels.low[row] <= span[0] or levels.high[row] >= span[1])
        if at_rail or levels.at_extreme[row] > 0.06 * levels.count[row]:
            return "it is clipped; lower its gain or widen its range"
        if span and channel.clips and levels.high[row] - levels.low[row] > 0.9 * np.ptp(span):
            return "it uses over 90 % of its span, so a swell or a fault would clip"
        if not channel.is_current and rest > 0.15 * rms:
            return "it is heavily distorted or noisy for a voltage"
        return ""

    def _judge_group(self, group: Group, phasors: NDArray[np.complex128]) -> None:
        """Find the phase order, and any inverted phase, by trying which of them fits the angles best."""
        names = [self._info.channels[row].name for row in group.phases]
        three = np.nan_to_num(phasors[:, group.phases])
        sizes = np.median(np.abs(three), axis=0)
        if sizes.min() <= 0.05 * sizes.max():
            self.lines.append(f"{group.name}: phase order unknown, as a phase has no signal")
            return

        def unbalance(signs: Floats, order: list[int]) -> float:
            """Return how far the angles alone are from a balanced set in this order; 0 is a perfect fit."""
            units = np.exp(1j * np.angle(three * signs))[:, order]
            return float(1 - np.median(np.abs(units @ _THIRD_TURN ** np.arange(3))) / 3)

        tries = [(flipped, order) for flipped in (None, 0, 1, 2) for order in ([0, 1, 2], [0, 2, 1])]
        misfits = [unbalance(np.where(np.arange(3) == flipped, -1.0, 1.0), order) for flipped, order in tries]
        flipped, order = tries[int(np.argmin(misfits))]
        positive, negative = (np.median(np.abs(three @ _THIRD_TURN ** (k * np.arange(3)))) for k in (1, 2))
        if min(misfits) > 0.08:
            self.findings.append(
                f"{group.name}: {', '.join(names)} are not 120° apart; are they three different phases?"
            )
            return
        is_abc = order == [0, 1, 2]
        line = f"{group.name}: phase order {'ABC' if is_abc else 'ACB'}"
        is_right = flipped is None and is_abc
        self.lines.append(f"{line}, unbalance {negative / positive:.2%}" if is_right else line)
        if not is_abc:
            self.findings.append(
                f"{group.name}: the phase order is reversed; {names[1]} and {names[2]} may be swapped"
            )
        if flipped is not None:
            self.findings.append(f"{names[flipped]}: its polarity is opposite to the other two phases'")
        if sizes.max() > 1.1 * sizes.min() and not self._info.channels[group.phases[0]].is_current:
            self.findings.append(f"{group.name}: the magnitudes differ by over 10 %; check the ratios")


def probe(settings: Settings, seconds: float) -> bool:
    """Listen for so many seconds, print the result, and return whether all looks right."""
    result = Probe(settings)
    asyncio.run(result.listen(seconds))
    if result.findings:
        verdict = ["Looks wrong:", *(f"- {text}" for text in result.findings)]
    else:
        verdict = ["Nothing looks wrong."]
    print(*map(printable, [*result.lines, "", *verdict]), sep="\n")
    return not result.findings
