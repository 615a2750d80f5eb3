"""Imitated devices that run inside the guest, written from their standards. All of them keep true time."""

import contextlib
import os
import select
import socket
import struct
import threading
import time
import tty

from tests.support.devices import serial_frame
from tests.vm import truth
from tests.vm.truth import SECOND

SAMPLE_RATE = 4000
SAMPLE_NS = SECOND // SAMPLE_RATE
FAR_CARD = "eth0"  # pmud and ptp4l use eth1, on the same hub


@contextlib.contextmanager
def running(device, *arguments):
    """Run a device in a thread. Its first argument is the event that stops it."""
    stop = threading.Event()
    thread = threading.Thread(target=device, args=(stop, *arguments), daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join(5)


def _batches(stop, size):
    """Yield ranges of sample numbers, counted from 1970, as soon as each has been sampled."""
    first = truth.now_ns() // SAMPLE_NS
    while not stop.is_set():
        time.sleep(max(0, (first + size) * SAMPLE_NS - truth.now_ns()) / SECOND)
        yield range(first, first + size)
        first += size


def serial_adc(stop, path):
    """The board of config/pmud-serial.toml, with 12.5 mV to a count."""
    with open(os.open(path, os.O_WRONLY | os.O_NOCTTY | os.O_NONBLOCK), "wb", buffering=0) as port:
        tty.setraw(port)
        for batch in _batches(stop, 40):
            counts = [
                [round(truth.volts(number * SAMPLE_NS, phase) / 0.0125) for number in batch]
                for phase in range(3)
            ]
            to_second = -batch.start % SAMPLE_RATE
            port.write(serial_frame(batch.start, counts, to_second if to_second < len(batch) else None))


def _ber(tag, value):
    assert len(value) < 128
    return bytes([tag, len(value)]) + value


def merging_unit(stop, vlan):
    """IEC 61850-9-2LE on a VLAN, locked to global time, with no current."""
    ethernet = bytes.fromhex("010ccd040001 020000000001") + struct.pack(">3H", 0x8100, 0x8000 | vlan, 0x88BA)
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as card:
        card.bind((FAR_CARD, 0))
        for batch in _batches(stop, 4):
            for number in batch:
                centivolts = [round(100 * truth.volts(number * SAMPLE_NS, phase)) for phase in range(3)]
                values = b"".join(struct.pack(">iI", value, 0) for value in [0, 0, 0, 0, *centivolts, 0])
                asdu = (
                    _ber(0x80, b"MU0101")
                    + _ber(0x82, struct.pack(">H", number % SAMPLE_RATE))
                    + _ber(0x83, struct.pack(">I", 1))
                    + _ber(0x85, b"\x02")
                    + _ber(0x87, values)
                )
                pdu = _ber(0x60, _ber(0x80, b"\x01") + _ber(0xA2, _ber(0x30, asdu)))
                card.send(ethernet + struct.pack(">4H", 0x4000, len(pdu) + 8, 0, 0) + pdu)


def ntp_server(stop, answered):
    """A stratum 1 server on loopback. It appends the time of each answer to `answered`."""
    with socket.socket(type=socket.SOCK_DGRAM) as server:
        server.bind(("127.0.0.1", 123))
        while not stop.is_set():
            if select.select([server], [], [], 0.2)[0]:
                request, client = server.recvfrom(100)
                now_ns = truth.now_ns()
                stamp = struct.pack(">Q", ((now_ns + 2_208_988_800 * SECOND) << 32) // SECOND % 2**64)
                head = struct.pack(">BBbbII4s", 0x24, 1, 4, -20, 0, 0, b"GPS")
                server.sendto(head + stamp + request[40:48] + stamp + stamp, client)
                answered.append(now_ns)


class Grandmaster:
    """A two-step PTP grandmaster over Ethernet, with the kernel's software stamps.

    A second ptp4l could not serve, because it would hand out the very clock that the first one steers.
    """

    SYNC, DELAY_REQUEST, FOLLOW_UP, DELAY_RESPONSE, ANNOUNCE = 0x0, 0x1, 0x8, 0x9, 0xB
    ETHERTYPE = 0x88F7
    GROUP = bytes.fromhex("011b19000000")
    IDENTITY = bytes.fromhex("020000fffe000001")
    TAI_AHEAD_S = 37
    LOG_INTERVAL = -3
    SO_TIMESTAMPING = 37
    STAMP_RECEIVED = 0x18
    STAMP_SENT = 0x02

    def serve(self, stop):
        with socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM) as self._card:
            self._card.bind((FAR_CARD, self.ETHERTYPE))
            self._card.setsockopt(socket.SOL_SOCKET, self.SO_TIMESTAMPING, self.STAMP_RECEIVED)
            sequence = 0
            while not stop.is_set():
                self._announce(sequence)
                self._sync(sequence)
                self._answer_for(2.0**self.LOG_INTERVAL)
                sequence = (sequence + 1) % 2**16

    def _send(self, kind, sequence, body, flags=0, options=()):
        head = struct.pack(">BBHxxH12x", kind, 2, 34 + len(body), flags)
        head += self.IDENTITY + struct.pack(">HHxb", 1, sequence, self.LOG_INTERVAL)
        self._card.sendmsg([head + body], options, 0, (FAR_CARD, self.ETHERTYPE, 0, 0, self.GROUP))

    def _receive(self, flags=0):
        """Return a message, and its stamp as true time in PTP's format."""
        message, notes, _, _ = self._card.recvmsg(200, 200, flags | socket.MSG_DONTWAIT)
        stamp = next(note for _, kind, note in notes if kind == self.SO_TIMESTAMPING)
        seconds, nanoseconds = struct.unpack_from("qq", stamp)
        true_ns = seconds * SECOND + nanoseconds + _truth_ahead_ns()
        return message, struct.pack(">xxII", true_ns // SECOND + self.TAI_AHEAD_S, true_ns % SECOND)

    def _announce(self, sequence):
        # Class 6, within 100 ns, from GNSS. The flags say that the timescale is TAI and the offset is valid.
        quality = struct.pack(">10xhxBBBHB", self.TAI_AHEAD_S, 128, 6, 0x21, 0x4E5D, 128)
        self._send(self.ANNOUNCE, sequence, quality + self.IDENTITY + struct.pack(">HB", 0, 0x20), flags=0x3C)
        time.sleep(0.005)  # the Sync must not queue behind it

    def _sync(self, sequence):
        ask_for_stamp = (socket.SOL_SOCKET, self.SO_TIMESTAMPING, struct.pack("I", self.STAMP_SENT))
        self._send(self.SYNC, sequence, bytes(10), flags=0x200, options=[ask_for_stamp])
        time.sleep(0.001)
        _, sent = self._receive(socket.MSG_ERRQUEUE)
        self._send(self.FOLLOW_UP, sequence, sent)

    def _answer_for(self, seconds):
        end = time.monotonic() + seconds
        while select.select([self._card], [], [], max(0, end - time.monotonic()))[0]:
            request, received = self._receive()
            if request[0] & 0xF == self.DELAY_REQUEST:
                self._send(self.DELAY_RESPONSE, int.from_bytes(request[30:32]), received + request[20:30])


def _truth_ahead_ns():
    """Return true time less the system clock, from the quickest of five readings."""
    readings = []
    for _ in range(5):
        before = time.time_ns()
        true_ns = truth.now_ns()
        after = time.time_ns()
        readings.append((after - before, true_ns - (before + after) // 2))
    return min(readings)[1]
