"""The bits of a block's STAT word and of a frame's time quality byte."""

from typing import Final


class Stat:
    """Masks for STAT, with their 2011 meaning. Under 2005, bits 9-6 are always 0."""

    VALIDITY: Final = 0xC000  # 0 when the data is good, else one of the next three
    ERROR: Final = 0x4000
    ABSENT: Final = 0x8000  # also "test mode"
    UNUSABLE: Final = 0xC000
    SYNC_LOST: Final = 0x2000
    SORTED_BY_ARRIVAL: Final = 0x1000
    TRIGGER: Final = 0x0800
    CONFIG_CHANGE: Final = 0x0400
    MODIFIED: Final = 0x0200
    TIME_ERROR: Final = 0x01C0  # 0 not given; n = 1..6 under 10**(n+1) ns; 7 more, or unknown
    UNLOCKED_FOR: Final = 0x0030  # under 10 s, 100 s, 1000 s, longer
    TRIGGER_REASON: Final = 0x000F


class TimeQuality:
    """Masks for the time quality byte."""

    LEAP_DELETE: Final = 0x40
    LEAP_OCCURRED: Final = 0x20
    LEAP_PENDING: Final = 0x10
    CODE: Final = 0x0F  # 0 locked; n = 1..11 within 10**(n-1) ns; 15 failed
    FAILED: Final = 0x0F


_VALIDITY_WORDS = {Stat.ERROR: "PMU error", Stat.ABSENT: "absent", Stat.UNUSABLE: "unusable"}
_FLAG_WORDS = {
    Stat.SYNC_LOST: "unsynchronised",
    Stat.SORTED_BY_ARRIVAL: "sorted by arrival",
    Stat.TRIGGER: "trigger",
    Stat.CONFIG_CHANGE: "configuration change",
    Stat.MODIFIED: "filled or computed",
}


def describe_stat(stat: int) -> str:
    """Return STAT in a few words, such as "good" or "unsynchronised, trigger"."""
    words = [_VALIDITY_WORDS[stat & Stat.VALIDITY]] if stat & Stat.VALIDITY else []
    words += [word for mask, word in _FLAG_WORDS.items() if stat & mask]
    return ", ".join(words) or "good"
