"""Files that may be gzipped."""

import gzip
import io
import zlib

ZIP_DAMAGE = (EOFError, zlib.error, gzip.BadGzipFile)


def unzipped(stored: io.BufferedReader) -> io.BufferedReader | gzip.GzipFile:
    """Return a reader of the unzipped content if the file is gzipped, else the file itself."""
    return gzip.GzipFile(fileobj=stored) if stored.peek(3)[:3] == b"\x1f\x8b\x08" else stored
