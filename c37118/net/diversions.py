"""Gives a flooding UDP sender a socket of its own, so that it cannot fill the buffer that the others share.

Linux hands a datagram to the socket that matches it best. A second socket on the same port that is
connected to one sender gets all that sender's datagrams, and no others. When that socket's buffer is full,
only that sender loses data.
"""

import asyncio
import contextlib
import ipaddress
import socket
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

_MOST_DIVERSIONS = 16  # for one port
_CALM = 10.0  # s without a flood, after which a sender's socket may go to make room for another's
_TURNS_TO_EMPTY = 16  # of the event loop, in which a full shared socket is read to its end


@dataclass
class _Diversion:
    flooded_at: float  # s on the monotonic clock
    close: Callable[[], None] = lambda: None


class Diversions:
    """The extra sockets of one UDP port. `read` starts reading a socket, and returns what closes it."""

    def __init__(self, shared: socket.socket, read: Callable[[socket.socket], Callable[[], None]]) -> None:
        self._shared = shared
        self._read = read
        self._by_sender: dict[Any, _Diversion] = {}

    def divert(self, sender: Any, now: float) -> None:
        """Move a sender to a socket of its own, unless that has been tried already or there is no room."""
        if known := self._by_sender.get(sender):
            known.flooded_at = now
            return
        if len(self._by_sender) >= _MOST_DIVERSIONS:
            calmest = min(self._by_sender, key=lambda other: self._by_sender[other].flooded_at)
            if now - self._by_sender[calmest].flooded_at < _CALM:
                return
            self._by_sender.pop(calmest).close()
        diversion = self._by_sender[sender] = _Diversion(now)
        with contextlib.suppress(OSError):  # the sender then stays on the shared socket
            local = self._shared.getsockname()
            if not ipaddress.ip_address(local[0]).is_multicast:  # each socket of a group gets every datagram
                twin = self._connected_twin(local, sender)
                diversion.close = twin.close
                self._read_after(_TURNS_TO_EMPTY, twin, diversion)

    def _read_after(self, turns: int, twin: socket.socket, diversion: _Diversion) -> None:
        """Start reading later, so that the sender's earlier datagrams in the shared socket come first."""
        if turns:
            asyncio.get_running_loop().call_soon(self._read_after, turns - 1, twin, diversion)
        elif twin.fileno() >= 0:
            diversion.close = self._read(twin)

    def _connected_twin(self, local: Any, sender: Any) -> socket.socket:
        with contextlib.ExitStack() as on_error:
            twin = on_error.enter_context(socket.socket(self._shared.family, socket.SOCK_DGRAM))
            twin.setblocking(False)
            buffer_size = self._shared.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
            twin.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, buffer_size // 2)  # Linux doubles it
            with contextlib.ExitStack() as while_binding:  # at any other time, the port is ours alone
                for udp in (self._shared, twin):
                    udp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                    while_binding.callback(udp.setsockopt, socket.SOL_SOCKET, socket.SO_REUSEADDR, 0)
                twin.bind(local)
                twin.connect(sender)
            on_error.pop_all()
        return twin

    def close(self) -> None:
        """Close the extra sockets."""
        for diversion in self._by_sender.values():
            diversion.close()
        self._by_sender.clear()
