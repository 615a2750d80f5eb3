"""Habits of real devices and clients that do no harm once they are expected."""

import asyncio
import struct

import pytest

from c37118 import Client, Codec, LinkError
from c37118.net import link
from tests.support import wire
from tests.support.pdc import OUTPUT, now_slot, ready, start, stats, table


@pytest.mark.parametrize(("soc", "fracsec"), [(0, 0), (1_700_000_000, 0xFFFFFF)])
def test_the_time_of_a_command_is_ignored(daemons, soc, fracsec):
    with (
        wire.Device(wire.cfg2(1)) as device,
        wire.Consumer(start(daemons, table(device)).port, 100) as client,
    ):
        client.socket.sendall(wire.frame(0x41, 100, struct.pack(">H", wire.CFG2), soc, fracsec))
        assert client.read()[1] == 0x31


async def test_a_header_that_never_comes_does_not_stop_the_data():
    with wire.Device(wire.cfg2(1)) as device:
        async with Client(device.url, 1, cfg3=False, timeout=2) as client:
            asking = asyncio.create_task(client.header())
            while not asking.done():
                device.send(wire.data(1, now_slot()))
                await asyncio.sleep(0.05)
            with pytest.raises(LinkError, match="header"):
                await asking
            assert (await anext(aiter(client))).pmus[0].freq == 50


def test_a_hang_up_on_a_wrong_id_names_the_id(daemons):
    class Strict(wire.Device):
        def _obey(self, raw):
            return raw[4:6] == self.config[4:6] and super()._obey(raw)

    with Strict(wire.cfg2(1)) as device:
        start(daemons, f'url = "{device.url}"\nid = 44').wait_for_log("for ID 44.*is the ID right")


async def test_after_a_long_gap_the_configuration_is_asked_for_again(monkeypatch):
    monkeypatch.setattr(link, "_LONG_GAP", 0.1)
    with wire.Device(wire.cfg2(1)) as device:
        async with asyncio.timeout(20), Client(device.url, 1, cfg3=False, timeout=30) as client:
            device.config = wire.cfg2(1, rate=25)
            while client.config.rate != 25:
                await asyncio.sleep(1.5)
                device.send(wire.data(1, now_slot()))
                await anext(aiter(client))
        assert device.commands.count(wire.CFG2) > 1


def test_a_held_trigger_drifting_stamps_and_unwanted_channels_spoil_nothing(daemons):
    nameless = wire.frame(
        0x31, 1, wire.cfg2(1, phasors=3)[14:-2].replace(b"V1", b"V0").replace(b"V2", b"\0\0")
    )
    with wire.Device(nameless) as device:
        daemon = start(daemons, table(device), rest=OUTPUT + 'channels = ["V0_2"]')
        with wire.Consumer(daemon.port, 100) as consumer:
            (codec := Codec()).decode(consumer.start())
            ready(daemon, device)
            first, nan = now_slot(), float("nan")
            body = wire.data(1, 0, [(nan, nan), (7, 0), (nan, nan)], stat=0x0801)[14:-2]
            for n in range(8):  # 0.3 ms later each time
                device.send(wire.frame(1, 1, body, (first + n) // 50, (first + n) % 50 * 20_000 + 300 * n))
            received = consumer.take(8)
    assert [wire.slot_of(raw) - first for raw in received] == list(range(8))
    assert [stats(raw, 1)[0] for raw in received] == [0x0801] * 4 + [0x1801] * 4
    assert {codec.decode(raw).pmus[0].phasors[0].magnitude for raw in received} == {7}


def test_a_user_analog_with_scale_0_and_a_word_with_no_bit_in_use_keep_their_values():
    block = bytes(16) + struct.pack(">5H", 1, 15, 0, 1, 1) + bytes(16 * 17)
    block += struct.pack(">B3xHHHH", 200, 0, 0, 1, 0)
    codec = Codec()
    codec.decode(wire.frame(0x31, 1, struct.pack(">IH", 1_000_000, 1) + block + struct.pack(">h", 50)))
    data = codec.decode(wire.frame(1, 1, struct.pack(">H3fH", 0, 50, 0, 2.5, 0xBEEF))).pmus[0]
    assert (list(data.analogs), list(data.digitals)) == ([2.5], [0xBEEF])
