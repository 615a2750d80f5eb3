"""The links to a GNSS receiver: a serial port with a kernel PPS device, or gpsd.

This file does only the I/O. It hands every report and pulse to a `Receiver`, which works out the time.
"""

import asyncio
import contextlib
import json
from collections.abc import Awaitable, Callable
from typing import Any, NoReturn

from c37118.net.address import Address, describe_os_error
from c37118.timing import SECOND
from pmud.clocks.base import Clock, ClockState
from pmud.clocks.kernel_pps import KernelPps
from pmud.clocks.nmea import NmeaReader, Report
from pmud.clocks.receiver import Receiver
from synchrod.times import parse_time

_RETRY = 1.0  # s
_SILENCE = 10.0  # s after which a link is opened again
_PPS_POLL = 0.05  # s; the kernel keeps only the last pulse, so a glitch must not hide the true one for long
_WATCH = b'?WATCH={"enable":true,"json":true,"pps":true};\n'
_PULSE_DEVICE_KEPT_NS = 3 * SECOND // 2
_USB_PRECISION = -16  # log2 of seconds; gpsd gives -10 for a pulse over USB and -20 for one by interrupt


class _ReceiverClock(Clock):
    """A clock that a `Receiver` answers for, over a link that is opened again whenever it fails."""

    def __init__(self, receiver: Receiver) -> None:
        self._receiver = receiver

    def state(self) -> ClockState:
        return self._receiver.state()

    def to_utc(self, host_ns: int) -> int:
        return self._receiver.to_utc(host_ns)

    def counters(self) -> dict[str, int]:
        return self._receiver.counters()

    async def _keep_reading(self, name: str, read: Callable[[], Awaitable[None]]) -> NoReturn:
        while True:
            try:
                await read()
                cause = "it has closed"
            except TimeoutError:
                cause = "it sends nothing"
            except OSError as error:
                cause = describe_os_error(error)
            except ValueError as error:
                cause = str(error)
            self._receiver.problem = f"{name}: {cause}"
            await asyncio.sleep(_RETRY)


class NmeaClock(_ReceiverClock):
    """A receiver that sends NMEA sentences on a serial port, and its pulses to a kernel PPS device.

    With `names_next`, a sentence gives the time of the coming pulse, and not of the pulse before it.
    """

    def __init__(
        self,
        receiver: Receiver,
        port: str,
        baud: int,
        names_next: bool,
        open_pps: Callable[[], KernelPps] | None,
    ) -> None:
        super().__init__(receiver)
        self._port = port
        self._baud = baud
        self._lead_ns = SECOND if names_next else 0
        self._open_pps = open_pps
        receiver.pulse_problem = "" if open_pps else "sentences alone are too coarse: set pps or pps_channel"

    async def run(self) -> None:
        """Read the sentences, and the pulses if there is a PPS device, until cancelled."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._keep_reading(self._port, self._read_sentences))
            if self._open_pps:
                tasks.create_task(self._read_pulses(self._open_pps))

    async def _read_sentences(self) -> None:
        from serial_asyncio_fast import open_serial_connection

        stream, writer = await open_serial_connection(url=self._port, baudrate=self._baud)
        reader = NmeaReader()
        with contextlib.closing(writer):
            while data := await asyncio.wait_for(stream.read(4096), _SILENCE):
                arrival_ns = self._receiver.monotonic_ns()
                for report in reader.feed(data):
                    self._receiver.on_report(report, arrival_ns + self._lead_ns)
                if self._receiver.problem:
                    self._receiver.problem = (
                        f"{self._port}: no NMEA sentences; is the baud rate {self._baud}?"
                    )

    async def _read_pulses(self, open_pps: Callable[[], KernelPps]) -> NoReturn:
        while True:
            try:
                with contextlib.closing(open_pps()) as device:
                    while True:
                        host_ns = device.fetch()
                        self._receiver.pulse_problem = ""
                        if host_ns is not None:
                            self._receiver.on_pulse(host_ns - self._receiver.host_offset())
                        await asyncio.sleep(_PPS_POLL)
            except OSError as error:
                self._receiver.pulse_problem = f"the PPS device: {describe_os_error(error)}"
            except ValueError as error:
                self._receiver.pulse_problem = f"the PPS device: {error}"
            await asyncio.sleep(_RETRY)


class GpsdClock(_ReceiverClock):
    """A receiver whose reports and pulses come from gpsd, as JSON over TCP."""

    def __init__(self, receiver: Receiver, address: Address) -> None:
        super().__init__(receiver)
        self._address = address
        self._device: str | None = None  # of several receivers, the first with a fix is followed
        # gpsd may report one pulse for several devices. One device is followed, until it falls silent.
        self._pulse_device: str | None = None
        self._pulse_device_until_ns = 0  # monotonic

    async def run(self) -> None:
        """Read gpsd's messages until cancelled, and connect again after each failure."""
        await self._keep_reading(f"gpsd at {self._address}", self._read)

    async def _read(self) -> None:
        stream, writer = await asyncio.wait_for(asyncio.open_connection(*self._address), _SILENCE)
        self._device = None
        with contextlib.closing(writer):
            writer.write(_WATCH)
            while line := await asyncio.wait_for(stream.readline(), _SILENCE):
                with contextlib.suppress(ValueError, KeyError, TypeError, AttributeError, OverflowError):
                    self.on_message(
                        json.loads(line), self._receiver.monotonic_ns(), self._receiver.host_offset()
                    )

    def on_message(self, message: dict[str, Any], arrival_ns: int, host_offset: int) -> None:
        """Pass a TPV or PPS message on to the receiver, and ignore the others.

        `arrival_ns` is a monotonic time, and `host_offset` is the host's clock minus the monotonic clock.
        """
        if message["class"] == "TPV" and self._device in (None, message.get("device")):
            # Status 5 is dead reckoning, and 8 simulated.
            has_fix = message["mode"] >= 2 and message.get("status") not in (5, 8)
            if has_fix:
                self._device = message.get("device")
            text = message.get("time", "")
            is_leap_second = "T23:59:60" in text
            time_ns = None
            if text:
                time_ns = parse_time(text.replace(":59:60", ":59:59"))
                if is_leap_second:
                    time_ns += SECOND
            self._receiver.on_report(Report(has_fix, time_ns, is_leap_second), arrival_ns)
        elif message["class"] == "PPS":
            self._on_pulse(message, arrival_ns, host_offset)

    def _on_pulse(self, message: dict[str, Any], arrival_ns: int, host_offset: int) -> None:
        if message.get("device") != self._pulse_device and arrival_ns < self._pulse_device_until_ns:
            return
        if message.get("precision", _USB_PRECISION) > _USB_PRECISION:
            self._receiver.pulse_problem = "gpsd's pulses are too coarse, as they are over USB"
            return
        self._pulse_device = message.get("device")
        self._pulse_device_until_ns = arrival_ns + _PULSE_DEVICE_KEPT_NS
        monotonic_ns = message["clock_sec"] * SECOND + message["clock_nsec"] - host_offset
        named_ns = message["real_sec"] * SECOND + message["real_nsec"]
        self._receiver.pulse_problem = ""
        self._receiver.on_report(Report(None, named_ns), monotonic_ns, is_exact=True)
        self._receiver.on_pulse(monotonic_ns)
