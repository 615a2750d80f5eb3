"""`pdcd decode`: print a capture."""

import logging
import sys
from pathlib import Path

from c37118 import ConfigFrame, DataFrame
from pdcd.tools.capture import Capture
from pdcd.tools.writers import describe_frame, make_writer
from synchrod.errors import Failure
from synchrod.progress import progress_bar
from synchrod.tables import open_output

log = logging.getLogger("pdcd")

_FAULTS_SHOWN = 10


def decode_file(path: Path, format: str, frames: int | None, output: Path | None) -> None:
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
        for sender, frame, config in capture.frames(advance=advance):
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
        faults = [f"{text} ({count} times)" if count > 1 else text for text, count in capture.faults.items()]
        if not anything or (faults and not decoded):
            raise Failure(f"{path}: {'; '.join(faults[:3]) or 'there are no C37.118 frames in it'}")
    for fault in faults[:_FAULTS_SHOWN]:
        log.warning("%s: %s", path, fault)
