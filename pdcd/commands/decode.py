"""`pdcd decode`: print a capture."""

import logging
import sys
from pathlib import Path

from c37118 import ConfigFrame, DataFrame
from c37118.config_bytes import config_bytes
from pdcd.formats.captures.capture import Capture
from pdcd.formats.stream_text import describe_frame, make_writer
from synchrod.errors import Failure, UsageError
from synchrod.output import open_output
from synchrod.progress import progress_bar

log = logging.getLogger("pdcd")

_FAULTS_SHOWN = 10


def decode_file(
    path: Path, format: str, frames: int | None, output: Path | None, save_config: Path | None
) -> None:
    if not path.is_file():
        raise Failure(f"{path}: {'not a regular file' if path.exists() else 'no such file'}")
    capture = Capture(path)
    is_csv = format == "csv"
    anything = decoded = 0
    with (
        open_output(output, [path]) as file,
        progress_bar(path.name, path.stat().st_size * (1 + is_csv), file.isatty()) as advance,
    ):
        # A CSV header needs every configuration first.
        first_pass = capture.frames(with_data=False, advance=advance) if is_csv else ()
        streams = dict.fromkeys((c.sender, c.config) for c in first_pass if c.config)
        writer = make_writer(format if streams or not is_csv else "jsonl", file, streams)
        shown = set()
        for sender, frame, config, _ in capture.frames(advance=advance):
            anything += 1
            if isinstance(frame, DataFrame) and config:
                writer.write(sender, config, frame)
                decoded += 1
                if decoded == frames:
                    break
            elif format == "text":
                print(describe_frame(sender, frame), file=file)
            elif isinstance(frame, ConfigFrame) and (sender, frame.config) not in shown:
                shown.add((sender, frame.config))
                print(describe_frame(sender, frame), file=sys.stderr)
        writer.finish()
        faults = capture.fault_texts()
        if not anything or (faults and not decoded):
            raise Failure(f"{path}: {'; '.join(faults[:3]) or 'there are no C37.118 frames in it'}")
    if save_config:
        newest = {
            (found.sender, found.config.id): found.config
            for found in capture.frames(with_data=False)
            if found.config
        }
        if save_config.exists() and save_config.samefile(path):
            raise UsageError(f"{path} is the input; choose another name for the configuration")
        save_config.write_bytes(b"".join(map(config_bytes, newest.values())))
    for fault in faults[:_FAULTS_SHOWN]:
        log.warning("%s: %s", path, fault)
