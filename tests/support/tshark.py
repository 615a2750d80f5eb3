"""Wireshark's dissector as the independent decoder."""

import re
import subprocess
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

import dpkt

_NUMBER = r"\s*(-?(?:nan|inf|[\d.]+))"


@dataclass
class Block:
    station: str
    stat: int = 0
    phasors: list = field(default_factory=list)  # name, magnitude, degrees; to three decimals
    freq: float = 0.0
    rocof: float = 0.0
    analogs: list = field(default_factory=list)
    digitals: list = field(default_factory=list)


@dataclass
class Dissected:
    kind: str
    text: str
    id: int
    fracsec: int
    second: str
    blocks: list


def write_pcap(path, frames):
    with path.open("wb") as file:
        writer = dpkt.pcap.Writer(file, snaplen=1 << 17, linktype=101)
        for frame in frames:
            datagram = dpkt.udp.UDP(sport=4713, dport=50_000, ulen=8 + len(frame), data=frame)
            loopback = bytes([127, 0, 0, 1])
            writer.writepkt(dpkt.ip.IP(src=loopback, dst=loopback, p=17, data=datagram), 0)


def dissect_frames(frames):
    with tempfile.TemporaryDirectory() as folder:
        write_pcap(Path(folder, "frames.pcap"), frames)
        found = dissect(Path(folder, "frames.pcap"))
    assert len(found) == len(frames)
    return found


def dissect(path):
    """Every C37.118 frame in a capture. Each must have a good checksum."""
    line = ["tshark", "-n", "-r", path, "-V", "-O", "synphasor"]
    text = subprocess.run(line, capture_output=True, check=True, encoding="utf-8").stdout
    assert "Malformed" not in text
    return [_frame(part) for part in text.split("IEEE C37.118 Synchrophasor Protocol, ")[1:]]


def _frame(text):
    assert "[Checksum Status: Good]" in text
    stations = re.split(r'\n +Station: "', text)[1:] if text.startswith("Data") else []
    return Dissected(
        kind=text.partition(" [")[0],
        text=text,
        id=int(re.search(r"Stream source ID\): (\d+)", text)[1]),
        fracsec=int(re.search(r"Fraction of second \(raw\): (\d+)", text)[1]),
        second=re.search(r"SOC time stamp: (.*)\.0+ UTC", text)[1],
        blocks=[_block(part) for part in stations],
    )


def _block(text):
    block = Block(text.partition('"')[0].strip())
    for bits in re.findall(r"([01.]{4} [01.]{4} [01.]{4} [01.]{4}) =", text):
        block.stat |= int(bits.replace(" ", "").replace(".", "0"), 2)
    phasors = re.findall(rf'Phasor #\d+: "(.*)",{_NUMBER}[VA] ∠{_NUMBER}°', text)
    block.phasors = [(name.strip(), float(magnitude), float(angle)) for name, magnitude, angle in phasors]
    block.freq = float(re.search(rf"(?i)actual frequency(?: value)?:{_NUMBER}", text)[1])
    block.rocof = float(re.search(rf"Rate of change of frequency:{_NUMBER}", text)[1])
    block.analogs = [float(value) for value in re.findall(rf'Analog value #\d+: ".*",{_NUMBER}', text)]
    block.digitals = [int(word, 16) for word in re.findall(r"Digital status word #\d+: (0x\w+)", text)]
    return block
