"""The `pdcd` command. Each subcommand imports what it needs, so that --help answers at once."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from pdcd.commands import analysis_cli, options, state_cli
from synchrod import cli
from synchrod.errors import UsageError

app = cli.make_app(
    "pdcd",
    "A phasor data concentrator: many IEEE C37.118.2 streams in, time-aligned streams out.",
    cli.examples("pdcd demo", "pdcd run -c config/pdcd.toml", "pdcd tap tcp://127.0.0.1:4712 --id 7"),
    "Or analytics, for its tutorial. Default: one input and one output.",
)


class TableFormat(StrEnum):
    """What `tap` and `decode` can print."""

    text = "text"
    csv = "csv"
    jsonl = "jsonl"


class ExportFormat(StrEnum):
    """What `export` can write."""

    csv = "csv"
    jsonl = "jsonl"
    parquet = "parquet"
    comtrade = "comtrade"


class Stamps(StrEnum):
    """Which time stamps a replay sends."""

    original = "original"
    current = "current"


FormatOption = Annotated[TableFormat, typer.Option(case_sensitive=False, help="Text is for people to read.")]
FramesOption = Annotated[
    int | None, typer.Option(metavar="N", min=1, help="Stop after this many data frames.")
]
SaveConfigOption = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Also save the configuration, for an input's config_file.")
]


@app.command(epilog=cli.examples("pdcd run -c config/pdcd.toml"))
def run(config: cli.SettingsFile, log_level: cli.LogLevelOption = cli.LogLevel.info) -> None:
    """Run the daemon until SIGTERM or Ctrl-C. SIGHUP reloads the settings."""
    cli.handle_signals_while_starting()
    from pdcd.daemon import Daemon
    from pdcd.protocols.registry import SettingsFile
    from synchrod.service import run_daemon

    run_daemon(Daemon, SettingsFile, config, log_level)


@app.command(epilog=cli.examples("pdcd check -c config/pdcd.toml"))
def check(config: cli.SettingsFile) -> None:
    """Validate settings and say what they mean, opening nothing."""
    from pdcd.commands.check import check_settings

    check_settings(config)


@app.command(
    epilog=cli.examples(
        "pdcd tap tcp://127.0.0.1:4712 --id 7",
        "pdcd tap tcp://127.0.0.1:4722 --id 100 --frames 500 --format csv -o ten-seconds.csv",
    )
)
def tap(
    url: Annotated[str, typer.Argument(metavar="URL", help="Such as tcp://127.0.0.1:4712.")],
    id: Annotated[int, typer.Option("--id", metavar="N", min=0, max=65535, help="The stream's ID code.")],
    frames: FramesOption = None,
    format: FormatOption = TableFormat.text,
    timeout: Annotated[
        float, typer.Option(metavar="SECONDS", min=0.1, help="Give up after this silence.")
    ] = 5,
    data_url: Annotated[str | None, typer.Option(metavar="URL", help="Where its data comes, by UDP.")] = None,
    interface: Annotated[str | None, typer.Option(metavar="NAME", help="For a multicast group.")] = None,
    ca: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Use TLS, and trust this authority.")
    ] = None,
    cert: Annotated[Path | None, typer.Option(metavar="FILE", help="Our TLS certificate.")] = None,
    key: Annotated[Path | None, typer.Option(metavar="FILE", help="Its key.")] = None,
    save_config: SaveConfigOption = None,
    output: cli.OutputFile = None,
) -> None:
    """Connect to a PMU or PDC, and print its configuration and data."""
    import asyncio

    from c37118 import Client
    from pdcd.commands.tap import tap
    from synchrod.links import LinkSettings, TlsSettings

    def make_client(url: str) -> Client:
        tls = TlsSettings(cert=cert, key=key, ca=ca) if ca or cert else None
        link = LinkSettings.model_construct(data_url=data_url, interface=interface, tls=tls)
        return Client(url, id, timeout=timeout, options=link.receiver_options(url))

    client = cli.checked("the link", make_client, url)
    assert client is not None
    cli.exit_on_signal()  # each frame is flushed as it comes
    asyncio.run(tap(client, url, format, frames, output, save_config))


@app.command(
    epilog=cli.examples("pdcd decode substation.pcap", "pdcd decode stream.bin --format csv -o data.csv")
)
def decode(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A pcap, a pcapng, or bare frames; may be gzipped.")
    ],
    frames: FramesOption = None,
    format: FormatOption = TableFormat.text,
    save_config: SaveConfigOption = None,
    output: cli.OutputFile = None,
) -> None:
    """Print the configurations and data in a capture."""
    from pdcd.commands.decode import decode_file

    decode_file(file, format, frames, output, save_config)


@app.command(
    epilog=cli.examples(
        "pdcd export archive --seconds 60 -o last-minute.csv --plot last-minute.png",
        "pdcd export archive --start 2026-01-31T12:00 --end 2026-01-31T13:00 --pmu 7,9 -o noon.parquet",
        "pdcd export archive --start 2026-01-31T12:00:05 --seconds 10 --channel V1,I1 -o event.cfg",
        "pdcd export archive --seconds 60 -c pdcd.toml -o corrected.csv",
    )
)
def export(
    path: options.Recording,
    start: options.Start = None,
    end: options.End = None,
    seconds: options.Seconds = None,
    pmu: options.Pmus = None,
    channel: options.Channels = None,
    format: Annotated[
        ExportFormat | None, typer.Option(case_sensitive=False, help="Default: by the name of -o, else CSV.")
    ] = None,
    rate: options.Rate = None,
    origin: options.Origin = None,
    encoding: options.Encoding = None,
    config: options.Corrections = None,
    plot: options.Plot = None,
    output: cli.OutputFile = None,
) -> None:
    """Write a recording as a time-aligned table. The daemon may be running."""
    from pdcd.commands.export import export

    request = options.request(start, end, seconds, pmu, channel, rate, origin, encoding)
    export(path, request, config, format, output, plot)


@app.command(
    epilog=cli.examples("pdcd completeness archive", "pdcd completeness archive --seconds 3600 --json")
)
def completeness(
    path: options.Recording,
    start: options.Start = None,
    end: options.End = None,
    seconds: options.Seconds = None,
    pmu: options.Pmus = None,
    origin: options.Origin = None,
    encoding: options.Encoding = None,
    as_json: options.Json = False,
    output: cli.OutputFile = None,
) -> None:
    """Report each PMU's availability and gaps."""
    from pdcd.commands.export import report_completeness

    report_completeness(
        path, options.request(start, end, seconds, pmu, None, None, origin, encoding), as_json, output
    )


@app.command(
    epilog=cli.examples(
        "pdcd replay archive --start 2026-01-31T12:00 --seconds 60",
        "pdcd replay recording.csv --url tcp://127.0.0.1:4730 --id 5 --speed 10 --stamps original",
    )
)
def replay(
    path: options.Recording,
    url: Annotated[
        list[str] | None,
        typer.Option(
            "--url", metavar="URL", help="Default: tcp://127.0.0.1:4712. Several share out the PMUs."
        ),
    ] = None,
    id: Annotated[
        int | None,
        typer.Option("--id", metavar="N", min=0, max=65535, help="Default: the recorded one, else 1."),
    ] = None,
    speed: Annotated[float, typer.Option(metavar="FACTOR", help="1 is real time.")] = 1.0,
    stamps: Annotated[
        Stamps | None,
        typer.Option(case_sensitive=False, help="Default: original, unless it has no dates or loops."),
    ] = None,
    loop: Annotated[bool, typer.Option("--loop", help="Start again at the end.")] = False,
    wait: Annotated[bool, typer.Option(help="Begin when a client has turned data on.")] = True,
    start: options.Start = None,
    end: options.End = None,
    seconds: options.Seconds = None,
    pmu: options.Pmus = None,
    channel: options.Channels = None,
    rate: options.Rate = None,
    origin: options.Origin = None,
    encoding: options.Encoding = None,
    config: options.Corrections = None,
) -> None:
    """Serve a recording as a live C37.118 stream."""
    import logging

    from pdcd.commands.replay import Playing, replay
    from synchrod.links import link_to

    if not 0.001 <= speed <= 1e6:
        raise UsageError("--speed: should be from 0.001 to 1000000")
    logging.getLogger("pdcd").setLevel(logging.INFO)
    links = [
        link for text in url or ["tcp://127.0.0.1:4712"] if (link := cli.checked("--url", link_to, text))
    ]
    request = options.request(start, end, seconds, pmu, channel, rate, origin, encoding)
    replay(path, request, config, Playing(links, id, speed, stamps, loop, wait))


@app.command(epilog=cli.examples("pdcd demo", "pdcd demo --seconds 10"))
def demo(
    seconds: Annotated[float | None, typer.Option(metavar="N", min=0, help="End after this long.")] = None,
) -> None:
    """Run two simulated PMUs and a concentrator with its live page, on loopback."""
    from pdcd.commands.demo import run_demo
    from synchrod.service import run_until_signalled

    run_until_signalled(run_demo(seconds))


analysis_cli.add_commands(app)
state_cli.add_commands(app)


def main() -> None:
    """Run the command line, and exit with its status."""
    cli.run_app(app, "pdcd")
