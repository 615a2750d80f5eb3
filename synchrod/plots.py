"""Drawing long series to an image file, in constant memory."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from synchrod.errors import UsageError
from synchrod.extras import import_extra
from synchrod.output import check_writable
from synchrod.text import printable

Floats = NDArray[np.float64]

_FORMATS = (".png", ".svg", ".pdf")
_POINTS = 4000
_MOST_IN_LEGEND = 12


def check_plot_path(path: Path) -> None:
    """Raise a `Failure` if no plot could be saved under this name. Call it before long work."""
    if path.suffix.lower() not in _FORMATS:
        raise UsageError(f"--plot: the name must end in {', '.join(_FORMATS)}")
    check_writable(path)
    import_extra("matplotlib", "plot")


class Envelope:
    """Rows of values against time. When there are too many, neighbours merge into their extremes."""

    def __init__(self) -> None:
        self._parts: list[Floats] = []  # each is points by (low, high) by (time, values...)
        self._spare: Floats | None = None  # rows too few to fill a point
        self._count = 0  # points in all the parts
        self._merged = 1  # rows in each new point

    def add(self, seconds: Floats, values: Floats) -> None:
        """Take in more rows: their times in seconds, and a column of `values` for each line."""
        rows = np.repeat(np.column_stack([seconds, values])[:, np.newaxis], 2, axis=1)
        if self._spare is not None:
            rows = np.concatenate([self._spare, rows])
        whole = len(rows) - len(rows) % self._merged
        self._parts.append(_merge(rows[:whole], self._merged))
        self._spare = rows[whole:]
        self._count += whole // self._merged
        if self._count > 2 * _POINTS or len(self._parts) > _POINTS:
            kept = np.concatenate(self._parts)
            factor = max(1, len(kept) // _POINTS)
            whole = len(kept) - len(kept) % factor
            self._parts = [_merge(kept[:whole], factor), kept[whole:]]
            self._merged *= factor
            self._count = sum(map(len, self._parts))

    def points(self) -> Floats:
        """Return rows of time and values, whose line covers every value that was added."""
        parts = self._parts if self._spare is None else [*self._parts, self._spare]
        rows = np.concatenate(parts)
        return rows.reshape(-1, rows.shape[2])


def _merge(rows: Floats, factor: int) -> Floats:
    """Return the lowest and the highest value of each `factor` neighbours."""
    groups = rows.reshape(-1, factor, *rows.shape[1:])
    return np.stack(
        [np.fmin.reduce(groups[:, :, 0], axis=1), np.fmax.reduce(groups[:, :, 1], axis=1)], axis=1
    )


def draw(
    path: Path,
    title: str,
    time_label: str,
    seconds: Floats,
    panels: Mapping[str, Mapping[str, Floats]],
    shades: Sequence[tuple[str, NDArray[np.bool_]]] = (),
) -> None:
    """Save a plot with a panel for each axis label, and in each panel a line for each name.

    A shade is a name and a mask. It colours the times at which the mask is true.
    """
    figure: Any = import_extra("matplotlib.figure", "plot").Figure(
        (11, 1 + 2 * len(panels)), layout="constrained"
    )
    figure.suptitle(printable(title), parse_math=False)
    axes = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for axis, (label, lines) in zip(axes, panels.items(), strict=True):
        handles = [axis.plot(seconds, values, linewidth=0.9)[0] for values in lines.values()]
        names = [printable(name) for name in lines]
        del handles[_MOST_IN_LEGEND:], names[_MOST_IN_LEGEND:]
        for number, (name, where) in enumerate(shades):
            if where.any():
                look = {
                    "transform": axis.get_xaxis_transform(),
                    "alpha": 0.18,
                    "color": f"C{(3 + 4 * number) % 9}",
                }
                handles.append(axis.fill_between(seconds, 0, 1, where=where, step="mid", **look))
                names.append(name)
        axis.set_ylabel(label)
        axis.grid(alpha=0.3)
        axis.ticklabel_format(useOffset=False)
        legend = axis.legend(
            handles, [f" {name}" for name in names], loc="upper left", bbox_to_anchor=(1, 1), fontsize=7
        )
        for text in legend.get_texts():
            text.set_parse_math(False)
    axes[-1].set_xlabel(time_label)
    figure.savefig(path, dpi=110)
