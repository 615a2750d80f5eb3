"""The [clock] table of the settings file, with one model for each kind of clock."""

from collections.abc import Mapping
from datetime import UTC, date, datetime
from pathlib import Path
from typing import Annotated, ClassVar, Literal

from pydantic import AfterValidator, Field

from c37118.net.address import parse_address
from pmud.clocks.base import LOCK_LIMIT_NS, Clock, ClockState, FixedClock
from pmud.clocks.chrony import ChronyClock
from pmud.clocks.gnss import GpsdClock, NmeaClock
from pmud.clocks.kernel_pps import KernelPps
from pmud.clocks.ptp import PtpClock
from pmud.clocks.receiver import Receiver
from pmud.clocks.simulated import InterruptedClock
from pmud.clocks.system import LockRule, SystemClock
from pmud.clocks.timebase import DEFAULT_HOLDOVER_PPM
from pmud.interval import PeriodicInterval
from synchrod.settings import AnyCase, LocalPath, Section, Text
from synchrod.times import to_ns


class ClockSettings(Section):
    """The keys that every kind of clock has. `summary` is a template that the keys fill in."""

    summary: ClassVar[str]

    kind: Annotated[str, AnyCase]
    pps_channel: Text | None = None
    pps_edge: Annotated[Literal["rising", "falling"], AnyCase] = "rising"
    pps_delay_us: Annotated[float, Field(ge=-10_000, le=10_000)] = 0.0
    holdover_ppm: Annotated[float, Field(gt=0, le=1000)] = DEFAULT_HOLDOVER_PPM

    def describe(self) -> str:
        """Return one line that says where the time comes from."""
        pulses = f'PPS on channel "{self.pps_channel}", with seconds named by ' if self.pps_channel else ""
        return pulses + self.summary.format_map(dict(self))

    def open(self) -> Clock:
        """Return the clock. It touches no device or daemon before its `run`."""
        raise NotImplementedError


class SimulatedSettings(ClockSettings):
    """The keys of a clock that claims to be locked, except during its `outage`."""

    summary = "a simulated clock, reported as locked"

    outage: PeriodicInterval | None = None

    def open(self) -> Clock:
        """Return a clock that gives the host's time and calls it exact."""
        if self.outage:
            return InterruptedClock(self.outage, self.holdover_ppm)
        return FixedClock(ClockState(locked=True, error_ns=0.0))


class _SteeredSettings(ClockSettings):
    """The keys of a clock that some other program steers, and that is locked within `max_error_us`."""

    max_error_us: Annotated[float, Field(gt=0, le=1e6)] = LOCK_LIMIT_NS / 1000

    @property
    def _rule(self) -> LockRule:
        return LockRule(self.max_error_us * 1000)


class SystemSettings(_SteeredSettings):
    """The keys for the host's clock, whatever steers it."""

    summary = "the host's clock, locked while the kernel vouches for {max_error_us:g} µs"

    def open(self) -> Clock:
        """Return a clock that asks the kernel for its error bound."""
        return SystemClock(self._rule)


class SourceClockSettings(ClockSettings):
    """The keys for a source that brings its own time, as a merging unit does."""

    summary = "the source's own clock"

    def open(self) -> Clock:
        """Return the host's clock, which serves only for leap seconds and while no samples come."""
        return SystemClock(LockRule(LOCK_LIMIT_NS))


class ChronySettings(_SteeredSettings):
    """The keys for the host's clock when chrony steers it."""

    summary = "the host's clock, locked while chrony vouches for {max_error_us:g} µs"

    socket: LocalPath | None = None

    def open(self) -> Clock:
        """Return a clock that asks chrony, at `socket` or at chronyc's default."""
        return ChronyClock(
            str(self.socket.absolute()) if self.socket else None, self._rule, self.holdover_ppm
        )


class PtpSettings(_SteeredSettings):
    """The keys for ptp4l. `phc` is the device of the network card's clock."""

    summary = "PTP domain {domain}, locked while ptp4l vouches for {max_error_us:g} µs"

    socket: LocalPath = Path("/var/run/ptp4l")
    domain: Annotated[int, Field(ge=0, le=255)] = 0
    phc: LocalPath | None = None

    def open(self) -> Clock:
        """Return a clock that asks ptp4l at `socket`."""
        phc = str(self.phc) if self.phc else None
        return PtpClock(str(self.socket), self.domain, phc, self._rule, self.holdover_ppm)


class _ReceiverSettings(ClockSettings):
    not_before: date = date(2026, 1, 1)
    pps_error_us: Annotated[float, Field(gt=0, le=10_000)] = 5.0

    def _receiver(self) -> Receiver:
        floor = datetime(self.not_before.year, self.not_before.month, self.not_before.day, tzinfo=UTC)
        receiver = Receiver(to_ns(floor), self.holdover_ppm, self.pps_error_us * 1000)
        receiver.pulse_delay_ns = round(self.pps_delay_us * 1000)
        return receiver


class NmeaSettings(_ReceiverSettings):
    """The keys for a GNSS receiver on a serial port. `pps` is the kernel's device for its pulses."""

    summary = "the receiver on {port}, {baud} baud"

    port: LocalPath
    baud: Annotated[int, Field(ge=300, le=4_000_000)] = 9600
    pps: LocalPath | None = None
    sentence_names: Annotated[Literal["previous", "next"], AnyCase] = "previous"

    def describe(self) -> str:
        """Return the usual line, with the PPS device added if there is one."""
        return super().describe() + (f", with pulses from {self.pps}" if self.pps else "")

    def open(self) -> Clock:
        """Return a clock that reads the port, and the PPS device if there is one."""
        path = self.pps
        falling = self.pps_edge == "falling"
        open_pps = (lambda: KernelPps(path, falling)) if path else None
        return NmeaClock(self._receiver(), str(self.port), self.baud, self.sentence_names == "next", open_pps)


class GpsdSettings(_ReceiverSettings):
    """The keys for a GNSS receiver behind gpsd."""

    summary = "gpsd at {url}"

    url: Annotated[Text, AfterValidator(lambda url: f"tcp://{parse_address(url, 'tcp', 2947)}")] = (
        "tcp://127.0.0.1:2947"
    )

    def open(self) -> Clock:
        """Return a clock that connects to gpsd at `url`."""
        return GpsdClock(self._receiver(), parse_address(self.url))


CLOCK_KINDS: Mapping[str, type[ClockSettings]] = {
    "system": SystemSettings,
    "simulated": SimulatedSettings,
    "source": SourceClockSettings,
    "nmea": NmeaSettings,
    "gpsd": GpsdSettings,
    "chrony": ChronySettings,
    "ptp": PtpSettings,
}
