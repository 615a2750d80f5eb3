"""A daemon's log, when standard error fails for a while."""

import subprocess
import sys

import pytest

from tests.support.processes import PATIENCE

# A limit on the file's size stands in for a full disk.
PROGRAM = """
import logging, os, resource, sys, time
from synchrod.logs import daemon_logging

def limit(size):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

with daemon_logging("info"):
    logging.info("first")
    while not os.fstat(2).st_size:
        time.sleep(0.01)
    limit(os.fstat(2).st_size + int(sys.argv[1]))
    for _ in range(3):
        logging.info("meanwhile")
    time.sleep(0.5)
    limit(resource.RLIM_INFINITY)
    logging.info("last")
"""


@pytest.mark.parametrize("room", [0, 10])
def test_the_log_goes_on_after_a_failed_write_and_counts_the_lost_lines(tmp_path, room):
    with (tmp_path / "log").open("wb") as log:
        subprocess.run([sys.executable, "-c", PROGRAM, str(room)], stderr=log, timeout=PATIENCE, check=True)
    text = (tmp_path / "log").read_text()
    assert text.splitlines()[-1][24:].startswith(" INFO last")
    lost = 3 - text.count("meanwhile")
    assert lost == 0 or f"({lost} earlier log lines were dropped)" in text


def test_a_full_pipe_that_does_not_block_loses_no_line():
    program = """
import logging, os
from synchrod.logs import daemon_logging
os.set_blocking(2, False)
with daemon_logging("info"):
    for number in range(300):
        logging.info("%s %d", "x" * 5000, number)
    print(flush=True)
    input()
"""
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(["timeout", str(PATIENCE), sys.executable, "-c", program], **pipes) as child:
        child.stdout.readline()
        numbers = [int(child.stderr.readline().split()[-1]) for _ in range(300)]
        child.communicate(b"\n")
    assert numbers == list(range(300))
