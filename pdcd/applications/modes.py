"""Each window's dominant mode and its shape, and an alarm when consecutive windows agree on poor damping."""

import itertools
import math
from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from c37118.layout import Values
from pdcd.applications.ambient import Ambient
from pdcd.applications.backlog import Backlog
from pdcd.applications.findings import Notify, TimeText
from pdcd.applications.fitting import Fit, detrended, fit_residues, low_pass, onset, pencil, prony
from pdcd.model.records import Record
from pdcd.model.signals import SignalList, UnknownSignal
from pdcd.model.table import PhasorTable
from pdcd.settings.applications import ModeSettings

_MOST_POINTS = 400  # in a fit; more only cost time
_LEAST_POINTS = 10
_MOST_MISSING = 0.05  # of a window
_LONGEST_HOLE = 0.1  # s
_AGREEMENT = 0.04  # Hz, or that share of the frequency
_OTHERS_LISTED = 3
_LEAST_CYCLES = 1.8  # in a window; less may be a trend
_LEAST_SHARE = 0.2  # of a window's energy
_ONSET_GAIN_DB = 6.0
_PERSISTENT = 8  # times as many windows, for a mode that is no larger than usual
_LARGE = 4.0  # times the least amplitude: unusual, where nothing is known to be usual
#: What an alarm takes from its best-fitting window.
_OF_BEST_FIT = ("frequency", "damping_percent", "amplitude", "snr_db", "column", "shape")
#: The least amplitude worth an alarm, by the end of a column's name. Magnitudes: a share of their mean.
_NOTABLE = {"freq": 0.002, "rocof": 0.01, "ang": 0.1, "mag": 5e-4}


class ModeMonitor:
    _time_text: TimeText

    def __init__(self, settings: ModeSettings, rate: int, notify: Notify) -> None:
        self.settings, self._notify, self._rate = settings, notify, rate
        self._length = round(settings.window_s * rate)
        self._step = max(1, round((settings.step_s or settings.window_s) * rate))
        # Thinning stops at 2.5 points to the band's fastest period.
        self._thinning = max(
            1, min(math.ceil(self._length / _MOST_POINTS), int(rate / (2.5 * settings.band_hz[1])))
        )
        self._backlog = Backlog(self._length, self._step, from_first_row=True)
        self._taps = low_pass(rate, self._thinning, settings.band_hz[1], self._length // 4)
        points = (self._length - len(self._taps)) // self._thinning + 1
        self._hertz = np.fft.rfftfreq(2 * max(1, points), self._thinning / rate)
        self._ambient = Ambient(len(self._hertz), min(1.0, self._step / self._length))
        self.on_window: Callable[[Record], None] = lambda _: None
        self.problem = ""
        self.windows = self.skipped = self._alarms = 0
        self._latest: Record | None = None
        self._agreeing: list[Record] = []
        self._alarm: Record | None = None
        self._misses = 0

    def follow(self, signals: SignalList) -> None:
        columns, self.problem = dict[str, int](), ""
        for name in self.settings.columns:
            try:
                signal = signals.find(name)
                columns[signal.name] = signal.column
            except UnknownSignal as error:
                self.problem = str(error)
        if not self.settings.columns:
            columns = {
                f"{m.label}.freq": spans.freq.start
                for m, spans in zip(signals.pmus, signals.spans, strict=True)
            }
        if self._length < _LEAST_POINTS:
            self.problem, columns = f"a window must hold {_LEAST_POINTS} frames or more", {}
        self._names = list(columns)
        self._ambient.follow(self._names)
        self._backlog.follow(signals, self._names, list(columns.values()))

    def feed(self, table: PhasorTable) -> None:
        self._time_text = table.time_text
        for end, window in self._backlog.add(table):
            if self._backlog.is_new:
                self.finish()
            self._backlog.is_new = False
            record = self._analyse(end, window)
            self.windows += 1
            self.skipped += record is None
            self._follow_alarm(record)
            self._latest = record
            if record:
                self.on_window(record)

    def _analyse(self, end: int, window: Values) -> Record | None:
        names, raw = self._prepared(window)
        if not names:
            return None
        means, rate = raw.mean(axis=0), self._rate / self._thinning
        signals = detrended(raw)
        is_size = np.array([name.endswith(".mag") for name in names])
        scales = np.array([_NOTABLE.get(name.rpartition(".")[2], 1e-300) for name in names]) * np.where(
            is_size, means, 1
        )
        tapered = signals / np.maximum(scales, 1e-9) * np.hanning(len(signals))[:, np.newaxis]
        powers = np.abs(np.fft.rfft(tapered, 2 * len(signals), axis=0)) ** 2
        excesses = self._ambient.excesses(names, powers)
        lead = self._clearest(powers, excesses)
        if not self._alarm:
            self._ambient.learn(names, powers)
        if np.ptp(signals[:, lead]) <= 1e-12 * abs(means[lead]):
            return None
        order = [lead, *(place for place in range(len(names)) if place != lead)]
        fit, first, is_whole = self._fitted(raw[:, order], rate)
        points = len(signals) - first
        if not (modes := self._ranked(fit, points / rate, names[lead].endswith(".ang"))):
            return None
        shape, hertz = fit.residues[modes[0]] / fit.residues[modes[0], 0], fit.frequencies[modes[0]]
        least = scales[lead] if self.settings.min_amplitude is None else self.settings.min_amplitude
        typical = 2 * math.sqrt(fit.energies[modes[0]] / points)
        excess = excesses[np.abs(self._hertz - hertz).argmin(), lead]
        is_unusual = typical >= _LARGE * least if np.isnan(excess) else excess > 1
        is_clear = (
            is_whole and hertz * points / rate >= _LEAST_CYCLES and fit.snr_db >= self.settings.min_snr_db
        )
        is_clear = is_clear and (excess > 1 or 2 * fit.energies[modes[0]] >= _LEAST_SHARE * fit.energy)
        return {
            "start": self._time_text(end - self._length),
            "end": self._time_text(end),
            **self._described(fit, modes[0]),
            "column": names[lead],
            "snr_db": fit.snr_db,
            "credible": bool(is_clear and typical >= least),
            "unusual": bool(is_unusual or self.settings.min_amplitude is not None),
            "onset": self._time_text(end - self._length + first * self._thinning) if first else None,
            "alarm": False,
            "shape": [
                {"column": names[place], "size": float(abs(ratio)), "angle": float(np.angle(ratio, deg=True))}
                for place, ratio in sorted(zip(order, shape.tolist(), strict=True))
            ],
            "others": [self._described(fit, mode) for mode in modes[1 : 1 + _OTHERS_LISTED]],
        }

    def _fitted(self, signals: Values, rate: float) -> tuple[Fit, int, bool]:
        """The fit, its first point, and whether it can be right: quiet before a ring-down reads as growth."""

        def fitted(own: Values) -> Fit:
            own, method = detrended(own), pencil if self.settings.method == "pencil" else prony
            return fit_residues(method(own[:, 0], self.settings.order), own, rate)

        whole, first = fitted(signals), onset(signals[:, 0])
        if len(signals) - first < max(_LEAST_POINTS, len(signals) / 5):
            return whole, 0, not first
        if first and (late := fitted(signals[first:])).snr_db > whole.snr_db + _ONSET_GAIN_DB:
            return late, first, True
        return whole, 0, True

    def _ranked(self, fit: Fit, seconds: float, is_angle: bool) -> list[int]:
        """An angle wanders with the frequency, so there a mode above the noise goes before a slow one."""
        modes, noise = fit.within(*self.settings.band_hz), fit.energy * 10 ** (-fit.snr_db / 10)
        is_real = (fit.frequencies * seconds >= _LEAST_CYCLES) & (
            fit.energies > max(5 * noise, 1e-5 * fit.energy)
        )
        return sorted(modes, key=lambda mode: is_angle and not is_real[mode])

    def _described(self, fit: Fit, mode: int) -> Record:
        """The amplitude is the peak value at the fit's start, freed of the filter's gain."""
        gain = abs(np.exp(fit.poles[mode] * np.arange(len(self._taps)) / self._rate) @ self._taps)
        return {
            "frequency": float(fit.frequencies[mode]),
            "damping_percent": float(fit.damping_percent[mode]),
            "amplitude": float(2 * abs(fit.residues[mode, 0]) / gain),
        }

    def _prepared(self, window: Values) -> tuple[list[str], Values]:
        """The columns that were measured nearly throughout, thinned. Angles are unwrapped, in degrees."""
        names, columns, time = [], [], np.arange(len(window))
        for name, values in zip(self._names, window.T, strict=True):
            known = np.flatnonzero(~np.isnan(values))
            holes = np.diff(known, prepend=-1, append=len(values)) - 1
            if holes.sum() <= _MOST_MISSING * len(values) and holes.max() <= max(
                1, _LONGEST_HOLE * self._rate
            ):
                own = np.degrees(np.unwrap(values[known])) if name.endswith(".ang") else values[known]
                names.append(name)
                columns.append(np.interp(time, known, own) if holes.any() else own)
        signals = np.array(columns).reshape(len(names), len(window)).T
        if len(angles := [place for place, name in enumerate(names) if name.endswith(".ang")]) > 1:
            signals[:, angles] -= signals[:, angles].mean(axis=1, keepdims=True)
        return names, sliding_window_view(signals, len(self._taps), axis=0)[:: self._thinning] @ self._taps

    def _clearest(self, powers: Values, excesses: Values) -> int:
        """The highest and narrowest peak in the band, among the unusual if any are. A glitch is broad."""
        hertz, (low, high) = self._hertz, self.settings.band_hz
        band = (hertz >= low) & (hertz <= high)
        peaks = powers[band].max(axis=0, initial=0)
        narrowness = peaks / np.maximum(powers.sum(axis=0), 1e-300)
        is_new = ((excesses > 1) & (powers > peaks / 2))[band].any(axis=0) & (narrowness > 0.05)
        return int((peaks * narrowness**4 * (is_new if is_new.any() else 1)).argmax())

    def _follow_alarm(self, record: Record | None) -> None:
        """Overlapping windows share their noise, so it takes as many as cover `confirm` separate ones."""
        needed = 1 + math.ceil((self.settings.confirm - 1) * max(1, self._length / self._step))
        is_poor = bool(
            record and record["credible"] and record["damping_percent"] < self.settings.alarm_damping
        )
        if self._alarm:
            lasts = bool(record and is_poor and _agree(record, self._alarm))
            self._misses = 0 if lasts else self._misses + 1
            if record and lasts:
                record["alarm"], self._last_poor = True, record["end"]
                self._alarm["least_damping_percent"] = min(
                    self._alarm["least_damping_percent"], record["damping_percent"]
                )
                if record["snr_db"] > self._alarm["snr_db"]:
                    self._alarm |= {key: record[key] for key in _OF_BEST_FIT}
            elif self._misses >= needed:
                self.finish()
        if not (record and is_poor):
            self._agreeing = []
            return
        kept = itertools.takewhile(lambda earlier: _agree(earlier, record), reversed(self._agreeing))
        self._agreeing = [*reversed(list(kept)), record][-_PERSISTENT * needed :]
        is_unusual = any(each["unusual"] for each in self._agreeing)
        if not self._alarm and len(self._agreeing) >= needed * (1 if is_unusual else _PERSISTENT):
            record["alarm"], self._last_poor, self._misses = True, record["end"], 0
            self._alarms += 1
            self._alarm = {
                "type": "oscillation",
                "state": "started",
                "start": self._agreeing[0]["start"],
                "end": None,
            }
            self._alarm |= {key: record[key] for key in _OF_BEST_FIT}
            self._alarm["least_damping_percent"] = min(each["damping_percent"] for each in self._agreeing)
            self._notify(dict(self._alarm))

    def finish(self) -> None:
        if self._alarm:
            self._notify(self._alarm | {"state": "ended", "end": self._last_poor})
        self._alarm, self._agreeing = None, []

    def status(self) -> Record:
        credible = self._latest if self._latest and self._latest["credible"] else {}
        return {
            "windows": self.windows,
            "windows_skipped": self.skipped,
            "alarms": self._alarms,
            "alarm_active": self._alarm is not None,
            "alarm": self._alarm,
            "latest": self._latest,
            **{key: credible.get(key) for key in ("frequency", "damping_percent", "amplitude")},
        }


def _agree(one: Record, other: Record) -> bool:
    """Several modes of like size take turns at being the dominant one."""
    rivals = [mode for mode in one["others"] if mode["amplitude"] > one["amplitude"] / 2]
    misses = (abs(mode["frequency"] - other["frequency"]) for mode in (one, *rivals))
    return bool(min(misses) <= _AGREEMENT * max(1, one["frequency"]))
