"""`pdcd decode`: print a capture."""

import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TextIO

from c37118 import Config, ConfigFrame, DataFrame
from c37118.config_bytes import config_bytes
from pdcd.formats.as_sent import FramePrinter, make_printer
from pdcd.formats.captures.capture import Capture, CapturedFrame
from pdcd.formats.descriptions import describe_frame
from synchrod.errors import Failure, UsageError
from synchrod.output import open_output
from synchrod.progress import progress_bar


def decode_file(
    path: Path, format: str, frames: int | None, output: Path | None, save_config: Path | None
) -> None:
    """Print a capture's frames as they were sent, up to so many data frames, and warn of its faults."""
    if not path.is_file():
        raise Failure(f"{path}: {'not a regular file' if path.exists() else 'no such file'}")
    capture = Capture(path)
    readings = 2 if format == "csv" else 1
    with (
        open_output(output, [path]) as file,
        progress_bar(path.name, readings * path.stat().st_size, file.isatty()) as advance,
    ):
        printer = _printer_for(capture, format, file, advance)
        notes = file if format == "text" else None
        all_frames, data_frames = _print_frames(capture.frames(advance=advance), printer, notes, frames)
        if not all_frames or (capture.faults and not data_frames):
            raise capture.failure("there are no C37.118 frames in it")
    if save_config:
        _save_configs(path, save_config)
    capture.warn_of_faults()


def _printer_for(
    capture: Capture, format: str, file: TextIO, advance: Callable[[float], None]
) -> FramePrinter:
    """A CSV header needs every configuration, so for CSV the capture is read once beforehand."""
    if format != "csv":
        return make_printer(format, file, ())
    described = capture.frames(with_data=False, advance=advance)
    streams = dict.fromkeys((found.sender, found.config) for found in described if found.config)
    # With no configuration there will be no data, and then not even a header is printed.
    return make_printer("csv" if streams else "text", file, streams)


def _print_frames(
    frames: Iterable[CapturedFrame], printer: FramePrinter, notes: TextIO | None, most: int | None
) -> tuple[int, int]:
    """Print up to `most` data frames, and return the numbers of all frames read and of data frames.

    The other frames are described in `notes`. With no such file, each new configuration goes to stderr.
    """
    all_frames = data_frames = 0
    shown: set[tuple[str, Config]] = set()
    for sender, frame, config, _ in frames:
        all_frames += 1
        if isinstance(frame, DataFrame):
            assert config is not None  # or the frame could not have been decoded
            printer.add(sender, config, frame)
            data_frames += 1
            if data_frames == most:
                break
        elif notes is not None:
            print(describe_frame(sender, frame), file=notes)
        elif isinstance(frame, ConfigFrame) and (sender, frame.config) not in shown:
            shown.add((sender, frame.config))
            print(describe_frame(sender, frame), file=sys.stderr)
    printer.flush()
    return all_frames, data_frames


def _save_configs(path: Path, target: Path) -> None:
    """Write the last configuration of each stream in a capture, as frames."""
    if target.exists() and target.samefile(path):
        raise UsageError(f"{path} is the input; choose another name for the configuration")
    described = Capture(path).frames(with_data=False)
    newest = {(found.sender, found.config.id): found.config for found in described if found.config}
    target.write_bytes(b"".join(map(config_bytes, newest.values())))
