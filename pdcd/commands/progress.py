"""A recording's tables behind a progress bar."""

import sys
from collections.abc import Iterator

from pdcd.model.historian import USUAL_CELLS, Historian
from pdcd.model.table import PhasorTable
from synchrod.progress import progress_bar


def with_progress(
    historian: Historian, cells: int = USUAL_CELLS, quiet: bool = False
) -> Iterator[PhasorTable]:
    """Yield the historian's tables while a bar advances.

    Pass `quiet` when results go to standard output. If that is a terminal, there is then no bar.
    """
    title = historian.path.resolve().name
    with progress_bar(title, historian.most_rows, quiet and sys.stdout.isatty()) as advance:
        for table in historian.tables(cells):
            slots_covered = int(table.slots[-1] - table.slots[0]) + 1
            advance(min(slots_covered, 2 * len(table)))  # the total leaves long gaps out
            yield table
            del table  # so that two are never held at once
