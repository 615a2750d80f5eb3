"""Archives, captures and tables, all read as one time-aligned recording."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from pdcd.archive.blocks import MAGIC
from pdcd.archive.reader import open_archive
from pdcd.archive.segments import SUFFIX
from pdcd.formats.captures.archiving import archive_capture
from pdcd.formats.captures.capture import starts_like_capture
from pdcd.formats.staged import StagedHistorian, widened
from pdcd.formats.tables.reader import TextTableHistorian
from pdcd.model.historian import Historian, Request
from pdcd.settings.adjustments import Adjustments
from synchrod.errors import Failure, blame
from synchrod.pcap import DAMAGE
from synchrod.zipped import unzipped


@contextmanager
def open_recording(
    path: Path, request: Request, adjustments: Adjustments | None = None
) -> Iterator[Historian]:
    """Yield the requested part of an archive, a capture or a text table, or raise Failure.

    The values are as they were recorded, unless `adjustments` has corrections or computed phasors.
    """
    adjustments = adjustments or Adjustments()
    with _open_as_recorded(path, widened(request, adjustments)) as recorded:
        yield StagedHistorian(recorded, request, adjustments)


@contextmanager
def _open_as_recorded(path: Path, request: Request) -> Iterator[Historian]:
    """A capture or a text table is converted in a temporary folder, for the length of the context."""
    if not path.exists():
        raise Failure(f"{path}: no such file or folder")
    if path.is_dir():
        segments = sorted(path.glob(f"*{SUFFIX}"))
        if not segments:
            raise Failure(f"{path}: there are no archive segments (*{SUFFIX}) in it")
        yield open_archive(path, segments, request)
        return
    if not path.is_file():
        raise Failure(f"{path}: not a regular file")
    with path.open("rb") as stored:
        try:
            start = unzipped(stored).read(4)
        except DAMAGE as error:
            raise Failure(f"{path}: {error}") from None
    if start == MAGIC or path.suffix == SUFFIX:
        yield open_archive(path, [path], request)
        return
    with TemporaryDirectory(prefix="synchrod-") as folder:
        if starts_like_capture(start):
            yield open_archive(path, archive_capture(path, Path(folder)), request)
        else:
            with blame(path):
                historian = TextTableHistorian(path, Path(folder), request)
            yield historian
