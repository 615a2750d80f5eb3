"""Time from linuxptp: the host's clock that ptp4l steers, or the network card's own clock (the PHC).

ptp4l is asked for its state through `pmc`. The error bound is the largest recent offset from the master, plus
the accuracy that the grandmaster states, plus an allowance for the network and for reading the PHC. The PHC
runs on TAI, so the grandmaster's UTC offset is taken from it.
"""

import math
import os
import re
import time
import weakref
from collections import deque
from collections.abc import Callable

from c37118.leaps import leap_tonight
from c37118.timing import SECOND
from pmud.clocks.polled import PolledClock, Reading, run_program
from pmud.clocks.system import LockRule

_QUERIES = ("TIME_STATUS_NP", "PARENT_DATA_SET", "TIME_PROPERTIES_DATA_SET", "PORT_PROPERTIES_NP")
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


def phc_reader(path: str) -> Callable[[], int]:
    """Return a function that gives the card's clock minus the host's, in ns. Raises OSError."""
    device = open(path, "rb")  # noqa: SIM115 - it lasts as long as the function

    def read() -> int:
        clock_id = ~device.fileno() << 3 | 3  # how Linux names the clock behind a descriptor
        tries = [(time.time_ns(), time.clock_gettime_ns(clock_id), time.time_ns()) for _ in range(3)]
        before, card, after = min(tries, key=lambda readings: readings[2] - readings[0])
        return card - (before + after) // 2

    weakref.finalize(read, device.close)
    read()
    return read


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
        if not {"master_offset", "gm.ClockClass", "currentUtcOffset", "timestamping"} <= values.keys():
            raise ValueError("ptp4l does not answer; check its socket and domain")
        states = [value for key, value in pairs if key == "portState"]
        if "SLAVE" not in states or values["gmPresent"] != "true":
            return Reading(problem=f"ptp4l follows no master (its port is {', '.join(states)})")
        self._sync_times.append(values["ingress_time"])
        if self._sync_times.count(values["ingress_time"]) == _POLLS_WITHOUT_SYNC:
            return Reading(problem="ptp4l gets no Sync messages")
        if values["timestamping"] != "SOFTWARE" and not self._phc:
            return Reading(problem="ptp4l steers the network card's clock, not the host's; set [clock] phc")
        if values["ptpTimescale"] != "1" or values["currentUtcOffsetValid"] != "1":
            return Reading(problem="the grandmaster does not say how its time relates to UTC")
        if values["gm.ClockClass"] not in (_LOCKED_CLASS, _HOLDOVER_CLASS):
            return Reading(problem=f"the grandmaster is not locked (class {values['gm.ClockClass']})")
        self._tai_ahead_ns = int(values["currentUtcOffset"]) * SECOND
        self._offsets.append(abs(float(values["master_offset"])))
        error_ns = max(self._offsets) + _accuracy_ns(int(values["gm.ClockAccuracy"], 16)) + _PATH_ERROR_NS
        if error_ns == math.inf:
            return Reading(problem="the grandmaster does not state its accuracy")
        return Reading(
            error_ns + (_PHC_READ_ERROR_NS if self._phc else 0),
            "the grandmaster is in holdover" if values["gm.ClockClass"] == _HOLDOVER_CLASS else "",
            leap_tonight(now_ns, int(values["leap61"]) - int(values["leap59"])),
        )
