"""The inputs that an output has left out, remembered across a restart.

Just after a restart no client has connected, and nothing else would tell an input that has grown from a
large fleet that is meant for CFG-3 clients.
"""

import hashlib
import json
import logging
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from pdcd.settings import OutputSettings

log = logging.getLogger("pdcd")

_writer = ThreadPoolExecutor(1, "left-out")  # one thread, so that the writes keep their order


class LeftOutInputs:
    """The `names` of one output's inputs that were left out. A file holds them while there are any."""

    def __init__(self) -> None:
        self.names: frozenset[str] = frozenset()
        self._path: Path | None = None

    def keep_in(self, folder: Path | None, settings: OutputSettings) -> None:
        """Use the output's file in this folder. The file is read only when it first comes into use."""
        digest = hashlib.sha256(settings.address.encode()).hexdigest()[:16]
        path = folder / f"output-{settings.id}-{digest}.json" if folder else None
        if path and path != self._path:
            with suppress(OSError, ValueError, TypeError):  # a missing or damaged file names no input
                self.names = frozenset(map(str, json.loads(path.read_bytes())))
        self._path = path

    def update(self, judged: Iterable[str], left_out: Iterable[str]) -> None:
        """Note which of the judged inputs are left out. An input that has not answered yet stays as it is."""
        names = self.names.difference(judged).union(left_out)
        if names != self.names and self._path:
            _writer.submit(_write, self._path, sorted(names))
        self.names = names


def _write(path: Path, names: list[str]) -> None:
    try:
        if names:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(names))
        else:
            path.unlink(missing_ok=True)
    except OSError as error:
        log.warning("cannot note in %s which inputs are left out: %s", path, error.strerror)
