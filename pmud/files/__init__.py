"""Waveform files, read in pieces so that their length costs no memory."""

from pathlib import Path

from pmud.files.recording import Recording
from synchrod.errors import Failure


def open_recording(path: Path, encoding: str | None = None) -> Recording:
    """`encoding` names the code page of a text file that is not Unicode."""
    if not path.is_file():
        raise Failure(f"{path}: {'not a file' if path.exists() else 'no such file'}")
    if path.suffix.lower() in (".cfg", ".dat", ".cff"):
        from pmud.files.comtrade import open_comtrade

        return open_comtrade(path, encoding)
    from pmud.files.audio import open_audio

    return open_audio(path)
