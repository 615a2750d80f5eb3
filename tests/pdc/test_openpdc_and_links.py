"""Sources and clients that behave as openPDC does, and links that break, on real sockets."""

import asyncio
import contextlib
import json
import signal
import threading
import time

import pytest

from c37118 import (
    Client,
    Codec,
    Config,
    ConfigFrame,
    Format,
    FrameType,
    LinkError,
    LinkOptions,
    PhasorChannel,
    PmuConfig,
    Server,
)
from c37118.net import client as client_module
from c37118.openpdc import to_openpdc
from synchrod.links import OutputLinkSettings
from tests.support import wire
from tests.support.links import ANY_PORT, CONFIG, consumer, reading, streaming, udp_socket, until
from tests.support.pdc import OUTPUT, answer, now_slot, start, table
from tests.support.processes import PATIENCE, eventually

FLEET = Config(7, 50, [PmuConfig(id, "x" * 100, [PhasorChannel("VA")]) for id in range(1, 501)])


def encoded(config, kind=FrameType.CFG3):
    return Codec().encode(ConfigFrame(config, kind))


class Source(wire.Device):
    """Streams by itself while data is on, by UDP if it has a `data_port`, and may answer CFG-3 too."""

    def __init__(self, config, cfg3=None, frame=None, data_port=None):
        self.cfg3 = cfg3
        self.frame = frame or (lambda: wire.data(7, now_slot()))
        self.is_sending = False
        self._data_port = data_port
        self._stop = threading.Event()
        super().__init__(config)
        threading.Thread(target=self._stream, daemon=True).start()

    def _obey(self, raw):
        code = int.from_bytes(raw[14:16])
        if code == wire.CFG3 and self.cfg3:
            self.send(self.cfg3)
        elif code in (wire.ON, wire.OFF):
            self.is_sending = code == wire.ON
        return super()._obey(raw)

    def _stream(self):
        with udp_socket() as udp:
            while not self._stop.wait(0.02):
                with contextlib.suppress(OSError):
                    if self.is_sending and self._data_port:
                        udp.sendto(self.frame(), ("127.0.0.1", self._data_port))
                    elif self.is_sending:
                        self.send(self.frame())

    def __exit__(self, *_):
        self._stop.set()
        super().__exit__()


def first_input(daemon):
    return daemon.status()["inputs"][0]


def wait_for_frames(daemon, count):
    before = first_input(daemon)["received"]
    eventually(lambda: first_input(daemon)["received"] >= before + count)


@pytest.fixture
def frequent_checks(monkeypatch):
    monkeypatch.setattr(client_module, "CHECK_INTERVAL", 0.2)


# Reading openPDC


def test_tap_and_decode_read_openpdcs_integers(data):
    path = data / "openpdc" / "openpdc-int-polar.bin"
    cfg2, cfg3, frame, *_ = wire.split(path.read_bytes())
    with Source(cfg2, cfg3, lambda: frame) as source:
        for command in (("tap", source.url, "--id", 235), ("decode", path)):
            block = json.loads(answer(*command, "--frames", 1, "--format", "jsonl").splitlines()[0])
            assert [phasor["mag"] for phasor in block["phasors"]] == pytest.approx([130_000, 100], rel=1e-3)


async def test_integers_whose_cfg2_has_outgrown_its_size_field_are_refused():
    pmus = [PmuConfig(id, "", [PhasorChannel("V")], format=Format.POLAR) for id in range(1, 3)]
    config = Config(7, 50, pmus)
    cfg2 = encoded(config, FrameType.CFG2)
    overgrown = cfg2[:-2] + bytes(65536) + cfg2[-2:]
    with Source(overgrown, encoded(config)) as source, pytest.raises(LinkError, match="no scales"):
        await Client(source.url, 7).__aenter__()


async def test_openpdcs_fragments_are_read_unasked_at_the_start_and_amid_data(frequent_checks):
    frame = wire.frame(1, 7, bytes(FLEET.data_frame_size - 16))
    reordered = Config(7, 50, FLEET.pmus[::-1])
    with Source(wire.cfg2(8), to_openpdc(encoded(FLEET)), lambda: frame) as source:
        async with asyncio.timeout(PATIENCE), Client(source.url, 7, timeout=30) as client:
            assert client.config == FLEET
            source.cfg3 = to_openpdc(encoded(reordered))
            while client.config != reordered:
                await anext(client)


def test_pdcd_outlasts_another_clients_data_off_a_silent_change_and_its_own_stall(daemons):
    with Source(wire.cfg2(7)) as source:
        daemon = daemons.start(
            "pdcd", f"[[input]]\n{table(source)}\ntimeout_s = 3\nconfig_check_s = 1\n{OUTPUT}"
        )
        eventually(lambda: source.commands.count(wire.CFG2) > 3)
        source.is_sending = False
        eventually(lambda: source.is_sending)
        source.config = wire.cfg2(7, rate=25)
        daemon.wait_for_log("changed without notice; up to")
        daemon.process.send_signal(signal.SIGSTOP)
        time.sleep(4.5)
        daemon.process.send_signal(signal.SIGCONT)
        wait_for_frames(daemon, 25)
        assert source.commands.count(wire.OFF) == 1


class Touchy(Source):
    hang_ups = 0

    def _obey(self, raw):
        if self.is_sending and int.from_bytes(raw[14:16]) == wire.CFG2:
            self.hang_ups += 1
            return False
        return super()._obey(raw)


def test_pdcd_checks_only_once_a_device_that_hangs_up_on_it(daemons):
    with Touchy(wire.cfg2(7)) as source:
        daemon = start(daemons, f"{table(source)}\nconfig_check_s = 0.2")
        daemon.wait_for_log("not checked again")
        wait_for_frames(daemon, 100)
        assert source.hang_ups == 1


async def test_the_client_outlasts_a_device_that_hangs_up_on_a_check(frequent_checks):
    with Touchy(wire.cfg2(7)) as source:
        async with Client(source.url, 7, cfg3=False) as client:
            while not source.hang_ups:
                await anext(client)
            for _ in range(75):
                await anext(client)
        assert source.hang_ups == 1


# Commands by TCP, data by UDP


def test_data_is_used_and_changes_are_followed_after_the_device_closes_the_command_link(daemons):
    port = wire.free_port()
    with Source(wire.cfg2(7), data_port=port) as source:
        daemon = start(daemons, f'{table(source)}\ndata_url = "udp://127.0.0.1:{port}"\nconfig_check_s = 0')
        wait_for_frames(daemon, 5)
        source.hang_up()
        wait_for_frames(daemon, 75)
        source.config = wire.cfg2(7, phasors=2)
        source.frame = lambda: wire.data(7, now_slot(), [(230.0, 0.5)] * 2)
        wait_for_frames(daemon, 25)
        assert (source.commands.count(wire.OFF), first_input(daemon)["rejected"]) == (1, 0)


@pytest.mark.parametrize(("keeps", "sent"), [(False, 0), (True, 1)])
async def test_data_goes_on_after_a_client_leaves_only_if_that_is_set(keeps, sent):
    with udp_socket() as udp:
        options = LinkOptions(data_url=f"udp://127.0.0.1:{udp.getsockname()[1]}", keep_data_on=keeps)
        async with Server(ANY_PORT, CONFIG, options=options) as server:
            with consumer(server) as client:
                await asyncio.to_thread(client.start)
                await streaming(server)
            await asyncio.sleep(0.1)
            await streaming(server, sent)
            server.publish(reading(1))
            assert server.sent == sent


async def test_a_client_that_has_left_gets_new_configurations_and_only_its_host_turns_data_off():
    changed = Config(7, 25, CONFIG.pmus)
    with udp_socket() as udp:
        options = LinkOptions(data_url=f"udp://127.0.0.1:{udp.getsockname()[1]}", keep_data_on=True)
        async with Server(ANY_PORT, CONFIG, max_clients=1, options=options) as server:

            async def visit(host, *codes):
                port = int(server.url.rpartition(":")[2])
                reader, writer = await asyncio.open_connection("127.0.0.1", port, local_addr=(host, 0))
                writer.write(b"".join(wire.command(7, code) for code in codes))
                writer.write_eof()
                await reader.read()
                writer.close()

            await visit("127.0.0.2", wire.CFG3, wire.ON)
            await visit("127.0.0.3", wire.OFF)
            server.configure(changed)
            server.publish(reading(2))
            assert [udp.recv(999)[1] for _ in range(2)] == [0x52, 0x01]
            await visit("127.0.0.2", wire.OFF)
            assert server.clients == []


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"url": "tcp://0.0.0.0:1", "data_url": "udp://127.0.0.1:1"}, "needs allow"),
        ({"url": ANY_PORT}, "data_url"),
    ],
)
def test_keep_data_on_is_refused_where_it_is_unsafe_or_means_nothing(keys, words):
    with pytest.raises(ValueError, match=words):
        OutputLinkSettings(keep_data_on=True, **keys)


# Serving openPDC


async def test_a_client_that_does_not_start_on_fragments_brings_up_the_setting(caplog):
    async with Server(ANY_PORT, FLEET) as server:
        with consumer(server) as client:
            client.send(wire.CFG3)
            await asyncio.to_thread(client.take, 2)
        await until(lambda: not server.clients)
        assert "openpdc_fragments" in server.problem
        assert "openpdc_fragments" in caplog.text
        async with Client(server.url, 7, timeout=30):
            await until(lambda: not server.problem)


@pytest.mark.parametrize(
    ("format", "request_code", "warns"),
    [
        (Format.POLAR, wire.CFG3, True),
        (Format.POLAR, wire.CFG2, False),
        (Format.FLOAT_POLAR, wire.CFG3, False),
    ],
)
async def test_integers_with_cfg3_draw_a_warning(caplog, format, request_code, warns):
    config = Config(7, 50, [PmuConfig(7, "", [PhasorChannel("V", scale=0.25)], format=format)])
    async with Server(ANY_PORT, config) as server:
        with consumer(server) as client:
            await asyncio.to_thread(client.start, request_code)
    assert ("openPDC" in caplog.text) == warns


async def test_a_client_that_has_seen_both_kinds_gets_changes_as_cfg3():
    def scaled(scale):
        return Config(7, 50, [PmuConfig(7, "x" * 30, [PhasorChannel("V", scale=scale)], format=Format.POLAR)])

    async with Server(ANY_PORT, scaled(1)) as server, Client(server.url, 7) as client:
        await streaming(server)
        server.configure(scaled(256))
        server.publish(reading(1))
        await anext(client)
        assert client.config == scaled(256)
