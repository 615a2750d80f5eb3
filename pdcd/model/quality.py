"""The one judge of quality. The stream, /status, the applications and every export ask it, so they agree.

The verdict on a block is its STAT word. `judge` adds to the source's STAT whatever else is certainly wrong.
From there on, everybody reads STAT through the questions below, and nobody looks at the values to decide
again. docs/data-quality.md states the same rules for users.

One verdict has to wait: a phasor or a frequency that is no number spoils only a block that carries it. So
`with_missing_values` is asked last, when an output or an export has chosen its channels. The applications
need not ask it, because they leave out such values one by one.
"""

from collections.abc import Iterable
from dataclasses import replace
from enum import Enum
from typing import NamedTuple, TypeVar

import numpy as np

from c37118 import Format, PhasorChannel, PmuConfig, Stat, TimeQuality, describe_stat
from c37118.row import RowLayout, Values
from c37118.timing import SECOND
from pdcd.model.arrays import Bytes, Integers, Mask
from pdcd.model.channels import channel_names
from pdcd.model.table import PhasorTable

#: A frame whose stamp is further from its slot gets STAT bit 12. At 1 Hz from nominal, this is 0.6 % TVE.
FAR_OFF_GRID_NS = 1_000_000
#: A stream's own stamps must not run past the end of SOC, so a later second is impossible.
_LAST_SECOND = 0xFF000000
_LOWEST_FREQUENCY = 10.0  # Hz; below it lie deviations sent as frequencies, and the 0 of an idle block
_HIGHEST_FREQUENCY = 200.0  # Hz
# An integer FREQ is the deviation in mHz. At 50 Hz, an idle device's -50,000 wraps in 16 bits to +15,536.
_IDLE_FREQUENCY = 65.536  # Hz

_TIME_FLAWS = Stat.SYNC_LOST | Stat.SORTED_BY_ARRIVAL
_FLAWS = Stat.VALIDITY | Stat.MODIFIED | _TIME_FLAWS
_FLAGS_THAT_SPREAD = _TIME_FLAWS | Stat.TRIGGER | Stat.MODIFIED

_Numbers = TypeVar("_Numbers", int, Integers)

# Judging what has come in.


def is_possible_stamp(soc: _Numbers, fracsec: _Numbers, time_base: int) -> bool | Mask:
    """Return whether a frame's stamp, or each of many, can be a time. Other frames are left out."""
    return (fracsec <= time_base) & (soc <= _LAST_SECOND)


def is_leap_second(soc: Integers, time_qualities: Bytes) -> Mask:
    """Return which frames belong to an inserted leap second. They have the stamps of the second after it."""
    return np.asarray((time_qualities & TimeQuality.LEAP_PENDING != 0) & (soc % 86_400 == 0))


def has_as_good_a_clock(time_qualities: Bytes, others: Bytes) -> Mask:
    """Return where a time quality byte has the clock code of the other byte, or a better one."""
    return np.asarray(time_qualities & TimeQuality.CODE <= others & TimeQuality.CODE)


def largest_miss_ns(time_base: int) -> int:
    """Return how far a stamp may be from its slot before its blocks count as moved."""
    return max(FAR_OFF_GRID_NS, SECOND // time_base)


def is_impossible_frequency(freq: Values) -> Mask:
    """Return where no grid can have this frequency. Idle devices send such values with a good STAT."""
    is_idle = np.abs(freq - _IDLE_FREQUENCY) < 1e-9
    return np.asarray((freq < _LOWEST_FREQUENCY) | (freq > _HIGHEST_FREQUENCY) | is_idle)


def is_deviation(freq: Values, is_live: Mask) -> Mask:
    """Return where a FREQ can be the difference from nominal. `is_live`: some phasor of the block is not 0.

    A block of nothing but zeros is padding, and must not become a good block at the nominal frequency.
    """
    return np.asarray((np.abs(freq) < _LOWEST_FREQUENCY) & (is_live | (freq != 0)))


def has_no_scale(pmu: PmuConfig, phasor: PhasorChannel) -> bool:
    """Return whether a phasor is sent in counts of unknown size. Those would all read as 0."""
    return phasor.scale == 0 and not pmu.format & Format.FLOAT_PHASORS


def judge(table: PhasorTable) -> None:
    """Add to each block's STAT what is certainly wrong with the whole block, in place."""
    signals = table.signals
    # An input's bit 10 is about that input's configuration. An output raises the bit for its own.
    stats = table.stats & ~Stat.CONFIG_CHANGE
    if timing := table.block_timing:
        # A frame has one time quality byte, which concentration would lose.
        if timing.time_quality.any():
            stats |= (timing.time_quality & TimeQuality.CODE != 0) * Stat.SYNC_LOST
        if timing.is_moved is not None:
            stats |= timing.is_moved * Stat.SORTED_BY_ARRIVAL
        if timing.is_wrong is not None:
            stats |= timing.is_wrong * Stat.SYNC_LOST
        table.block_timing = None
    is_wrong = is_impossible_frequency(table.values[:, signals.freq])
    table.stats = with_error(stats, is_wrong) if is_wrong.any() else stats


def with_missing_values(table: PhasorTable, columns: Mask | None = None) -> Integers:
    """Return the table's STAT words, with "PMU error" in each block that carries a value that is no number.

    That is a phasor or a frequency that is NaN or infinite, or an infinite ROCOF. A ROCOF of NaN is how a
    device says that it measures none. With `columns`, only those are looked at.
    """
    signals, stats = table.signals, table.stats
    is_missing = ~np.isfinite(table.values)
    if not is_missing.any():
        return stats
    for counted in (table.carried, columns):
        if counted is not None:
            is_missing &= counted
    lacks_a_value = signals.any_phasor(is_missing[:, signals.magnitude] | is_missing[:, signals.angle])
    lacks_a_value |= is_missing[:, signals.freq] | np.isinf(table.values[:, signals.rocof])
    return with_error(stats, lacks_a_value)


def says_synchronised(stats: Iterable[int], time_quality: int) -> bool:
    """Return whether a frame says that its stamp is right. Absent blocks say nothing of that."""
    if time_quality & TimeQuality.CODE:
        return False
    flags = [
        stat & Stat.SYNC_LOST
        for stat in stats
        if stat & Stat.VALIDITY != Stat.ABSENT or stat & Stat.SYNC_LOST
    ]
    return not flags or not all(flags)


def best_time_quality(time_qualities: Bytes) -> int:
    """Return the byte with the best clock code among those of several frames."""
    return int(time_qualities[np.argmin(time_qualities & TimeQuality.CODE)])


# Asking for the verdict.


def is_good(stats: Integers) -> Mask:
    """Return which blocks are valid, synchronised measurements that nobody has filled in or computed."""
    return np.asarray(stats & _FLAWS == 0)


def is_sound(stats: Integers) -> Mask:
    """Return which blocks are valid and synchronised, whether or not they are as measured."""
    return np.asarray(stats & (Stat.VALIDITY | Stat.SYNC_LOST) == 0)


def is_invalid(stats: Integers) -> Mask:
    """Return which blocks are in error, absent or unusable."""
    return np.asarray(stats & Stat.VALIDITY != 0)


def is_absent(stats: Integers) -> Mask:
    """Return which blocks are absent. A source in test mode sends the same bits, with values."""
    return np.asarray(stats & Stat.VALIDITY == Stat.ABSENT)


def is_only_absent(stats: Integers) -> Mask:
    """Return which blocks are absent, and have no other flag that `judge` would pass on."""
    return np.asarray(stats & ~Stat.CONFIG_CHANGE == Stat.ABSENT)


def is_unsynchronised(stats: Integers) -> Mask:
    """Return which blocks come from a clock that is not locked."""
    return np.asarray(stats & Stat.SYNC_LOST != 0)


def is_modified(stats: Integers) -> Mask:
    """Return which blocks were filled in, computed, or converted from another rate."""
    return np.asarray(stats & Stat.MODIFIED != 0)


def is_triggered(stats: Integers) -> Mask:
    """Return which blocks say that their PMU has triggered."""
    return np.asarray(stats & Stat.TRIGGER != 0)


def only_good(
    table: PhasorTable, *, use_modified: bool = False, use_unsynchronised: bool = False
) -> PhasorTable:
    """Return a copy for the applications: every block that they may not use is NaN, its STAT included.

    `use_modified` admits STAT bit 9, and `use_unsynchronised` bits 13 and 12. A block whose time alignment
    has judged wrong is never used, because it would not have reached the live applications.
    """
    flaws = _FLAWS
    if use_modified:
        flaws &= ~Stat.MODIFIED
    if use_unsynchronised:
        flaws &= ~_TIME_FLAWS
    good = table.stats & flaws == 0
    if table.has_wrong_time is not None:
        good &= ~table.has_wrong_time
    is_used = good[:, table.signals.owner] & ~np.isinf(table.values)
    return replace(table, values=np.where(is_used, table.values, np.nan), present=good)


def badness(stats: _Numbers) -> _Numbers:
    """Rank a block, or each of many, to choose between copies: the lowest wins.

    0 is a block as it was measured. Then come a modified block, one in error, an absent and an unusable one.
    Time does not count: every copy of a frame has the same clock behind it.
    """
    return (stats & (Stat.VALIDITY | Stat.MODIFIED)) >> 9


class Condition(Enum):
    """What keeps a block from being good, from the worst to the mildest."""

    INVALID = 1
    UNSYNCHRONISED = 2
    MARKED_UPSTREAM = 3  # valid and synchronised, but not measured as it stands


class Fault(NamedTuple):
    """Why a block is not good, for the operator."""

    condition: Condition
    reason: str  # about the input, as in "it marks its data as absent"


def explain(sent_stat: int, judged_stat: int, pmu: PmuConfig, block: Values) -> Fault:
    """Say why a block is not good, given its STAT before and after judging, and a row of only this block."""
    marks = f"it marks its data as {describe_stat(judged_stat & (Stat.VALIDITY | Stat.SYNC_LOST))}"
    if sent_stat & Stat.VALIDITY:
        return Fault(Condition.INVALID, marks)
    if judged_stat & Stat.VALIDITY:
        return Fault(Condition.INVALID, _wrong_value(pmu, block))
    if judged_stat & Stat.SYNC_LOST:
        return Fault(Condition.UNSYNCHRONISED, marks)
    mark = describe_stat(judged_stat & _FLAWS)
    return Fault(Condition.MARKED_UPSTREAM, f"it marks its data as {mark}, which the applications leave out")


def _wrong_value(pmu: PmuConfig, block: Values) -> str:
    layout = RowLayout([pmu])
    magnitudes, freq = block[layout.magnitude], block[layout.freq]
    is_live = np.array([(magnitudes > 0).any()])
    if is_impossible_frequency(freq):
        cause = "it is idle, or a concentrator pads its block"
        if is_deviation(freq, is_live) and pmu.format & Format.FLOAT_FREQ:
            cause = f"if that is the difference from nominal, set freq_is_deviation = [{pmu.id}]"
        elif is_live:
            cause = "no grid has that frequency, so check the device"
        return f"it marks {freq[0]:g} Hz as good; {cause}"
    is_missing = ~np.isfinite(magnitudes) | ~np.isfinite(block[layout.angle])
    if is_missing.all() and np.isnan(freq):
        return "it sends no values, and marks them as good"
    if not is_missing.any():
        quantity = "frequency" if np.isnan(freq) else "ROCOF"
        return f"its {quantity} is no number, and it marks that as good; check the device"
    place = int(is_missing.argmax())
    name = channel_names(pmu).phasors[place]
    remedy = "or leave the phasor out of the output's channels"
    if has_no_scale(pmu, pmu.phasors[place]):
        return f'it gives the integer phasor "{name}" a scale of 0; set the scale in the device, {remedy}'
    return f'its phasor "{name}" is no number, and it marks that as good; check that input, {remedy}'


# Marking what pdcd itself makes.


def with_error(stats: Integers, where: Mask | bool = True) -> Integers:
    """Return the STAT words with "PMU error" in these blocks, unless they are invalid already."""
    return np.where(where & (stats & Stat.VALIDITY == 0), stats | Stat.ERROR, stats)


def as_modified(stats: Integers, where: Mask | bool = True) -> Integers:
    """Return the STAT words with bit 9 in these blocks: they are filled in, computed or picked."""
    return np.where(where, stats | Stat.MODIFIED, stats)


def as_unusable(stats: Integers, where: Mask) -> Integers:
    """Return the STAT words with these blocks marked as unusable."""
    return np.where(where, stats | Stat.UNUSABLE, stats)


def combined(stats: Integers, nearest_row: int) -> Integers:
    """Return the STAT of blocks computed from several rows: as bad as the worst, in every respect."""
    result = np.bitwise_or.reduce(stats, axis=0) & _FLAGS_THAT_SPREAD | Stat.MODIFIED
    result |= stats[nearest_row] & Stat.TRIGGER_REASON
    for field in (Stat.VALIDITY, Stat.TIME_ERROR, Stat.UNLOCKED_FOR):
        result |= (stats & field).max(axis=0)
    return np.asarray(result)


def with_first_trigger(stats: Integers, candidates: Integers) -> Integers:
    """Return the STAT words, each with the trigger of the first row of `candidates` that has one for it.

    A trigger is bit 11 and its reason. The reason is a code, so the bits of two reasons are never mixed.
    """
    has_trigger = is_triggered(candidates)
    if not has_trigger.any():
        return stats
    bits = Stat.TRIGGER | Stat.TRIGGER_REASON
    first = candidates[has_trigger.argmax(axis=0), np.arange(len(stats))]
    return np.where(has_trigger.any(axis=0), stats & ~bits | first & bits, stats)
