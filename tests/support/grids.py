"""Made-up and recorded wide-area data, and the applications run on it without a file."""

from functools import cache

import numpy as np
from scipy.signal import lfilter

from c37118 import PhasorChannel, PmuConfig
from pdcd.applications.engine import Engine
from pdcd.formats.recordings import open_recording
from pdcd.model.historian import Request
from pdcd.model.pmu import Pmu
from pdcd.model.quality import only_good
from pdcd.model.signals import SignalList
from pdcd.model.table import PhasorTable
from pdcd.settings.applications import Applications
from synchrod.times import parse_time


def isone_path(data):
    return data / "recordings" / "isone-case3.csv.gz"


@cache
def isone(data, first_pmu=2):
    """Its PMUs, slots and rows. The thesis leaves out PMU 1."""
    with open_recording(isone_path(data), Request(pmus=list(map(str, range(first_pmu, 36))))) as recording:
        chunks = list(recording.tables())
    slots, values = (np.concatenate([getattr(c, name) for c in chunks]) for name in ("slots", "values"))
    return recording.signals.pmus, slots, values


def seconds(time):
    return parse_time(time) / 1e9


def members(count, rate, stations=None):
    phasors = [PhasorChannel("V"), PhasorChannel("I", is_current=True)]
    stations = stations or [f"PMU {id}" for id in range(1, count + 1)]
    return [
        Pmu(str(id), PmuConfig(id, station, phasors, nominal=60), rate)
        for id, station in enumerate(stations, 1)
    ]


def rows(voltage, current=100.0, freq=60.0, rocof=0.0, stat=0):
    """Each is by instant and PMU."""
    voltage, current, freq, rocof, stat = np.broadcast_arrays(voltage, current, freq, rocof, stat)
    phasors = np.stack([voltage, current], axis=2).reshape(len(voltage), -1)
    return np.hstack([stat.real, np.abs(phasors), np.angle(phasors), freq.real, rocof.real]).astype(float)


def ambient(seconds, rate, count, seed=0, swing_hz=0.001):
    """Voltage, frequency and ROCOF: a well-damped mode and a slow drift, driven by noise and under more."""
    random, length = np.random.default_rng(seed), (seconds + 200) * rate

    def coloured(pole, columns):
        poles = np.exp(np.array([pole, np.conj(pole)] if np.imag(pole) else [pole]) / rate)
        noise = lfilter([1], np.poly(poles).real, random.normal(size=(length, columns)), axis=0)
        return noise[200 * rate :] / noise.std(axis=0)

    def white():
        return random.normal(size=(seconds * rate, count))

    swing = coloured(-0.19 + 1.9j, 1) * np.linspace(-1, 1, count)
    freq = 60 + 0.008 * coloured(-1 / 40, 1) + swing_hz * swing + 0.0003 * white()
    voltage = 2e5 * (1 + 3e-4 * coloured(-1 / 20, count) + 1e-4 * swing + 3e-5 * white())
    return voltage, freq, 0.002 * swing + 0.005 * white()


def good_table(signals, slots, values, leap_shift_ns=0):
    """These rows as the applications get them."""
    table = PhasorTable.absent(signals, slots)
    table.values, table.leap_shift_ns = values, leap_shift_ns
    return only_good(table)


class Run:
    """The applications, fed in pieces of any size."""

    def __init__(self, fleet, rate, **settings):
        self.notices, self.windows, self.engine = [], [], Engine(lambda record: self.notices.append(record))
        self.signals = SignalList(fleet, rate)
        self.engine.plan(Applications.model_validate(settings), self.signals)
        if self.engine.modes:
            self.engine.modes.on_window = self.windows.append

    def feed(self, values, slots=None, piece=1000, delay=0.0, leap_shift_ns=0):
        slots, derived = np.arange(len(values)) if slots is None else slots, []
        for start in range(0, len(values), piece):
            own = good_table(
                self.signals, slots[start : start + piece], values[start : start + piece], leap_shift_ns
            )
            derived.append(self.engine.derive(own, delay))
            self.engine.watch(own)
        self.engine.finish()
        names = [channel.name for channel in self.engine.channels]
        self.values = dict(zip(names, np.concatenate(derived).T, strict=True))
        return self

    @property
    def findings(self):
        found = [record for record in self.notices if record["state"] not in ("started", "revised")]
        return sorted(found, key=lambda record: record["start"])
