"""This tree's pdcd beside that of another commit, under the same fleets and in one run.

`python -m benchmarks.compare COMMIT [ROUNDS]`. The two take turns, since a shared machine's speed drifts.
"""

import resource
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.fleet import Result, Rig, show

_SECONDS = 12
_MOST_GROWTH = 1.1
_FLEETS: dict[str, dict[str, Any]] = {
    "1000 PMUs, 4 outputs": {"pmus": 1000},
    "100 PMUs, 1 output": {"pmus": 100, "outputs": 1},
}


def compare(rig: Rig, commit: str, tree: Path, name: str, rounds: int) -> bool:
    """Print each run, and the median ratios of the rounds. Return whether the CPU is within a tenth."""
    pairs: list[tuple[Result, Result]] = []
    for number in range(rounds):
        results = {}
        for own_tree in (tree, None) if number % 2 else (None, tree):
            results[own_tree] = rig.pdcd(seconds=_SECONDS, tree=own_tree, **_FLEETS[name])
            show(f"{name}, {commit if own_tree else 'this tree'}", results[own_tree])
        pairs.append((results[None], results[tree]))
    ratios = {
        figure: statistics.median(getattr(ours, figure) / getattr(theirs, figure) for ours, theirs in pairs)
        for figure in ("us_per_frame", "median_ms", "p99_ms", "megabytes")
    }
    print(
        f"{name}, against {commit}:", ", ".join(f"{figure} {ratio:.2f}" for figure, ratio in ratios.items())
    )
    return ratios["us_per_frame"] <= _MOST_GROWTH and not any(ours.lost for ours, _ in pairs)


def main(commit: str, rounds: str = "5") -> int:
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    with tempfile.TemporaryDirectory() as folder:
        files = subprocess.run(["git", "archive", commit], capture_output=True, check=True).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=files, check=True)
        rig = Rig(Path(folder))
        results = [compare(rig, commit, Path(folder), name, int(rounds)) for name in _FLEETS]
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]) if len(sys.argv) in (2, 3) else __doc__)
