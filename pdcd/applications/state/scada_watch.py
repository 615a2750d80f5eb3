"""Follows a SCADA table as it is written anew."""

import time
from bisect import bisect_right
from pathlib import Path

import numpy as np

from pdcd.applications.state.network import Network
from pdcd.applications.state.scada import Snapshot, read_snapshots

_POLL_INTERVAL = 0.25  # s; a file is read once it has stood still for that long


class ScadaFile:
    """Gives the snapshot in force at a frame's time. One with no time of its own is as old as the file."""

    def __init__(self, path: Path, network: Network, is_live: bool) -> None:
        self.path, self.problem = path, ""
        self._network, self._is_live = network, is_live
        self._snapshots: list[Snapshot] = []
        self._seen: object = None
        self._read: object = None
        self._next_look = 0.0

    def at(self, time_ns: int) -> Snapshot | None:
        if (now := time.monotonic()) >= self._next_look:
            self._next_look = now + _POLL_INTERVAL if self._is_live else np.inf
            self._look(time_ns)
        count = bisect_right(self._snapshots, time_ns, key=lambda snapshot: snapshot.time_ns or 0)
        if not count and self._snapshots and self._is_live:
            self.problem = (
                f"{self.path}: its times lie after the stream's; they must be UTC, or name their zone"
            )
        elif "its times lie after" in self.problem:
            self.problem = ""
        return self._snapshots[count - 1] if count else None

    def _look(self, time_ns: int) -> None:
        try:
            found = self.path.stat()
            before, self._seen = self._seen, (found.st_ino, found.st_size, found.st_mtime_ns)
            if self._seen == self._read or (self._is_live and self._seen != before):
                return
            self._read, snapshots = self._seen, read_snapshots(self.path, self._network)
        except (OSError, ValueError) as error:
            self.problem = f"{self.path}: {error.strerror if isinstance(error, OSError) else error}"
            self._read = None if isinstance(error, OSError) else self._read
            return
        written_ns = time_ns - max(0, time.time_ns() - found.st_mtime_ns) * self._is_live
        new = [own._replace(time_ns=written_ns) if own.time_ns is None else own for own in snapshots]
        # The stream runs a little behind, so the one in force is kept until a new one's time has come.
        older = [
            own for own in self._snapshots if (own.time_ns or 0) <= min(time_ns, (new[0].time_ns or 0) - 1)
        ]
        self._snapshots, self.problem = older[-1:] + new, ""
