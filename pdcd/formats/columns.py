"""A recording's rows as the columns of a table."""

import numpy as np

from c37118.layout import Values
from pdcd.model.historian import Historian
from pdcd.model.outgoing import column_names, column_places
from pdcd.model.table import PhasorTable


class Columns:
    def __init__(self, recording: Historian) -> None:
        self._layout = layout = recording.signals
        self.names = [f"{m.label}.{name}" for m in recording.signals.pmus for name in column_names(m.config)]
        #: Of each column in a row of values.
        self.places = np.array([place for spans in layout.spans for place in column_places(spans)], np.intp)
        self.is_word = (self.places < layout.stat.stop) | (self.places >= layout.digital.start)

    def prepared(self, chunk: PhasorTable, absent_stat: float = np.nan) -> Values:
        """The chunk's own values, changed in place: angles in degrees, and NaN for all that is absent."""
        values, layout = chunk.values, self._layout
        np.degrees(values[:, layout.angle], out=values[:, layout.angle])
        values[:, layout.stat][~chunk.present] = absent_stat
        if (is_infinite := np.isinf(values)).any():
            values[is_infinite] = np.nan
        return values
