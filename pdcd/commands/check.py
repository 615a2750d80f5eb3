"""`pdcd check`: validate settings and say what they mean, opening nothing."""

from pathlib import Path

from pdcd.inputs.config_store import ConfigStore, given_config
from pdcd.monitoring.describe import check_sizes, describe, doubts
from pdcd.monitoring.describe_adjustments import adjustment_doubts
from pdcd.protocols.registry import Protocols, SettingsFile
from synchrod.cli import print_check
from synchrod.settings import load_settings


def check_settings(path: Path) -> None:
    """Print what the settings mean and what is doubtful, or raise UsageError."""
    settings = load_settings(path, SettingsFile)
    for protocol in Protocols().each:
        protocol.check_needs(settings)
    check_sizes(settings, {entry: given_config(entry) for entry in settings.input})
    meaning, doubtful = describe(settings), doubts(settings)
    store = ConfigStore(settings.pdc.state_dir)
    if settings.correction or settings.computed:
        doubtful += adjustment_doubts(settings, {entry: store.load(entry) for entry in settings.input})
    if settings.state:  # only then is SciPy loaded
        from pdcd.applications.state.check import checked_mapping, describe_state
        from pdcd.applications.state.networks import load_network

        mapping = checked_mapping(settings, load_network(settings.state.network))
        lines, faults = describe_state(mapping, [(entry.id, store.load(entry)) for entry in settings.input])
        meaning += lines
        doubtful += faults
    print_check(path, meaning, doubtful)
