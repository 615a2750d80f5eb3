"""What the demo shows: the aligned stream, as any client receives it."""

import math
import sys
from collections import Counter, deque
from dataclasses import dataclass, field

import numpy as np
from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from c37118 import Client, Config, DataFrame, PmuData
from pdcd.model import quality
from synchrod.times import format_time

_MARKS = {
    "measured": (".", "green"),
    "filled": ("F", "yellow"),
    "absent": ("X", "red"),
    "unlocked": ("U", "magenta"),
}
_FLAWS = {"absent": quality.is_invalid, "filled": quality.is_modified, "unlocked": quality.is_unsynchronised}
_HISTORY = 60  # frames in each PMU's strip
_FRAMES_PER_REFRESH = 5


@dataclass
class _Tally:
    counts: Counter[str] = field(default_factory=Counter)
    recent: deque[str] = field(default_factory=lambda: deque(maxlen=_HISTORY))

    def add(self, data: PmuData) -> None:
        stat = np.array(data.stat)
        kind = next((kind for kind, applies in _FLAWS.items() if applies(stat)), "measured")
        self.counts[kind] += 1
        self.recent.append(kind)


async def show(client: Client) -> None:
    """Print until cancelled: a live table on a terminal, and else a line for each PMU every second."""
    tallies: dict[int, _Tally] = {}
    is_live = sys.stdout.isatty()
    with Live(console=Console(quiet=not is_live), auto_refresh=False, redirect_stdout=False) as live:
        count = 0
        async for frame in client:
            for pmu, data in zip(client.config.pmus, frame.pmus, strict=True):
                tallies.setdefault(pmu.id, _Tally()).add(data)
            count += 1
            if is_live and count % _FRAMES_PER_REFRESH == 1:
                live.update(_screen(client.config, frame, tallies), refresh=True)
            elif not is_live and count % client.config.rate == 1:
                for row in _rows(client.config, frame, tallies):
                    cells = (f"{name} {value}" for name, value in row.items())
                    print(format_time(frame.time_ns), *cells, sep="  ", flush=True)


def _rows(config: Config, frame: DataFrame, tallies: dict[int, _Tally]) -> list[dict[str, str]]:
    def number(value: float, layout: str) -> str:
        return layout.format(value) if math.isfinite(value) else "-"

    return [
        {
            "PMU": f"{pmu.id} {pmu.station}",
            "VA": number(data.phasors[0].magnitude / 1000, "{:.2f} kV"),
            "angle": number(math.degrees(data.phasors[0].angle), "{:+7.2f}°"),
            "frequency": number(data.freq, "{:.4f} Hz"),
            **{kind: str(tallies[pmu.id].counts[kind]) for kind in _MARKS},
        }
        for pmu, data in zip(config.pmus, frame.pmus, strict=True)
    ]


def _screen(config: Config, frame: DataFrame, tallies: dict[int, _Tally]) -> Group:
    rows = _rows(config, frame, tallies)
    table = Table(title=format_time(frame.time_ns))
    for name in rows[0]:
        table.add_column(name, justify="left" if name == "PMU" else "right")
    for row in rows:
        table.add_row(*row.values())
    strips = [
        Text.assemble(f"{pmu.station:6} ", *(_MARKS[kind] for kind in tallies[pmu.id].recent))
        for pmu in config.pmus
    ]
    legend = Text.assemble(
        "       ", *((f"{mark} {kind}   ", style) for kind, (mark, style) in _MARKS.items())
    )
    return Group(table, *strips, legend)
