"""`pmud probe`: listens for a few seconds, and says what a commissioning engineer should know."""

import asyncio
import math
import time

import numpy as np
from numpy.typing import NDArray

from c37118 import Stat
from pmud.clocks.base import LOCK_LIMIT_NS
from pmud.estimators.base import Floats
from pmud.instrument import Instrument
from pmud.pipeline import Reports, join_reports
from pmud.probe_pulses import PulseSurvey
from pmud.settings import Settings
from pmud.sources.base import FAINT, Block, Channel, Group
from pmud.sources.iio import IioSettings
from pmud.sources.rate_meter import RateMeter
from pmud.wiring import INVERTED_PULSE
from synchrod.text import describe_duration, printable

_THIRD_TURN = np.exp(2j * np.pi / 3)
_LEAST_ADVANCE = 0.1  # degrees by AC coupling that are worth correcting
_SAME_SIGNAL = np.radians(15)  # inputs whose angles are all closer than this may share one signal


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
        self._meter = RateMeter(self._info.sample_rate)
        self._survey = PulseSurvey(self._info.sample_rate, self._instrument.clock)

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
            self._meter.note(block.first + block.samples.shape[1], time.monotonic(), block.afresh)
            if self._settings.clock.pps_channel:
                self._survey.note(block, self._instrument.source.pulse_line)

    def _judge(self) -> None:
        instrument = self._instrument
        self.lines.append(f"source: {self._settings.source.describe(self._settings.pmu.nominal)}")
        self._info = instrument.source.info  # with the ranges that the device has told
        self._judge_setup()
        reports = join_reports(self._reports)
        if instrument.source_problem or not self._levels.seen or reports is None:
            self.findings.append(f"the source is down: {instrument.source_problem or 'no samples came'}")
            if reason := self._clock_reason():
                self.findings.append(f"the clock is not locked: {reason}")
            return
        is_locked = not reports.stat[-1] & Stat.SYNC_LOST
        self._judge_sample_rate(is_locked)
        self._judge_clock(is_locked)
        self._judge_stamps()
        self._judge_coupling()
        self._judge_losses()
        present = reports.stat & Stat.VALIDITY != Stat.ABSENT
        if not present.any():
            self.findings.append("every report is absent: the samples have too many gaps")
            return
        phasors = reports.phasors[present]
        self._judge_frequency(reports.freq[present])
        self._judge_channels(phasors)
        self._judge_skew(phasors)
        for group in self._info.groups:
            self._judge_group(group, phasors)

    def _judge_setup(self) -> None:
        """Show what the device has said of itself, and what it cannot say."""
        instrument = self._instrument
        if instrument.device is None:
            return
        setup = instrument.device.setup
        self.lines += setup.facts
        self.findings += setup.doubts
        skews = ", ".join(
            f"{c.name} {1e6 * c.skew:.1f} µs" for c in instrument.device.info.channels if c.skew
        )
        if skews:
            use = "not used, as skew_us is set" if instrument.source.has_own_skews else "corrected"
            self.lines.append(f"skew by the device, {use}: {skews}")
        for unknown in instrument.unknowns:
            if unknown.error_ns > LOCK_LIMIT_NS / 2:
                self.findings.append(unknown.advice)
            elif unknown.error_ns:
                self.lines.append(f"in the time error: {unknown.advice}")
        if setup.untimed and not self._info.has_pulses:
            self.findings.append(setup.untimed)

    def _clock_reason(self) -> str:
        """Return why the clock itself is not locked, or an empty text if it is locked or not used."""
        state = self._instrument.clock.state()
        return "" if state.locked or self._info.has_own_time else state.reason

    def _judge_sample_rate(self, is_locked: bool) -> None:
        instrument = self._instrument
        claimed = self._info.sample_rate
        rough, _ = self._meter.measure()
        if is_locked or instrument.pipeline.tagging_error_ns < 1e5:
            rate = instrument.pipeline.timing.timebase.rate
            self.lines.append(
                f"sample rate: {rate:.3f}/s, {(rate / claimed - 1) * 1e6:+.1f} ppm from the setting"
            )
        else:
            self.lines.append(f"sample rate: about {rough:.0f}/s, judged by arrival alone")
        if not is_locked and (complaint := self._meter.complaint()):
            self.findings.append(complaint)

    def _judge_clock(self, is_locked: bool) -> None:
        instrument = self._instrument
        error_ns = instrument.time_error_ns()
        pulses = instrument.pulse_counts()
        bound = f"within {describe_duration(error_ns / 1e9)}" if math.isfinite(error_ns) else "error unknown"
        seen = ""
        if any(pulses.values()):
            seen = f"; {pulses['pulses']} pulses used, {pulses['pulses_rejected']} rejected"
        self.lines.append(f"clock: {'locked' if is_locked else 'not locked'}, {bound}{seen}")
        why = "" if is_locked else instrument.why_unlocked()
        if not is_locked and why not in self.findings:
            self.findings.append(f"the clock is not locked: {why}")
        reason = self._clock_reason()
        if reason not in why:  # a PPS channel needs the clock only to name the seconds
            self.lines.append(f"the clock by itself is not locked: {reason}")
        low, high, duty = instrument.source.edges.levels()
        if math.isfinite(duty):
            self.lines.append(f"PPS: {high - low:.4g} high, active for {duty:.0%} of the time")
        if instrument.source.pulse_looks_inverted:
            self.findings.append(f"{INVERTED_PULSE} (see pps_edge)")
        if pulses["pulses_rejected"]:
            self.findings.append("some PPS pulses were rejected; look for noise on that line")

    def _judge_stamps(self) -> None:
        """Measure an IIO driver's stamp delay against the PPS channel, and compare it with the setting."""
        source = self._settings.source
        if not isinstance(source, IioSettings) or not self._settings.clock.pps_channel:
            return
        if not any(self._instrument.pulse_counts().values()) or self._survey.has_coarse_marks:
            return
        measured = self._survey.mark_delay()
        if measured is None:
            self.lines.append("stamp delay: not measured; that takes a clock that is locked by itself")
            return
        # The marks have the present setting taken off already.
        delay_us = source.stamp_delay_us + measured.delay_ns / 1000
        error_us = measured.error_ns / 1000
        advice = f"stamp_delay_us = {max(delay_us, 0):.1f}"
        self.lines.append(f"stamp delay: measured to {error_us:.1f} µs; to time by the stamps, set {advice}")
        if source.knows_stamp_delay and abs(measured.delay_ns) / 1000 > source.stamp_error_us + error_us:
            self.findings.append(f"the stamps' delay is not {source.stamp_delay_us:g} µs; set {advice}")

    def _judge_coupling(self) -> None:
        """Measure AC coupling by how the PPS pulse sags, and say which angle corrects it."""
        corner = self._survey.corner()
        if corner is None:
            return
        advance = math.degrees(math.atan(corner / self._settings.pmu.nominal))
        if advance < _LEAST_ADVANCE:
            if any(unknown.key == "angle" for unknown in self._instrument.unknowns):
                self.lines.append(
                    "the PPS pulse does not sag, so its input is DC coupled: set [source] dc_coupled = true"
                )
            return
        text = (
            f"the PPS input is AC coupled, with a corner near {corner:.2f} Hz; "
            f"each [[channel]] on such an input needs angle = {-advance:.2f}"
        )
        if all(channel.turn for channel in self._info.channels if channel.role == "phasor"):
            self.lines.append(text)
        else:
            self.findings.append(text)

    def _judge_skew(self, phasors: NDArray[np.complex128]) -> None:
        """Show the skew between the channels, if they all seem to carry one signal."""
        products = np.nansum(phasors * np.conj(phasors[:, :1]), axis=0)
        angles = np.angle(products)
        if len(products) < 2 or not products.all() or np.abs(angles).max() > _SAME_SIGNAL:
            return
        micros = 1e6 * angles / (2 * np.pi * self._settings.pmu.nominal)
        measured = [channel for channel in self._info.channels if channel.role == "phasor"]
        micros += [1e6 * (channel.skew - measured[0].skew) for channel in measured]  # corrected already
        skews = ", ".join(f"{c.name} {skew:.1f}" for c, skew in zip(measured, micros, strict=True))
        self.lines.append(f"if one signal is on all inputs, their skews in µs are: {skews}")
        self.lines.append("for skew_us, subtract from each the skew of the input that will carry the PPS")

    def _judge_losses(self) -> None:
        instrument = self._instrument
        if lost := instrument.pipeline.samples_lost:
            finding = f"{lost} samples were lost"
            if instrument.device and instrument.device.setup.against_losses:
                finding += f"; {instrument.device.setup.against_losses}"
            self.findings.append(finding)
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
