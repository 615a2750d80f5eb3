"""The pieces of a CFG-3 that is too large for one frame, and their CONT_IDX."""

MAX_CFG3_SIZE = 8 << 20  # bytes, fragments joined

# Values of CONT_IDX. The fragments between the first and the last count up from 2.
WHOLE = 0
FIRST = 1
LAST = 0xFFFF


def cut(body: bytes, room: int) -> list[bytes]:
    """Cut a CFG-3 body into pieces of at most `room` bytes, and return each with its CONT_IDX before it."""
    parts = [body[at : at + room] for at in range(0, len(body), room)]
    indices = [*range(FIRST, len(parts)), LAST] if len(parts) > 1 else [WHOLE]
    return [index.to_bytes(2) + part for index, part in zip(indices, parts, strict=True)]
