"""A made-up device tree, whose node is a pipe or a file."""

import json
import os
import struct
import subprocess
import sys

import numpy as np
import pytest

from pmud.sources.base import SourceError
from pmud.sources.iio import IioSettings

RATE = 4000
PERIOD_NS = 250_000
# Name, type, and the struct code of its storage.
MIXED = [
    ("voltage0", "le:s16/16>>0", "<H"),
    ("voltage1", "be:u12/16>>4", ">H"),
    ("voltage2", "le:s24/32>>8", "<I"),
    ("voltage3", "be:s18/32>>2", ">I"),
    ("voltage4", "le:s8/8>>0", "<B"),
]
PLAIN = [("voltage0", "le:s16/16>>0", "<H"), ("voltage1", "le:s16/16>>0", "<H")]


def make_tree(root, channels, stamps=True):
    folder = root / "sys/bus/iio/devices/iio:device3"
    files = {
        "name": "ad7606",
        "buffer/enable": 0,
        "buffer/length": 2,
        "buffer/watermark": 1,
        "in_voltage_scale": 0.5,
    }
    files |= {
        "in_voltage1_scale": 2,
        "in_voltage1_offset": -2048,
        "trigger/current_trigger": "",
        "../trigger0/name": "ad7606-dev3",
    }
    files |= {"current_timestamp_clock": "realtime"} if stamps else {}
    for index, (name, type, _) in enumerate([*channels, *[("timestamp", "le:s64/64>>0", "")] * stamps]):
        files |= {
            f"scan_elements/in_{name}_{key}": value
            for key, value in (("en", 1), ("index", index), ("type", type))
        }
    for name, value in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"{value}\n")
    (root / "dev").mkdir()
    return folder, root / "dev/iio:device3"


def open_device(root, inputs, **options):
    settings = {
        "device": "ad7606",
        "sample_rate": RATE,
        "inputs": inputs,
        "stamp_delay_us": 0,
        "sysfs": root / "sys/bus/iio/devices",
        "dev": root / "dev",
    }
    return IioSettings(kind="iio", **settings | options).open(50)


def scans(stamps_ns):
    return b"".join(
        struct.pack("<hh4xq", n % 1000, 0, 10**12 + int(stamp)) for n, stamp in enumerate(stamps_ns)
    )


def read_all(tmp_path, data, inputs=("voltage0", "voltage1"), stamps=True, **options):
    _, node = make_tree(tmp_path, PLAIN, stamps)
    node.write_bytes(data)
    device, blocks = open_device(tmp_path, inputs, **options), []
    with pytest.raises(SourceError, match="has gone"):  # noqa: PT012
        while True:
            blocks.append(device.read(80))
    device.close()
    return [block for block in blocks if block.samples.size]


READ_WITH_LIBIIO = """
import ctypes as c, json
iio = c.CDLL("libiio.so.0")
def call(name, result, *arguments):
    function = getattr(iio, "iio_" + name)
    function.restype = result
    return function(*arguments)
def handle(name, *arguments):
    return c.c_void_p(call(name, c.c_void_p, *arguments))
device = handle("context_find_device", handle("create_local_context"), b"ad7606")
names = [b"voltage%d" % n for n in range(5)] + [b"timestamp"]
channels = [handle("device_find_channel", device, name, False) for name in names]
for channel in channels:
    call("channel_enable", None, channel)
buffer = handle("device_create_buffer", device, c.c_size_t(100), False)
assert call("buffer_refill", c.c_ssize_t, buffer) > 0
values = []
for channel, type in zip(channels, (c.c_int16, c.c_uint16, c.c_int32, c.c_int32, c.c_int8)):
    out = (type * 100)()
    call("channel_read", c.c_size_t, channel, buffer, out, c.c_size_t(c.sizeof(out)))
    values.append(list(out))
print(json.dumps(values))
"""


def test_we_read_what_libiio_reads(tmp_path, needs, namespace):
    needs("iio_readdev")
    _, node = make_tree(tmp_path, MIXED)
    noise = np.random.default_rng(1).bytes(16 * 110)  # padding and unused bits hold junk too
    node.write_bytes(
        b"".join(noise[16 * n : 16 * n + 16] + struct.pack("<q", n * PERIOD_NS) for n in range(110))
    )
    script = f'mount --bind {tmp_path}/sys /sys && mount --bind {tmp_path}/dev /dev && exec "$0" -c "$1"'
    theirs = json.loads(
        subprocess.check_output([*namespace, "sh", "-c", script, sys.executable, READ_WITH_LIBIIO])
    )
    device = open_device(tmp_path, [name for name, _, _ in MIXED])
    ours = device.read(100).samples[:, :100]
    device.close()
    volts = np.add(theirs, [[0], [-2048], [0], [0], [0]]) * [[0.5], [2], [0.5], [0.5], [0.5]] / 1000
    assert (np.ptp(theirs, axis=1) > [6e4, 3e3, 1e7, 2e5, 200]).all()
    np.testing.assert_allclose(ours, volts)


def test_the_device_is_set_up_and_left_off(tmp_path):
    folder, node = make_tree(tmp_path, MIXED)
    os.mkfifo(node)
    device = open_device(tmp_path, ["voltage3", "voltage0"])
    with node.open("wb", 0) as kernel:
        assert device.read(80).samples.size == 0
        kernel.write(
            b"".join(
                struct.pack("<h6x", 6) + struct.pack(">i4x", -8) + struct.pack("<q", n * PERIOD_NS)
                for n in range(9)
            )
        )
        assert device.read(5).samples[:, 0].tolist() == [-0.001, 0.003]
    names = ["buffer/enable", "buffer/length", "current_timestamp_clock", "trigger/current_trigger"]
    assert [(folder / name).read_text().split()[0] for name in names] == [
        "1",
        "8000",
        "monotonic",
        "ad7606-dev3",
    ]
    assert "".join((folder / f"scan_elements/in_voltage{n}_en").read_text()[0] for n in range(5)) == "11110"
    device.close()
    assert (folder / "buffer/enable").read_text() == "0\n"


@pytest.mark.parametrize("at", [399, 400, 401, 402, 450])
def test_a_silent_overrun_is_found_and_counted(tmp_path, at):
    taken = np.arange(1000) + 7 * (np.arange(1000) >= at)
    lateness = np.random.default_rng(1).uniform(0, 5000, 1000)
    lateness[200] = 0.9 * PERIOD_NS  # a late interrupt is no gap
    blocks = read_all(tmp_path, scans(taken * PERIOD_NS * 1.00005 + lateness))
    assert [n for block in blocks for n in range(block.first, block.first + block.samples.shape[1])] == list(
        taken[:997]
    )
    assert not any(block.afresh for block in blocks)
    marks = [block.marks[0] for block in blocks]
    origins = [mark.time_ns - mark.sample * PERIOD_NS * 1.00005 for mark in marks]
    assert np.ptp(origins) < min(mark.error_ns for mark in marks)


def test_a_long_overrun_starts_afresh(tmp_path):
    blocks = read_all(tmp_path, scans((np.arange(1000) + 9000 * (np.arange(1000) >= 500)) * PERIOD_NS))
    assert [block.samples[0, 0] for block in blocks if block.afresh] == [0.25]


def test_uneven_sampling_widens_the_error(tmp_path):
    blocks = read_all(
        tmp_path, scans(np.arange(1000) * PERIOD_NS + np.random.default_rng(1).uniform(0, 1e5, 1000))
    )
    assert min(block.marks[0].error_ns for block in blocks) > 26_000


def test_without_stamps_the_time_is_coarse(tmp_path):
    blocks = read_all(tmp_path, bytes(4000), stamps=False)
    assert (sum(block.samples.shape[1] for block in blocks), blocks[0].marks[0].error_ns) == (1000, 20e6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"device": "ad7616"}, "found: ad7606"),
        ({"inputs": ["voltage7"]}, "only timestamp, voltage0, voltage1"),
    ],
)
def test_errors_say_what_there_is(tmp_path, options, message):
    make_tree(tmp_path, PLAIN)[1].touch()
    with pytest.raises(SourceError, match=message):
        open_device(tmp_path, **{"inputs": ["voltage0"]} | options)
