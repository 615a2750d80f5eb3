"""The corrections and computed phasors of a settings file, for the commands that read a recording."""

import logging
from pathlib import Path

from pdcd.settings.adjustments import Adjustments
from synchrod.settings import load_settings

log = logging.getLogger("pdcd")


def adjustments_in(config: Path | None) -> Adjustments | None:
    """Return the file's settings, or None if no file is given. Raises UsageError."""
    if config is None:
        return None
    from pdcd.protocols.registry import OfflineSettings  # slow to load, and a plain export does without

    settings = load_settings(config, OfflineSettings)
    if not (settings.correction or settings.computed):
        log.warning("%s has no [[correction]] or [[computed]], so the values are as recorded", config)
    return settings
