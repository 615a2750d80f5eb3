"""`pmud compliance` and `pmud estimators`."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pmud.compliance import html_report, text_report
from pmud.compliance.bench import examine, screen
from pmud.compliance.json_report import as_record, setup_record
from pmud.compliance.results import Result
from pmud.compliance.rig import USUAL_SAMPLES_PER_CYCLE, Rig, Setup
from pmud.compliance.wording import conditions, figure
from pmud.estimators.base import check_sample_rate
from pmud.estimators.catalogue import PRESETS, Choice, choose
from pmud.settings import check_nominal
from synchrod.cli import checked
from synchrod.errors import UsageError
from synchrod.output import check_writable, open_output
from synchrod.progress import progress_bar
from synchrod.tables.cells import aligned

_MOST_ESTIMATORS = 100
_HIGHEST_SNR = 300  # dB


def estimator_names(first: str | None, lists: Sequence[str]) -> list[str]:
    """Return each estimator named, once and in order. `lists` are comma-separated, and may hold "all"."""
    given = [] if first is None else [first]
    given += [name for names in lists for name in names.split(",") if name.strip()]
    if lists and not given:
        raise UsageError("name the estimators, as in p,m,pm")
    tidied = ["".join(name.lower().split()) for name in given or ["p"]]
    names = list(dict.fromkeys(name for word in tidied for name in (PRESETS if word == "all" else [word])))
    if len(names) > _MOST_ESTIMATORS:
        raise UsageError(f"at most {_MOST_ESTIMATORS} estimators can be taken at once")
    return names


def class_letters(words: Sequence[str]) -> str:
    """Return the classes that --class names, as "P", "M" or "PM"; empty if it was not given."""
    letters = "".join(words).upper().replace(",", "").strip()
    if set(letters) - set("PM") or (words and not letters):
        raise UsageError(f'--class: should be P or M, not "{" ".join(words)}"')
    return "".join(letter for letter in "PM" if letter in letters)


def checked_setup(
    name: str,
    nominal: int,
    rate: int | None,
    sample_rate: float | None,
    phases: int,
    snr_db: float | None,
    ride_through: bool = False,
) -> Setup:
    """Return the setup that the options ask for, with defaults filled in. Raises `UsageError`."""
    checked("estimator", choose, name)
    checked("--nominal", check_nominal, nominal)
    checked("--sample-rate", lambda value: check_sample_rate(value, nominal), sample_rate)
    if phases not in (1, 3):
        raise UsageError(f"--phases: should be 1 or 3, not {phases}")
    if snr_db is not None and not 0 <= snr_db <= _HIGHEST_SNR:
        raise UsageError(f"--snr: should be from 0 to {_HIGHEST_SNR} dB")
    return Setup(
        name,
        nominal,
        rate or nominal,
        sample_rate or USUAL_SAMPLES_PER_CYCLE * nominal,
        phases,
        snr_db,
        ride_through,
    )


def run_compliance(
    setups: Sequence[Setup], classes: str, as_json: bool, html: Path | None, output: Path | None
) -> bool:
    """Test each setup, write the reports, and return whether all passed.

    With no `classes`, each estimator is tested for the classes that it is built for.
    """
    if html and output and html.resolve() == output.resolve():
        raise UsageError("--html and -o name the same file")
    check_writable(html)
    check_writable(output)
    results: list[Result] = []
    for number, setup in enumerate(setups, 1):
        letters = classes or choose(setup.estimator).entry.aims
        title = f"Testing {setup.estimator}"
        if len(setups) > 1:
            title += f" ({number} of {len(setups)})"
        with progress_bar(title, len(letters)) as advance:
            results += examine(setup, letters, advance)
    with open_output(output) as file:
        print(json.dumps(as_record(results), indent=2) if as_json else text_report.report(results), file=file)
    if html:
        with open_output(html) as file:
            file.write(html_report.page(results))
    return all(result.passed for result in results)


def list_estimators(setups: Sequence[Setup], as_json: bool, output: Path | None) -> None:
    """Measure and print each estimator's classes, window, latency and cost."""
    check_writable(output)
    records = []
    with progress_bar("Measuring the estimators", len(setups)) as advance:
        for setup in setups:
            records.append(_measured(setup))
            advance(1)
    rows = [
        [
            record["estimator"],
            " ".join(record["classes"]) or "none",
            *(f"{record[key]:.1f}" for key in ("window_ms", "latency_ms")),
            figure(record["cost_us"], 2),
            record["summary"],
        ]
        for record in records
    ]
    lines = [
        conditions(setups[0]),
        "",
        *aligned([["Estimator", "Passes", "Window ms", "Latency ms", "Cost µs", "Method"], *rows], (2, 3, 4)),
        "",
        "Latency is the look-ahead alone. Cost is for each channel and report, on this machine.",
        "The classes come from a brief run of every test; pmud compliance makes the full one.",
    ]
    with open_output(output) as file:
        print(json.dumps(records, indent=2) if as_json else "\n".join(lines), file=file)


def _measured(setup: Setup) -> dict[str, Any]:
    rig = Rig(setup)
    cost_us = rig.cost(math.ceil(100 / setup.rate) + 1)  # over a hundred reports or more
    record = setup_record(setup, rig.before + rig.after, rig.after, cost_us)
    return record | {"classes": list(screen(rig)), "summary": _summary(choose(setup.estimator))}


def _summary(choice: Choice) -> str:
    entry = choice.entry
    summary = entry.summary
    if choice.paper:
        summary += f" ({entry.author}, as printed)"
    elif entry.reworked:
        summary += f" (after {entry.author})"
    elif entry.author:
        summary += f" ({entry.author})"
    if choice.outside_standard:
        summary += "; outside the standard"
    return summary
