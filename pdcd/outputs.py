"""One output stream: its choice of PMUs, encoded once for all its clients."""

import logging
from collections import Counter
from dataclasses import replace

import numpy as np

from c37118 import Config, EncodeError, Format, PmuConfig
from c37118.data_codec import DataCodec
from pdcd.merger import Merger, Row
from pdcd.settings import OutputSettings
from synchrod.metrics import Status
from synchrod.service import make_server, server_status

log = logging.getLogger("pdcd")


class Output:
    def __init__(self, settings: OutputSettings, rate: int) -> None:
        self.server = make_server(settings, "pdcd")
        self.problem = "no input has given its configuration yet"
        self._settings = settings
        self._rate = rate
        self._pmus: list[PmuConfig] = []
        self._changes = 0
        self._codec: DataCodec | None = None
        self._columns = np.empty(0, np.intp)

    def follow(self, merger: Merger) -> None:
        """Take on a new set of input configurations. Clients hear of it only if this stream changes."""
        blocks, problem = self._select(merger)
        pmus = [_as_floats(merger.layout.pmus[block]) for block in blocks]
        self._columns = merger.layout.columns_of(blocks)
        if not pmus:
            self._codec = None
        elif pmus != self._pmus or self._codec is None:
            self._changes += bool(self._pmus)
            counted = [replace(pmu, change_count=(pmu.change_count + self._changes) & 0xFFFF) for pmu in pmus]
            config = Config(self._settings.id, self._rate, counted)
            try:
                self.server.configure(config)
            except EncodeError as error:
                self._codec, problem = None, f"it sends nothing: {error}"
            else:
                self._codec, self._pmus = DataCodec(config), pmus
                log.info("output %s, ID %d, carries %d PMU(s)", self.server.url, config.id, len(pmus))
        if problem and problem != self.problem:
            log.warning("output %s: %s", self.server.url, problem)
        self.problem = problem

    def _select(self, merger: Merger) -> tuple[list[int], str]:
        """The chosen blocks, and what is wrong with the choice. An input's ID stands for all its blocks."""
        pmus = merger.layout.pmus
        by_block_id: dict[int, list[int]] = {}
        by_stream_id: dict[int, list[int]] = {}
        for block, (pmu, index) in enumerate(zip(pmus, merger.inputs.tolist(), strict=True)):
            by_block_id.setdefault(pmu.id, []).append(block)
            by_stream_id.setdefault(merger.stream_ids[index], []).append(block)
        found = by_stream_id | by_block_id
        wanted = self._settings.pmus
        blocks = list(
            dict.fromkeys(b for id in wanted for b in found.get(id, ())) if wanted else range(len(pmus))
        )
        if unknown := [str(id) for id in wanted or () if id not in found]:
            return blocks, f"no input has described PMU {', '.join(unknown)} yet, so it is left out"
        if shared := [
            str(id) for id, count in Counter(pmus[block].id for block in blocks).items() if count > 1
        ]:
            return blocks, f"several PMUs share ID {', '.join(shared)}, which clients may confuse"
        return blocks, "" if blocks else "no input has given its configuration yet"

    def publish(self, row: Row) -> None:
        if self._codec is not None:
            values = row.values.take(self._columns)[np.newaxis]
            self.server.publish(self._codec.encode_rows([row.time_ns], [row.quality], values)[0])

    def status(self) -> Status:
        pmus = [pmu.id for pmu in self._pmus] if self._codec else []
        return server_status(self.server, self._settings.id) | {"pmus": pmus, "problem": self.problem}


def _as_floats(pmu: PmuConfig) -> PmuConfig:
    """Float polar with every scale applied: the one format that all clients read alike, and that has NaN."""
    return replace(
        pmu,
        format=Format.FLOAT_POLAR,
        phasors=[replace(phasor, scale=1.0, angle_offset=0.0) for phasor in pmu.phasors],
        analogs=[replace(analog, scale=1.0, offset=0.0) for analog in pmu.analogs],
    )
