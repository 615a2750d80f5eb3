"""Configurations on disk: those that the user gives, and the last that each input gave.

A file holds a CFG-2 or CFG-3 exactly as on the wire, so `pdcd decode` reads it.
"""

import hashlib
import logging
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from c37118 import Config, EncodeError
from c37118.config_bytes import config_bytes, parse_config
from c37118.fragments import MAX_CFG3_SIZE
from pdcd.settings import InputSettings
from synchrod.errors import UsageError

log = logging.getLogger("pdcd")


def _read(path: Path, id: int) -> Config | None:
    with path.open("rb") as file:
        return parse_config(file.read(2 * MAX_CFG3_SIZE), id)


def given_config(settings: InputSettings) -> Config | None:
    """Return the configuration in the input's `config_file`, if it has one, or raise UsageError."""
    if settings.config_file is None:
        return None
    try:
        config = _read(settings.config_file, settings.id)
    except OSError as error:
        raise UsageError(f"config_file {settings.config_file}: {error.strerror}") from None
    if config is None:
        raise UsageError(f"config_file {settings.config_file} has no CFG-2 or CFG-3 for ID {settings.id}")
    return config


class ConfigStore:
    """Keeps the last configuration of each input in `folder`, if there is one. A thread writes them."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self._writer = ThreadPoolExecutor(1, "state")
        self._has_warned = False

    def _path(self, settings: InputSettings) -> Path | None:
        """Named by a digest, since a name or URL may hold anything."""
        digest = hashlib.sha256(repr((settings.addresses[0], settings.senders)).encode()).hexdigest()[:16]
        return self.folder / f"{settings.id}-{digest}.cfg" if self.folder else None

    def load(self, settings: InputSettings) -> Config | None:
        """Return the input's last known configuration, or that of its `config_file` if that is newer."""
        given, path = given_config(settings), self._path(settings)
        if path is None:
            return given
        try:
            if settings.config_file and settings.config_file.stat().st_mtime >= path.stat().st_mtime:
                return given
            return _read(path, settings.id) or given
        except OSError:
            return given

    def save(self, settings: InputSettings, config: Config) -> None:
        """Keep an input's configuration, without waiting for the disk."""
        if path := self._path(settings):
            self._writer.submit(self._write, path, config)

    def forget(self, settings: InputSettings) -> None:
        """Delete an input's configuration, which may be out of date."""
        if path := self._path(settings):
            self._writer.submit(path.unlink, missing_ok=True)

    def _write(self, path: Path, config: Config) -> None:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            partial = path.with_suffix(f".{os.getpid()}")
            partial.write_bytes(config_bytes(config))  # a torn file fails its checksum, and counts as none
            partial.replace(path)
        except EncodeError:
            pass
        except OSError as error:
            if not self._has_warned:
                self._has_warned = True
                log.warning(
                    "cannot keep configurations in %s (%s); set [pdc] state_dir", path.parent, error.strerror
                )

    def close(self) -> None:
        """Wait for the last writes."""
        self._writer.shutdown()
