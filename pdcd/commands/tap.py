"""`pdcd tap`: print a live stream."""

import logging
import sys
from pathlib import Path

from c37118 import Client
from c37118.config_bytes import config_bytes
from pdcd.formats.as_sent import make_printer
from pdcd.formats.descriptions import describe_config
from synchrod.output import open_output

log = logging.getLogger("pdcd")


async def tap(
    client: Client, url: str, format: str, frames: int | None, output: Path | None, save_config: Path | None
) -> None:
    """Connect, and print the stream as it is sent: so many data frames, or else until it fails."""
    async with client:
        if save_config:
            save_config.write_bytes(config_bytes(client.config))
        with open_output(output, live=True) as file:
            notes = file if format == "text" else sys.stderr
            config = client.config
            print(describe_config(config, url), file=notes, flush=True)
            printer = make_printer(format, file, [(url, config)])
            count = dropped = 0
            while count != frames:
                frame = await anext(client)
                if client.config is not config:
                    config = client.config
                    print(describe_config(config, url), file=notes)
                if client.dropped > dropped:
                    log.warning("%d frames were lost, as the output is too slow", client.dropped - dropped)
                    dropped = client.dropped
                printer.add(url, config, frame)
                printer.flush()
                file.flush()
                count += 1
