"""Refuses absurd settings quickly, before they cost time, memory or the stack.

A running daemon reads its settings again on SIGHUP, so no file may hang it or exhaust it. The limits here are
far beyond any real file. The text is checked before it is parsed, because the parser recurses into brackets
and takes quadratic time for a dotted key. The values are checked before the models open any file.
"""

import os
import re
import select
import stat
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

Location = tuple[str | int, ...]

_PIPE_PATIENCE = 3.0  # s
_DEEPEST = 16  # brackets inside each other, or parts of a dotted key
_LONGEST_WORD = 4096  # characters in a key, a number or a text
_MOST_VALUES = 400_000  # in the file
_MOST_ENTRIES = 50_000  # in one list or table
_LARGEST_INTEGER = 1 << 64
#: The keys that name a file which is read to its end. A pipe or a device might never end.
_FILE_KEYS = frozenset(
    {"ca", "cert", "key", "config_file", "password_file", "token_file", "network", "scada"}
)
# The closing quotes are optional, so that a text with no end is passed over only once.
_TOKEN = re.compile(
    r"""
      (?P<comment> \#[^\n]* )
    | (?P<word>
          "{3} (?: [^"\\] | \\. | "(?!"") )*+ "{0,5}
        | '{3} (?: [^'] | '(?!'') )*+ '{0,5}
        | " (?: [^"\\\n] | \\. )*+ "?
        | ' [^'\n]*+ '?
        | [^\s\#"'\[\]{}.,=]+
      )
    | (?P<opening> [\[{] )
    | (?P<closing> [\]}] )
    | (?P<dot> \. )
    | (?P<separator> [,=] | \n\s* )
    """,
    re.VERBOSE | re.DOTALL,
)


def read_bounded(path: Path, most: int) -> bytes:
    """Return at most so many bytes of a file, or of a pipe that ends soon. Raises OSError or ValueError."""
    if path.is_char_device() or path.is_block_device():
        raise ValueError("it is a device, not a file")
    deadline = time.monotonic() + _PIPE_PATIENCE
    content = bytearray()
    with open(path, "rb", 0, opener=lambda name, flags: os.open(name, flags | os.O_NONBLOCK)) as file:
        poller = select.poll()
        poller.register(file, select.POLLIN)
        while len(content) < most:
            if not poller.poll(1000 * max(0, deadline - time.monotonic())):
                raise ValueError(f"it is a pipe that has not ended within {_PIPE_PATIENCE:g} s")
            piece = file.read(most - len(content))
            if piece == b"":
                break
            content += piece or b""
    return bytes(content)


def check_text(text: str) -> None:
    """Raise ValueError, with the line's number, if TOML text is beyond any limit of depth or length."""
    depth = dots = values = 0
    for token in _TOKEN.finditer(text):
        kind = token.lastgroup
        if kind == "opening":
            depth += 1
        elif kind == "closing":
            depth = max(0, depth - 1)
        elif kind == "dot":
            dots += 1
        elif kind == "separator":
            dots = 0
        if kind in ("opening", "word"):
            values += 1

        if depth > _DEEPEST or dots >= _DEEPEST:
            fault = f"is nested more than {_DEEPEST} deep"
        elif kind == "word" and len(token[0]) > _LONGEST_WORD:
            fault = f"has a key or value of more than {_LONGEST_WORD} characters"
        elif values > _MOST_VALUES:
            fault = f"is beyond the {_MOST_VALUES} keys and values that a file may have"
        else:
            continue
        line = text.count("\n", 0, token.start()) + 1
        raise ValueError(f"line {line} {fault}")


def absurd_values(value: Any, folder: Path, location: Location = ()) -> Iterator[tuple[Location, str]]:
    """Yield the place and the fault of each absurd value. Paths are taken as relative to `folder`."""
    if isinstance(value, dict | list):
        if len(value) > _MOST_ENTRIES:
            yield location, f"may have at most {_MOST_ENTRIES} entries"
        entries = value.items() if isinstance(value, dict) else enumerate(value)
        for key, entry in entries:
            yield from absurd_values(entry, folder, (*location, key))
    elif isinstance(value, int) and abs(value) > _LARGEST_INTEGER:
        yield location, "the number is too large"
    elif isinstance(value, str) and location[-1] in _FILE_KEYS and _is_pipe_or_device(value, folder):
        yield location, f"{value} is a pipe or a device, not a file"


def _is_pipe_or_device(name: str, folder: Path) -> bool:
    # Some keys take their value without the spaces around it.
    for spelling in {name, name.strip()}:
        try:
            mode = (folder / os.path.expanduser(spelling)).stat().st_mode
        except (OSError, ValueError):  # whoever opens the file says what is wrong
            continue
        if stat.S_ISFIFO(mode) or stat.S_ISCHR(mode) or stat.S_ISBLK(mode):
            return True
    return False
