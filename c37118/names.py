"""Station and channel names, between text and the bytes of a configuration frame.

The standard has 16 bytes of ASCII in CFG-1 and CFG-2, and up to 255 bytes of UTF-8 in CFG-3. Devices also
use 8-bit code pages, and no frame says which. Such a name is read as Latin-1, which has a character for each
byte. The name remembers its bytes, and goes into a CFG-2 as it came.

A name that is too long is cut. If that makes different names equal, they lose their middle instead, as in
`North bu~ltage A`. If they are still equal, they are numbered, as in `North busbar v~2`.
"""

import contextlib
from collections import Counter
from collections.abc import Sequence

FIXED_SIZE = 16  # bytes, in CFG-1 and CFG-2
_LONGEST = 255  # bytes, in CFG-3


class _DeviceName(str):
    """A name whose text does not give back the device's bytes. It compares as its text does."""

    raw: bytes  # without the padding


def decode_text(raw: bytes) -> str:
    """Return a device's text. The standard says ASCII, but UTF-8 and 8-bit code pages occur."""
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def decode_name(field: bytes) -> str:
    """Return the name in a field of a configuration frame, without its padding."""
    raw = field.partition(b"\0")[0].rstrip(b" ")
    text = decode_text(raw).strip()
    if text.encode() == raw:
        return text
    name = _DeviceName(text)
    name.raw = raw
    return name


def encode_names(names: Sequence[str], cfg3: bool) -> list[bytes]:
    """Return the field of each name, with its length or padding. Names that differ get different fields."""
    limit = _LONGEST if cfg3 else FIXED_SIZE
    encoded = [_encode_whole(name, limit, cfg3) for name in names]
    if max(map(len, encoded), default=0) > limit:
        shortened = _shorten(encoded, limit)
        encoded = [shortened.get(raw, raw) for raw in encoded]
    if cfg3:
        return [bytes([len(raw)]) + raw for raw in _tell_encodings_apart(names, encoded)]
    return [raw.ljust(FIXED_SIZE) for raw in encoded]


def is_cut_in_cfg2(name: str) -> bool:
    """Return whether the name is too long for the 16 bytes of a CFG-2."""
    return len(_encode_whole(name, FIXED_SIZE, cfg3=False)) > FIXED_SIZE


def _encode_whole(name: str, limit: int, cfg3: bool) -> bytes:
    """Return the whole name in bytes that fit the limit, or else in UTF-8."""
    if isinstance(name, _DeviceName):
        if not cfg3 and len(name.raw) <= limit:
            return name.raw
        name = decode_text(name.raw)  # what Latin-1 has as a space may be a letter of the device's code page
    utf8 = name.encode()
    if len(utf8) > limit and len(name) <= limit:
        # This gives a device's bytes back after its name has travelled in a CFG-3.
        with contextlib.suppress(UnicodeEncodeError):
            latin1 = name.encode("latin-1")
            if decode_text(latin1) == name:
                return latin1
    return utf8


def _tell_encodings_apart(names: Sequence[str], encoded: list[bytes]) -> list[bytes]:
    """Return the encoded names. An 8-bit name keeps its bytes if its UTF-8 is another name's."""
    eight_bit = {place: name.raw for place, name in enumerate(names) if isinstance(name, _DeviceName)}
    if not eight_bit:
        return encoded
    others = {raw for place, raw in enumerate(encoded) if place not in eight_bit}
    return [eight_bit.get(place, raw) if raw in others else raw for place, raw in enumerate(encoded)]


def _shorten(names: Sequence[bytes], limit: int) -> dict[bytes, bytes]:
    """Return a short form of each name that is over the limit, unlike every other name and short form."""
    taken = {raw for raw in names if len(raw) <= limit}
    too_long = [raw for raw in dict.fromkeys(names) if len(raw) > limit]
    heads = Counter(_head(raw, limit) for raw in too_long)
    shortened = {}
    number = 1
    for raw in too_long:
        short = _head(raw, limit)
        if heads[short] > 1 or short in taken:
            start = _head(raw, limit // 2) + b"~"
            short = start + _whole_characters(raw[len(start) - limit :])
        while short in taken:
            number += 1
            ending = b"~%d" % number
            short = _head(raw, limit - len(ending)) + ending
        taken.add(short)
        shortened[raw] = short
    return shortened


def _head(utf8: bytes, size: int) -> bytes:
    return _whole_characters(utf8[:size])


def _whole_characters(cut_utf8: bytes) -> bytes:
    """Return the bytes without the characters that a cut has split, and without spaces at the end."""
    return cut_utf8.decode(errors="ignore").rstrip().encode()
