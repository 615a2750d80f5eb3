"""What the soak demands of each output, of the second tier, and of the archive.

The accounts run from the first frame until all have been sent and every wait has ended. So they do not
depend on when a counter is read, and a pause of the host only turns frames that were in time into late ones.
"""

import statistics
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import pdcd
from benchmarks.soak_pmus import INTERVAL, Pmu, magnitude
from c37118 import DataFrame

_NOT_MEASURED = 0xF200  # STAT bits
_MOST_GROWTH = 2.0  # MB
_FAULTS_SHOWN = 5

#: Counters by the ID of their input.
InputCounters = Mapping[int, Mapping[str, Any]]


class Check(NamedTuple):
    """A statement with its figures, and each way in which it has failed."""

    text: str
    faults: Sequence[str]

    def show(self) -> None:
        """Print the verdict, and the first faults."""
        print("FAIL" if self.faults else "ok  ", self.text)
        for fault in self.faults[:_FAULTS_SHOWN]:
            print("      ", fault)
        if len(self.faults) > _FAULTS_SHOWN:
            print(f"       and {len(self.faults) - _FAULTS_SHOWN} more")


class Received:
    """What the client of one output has seen. `slots` are those in which the PMUs measure."""

    def __init__(self, name: str, pmus: Sequence[Pmu], slots: range) -> None:
        self.name = name
        self.pmus = pmus
        self.slots = slots
        self.is_measured = np.zeros((len(slots), len(pmus)), bool)  # good, and with the right value
        self.count = 0
        self.out_of_order: list[str] = []
        self.wrong: list[str] = []
        self._due = slots.start

    @property
    def is_finished(self) -> bool:
        """Whether the last slot has come."""
        return self._due == self.slots.stop

    def take(self, frame: DataFrame) -> None:
        """Judge the output's next frame."""
        slot = frame.time_ns // INTERVAL
        self.count += 1
        if slot != self._due:
            self.out_of_order.append(f"slot {slot - self.slots.start} for {self._due - self.slots.start}")
        self._due = slot + 1
        for place, (pmu, block) in enumerate(zip(self.pmus, frame.pmus, strict=True)):
            if block.stat & _NOT_MEASURED:
                continue
            value, _ = block.phasors[0]
            if value == magnitude(pmu.id, slot) and slot in self.slots:
                self.is_measured[slot - self.slots.start, place] = True
            else:
                self.wrong.append(_describe_wrong(pmu, slot, value, self.slots))

    def measured(self, pmu: Pmu) -> int:
        """Return how many of a PMU's frames came as good, in their true slots."""
        return int(self.is_measured[:, self.pmus.index(pmu)].sum())


def _describe_wrong(pmu: Pmu, slot: int, value: float, slots: range) -> str:
    true_slot = value - magnitude(pmu.id, slots.start)
    return f"PMU {pmu.id}: slot {slot - slots.start} holds the value of slot {true_slot % 100_000:.0f}"


def check_stream(received: Received) -> Iterator[Check]:
    """Check that each slot came once and in order, with no wrong value marked good."""
    faults = list(received.out_of_order)
    if received.count != len(received.slots):
        faults.append("slots are missing or repeated")
    yield Check(f"{received.name}: {received.count} of {len(received.slots)} slots, in order", faults)
    yield Check(f"{received.name}: {len(received.wrong)} wrong values marked good", received.wrong)


def check_accounts(
    received: Received, pmus: Sequence[Pmu], inputs: InputCounters, slots_sent: int
) -> Iterator[Check]:
    """Check, for each PMU, that pdcd's counters explain every frame.

    `slots_sent` is how many slots the output had sent when the counters were read. Those after the PMUs'
    last slot are missing for all.
    """
    frames = len(received.slots)
    accounts = {}
    for pmu in pmus:
        account = Counter({key: inputs[pmu.id][key] for key in ("received", "late", "early", "missing")})
        account.update(pmu.counts)
        account["sent"] = frames
        account["in time"] = received.measured(pmu)
        account["missing"] -= slots_sent - frames
        accounts[pmu.id] = account
    for total, parts in (
        ("sent", ("in time", "late", "early", "lost")),
        ("missing", ("late", "early", "lost")),
        ("received", ("delivered",)),
        ("early", ("ahead",)),
    ):
        yield _check_sum(received.name, accounts, total, parts)


def check_patience(received: Received) -> Check:
    """Check that an output whose wait outlasts every delay has each frame that was stamped rightly."""
    accounts = {
        pmu.id: Counter({"in time": received.measured(pmu), "right": pmu.counts["right"]})
        for pmu in received.pmus
    }
    return _check_sum(received.name, accounts, "in time", ("right",))


def _check_sum(name: str, accounts: Mapping[int, Counter[str]], total: str, parts: Sequence[str]) -> Check:
    def equation(account: Counter[str]) -> str:
        return f"{total} {account[total]} = " + " + ".join(f"{part} {account[part]}" for part in parts)

    overall: Counter[str] = Counter()
    faults = []
    for id, account in accounts.items():
        overall.update(account)
        if account[total] != sum(account[part] for part in parts):
            faults.append(f"PMU {id}: not {equation(account)}")
    return Check(f"{name}: {equation(overall)}", faults)


def check_second_tier(first: Received, second: Received, link: Mapping[str, Any]) -> Iterator[Check]:
    """Check that the second tier has passed on all that the first delivered. `link` is its input's status."""
    passed_on = second.is_measured[:, : len(first.pmus)]
    differences = np.argwhere(first.is_measured != passed_on)
    yield Check(
        f"{second.name}: {passed_on.sum()} of the first tier's {first.is_measured.sum()} good blocks",
        [f"PMU {first.pmus[place].id}, slot {slot}" for slot, place in differences],
    )
    losses = ("late", "early", "duplicate", "skipped", "rejected", "missing")
    yield Check(
        f"{second.name}: no frame of the first tier is counted as lost",
        [f"{link[key]} {key}" for key in losses if link[key]],
    )


def check_archive(path: Path, pmus: Sequence[Pmu], slots: range) -> Iterator[Check]:
    """Check that the archive's good values are exactly the frames that came with a right stamp."""
    columns = pdcd.load(path)
    row_slots = columns["time"].astype("datetime64[ns]").astype(np.int64) // INTERVAL
    wrong = []
    accounts = {}
    for pmu in pmus:
        values = columns[f"{pmu.id}.V.mag"]
        is_good = columns[f"{pmu.id}.stat"] & _NOT_MEASURED == 0
        is_right = values == magnitude(pmu.id, row_slots)
        for row in np.flatnonzero(is_good & ~is_right):
            wrong.append(_describe_wrong(pmu, row_slots[row], values[row], slots))
        accounts[pmu.id] = Counter(good=int((is_good & is_right).sum()), right=pmu.counts["right"])
    yield Check(f"archive: {len(wrong)} wrong values marked good", wrong)
    yield _check_sum("archive", accounts, "good", ("right",))


def check_memory(name: str, megabytes: Sequence[float]) -> Check:
    """Compare the last tenth of the readings with the second tenth."""
    tenth = max(1, len(megabytes) // 10)
    early = statistics.median(megabytes[tenth : 2 * tenth])
    late = statistics.median(megabytes[-tenth:])
    faults = []
    if late - early > _MOST_GROWTH:
        faults.append(f"it has grown by over {_MOST_GROWTH} MB")
    return Check(f"{name}: memory {early:.1f} MB, then {late:.1f} MB", faults)
