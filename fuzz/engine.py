"""One target under libFuzzer: `python -m fuzz.engine TARGET PATH [LIBFUZZER OPTION]...`.

PATH is a saved input to run once, or a folder for the corpus, which is seeded first.
"""

import importlib
import sys
import warnings
from pathlib import Path

import atheris

from fuzz import TARGETS


def main(name: str, path: str, *options: str) -> None:
    with atheris.instrument_imports(include=["c37118", "pmud"]):
        target = importlib.import_module(TARGETS[name])
    if not (corpus := Path(path)).is_file():
        corpus.mkdir(exist_ok=True)
        for number, seed in enumerate(target.seeds()):
            (corpus / f"seed{number}").write_bytes(seed)
    warnings.simplefilter("error", RuntimeWarning)  # NumPy's complaints about a peer's numbers
    atheris.Setup([sys.argv[0], "-max_total_time=60", *options, path], target.check)
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
