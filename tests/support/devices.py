"""Senders for the documented formats, written from the documents."""

import base64
import struct
from binascii import crc_hqx
from datetime import UTC, datetime

import numpy as np


def openpmu_datagram(number, counts, per_second=100, full_scale=275):
    """`number` counts datagrams since 1970; `counts` is channels by samples."""
    moment = datetime.fromtimestamp(number / per_second, UTC)
    channels = "".join(
        f"<Channel_{n}><Name>V</Name><Type>V</Type><Phase>a</Phase><Range>{full_scale}</Range>"
        f"<Payload>{base64.encodebytes(np.asarray(row).astype('>i2').tobytes()).decode()}</Payload></Channel_{n}>"
        for n, row in enumerate(counts)
    )
    return (
        f"<OpenPMU><Format>Samples</Format><Date>{moment:%Y-%m-%d}</Date><Time>{moment.strftime('%H:%M:%S.%f')[:-3]}</Time>"
        f"<Frame>{number % per_second}</Frame><Fs>{per_second * len(counts[0])}</Fs>"
        f"<n>{len(counts[0])}</n><bits>16</bits>"
        f"<Channels>{len(counts)}</Channels>{channels}</OpenPMU>"
    ).encode()


def serial_frame(counter, counts, pulse=None, width=2):
    counts = np.asarray(counts)
    mark = 0xFFFFFFFF if pulse is None else round(pulse * 65536)
    frame = struct.pack(
        "<BBBBBBII", 0xA5, 0x5A, 1, len(counts), width, counts.shape[1], counter % 2**32, mark
    )
    frame += counts.T.astype(f"<i{width}").tobytes()
    return frame + struct.pack("<H", crc_hqx(frame, 0xFFFF))
