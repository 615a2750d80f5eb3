"""WAV and the other formats of libsndfile. Full scale is 1.0."""

import logging
import re
from collections.abc import Iterator
from pathlib import Path

import soundfile

from pmud.files.recording import VALUES_PER_PIECE, Recording, Samples
from pmud.sources.base import Channel
from synchrod.errors import Failure

log = logging.getLogger("pmud")


def open_audio(path: Path) -> Recording:
    try:
        info = soundfile.info(path)
    except (soundfile.LibsndfileError, TypeError) as error:
        cause = getattr(error, "error_string", "it has no header").rstrip(".")
        raise Failure(f"{path}: not a WAV, FLAC or COMTRADE (.cfg, .cff) file: {cause}") from None
    sizes = re.search(r"^data\s*: (\d+) \(should be (\d+)\)", info.extra_info, re.MULTILINE)
    if sizes and int(sizes[1]) > int(sizes[2]):
        log.warning("%s is cut short: it holds %s of %s bytes of samples", path, sizes[2], sizes[1])

    def pieces() -> Iterator[Samples]:
        try:
            with soundfile.SoundFile(path) as file:
                while len(piece := file.read(VALUES_PER_PIECE // info.channels, "float64", always_2d=True)):
                    yield piece.T
        except soundfile.LibsndfileError as error:
            raise Failure(f"{path} is damaged: {error.error_string}") from None

    channels = tuple(Channel(f"ch{number}") for number in range(1, info.channels + 1))
    return Recording((path,), float(info.samplerate), channels, info.frames, pieces)
