"""C37.118 frames as text for people."""

import math

from c37118 import Command, CommandFrame, Config, ConfigFrame, HeaderFrame, PmuConfig, PmuData, describe_stat
from c37118.timing import describe_rate
from synchrod.text import printable

_COMMAND_NAMES = {int(command): command.name.lower().replace("_", " ") for command in Command}


def describe_frame(sender: str, frame: ConfigFrame | CommandFrame | HeaderFrame) -> str:
    """Return what a frame that carries no data says, and who sent it, if `sender` is not empty."""
    origin = f" from {sender}" if sender else ""
    if isinstance(frame, ConfigFrame):
        return describe_config(frame.config, f"{frame.type.name.replace('CFG', 'CFG-')}{origin}")
    if isinstance(frame, CommandFrame):
        return f"command{origin} to stream {frame.id}: {_COMMAND_NAMES.get(frame.command, frame.command)}"
    return printable(f"header{origin} of stream {frame.id}: {frame.text}")


def describe_config(config: Config, title: str) -> str:
    """Return a line for the stream, and a few lines for each of its PMUs."""
    lines = [f"{title}: stream {config.id}, {describe_rate(config.rate)}, time base {config.time_base}"]
    for pmu in config.pmus:
        service_class = f", class {pmu.service_class}" if pmu.service_class else ""
        lines.append(
            f'  PMU {pmu.id} "{pmu.station}": {pmu.nominal} Hz, format {pmu.format:d}{service_class}'
        )
        channels = {
            "phasors": [phasor.name for phasor in pmu.phasors],
            "analogs": [analog.name for analog in pmu.analogs],
            "digitals": [name for word in pmu.digitals for name in word.names if name],
        }
        lines += [f"    {kind}: {', '.join(names)}" for kind, names in channels.items() if names]
    return "\n".join(map(printable, lines))


def describe_block(pmu: PmuConfig, data: PmuData) -> str:
    """Return one line with a block's STAT in words and its values, rounded."""
    parts = [f"PMU {pmu.id}", describe_stat(data.stat), f"{data.freq:.4f} Hz", f"{data.rocof:+.3f} Hz/s"]
    for phasor, (magnitude, angle) in zip(pmu.phasors, data.phasors, strict=True):
        unit = "A" if phasor.is_current else "V"
        parts.append(f"{phasor.name} {magnitude:.3f} {unit} {math.degrees(angle):+.2f}°")
    parts += [f"{analog.name} {value:g}" for analog, value in zip(pmu.analogs, data.analogs, strict=True)]
    parts += [f"{word:#06x}" for word in data.digitals]
    return printable("  ".join(parts))
