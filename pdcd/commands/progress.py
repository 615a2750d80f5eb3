"""A recording's chunks behind a progress bar."""

import sys
from collections.abc import Iterator

from pdcd.model.historian import USUAL_CELLS, Historian
from pdcd.model.table import PhasorTable
from synchrod.progress import progress_bar


def with_progress(
    recording: Historian, cells: int = USUAL_CELLS, quiet: bool = False
) -> Iterator[PhasorTable]:
    """Be `quiet` when results go to standard output, and it is left out if that is a terminal."""
    with progress_bar(
        recording.path.resolve().name, recording.rows, quiet and sys.stdout.isatty()
    ) as advance:
        for chunk in recording.tables(cells):
            advance(min(int(chunk.slots[-1] - chunk.slots[0]) + 1, 2 * len(chunk.slots)))
            yield chunk
            del chunk
