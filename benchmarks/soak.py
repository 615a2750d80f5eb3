"""Two tiers of pdcd under loss, delay, wrong clocks, restarts and reloads, with every frame accounted for.

`python -m benchmarks.soak [SECONDS]`; the default is ten minutes.

    43 PMUs, three with odd clocks --> first tier --> prompt output ---> second tier --> output
    3 slow PMUs and a prompt one ---->            --> patient output      ^
                                                  --> archive             4 PMUs of its own

The PMUs stay silent until a client listens to each output, so the clients see every slot that is sent.
"""

import asyncio
import json
import os
import signal
import sys
import tempfile
import time
import urllib.request
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Any

from benchmarks import soak_checks as checks
from benchmarks.daemons import Running, daemon, resident_megabytes
from benchmarks.soak_checks import Check, Received
from benchmarks.soak_pmus import DAY, INTERVAL, RATE, Pmu
from c37118 import Client

RELOAD_INTERVAL = 10  # s
CALM = 4  # s at each end in which no fault begins
PATIENCE = 60  # s that the soak waits for a connection, or for the last slot
LONG_WAIT_MS = 5000  # of the patient output and of the second tier
UNSYNCHRONISED = 0x2000  # STAT bit 13
PROMPT_ID, PATIENT_ID, SECOND_TIER_ID, PASSING_ID = 101, 102, 103, 104  # of the outputs


class Fleet:
    """The PMUs, by the output that carries them, and the settings of both tiers."""

    def __init__(self, archive: Path) -> None:
        self.archive = archive
        self.prompt = [
            *(Pmu(id) for id in range(1, 41)),
            Pmu(41, clock_error_s=DAY, stat=UNSYNCHRONISED),
            Pmu(42, clock_error_s=18),
            Pmu(43, clock_error_s=18, time_offset_s=-18),
        ]
        # No output waits for an input that is disconnected, so a slow PMU's restart would make frames late.
        self.patient = [
            Pmu(51, delay=RATE, restarts=False),
            Pmu(52, delay=2 * RATE, restarts=False),
            Pmu(53, delay=5 * RATE // 2, restarts=False),
            Pmu(54),
        ]
        self.second_tier = [Pmu(id) for id in range(61, 65)]
        self.passing = Pmu(70)  # reloads add and remove it
        self.all = [*self.prompt, *self.patient, *self.second_tier, self.passing]

    def first_settings(self, version: int) -> str:
        """Return the first tier's settings. Odd versions add an input and an output; some are broken."""
        text = f'[pdc]\nrate = {RATE}\n[fill]\nmethod = "interpolate"\n[http]\nlisten = 0\n'
        text += f'[archive]\npath = "{self.archive}"\n'
        text += f"[[output]]\nurl = 0\nid = {PROMPT_ID}\npmus = {[pmu.id for pmu in self.prompt]}\n"
        text += f'[[output]]\nurl = "tcp://127.0.0.2:0"\nid = {PATIENT_ID}\nwait_ms = {LONG_WAIT_MS}\n'
        text += f"pmus = {[pmu.id for pmu in self.patient]}\n"
        text += _inputs([*self.prompt, *self.patient])
        if version % 2:
            # An input's counters are against its longest wait, which must stay that of a judged output.
            text += f'[[output]]\nurl = "tcp://127.0.0.3:0"\nid = {PASSING_ID}\nrate = 10\nwait_ms = 150\n'
            text += _inputs([self.passing])
        if version % 5 == 4:
            text += "[[input]\n"
        return text

    def second_settings(self, first_port: int) -> str:
        """Return the settings of the second tier, which reads the first tier's prompt output."""
        text = f"[pdc]\nrate = {RATE}\nwait_ms = {LONG_WAIT_MS}\n[http]\nlisten = 0\n"
        text += f"[[output]]\nurl = 0\nid = {SECOND_TIER_ID}\n"
        text += f'[[input]]\nurl = "tcp://127.0.0.1:{first_port}"\nid = {PROMPT_ID}\ntimeout_s = {PATIENCE}\n'
        return text + _inputs(self.second_tier)


def _inputs(pmus: Sequence[Pmu]) -> str:
    return "".join(
        f'[[input]]\nurl = "{pmu.url}"\nid = {pmu.id}\n'
        f"timeout_s = {PATIENCE}\ntime_offset_s = {pmu.time_offset_s}\n"
        for pmu in pmus
    )


async def _until(slot: int) -> None:
    await asyncio.sleep(max(0, slot * INTERVAL - time.time_ns()) / 1e9)


async def _status(tier: Running) -> Any:
    def fetch() -> Any:
        with urllib.request.urlopen(f"http://127.0.0.1:{tier.http_port}/status") as answer:
            return json.load(answer)

    return await asyncio.to_thread(fetch)


def _slots_sent(status: Any) -> dict[int, int]:
    """Return the number of slots by the output's ID. Each client has been sent all of them."""
    return {out["id"]: out["sent"] // len(out["clients"]) for out in status["outputs"] if out["clients"]}


async def _status_between_slots(tier: Running) -> Any:
    """Return a status during which no slot has left, so that its inputs and outputs fit together."""
    async with asyncio.timeout(PATIENCE):
        before = await _status(tier)
        while True:
            status = await _status(tier)
            if _slots_sent(status) == _slots_sent(before):
                return status
            before = status


async def _wait_until_connected(tier: Running) -> None:
    async with asyncio.timeout(PATIENCE):
        while not all(entry["connected"] for entry in (await _status(tier))["inputs"]):
            await asyncio.sleep(0.2)


class Soak:
    """One run, against two tiers that are connected but have had no frame."""

    def __init__(self, fleet: Fleet, first: Running, second: Running, seconds: int) -> None:
        self._fleet = fleet
        self._first = first
        self._second = second
        begin = time.time_ns() // INTERVAL + 3 * RATE  # the clients connect meanwhile
        self.slots = range(begin, begin + (seconds + 2 * CALM) * RATE)
        self._faults = self.slots[CALM * RATE : -CALM * RATE]
        self._prompt = Received("prompt output", fleet.prompt, self.slots)
        self._patient = Received("patient output", fleet.patient, self.slots)
        self._joined = Received("second tier", fleet.prompt + fleet.second_tier, self.slots)
        self._first_megabytes: list[float] = []
        self._second_megabytes: list[float] = []

    async def run(self) -> list[Check]:
        """Play all slots, print how many faults there were, and return the verdicts on both tiers."""
        prompt_port, patient_port = self._first.ports
        async with (
            Client(f"tcp://127.0.0.1:{prompt_port}", PROMPT_ID, timeout=PATIENCE) as prompt,
            Client(f"tcp://127.0.0.2:{patient_port}", PATIENT_ID, timeout=PATIENCE) as patient,
            Client(f"tcp://127.0.0.1:{self._second.port}", SECOND_TIER_ID, timeout=PATIENCE) as joined,
        ):
            await asyncio.gather(
                self._play(),
                self._reload(),
                self._consume(prompt, self._prompt),
                self._consume(patient, self._patient),
                self._consume(joined, self._joined),
            )
            first = await _status_between_slots(self._first)
            second = await _status_between_slots(self._second)
        self._print_faults(first)
        return list(self._judge(first, second))

    async def _play(self) -> None:
        longest_delay = max(pmu.delay for pmu in self._fleet.all)
        for now in range(self.slots.start, self.slots.stop + longest_delay):
            await _until(now)
            for pmu in self._fleet.all:
                slot = now - pmu.delay
                if slot in self.slots:
                    await pmu.report(slot, slot in self._faults)

    async def _reload(self) -> None:
        for version, slot in enumerate(self._faults[:: RELOAD_INTERVAL * RATE], 1):
            await _until(slot)
            self._first_megabytes.append(resident_megabytes(self._first.pid))
            self._second_megabytes.append(resident_megabytes(self._second.pid))
            self._first.settings.write_text(self._fleet.first_settings(version))
            os.kill(self._first.pid, signal.SIGHUP)

    async def _consume(self, client: Client, received: Received) -> None:
        async with asyncio.timeout(len(self.slots) / RATE + PATIENCE):
            async for frame in client:
                received.take(frame)
                if received.is_finished:
                    return

    def _print_faults(self, status: Any) -> None:
        counts: Counter[str] = sum((pmu.counts for pmu in self._fleet.all), Counter())
        counts["reloads"] = status["reloads"]
        counts["broken reloads"] = status["reloads_failed"]
        counts["filled"] = sum(entry["filled"] for entry in status["inputs"])
        names = ("stalls", "restarts", "new CFGCNTs", "jumps", "reloads", "broken reloads", "filled")
        print(
            f"{len(self._fleet.all)} PMUs at {RATE} frames/s:", ", ".join(f"{counts[n]} {n}" for n in names)
        )

    def _judge(self, first: Any, second: Any) -> Iterator[Check]:
        fleet = self._fleet
        inputs = {entry["id"]: entry for entry in first["inputs"] + second["inputs"]}
        slots_sent = _slots_sent(first) | _slots_sent(second)
        for received, id, pmus in (
            (self._prompt, PROMPT_ID, fleet.prompt),
            (self._patient, PATIENT_ID, fleet.patient),
            (self._joined, SECOND_TIER_ID, fleet.second_tier),
        ):
            yield from checks.check_stream(received)
            yield from checks.check_accounts(received, pmus, inputs, slots_sent[id])
        yield checks.check_patience(self._patient)
        yield from checks.check_second_tier(self._prompt, self._joined, inputs[PROMPT_ID])
        yield checks.check_memory("first tier", self._first_megabytes)
        yield checks.check_memory("second tier", self._second_megabytes)


async def main(seconds: int) -> int:
    """Run the soak with faults for so many seconds, print each check, and return the exit status."""
    with tempfile.TemporaryDirectory() as folder:
        fleet = Fleet(Path(folder, "archive"))
        async with AsyncExitStack() as stack:
            for pmu in fleet.all:
                await pmu.start()
                stack.push_async_callback(pmu.stop)
            first = stack.enter_context(daemon("pdcd", fleet.first_settings(0)))
            await _wait_until_connected(first)
            second = stack.enter_context(daemon("pdcd", fleet.second_settings(first.port)))
            await _wait_until_connected(second)
            soak = Soak(fleet, first, second, seconds)
            verdicts = await soak.run()
        verdicts += checks.check_archive(fleet.archive, fleet.prompt + fleet.patient, soak.slots)
    for check in verdicts:
        check.show()
    return int(any(check.faults for check in verdicts))


if __name__ == "__main__":
    sys.exit(asyncio.run(main(int(sys.argv[1]) if sys.argv[1:] else 600)))
