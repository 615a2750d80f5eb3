"""Sources on a network or a serial line: what their cards and senders really do."""

import contextlib
import socket
import struct
import subprocess
import sys
import time
from unittest import mock

import pytest

from pmud.sources.openpmu import OpenPmuSettings
from pmud.sources.serial_adc import SerialSettings
from pmud.sources.supervisor import SupervisedSource
from pmud.sources.sv import SvSettings
from synchrod.host_clock import HostClock
from tests.pmu.test_devices import free_udp_port, next_block
from tests.pmu.test_sampled_values import frame, receive
from tests.support.devices import openpmu_datagram, serial_frame
from tests.support.links import pty


class FilteringCard:
    """A raw socket on a card that drops tagged frames unless it is promiscuous, as an e1000 does."""

    def __init__(self, frames):
        self.frames = frames
        self.is_promiscuous = False
        self.bind = self.setblocking = self.close = mock.Mock()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def setsockopt(self, level, option, value):
        if (level, option) == (263, 1) and struct.unpack_from("@iH", value)[1] == 1:
            self.is_promiscuous = True

    def recvmsg(self, *_):
        if not self.frames or not self.is_promiscuous:
            raise BlockingIOError
        stamp = (socket.SOL_SOCKET, 35, struct.pack("@ll", 1_800_000_000, 0))
        return self.frames.pop(0), [stamp], 0, ("lo", 0x88BA, socket.PACKET_MULTICAST, 1, b"")


def read_card(monkeypatch, frames, **keys):
    monkeypatch.setattr(socket, "socket", lambda *_: FilteringCard(frames))
    with contextlib.closing(SvSettings(kind="sv", interface="lo", **keys).open(50)) as device:
        return device.read(1), device.hint


@pytest.mark.parametrize("vlan", [None, 100])
def test_tagged_frames_pass_the_cards_vlan_filter(monkeypatch, vlan):
    block, _ = read_card(monkeypatch, [frame([n], vlan=100) for n in range(3998, 4010)], vlan=vlan)
    assert block.samples.shape[1] == 10


def test_the_card_is_promiscuous_only_while_the_source_is_open(namespace):
    script = """
import os
from pmud.sources.sv import SvSettings
device = SvSettings(kind="sv", interface="lo").open(50)
os.system("ip -d link show lo")
device.close()
os.system("ip -d link show lo")
"""
    shown = subprocess.check_output([*namespace, sys.executable, "-c", script], text=True)
    assert 0 < shown.index("promiscuity 1") < shown.index("promiscuity 0")


@pytest.mark.parametrize(
    ("tags", "advice"), [([100], "on VLAN 100; set vlan = 100"), ([None], "leave vlan out"), ([], "switch")]
)
def test_the_hint_says_where_the_stream_is(monkeypatch, tags, advice):
    _, hint = read_card(monkeypatch, [frame([0], vlan=tag) for tag in tags], vlan=7)
    assert advice in hint


def test_smp_synch_1_names_the_setting_that_trusts_it():
    assert "set trust_local_clock" in receive([(0, frame([0], synch=1))])[0][0].state.reason


@pytest.mark.parametrize(("delay", "is_locked"), [(0.002, True), (0.2, False), (-0.003, False)])
def test_a_trusted_local_clock_is_checked_against_a_synchronised_host(delay, is_locked):
    blocks, _ = receive([(0, frame([0], synch=1))], trust_local_clock=True, delay=delay)
    assert blocks[0].state.locked == is_locked


@pytest.mark.parametrize(("ahead", "is_locked"), [(-0.02, True), (0.3, False)])
def test_openpmu_samples_cannot_come_before_their_time(monkeypatch, ahead, is_locked):
    monkeypatch.setattr("pmud.sources.openpmu.read_host_clock", lambda: HostClock(1e6))
    monkeypatch.setattr(time, "time_ns", lambda: round((1_800_000_000 - ahead) * 1e9))
    port = free_udp_port()
    settings = OpenPmuSettings(kind="openpmu", url=f"udp://127.0.0.1:{port}", channels=1, time_error_us=1)
    with contextlib.closing(settings.open(50)) as device, socket.socket(type=socket.SOCK_DGRAM) as sender:
        sender.sendto(openpmu_datagram(180_000_000_000, [[0] * 128]), ("127.0.0.1", port))
        assert next_block(device).state.locked == is_locked


@pytest.mark.parametrize(("width", "highest"), [(2, 32767), (4, 1e6)])
def test_a_serial_span_is_no_wider_than_its_samples(width, highest):
    with pty() as (board, port):
        settings = SerialSettings(kind="serial", port=port, sample_rate=4000, channels=1, span=(-1e6, 1e6))
        with contextlib.closing(SupervisedSource(settings.preview(50), lambda: settings.open(50))) as source:
            source.read(1)
            board.write(serial_frame(0, [[1] * 4], width=width))
            next_block(source)
    assert source.info.channels[0].span[1] == highest
