"""The last two stages of an aligned output: select its signals, and bring them to its rate."""

from dataclasses import replace

from pdcd.model.signals import SignalList
from pdcd.model.table import PhasorTable
from pdcd.stages.anti_alias import AntiAliasFilter
from pdcd.stages.resample import RateChange, Resample
from pdcd.stages.select import Select


class StreamShape:
    """One layout of an output's stream. It stays the same while the inputs behind it change.

    `selected` is what the output's settings chose, and `signals` is what the clients are told.
    `change_count` is added to each PMU's own, so that clients see a new configuration.
    """

    def __init__(self, selected: SignalList, rate: int, downsample: str, change_count: int) -> None:
        self.selected = selected
        self._downsample = downsample
        self._rate_change = _rate_change(selected.rate, rate, downsample)
        result = self._rate_change.configure(selected) if self._rate_change else selected
        if change_count:
            counts = [(pmu.config.change_count + change_count) & 0xFFFF for pmu in result.pmus]
            pmus = [
                replace(pmu, config=replace(pmu.config, change_count=count))
                for pmu, count in zip(result.pmus, counts, strict=True)
            ]
            result = SignalList(pmus, rate, selected.stream_id)
        self.signals = result

    def is_for(self, selected: SignalList, rate: int, downsample: str) -> bool:
        """Return whether a shape that was made of these would give the same stream."""
        is_same_method = (rate, downsample) == (self.signals.rate, self._downsample)
        return is_same_method and selected == self.selected

    def follow(self, source: SignalList) -> None:
        """From now on, take the selected signals from tables of `source`, as far as it has them."""
        if source.rate != self.selected.rate:
            # `[pdc] rate` has changed, and this layout lasts only until its notice ends.
            pmus = [replace(pmu, rate=source.rate) for pmu in self.selected.pmus]
            self.selected = SignalList(pmus, source.rate, self.selected.stream_id)
            self._downsample = "pick"
            self._rate_change = _rate_change(source.rate, self.signals.rate, "pick")
            if self._rate_change:
                self._rate_change.configure(self.selected)
        self._select = Select(self.selected)
        self._select.configure(source)

    def process(self, table: PhasorTable) -> PhasorTable:
        """Return the rows of the stream that this row completes: none, one or several."""
        table = self._select.process(table)
        if self._rate_change:
            table = self._rate_change.process(table)
        table.signals = self.signals
        return table


def _rate_change(source_rate: int, rate: int, downsample: str) -> RateChange | None:
    if rate == source_rate:
        return None
    return AntiAliasFilter(rate) if downsample == "filter" else Resample(rate)
