"""The table `[checks]`: which doubts about a PMU are not named, and which are marked in STAT."""

from collections.abc import Set
from typing import Annotated, Literal, get_args

from pydantic import AfterValidator

from pdcd.settings.sections import OneOrMore
from synchrod.settings import AnyCase, Section, Text
from synchrod.text import nearest

DoubtKind = Literal[
    "frozen", "degrees", "frequency", "swapped-phases", "dead-phase", "reversed-phase", "clock"
]


def _completed(pattern: str) -> str:
    """Return "frozen", "7" or "7.frozen" with both its parts, where "*" stands for all."""
    label, dot, kind = pattern.partition(".")
    if not dot:
        label, kind = (pattern, "*") if pattern[:1].isdecimal() else ("*", pattern)
    if kind not in ("*", *get_args(DoubtKind)):
        raise ValueError(f'there is no check "{kind}"; the nearest is "{nearest(kind, get_args(DoubtKind))}"')
    if label != "*" and not label[:1].isdecimal():
        raise ValueError('should be a check, perhaps after a PMU\'s ID, such as "frozen" or "7.frozen"')
    return f"{label}.{kind}"


Patterns = Annotated[tuple[Annotated[Text, AnyCase, AfterValidator(_completed)], ...], OneOrMore]


class CheckSettings(Section):
    """`[checks]`. Each entry is a check, a PMU, or both."""

    ignore: Patterns = ()
    mark: Patterns = ()


def covers(patterns: Set[str], label: str, kind: DoubtKind) -> bool:
    """Return whether some pattern stands for this check of this PMU."""
    return bool(patterns) and not patterns.isdisjoint(("*.*", f"*.{kind}", f"{label}.*", f"{label}.{kind}"))
