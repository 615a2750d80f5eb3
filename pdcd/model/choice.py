"""The PMUs and channels of a recording that `--pmu` and `--channel` choose."""

from collections.abc import Sequence
from dataclasses import replace

from pdcd.model.channels import Channels, channel_names
from pdcd.model.historian import Request
from pdcd.model.pmu import Pmu, with_sharing
from synchrod.errors import UsageError
from synchrod.text import listing, nearest

_IN_EVERY_BLOCK = ("stat", "freq", "rocof")


def choose_pmus(pmus: Sequence[Pmu], request: Request) -> dict[int, Pmu]:
    """Return the PMUs asked for, by their numbers in `pmus`, with only the channels asked for.

    They are in the order of the request. Raises UsageError for a name that nothing has.
    """
    pmus = with_sharing(pmus)
    numbers = [number for word in request.pmus for number in _numbers_of(word, pmus)]
    chosen = {number: pmus[number] for number in numbers or range(len(pmus))}
    if not request.channels:
        return chosen
    known = {name for pmu in chosen.values() for names in channel_names(pmu.config) for name in names}
    wanted = {name for word in request.channels for name in _channels_named(word, known)}
    return {number: _with_only(pmu, wanted) for number, pmu in chosen.items()}


def _numbers_of(word: str, pmus: Sequence[Pmu]) -> list[int]:
    """Return the number of the PMU with this label, or else those of all PMUs at this station."""
    labels = [pmu.label for pmu in pmus]
    stations = [pmu.config.station.casefold() for pmu in pmus]
    for names in (labels, stations):
        numbers = [number for number, name in enumerate(names) if name == word.strip().casefold()]
        if numbers:
            return numbers
    raise UsageError(f'there is no PMU "{word}"; there are {listing(labels)}')


def _channels_named(word: str, known: set[str]) -> set[str]:
    """Return the channel name that is spelled exactly so, or else those that differ only in letter case."""
    if word in known:
        return {word}
    matches = {name for name in known if name.casefold() == word.casefold()}
    if not matches and word.lower() not in _IN_EVERY_BLOCK:
        hint = f'; the nearest is "{nearest(word, sorted(known))}"' if known else ""
        raise UsageError(f'no PMU has a channel "{word}"{hint}')
    return matches


def _with_only(pmu: Pmu, wanted: set[str]) -> Pmu:
    """Return the PMU with only these channels, each under the name that it has among all channels."""
    names = channel_names(pmu.config)
    phasors = [place for place, name in enumerate(names.phasors) if name in wanted]
    analogs = [place for place, name in enumerate(names.analogs) if name in wanted]
    digitals = [place for place, name in enumerate(names.digitals) if name in wanted]
    if digitals:  # a digital word is named by its place, so the words before it must stay
        digitals = list(range(digitals[-1] + 1))
    narrowed = pmu.with_channels(Channels(phasors, analogs, digitals))
    config = replace(
        narrowed.config,
        phasors=[replace(pmu.config.phasors[place], name=names.phasors[place]) for place in phasors],
        analogs=[replace(pmu.config.analogs[place], name=names.analogs[place]) for place in analogs],
    )
    return replace(narrowed, config=config)
