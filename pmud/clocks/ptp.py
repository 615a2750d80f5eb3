"""Time from linuxptp: the host's clock that ptp4l steers, or the network card's own clock (the PHC).

ptp4l is asked for its state through `pmc`. The error bound is the largest recent offset from the master, plus
the accuracy that the grandmaster states, plus an allowance for the network. Reading the PHC adds to it, and
software stamps add the whole path delay. The PHC runs on TAI, so the grandmaster's UTC offset is taken off.
"""

import math
import os
import re
import time
from collections import deque
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from c37118.leaps import leap_tonight
from c37118.timing import SECOND
from pmud.clocks.card_clock import phc_index_of, phc_reader
from pmud.clocks.polled import PolledClock, Reading, run_program
from pmud.clocks.system import LockRule

_QUERIES = (
    "TIME_STATUS_NP",
    "CURRENT_DATA_SET",
    "PARENT_DATA_SET",
    "TIME_PROPERTIES_DATA_SET",
    "PORT_PROPERTIES_NP",
    "PORT_HWCLOCK_NP",  # pmc 3 skips it
)
_NEEDED = {"master_offset", "meanPathDelay", "gm.ClockClass", "currentUtcOffset", "timestamping"}
_LOCKED_CLASS, _HOLDOVER_CLASS = "6", "7"
_PATH_ERROR_NS = 1000.0  # asymmetry that PTP cannot see; the power profiles' allowance for a network
_PHC_READ_ERROR_NS = 3000.0
_POLLS_WITHOUT_SYNC = 4


def _accuracy_ns(code: int) -> float:
    """Return the error for a clockAccuracy code. From 0x20 on: 25 ns, 100 ns, 250 ns, 1 µs and so on."""
    if not 0x17 <= code <= 0x30:
        return math.inf
    decade, is_whole = divmod(code - 0x20, 2)
    return (100.0 if is_whole else 25.0) * 10.0**decade


class _Port(NamedTuple):
    """What pmc says of one of ptp4l's ports."""

    state: str
    has_software_stamps: bool
    interface: str
    phc_index: int | None  # only linuxptp 4 gives it


def _ports(pairs: Sequence[tuple[str, str]]) -> list[_Port]:
    """Each answer about a port begins with the port's identity."""
    by_identity: dict[str, dict[str, str]] = {}
    own: dict[str, str] = {}
    for key, value in pairs:
        if key == "portIdentity":
            own = by_identity.setdefault(value, {})
        own[key] = value
    return [
        _Port(
            port["portState"],
            port.get("timestamping") == "SOFTWARE",
            port.get("interface", ""),
            int(port["phcIndex"]) if port.get("phcIndex", "").isdecimal() else None,
        )
        for port in by_identity.values()
        if "portState" in port
    ]


class PtpClock(PolledClock):
    """The clock that ptp4l steers.

    With hardware time stamps, ptp4l steers only the card's clock. pmud then reads that clock from the device
    `phc`, so phc2sys is not needed.
    """

    def __init__(
        self, socket: str, domain: int, phc: str | None, rule: LockRule, holdover_ppm: float
    ) -> None:
        super().__init__(rule, holdover_ppm)
        self._command = ["pmc", "-u", "-b", "0", "-d", str(domain), "-s", socket]
        if folder := os.environ.get("RUNTIME_DIRECTORY"):  # where systemd lets pmc make its own socket
            self._command += ["-i", f"{folder}/pmc"]
        self._command += [f"GET {query}" for query in _QUERIES]
        self._phc = phc
        self._read_phc: Callable[[], int] | None = None
        self._tai_ahead_ns: int | None = None
        self._correction_ns = 0
        self._offsets: deque[float] = deque(maxlen=8)
        self._sync_times: deque[str] = deque(maxlen=_POLLS_WITHOUT_SYNC)

    def ask(self) -> Reading:
        """Check that the card's clock can be read, and return what `pmc` says of ptp4l."""
        if self._phc and self._read_phc is None:
            self._read_phc = phc_reader(self._phc)
        if read := self._read_phc:
            read()
        return self.interpret(run_program(*self._command), time.time_ns())

    def to_utc(self, host_ns: int) -> int:
        """Return UTC by the card's clock if one is in use, and else the host's time unchanged."""
        read = self._read_phc
        if read and self._tai_ahead_ns is not None:
            try:
                self._correction_ns = read() - self._tai_ahead_ns
            except OSError:  # the next poll reports it
                self._read_phc = None
        return host_ns + self._correction_ns

    def interpret(self, text: str, now_ns: int) -> Reading:
        """Return the error bound or the problem in pmc's output. Raises ValueError if fields are missing."""
        pairs = re.findall(r"^\s+([\w.]+) +(\S+) *$", text, re.MULTILINE)
        values = dict(pairs)
        if not _NEEDED.issubset(values):
            raise ValueError("ptp4l does not answer; check its socket and domain")
        ports = _ports(pairs)
        slave = next((port for port in ports if port.state == "SLAVE"), None)
        if slave is None or values["gmPresent"] != "true":
            return Reading(
                problem=f"ptp4l follows no master (its port is {', '.join(port.state for port in ports)})"
            )
        if problem := self._why_not_steered(slave):
            return Reading(problem=problem)
        self._sync_times.append(values["ingress_time"])
        if self._sync_times.count(values["ingress_time"]) == _POLLS_WITHOUT_SYNC:
            return Reading(problem="ptp4l gets no Sync messages")
        if values["ptpTimescale"] != "1" or values["currentUtcOffsetValid"] != "1":
            return Reading(problem="the grandmaster does not say how its time relates to UTC")
        if values["gm.ClockClass"] not in (_LOCKED_CLASS, _HOLDOVER_CLASS):
            return Reading(problem=f"the grandmaster is not locked (class {values['gm.ClockClass']})")
        self._tai_ahead_ns = int(values["currentUtcOffset"]) * SECOND
        self._offsets.append(abs(float(values["master_offset"])))
        error_ns = max(self._offsets) + _accuracy_ns(int(values["gm.ClockAccuracy"], 16)) + _PATH_ERROR_NS
        if error_ns == math.inf:
            return Reading(problem="the grandmaster does not state its accuracy")
        # Software stamps include the two hosts' own delays, which are not the same in both directions.
        error_ns += abs(float(values["meanPathDelay"])) if slave.has_software_stamps else _PHC_READ_ERROR_NS
        return Reading(
            error_ns,
            "the grandmaster is in holdover" if values["gm.ClockClass"] == _HOLDOVER_CLASS else "",
            leap_tonight(now_ns, int(values["leap61"]) - int(values["leap59"])),
        )

    def _why_not_steered(self, slave: _Port) -> str:
        """Return why the clock that pmud reads is not the one that ptp4l steers, or nothing."""
        if slave.has_software_stamps:
            if self._phc:
                return "ptp4l has software stamps, and so steers only the host's clock; remove [clock] phc"
            return ""
        index = phc_index_of(slave.interface) if slave.phc_index is None else slave.phc_index
        if index is None and self._phc:
            return f"pmud cannot tell which clock ptp4l steers, because {slave.interface} names none"
        if self._phc and Path(self._phc).resolve().name == f"ptp{index}":
            return ""
        value = "" if index is None else f' = "/dev/ptp{index}"'
        read = self._phc or "the host's"
        return f"ptp4l steers the clock of {slave.interface}, not {read}; set [clock] phc{value}"
