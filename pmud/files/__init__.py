"""Waveform files, read in pieces so that their length costs no memory."""

from pathlib import Path

from pmud.files.recording import Recording
from synchrod.errors import Failure, UsageError
from synchrod.pcap import is_capture

_TABLES = (".csv", ".tsv", ".txt", ".lvm", ".xlsx", ".xls", ".ods")


def open_recording(
    path: Path, encoding: str | None = None, sample_rate: float | None = None, sv_id: str | None = None
) -> Recording:
    """Open a waveform file with the reader that its first bytes or its name call for. Raises `Failure`.

    `encoding` is for text that is not Unicode, `sample_rate` for a table or capture that lacks it, and
    `sv_id` for a capture of several streams.
    """
    if not path.is_file():
        raise Failure(f"{path}: {'not a file' if path.exists() else 'no such file'}")
    suffix = path.suffix.lower()
    with path.open("rb") as file:
        head = file.read(4)
    # Each reader is imported when it is needed, so that only one format's libraries are loaded.
    if is_capture(head) or ".pcap" in path.name.lower():
        from pmud.files.sv_capture import open_sv_capture

        return open_sv_capture(path, sv_id, sample_rate)
    if suffix in _TABLES:
        from pmud.files.table import open_waveform_table

        return open_waveform_table(path, encoding, sample_rate)
    if sample_rate:
        raise UsageError(f"{path} states its own sample rate")
    if suffix in (".cfg", ".dat", ".cff"):
        from pmud.files.comtrade import open_comtrade

        return open_comtrade(path, encoding)
    from pmud.files.audio import open_audio

    return open_audio(path)
