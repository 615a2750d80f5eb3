"""Settings in words, for `pdcd check` and the start of the log."""

from collections.abc import Collection, Mapping

from c37118 import Config, EncodeError
from pdcd.model.pmu import InputDescription, pmus_of
from pdcd.monitoring.describe_adjustments import describe_adjustments
from pdcd.outputs.selection import chosen_signals
from pdcd.protocols.registry import Protocols
from pdcd.settings import ArchiveSettings, InputSettings, OutputSettings, Settings
from pdcd.settings.applications import AnalyticsSettings, LimitSettings
from pdcd.settings.checks import CheckSettings
from synchrod.errors import UsageError
from synchrod.text import listing

_FILLS = {
    "none": "none; a missing block is sent as absent",
    "hold": "the last values are repeated for up to {} frames, with STAT bit 9 set",
    "predict": "the last values, with angles turned on, for up to {} frames, with STAT bit 9 set",
    "neighbours": "up to {} frames, from how other PMUs move or else predicted, with STAT bit 9 set",
    "interpolate": "up to {} frames, between their neighbours or else predicted, with STAT bit 9 set",
}
_IDS_SHOWN = 20


def describe(settings: Settings) -> list[str]:
    """Return a line for each part that the settings switch on."""
    lines = describe_alignment(settings)
    lines += [f"input: {_describe_input(entry)}" for entry in settings.input]
    lines += [f"output: {_describe_output(entry)}" for entry in settings.output]
    lines.append(f"archive: {describe_archive(settings.archive) if settings.archive else 'off'}")
    lines += describe_adjustments(settings)
    lines.append(f"checks of the values: {_describe_checks(settings.checks)}")
    lines += _describe_applications(settings)
    for protocol in Protocols().each:
        lines += protocol.describe(settings)
    lines.append(f"last known configurations: in {settings.pdc.state_dir}")
    lines.append(f"http: {settings.http.url if settings.http else 'off'}")
    return lines


def describe_alignment(settings: Settings) -> list[str]:
    """Return a line on the rate and the wait, and a line on filling."""
    pdc = settings.pdc
    rate = f"{pdc.rate} frames/s"
    if pdc.follows_inputs:
        rate += ", or the inputs' rate if that does not suit them"
    start = "time stamp" if pdc.wait_mode == "absolute" else "first arrival"
    return [
        f"{rate}; a slot waits at most {pdc.wait_ms:g} ms from its {start}",
        f"filling: {_FILLS[settings.fill.method].format(settings.fill.max_gap)}",
    ]


def describe_archive(archive: ArchiveSettings) -> str:
    """Return where the archive is, and how much of it is kept."""
    limits = []
    if archive.max_age_days:
        limits.append(f"{archive.max_age_days:g} days")
    if archive.max_size_gb:
        limits.append(f"{archive.max_size_gb:g} GB")
    kept = f"keeps at most {' and '.join(limits)}" if limits else "deletes nothing"
    if limits and archive.keep_findings_s is not None:
        kept += (
            f"; spares {archive.keep_findings_s:g} s around each finding, up to {archive.most_kept_gb:g} GB"
        )
    return f"{archive.path}, in segments of {archive.segment_s:g} s; {kept}"


def _describe_input(entry: InputSettings) -> str:
    name = f' ("{entry.name}")' if entry.name else ""
    parts = [" and ".join(entry.addresses), f"ID {entry.id}{name}", *entry.link_notes()]
    if entry.time_offset_s:
        parts.append(f"{entry.time_offset_s:+.12g} s added to its time stamps")
    return ", ".join(parts)


def _describe_output(output: OutputSettings) -> str:
    parts = [output.address, f"ID {output.id}", *output.link_notes()]
    if output.forward:
        return ", ".join([*parts, f'forwards input "{output.forward}" at once'])
    parts.append(f"with PMUs {', '.join(map(str, output.pmus))}" if output.pmus else "with all PMUs")
    if output.channels:
        parts.append(f"channels {', '.join(output.channels)}")
    if output.pmu:
        parts.append(f"{len(output.pmu)} of them changed")
    if output.wait_ms is not None:
        parts.append(f"waiting {output.wait_ms:g} ms")
    if output.rate:
        parts.append(f"{output.rate} frames/s")
        if output.downsample == "filter":
            parts.append("filtered")
    if not output.fill:
        parts.append("never filled")
    if output.format != "float-polar":
        parts.append(output.format)
    return ", ".join(parts)


def _describe_checks(checks: CheckSettings) -> str:
    if "*.*" in checks.ignore:
        return "off"
    ignored = f" but for {listing(checks.ignore)}" if checks.ignore else ""
    marked = f"STAT is marked for {listing(checks.mark)}" if checks.mark else "STAT is left as it is"
    return f"on{ignored}; {marked}"


def _describe_applications(settings: Settings) -> list[str]:
    lines = []
    if events := settings.events:
        signals = ", ".join(events.signals)
        lines.append(f"events: in {signals}, over {events.window_s} s; threshold {events.threshold}")
    if modes := settings.modes:
        columns = ", ".join(modes.columns) or "all frequencies"
        lines.append(f"modes: {modes.method} on {columns}, over {modes.window_s:g} s")
    for pair in settings.pair:
        lines.append(f'pair "{pair.name}": from {pair.between[0]} to {pair.between[1]}')
    for flow in settings.flow:
        lines.append(f'flow "{flow.name}": from {flow.voltage} and {flow.current or flow.far_voltage}')
    for control in settings.control:
        predicted = ", predicted" if control.predict else ""
        lines.append(f'control "{control.name}": {control.between[1]} less {control.between[0]}{predicted}')
    lines += [f'limit "{limit.name}": {_describe_limit(limit)}' for limit in settings.limit]
    lines += [f"virtual PMU: ID {id}" for id in settings.virtual_ids]
    if settings.has_applications:
        lines += _describe_analytics(settings.analytics)
    return lines


def _describe_limit(limit: LimitSettings) -> str:
    passed, cleared = [], []
    if limit.below is not None:
        passed.append(f"below {limit.below:.9g}")
        cleared.append(f"at least {limit.below + limit.hysteresis:.9g}")
    if limit.above is not None:
        passed.append(f"above {limit.above:.9g}")
        cleared.append(f"at most {limit.above - limit.hysteresis:.9g}")
    signal = f"a signal that matches {limit.signal}" if limit.is_pattern else limit.signal
    delay = f" for {limit.for_s:g} s" if limit.for_s else ""
    return f"opens when {signal} is {' or '.join(passed)}{delay}; clears when it is {' and '.join(cleared)}"


def _describe_analytics(analytics: AnalyticsSettings) -> list[str]:
    lines = ["triggers: each PMU's own (STAT bit 11) is a finding"]
    if analytics.use_modified:
        lines.append("the applications also use modified blocks (STAT bit 9)")
    if analytics.use_unsynchronised:
        lines.append("the applications also use unsynchronised blocks (STAT bit 13 or 12)")
    if analytics.log:
        lines.append(f"event log: {analytics.log}")
    if analytics.webhook:
        lines.append(f"webhook: each finding is posted to {analytics.webhook_origin} (the rest is not shown)")
    return lines


def check_sizes(
    settings: Settings, configs: Mapping[InputSettings, Config | None], running: Collection[object] = ()
) -> None:
    """Raise UsageError for an output that is too large, as far as the inputs' configurations are known.

    `running` has the settings of outputs that run already. Those leave out an input that does not fit.
    """
    inputs = [InputDescription(entry.label, entry.id, configs.get(entry)) for entry in settings.input]
    pmus = [pmu for own in pmus_of(inputs, settings.pdc.rate) for pmu in own]
    for output in settings.output:
        if pmus and not output.forward and output not in running:
            try:
                output.check_size(chosen_signals(output, pmus, settings.pdc.rate).signals.stream_config())
            except EncodeError as error:
                raise UsageError(f"output {output.address}: {error}") from None


def doubts(settings: Settings) -> list[str]:
    """Return a warning for each thing that is allowed, but probably not meant."""
    found = [doubt for protocol in Protocols().each for doubt in protocol.doubts(settings)]
    if settings.http:
        found += settings.http.doubts()
    if settings.archive and settings.archive.keep_findings_s is not None and not settings.has_applications:
        found.append(
            "keep_findings_s keeps nothing, because no application runs; add a [[limit]], for example"
        )
    virtual_ids = set(settings.virtual_ids)
    known_ids = {entry.id for entry in settings.input} | virtual_ids
    for output in settings.output:
        if strangers := [str(id) for id in output.pmus or () if id not in known_ids]:
            ids = ", ".join(strangers[:_IDS_SHOWN])
            found.append(f"{output.address} lists PMU {ids}: it must be a block inside some input")
    is_carried = any(
        output.virtual or virtual_ids.intersection(output.pmus or ()) for output in settings.output
    )
    if virtual_ids and not is_carried:
        found.append("no output carries the virtual PMUs; give one virtual = true, or their IDs in pmus")
    return list(dict.fromkeys(found))
