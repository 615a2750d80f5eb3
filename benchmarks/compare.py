"""This tree's pdcd beside that of another commit, under the same fleets and in one run.

`python -m benchmarks.compare COMMIT [ROUNDS]`. A shared machine's speed drifts from second to second. So with
small fleets the two run at the same time, on the same core. With 1,000 PMUs they must take turns.
"""

import resource
import statistics
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from benchmarks.fleet import Result, Rig, show

_SECONDS = 12
_MOST_GROWTH = 1.1


class Fleet(NamedTuple):
    pmus: int
    outputs: int
    at_a_time: int


_FLEETS = (Fleet(100, 1, at_a_time=2), Fleet(250, 4, at_a_time=2), Fleet(1000, 4, at_a_time=1))


def compare(rig: Rig, commit: str, tree: Path, fleet: Fleet, rounds: int) -> bool:
    """Print each run, and the median ratios of the rounds. Return whether the CPU is within a tenth."""

    def run(own_tree: Path | None) -> Result:
        result = rig.pdcd(fleet.pmus, _SECONDS, fleet.outputs, tree=own_tree)
        show(f"{fleet.pmus} PMUs, {commit if own_tree else 'this tree'}", result)
        return result

    cpu, memory = [], []
    with ThreadPoolExecutor(fleet.at_a_time) as pool:
        for number in range(rounds):
            order = (tree, None) if number % 2 else (None, tree)
            results = dict(zip(order, pool.map(run, order), strict=True))
            cpu.append(results[None].us_per_frame / results[tree].us_per_frame)
            memory.append(results[None].megabytes / results[tree].megabytes)
    print(
        f"{fleet.pmus} PMUs against {commit}: CPU {statistics.median(cpu):.2f} ({min(cpu):.2f} to "
        f"{max(cpu):.2f}), memory {statistics.median(memory):.2f}",
        flush=True,
    )
    return statistics.median(cpu) <= _MOST_GROWTH


def main(commit: str, rounds: str = "5") -> int:
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    with tempfile.TemporaryDirectory() as folder:
        files = subprocess.run(["git", "archive", commit], capture_output=True, check=True).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=files, check=True)
        rig = Rig(Path(folder))
        results = [compare(rig, commit, Path(folder), fleet, int(rounds)) for fleet in _FLEETS]
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]) if len(sys.argv) in (2, 3) else __doc__)
