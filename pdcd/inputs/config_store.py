"""Configurations on disk: those that the user gives, and the last that each input gave.

A file holds a CFG-2 or CFG-3 exactly as on the wire, so `pdcd decode` reads it.
"""

import contextlib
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
    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self._writer = ThreadPoolExecutor(1, "state")
        self._has_warned = False

    def _path(self, settings: InputSettings) -> Path | None:
        """Named by a digest, since a name or URL may hold anything."""
        digest = hashlib.sha256(repr((settings.url[0], settings.allow)).encode()).hexdigest()[:16]
        return self.folder / f"{settings.id}-{digest}.cfg" if self.folder else None

    def load(self, settings: InputSettings) -> Config | None:
        """The last known configuration, unless the user's file is newer."""
        given, path = given_config(settings), self._path(settings)
        with contextlib.suppress(OSError):
            if path and not (
                settings.config_file and settings.config_file.stat().st_mtime >= path.stat().st_mtime
            ):
                return _read(path, settings.id) or given
        return given

    def save(self, settings: InputSettings, config: Config) -> None:
        if path := self._path(settings):
            self._writer.submit(self._write, path, config)

    def forget(self, settings: InputSettings) -> None:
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
        self._writer.shutdown()
