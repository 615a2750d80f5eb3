"""Packs closed segments and deletes the oldest, in a thread of its own."""

import contextlib
import logging
import shutil
import subprocess
import sys
import threading
from pathlib import Path

from pdcd.archive import packing
from pdcd.archive.retention import Retention
from pdcd.archive.segments import own_segments, read_summary
from pdcd.archive.writer import SegmentWriter

log = logging.getLogger("pdcd")

_INTERVAL = 60.0  # s between rounds, unless a segment is closed sooner
_RETRY = 10.0  # s after a failed round
_SMALL = 1 << 19  # bytes; packing more in this process would hold up the event loop


class Upkeep:
    """Looks after the closed segments. Other threads may read its attributes, and set `is_due`."""

    def __init__(self, writer: SegmentWriter, closing: threading.Event) -> None:
        self.problem = ""  # of the last round
        self.errors = 0
        self.deleted = 0  # segments
        self.size = 0  # bytes in the archive
        self.kept = 0  # bytes of it that retention has spared for findings
        self.free: int | None = None  # bytes on its disk
        self.is_due = threading.Event()  # starts a round at once
        self._writer = writer
        self._closing = closing
        self._retention = Retention()
        self._settled: set[Path] = set()  # packed, or too damaged to be packed

    def run(self) -> None:
        """Do a round every minute, or when one is due, until `closing` is set."""
        while not self._closing.is_set():
            try:
                self._run_once()
                self.problem = ""
            except OSError as error:
                self.errors += 1
                self.problem = f"cannot pack or delete old segments: {error.strerror or error}"
                self._closing.wait(_RETRY)
            self.is_due.wait(_INTERVAL)
            self.is_due.clear()

    def _run_once(self) -> None:
        folder = self._writer.settings.path
        self._retain()
        for partial in folder.glob(f"*{packing.PARTIAL}"):
            partial.unlink(missing_ok=True)
        paths = [path for _, path in own_segments(folder)]
        self._settled.intersection_update(paths)
        failure = None
        for path in paths:
            if path in self._settled or self._writer.may_write_to(path) or self._closing.is_set():
                continue
            try:
                with contextlib.suppress(FileNotFoundError):
                    self._pack(path)
            except ValueError as error:
                log.warning("archive: %s is left as it is: %s", path, error)
            except OSError as error:  # the next round tries this segment again, and the others go on
                failure = failure or error
                continue
            self._settled.add(path)
        self._retain()
        if failure:
            raise failure

    def _pack(self, path: Path) -> None:
        """Pack a segment unless it is packed. Raises ValueError if it is damaged."""
        with path.open("rb") as file:
            if read_summary(file):
                return
        if path.stat().st_size < _SMALL:
            packing.pack_segment(path)
        else:
            self._pack_in_another_process(path)

    def _pack_in_another_process(self, path: Path) -> None:
        command = [sys.executable, "-P", "-m", packing.__name__, str(path.absolute())]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True) as packer:
            while not self._closing.is_set():
                try:
                    _, errors = packer.communicate(timeout=0.2)
                except subprocess.TimeoutExpired:
                    continue
                last_line = errors.strip().split("\n")[-1]
                if packer.returncode == packing.DAMAGED:
                    raise ValueError(last_line)
                if packer.returncode:
                    raise OSError(last_line)
                return
            packer.kill()

    def _retain(self) -> None:
        settings = self._writer.settings
        self.size, deleted = self._retention.apply(settings)
        self.deleted += deleted
        self.kept = self._retention.kept_bytes
        self.free = shutil.disk_usage(settings.path).free
