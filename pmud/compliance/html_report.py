"""The results as one HTML file, with no scripts and nothing to fetch."""

import re
from collections.abc import Container, Sequence
from datetime import UTC, datetime
from html import escape
from itertools import groupby

from pmud.compliance import svg, wording
from pmud.compliance.results import Check, Result
from pmud.estimators.catalogue import choose
from synchrod import __version__

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2430; max-width: 1060px; margin: 2em auto }
body { padding: 0 1em }
h2 { border-bottom: 2px solid #1c2430; margin-top: 1.8em; break-after: avoid }
.quiet { color: #566070; margin: .4em 0 }
.verdict, .notice { padding: .6em 1em; background: #f3f5f8 }
.verdict { border-left: 6px solid #2e8b57; background: #eef7f1; font-weight: 600 }
.verdict.failed { border-color: #b3261e; background: #fbeeed }
.table { overflow-x: auto; margin: 1em 0 }
table { border-collapse: collapse; width: 100%; font-size: .92em }
th, td { padding: .22em .7em; border-bottom: 1px solid #dde2e8; text-align: left }
th { background: #f3f5f8 }
td.failed { color: #b3261e; font-weight: 600; background: #fbeeed }
td:first-child { white-space: nowrap }
.number { text-align: right; font-variant-numeric: tabular-nums; white-space: nowrap }
figure { display: inline-block; width: 330px; margin: 1em 12px 0 0; break-inside: avoid }
figcaption { font-weight: 600; font-size: .9em }
svg { width: 100%; font-size: 10px }
.grid { stroke: #dde2e8 }
.curve { fill: none; stroke-width: 1.3 }
.bound { stroke: #b3261e; stroke-dasharray: 5 3; stroke-width: 1.3 }
@media print { body { font-size: 11px; margin: 0 } figure { width: 31% } }
"""
_METHOD = (
    "Closed-form signals go through the same time base, buffer and estimator as in the live daemon, with "
    "the samples falling anywhere between the reporting instants. Each steady point is observed for 5 s, "
    "and each modulation for two periods or more. TVE, delay and overshoot are the worst of the phases and "
    "their positive sequence. Steps are resolved to 1 ms by equivalent-time sampling. A missing or flagged "
    "report fails its test."
)


def page(results: Sequence[Result]) -> str:
    """Return the whole report: the verdicts or a comparison, then the tables and plots of each estimator."""
    setups = [result.setup for result in results]
    names = list(dict.fromkeys(setup.estimator for setup in setups))
    title = f"Synchrophasor test report: {names[0] if len(names) == 1 else f'{len(names)} estimators'}"
    parts = [
        _tag("h1", title),
        _tag("p", f"{wording.STANDARD}. {wording.conditions(setups[0])}.", "quiet"),
        _tag("p", f"synchrod {__version__}, {datetime.now(UTC):%Y-%m-%d %H:%M} UTC", "quiet"),
    ]
    if wording.is_comparison(results):
        rows = wording.comparison_rows(results)
        parts += [_table(rows, wording.COMPARISON_NUMBERS), _tag("p", wording.COMPARISON, "quiet")]
    else:
        parts += map(_verdict, results)
    parts.append(_tag("p", " ".join([wording.NOTICE, *wording.caveats(setups)]), "notice"))
    for _, group in groupby(results, lambda result: result.setup):
        classes = list(group)
        for result in classes:
            parts += _class_section(result)
        parts += _extras_section(classes[0])  # the extras are the same for every class
    parts += [_tag("h2", "Method"), _tag("p", _METHOD), _tag("p", wording.SOURCES)]
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width,initial-scale=1">'
        f"{_tag('title', title)}<style>{_STYLE}</style></head><body>\n"
        + "\n".join(parts)
        + "\n</body></html>\n"
    )


def _class_section(result: Result) -> list[str]:
    estimator = result.setup.estimator
    return [
        _tag("h2", f"{estimator}, class {result.service_class}"),
        _tag("p", f"{choose(estimator).entry.summary}. {wording.dimensions(result)}"),
        _table(wording.check_rows(result.checks), wording.CHECK_NUMBERS),
        *(_tag("p", note, "quiet") for note in wording.notes(result.checks)),
        _table(wording.signal_rows(result.checks), ()),
        _plots(result.checks),
    ]


def _extras_section(result: Result) -> list[str]:
    return [
        _tag("h2", f"{result.setup.estimator}, beyond the standard"),
        _tag("p", "These conditions have no limits, and no part in the verdict."),
        _table(wording.extra_rows(result.extras), wording.EXTRA_NUMBERS),
        _table(wording.signal_rows(result.extras), ()),
        _plots(result.extras),
    ]


def _tag(name: str, text: str, kind: str = "") -> str:
    attribute = f' class="{kind}"' if kind else ""
    return f"<{name}{attribute}>{escape(text)}</{name}>"


def _verdict(result: Result) -> str:
    return _tag("p", wording.verdict(result), "verdict" if result.passed else "verdict failed")


def _table(rows: Sequence[Sequence[str]], numbers: Container[int]) -> str:
    """Return a table whose first row is its heading. The columns `numbers` are aligned to the right."""
    lines = []
    for place, row in enumerate(rows):
        cells = []
        for column, text in enumerate(row):
            kind = "number" if column in numbers else ""
            if "FAIL" in row and _shows_failure(text, column in numbers):
                kind += " failed"
            cells.append(_tag("td" if place else "th", text, kind))
        lines.append(f"<tr>{''.join(cells)}</tr>")
    return f'<div class="table"><table>{"".join(lines)}</table></div>'


def _shows_failure(text: str, is_number: bool) -> bool:
    if text in ("FAIL", "no result"):
        return True
    share = re.fullmatch(r"(\d+) %", text)
    return is_number and share is not None and int(share[1]) > 100


def _plots(checks: Sequence[Check]) -> str:
    return "".join(
        f"<figure>{_tag('figcaption', f'{check.test}: {check.quantity}')}{svg.draw(check.plot)}</figure>"
        for check in checks
        if check.plot
    )
