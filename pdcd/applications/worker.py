"""The process that runs the applications for a live pdcd. It ends when its socket closes."""

import json
import os
import signal
import socket
import sys
import time
from pathlib import Path

import numpy as np

from c37118.data_codec import DataCodec
from c37118.timing import slot_time
from pdcd.alignment.slots import AlignedSlot
from pdcd.applications.channel import Plan, Slot, Unpacker, packed
from pdcd.applications.engine import Engine
from pdcd.model import quality
from pdcd.model.records import Record
from pdcd.model.signals import SignalList
from pdcd.model.table import PhasorTable
from pdcd.outputs.merger import Described, Merger
from pdcd.settings import FillSettings

_STATUS_INTERVAL = 0.5  # s
_LARGEST_LOG = 16 << 20  # bytes, after which it is renamed to end in .1


class Worker:
    def __init__(self, link: socket.socket) -> None:
        self._link, self._engine = link, Engine(self._notify)
        self._merger: Merger | None = None
        self._log: Path | None = None
        self._log_problem = ""
        self._status_due = 0.0

    def run(self) -> None:
        unpacker = Unpacker()
        while data := self._link.recv(1 << 18):
            for message in unpacker.feed(data):
                (self._plan if isinstance(message, Plan) else self._take)(message)
        self._engine.finish()

    def _plan(self, plan: Plan) -> None:
        self._log = plan.settings.analytics.log
        self._signals = SignalList(plan.members, plan.rate)
        self._engine.plan(plan.settings, self._signals, plan.network)
        inputs = [Described(place, *entry) for place, entry in enumerate(plan.inputs)]
        self._merger = Merger(inputs, plan.rate, FillSettings(), marks_picked=False)
        configs = self._engine.virtual_configs()
        self._codecs, self._status_due = list(map(DataCodec, configs)), 0.0
        self._send("configs", configs)

    def _take(self, slot: Slot) -> None:
        assert self._merger is not None
        missing = np.array([frame is None for frame in slot.frames])
        row = self._merger.merge(AlignedSlot(slot.number, slot.frames, missing, moved=slot.moved))
        delay = (time.time_ns() - slot_time(slot.number, self._signals.rate) - slot.shift_ns) / 1e9
        table = PhasorTable.absent(self._signals, np.array([slot.number]))
        table.values, table.leap_shift_ns = row.values[np.newaxis], slot.shift_ns
        table = quality.only_good(table)
        virtual = zip(self._codecs, self._engine.virtual_rows(table, delay), strict=True)
        self._send(
            "slot",
            slot.number,
            [codec.encode_rows([0], [row.quality], own[np.newaxis])[0] for codec, own in virtual],
        )
        self._engine.watch(table)
        if (now := time.monotonic()) >= self._status_due:
            self._status_due, status = now + _STATUS_INTERVAL, self._engine.status()
            status["problems"] += [self._log_problem] * bool(self._log_problem)
            self._send("status", status)

    def _notify(self, record: Record) -> None:
        self._status_due = 0.0
        if self._log:
            self._append(self._log, json.dumps(record) + "\n")
        self._send("notice", record)

    def _append(self, path: Path, line: str) -> None:
        try:
            if path.is_file() and path.stat().st_size > _LARGEST_LOG:
                path.replace(f"{path}.1")
            with path.open("a", encoding="utf-8") as file:
                file.write(line)
            self._log_problem = ""
        except OSError as error:
            self._log_problem = f"cannot write {path}: {error.strerror}"

    def _send(self, *message: object) -> None:
        try:
            self._link.sendall(packed(message))
        except OSError:  # pdcd has gone, and the next read says so
            return


if __name__ == "__main__":
    # They are for pdcd, which then closes the socket.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    os.nice(5)
    try:
        Worker(socket.socket(fileno=int(sys.argv[1]))).run()
    except ConnectionResetError:
        sys.exit(0)
