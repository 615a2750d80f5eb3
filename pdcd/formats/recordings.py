"""Archives, captures and tables, all read as one time-aligned recording."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from pdcd.archive.blocks import MAGIC
from pdcd.archive.reader import Archived
from pdcd.archive.segments import SUFFIX
from pdcd.formats.captures.archiving import archive_capture
from pdcd.formats.tables.reader import Tabled
from pdcd.model.historian import Historian, Request
from synchrod.errors import Failure, blame
from synchrod.pcap import DAMAGE, is_capture
from synchrod.zipped import unzipped


@contextmanager
def open_recording(path: Path, request: Request) -> Iterator[Historian]:
    """Raises Failure. A capture or a table is first converted in a temporary folder."""
    if not path.exists():
        raise Failure(f"{path}: no such file or folder")
    if path.is_dir():
        if not (segments := sorted(path.glob(f"*{SUFFIX}"))):
            raise Failure(f"{path}: there are no archive segments (*{SUFFIX}) in it")
        yield Archived(path, segments, request)
        return
    if not path.is_file():
        raise Failure(f"{path}: not a regular file")
    with path.open("rb") as stored:
        try:
            start = unzipped(stored).read(4)
        except DAMAGE as error:
            raise Failure(f"{path}: {error}") from None
    if start == MAGIC or path.suffix == SUFFIX:
        yield Archived(path, [path], request)
        return
    with TemporaryDirectory(prefix="synchrod-") as folder:
        if is_capture(start) or start[:1] == b"\xaa":
            yield Archived(path, archive_capture(path, Path(folder)), request)
        else:
            with blame(path):
                table = Tabled(path, Path(folder), request)
            yield table
