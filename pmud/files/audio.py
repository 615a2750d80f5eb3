"""WAV and the other formats of libsndfile. Full scale is 1.0."""

import logging
import re
from collections.abc import Iterator
from pathlib import Path

import soundfile

from pmud.files.recording import Recording, Samples
from pmud.sources.base import Channel
from synchrod.errors import Failure

log = logging.getLogger("pmud")

_PIECE = 8192  # samples; a damaged file loses the piece in which it breaks


def open_audio(path: Path) -> Recording:
    """Open a sound file, whose channels are named ch1, ch2, ... It tells no time."""
    try:
        info = soundfile.info(path)
    except (soundfile.LibsndfileError, TypeError) as error:
        cause = getattr(error, "error_string", "it has no header").rstrip(".")
        raise Failure(f"{path}: not a WAV, FLAC, COMTRADE (.cfg, .cff), CSV or pcap file: {cause}") from None
    sizes = re.search(r"^data\s*: (\d+) \(should be (\d+)\)", info.extra_info, re.MULTILINE)
    if sizes:
        declared, held = map(int, sizes.groups())
        if declared > held:
            log.warning("%s is cut short: it holds %s of %s bytes of samples", path, held, declared)

    def pieces() -> Iterator[Samples]:
        done = 0
        try:
            with soundfile.SoundFile(path) as file:
                while True:
                    piece = file.read(_PIECE, "float64", always_2d=True)
                    if not len(piece):
                        return
                    done += len(piece)
                    yield piece.T
        except soundfile.LibsndfileError as error:
            if not done:
                raise Failure(f"{path} is damaged: {error.error_string}") from None
            log.warning("%s is damaged or cut short after %d of %d samples", path, done, info.frames)

    # Floats may exceed full scale; integers stop one count short of it.
    bits = re.fullmatch(r"PCM_[SU]?(\d+)", info.subtype)
    span = (-1.0, 1 - 2.0 ** (1 - int(bits[1]))) if bits else (-1.0, 1.0)
    channels = tuple(Channel(f"ch{n}", span=span, clips=bool(bits)) for n in range(1, info.channels + 1))
    return Recording((path,), float(info.samplerate), channels, info.frames, pieces)
