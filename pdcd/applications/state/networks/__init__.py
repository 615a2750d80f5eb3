"""Reading a network from a file, or from pandapower's library of cases."""

import hashlib
import pickle
import subprocess
import sys
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from pdcd.applications.state.network import Network
from pdcd.applications.state.networks.matpower import read_binary, read_text
from pdcd.applications.state.networks.panda import read_case, read_json
from synchrod.errors import Failure, UsageError
from synchrod.text import guess_code_page, unicode_encoding

_LARGEST_FILE = 200 << 20  # bytes


def load_network(name: str) -> Network:
    """Return the network in a file, or pandapower's case of that name. Raises UsageError."""
    path = Path(name)
    try:
        is_file = path.suffix or len(path.parts) > 1 or path.is_file()
        network = _read(path) if is_file else read_case(name)
    except ValueError as error:
        raise UsageError(f"{name}: {error}") from None
    except OSError as error:
        raise UsageError(f"{name}: {error.strerror}") from None
    return replace(network, digest=hashlib.sha256(pickle.dumps(network)).digest())


def _read(path: Path) -> Network:
    if path.stat().st_size > _LARGEST_FILE:
        raise ValueError(f"a network's file may have at most {_LARGEST_FILE >> 20} MiB")
    raw = path.read_bytes()
    if raw.startswith(b"MATLAB "):
        return read_binary(path)
    text = raw.decode(unicode_encoding(raw) or guess_code_page(raw), "replace").strip("\ufeff\x1a \t\r\n")
    if text.startswith("{"):
        return read_json(text, path.stem)
    return read_text(text, path.stem)


def load_network_apart(name: str) -> Network:
    """Return what `load_network` does, but read it in a process of its own.

    pandapower takes 200 MB, which a daemon would never get back.
    """
    path = Path(name)
    return _load_apart(name, path.stat().st_mtime_ns if path.is_file() else 0)


@lru_cache(maxsize=1)
def _load_apart(name: str, _changed_ns: int) -> Network:
    """The file's time of change is an argument only so that the cache notices a new file."""
    done = subprocess.run([sys.executable, "-P", "-m", __name__, name], capture_output=True)
    if done.returncode:
        raise Failure(f"{name}: it could not be read: {done.stderr.decode(errors='replace').strip()[-200:]}")
    result: Network | Failure = pickle.loads(done.stdout)
    if isinstance(result, Failure):
        raise result
    return result
