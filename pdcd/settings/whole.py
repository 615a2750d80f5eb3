"""All of pdcd's settings, and the rules that hold between their tables."""

from collections import Counter
from collections.abc import Hashable
from typing import Self

from pydantic import Field

from pdcd.settings.adjustments import Adjustments
from pdcd.settings.applications import Applications
from pdcd.settings.checks import CheckSettings
from pdcd.settings.sections import ArchiveSettings, FillSettings, HttpSettings, NatsSettings, PdcSettings
from pdcd.settings.streams import InputSettings, OutputSettings


class Settings(Applications, Adjustments):
    """What a settings file says."""

    pdc: PdcSettings = Field(default_factory=dict, validate_default=True)
    fill: FillSettings = FillSettings()
    checks: CheckSettings = CheckSettings()
    input: tuple[InputSettings, ...] = ()
    output: tuple[OutputSettings, ...] = ()
    archive: ArchiveSettings | None = None
    nats: NatsSettings = NatsSettings()
    http: HttpSettings | None = None

    def common_tables(self) -> list[object]:
        """Return every table but the inputs and outputs, to see whether a reload has changed any."""
        return [table for name, table in self if name not in ("input", "output")]

    def at_rate(self, rate: int) -> Self:
        """Return the settings with this `[pdc] rate`."""
        return self.model_copy(update={"pdc": self.pdc.model_copy(update={"rate": rate})})

    def forwarded(self, output: OutputSettings) -> InputSettings:
        """Return the input that an output's `forward` names, or raise ValueError."""
        found = [entry for entry in self.input if entry.name == output.forward]
        found = found or [entry for entry in self.input if str(entry.id) == output.forward]
        if len(found) != 1:
            raise ValueError(f'forward = "{output.forward}" must be the name or ID of exactly one input')
        return found[0]

    def check_streams(self) -> None:
        """Raise ValueError if the inputs and outputs do not fit together, whatever their protocols."""
        self._check_inputs()
        self._check_outputs()
        for id in self.virtual_ids:
            if self.virtual_ids.count(id) > 1 or any(entry.id == id for entry in self.input):
                raise ValueError(f"a virtual PMU needs an ID of its own, and {id} is taken")

    def _check_inputs(self) -> None:
        if not self.input:
            raise ValueError("there is no [[input]]; each needs the url and id of a PMU")
        # Two inputs with one ID must differ in their labels, and in their addresses or senders.
        uses: Counter[tuple[str, int, Hashable]] = Counter((e.label, e.id, None) for e in self.input)
        uses.update((address, e.id, e.senders or ()) for e in self.input for address in e.addresses)
        for (name, id, _), count in uses.items():
            if count > 1:
                raise ValueError(f"[[input]] {name} with ID {id} is listed twice")

    def _check_outputs(self) -> None:
        input_addresses = {address for entry in self.input for address in entry.addresses}
        for output in self.output:
            if output.address in input_addresses:
                raise ValueError(f"{output.address} is both an input and an output")
            if output.forward:
                self.forwarded(output)
            elif output.downsample == "filter" and 2 * (output.rate or self.pdc.rate) > self.pdc.rate:
                raise ValueError(f"{output.address}: the filter needs a rate of at most half of [pdc] rate")
