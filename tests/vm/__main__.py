"""Runs pmud on the kernel's real drivers in a virtual machine. See docs/test-vm.md."""

import argparse
import contextlib
import os
import signal
import subprocess
import sys

from tests.vm import machine
from tests.vm.debian import BuildError
from tests.vm.scenarios import SCENARIOS

LIMIT_S = 600  # of the host's time, for the boot and for each scenario


def _follow(guest):
    """Print each result as it comes, and return them all when the guest has ended."""
    path = machine.SHARE / "results"
    results = []
    while guest.returncode is None:
        with contextlib.suppress(subprocess.TimeoutExpired):
            guest.wait(1)
        whole_lines = path.read_text().split("\n")[:-1] if path.exists() else []
        for line in whole_lines[len(results) :]:
            print(line, flush=True)
            results.append(line)
    return results


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.vm", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="SCENARIO", help=f"any of {', '.join(SCENARIOS)}")
    names = parser.parse_args().names or list(SCENARIOS)
    if unknown := [name for name in names if name not in SCENARIOS]:
        parser.error(f"there is no scenario {unknown[0]}; choose from {', '.join(SCENARIOS)}")

    os.environ["PATH"] += ":/usr/sbin"
    os.umask(0o022)  # the guest's daemons are not root, and must read what is unpacked
    try:
        machine.build()
    except BuildError as error:
        sys.exit(f"Cannot build the machine: {error}")

    signal.signal(signal.SIGTERM, lambda *_: sys.exit("Terminated"))  # so that the guest is ended too
    print("Booting", flush=True)
    job = f"/opt/synchrod/bin/python -m tests.vm.guest {' '.join(names)}"
    with machine.boot(job, LIMIT_S * (len(names) + 1)) as guest:
        try:
            results = _follow(guest)
        finally:
            guest.terminate()

    passed = sum(line.startswith("passed") for line in results)
    if len(results) < len(names):
        print("The guest ended early; see console.log and qemu.log")
    print(f"{passed} of {len(names)} scenarios passed. The logs are in {machine.SHARE}")
    sys.exit(0 if passed == len(names) else 1)


if __name__ == "__main__":
    main()
