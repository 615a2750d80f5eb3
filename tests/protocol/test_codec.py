import contextlib
import math
import struct
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx  # noqa: PT013

from c37118 import (
    AnalogChannel,
    Codec,
    Command,
    CommandFrame,
    Component,
    Config,
    ConfigFrame,
    DataFrame,
    DigitalWord,
    EncodeError,
    Format,
    FrameError,
    FrameType,
    HeaderFrame,
    Phasor,
    PhasorChannel,
    PmuConfig,
    PmuData,
    Stat,
)
from c37118.timing import nearest_slot, slot_time, split_time
from tests.support import wire

NOW = 1_700_000_000 * 10**9
VALUES = PmuData([Phasor(133_000, 2.5), Phasor(410, -1.25)], 49.975, -1.5, 0x0A45, [-1200, 7], [0xBEEF])


def pmu_in(format, id=1):
    scales = (1.0, 1.0) if format & Format.FLOAT_PHASORS else (5.0, 0.02)
    phasors = [PhasorChannel("VA", scale=scales[0]), PhasorChannel("IA", True, scale=scales[1])]
    analogs = [AnalogChannel("MW"), AnalogChannel("TAP")]
    return PmuConfig(id, f"SUB {id}", phasors, analogs, [DigitalWord(["CB"])], format=Format(format))


EVERY_FORMAT = Config(9, 50, [pmu_in(format, 100 + format) for format in range(16)])


def test_the_standards_example_command():
    raw = bytes.fromhex("AA41 0012 1E36 44853000 00000000 0002")
    assert Codec().encode(CommandFrame(7734, Command.DATA_ON, time_ns=0x44853000 * 10**9))[:-2] == raw
    example = bytes.fromhex("AA41 0012 1E36 44856030 0F0BBFD0 0002 CE00")
    decoded = Codec().decode(example)
    assert decoded == CommandFrame(7734, 2, b"", 0x44856030 * 10**9 + 770_000_000, 0x0F)
    assert Codec().encode(decoded) == example


def test_the_standards_example_data_frame():
    raw = bytes.fromhex(
        "AA01 0034 1E36 44853600 000041B1 0000 392B0000 E36ACE7C E36A3183 04440000 09C4 0000"
        "42C80000 447A0000 461C4000 3C12 D43F"
    )
    phasors = [PhasorChannel("V", scale=9.15527)] * 3 + [PhasorChannel("I", True, scale=0.45776)]
    pmu = PmuConfig(7734, "A", phasors, [AnalogChannel("")] * 3, [DigitalWord()], 60, Format.FLOAT_ANALOGS)
    codec = Codec(Config(7734, 30, [pmu]))
    frame = codec.decode(raw)
    (block,) = frame.pmus
    assert block.phasors[0] == approx((133_987, 0), abs=0.5)
    assert math.degrees(block.phasors[1].angle) == approx(-120, abs=0.01)
    assert (block.freq, block.analogs, block.digitals) == (62.5, (100, 1000, 10_000), (0x3C12,))
    assert codec.encode(frame) == raw


def test_cfg3_scale_offset_and_negative_rate():
    config = wire.frame(
        0x52,
        7,
        bytes.fromhex("0000 000F4240 0001 0141 0007")
        + bytes(16)
        + bytes.fromhex("0001 0001 0000 0000 025641 00000400")
        + struct.pack(">5fciiHHh", 2, 0.5, *[math.inf] * 3, b"P", 40_000, 20_000, 1, 0, -5),
    )
    data = wire.frame(0x01, 7, struct.pack(">HHhhh", 0, 1000, 10_000, -25, 150))
    codec = Codec()
    described = codec.decode(config)
    assert (described.config.rate, described.config.pmus[0].phasors[0].component) == (-5, Component.A)
    (block,) = codec.decode(data).pmus
    assert (block.phasors, block.freq, block.rocof) == (((2000, 0.5),), 49.975, 1.5)
    assert Codec().encode(described) == config
    assert codec.encode(codec.decode(data)) == data
    with pytest.raises(EncodeError, match="only CFG-3"):
        codec.encode(ConfigFrame(described.config, FrameType.CFG2))


@pytest.mark.parametrize("kind", [FrameType.CFG2, FrameType.CFG3])
def test_tshark_and_we_read_all_sixteen_formats_alike(tshark, kind):
    codec = Codec()
    frames = [codec.encode(ConfigFrame(EVERY_FORMAT, kind)), codec.encode(DataFrame(9, NOW, [VALUES] * 16))]
    reader = Codec()
    ours = [reader.decode(frame) for frame in frames][1].pmus
    theirs = tshark.dissect_frames(frames)[1].blocks
    assert len(theirs) == 16
    for block, data in zip(theirs, ours, strict=True):
        for (_, magnitude, degrees), read, sent in zip(
            block.phasors, data.phasors, VALUES.phasors, strict=True
        ):
            assert (magnitude, math.radians(degrees)) == approx(sent, rel=1e-4)
            assert read == approx(sent, rel=1e-4)
        for seen in (block, data):
            assert (seen.stat, list(seen.analogs), list(seen.digitals)) == (0x0A45, [-1200, 7], [0xBEEF])
            assert (seen.freq, seen.rocof) == approx((49.975, -1.5))


def test_tshark_reads_the_other_frames(tshark):
    pmu = replace(
        pmu_in(15), latitude=52.5, longitude=-1.25, service_class="M", window_us=220_000, nominal=60
    )
    config = Config(9, -5, [pmu], time_base=2**24 - 1)
    frames = [
        ConfigFrame(config, FrameType.CFG1),
        ConfigFrame(config, FrameType.CFG3, NOW + 500_000_000, quality=0x15),
        HeaderFrame(9, "made for a test"),
        CommandFrame(9, Command.EXTENDED, b"\x01\x02"),
    ]
    encoded = [Codec().encode(frame) for frame in frames]
    cfg1, cfg3, header, command = tshark.dissect_frames(encoded)
    assert (cfg1.kind, header.kind) == ("Configuration Frame 1", "Header Frame")
    assert "1 frame per 5 second" in cfg1.text
    assert "60Hz" in cfg1.text
    assert cfg3.fracsec == 2**23
    for expected in ("52.5", "-1.25", "Monitoring", "220000", "pending: True", "(0x5)"):
        assert expected in cfg3.text
    assert "extended frame" in command.text.lower()
    assert [Codec().decode(raw) for raw in encoded[2:]] == frames[2:]
    assert Codec().decode(encoded[1]).config == config


@pytest.mark.parametrize("format", range(16))
def test_absent_values_use_the_standards_marks(format):
    absent = PmuData([Phasor(math.nan, math.nan)] * 2, math.nan, math.nan, Stat.ABSENT, [math.nan] * 2, [0])
    codec = Codec(Config(1, 50, [pmu_in(format)]))
    raw = codec.encode(DataFrame(1, NOW, [absent]))
    if not format & Format.FLOAT_PHASORS:
        assert raw[16:20] == (b"\0\0\x80\0" if format & Format.POLAR else b"\x80\0\x80\0")
    (block,) = codec.decode(raw).pmus
    assert block.stat == 0x8000
    assert all(map(math.isnan, [*block.phasors[0], block.freq, block.rocof, *block.analogs]))


def test_a_present_analog_may_be_minus_32768():
    codec = Codec(Config(1, 50, [PmuConfig(1, "", analogs=[AnalogChannel("")], format=Format(0))]))
    assert codec.decode(wire.frame(1, 1, struct.pack(">Hhhh", 0, 0, 0, -32768))).pmus[0].analogs == (-32768,)


@pytest.mark.parametrize("format", [0, 1])
def test_a_clamped_value_is_not_marked_good(format):
    codec = Codec(Config(1, 50, [pmu_in(format), pmu_in(format)]))
    too_large = replace(VALUES, stat=0, phasors=[Phasor(1e6, 0), Phasor(1, 0)])
    blocks = codec.decode(codec.encode(DataFrame(1, NOW, [replace(VALUES, stat=0), too_large]))).pmus
    assert [block.stat for block in blocks] == [0, Stat.ERROR]


def test_a_large_cfg3_is_split_and_joined():
    config = Config(9, 50, [pmu_in(15, id) for id in range(1, 1000)])
    with pytest.raises(EncodeError, match="limit is 65535"):
        Codec().encode(ConfigFrame(config))
    parts = wire.split(Codec().encode(ConfigFrame(config, FrameType.CFG3)))
    assert [part[14:16] for part in parts] == [b"\0\1", b"\0\2", b"\xff\xff"]
    assert len(parts[0]) == 65535
    codec = Codec()
    assert [codec.decode(part) for part in parts] == [None, None, ConfigFrame(config, FrameType.CFG3)]
    with pytest.raises(FrameError, match="out of order"):
        Codec().decode(parts[1])
    codec.decode(parts[0])
    with pytest.raises(FrameError, match="ends before"):
        codec.decode(parts[2])


def test_cfg1_never_decodes_data_and_cfg2_does_not_undo_cfg3():
    scaled = Config(1, 50, [PmuConfig(1, "PMU 1", [PhasorChannel("V0", scale=2.0)])])
    codec = Codec()
    codec.decode(wire.frame(0x21, 1, wire.cfg2(1)[14:-2]))
    with pytest.raises(FrameError, match="before its configuration"):
        codec.decode(wire.data(1, 0))
    codec.decode(Codec().encode(ConfigFrame(scaled, FrameType.CFG3)))
    codec.decode(wire.cfg2(1))
    assert codec.decode(wire.data(1, 0)).pmus[0].phasors[0].magnitude == 460
    codec.decode(wire.cfg2(1, phasors=2))
    with pytest.raises(FrameError, match="has 34 bytes, but its configuration describes 42"):
        codec.decode(wire.data(1, 0))


def test_either_version_nibble_is_read():
    codec = Codec(version=2)
    raw = codec.encode(HeaderFrame(1, "x"))
    assert raw[1] == 0x12
    assert Codec().decode(raw).text == "x"


def test_names_as_devices_send_them():
    body = wire.cfg2(1)[14:-2].replace(b"PMU 1".ljust(16), b"M\xfcnster\0junk".ljust(16, b"\0"))
    assert Codec().decode(wire.frame(0x31, 1, body)).config.pmus[0].station == "Münster"
    long = Config(1, 50, [PmuConfig(1, "a" + "ü" * 20)])
    assert Codec().decode(Codec().encode(ConfigFrame(long))).config.pmus[0].station == "a" + "ü" * 7


def test_time_stamps():
    assert split_time(NOW + 999_999_900, 1_000_000) == (1_700_000_001, 0)
    assert [split_time(slot_time(k, 60), 1_000_000)[1] for k in (1, 2)] == [16_667, 33_333]
    assert nearest_slot(NOW + 9_999_999, 50) == nearest_slot(NOW - 9_999_999, 50) == 85_000_000_000
    assert slot_time(nearest_slot(NOW + 3 * 10**9, -5), -5) == NOW + 5 * 10**9


@given(st.sampled_from([FrameType.CFG2, FrameType.CFG3]), st.data())
def test_a_damaged_configuration_is_refused_or_usable(kind, draw):
    raw = Codec().encode(ConfigFrame(Config(1, 50, [pmu_in(0), pmu_in(15)]), kind))
    body = bytearray(raw[14:-2])
    for _ in range(draw.draw(st.integers(1, 4))):
        body[draw.draw(st.integers(0, len(body) - 1))] = draw.draw(st.integers(0, 255))
    codec = Codec()
    with contextlib.suppress(FrameError):
        if described := codec.decode(wire.frame(raw[1], 1, bytes(body))):
            size = described.config.data_frame_size - 16
            payload = draw.draw(st.binary(min_size=size, max_size=size))
            assert len(codec.encode(codec.decode(wire.frame(1, 1, payload)))) == size + 16
