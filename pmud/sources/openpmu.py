"""OpenPMU V2 sampled-value datagrams: XML over UDP.

OpenPMU's ADC is paced by GNSS. Each datagram has a short run of 16-bit samples for each channel, in Base64,
with the date, the time and the datagram's number within the second. These give every sample a number since
1970, by which the datagrams are put in order and gaps are counted. A datagram does not say whether the sender
is locked, so the setting `time_error_us` has to.
"""

import binascii
import ipaddress
import math
import select
import socket
import time
from collections import Counter
from typing import Annotated, NamedTuple
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, Field

from c37118.net.address import parse_address
from c37118.timing import SECOND, nearest_second
from pmud.clocks.base import LOCK_LIMIT_NS, ClockState
from pmud.sources.base import READ_TIMEOUT, Block, Channel, Mark, SourceError, SourceInfo
from pmud.sources.reorder import ReorderBuffer
from pmud.sources.settings import ChannelCount, SourceSettings
from synchrod.host_clock import read_host_clock
from synchrod.settings import Text
from synchrod.text import describe_duration
from synchrod.times import parse_time

_PORT = 48001
_FULL_SCALE = 32768
_PATIENCE = 0.015  # s for a datagram that was overtaken
_JUMP = 0.5  # s by which stamps and arrivals may part before the sender's clock is taken to have stepped
_MOST_DATAGRAMS = 50  # read at a time


class OpenPmuSettings(SourceSettings):
    """The keys for an OpenPMU stream. Without `sender`, the first host that sends samples is followed."""

    url: Annotated[Text, AfterValidator(lambda url: f"udp://{parse_address(url, 'udp', _PORT)}")] = (
        f"udp://127.0.0.1:{_PORT}"
    )
    interface: Annotated[Text, AfterValidator(lambda text: str(ipaddress.IPv4Address(text)))] = "127.0.0.1"
    sender: Annotated[Text, AfterValidator(lambda text: str(ipaddress.ip_address(text)))] | None = None
    sample_rate: Annotated[int, Field(ge=400, le=1_000_000)] = 12_800
    channels: ChannelCount = 3
    range: Annotated[float, Field(gt=0)] | None = None
    time_error_us: Annotated[float, Field(gt=0)] | None = None
    utc_offset_minutes: Annotated[int, Field(ge=-840, le=840)] = 0

    def describe(self, nominal: int) -> str:
        """Return a line with the address, the number of channels and the sample rate."""
        return f"OpenPMU datagrams on {self.url}, {self.channels} channels at {self.sample_rate} samples/s"

    def preview(self, nominal: int) -> SourceInfo:
        """Return channels ch1, ch2 and so on, which carry the sender's own time."""
        span = (-self.range, self.range) if self.range else None
        channels = tuple(Channel(f"ch{n + 1}", span=span, clips=bool(span)) for n in range(self.channels))
        return SourceInfo(self.sample_rate, channels, has_own_time=True)

    def open(self, nominal: int) -> "OpenPmuSocket":
        """Bind the UDP socket, and join the group if the address is multicast."""
        return OpenPmuSocket(self, nominal)


class Datagram(NamedTuple):
    """The samples of one datagram, as channels by time."""

    first: int  # samples since 1970, by the sender's clock
    samples: NDArray[np.float64]
    is_consistent: bool  # its time and its frame number agree


def parse_datagram(data: bytes, settings: OpenPmuSettings) -> Datagram | None:
    """Return the samples in a datagram, or None if it is of another kind.

    Raises ValueError if it is malformed, and SourceError if it does not fit the settings.
    """
    text = data.decode()
    if "<!DOCTYPE" in text:
        raise ValueError("it has a DOCTYPE")
    try:
        root = ElementTree.fromstring(text.strip(" \t\r\n\0"))
    except ElementTree.ParseError as error:
        raise ValueError(f"it is not XML: {error}") from None

    def field(name: str, parent: ElementTree.Element = root) -> str:
        if (found := parent.findtext(name)) is None:
            raise ValueError(f"it has no {name}")
        return found.strip()

    if root.tag != "OpenPMU" or root.findtext("Format", "Samples").strip() != "Samples":
        return None
    rate, count, channels = float(field("Fs")), int(field("n")), int(field("Channels"))
    if rate != settings.sample_rate or channels < settings.channels or int(field("bits")) != 16:
        raise SourceError(
            f"it sends {channels} channels of {field('bits')} bits at {rate:g} samples/s; set those"
        )
    payloads, scales = [], []
    for number in range(settings.channels):
        if (channel := root.find(f"Channel_{number}")) is None:
            raise ValueError(f"it has no Channel_{number}")
        payload = binascii.a2b_base64(field("Payload", channel))
        scale = (settings.range or float(field("Range", channel))) / _FULL_SCALE
        if not payload or len(payload) != 2 * count or not math.isfinite(scale):
            raise ValueError(f"Channel_{number} does not have {count} samples, or has no range")
        payloads.append(payload)
        scales.append([scale])
    # The time is in whole milliseconds, too coarse for 1/120 s. So the frame number gives the fraction.
    within = int(field("Frame")) * count
    if not 0 <= within < settings.sample_rate:
        raise ValueError("its frame number lies beyond the second")
    stamp_ns = parse_time(f"{field('Date')}T{field('Time').replace(':59:60', ':59:59')}")
    second = nearest_second(stamp_ns - within * SECOND // settings.sample_rate) // SECOND
    is_consistent = abs(stamp_ns - second * SECOND - within * SECOND / settings.sample_rate) < 1.5e6
    counts = np.frombuffer(b"".join(payloads), ">i2").reshape(-1, count)
    samples = counts * scales
    if not settings.range and (counts.max() == _FULL_SCALE - 1 or counts.min() == -_FULL_SCALE):
        # With no span known beforehand, only here can clipping be seen.
        is_clipped = (np.abs(counts[:, 1:] + 0.5) > _FULL_SCALE - 2) & (counts[:, 1:] == counts[:, :-1])
        samples[:, 1:][is_clipped] = np.nan
    first = (second - 60 * settings.utc_offset_minutes) * settings.sample_rate + within
    return Datagram(first, samples, is_consistent)


class OpenPmuSocket:
    """A socket that receives one sender's datagrams, and puts their samples in order."""

    def __init__(self, settings: OpenPmuSettings, nominal: int) -> None:
        self.info = settings.preview(nominal)
        self.hint = ""
        self._settings = settings
        self.counts: Counter[str] = Counter()
        self._sender = settings.sender
        self._reorder: ReorderBuffer[NDArray[np.float64]] | None = None
        self._origin = 0  # the sender's sample that is our number 0; always at a whole second
        self._newest_first = 0  # the first sample of the newest datagram
        self._newest_arrival = 0.0  # monotonic s
        self._afresh = False
        self._is_consistent = True
        self._socket = _open_socket(settings)

    def read(self, wanted: int) -> Block:
        """Wait a short time for `wanted` samples, and return those that follow on without a gap."""
        deadline = time.monotonic() + READ_TIMEOUT
        first, run = self._take(least=wanted)
        while not run and time.monotonic() < deadline:
            readable, _, _ = select.select([self._socket], [], [], READ_TIMEOUT)
            self._receive()
            least = wanted if time.monotonic() < deadline else 0
            first, run = self._take(least, flush=not readable)
        if not run:
            return Block.nothing(len(self.info.channels))
        rate = self._settings.sample_rate
        time_ns = ((self._origin + first) * SECOND + rate // 2) // rate
        afresh, self._afresh = self._afresh, False
        return Block(first, np.hstack(run), [Mark(first, time_ns)], state=self._state(time_ns), afresh=afresh)

    def _take(self, least: int, flush: bool = False) -> tuple[int, list[NDArray[np.float64]]]:
        return self._reorder.take(flush) if self._reorder and len(self._reorder) >= least else (0, [])

    def _receive(self) -> None:
        for _ in range(_MOST_DATAGRAMS):
            try:
                data, (sender, *_) = self._socket.recvfrom(65535)
            except BlockingIOError:
                return
            try:
                datagram = parse_datagram(data, self._settings) if self._sender in (None, sender) else None
            except ValueError as error:
                self.counts["malformed"] += 1
                self.hint = f"a datagram cannot be read: {error}"
                continue
            if datagram is None:
                self.counts["foreign"] += 1
            else:
                self._sender = sender
                self._add(datagram)

    def _add(self, datagram: Datagram) -> None:
        rate = self._settings.sample_rate
        now = time.monotonic()
        self._is_consistent = datagram.is_consistent
        ahead = (datagram.first - self._newest_first) / rate
        is_newest = ahead > 0
        if self._reorder is None or not -_JUMP < ahead < now - self._newest_arrival + _JUMP:
            self._reorder = ReorderBuffer(round(_PATIENCE * rate), self.counts)
            self._origin = datagram.first - datagram.first % rate
            self._afresh = True
            is_newest = True
        if is_newest:
            self._newest_first = datagram.first
            self._newest_arrival = now
        self._reorder.add(datagram.first - self._origin, datagram.samples.shape[1], datagram.samples)

    def _state(self, time_ns: int) -> ClockState:
        """Return the sender's state. It is locked if the settings say so and the host does not disagree."""
        late_ns = time.time_ns() - time_ns
        apart_ns = abs(late_ns)
        if self._settings.time_error_us is None:
            return ClockState(reason="OpenPMU does not say how good its time is; set time_error_us")
        if not self._is_consistent:
            return ClockState(reason="the Time and the Frame number of its datagrams disagree")
        # A sample may wait in a buffer, but it cannot come before it was taken.
        unexplained_ns = max(-late_ns, late_ns - 0.9 * SECOND)
        if unexplained_ns > 0 and unexplained_ns > read_host_clock().error_ns:
            return ClockState(
                reason=f"its time is {describe_duration(apart_ns / 1e9)} from the synchronised host's"
            )
        error_ns = 1000 * self._settings.time_error_us
        is_locked = error_ns <= LOCK_LIMIT_NS
        return ClockState(is_locked, error_ns, reason="" if is_locked else "time_error_us is beyond 26 µs")

    def close(self) -> None:
        """Close the socket."""
        self._socket.close()


def _open_socket(settings: OpenPmuSettings) -> socket.socket:
    family, _, _, _, address = socket.getaddrinfo(
        *parse_address(settings.url, "udp"), type=socket.SOCK_DGRAM
    )[0]
    udp = socket.socket(family, socket.SOCK_DGRAM)
    try:
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        group = ipaddress.ip_address(address[0])
        if group.is_multicast:
            udp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            udp.setsockopt(
                socket.IPPROTO_IP,
                socket.IP_ADD_MEMBERSHIP,
                group.packed + socket.inet_aton(settings.interface),
            )
        udp.bind(address)
        udp.setblocking(False)
    except OSError as error:
        udp.close()
        raise SourceError(f"cannot listen on {settings.url}: {error.strerror}") from None
    return udp
