"""The process that runs the applications for a live pdcd. It ends when its socket closes."""

import contextlib
import json
import os
import signal
import socket
import sys
import time
from pathlib import Path

import numpy as np

from c37118.data_codec import DataCodec
from pdcd.applications.engine import Engine
from pdcd.applications.messages import (
    Finding,
    Message,
    Plan,
    Report,
    Resume,
    Rows,
    Unpacker,
    VirtualConfigs,
    VirtualFrames,
    packed,
)
from pdcd.model.records import Record
from pdcd.model.signals import SignalList

_REPORT_INTERVAL = 0.5  # s
_LARGEST_LOG = 16 << 20  # bytes, after which the event log is renamed to end in .1
_NICENESS = 5  # the stream goes first


class Worker:
    """Runs an `Engine` on the messages that come over a socket."""

    def __init__(self, link: socket.socket) -> None:
        self._link = link
        self._engine = Engine(self._on_finding)
        self._signals = SignalList((), 0)
        self._codecs: list[DataCodec] = []  # of the virtual streams
        self._log: Path | None = None
        self._log_problem = ""
        self._report_due = 0.0  # monotonic time

    def run(self) -> None:
        """Work until the socket closes, and then end the findings that are still open."""
        unpacker = Unpacker()
        while data := self._link.recv(1 << 18):
            for message in unpacker.feed(data):
                if isinstance(message, Plan):
                    self._follow(message)
                elif isinstance(message, Resume):
                    self._engine.resume(message.findings)
                elif isinstance(message, Rows):
                    self._take(message)
        self._engine.finish()

    def _follow(self, plan: Plan) -> None:
        self._log = plan.settings.analytics.log
        self._signals = SignalList(plan.pmus, plan.rate)
        self._engine.plan(plan.settings, self._signals, plan.network)
        configs = self._engine.virtual_configs()
        self._codecs = [DataCodec(config) for config in configs]
        self._report_due = 0.0
        self._send(VirtualConfigs(configs))

    def _take(self, rows: Rows) -> None:
        table = self._engine.admit(rows.as_table(self._signals))
        slot = rows.slots[-1]
        delay_s = (time.time_ns() - table.time_ns(slot)) / 1e9
        # Outputs wait for the virtual frames, so those go first. The slot's number stands for their stamp.
        frames = [
            codec.encode_rows([0], rows.time_quality[-1:], values[np.newaxis])[0]
            for codec, values in zip(self._codecs, self._engine.virtual_rows(table, delay_s), strict=True)
        ]
        self._send(VirtualFrames(slot, frames))
        self._engine.watch(table)
        if time.monotonic() >= self._report_due:
            self._report()

    def _report(self) -> None:
        self._report_due = time.monotonic() + _REPORT_INTERVAL
        status = self._engine.status()
        if self._log_problem:
            status["problems"] = [*status["problems"], self._log_problem]
        self._send(Report(status, self._engine.readings()))

    def _on_finding(self, record: Record) -> None:
        self._report_due = 0.0
        if self._log:
            self._append(self._log, json.dumps(record) + "\n")
        self._send(Finding(record))

    def _append(self, path: Path, line: str) -> None:
        try:
            if path.is_file() and path.stat().st_size > _LARGEST_LOG:
                path.replace(f"{path}.1")
            with path.open("a", encoding="utf-8") as file:
                file.write(line)
            self._log_problem = ""
        except OSError as error:
            self._log_problem = f"cannot write {path}: {error.strerror}"

    def _send(self, message: Message) -> None:
        with contextlib.suppress(OSError):  # pdcd has gone, and the next read says so
            self._link.sendall(packed(message))


if __name__ == "__main__":
    # These signals are for pdcd, which then closes the socket.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    os.nice(_NICENESS)
    with contextlib.suppress(ConnectionResetError):
        Worker(socket.socket(fileno=int(sys.argv[1]))).run()
