"""What the reports say in every format."""

import math
from collections.abc import Sequence
from itertools import groupby

from pmud.compliance.limits import LEAST_DYNAMIC_RATE, STANDARD_RATES
from pmud.compliance.plan import HIGHEST_HARMONIC, highest_harmonic
from pmud.compliance.results import Check, Family, Result
from pmud.compliance.rig import Setup
from pmud.compliance.sweeps import QUANTITIES
from pmud.estimators.catalogue import choose

STANDARD = "IEC/IEEE 60255-118-1:2018"
NOTICE = (
    "This report judges the algorithm, on simulated signals and a perfect clock. It is no certificate, and "
    "says nothing of any transformer, converter or time source."
)
SOURCES = (
    "The 2018 text was not at hand. Its limits are taken from IEEE C37.118.1-2011, from test code published "
    "by NIST and PNNL, and from papers. Three could not be confirmed: the class M latency of seven reporting "
    "intervals, the rates 100 and 120, and the ramp's exclusion interval at those rates."
)
COMPARISON = (
    "Each figure is the largest share of a limit in those tests. Cost is for each channel and report."
)
#: The columns that hold numbers in `check_rows`, `extra_rows` and `comparison_rows`.
CHECK_NUMBERS = (2, 3, 4)
EXTRA_NUMBERS = (1, 2, 3)
COMPARISON_NUMBERS = range(3, 3 + len(Family) + 2)


def figure(value: float | None, digits: int = 3) -> str:
    """Return a value to so many significant digits; "-" for None, and "no result" for infinity."""
    if value is None:
        return "-"
    if math.isinf(value):
        return "no result"
    return f"{float(f'{value:.{digits}g}'):g}"


def percent(share: float | None) -> str:
    """Return a share in per cent, rounded up so that a failure never reads as 100 %."""
    if share is None or math.isinf(share):
        return figure(share)
    return "<1 %" if share < 0.01 else f"{math.ceil(100 * share - 1e-9)} %"


def conditions(setup: Setup) -> str:
    """Return the frequency, rates, phases and noise of a setup as one phrase."""
    noise = "no noise" if setup.snr_db is None else f"{setup.snr_db:g} dB SNR"
    phases = "three phases" if setup.phases == 3 else "one phase"
    text = f"{setup.nominal} Hz, {setup.rate} frames/s, {phases} at {setup.sample_rate:g} samples/s, {noise}"
    return f"{text}, with ride-through" if setup.ride_through else text


def caveats(setups: Sequence[Setup]) -> list[str]:
    """Return a sentence for each way in which these runs differ from the standard's own."""
    setup = setups[0]
    found = []
    if setup.phases == 1 or setup.snr_db is not None:
        found.append("The standard's own signals have three phases and no added noise.")
    highest = highest_harmonic(setup)
    if highest < HIGHEST_HARMONIC:
        found.append(f"Harmonics above order {highest} do not fit the sample rate, and were not tested.")
    if setup.rate > 2 * setup.nominal:
        found.append("At this rate no tone is out of band, so class M has no such test.")
    if setup.rate < LEAST_DYNAMIC_RATE:
        found.append("Below 10 frames/s only the steady-state tests apply, without out-of-band tones.")
    elif setup.rate not in STANDARD_RATES[setup.nominal]:
        found.append(
            f"{setup.rate} frames/s is not a standard rate; its limits follow the standard's formulas."
        )
    for name in dict.fromkeys(each.estimator for each in setups):
        if caveat := choose(name).caveat:
            found.append(f"Estimator {name}: {caveat}.")
    return found


def verdict(result: Result) -> str:
    """Return a sentence that says whether the class is met, and names the tests that failed."""
    name = f"class {result.service_class}"
    count = len(result.checks)
    if result.passed:
        return f"{result.setup.estimator} passes {name}: all {count} checks are within their limits."
    tests = ", ".join(dict.fromkeys(check.test.lower() for check in result.failures))
    return f"{result.setup.estimator} FAILS {name}: {len(result.failures)} of {count} checks ({tests})."


def dimensions(result: Result) -> str:
    """Return a sentence with the estimator's window, look-ahead and cost."""
    return (
        f"Window {1000 * result.window:.1f} ms, look-ahead {1000 * result.look_ahead:.1f} ms, "
        f"{figure(result.cost_us, 2)} µs for each channel and report on this machine."
    )


def check_rows(checks: Sequence[Check]) -> list[list[str]]:
    """Return a heading, and a row for each check."""
    rows = [["Test", "Quantity", "Worst", "Limit", "Of limit", "Result", "Worst at"]]
    for check in checks:
        # Within 1 % of the limit, three digits might not show on which side the value lies.
        digits = 3 if abs((check.share or 0) - 1) > 0.01 else 6
        figures = [figure(check.worst, digits), figure(check.limit, 4), percent(check.share)]
        outcome = "pass" if check.passed else "FAIL"
        rows.append([check.test, f"{check.quantity}, {check.unit}", *figures, outcome, check.at])
    return rows


def extra_rows(checks: Sequence[Check]) -> list[list[str]]:
    """Return a heading, and a row with the worst TVE, FE and RFE for each test beyond the standard."""
    rows = [["Condition", *(f"{quantity}, {unit}" for quantity, unit in QUANTITIES), "Worst at"]]
    for test, group in groupby(checks, lambda check: check.test):
        errors = list(group)
        places = "; ".join(dict.fromkeys(check.at for check in errors))
        rows.append([test, *(figure(check.worst) for check in errors), places])
    return rows


def signal_rows(checks: Sequence[Check]) -> list[list[str]]:
    """Return a heading, and a row for each test that says what it applies."""
    return [["Test", "Signal"], *map(list, dict.fromkeys((check.test, check.signal) for check in checks))]


def comparison_rows(results: Sequence[Result]) -> list[list[str]]:
    """Return a heading, and a row for each result with the largest share of a limit in each family."""
    rows = [["Estimator", "Class", "Result", *(family.value for family in Family), "Window ms", "Cost µs"]]
    for result in sorted(results, key=lambda result: result.service_class != "P"):
        shares = [_largest_share(result.checks, family) for family in Family]
        names = [result.setup.estimator, result.service_class, "pass" if result.passed else "FAIL"]
        rows.append([*names, *map(percent, shares), f"{1000 * result.window:.0f}", figure(result.cost_us, 2)])
    return rows


def _largest_share(checks: Sequence[Check], family: Family) -> float | None:
    shares = [check.share for check in checks if check.family is family and check.share is not None]
    return max(shares, default=None)


def notes(checks: Sequence[Check]) -> list[str]:
    """Return the checks' notes, each once and after its test's name."""
    return list(dict.fromkeys(f"{check.test}: {check.note}" for check in checks if check.note))


def is_comparison(results: Sequence[Result]) -> bool:
    """Return whether the results are of several setups, which are then shown side by side."""
    return len({result.setup for result in results}) > 1
