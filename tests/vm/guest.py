"""Runs in the guest: installs the units, runs the named scenarios, and writes a line for each."""

import signal
import sys
import traceback
from pathlib import Path

from tests.vm import station
from tests.vm.scenarios import SCENARIOS

SHARE = Path("/share")
LIMIT_S = 180  # of the guest's time, for one scenario


def _give_up(*_):
    raise TimeoutError(f"not done after {LIMIT_S} s")


def run(name):
    """Run a scenario, keep its journal, and return its result."""
    cursor = "journalctl --cursor-file /run/cursor --output short-monotonic"
    station.shell(f"{cursor} --lines 1")
    failure = ""
    signal.alarm(LIMIT_S)
    used = station.Station()
    try:
        with used:
            SCENARIOS[name](used)
        return f"passed  {name}: {used.verdict()}"
    except Exception as error:
        failure = traceback.format_exc()
        return f"FAILED  {name}: {' '.join(str(error).split()) or repr(error)}"
    finally:
        signal.alarm(0)
        journal = station.shell(f"journalctl --sync; {cursor}")
        (SHARE / f"{name}.log").write_text(journal + used.history() + failure)


def main(names):
    signal.signal(signal.SIGALRM, _give_up)
    station.install()
    for name in names:
        result = run(name)
        with (SHARE / "results").open("a") as results:
            print(result, file=results)


if __name__ == "__main__":
    main(sys.argv[1:])
