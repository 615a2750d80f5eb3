"""The results as tables for a terminal."""

import textwrap
from collections.abc import Iterable, Sequence

from pmud.compliance import wording
from pmud.compliance.results import Result
from synchrod.tables.cells import aligned

_WIDTH = 110


def report(results: Sequence[Result]) -> str:
    """Return every check of one estimator, or a row for each of several estimators."""
    heading = f"{wording.STANDARD}: {wording.conditions(results[0].setup)}"
    notices = _wrapped(
        [*wording.caveats([result.setup for result in results]), wording.SOURCES, wording.NOTICE]
    )
    if wording.is_comparison(results):
        table = aligned(wording.comparison_rows(results), wording.COMPARISON_NUMBERS)
        return "\n".join([heading, "", *table, "", *_wrapped([wording.COMPARISON]), *notices])
    verdicts = _wrapped(map(wording.verdict, results))
    return "\n".join([heading, "", *_details(results), *notices, "", *verdicts])


def _details(results: Sequence[Result]) -> list[str]:
    """Return one estimator's table for each class, its table of extras, and the notes on them."""
    lines = []
    for result in results:
        table = aligned(wording.check_rows(result.checks), wording.CHECK_NUMBERS)
        lines += [f"Class {result.service_class}", *table, ""]
    extras = results[0].extras  # the same for every class
    table = aligned(wording.extra_rows(extras), wording.EXTRA_NUMBERS)
    lines += ["Beyond the standard, with no limits", *table, ""]
    _, *signal_rows = wording.signal_rows(extras)
    signals = [": ".join(row) for row in signal_rows]
    checks = [check for result in results for check in result.checks]
    return lines + _wrapped([*signals, *wording.notes([*checks, *extras]), wording.dimensions(results[0])])


def _wrapped(paragraphs: Iterable[str]) -> list[str]:
    return [textwrap.fill(paragraph, _WIDTH, subsequent_indent="  ") for paragraph in paragraphs]
