"""A flood gets a small part of each turn of the event loop, and a real backlog is read in one turn.

The intake's clock is made up: only a frame's delivery takes time, 0.1 ms for each.
"""

import asyncio
import socket
import ssl
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
import trustme
import uvloop

from c37118 import LinkOptions
from c37118.config_bytes import parse_config
from c37118.net import intake
from c37118.net.address import Address
from c37118.net.intake import Share
from c37118.net.link import Link
from c37118.net.link_machine import Traits
from c37118.net.ports import Claim, Ports
from tests.support import wire
from tests.support.links import udp_socket, until

FIRST = 50 * 1_800_000_000
FLOODS = {
    "same stamp": lambda n: wire.data(7, FIRST),
    "racing stamps": lambda n: wire.data(7, FIRST + n),
    "foreign ID": lambda n: wire.data(8, FIRST),
    "configurations": lambda n: wire.cfg2(7),
    "headers": lambda n: wire.frame(0x11, 7, b"text"),
}


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(intake, "time", SimpleNamespace(perf_counter=lambda: clock.now))
    monkeypatch.setattr("c37118.net.link.Share", lambda: Share(lambda: clock.now))
    return clock


class CountingLink(Link):
    """Keeps every frame that reaches it."""

    def __init__(self, id, clock):
        self.frames = []
        self.clock = clock
        super().__init__(id, Mock(), lambda frame: None, timeout=600, stored=parse_config(wire.cfg2(id), id))
        self.prepare(Traits(is_spontaneous=True, is_lossy=False), False)

    def on_frames(self, frames):
        self.frames += frames
        self.clock.now += 1e-4 * len(frames)
        super().on_frames(frames)


def connected(clock):
    link = CountingLink(7, clock)
    transport = Mock(**{"is_closing.return_value": False})
    link.connection_made(transport)
    return link, transport


def backlog(id, seconds):
    return [wire.data(id, FIRST + n) for n in range(50 * seconds)]


@pytest.mark.parametrize("kind", FLOODS)
async def test_a_flood_is_read_whole_but_a_little_in_each_turn(clock, kind):
    link, transport = connected(clock)
    flood = [FLOODS[kind](n) for n in range(7000)]
    link.data_received(b"".join(flood))
    assert len(link.frames) < 3400
    while not transport.resume_reading.called:
        before = len(link.frames)
        await asyncio.sleep(0)
        assert len(link.frames) - before <= 50
    assert link.frames == flood
    assert transport.pause_reading.call_count == 1
    assert "far more frames than its rate" in link.warning


async def test_a_backlog_is_read_in_one_turn_after_every_stall(clock):
    link, transport = connected(clock)
    frames = backlog(7, 60)
    frames[::50] = [wire.cfg2(7)] * 60  # as a spontaneous source repeats it
    for stall in range(1, 5):
        clock.now += 60
        link.data_received(b"".join(frames))
        assert len(link.frames) == stall * 3000
    assert not transport.pause_reading.called
    assert not link.warning


async def test_what_waits_is_not_lost_when_the_connection_ends(clock):
    link, transport = connected(clock)
    frames = backlog(7, 140)
    link.data_received(b"".join(frames[:-100]))
    link.data_received(b"".join(frames[-100:]))
    assert len(link.frames) < 3400
    transport.is_closing.return_value = True
    link.connection_lost(None)
    assert link.frames == frames


def test_a_source_counts_as_flooding_only_while_it_floods(clock):
    share = Share(lambda: clock.now)
    frame = wire.data(7, FIRST)
    assert all(share.covers(frame) for _ in range(3200))
    assert not share.is_flooding
    assert not any(share.covers(frame) for _ in range(1000))
    assert share.is_flooding
    clock.now += 3
    assert share.covers(frame)
    assert not share.is_flooding


@pytest.fixture
async def port(clock):
    """A UDP port with links for the IDs 7 and 9. The tests hand it their datagrams."""
    ports = Ports()
    links = [CountingLink(id, clock) for id in (7, 9)]
    address = Address("127.0.0.1", wire.free_port())
    for id, link in zip((7, 9), links, strict=True):
        port = await ports.claim_udp(address, Claim(id, lambda host: True, LinkOptions(), link))
    yield port
    port.close()
    for link in links:
        link.close()


@pytest.mark.parametrize("kind", FLOODS)
@pytest.mark.parametrize("healthy_port", [1, 2], ids=["same sender", "other sender"])
async def test_a_flood_on_a_shared_port_is_shed_and_its_neighbour_is_not(
    port, monkeypatch, kind, healthy_port
):
    monkeypatch.setattr("c37118.net.ports.time", SimpleNamespace(monotonic=lambda: 1000.0))
    flooder, healthy = (claim.link for claim in port.claims)
    datagram = b"".join(FLOODS[kind](n) for n in range(100))
    frames = backlog(9, 10)
    for frame in frames:
        port._on_datagram(datagram, ("127.0.0.1", 1))
        port._on_datagram(frame, ("127.0.0.1", healthy_port))
    assert healthy.frames == frames
    assert len(flooder.frames) < 3400
    assert port._senders["127.0.0.1", 1].waste.shed_until > 1000
    before = len(flooder.frames)
    await asyncio.sleep(0)
    assert len(flooder.frames) - before <= 11


async def test_a_fast_replay_by_udp_is_read_whole_and_in_order(port):
    link = port.claims[0].link
    frames = backlog(7, 200)
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        for start in range(0, len(frames), 1000):
            udp.sendto(b"".join(frames[start : start + 1000]), port.socket.getsockname())
            await asyncio.sleep(0)
        await until(lambda: len(link.frames) == len(frames))
    assert link.frames == frames


async def test_a_flooding_sender_cannot_fill_the_buffer_of_the_others(port, monkeypatch):
    monkeypatch.setattr("c37118.net.ports.time", SimpleNamespace(monotonic=lambda: 1000.0))
    address = port.socket.getsockname()
    datagram = wire.data(8, FIRST) * 1000
    frames = backlog(9, 1)
    with udp_socket() as flooder, udp_socket() as healthy:
        for _ in range(2):
            port._on_datagram(datagram, flooder.getsockname())
        for _ in range(1000):  # 34 MB, while the loop stands still
            flooder.sendto(datagram, address)
        for _ in range(30_000):  # and whatever room is left
            flooder.sendto(datagram[:34], address)
        for frame in frames:
            healthy.sendto(frame, address)
        await until(lambda: port.claims[1].link.frames == frames)
    with socket.socket(type=socket.SOCK_DGRAM) as second:
        second.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        with pytest.raises(OSError, match="in use"):
            second.bind(address)


@pytest.mark.parametrize("has_tls", [False, True])
def test_a_fast_replay_that_hangs_up_at_its_end_is_read_whole_on_the_daemons_loop(clock, has_tls):
    frames = backlog(7, 600)
    serving = dialling = None
    if has_tls:
        authority = trustme.CA()
        serving = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        authority.issue_cert("127.0.0.1").configure_cert(serving)
        dialling = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        authority.configure_trust(dialling)

    def send(reader, writer):
        writer.write(b"".join(frames))
        writer.close()

    async def receive():
        link = CountingLink(7, clock)
        async with await asyncio.start_server(send, "127.0.0.1", 0, ssl=serving) as server:
            address = server.sockets[0].getsockname()
            await asyncio.get_running_loop().create_connection(lambda: link, *address, ssl=dialling)
            await link.ended()
        return link.frames

    assert uvloop.run(receive()) == frames
