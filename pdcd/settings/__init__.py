"""pdcd's settings file. Every key is described in docs/settings.md.

Each protocol adds its own keys to `[[input]]` and `[[output]]`, so a file is read with `SettingsFile` of
`protocols/registry.py`.
"""

from pdcd.settings.sections import ArchiveSettings, FillSettings, NatsSettings
from pdcd.settings.streams import InputSettings, OutputSettings, PmuChanges
from pdcd.settings.whole import Settings

__all__ = [
    "ArchiveSettings",
    "FillSettings",
    "InputSettings",
    "NatsSettings",
    "OutputSettings",
    "PmuChanges",
    "Settings",
]
