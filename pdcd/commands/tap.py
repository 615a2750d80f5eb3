"""`pdcd tap`: print a live stream."""

import logging
import sys
from pathlib import Path

from c37118 import Client
from c37118.config_bytes import config_bytes
from pdcd.formats.stream_text import describe_config, make_writer
from synchrod.output import open_output

log = logging.getLogger("pdcd")


async def tap(
    client: Client, url: str, format: str, frames: int | None, output: Path | None, save_config: Path | None
) -> None:
    async with client:
        if save_config:
            save_config.write_bytes(config_bytes(client.config))
        with open_output(output, live=True) as file:
            notes = file if format == "text" else sys.stderr
            config = client.config
            print(describe_config(config, url), file=notes, flush=True)
            writer = make_writer(format, file, [(url, config)])
            count = dropped = 0
            while count != frames:
                frame = await anext(client)
                if client.config is not config:
                    config = client.config
                    print(describe_config(config, url), file=notes)
                if client.dropped > dropped:
                    log.warning("%d frames were lost, as the output is too slow", client.dropped - dropped)
                    dropped = client.dropped
                writer.write(url, config, frame)
                writer.finish()
                file.flush()
                count += 1
