"""Connections to the HTTP port that ask nothing, ask slowly, or never read the answer."""

import asyncio
import contextlib
import http.client
import resource
import socket
import ssl
from pathlib import Path

import pytest
import trustme
import uvloop
from aiohttp import web

from synchrod.http import HttpListener
from synchrod.http_settings import ListenerSettings
from tests.support.processes import PATIENCE, Daemon

SETTINGS = {"pmud": '[clock]\nkind = "simulated"', "pdcd": '[[input]]\nurl = "udp-push://127.0.0.1:0"'}
HABITS = {
    "silent": b"",
    "half a request": b"GET /healthz HTTP/1.1\r\nHost: a",
    "kept alive": b"GET /healthz HTTP/1.1\r\nHost: a\r\n\r\n",
    "half a body": b"GET /healthz HTTP/1.1\r\nHost: a\r\nContent-Length: 999\r\n\r\n1",
    "never reads": b"GET /large HTTP/1.1\r\nHost: a\r\n\r\n",
    "never reads its last": b"GET /large HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n",
}
HALF_A_HANDSHAKE = b"\x16\x03\x01\x02\x00\x01"


def certify(folder):
    authority, context = trustme.CA(), ssl.create_default_context()
    authority.configure_trust(context)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(folder / "own.pem")
    return context


def sockets(pid="self"):
    return sum(path.is_socket() for path in Path(f"/proc/{pid}/fd").iterdir())


@pytest.mark.parametrize(("program", "has_tls"), [("pmud", False), ("pdcd", True)])
def test_idle_connections_leave_descriptors_and_a_way_in(tmp_path, program, has_tls):
    context = certify(tmp_path)
    table = '[http]\nlisten = 0\nallow = ["127.0.0.1"]\n'
    openings = list(HABITS.values())
    if has_tls:
        table += 'tls = { cert = "own.pem" }'
        openings = [b"", HALF_A_HANDSHAKE]
    (tmp_path / "s.toml").write_text(f"{SETTINGS[program]}\n[[output]]\nurl = 0\n{table}")
    daemon = Daemon(program, tmp_path / "s.toml")

    def status(route):
        if has_tls:
            link = http.client.HTTPSConnection("127.0.0.1", port, timeout=PATIENCE, context=context)
        else:
            link = http.client.HTTPConnection("127.0.0.1", port, timeout=PATIENCE)
        with contextlib.closing(link):
            link.request("GET", route)
            return link.getresponse().status

    with contextlib.ExitStack() as stack:
        stack.callback(daemon.stop)
        port = int(daemon.wait_for_log(r"://127.0.0.1:(\d+)/status")[0])
        resource.prlimit(daemon.process.pid, resource.RLIMIT_NOFILE, (128, 128))
        for sender in ("127.0.0.2", "127.0.0.1"):
            for number in range(200):
                idle = socket.create_connection(("127.0.0.1", port), PATIENCE, (sender, 0))
                with contextlib.suppress(ConnectionError):
                    stack.enter_context(idle).sendall(openings[number % len(openings)])
            assert (status("/healthz"), status("/metrics")) == (200, 200)
            assert sockets(daemon.process.pid) < 64
    assert "Traceback" not in daemon.log


@contextlib.asynccontextmanager
async def listening(**settings):
    async def large(_):
        return web.Response(body=bytes(20_000_000))

    listener = HttpListener(None, [web.get("/large", large)])
    async with listener.moving_to(ListenerSettings(listen="127.0.0.1:0", **settings)):
        pass
    try:
        async with asyncio.timeout(PATIENCE):
            yield tuple(listener.address)
    finally:
        await listener.close()


@pytest.mark.parametrize("has_tls", [False, True])
def test_each_kind_of_idle_connection_is_closed_in_time(tmp_path, monkeypatch, caplog, has_tls):
    monkeypatch.setattr("synchrod.http_connections._FIRST_REQUEST", 2.0)
    monkeypatch.setattr("synchrod.http_connections._NEXT_REQUEST", 0.5)
    context = certify(tmp_path)

    def connect(address, opening):
        link = socket.create_connection(address, PATIENCE)
        if has_tls and opening != HALF_A_HANDSHAKE:
            link = context.wrap_socket(link, server_hostname="127.0.0.1")
        link.sendall(opening)
        return link

    async def run():
        async with listening(tls={"cert": tmp_path / "own.pem"} if has_tls else None) as address:
            before = sockets()
            openings = [*HABITS.values(), HALF_A_HANDSHAKE]
            links = [await asyncio.to_thread(connect, address, opening) for opening in openings]
            await asyncio.sleep(0.1)
            while sockets() > before + len(links):
                await asyncio.sleep(0.05)
            for link in links:
                link.close()

    uvloop.run(run())
    assert [record.getMessage() for record in caplog.records if record.levelname == "ERROR"] == []


@pytest.mark.parametrize("allow", [None, ["127.0.0.1"]])
def test_a_crowd_from_one_address_does_not_displace_another_client(monkeypatch, allow):
    monkeypatch.setattr("synchrod.http_connections._MOST", 4)

    async def run():
        async with listening(allow=allow) as address:
            reader, writer = await asyncio.open_connection(*address)
            crowd = [await asyncio.open_connection(*address, local_addr=("127.0.0.2", 0)) for _ in range(4)]
            with contextlib.suppress(ConnectionError):
                assert await crowd[0][0].read() == b""
            writer.write(HABITS["kept alive"])
            assert b"200 OK" in await reader.readline()
            for _, each in [*crowd, (reader, writer)]:
                each.close()

    uvloop.run(run())
