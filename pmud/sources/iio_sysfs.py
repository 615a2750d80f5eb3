"""Sets up an IIO converter through sysfs, and reads back what the driver has really done.

A driver may round a value, refuse it, or keep it under another name or in another unit. So nothing that is
written here is trusted: the rate and the range are read again afterwards. A value that is right already is
not written, because some drivers refuse every write.
"""

import contextlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from pmud.sources.base import CRYSTAL_TOLERANCE, SourceError
from pmud.sources.iio_layout import Element

Span = tuple[float, float]

_SPAN_SLACK = 0.01  # share of a span that a range may lack: a "±10 V" range ends one count below 10 V
# This driver counts its rate in kS/s. From 32 kS/s on it gives 16 bits, though its files still say 24.
_ADS131 = "ads131e0"
_ADS131_SHORT_FROM = 32_000


class SysfsFolder:
    """The folder of a device or a trigger, in which each file holds one value."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def has(self, name: str) -> bool:
        """Return whether the driver offers this file."""
        return (self.path / name).is_file()

    def read(self, name: str) -> str:
        """Return a file's text, or an empty text if there is no such file."""
        return (self.path / name).read_text().strip() if self.has(name) else ""

    def number(self, name: str, default: float | None = None) -> float:
        """Return a file's number, or `default` if the file is missing or empty. Raises SourceError."""
        text = self.read(name)
        if not text and default is not None:
            return default
        try:
            return float(text)
        except ValueError:
            raise SourceError(f'{self.path / name} holds "{text:.40}", and not a number') from None

    def write(self, name: str, value: object) -> None:
        """Write a value. Raises OSError if the driver refuses it."""
        try:
            with open(os.open(self.path / name, os.O_WRONLY | os.O_TRUNC), "w") as file:
                file.write(f"{value}\n")
        except OSError as error:  # a refusal comes without the file's name
            raise OSError(error.errno, error.strerror, str(self.path / name)) from None

    def file_of(self, channel: str, what: str) -> str:
        """Return the name of a channel's own attribute, else of the one that it shares, else ""."""
        shared = "-".join(part.rstrip("0123456789") for part in channel.split("-"))
        names = (
            f"in_{channel}_{what}",
            f"in_{shared}_{what}",
            f"in_{shared.split('-')[0]}_{what}",
            f"in_{what}",
            what,
        )
        return next((name for name in names if self.has(name)), "")

    def choices(self, channel: str, what: str) -> list[str]:
        """Return the values that the driver lists for an attribute. A range of values gives none."""
        listed = self.read(self.file_of(channel, f"{what}_available"))
        return [] if listed.startswith("[") else [word for word in listed.split() if word[0].isdecimal()]

    def element(self, channel: str) -> Element:
        """Return a channel's place and type in a scan."""
        prefix = f"scan_elements/in_{channel}"
        return Element.parse(self.read(f"{prefix}_index"), self.read(f"{prefix}_type"))


class InputRange(NamedTuple):
    """How an input's counts become values: (count + offset) * scale, in volts or amperes."""

    offset: float
    scale: float
    span: Span  # the values of the lowest and the highest count


def find_device(sysfs: Path, wanted: str) -> SysfsFolder:
    """Return the folder of a device. A name is safer than a number, which can change at each boot."""
    names = {path.parent: path.read_text().strip() for path in sorted(sysfs.glob("iio:device*/name"))}
    found = [folder for folder, name in names.items() if wanted in (name, folder.name)]
    if len(found) > 1:
        raise SourceError(
            f'several devices are named "{wanted}"; choose {" or ".join(f.name for f in found)}'
        )
    if not found:
        raise SourceError(f'there is no IIO device "{wanted}" (found: {", ".join(names.values()) or "none"})')
    return SysfsFolder(found[0])


def set_trigger(device: SysfsFolder, wanted: str | None) -> SysfsFolder | None:
    """Set the wanted trigger, else keep the present one, else set the device's own. Return its folder."""
    triggers = {path.read_text().strip(): path.parent for path in device.path.parent.glob("trigger*/name")}
    if wanted and wanted not in triggers:  # the kernel would take the name, and leave the device with none
        raise SourceError(f'there is no trigger "{wanted}" (found: {", ".join(sorted(triggers)) or "none"})')
    if not wanted and not device.has("trigger/current_trigger"):
        return None
    present = device.read("trigger/current_trigger")
    name = wanted or present or f"{device.read('name')}-dev{device.path.name.removeprefix('iio:device')}"
    if name not in triggers:
        return None
    if name != present:
        device.write("trigger/current_trigger", name)
    return SysfsFolder(triggers[name])


def set_rate(device: SysfsFolder, trigger: SysfsFolder | None, inputs: Sequence[str], rate: float) -> None:
    """Set the samples per second wherever the driver or its trigger has them. Raises SourceError."""
    is_paced = False
    if trigger and trigger.has("sampling_frequency"):
        is_paced = True
        actual = _try_rate(trigger, "sampling_frequency", rate)
        if not _is_same_rate(actual, rate):
            raise SourceError(
                f'its trigger "{trigger.read("name")}" runs at {actual:.10g} samples/s; '
                f"set sample_rate to that, or write {rate:.10g} to {trigger.path}/sampling_frequency"
            )
    unit = 1000 if device.read("name").startswith(_ADS131) else 1
    for channel in inputs:
        name = device.file_of(channel, "sampling_frequency")
        # Under a timer, the converter only has to keep up.
        if not device.read(name) or (is_paced and unit * device.number(name) >= rate):
            continue
        actual = unit * _try_rate(device, name, rate / unit)
        if not _is_same_rate(actual, rate) and not (is_paced and actual > rate):
            offered = [f"{unit * float(text):.10g}" for text in device.choices(channel, "sampling_frequency")]
            advice = f"one of {', '.join(offered)}" if offered else "that"
            raise SourceError(f"it runs at {actual:.10g} samples/s; set sample_rate to {advice}")


def _is_same_rate(actual: float, wanted: float) -> bool:
    return abs(actual / wanted - 1) <= CRYSTAL_TOLERANCE


def _try_rate(folder: SysfsFolder, name: str, rate: float) -> float:
    """Ask for a rate, and return the rate that is then in use."""
    if not _is_same_rate(folder.number(name), rate):
        with contextlib.suppress(OSError):
            folder.write(name, f"{rate:.10g}")
    return folder.number(name)


def choose_range(device: SysfsFolder, channel: str, rate: float, span: Span) -> None:
    """Ask for the narrowest of an input's ranges that holds `span`, or else for its widest."""
    name = device.file_of(channel, "scale")
    scales = sorted(device.choices(channel, "scale"), key=float)
    if not name or not scales:
        return
    fitting = (scale for scale in scales if holds(_range_at(device, channel, rate, scale).span, span))
    scale = next(fitting, scales[-1])
    if float(scale) != device.number(name):
        with contextlib.suppress(OSError):  # the range is read back, and a wrong one is reported
            device.write(name, scale)


def holds(outer: Span, inner: Span) -> bool:
    """Return whether one span holds another, to within 1 %."""
    slack = _SPAN_SLACK * (inner[1] - inner[0])
    return outer[0] <= inner[0] + slack and outer[1] >= inner[1] - slack


def read_range(device: SysfsFolder, channel: str, rate: float) -> InputRange:
    """Return the range that an input has at present. If the driver gives no scale, values are counts."""
    return _range_at(device, channel, rate, device.read(device.file_of(channel, "scale")) or "1000")


def _range_at(device: SysfsFolder, channel: str, rate: float, scale_text: str) -> InputRange:
    element = device.element(channel)
    bits = element.bits
    if device.read("name").startswith(_ADS131) and rate >= _ADS131_SHORT_FROM:
        bits = 16
    lowest = -(2 ** (bits - 1)) if element.signed else 0
    offset = device.number(device.file_of(channel, "offset"), 0)
    scale = float(scale_text) / 1000  # IIO scales are in mV and mA
    ends = [(count + offset) * scale for count in (lowest, lowest + 2**bits - 1)]
    return InputRange(offset, scale, (min(ends), max(ends)))
