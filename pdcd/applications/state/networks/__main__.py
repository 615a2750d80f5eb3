"""Writes a network, or why there is none, for the daemon that started this."""

import pickle
import sys
from contextlib import redirect_stdout

from pdcd.applications.state.networks import load_network
from synchrod.errors import Failure

with redirect_stdout(sys.stderr):
    try:
        result = pickle.dumps(load_network(sys.argv[1]))
    except Failure as failure:
        result = pickle.dumps(failure)
sys.stdout.buffer.write(result)
