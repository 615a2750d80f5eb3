"""Real daemon processes for a benchmark."""

import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple


class Running(NamedTuple):
    pid: int
    port: int  # of its first output


@contextmanager
def daemon(program: str, settings: str) -> Iterator[Running]:
    with tempfile.TemporaryDirectory() as folder:
        path, log = Path(folder, "settings.toml"), Path(folder, "log")
        path.write_text(settings)
        with log.open("wb") as stderr:
            process = subprocess.Popen([sys.executable, "-m", program, "run", "-c", path], stderr=stderr)
        try:
            while not (serving := re.search(r"serving ID \d+ on tcp://\S+:(\d+)\n", log.read_text())):
                if process.poll() is not None:
                    raise SystemExit(log.read_text())
                time.sleep(0.01)
            yield Running(process.pid, int(serving[1]))
        finally:
            process.terminate()
            process.wait()
