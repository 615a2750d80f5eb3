"""How values differ between pdcd's tables and the tables that users get."""

import numpy as np

from c37118.row import Values
from pdcd.model.arrays import Integers
from pdcd.model.channels import Kind
from pdcd.model.signals import Signal, SignalList
from pdcd.model.table import PhasorTable


def is_word(signal: Signal) -> bool:
    """Return whether a signal is 16 bits of flags, which files hold as an integer."""
    return signal.kind in (Kind.STAT, Kind.DIGITAL)


def to_user_units(signals: SignalList, values: Values) -> None:
    """Turn the angles into degrees and every infinite value into NaN, in place, in a row or in many."""
    angles = values[..., signals.angle]
    np.degrees(angles, out=angles)
    is_infinite = np.isinf(values)
    if is_infinite.any():
        values[is_infinite] = np.nan


def user_values(table: PhasorTable, absent_stat: float = np.nan) -> Values:
    """Return the table's own values, changed in place to user units, with this STAT in absent blocks."""
    to_user_units(table.signals, table.values)
    table.values[:, table.signals.stat][~table.present] = absent_stat
    return table.values


def times_us(table: PhasorTable) -> Integers:
    """Return each row's time, rounded to microseconds since 1970."""
    return (table.times_ns + 500) // 1000
