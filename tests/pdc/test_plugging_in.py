"""A new protocol and a new stage need no change but a line in their lists, as docs/contributing.md says."""

import asyncio
import re
from contextlib import asynccontextmanager
from pathlib import Path

import pytest

from c37118 import Client, Codec, LinkError
from pdcd.daemon import Daemon
from pdcd.model.adapters import InputAdapter
from pdcd.outputs import feed
from pdcd.protocols import registry
from pdcd.protocols.base import StreamAdapter, StreamProtocol
from pdcd.settings import InputSettings, OutputSettings
from synchrod.errors import UsageError
from synchrod.settings import load_settings
from tests.support import pdc, wire
from tests.support.links import until

SETTINGS = """
[pdc]
wait_ms = 5000
[[input]]
queue = "in"
id = 7
[[output]]
url = "127.0.0.1:0"
id = 100
[[output]]
queue = "out"
id = 101
rate = 25
"""


class QueueInputSettings(InputSettings):
    queue: str

    @property
    def addresses(self):
        return (f"queue:{self.queue}",)


class QueueOutputSettings(OutputSettings):
    queue: str

    @property
    def address(self):
        return f"queue:{self.queue}"


class QueueInput(InputAdapter):
    def __init__(self, frames, listener):
        self.frames, self.listener = frames, listener

    async def run(self):
        self.listener.on_config(Codec().decode(wire.cfg2(7)).config)
        while True:
            self.listener.on_frame(await self.frames.get())

    def close(self):
        self.frames = asyncio.Queue()


class QueueOutput(StreamAdapter):
    address = "queue:out"

    def __init__(self):
        self.tables = []

    def configure(self, signals):
        self.signals = signals

    def send(self, table):
        self.tables.append(table)

    def status(self):
        return {"sent": len(self.tables), "dropped": 0, "problem": ""}


@pytest.fixture
def protocol(monkeypatch):
    class QueueProtocol(StreamProtocol):
        input_settings, output_settings = QueueInputSettings, QueueOutputSettings
        frames, output = asyncio.Queue(), QueueOutput()

        @staticmethod
        def claims(table):
            return "queue" in table

        def make_input(self, settings, address, listener):
            return QueueInput(self.frames, listener)

        @asynccontextmanager
        async def changing_to(self, settings):
            if any(entry.queue == "taken" for entry in self.outputs_of(settings)):
                raise LinkError("that queue is taken")
            yield [self.output for _ in self.outputs_of(settings)]

        async def close(self):
            pass

    monkeypatch.setattr(registry, "PROTOCOLS", [QueueProtocol, *registry.PROTOCOLS])
    return QueueProtocol


def read(tmp_path, text):
    (tmp_path / "pdcd.toml").write_text(text)
    return load_settings(tmp_path / "pdcd.toml", registry.SettingsFile)


async def magnitudes_through(daemon, protocol):
    """Send four frames of 230 V into the queue. Return what a C37.118 client gets."""
    output = daemon.concentrator.outputs[0].adapter
    async with asyncio.timeout(60), Client(output.address, 100, timeout=60) as client:
        await until(lambda: output.has_listeners)
        first = pdc.now_slot() // 2 * 2
        for slot in range(first, first + 4):
            protocol.frames.put_nowait(wire.data(7, slot))
        return [(await anext(client)).pmus[0].phasors[0].magnitude for _ in range(4)]


async def test_a_protocol_with_no_frames_on_its_way_out(tmp_path, protocol):
    daemon = Daemon(read(tmp_path, SETTINGS))
    async with daemon.running():
        assert await magnitudes_through(daemon, protocol) == [230] * 4
        status = await daemon.status()
    signals, tables = protocol.output.signals, protocol.output.tables[:2]
    assert (signals.rate, signals.stream_id) == (25, 101)
    assert [table.values[0, signals.find("7.V0.mag").column] for table in tables] == [230, 230]
    assert tables[1].times_ns - tables[0].times_ns == 40_000_000
    assert (status["inputs"][0]["url"], status["inputs"][0]["received"]) == ("queue:in", 4)
    assert (status["outputs"][1]["url"], status["outputs"][1]["pmus"]) == ("queue:out", [7])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            'queue = "in"',
            'qeue = "in"',
            '[[input]] no. 1, qeue: unknown key; the nearest valid one is "queue"',
        ),
        ("rate = 25", 'forward = "7"', "[[output]] no. 2: forward passes C37.118 frames on"),
        ('queue = "out"', 'queue = "in"', "queue:in is both an input and an output"),
    ],
)
def test_its_settings_get_the_usual_messages(tmp_path, protocol, old, new, message):
    with pytest.raises(UsageError, match=re.escape(message)):
        read(tmp_path, SETTINGS.replace(old, new))


async def test_when_one_protocol_fails_to_open_the_outputs_of_the_others_go_on(tmp_path, protocol):
    protocols = registry.Protocols()
    protocols.each.reverse()  # so that C37.118 has changed its outputs before the failure
    settings = SETTINGS.replace("127.0.0.1:0", f"127.0.0.1:{wire.free_port()}")
    link, _ = await protocols.open_outputs(read(tmp_path, settings))
    try:
        link.configure_frames(Codec().decode(wire.cfg2(100)).config)
        changed = settings.replace("id = 100", "id = 100\nmax_clients = 5").replace('"out"', '"taken"')
        with pytest.raises(LinkError, match="taken"):
            await protocols.open_outputs(read(tmp_path, changed))
        async with Client(link.address, 100, timeout=60) as client:
            assert client.config.id == 100
        assert (await protocols.open_outputs(read(tmp_path, settings)))[0] is link
    finally:
        await protocols.close()


async def test_the_stage_of_the_contributors_page(tmp_path, protocol, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "contributing.md").read_text()
    example = {}
    exec(re.search(r"## Add a stage.*?```python\n(.*?)```", page, re.S)[1], example)
    usual = feed.measurement_stages
    monkeypatch.setattr(
        feed, "measurement_stages", lambda settings: [*usual(settings), example["Gain"]("7.V0.mag", 2)]
    )
    daemon = Daemon(read(tmp_path, SETTINGS))
    async with daemon.running():
        assert await magnitudes_through(daemon, protocol) == [460] * 4
