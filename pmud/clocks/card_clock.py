"""A network card's own clock (its PHC): which device it is, and what it reads."""

import array
import fcntl
import socket
import struct
import time
import weakref
from collections.abc import Callable

_SIOCETHTOOL = 0x8946
_GET_TS_INFO = 0x41
_TS_INFO = struct.Struct("@IIi32x")  # the command, the kinds of stamp, and the clock's number
_INTERFACE_REQUEST = struct.Struct("@16sP16x")  # a name, and the address of the above


def phc_index_of(interface: str) -> int | None:
    """Return the N of the /dev/ptpN that stamps this interface's packets, or None if it has none."""
    info = array.array("B", _TS_INFO.pack(_GET_TS_INFO, 0, -1))
    address, _ = info.buffer_info()
    try:
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as handle:
            fcntl.ioctl(handle, _SIOCETHTOOL, _INTERFACE_REQUEST.pack(interface.encode(), address))
    except OSError:
        return None
    _, _, index = _TS_INFO.unpack(info)
    return int(index) if index >= 0 else None


def phc_reader(path: str) -> Callable[[], int]:
    """Return a function that gives the card's clock minus the host's, in ns. Raises OSError."""
    device = open(path, "rb")  # noqa: SIM115 - it lasts as long as the function

    def read() -> int:
        clock_id = ~device.fileno() << 3 | 3  # how Linux names the clock behind a descriptor
        tries = [(time.time_ns(), time.clock_gettime_ns(clock_id), time.time_ns()) for _ in range(3)]
        before, card, after = min(tries, key=lambda readings: readings[2] - readings[0])
        return card - (before + after) // 2

    weakref.finalize(read, device.close)
    read()
    return read
