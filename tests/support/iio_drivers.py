"""IIO drivers as Linux 6.12 has them: their sysfs files, what a write does, and what a scan holds."""

import errno
import os
from types import SimpleNamespace

import numpy as np

from pmud.sources.iio_sysfs import SysfsFolder

START_NS = 10**12  # the monotonic time of the first scan


class Driver:
    """A device folder whose files keep what is written, unless `store` says otherwise."""

    name = ""
    inputs = 8
    type = "le:s16/16>>0"
    has_stamps = True

    def __init__(self, root, monkeypatch, **files):
        self.root = root
        self.folder = root / "sys/iio:device0"
        self.node = root / "dev/iio:device0"
        self.node.parent.mkdir()
        self.node.touch()
        elements = [(f"voltage{n}", self.type) for n in range(self.inputs)]
        common = {"name": self.name, "buffer/enable": 0, "buffer/length": 2, "trigger/current_trigger": ""}
        common["../trigger0/name"] = f"{self.name}-dev0"
        if self.has_stamps:
            elements.append(("timestamp", "le:s64/64>>0"))
            common["current_timestamp_clock"] = "realtime"
        for index, (element, type) in enumerate(elements):
            for key, value in (("en", 0), ("index", index), ("type", type)):
                common[f"scan_elements/in_{element}_{key}"] = value
        for name, value in (common | self.files() | files).items():
            if value is not None:
                self.put(name, value)
        monkeypatch.setattr(SysfsFolder, "write", lambda at, name, value: self._write(at.path / name, value))

    def files(self):
        return {}

    def put(self, name, value):
        (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        (self.folder / name).write_text(f"{value}\n")

    def get(self, name):
        return (self.folder / name).read_text().strip()

    def _write(self, path, value):
        path.stat()
        self.store(os.path.relpath(path, self.folder), str(value))

    def store(self, name, text):
        self.put(name, text)

    def enabled(self):
        return [n for n in range(self.inputs) if self.get(f"scan_elements/in_voltage{n}_en") == "1"]

    def keys(self):
        return {"kind": "iio", "device": self.name, "sysfs": self.folder.parent, "dev": self.node.parent}

    def send(self, scans):
        with self.node.open("ab") as node:
            node.write(scans.tobytes())


def refuse():
    raise OSError(errno.EINVAL, "Invalid argument")


class Ad7606(Driver):
    """Starts at ±5 V, ignores the scan mask, and stamps a scan after it has read the chip."""

    name = "ad7606-8"

    def files(self):
        return {"in_voltage_scale": "0.152588", "in_voltage_scale_available": "0.152588 0.305176"}

    def convert(self, volts, stamps_ns):
        count = len(self.enabled())
        scans = np.zeros(
            volts.shape[1], np.dtype([("counts", "<i2", (count,)), ("stamp", "<i8")], align=True)
        )
        counts = np.rint(volts[:count] * 1000 / float(self.get("in_voltage_scale")))
        scans["counts"] = np.clip(counts, -32768, 32767).T
        scans["stamp"] = START_NS + np.rint(stamps_ns).astype(np.int64)
        self.send(scans)


class Ads131e08(Driver):
    """Counts its rate in kS/s, has no stamps, and gives only 16 bits from 32 kS/s on."""

    name = "ads131e08"
    type = "be:s24/32>>8"
    has_stamps = False

    def files(self):
        rates = {"in_voltage_sampling_frequency": 1, "sampling_frequency_available": "1 2 4 8 16 32 64"}
        return rates | self._scales(24)

    def _scales(self, bits):
        return {f"in_voltage{n}_scale": f"{2400 / 2 ** (bits - 1):.9f}" for n in range(8)}

    def store(self, name, text):
        if name == "in_voltage_sampling_frequency":
            if text not in self.get("sampling_frequency_available").split():
                refuse()
            for scale, value in self._scales(16 if int(text) >= 32 else 24).items():
                self.put(scale, value)
        self.put(name, text)


class LiveNode:
    """The node of a running ADS131E08 with one input, in a made-up time. Each scan holds its own number.

    The scans in `dropped` never come. `late_us` gives how long after its conversion each scan comes.
    """

    def __init__(self, monkeypatch, rate, dropped, late_us):
        numbers = np.delete(np.arange(len(late_us)), dropped)
        self._due_ns = np.maximum.accumulate(numbers * 1e9 / rate + 1000 * late_us[numbers])
        self._scans = (numbers << 8).astype(">i4")
        self._taken = self.now_ns = 0
        clock = SimpleNamespace(monotonic_ns=lambda: self.now_ns, monotonic=lambda: 0, sleep=self._sleep)
        monkeypatch.setattr("pmud.sources.iio.time", clock)
        monkeypatch.setattr("pmud.sources.iio.select", SimpleNamespace(select=lambda *_: ([], [], [])))
        monkeypatch.setattr("pmud.sources.iio.os", SimpleNamespace(**vars(os) | {"read": self._read}))

    def _sleep(self, seconds):
        self.now_ns += round(seconds * 1e9)

    def _read(self, node, size):
        self.now_ns += 9000
        first = self._taken
        self._taken = min(int(self._due_ns.searchsorted(self.now_ns)), first + size // 4)
        if self._taken == first:
            raise BlockingIOError
        return self._scans[first : self._taken].tobytes()


class Ad7766(Driver):
    """Its rate follows from its clock, and cannot be written."""

    name = "ad7766"
    inputs = 1
    type = "be:s24/32>>0"

    def files(self):
        return {"sampling_frequency": 32_000, "in_voltage_scale": "0.000298023"}

    def store(self, name, text):
        if name == "sampling_frequency":
            refuse()
        self.put(name, text)


class OneAtATime(Driver):
    """A multiplexed converter whose driver lets only one input be enabled."""

    name = "ads1015"

    def store(self, name, text):
        if (name, text) == ("buffer/enable", "1") and len(self.enabled()) > 1:
            refuse()
        self.put(name, text)
