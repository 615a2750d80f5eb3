"""Settings in words, for `pdcd check` and the start of the log."""

from pdcd.settings import Settings

_FILLS = {
    "none": "none; a missing block is sent as absent",
    "hold": "the last values are repeated for up to {} frames, with STAT bit 9 set",
    "predict": "the last values, with angles turned on, for up to {} frames, with STAT bit 9 set",
}


def describe_alignment(settings: Settings) -> list[str]:
    pdc = settings.pdc
    start = "time stamp" if pdc.wait_mode == "absolute" else "first arrival"
    return [
        f"{pdc.rate} frames/s; a slot waits at most {pdc.wait_ms:g} ms from its {start}",
        f"filling: {_FILLS[settings.fill.method].format(settings.fill.max_gap)}",
    ]


def describe(settings: Settings) -> list[str]:
    lines = describe_alignment(settings)
    lines += [f"input: {i.url}, ID {i.id}" + (f' ("{i.name}")' if i.name else "") for i in settings.input]
    for output in settings.output:
        pmus = f"PMUs {', '.join(map(str, output.pmus))}" if output.pmus else "all PMUs"
        lines.append(f"output: {output.url}, ID {output.id}, with {pmus}")
    return [*lines, f"http: {f'http://{settings.http.listen}' if settings.http else 'off'}"]


def doubts(settings: Settings) -> list[str]:
    """What is allowed, but probably not meant."""
    ids = {entry.id for entry in settings.input}
    found = [
        f"output {output.url} lists PMU {id}, which is no input's ID; it must be a block inside one of them"
        for output in settings.output
        for id in output.pmus or ()
        if id not in ids
    ]
    if settings.archive:
        found.append("[archive] has no effect: this version records nothing")
    return found
