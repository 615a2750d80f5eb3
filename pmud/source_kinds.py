"""The kinds of source: our own, and those that other packages add through an entry point."""

from collections.abc import Mapping
from importlib.metadata import entry_points

from pmud.files.playback import FileSettings
from pmud.sources.iio import IioSettings
from pmud.sources.openpmu import OpenPmuSettings
from pmud.sources.serial_adc import SerialSettings
from pmud.sources.settings import SourceSettings
from pmud.sources.simulator import SimulatorSettings
from pmud.sources.sv import SvSettings
from pmud.sources.vendors import DaqhatsSettings, NidaqmxSettings, SoundcardSettings

ENTRY_POINTS = "synchrod.sources"
SOURCE_KINDS: Mapping[str, type[SourceSettings]] = {
    "simulator": SimulatorSettings,
    "file": FileSettings,
    "iio": IioSettings,
    "sv": SvSettings,
    "openpmu": OpenPmuSettings,
    "serial": SerialSettings,
    "soundcard": SoundcardSettings,
    "daqhats": DaqhatsSettings,
    "nidaqmx": NidaqmxSettings,
}


def source_kind(kind: str) -> type[SourceSettings]:
    """Return the settings model for a kind of source. Raises ValueError if none can be found or loaded."""
    if kind in SOURCE_KINDS:
        return SOURCE_KINDS[kind]
    added = {entry.name.lower(): entry for entry in entry_points(group=ENTRY_POINTS)}
    if kind not in added:
        raise ValueError(f'there is no kind "{kind}"; choose from {", ".join([*SOURCE_KINDS, *added])}')
    try:
        model = added[kind].load()
    except Exception as error:
        raise ValueError(f'the package that adds kind "{kind}" cannot be loaded: {error}') from None
    if not (isinstance(model, type) and issubclass(model, SourceSettings)):
        raise ValueError(f"{added[kind].value} is not a subclass of pmud.plugin.SourceSettings")
    return model
