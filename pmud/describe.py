"""Settings in words, for `pmud check` and the start of the log."""

from importlib.util import find_spec

from c37118.names import is_cut_in_cfg2
from pmud import estimators
from pmud.compliance.limits import is_usual_rate
from pmud.estimators.catalogue import choose
from pmud.settings import Settings
from pmud.triggers import TriggerSettings
from synchrod.links import OutputLinkSettings, link_doubts

_PACKAGES = {"soundcard": "sounddevice", "daqhats": "daqhats", "nidaqmx": "nidaqmx"}
_UNTIMED_SOURCES = (*_PACKAGES, "serial")


def describe(settings: Settings) -> list[str]:
    """Return a line each for the PMU, estimator, source, channels, clock, triggers, outputs and HTTP."""
    pmu = settings.pmu
    delay_ms = 1000 * estimators.look_ahead(pmu.estimator, pmu.nominal, pmu.frame_rate)
    names = settings.phasor_names() or [entry.name or entry.input for entry in settings.channel]
    others = [f"{e.name or e.input} ({e.kind})" for e in settings.channel if e.kind in ("analog", "digital")]
    estimator = f"estimator: {pmu.estimator}, which looks {delay_ms:.0f} ms ahead"
    if pmu.ride_through:
        estimator += "; frequency and ROCOF ride through a phase jump"
    return [
        f'PMU {pmu.id} "{pmu.station}": {pmu.nominal} Hz, {pmu.frame_rate} frames/s',
        estimator,
        f"source: {settings.source.describe(pmu.nominal)}",
        f"channels: {', '.join(names + others) or 'all that the source has'}",
        f"clock: {settings.clock.describe()}",
        *(f"trigger: {_describe_trigger(trigger)}" for trigger in settings.trigger),
        *(f"output: {_describe_output(output, pmu.id)}" for output in settings.output),
        f"http: {settings.http.url if settings.http else 'off'}",
    ]


def _describe_output(output: OutputLinkSettings, id: int) -> str:
    text = f"{output.url}, ID {id}"
    if output.data_url:
        text += f", data by {output.data_url}"
    return text


def _describe_trigger(trigger: TriggerSettings) -> str:
    limits = [
        f"{word} {limit:g}"
        for word, limit in (("below", trigger.below), ("above", trigger.above))
        if limit is not None
    ]
    return f"{trigger.signal} {' or '.join(limits)}, held for {trigger.hold_s:g} s"


def doubts(settings: Settings) -> list[str]:
    """Return a warning for each setting that is allowed, but probably not meant."""
    pmu = settings.pmu
    found = link_doubts(settings.output)
    if settings.http:
        found += settings.http.doubts()
    if not is_usual_rate(pmu.nominal, pmu.frame_rate):
        found.append(f"{pmu.frame_rate} frames/s is not a standard rate at {pmu.nominal} Hz")
    if caveat := choose(pmu.estimator).caveat:
        found.append(caveat)
    names = [pmu.station, *(entry.name for entry in settings.channel if entry.name)]
    found += [f'CFG-2 cuts the name "{name}" to 16 bytes' for name in names if is_cut_in_cfg2(name)]
    package = _PACKAGES.get(settings.source.kind)
    if package and not find_spec(package):
        found.append(f"this source needs a package that is missing: pip install {package}")
    is_untimed = settings.source.kind in _UNTIMED_SOURCES and not getattr(settings.source, "pps", False)
    if is_untimed and not settings.clock.pps_channel:
        found.append(
            "this source cannot time its samples without [clock] pps_channel, so it will never be locked"
        )
    if not settings.output:
        found.append("there is no output")
    return found
