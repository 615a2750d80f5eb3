"""Names that differ still differ on the wire, and a device's own bytes are passed on."""

import pickle
import struct

import pytest

from c37118 import AnalogChannel, Codec, Config, ConfigFrame, DigitalWord, FrameType, PhasorChannel, PmuConfig
from c37118.codec import encode_config_frame
from c37118.config_bytes import config_bytes, parse_config
from tests.support import wire

NAMES = {
    "latin-1": [f"Überführung Süd{n}".encode("latin-1") for n in range(5)],
    "cp1251": [f"Напряжение фаз {n}".encode("cp1251") for n in "АБВГД"],
    "short": [f"Süd {n}".encode("latin-1") for n in range(5)],
    "utf-8": [f"Фаза {n}".encode() for n in "АБВГД"],
    "cut inside a character": [f"{n}Напряжение".encode()[:16] for n in range(5)],
    "letters that Latin-1 has as spaces": [
        name.encode("cp866") for name in ("Фаз", "Фаза", "ФазЕ", "аФаз", " Фаз")
    ],
    "two encodings": ["Süd".encode(), "Süd".encode("latin-1"), b"A", b"B", b"C"],
}


def device_cfg2(names):
    """The names are those of five stations, and of each one's phasors, analogs and first digital bits."""
    padded = b"".join(name.ljust(16) for name in names)
    channels = 3 * padded + b" " * 16 * 11 + struct.pack(">I", 100_000) * 5 + struct.pack(">I", 1) * 5
    blocks = [
        name.ljust(16) + struct.pack(">5H", id, 15, 5, 5, 1) + channels + struct.pack(">4H", 0, 31, 1, 0)
        for id, name in enumerate(names, 1)
    ]
    return wire.frame(0x31, 7, struct.pack(">IH", 1_000_000, 5) + b"".join(blocks) + struct.pack(">h", 50))


def cfg2_body(config):
    return encode_config_frame(ConfigFrame(config))[14:-2]


def cfg3_phasor_names(config):
    raw = encode_config_frame(ConfigFrame(config, FrameType.CFG3))
    at, names = 22 + 1 + raw[22] + 26, []
    for _ in config.pmus[0].phasors:
        names.append(raw[at + 1 : at + 1 + raw[at]])
        at += 1 + raw[at]
    return names


def cfg2_phasor_names(names):
    body = cfg2_body(Config(1, 50, [PmuConfig(1, "", [PhasorChannel(name) for name in names])]))
    return [body[at : at + 16].rstrip() for at in range(32, 32 + 16 * len(names), 16)]


@pytest.mark.parametrize("case", NAMES)
def test_a_devices_names_leave_as_they_came(case):
    raw = device_cfg2(NAMES[case])
    config = Codec().decode(raw).config
    for kept in (config, parse_config(config_bytes(config), 7), pickle.loads(pickle.dumps(config))):
        assert kept == config
        assert cfg2_body(kept) == raw[14:-2]
    in_cfg3 = cfg3_phasor_names(config)
    if case == "two encodings":  # as UTF-8, two of them would be equal
        assert in_cfg3 == NAMES[case]
    else:
        assert len({name.decode() for name in in_cfg3}) == 5


@pytest.mark.parametrize("case", ["latin-1", "cp1251"])
def test_full_8_bit_names_come_back_from_a_cfg3(case):
    raw = device_cfg2(NAMES[case])
    cfg3 = encode_config_frame(ConfigFrame(Codec().decode(raw).config, FrameType.CFG3))
    assert cfg2_body(parse_config(cfg3, 7)) == raw[14:-2]


@pytest.mark.parametrize(
    ("names", "sent"),
    [
        (["A name that is too long", "VA", "VA", "", ""], ["A name that is t", "VA", "VA", "", ""]),
        (["North busbar voltage A", "North busbar voltage B"], ["North bu~ltage A", "North bu~ltage B"]),
        (["North busbar voltage", "North busbar vol"], ["North bu~voltage", "North busbar vol"]),
        (["North busbar 15 kV", "North busbar 15"], ["North bu~r 15 kV", "North busbar 15"]),
        (["Напряжение фазы Ж", "Напряжение фазы Б"], ["Напр~зы Ж", "Напр~зы Б"]),
        (
            [f"North busbar voltage {n} of the yard" for n in (1, 2, 3, 2)],
            ["North bu~he yard", "North busbar v~2", "North busbar v~3", "North busbar v~2"],
        ),
    ],
)
def test_names_that_are_cut_stay_distinct(names, sent):
    assert [name.decode() for name in cfg2_phasor_names(names)] == sent


def test_every_kind_of_name_stays_distinct():
    names = [f"The same first sixteen bytes, {n}, and the same end" for n in range(120)]
    pmus = [
        PmuConfig(
            1, station, [PhasorChannel(names[0])], [AnalogChannel(names[1])], [DigitalWord(names[2:18])]
        )
        for station in names
    ]
    found = Codec().decode(encode_config_frame(ConfigFrame(Config(1, 50, pmus)))).config.pmus
    assert len({pmu.station for pmu in found}) == 120
    assert len({found[0].phasors[0].name, found[0].analogs[0].name, *found[0].digitals[0].names}) == 18


def test_names_beyond_the_length_of_cfg3_stay_distinct():
    phasors = [PhasorChannel("x" * 300 + end) for end in "AB"]
    assert len(set(cfg3_phasor_names(Config(1, 50, [PmuConfig(1, "", phasors)])))) == 2
