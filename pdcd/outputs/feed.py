"""A feed: the aligned slots of some inputs, decoded and taken through the stages.

Each aligned output has a feed, and so have the applications. A feed has its own wait window, so one
output's slow input or long wait never delays another output.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from c37118 import TimeQuality
from pdcd.alignment.slots import AlignedSlot
from pdcd.alignment.wait_window import WaitWindow
from pdcd.model import quality
from pdcd.model.adapters import OutputAdapter
from pdcd.model.arrays import Mask
from pdcd.model.signals import NOWHERE, SignalList
from pdcd.model.table import PhasorTable
from pdcd.outputs.slot_decoder import SlotDecoder
from pdcd.outputs.sources import AnyInput, Source
from pdcd.settings import Settings
from pdcd.stages.chain import Chain, measurement_stages, output_stages
from pdcd.stages.mark_doubtful import MarkDoubtful


class Flaws(NamedTuple):
    """The places of the inputs whose blocks in one slot were filled, invalid or unsynchronised."""

    filled: Sequence[int] = ()
    invalid: Sequence[int] = ()
    unsynchronised: Sequence[int] = ()


class Feed:
    """Hands each table to `deliver`, and then to its taps. `is_for_output` adds the output stages."""

    def __init__(self, deliver: Callable[[PhasorTable], None], *, is_for_output: bool) -> None:
        self.is_for_output = is_for_output
        self.window = WaitWindow()
        self.sources: Sequence[Source] = ()
        self.signals = SignalList((), 0)  # of the tables that it delivers
        self.mark_doubtful = MarkDoubtful()
        self._deliver = deliver
        self._taps: list[OutputAdapter] = []
        self._planned_for: object = None
        self._sent_columns: Mask | None = None  # None: all
        self._decoder = SlotDecoder(self.signals, ())
        self._measurement_stages = Chain(())
        self._output_stages = Chain(())

    def plan(self, settings: Settings, sources: Sequence[Source], wait_ms: float) -> None:
        """Follow these inputs and settings. If neither has changed, `signals` stays the same object."""
        interpolates = self.is_for_output and settings.fill.method == "interpolate"
        look_ahead = settings.fill.max_gap if interpolates else 0
        self.window.set_inputs([source.input.timing for source in sources], round(wait_ms * 1e6), look_ahead)
        plan = (list(sources), settings.common_tables())
        if plan != self._planned_for:
            self._planned_for = plan
            self.sources = sources
            self._rebuild(settings)

    def _rebuild(self, settings: Settings) -> None:
        received = SignalList([pmu for source in self.sources for pmu in source.pmus], settings.pdc.rate)
        time_quality = self._decoder.time_quality if self.sources else TimeQuality.FAILED
        self._decoder = SlotDecoder(received, [source.config for source in self.sources], time_quality)
        first = Chain([*measurement_stages(settings), self.mark_doubtful])
        second = Chain(output_stages(settings) if self.is_for_output else ())
        self.signals = second.configure(first.configure(received))
        if self.signals.width == received.width:
            self._sent_columns = None
        else:  # a computed phasor that is absent is no flaw of its PMU's input
            self._sent_columns = self.signals.map_from(received) != NOWHERE
        first.take_over(self._measurement_stages)
        second.take_over(self._output_stages)
        self._measurement_stages = first
        self._output_stages = second
        for tap in self._taps:
            tap.configure(self.signals)

    def add_tap(self, tap: OutputAdapter) -> None:
        """Let an adapter have the tables too."""
        tap.configure(self.signals)
        self._taps.append(tap)

    def remove_tap(self, tap: OutputAdapter) -> None:
        """Send no more tables to an adapter."""
        self._taps.remove(tap)

    def take(self, slot: AlignedSlot, leap_shift_ns: int) -> Flaws:
        """Deliver a slot that has left the wait window, and return what was wrong in it, for the counters."""
        table = self._decoder.decode(slot)
        table.leap_shift_ns = leap_shift_ns
        next_blocks = table.next_blocks
        table = self._measurement_stages.process(table)
        if next_blocks:
            table.next_blocks = next_blocks._replace(
                table=self._measurement_stages.process(next_blocks.table)
            )
        table = self._output_stages.process(table)
        self._deliver(table)
        for tap in self._taps:
            tap.send(table)
        return self._flaws(table)

    def _flaws(self, table: PhasorTable) -> Flaws:
        stats, present = quality.with_missing_values(table, self._sent_columns)[0], table.present[0]
        if present.all() and quality.is_sound(stats).all():
            return Flaws()
        return Flaws(
            filled=self._decoder.places_of(~present & ~quality.is_absent(stats)),
            invalid=self._decoder.places_of(present & quality.is_invalid(stats)),
            unsynchronised=self._decoder.places_of(present & quality.is_unsynchronised(stats)),
        )


class Consumer(Protocol):
    """Something beside the outputs that wants aligned values, such as the page or the applications."""

    @property
    def virtual_inputs(self) -> Sequence[AnyInput]:
        """The streams that it computes, which outputs may carry."""

    def plan(
        self, settings: Settings, sources: Sequence[Source], output_feeds: Sequence[Feed]
    ) -> Sequence[Feed]:
        """Follow a change of the real inputs or the settings. Tap the outputs' feeds, or return its own."""
