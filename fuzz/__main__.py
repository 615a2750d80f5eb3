"""Fuzzes the parsers, one after another. Exits with 1 if any of them fails."""

import argparse
import importlib.util
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from fuzz import TARGETS

_LONGEST_INPUT = 4096  # bytes
_HANG = 10  # s for one input


def _run(target: str, seconds: int) -> bool:
    """In a process of its own, because libFuzzer never returns. The folder stays only after a failure."""
    folder = Path(tempfile.mkdtemp(prefix=f"fuzz-{target}-"))
    command = [sys.executable, "-m", "fuzz.engine", target, str(folder / "corpus")]
    command += [f"-max_total_time={seconds}", f"-max_len={_LONGEST_INPUT}", f"-timeout={_HANG}"]
    command += [f"-artifact_prefix={folder}/", "-print_final_stats=1", "-verbosity=0"]
    result = subprocess.run(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, errors="replace"
    )
    executions = re.search(r"number_of_executed_units: *(\d+)", result.stdout)
    if result.returncode == 0 and executions:
        print(f"{target}: {int(executions[1]):,} executions, no fault", flush=True)
        shutil.rmtree(folder)
        return True
    print(f"{result.stdout}\n{target}: FAILED", flush=True)
    for saved in folder.glob("*-*"):
        print(f"to repeat it: python -m fuzz.engine {target} {saved}", flush=True)
    return False


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m fuzz", description=__doc__)
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=f"{', '.join(TARGETS)} (default: all)")
    parser.add_argument("--seconds", type=int, default=60, metavar="N", help="for each target (default: 60)")
    options = parser.parse_args()
    if unknown := [target for target in options.targets if target not in TARGETS]:
        parser.error(f"there is no target {unknown[0]!r}; choose from {', '.join(TARGETS)}")
    if options.seconds < 1:  # to libFuzzer, 0 is for ever
        parser.error("--seconds must be at least 1")
    if importlib.util.find_spec("atheris") is None:
        parser.error("atheris is not installed: pip install --editable '.[fuzz]'")
    passed = [_run(target, options.seconds) for target in options.targets or TARGETS]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
