"""Settings in words, for `pmud check` and the start of the log."""

from pmud import estimators
from pmud.framing import SEQUENCES, phasor_channels
from pmud.settings import Settings
from pmud.wiring import wire

_STANDARD_RATES = {50: (10, 25, 50, 100), 60: (10, 12, 15, 20, 30, 60, 120)}


def describe(settings: Settings) -> list[str]:
    pmu = settings.pmu
    delay_ms = 1000 * estimators.look_ahead(pmu.estimator, pmu.nominal, pmu.frame_rate)
    if info := settings.source.preview(pmu.nominal):
        channels = phasor_channels(wire(info, settings.channel)[0], SEQUENCES[pmu.sequences])
        names = [channel.name for channel in channels]
    else:
        names = [entry.name or entry.input for entry in settings.channel]
    return [
        f'PMU {pmu.id} "{pmu.station}": {pmu.nominal} Hz, {pmu.frame_rate} frames/s',
        f"estimator: {pmu.estimator}, which looks {delay_ms:.0f} ms ahead",
        f"source: {settings.source.describe(pmu.nominal)}",
        f"channels: {', '.join(names) or 'all that the source has'}",
        f"clock: {settings.clock.describe()}",
        *(f"output: {output.url}, ID {pmu.id}" for output in settings.output),
        f"http: {f'http://{settings.http.listen}' if settings.http else 'off'}",
    ]


def doubts(settings: Settings) -> list[str]:
    """What is allowed, but probably not meant."""
    pmu, found = settings.pmu, []
    if pmu.frame_rate >= 10 and pmu.frame_rate not in _STANDARD_RATES[pmu.nominal]:
        found.append(f"{pmu.frame_rate} frames/s is not a standard rate at {pmu.nominal} Hz")
    names = [pmu.station, *(entry.name for entry in settings.channel if entry.name)]
    found += [f'CFG-2 cuts the name "{name}" to 16 bytes' for name in names if len(name.encode()) > 16]
    if not settings.output:
        found.append("there is no output")
    return found
