"""The estimators' names, and the options that may follow one, as in `pmu-b1:paper:causal`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from synchrod.text import nearest

WINDOWS = ("rectangle", "hann", "msd3", "msd4", "msl2", "msl3", "msl4", "hamming", "kaiser")
_INTERPOLABLE = ("hann", "msd3", "msd4")  # the interpolation formula holds for these alone
_FREQUENCY_STAGES = ("differences", "cycle", "cubic", "fit", "caf", "hfd")
_CAUSAL_SIGNALS = ("voltage", "current", "own")
_MOST_CYCLES = 12


@dataclass(frozen=True)
class Entry:
    """What is known of an estimator without building it."""

    summary: str
    aims: str  # the letters of the classes that it is built for, and is tested in by default
    author: str = ""  # of its paper; empty for our own
    reworked: bool = False  # its working preset differs from the paper's
    windows: Sequence[str] = ()  # the choices for its option `window`; with any, it also takes `cycles`
    least_cycles: int = 1  # the shortest window that `cycles` may ask for
    has_frequency: bool = False  # its phasor stage gives a frequency too


ENTRIES = {
    "p": Entry("Tuned two-cycle Taylor-Fourier filters", "P"),
    "m": Entry("Least-squares low-pass with exact derivatives", "M"),
    "pm": Entry("p, corrected from the past under interference", "PM"),
    "dft": Entry("Plain one-cycle DFT", "P", "Barchi", windows=WINDOWS),
    "wdft": Entry("Windowed DFT", "P", "Barchi", True, WINDOWS),
    "mask-p": Entry("Equiripple filter from an error mask", "P", "Barchi", True),
    "mask-m": Entry("Least-squares filter from an error mask", "M", "Barchi", True),
    "4pm": Entry("One-cycle DFT with a first-order correction", "P", "Barchi", True),
    "6pm": Entry("One-cycle DFT with a second-order correction", "P", "Barchi", True),
    "twls": Entry("Taylor weighted least squares", "P", "Barchi", True, WINDOWS, has_frequency=True),
    "ipdft": Entry("Two-point interpolated DFT", "P", "Barchi", True, _INTERPOLABLE, 2, True),
    "ipd2ft": Entry("Interpolated dynamic DFT", "P", "Barchi", True, WINDOWS, 2, True),
    "paolone": Entry("Hann interpolated DFT with the PPS offset", "P", "Paolone", True, has_frequency=True),
    "wtwls": Entry("Whitened Taylor least squares", "P", "Macii", True, has_frequency=True),
    "wi-twls": Entry("Whitened and tuned Taylor least squares", "P", "Macii", True, has_frequency=True),
    "tw-tkf": Entry("Whitened Taylor-Kalman; a reconstruction", "P", "Macii", has_frequency=True),
    "pmu-a": Entry("One-cycle DFT and three-point average", "P", "Aalam"),
    "pmu-b": Entry("The reference P filter on DFT phasors", "P", "Aalam"),
    "pmu-b1": Entry("The standard's reference P filter", "P", "Aalam"),
    "pmu-c": Entry("Second-order Taylor-Fourier", "P", "Aalam", True, has_frequency=True),
    "pmu-d": Entry("Taylor-Fourier with a second harmonic", "M", "Aalam", True, has_frequency=True),
    "pmu-e": Entry("Clarke-transform DFT", "M", "Aalam", True),
    "pmu-f": Entry("The standard's reference M filter", "M", "Aalam", True),
    "pmu-g": Entry("Three-point Hann interpolated DFT", "P", "Aalam", True, has_frequency=True),
    "caf": Entry("One-phase frequency by cascaded averages", "M", "Aalam", True),
    "hfd": Entry("One-phase frequency by Hilbert filters", "P", "Aalam", True),
}


def _presets() -> Iterator[str]:
    for name, entry in ENTRIES.items():
        yield name
        if entry.reworked:
            yield f"{name}:paper"


#: Every estimator as it is recommended, each followed by its paper's preset where that differs.
PRESETS = tuple(_presets())


@dataclass(frozen=True)
class Choice:
    """An estimator's name and options. An empty text or 0 leaves the choice to the preset."""

    name: str
    paper: bool = False  # the method as printed, and not the working preset
    tag: str = "centre"  # the place in the window that gets the time stamp
    causal: str = ""  # which signal's frequency predicts the angle; empty: none
    frequency: str = ""  # the name of a frequency stage
    window: str = ""
    cycles: int = 0  # the window's length

    @property
    def entry(self) -> Entry:
        """The catalogue's entry for this name."""
        return ENTRIES[self.name]

    @property
    def outside_standard(self) -> bool:
        """Whether the values belong to another instant than their time stamp, or are predicted."""
        return self.tag != "centre"

    @property
    def caveat(self) -> str:
        """The warning that a user of this choice should see, or an empty text."""
        if self.outside_standard:
            cause = "causal output" if self.causal else f"a time stamp at the {self.tag} of the window"
            return f"{cause} is outside the standard, so STAT marks every report as modified"
        if self.name == "tw-tkf":
            return "tw-tkf is a reconstruction: its paper does not specify the filter"
        return ""


def choose(text: str) -> Choice:
    """Return the choice that a text such as `wdft:window=hann` spells. Raises ValueError."""
    name, *options = (part.strip() for part in text.lower().split(":"))
    if name not in ENTRIES:
        raise ValueError(
            f'there is no estimator "{name}"; the nearest is "{nearest(name, ENTRIES)}" '
            f"(of {', '.join(ENTRIES)})"
        )
    entry = ENTRIES[name]
    if options and not entry.author:
        raise ValueError(f'"{name}" takes no options')
    chosen: dict[str, Any] = {}
    for option in options:
        key, _, value = (part.strip() for part in option.partition("="))
        if key in chosen:
            raise ValueError(f'the option "{key}" is given twice')
        chosen[key] = _option(name, key, "centre" if value == "center" else value)
    if "causal" in chosen and chosen.setdefault("tag", "end") != "end":
        raise ValueError("causal output is stamped at the end of its window; leave out the tag")
    return Choice(name, **chosen)


def _option(name: str, key: str, value: str) -> str | int:
    """Return the value of one option as `Choice` holds it. Raises ValueError if it is not allowed."""
    entry = ENTRIES[name]
    allowed: dict[str, Sequence[str]] = {
        "paper": ("",),
        "tag": ("start", "centre", "end"),
        "causal": _CAUSAL_SIGNALS,
        "frequency": ("own", *_FREQUENCY_STAGES) if entry.has_frequency else _FREQUENCY_STAGES,
    }
    if entry.windows:
        lengths = [str(cycles) for cycles in range(entry.least_cycles, _MOST_CYCLES + 1)]
        allowed |= {"window": entry.windows, "cycles": lengths}
    if key not in allowed:
        raise ValueError(f'"{name}" has no option "{key}"; choose from {", ".join(allowed)}')
    if key == "causal" and not value:
        value = "voltage"
    if value not in allowed[key]:
        advice = "no value" if key == "paper" else f"one of {', '.join(allowed[key])}"
        raise ValueError(f'the option "{key}" of "{name}" takes {advice}')
    if key == "paper":
        return True
    if key == "cycles":
        return int(value)
    return value
