"""C37.118 on plain sockets, written without the c37118 package so that it can judge it."""

import contextlib
import random
import socket
import struct
import threading
from binascii import crc_hqx

from tests.support.processes import PATIENCE

OFF, ON, HEADER, CFG1, CFG2, CFG3 = range(1, 7)


def frame(sync, id, body=b"", soc=0, fracsec=0):
    head = struct.pack(">BBHHII", 0xAA, sync, len(body) + 16, id, soc, fracsec) + body
    return head + struct.pack(">H", crc_hqx(head, 0xFFFF))


def command(id, code):
    return frame(0x41, id, struct.pack(">H", code), 1_700_000_000, 12_345)


def cfg2(id, phasors=1, rate=50, format=15, unit=0):
    names = b"".join(f"V{n}".encode().ljust(16) for n in range(phasors))
    block = f"PMU {id}".encode().ljust(16) + struct.pack(">5H", id, format, phasors, 0, 0) + names
    block += struct.pack(">I", unit) * phasors + struct.pack(">HH", 1, 0)
    return frame(0x31, id, struct.pack(">IH", 1_000_000, 1) + block + struct.pack(">h", rate))


def data(id, slot, phasors=((230.0, 0.5),), freq=50.0, stat=0, rate=50, quality=0):
    body = struct.pack(">H", stat) + b"".join(struct.pack(">ff", *phasor) for phasor in phasors)
    fracsec = quality << 24 | round(slot % rate * 1e6 / rate)
    return frame(0x01, id, body + struct.pack(">ff", freq, 0.25), slot // rate, fracsec)


def slot_of(raw, rate=50):
    soc, fracsec = struct.unpack_from(">II", raw, 6)
    return soc * rate + round((fracsec & 0xFFFFFF) * rate / 1e6)


def split(stream):
    frames, at = [], 0
    while at < len(stream):
        size = int.from_bytes(stream[at + 2 : at + 4])
        frames.append(stream[at : at + size])
        at += size
    return frames


def read_frame(file):
    head = file.read(4)
    if len(head) < 4:
        raise ConnectionError("the peer closed the connection")
    raw = head + file.read(int.from_bytes(head[2:]) - 4)
    assert raw[0] == 0xAA
    assert crc_hqx(raw, 0xFFFF) == 0
    return raw


class Consumer:
    def __init__(self, port, id):
        self.id = id
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=PATIENCE)
        self._file = self.socket.makefile("rb")

    def send(self, code):
        self.socket.sendall(command(self.id, code))

    def read(self):
        return read_frame(self._file)

    def start(self, request=CFG2):
        """Returns the configuration frame, with data turned on."""
        self.send(request)
        config = self.read()
        self.send(ON)
        return config

    def take(self, count):
        return [self.read() for _ in range(count)]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._file.close()
        self.socket.close()


class Device:
    """A 2005 PMU that ignores CFG-3 requests, and sends what the test tells it to."""

    def __init__(self, config, hangs_up_on_cfg3=False, port=0):
        self.config = config
        self.commands = []
        self.is_on = threading.Event()
        self._hangs_up_on_cfg3 = hangs_up_on_cfg3
        self._listener = socket.create_server(("127.0.0.1", port))
        self.port = self._listener.getsockname()[1]
        self.url = f"tcp://127.0.0.1:{self.port}"
        self._connection = None
        self._lock = threading.Lock()
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self):
        with contextlib.suppress(OSError):
            while True:
                self._connection = self._listener.accept()[0]
                with self._connection, self._connection.makefile("rb") as file, contextlib.suppress(OSError):
                    while self._obey(read_frame(file)):
                        pass
                self.is_on.clear()

    def _obey(self, raw):
        code = int.from_bytes(raw[14:16])
        self.commands.append(code)
        if raw[4:6] == self.config[4:6] and code == CFG2:
            self.send(self.config)
        elif code == ON:
            self.is_on.set()
        return not (code == CFG3 and self._hangs_up_on_cfg3)

    def send(self, *frames):
        with self._lock:
            self._connection.sendall(b"".join(frames))

    def hang_up(self):
        self.is_on.clear()
        self._connection.shutdown(socket.SHUT_RDWR)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for open_socket in (self._listener, self._connection):
            with contextlib.suppress(OSError, AttributeError):
                open_socket.shutdown(socket.SHUT_RDWR)
        self._listener.close()


def free_port():
    """Free for both TCP and UDP just now, and below the range that the kernel hands out by itself."""
    while True:
        port = random.SystemRandom().randrange(12_000, 30_000)
        with (
            socket.socket() as tcp,
            socket.socket(type=socket.SOCK_DGRAM) as udp,
            contextlib.suppress(OSError),
        ):
            tcp.bind(("127.0.0.1", port))
            udp.bind(("127.0.0.1", port))
            return port
