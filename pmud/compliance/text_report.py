"""The results as tables for a terminal."""

import textwrap
from collections.abc import Iterable, Sequence

from pmud.compliance import wording
from pmud.compliance.results import Result
from synchrod.tables.cells import aligned

_WIDTH = 110


def report(results: Sequence[Result]) -> str:
    lines = [f"{wording.STANDARD}: {wording.conditions(results[0].setup)}", ""]
    if wording.is_comparison(results):
        rows = wording.comparison_rows(results)
        lines += [*aligned(rows, range(3, len(rows[0]))), ""]
        closing = [wording.COMPARISON]
    else:
        for result in results:
            lines += [
                f"Class {result.service_class}",
                *aligned(wording.check_rows(result.checks), (2, 3, 4)),
                "",
            ]
        lines += [
            "Beyond the standard, with no limits",
            *aligned(wording.extra_rows(results[0].extras), (1, 2, 3)),
            "",
        ]
        checks = [check for result in results for check in result.checks]
        signals = [": ".join(row) for row in wording.signal_rows(results[0].extras)[1:]]
        closing = [*signals, *wording.notes([*checks, *results[0].extras]), wording.dimensions(results[0])]
    closing += [*wording.caveats([result.setup for result in results]), wording.SOURCES, wording.NOTICE]
    verdicts = [] if wording.is_comparison(results) else ["", *_wrapped(map(wording.verdict, results))]
    return "\n".join([*lines, *_wrapped(closing), *verdicts])


def _wrapped(paragraphs: Iterable[str]) -> list[str]:
    return [textwrap.fill(paragraph, _WIDTH, subsequent_indent="  ") for paragraph in paragraphs]
