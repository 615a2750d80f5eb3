"""Real daemon processes for a benchmark."""

import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple


class Running(NamedTuple):
    pid: int
    ports: list[int]  # of its outputs
    settings: Path
    log: Path

    @property
    def port(self) -> int:
        return self.ports[0]

    @property
    def http_port(self) -> int:
        return int(re.findall(r"http://[\d.]+:(\d+)", self.log.read_text())[-1])


@contextmanager
def daemon(program: str, settings: str, tree: Path | None = None) -> Iterator[Running]:
    """Run a daemon until the block ends. With `tree`, its code comes from that folder."""
    with tempfile.TemporaryDirectory() as folder:
        path, log = Path(folder, "settings.toml"), Path(folder, "log")
        path.write_text(settings)
        with log.open("wb") as stderr:
            process = subprocess.Popen(
                [sys.executable, "-m", program, "run", "-c", path], stderr=stderr, cwd=tree
            )
        try:
            while len(
                ports := re.findall(r"serving ID \d+ on \S+:(\d+)\n", log.read_text())
            ) < settings.count("[[output]]"):
                if process.poll() is not None:
                    raise SystemExit(log.read_text())
                time.sleep(0.01)
            yield Running(process.pid, [int(port) for port in ports], path, log)
        finally:
            process.terminate()
            process.wait()


def children(pid: int) -> list[int]:
    tasks = Path(f"/proc/{pid}/task").iterdir()
    return [int(child) for task in tasks for child in (task / "children").read_text().split()]


def cpu_seconds(pid: int) -> float:
    """Of its living threads, from the scheduler's own count, and of its children, living or ended."""
    tasks = list(Path(f"/proc/{pid}/task").iterdir())
    own = sum(int((task / "schedstat").read_text().split()[0]) for task in tasks) / 1e9
    ended = sum(map(int, Path(f"/proc/{pid}/stat").read_text().split()[15:17])) / os.sysconf("SC_CLK_TCK")
    for child in children(pid):
        with suppress(OSError):  # it has just ended
            own += cpu_seconds(child)
    return own + ended


def peak_megabytes(pid: int) -> float:
    return _megabytes(pid, "VmHWM")


def resident_megabytes(pid: int) -> float:
    return _megabytes(pid, "VmRSS")


def _megabytes(pid: int, field: str) -> float:
    found = re.search(rf"{field}:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())
    assert found is not None
    return int(found[1]) * 1024 / 1e6
