"""Follows a SCADA table as it is written anew."""

import time
from bisect import bisect_right
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pdcd.applications.state.network import Network
from pdcd.applications.state.scada import Snapshot, describe_read_error, read_snapshots

_POLL_INTERVAL = 0.25  # s; a file is read once it has stood still for that long


class ScadaFile:
    """The snapshots of a file. Live, the file is read whenever it has changed; offline, only once."""

    def __init__(self, path: Path, network: Network, is_live: bool) -> None:
        self.problem = ""
        self._path = path
        self._network = network
        self._is_live = is_live
        self._snapshots: list[Snapshot] = []  # in order of time, and each with a time
        # A version of the file is its inode, its size and the time of its last change.
        self._version_seen: object = None
        self._version_read: object = None
        self._next_look = 0.0
        self._ahead_problem = (
            f"{path}: its times lie after the stream's; they must be UTC, or name their zone"
        )

    def at(self, time_ns: int) -> Snapshot | None:
        """Return the snapshot in force at a frame's time, or None if there is none yet."""
        now = time.monotonic()
        if now >= self._next_look:
            self._next_look = now + _POLL_INTERVAL if self._is_live else np.inf
            self._look(time_ns)
        due = bisect_right(self._snapshots, time_ns, key=_time_of)
        if self._is_live and self._snapshots and not due:
            self.problem = self._ahead_problem
        elif self.problem == self._ahead_problem:
            self.problem = ""
        return self._snapshots[due - 1] if due else None

    def _look(self, time_ns: int) -> None:
        """Read the file if it is new and has stood still. After a fault, the old snapshots stay in use."""
        try:
            status = self._path.stat()
            version = (status.st_ino, status.st_size, status.st_mtime_ns)
            may_be_growing = self._is_live and version != self._version_seen
            self._version_seen = version
            if may_be_growing or version == self._version_read:
                return
            self._version_read = version  # a faulty table is not read again until it changes
            snapshots = read_snapshots(self._path, self._network)
        except OSError as error:
            self.problem = describe_read_error(self._path, error)
            self._version_read = None
            return
        except ValueError as error:
            self.problem = describe_read_error(self._path, error)
            return
        self.problem = ""
        file_age_ns = max(0, time.time_ns() - status.st_mtime_ns) if self._is_live else 0
        self._replace_snapshots(snapshots, time_ns, written_ns=time_ns - file_age_ns)

    def _replace_snapshots(self, snapshots: Sequence[Snapshot], time_ns: int, written_ns: int) -> None:
        """A snapshot with no time of its own is as old as the file."""
        new = [
            snapshot._replace(time_ns=written_ns) if snapshot.time_ns is None else snapshot
            for snapshot in snapshots
        ]
        # The stream runs a little behind, so the snapshot in force is kept until a new one's time has come.
        latest_ns = min(time_ns, _time_of(new[0]) - 1)
        older = [snapshot for snapshot in self._snapshots if _time_of(snapshot) <= latest_ns]
        self._snapshots = older[-1:] + new


def _time_of(snapshot: Snapshot) -> int:
    return snapshot.time_ns or 0
