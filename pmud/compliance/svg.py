"""Small line plots as inline SVG, so that a report needs no plotting package and no other file."""

import math
from html import escape

import numpy as np

from pmud.compliance.results import Plot
from pmud.estimators.base import Floats

# Screen units; y grows downwards.
_WIDTH, _HEIGHT = 330, 215
_LEFT, _RIGHT, _TOP, _BOTTOM = 54, 320, 22, 178
_COLOURS = ("#0b62a4", "#d9820b", "#2e8b57")
_RED = 'fill="#b3261e"'
_MOST_DECADES = 6  # smaller errors lie on the floor
_MOST_POINTS = 500
_MOST_MARKERS = 25
_GAP = 8  # times the usual step in x, beyond which a line is broken


class _Axes:
    """Places a plot's values on the screen."""

    def __init__(self, x: Floats, y: Floats, logarithmic: bool) -> None:
        self._logarithmic = logarithmic
        self._x_range = (x.min(), x.max()) if np.ptp(x) else (x[0] - 1, x[0] + 1)
        self._y_range, self._y_ticks = _y_axis(y[np.isfinite(y)], logarithmic)

    def across(self, x: Floats | float) -> Floats:
        return np.asarray(np.interp(x, self._x_range, (_LEFT, _RIGHT)))

    def up(self, y: Floats | float) -> Floats:
        scaled = np.log10(np.maximum(y, 1e-300)) if self._logarithmic else y
        return np.asarray(np.interp(np.nan_to_num(scaled, nan=np.inf), self._y_range, (_BOTTOM, _TOP)))

    def grid(self) -> list[str]:
        """Return a line and a label for each tick of both axes."""
        parts = []
        for tick in _round_steps(*self._x_range):
            parts.append(f'<path class="grid" d="M{self.across(tick):.1f} {_TOP}V{_BOTTOM}"/>')
            parts.append(_text(float(self.across(tick)), _BOTTOM + 13, f"{tick:g}"))
        for tick in self._y_ticks:
            is_floor = self._logarithmic and tick == self._y_ticks[0]
            label = f"≤ {tick:g}" if is_floor else f"{tick:g}"
            parts.append(f'<path class="grid" d="M{_LEFT} {self.up(tick):.1f}H{_RIGHT}"/>')
            parts.append(_text(_LEFT - 4, float(self.up(tick)) + 3, label, "end"))
        return parts


def draw(plot: Plot) -> str:
    """Return the plot as an `<svg>` element. A point with no result is a red x along the top."""
    bounds = [] if plot.bound is None else [plot.bound]
    x_all = np.concatenate([curve.x for curve in plot.curves])
    y_all = np.concatenate([*(curve.y for curve in plot.curves), bounds])
    axes = _Axes(x_all, y_all, plot.logarithmic)
    parts = axes.grid()
    for number, (name, x, y) in enumerate(plot.curves):
        colour = _COLOURS[number % len(_COLOURS)]
        for place in np.unique(axes.across(x[~np.isfinite(y)]) // 6 * 6):  # so that the marks do not overlap
            parts.append(_text(place, _TOP + 4, "x", more=_RED))
        order = np.argsort(x)
        order = order[np.isfinite(y[order])]
        parts.append(_line(axes.across(x[order]), axes.up(y[order]), colour))
        parts.append(_text(_LEFT + 72 * number, 14, name, "start", f'fill="{colour}"'))
    for bound in bounds:
        parts.append(f'<path class="bound" d="M{_LEFT} {axes.up(bound):.1f}H{_RIGHT}"/>')
        parts.append(_text(_RIGHT, 14, f"limit {bound:.3g}", "end", _RED))
    x_label = plot.x_label if np.isfinite(y_all).all() else f"{plot.x_label}; x: no result"
    parts.append(_text((_LEFT + _RIGHT) / 2, _HEIGHT - 8, x_label))
    parts.append(_text(-(_TOP + _BOTTOM) / 2, 11, plot.y_label, more='transform="rotate(-90)"'))
    label = escape(f"{plot.y_label} against {plot.x_label}")
    return f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{label}">{"".join(parts)}</svg>'


def _y_axis(values: Floats, logarithmic: bool) -> tuple[tuple[float, float], list[float]]:
    """Return the range of the axis, in decades if it is logarithmic, and the values at its ticks."""
    if not logarithmic:
        low, high = values.min(initial=0) - 5, values.max(initial=100) + 5
        return (low, high), _round_steps(low, high)
    exponents = np.log10(np.maximum(values, 1e-12)) if len(values) else np.zeros(1)
    top = math.floor(exponents.max() + 0.1) + 1
    bottom = min(max(math.floor(exponents.min()), top - _MOST_DECADES), top - 2)
    return (bottom, top), [10.0**exponent for exponent in range(bottom, top + 1)]


def _round_steps(low: float, high: float) -> list[float]:
    """Return about six ticks in the range, 1, 2 or 5 times a power of ten apart."""
    rough = (high - low) / 6
    decade = 10.0 ** math.floor(math.log10(rough))
    step = decade * next(size for size in (1, 2, 5, 10) if size * decade >= rough)
    return [
        round(count * step, 9) + 0.0  # adding 0 clears the sign of a zero
        for count in range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
    ]


def _line(x: Floats, y: Floats, colour: str) -> str:
    """Return a curve through screen points. A long one keeps the highest of each group, hiding no peak."""
    if len(x) > _MOST_POINTS:
        groups = np.array_split(np.arange(len(x)), _MOST_POINTS)
        kept = [group[y[group].argmin()] for group in groups]
        x, y = x[kept], y[kept]
    steps = np.diff(x, prepend=-np.inf)
    widest = _GAP * np.percentile(steps[1:], 75) if len(x) > _MOST_MARKERS else _WIDTH
    path = "".join(
        f"{'M' if step > widest else 'L'}{a:.1f} {b:.1f}" for step, a, b in zip(steps, x, y, strict=True)
    )
    line = f'<path class="curve" stroke="{colour}" d="{path}"/>'
    if len(x) > _MOST_MARKERS:
        return line
    dots = [f'<circle cx="{a:.1f}" cy="{b:.1f}" r="1.8" fill="{colour}"/>' for a, b in zip(x, y, strict=True)]
    return line + "".join(dots)


def _text(x: float, y: float, text: str, anchor: str = "middle", more: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}" {more}>{escape(text)}</text>'
