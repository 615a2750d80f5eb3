"""IEC 61850-9-2 sampled values from a network interface, through a raw socket.

This file does the I/O: it reads Ethernet frames, with the kernel's time of arrival for each. `sv_frames`
decodes them, and `sv_stream` puts their samples in order and gives them their time.
"""

import contextlib
import socket
import struct
import time
from collections import Counter
from typing import Annotated

from pydantic import Field

from c37118.net.address import describe_os_error
from c37118.timing import SECOND
from pmud.clocks.base import host_minus_monotonic
from pmud.sources.base import READ_TIMEOUT, Block, SourceError, SourceInfo
from pmud.sources.settings import SourceSettings
from pmud.sources.sv_frames import ETHER_TYPE, sv_channels
from pmud.sources.sv_stream import Subscription, SvStream
from synchrod.host_clock import read_host_clock
from synchrod.settings import Text

# Linux's numbers, which the socket module does not name.
_ETH_P_ALL = 3
_SOL_PACKET = 263
_ADD_MEMBERSHIP = 1
_AUXDATA = 8
_PROMISCUOUS = 1
_SO_RCVBUFFORCE = 33
_SO_TIMESTAMPNS = 35
_VLAN_VALID = 0x10
_RECEIVE_BUFFER = 8 << 20  # bytes; the default holds 50 ms
_MOST_FRAMES = 2000  # read at a time
_TIMESPEC = struct.Struct("@ll")


class SvSettings(SourceSettings):
    """The keys for a merging unit's stream. `sv_id`, `app_id` and `vlan` choose among several streams."""

    interface: Text
    sample_rate: Annotated[int, Field(ge=400, le=65_536)] | None = None
    currents: Annotated[int, Field(ge=0, le=64)] = 4
    voltages: Annotated[int, Field(ge=0, le=64)] = 4
    sv_id: Text | None = None
    app_id: Annotated[int, Field(ge=0, le=0xFFFF)] | None = None
    vlan: Annotated[int, Field(ge=0, le=4094)] | None = None
    accept_test: bool = False
    trust_local_clock: bool = False

    def subscription(self, nominal: int) -> Subscription:
        """Return which stream is wanted. Its rate is 80 samples per cycle unless `sample_rate` is set."""
        keys = self.model_dump(exclude={"kind", "interface", "sample_rate"})
        return Subscription(self.sample_rate or 80 * nominal, **keys)

    def describe(self, nominal: int) -> str:
        """Return a line with the stream's svID, the interface and the sample rate."""
        which = f' "{self.sv_id}"' if self.sv_id else ""
        return (
            f"sampled values{which} on {self.interface}, {self.subscription(nominal).sample_rate} samples/s"
        )

    def preview(self, nominal: int) -> SourceInfo:
        """Return the currents and then the voltages, which carry the merging unit's own time."""
        channels, groups = sv_channels(self.currents, self.voltages)
        return SourceInfo(self.subscription(nominal).sample_rate, channels, groups, has_own_time=True)

    def open(self, nominal: int) -> "SvSocket":
        """Open a raw socket on the interface. That needs root or CAP_NET_RAW."""
        return SvSocket(self, nominal)


class SvSocket:
    """A raw socket that receives the frames of one merging unit."""

    def __init__(self, settings: SvSettings, nominal: int) -> None:
        self.info = settings.preview(nominal)
        self._stream = SvStream(
            settings.subscription(nominal), lambda: read_host_clock().error_ns, must_verify=True
        )
        self._is_behind = False
        self._interface = settings.interface
        try:
            self._socket = _open_socket(settings.interface, settings.vlan is not None)
        except PermissionError:
            raise SourceError("a raw socket needs root or CAP_NET_RAW") from None
        except OSError as error:
            raise SourceError(f"{settings.interface}: {describe_os_error(error)}") from None

    @property
    def hint(self) -> str:
        """The likely reason why there are no samples."""
        return self._stream.hint or (
            f"no sampled values are coming on {self._interface}; "
            "check the cable, and that the switch passes the stream's VLAN to this port"
        )

    @property
    def counts(self) -> Counter[str]:
        """The numbers of duplicate, malformed and foreign packets that were skipped."""
        return self._stream.counts

    def read(self, wanted: int) -> Block:
        """Sleep until about `wanted` samples are due, and return those that follow on without a gap."""
        if self._stream.waiting < wanted and not self._is_behind:
            # One wake for each report, not for each frame.
            time.sleep(min(max((wanted - self._stream.waiting) / self.info.sample_rate, 0.001), READ_TIMEOUT))
        received = self._receive()
        self._is_behind = received == _MOST_FRAMES
        return self._stream.take(flush=not received) or Block.nothing(len(self.info.channels))

    def _receive(self) -> int:
        """Pass the frames in the socket's buffer to the stream, and return how many there were."""
        offset_ns = host_minus_monotonic()
        for received in range(_MOST_FRAMES):
            try:
                frame, extras, _, (_, _, packet_type, _, _) = self._socket.recvmsg(2048, 128)
            except BlockingIOError:
                return received
            host_ns = 0
            vlan = None
            for level, _, data in extras:
                if level == socket.SOL_SOCKET:
                    seconds, nanoseconds = _TIMESPEC.unpack(data)
                    host_ns = seconds * SECOND + nanoseconds
                else:  # the kernel has taken the tag out of the frame
                    status, tag = struct.unpack_from("@I12xH", data)
                    vlan = tag & 0x0FFF if status & _VLAN_VALID else None
            if packet_type != socket.PACKET_OUTGOING:
                self._stream.add(frame, host_ns - offset_ns, offset_ns, vlan)
        return _MOST_FRAMES

    def close(self) -> None:
        """Close the socket."""
        self._socket.close()


def _open_socket(interface: str, needs_vlan: bool) -> socket.socket:
    with contextlib.ExitStack() as on_error:
        raw = on_error.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0))
        try:
            raw.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _RECEIVE_BUFFER)
        except PermissionError:
            raw.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER)
        raw.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        if needs_vlan:  # only a socket that takes every protocol learns the tag
            raw.setsockopt(_SOL_PACKET, _AUXDATA, 1)
        raw.bind((interface, _ETH_P_ALL if needs_vlan else ETHER_TYPE))
        # Taking all multicast is not enough: that leaves the card's VLAN filter on. Closing undoes this.
        membership = struct.pack("@iHH8x", socket.if_nametoindex(interface), _PROMISCUOUS, 0)
        raw.setsockopt(_SOL_PACKET, _ADD_MEMBERSHIP, membership)
        raw.setblocking(False)
        on_error.pop_all()
    return raw
