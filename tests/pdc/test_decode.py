import csv
import gzip
import io
import json
import subprocess
from datetime import datetime

import dpkt
import pytest

from tests.support import wire
from tests.support.processes import command

CAPTURES = {
    "C37.118_1PMU_TCP.pcap": 252,
    "C37.118_1PMU_UDP.pcap": 356,
    "C37.118_2PMUsInSync_TCP.pcap": 3002,
    "C37.118_4in1PMU_TCP.pcap": 1342,
    "stream.bin": 1342,
    "synphasor_pkts.pcap": 5,
}
FRAMES = [wire.cfg2(7), *(wire.data(7, slot) for slot in range(100, 110))]
HOSTS = {"src": bytes([127, 0, 0, 1]), "dst": bytes([127, 0, 0, 2])}


def decode(path, format="jsonl"):
    result = command("pdcd", "decode", path, "--format", format)
    assert result.returncode == 0, result.stderr
    if format == "jsonl":
        return [json.loads(line) for line in result.stdout.splitlines()], result.stderr
    return list(csv.DictReader(io.StringIO(result.stdout))), result.stderr


def write_capture(path, packets):
    with path.open("wb") as file:
        writer = dpkt.pcap.Writer(file)
        for packet in packets:
            writer.writepkt(dpkt.ethernet.Ethernet(data=packet), 0)
    return path


@pytest.mark.parametrize("name", CAPTURES)
def test_every_capture_decodes_to_tsharks_values(data, tshark, name):
    path = data / "captures" / name
    frames = (
        tshark.dissect_frames(wire.split(path.read_bytes())) if name.endswith("bin") else tshark.dissect(path)
    )
    assert sum(frame.kind == "Data Frame" for frame in frames) == CAPTURES[name]
    theirs = [(frame, block) for frame in frames for block in frame.blocks]
    ours, _ = decode(path)
    for line, (frame, block) in zip(ours, theirs, strict=True):
        time = datetime.fromisoformat(line["time"])
        assert f"{time:%b} {time.day:2}, {time:%Y %H:%M:%S}" == frame.second
        assert time.microsecond == pytest.approx(
            frame.fracsec * 1e6 / (2**24 - 1 if frame.id == 241 else 1e6), abs=1
        )
        assert (line["station"], line["stat"], line["digitals"]) == (
            block.station,
            block.stat,
            block.digitals,
        )
        assert [phasor["name"] for phasor in line["phasors"]] == [name for name, _, _ in block.phasors]
        values = [value for phasor in line["phasors"] for value in (phasor["mag"], phasor["ang"])]
        expected = [value for _, *pair in block.phasors for value in pair]
        values += [line["freq"], line["rocof"], *line["analogs"]]
        assert values == pytest.approx([*expected, block.freq, block.rocof, *block.analogs], abs=0.00051)


def test_csv_joins_two_pmus_by_instant(data):
    rows, notes = decode(data / "captures" / "C37.118_2PMUsInSync_TCP.pcap", "csv")
    assert len(rows) == 1501
    assert all(all(row.values()) for row in rows)
    assert rows[0]["time"] == "2008-08-01T16:01:19.240000Z"
    assert {"241.stat", "61.VA.mag", "61.VA.ang", "61.freq", "61.rocof"} < set(rows[0])
    assert '"Blue PMU"' in notes


def test_pcapng_with_two_link_types_and_gzip(data, needs, tmp_path):
    needs("mergecap")
    paths = [data / "captures" / name for name in ("C37.118_1PMU_UDP.pcap", "synphasor_pkts.pcap")]
    subprocess.run(["mergecap", "-F", "pcapng", "-w", tmp_path / "both", *paths], check=True)
    (tmp_path / "both.gz").write_bytes(gzip.compress((tmp_path / "both").read_bytes()))
    assert decode(tmp_path / "both.gz")[0] == decode(paths[0])[0] + decode(paths[1])[0]


def test_tcp_resends_reordering_wrap_and_holes(tmp_path):
    stream = b"".join(FRAMES)
    pieces = [(at, stream[at : at + 50]) for at in range(0, len(stream), 50)]

    def capture(order):
        segments = [dpkt.tcp.TCP(sport=9, seq=(at - 100) % 2**32, flags=16, data=part) for at, part in order]
        return write_capture(tmp_path / "tcp.pcap", [dpkt.ip.IP(p=6, data=s, **HOSTS) for s in segments])

    shuffled = [pieces[0], pieces[2], pieces[1], pieces[1], (120, stream[120:190]), *pieces[3:]]
    assert len(decode(capture(shuffled))[0]) == 10
    blocks, notes = decode(capture(pieces[:3] + pieces[4:]))
    assert len(blocks) == 8
    assert "part of no good frame" in notes


def test_a_configuration_in_ip_fragments(tmp_path):
    config, reading = wire.cfg2(7, phasors=100), wire.data(7, 1, [(1.0, 0.0)] * 100)
    big, small = (
        bytes(dpkt.udp.UDP(sport=9, ulen=8 + len(raw), sum=1, data=raw)) for raw in (config, reading)
    )
    packets = [
        dpkt.ip.IP(p=17, id=5, offset=185, data=big[1480:], **HOSTS),
        dpkt.ip.IP(p=17, id=5, mf=1, data=big[:1480], **HOSTS),
        dpkt.ip.IP(p=17, id=6, data=small, **HOSTS),
    ]
    assert len(decode(write_capture(tmp_path / "udp.pcap", packets))[0][0]["phasors"]) == 100


def test_absent_values_a_changed_layout_and_a_repeated_second(tmp_path):
    nan = float("nan")
    frames = [*FRAMES[:2], wire.data(7, 101, [(nan, nan)], nan, 0x8000), wire.cfg2(7, phasors=2)]
    frames += [wire.data(7, 102, [(size, 0.0)] * 2) for size in (1.0, 2.0)]
    (tmp_path / "frames").write_bytes(b"".join(frames))
    rows, _ = decode(tmp_path / "frames", "csv")
    cells = [(row["7.stat"], row["7.V0.mag"], row["7.V1.mag"]) for row in rows]
    assert cells == [("0", "230.0", ""), ("32768", "", ""), ("0", "1.0", "1.0"), ("0", "2.0", "2.0")]
    assert decode(tmp_path / "frames")[0][1]["phasors"] == [{"name": "V0", "mag": None, "ang": None}]


def test_csv_shows_what_was_sent(tmp_path):
    """An impossible frequency keeps its STAT, a stamp stays off the grid, and a copy makes no second row."""
    idle = wire.data(7, 100, freq=0.0, stat=0x0400)
    off_grid = wire.frame(0x01, 7, wire.data(7, 0)[14:-2], 2, 23_000)
    (tmp_path / "frames").write_bytes(b"".join([FRAMES[0], idle, idle, off_grid, wire.cfg2(7, phasors=2)]))
    rows, _ = decode(tmp_path / "frames", "csv")
    assert [(row["time"][17:], row["7.stat"]) for row in rows] == [
        ("02.000000Z", "1024"),
        ("02.023000Z", "0"),
    ]
    assert list(rows[0])[-3:] == ["7.rocof", "7.V1.mag", "7.V1.ang"]  # a later channel comes last


def test_a_cut_capture_gives_what_it_has_and_says_so(tshark, tmp_path):
    tshark.write_pcap(tmp_path / "cut.pcap", FRAMES)
    (tmp_path / "cut.pcap").write_bytes((tmp_path / "cut.pcap").read_bytes()[:-5])
    blocks, notes = decode(tmp_path / "cut.pcap")
    assert len(blocks) == 9
    assert "cut short" in notes


@pytest.mark.parametrize(
    ("content", "message"), [(b"hello" * 9, "no C37.118 frames"), (FRAMES[1], "before its configuration")]
)
def test_nothing_to_decode_is_a_failure(tmp_path, content, message):
    (tmp_path / "file").write_bytes(content)
    result = command("pdcd", "decode", tmp_path / "file", "--format", "csv")
    assert (result.returncode, result.stdout) == (1, "")
    assert message in result.stderr


def test_a_devices_text_cannot_steer_the_terminal(tmp_path):
    (tmp_path / "file").write_bytes(wire.frame(0x11, 7, b"\x1b[2J\nforged"))
    assert command("pdcd", "decode", tmp_path / "file").stdout == "header of stream 7: \\x1b[2J\\nforged\n"
