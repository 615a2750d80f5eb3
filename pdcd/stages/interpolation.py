"""Values between two rows, for filling gaps and for changing the rate."""

import numpy as np

from c37118.layout import wrap_angle
from c37118.row import Values
from pdcd.model.signals import SignalList


def interpolate(signals: SignalList, before: Values, after: Values, share: Values, seconds: Values) -> Values:
    """Return a row between two others. STAT and the digital words are those of `before`.

    For each PMU, `seconds` is the time between the two rows, and `share` the part of it that has passed.
    The two frequencies say how many turns an angle has made, so an angle never takes the short way round.
    """
    angle, pmu_of_angle = signals.angle, signals.owner[signals.angle]
    with np.errstate(invalid="ignore"):  # absent blocks hold NaN
        values = before + share[signals.owner] * (after - before)
        # The radians that an angle would turn in the whole interval, at the first and the last frequency.
        first_turn = np.nan_to_num(2 * np.pi * (before[signals.freq] - signals.nominal) * seconds)
        last_turn = np.nan_to_num(2 * np.pi * (after[signals.freq] - signals.nominal) * seconds)
        turned = share * (first_turn + share * (last_turn - first_turn) / 2)
        whole_turn = (first_turn + last_turn) / 2
        unexplained = wrap_angle(after[angle] - before[angle] - whole_turn[pmu_of_angle])
        values[angle] = wrap_angle(before[angle] + turned[pmu_of_angle] + share[pmu_of_angle] * unexplained)
    values[signals.stat] = before[signals.stat]
    values[signals.digital] = before[signals.digital]
    return values
