"""Settings in words, for `pdcd check` and the start of the log."""

from collections.abc import Mapping

from c37118 import Config, EncodeError
from c37118.data_codec import check_data_size
from c37118.envelope import MAX_FRAME
from c37118.net.endpoint import TCP_PUSH, UDP_PUSH, parse_endpoint
from pdcd.outputs.merger import Described
from pdcd.outputs.selection import chosen_inputs, select
from pdcd.settings import ArchiveSettings, InputSettings, OutputSettings, Settings
from synchrod.errors import UsageError
from synchrod.links import LinkSettings, is_loopback, link_doubts

_FILLS = {
    "none": "none; a missing block is sent as absent",
    "hold": "the last values are repeated for up to {} frames, with STAT bit 9 set",
    "predict": "the last values, with angles turned on, for up to {} frames, with STAT bit 9 set",
    "neighbours": "up to {} frames, from how other PMUs move or else predicted, with STAT bit 9 set",
    "interpolate": "up to {} frames, between their neighbours or else predicted, with STAT bit 9 set",
}


def describe_alignment(settings: Settings) -> list[str]:
    pdc = settings.pdc
    start = "time stamp" if pdc.wait_mode == "absolute" else "first arrival"
    return [
        f"{pdc.rate} frames/s; a slot waits at most {pdc.wait_ms:g} ms from its {start}",
        f"filling: {_FILLS[settings.fill.method].format(settings.fill.max_gap)}",
    ]


def _describe_link(link: LinkSettings) -> str:
    parts = {
        f"data by {link.data_url}": link.data_url,
        f"only {', '.join(link.allow or ())}": link.allow,
        "TLS": link.tls,
        "spontaneous": link.spontaneous,
    }
    return "".join(f", {text}" for text, applies in parts.items() if applies)


def _describe_output(output: OutputSettings) -> str:
    if output.forward:
        return f'forwards input "{output.forward}" at once'
    parts = {
        f"with PMUs {', '.join(map(str, output.pmus or ()))}" if output.pmus else "with all PMUs": True,
        f"channels {', '.join(output.channels or ())}": output.channels,
        f"{len(output.pmu)} of them changed": output.pmu,
        f"waiting {output.wait_ms or 0:g} ms": output.wait_ms is not None,
        f"{output.rate} frames/s" + ", filtered" * (output.downsample == "filter"): output.rate,
        "as JSON": output.encoding == "json",
        output.format: output.format != "float-polar",
    }
    return ", ".join(text for text, applies in parts.items() if applies)


def describe_archive(archive: ArchiveSettings) -> str:
    limits = [
        f"{limit:g} {unit}"
        for limit, unit in ((archive.max_age_days, "days"), (archive.max_size_gb, "GB"))
        if limit
    ]
    kept = f"keeps at most {' and '.join(limits)}" if limits else "deletes nothing"
    return f"{archive.path}, in segments of {archive.segment_s:g} s; {kept}"


def describe_applications(settings: Settings) -> list[str]:
    events, modes, analytics = settings.events, settings.modes, settings.analytics
    lines = []
    if events:
        signals = ", ".join(events.signals)
        lines.append(f"events: in {signals}, over {events.window_s} s; threshold {events.threshold}")
    if modes:
        columns = ", ".join(modes.columns) or "all frequencies"
        lines.append(f"modes: {modes.method} on {columns}, over {modes.window_s:g} s")
    lines += [f'pair "{pair.name}": from {pair.between[0]} to {pair.between[1]}' for pair in settings.pair]
    lines += [
        f'flow "{flow.name}": from {flow.voltage} and {flow.current or flow.far_voltage}'
        for flow in settings.flow
    ]
    lines += [
        f'control "{c.name}": {c.between[1]} less {c.between[0]}' + ", predicted" * c.predict
        for c in settings.control
    ]
    lines += [f"virtual PMU: ID {id}" for id in settings.virtual_ids]
    return lines + [f"event log: {analytics.log}"] * bool(analytics.log and settings.has_applications)


def describe(settings: Settings) -> list[str]:
    lines = describe_alignment(settings)
    for entry in settings.input:
        name = f' ("{entry.name}")' if entry.name else ""
        lines.append(f"input: {' and '.join(entry.url)}, ID {entry.id}{name}{_describe_link(entry)}")
    for output in settings.output:
        lines.append(
            f"output: {output.url}, ID {output.id}{_describe_link(output)}, {_describe_output(output)}"
        )
    lines.append(f"archive: {describe_archive(settings.archive) if settings.archive else 'off'}")
    lines += describe_applications(settings)
    if settings.uses_broker:
        nats = settings.nats
        lines.append(f"broker: {', '.join(nats.servers)}; stream {nats.stream}, subjects {nats.prefix}.>")
    lines.append(f"last known configurations: in {settings.pdc.state_dir}")
    return [*lines, f"http: {settings.http.url if settings.http else 'off'}"]


def check_sizes(settings: Settings, configs: Mapping[InputSettings, Config | None]) -> None:
    """Refuses an output that is too large for a frame, as far as the inputs' configurations are known."""
    known = [Described(entry, config) for entry in settings.input if (config := configs.get(entry))]
    for output in settings.output:
        if known and not output.forward:
            selection, _ = select(
                output, chosen_inputs(output, known), {entry: entry.label for entry in settings.input}
            )
            limit = MAX_FRAME if output.subject else output.options().frame_limit(parse_endpoint(output.url))
            try:
                check_data_size(Config(0, 1, selection.pmus), limit)
            except EncodeError as error:
                raise UsageError(f"output {output.url}: {error}") from None


def doubts(settings: Settings) -> list[str]:
    """What is allowed, but probably not meant."""
    ids, found = (
        {entry.id for entry in settings.input}.union(settings.virtual_ids),
        link_doubts(settings.link_outputs) + (settings.http.doubts() if settings.http else []),
    )
    for output in settings.output:
        if strangers := [str(id) for id in output.pmus or () if id not in ids]:
            found.append(
                f"{output.url} lists PMU {', '.join(strangers[:20])}: it must be a block inside some input"
            )
    for entry in settings.input:
        for scheme, address in map(parse_endpoint, () if entry.subject else entry.url):
            is_guarded = entry.allow or (entry.tls and entry.tls.ca) or is_loopback(address.host)
            if scheme in (TCP_PUSH, UDP_PUSH) and not is_guarded:
                found.append(f"{scheme}://{address} takes data from anyone; consider allow")
    if settings.virtual_ids and not any(
        o.virtual or set(o.pmus or ()) & set(settings.virtual_ids) for o in settings.output
    ):
        found.append("no output carries the virtual PMUs; give one virtual = true, or their IDs in pmus")
    if "nats" in settings.model_fields_set and not settings.uses_broker:
        found.append("[nats] has no effect, since nothing has a subject")
    return list(dict.fromkeys(found))
