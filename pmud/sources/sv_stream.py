"""Turns one merging unit's ASDUs into blocks of samples with their time. No I/O.

A synchronised merging unit restarts its sample counter, smpCnt, at each second. So smpCnt gives the exact
time within the second, and the host's clock at the frame's arrival only has to say which second that is.

The counter is unwrapped into a running sample number, using the time between arrivals. Samples with such
numbers form a "run", in which they are put in order and duplicates are dropped. When the counter jumps, as it
does when the merging unit finds its clock, a new run begins. The old run is delivered to its end, and the
first block of the new one is marked `afresh`.
"""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from c37118.timing import SECOND, nearest_second
from pmud.clocks.base import ClockState
from pmud.clocks.pulses import NAMING_LIMIT_NS
from pmud.sources.base import Block, Mark, SourceError
from pmud.sources.reorder import ReorderBuffer
from pmud.sources.sv_frames import Asdu, StreamIdentity, SvDecoder, sv_values

_UNNAMED_CLOCK, _GLOBAL_CLOCK = 1, 2  # values of smpSynch
_SYNCHRONISED_ERROR_NS = 4000.0  # 9-2LE's class for a merging unit
_PATIENCE = 0.002  # s for a frame that was overtaken
_CONVINCING_NS = 25e6  # a host this close to smpCnt is trusted, even if it is not synchronised
_JUMP = 0.1  # s by which smpCnt and the arrival may part before the count is taken to have jumped


@dataclass(frozen=True)
class Subscription:
    """Which stream is wanted, and how to read it. An svID, APPID or VLAN of None matches any."""

    sample_rate: int
    currents: int = 4
    voltages: int = 4
    sv_id: str | None = None
    app_id: int | None = None
    vlan: int | None = None
    accept_test: bool = False
    trust_local_clock: bool = False

    def wants(self, asdu: Asdu, vlan: int | None) -> bool:
        """Return whether an ASDU is of this stream. `vlan` is a tag that the kernel took off the frame."""
        return (
            self.sv_id in (None, asdu.stream.sv_id)
            and self.app_id in (None, asdu.stream.app_id)
            and self.vlan in (None, asdu.vlan if asdu.vlan is not None else vlan)
            and (self.accept_test or not asdu.stream.is_simulated)
        )


class _Sample(NamedTuple):
    number: int
    smp_count: int
    synch: int
    arrival_ns: int


class SvStream:
    """Takes frames with `add`, and gives blocks with `take`. Raises SourceError if the settings do not fit.

    With `must_verify`, nothing is delivered until smpCnt has wrapped where the sample rate says it should: a
    50 Hz stream read at the rate of a 60 Hz one would look perfectly healthy.
    """

    def __init__(
        self, subscription: Subscription, host_error_ns: Callable[[], float], must_verify: bool
    ) -> None:
        self.counts: Counter[str] = Counter()
        self.hint = ""
        self._subscription = subscription
        self._rate = subscription.sample_rate
        self._host_error_ns = host_error_ns
        self._verified = not must_verify
        self._decoder = SvDecoder()
        self._stream: StreamIdentity | None = None
        # Oldest first. Each sample is a plain tuple, for speed: smpSynch, the host's time, and the values.
        self._runs: list[ReorderBuffer[tuple[int, int, bytes]]] = []
        self._recent: dict[int, bytes] = {}  # by smpCnt, to tell a duplicate from a count that stepped back
        self._afresh = False
        self._newest: _Sample | None = None
        self._second_ns: int | None = None  # of the sample numbered 0, which has smpCnt 0
        self._locked_until_ns: int | None = None

    @property
    def waiting(self) -> int:
        """The number of samples that have not been taken yet, gaps included."""
        return sum(map(len, self._runs))

    def add(self, frame: bytes, arrival_ns: int, host_offset_ns: int = 0, vlan: int | None = None) -> None:
        """Take in an Ethernet frame, and count it if it is malformed or of another stream.

        `arrival_ns` is by a clock that does not step. Adding `host_offset_ns` to it gives the host's time.
        """
        try:
            asdus = self._decoder.decode(frame)
        except ValueError as error:
            self.counts["malformed"] += 1
            self.hint = f"its frames are malformed: {error}"
            return
        for asdu in asdus:
            if not self._subscription.wants(asdu, vlan):
                self.counts["foreign"] += 1
                self.hint = self._describe_foreign(asdu, vlan)
                continue
            number = self._number(asdu, arrival_ns)
            if number is not None:
                self._runs[-1].add(number, 1, (asdu.synch, arrival_ns + host_offset_ns, asdu.samples))

    def _describe_foreign(self, asdu: Asdu, stripped_vlan: int | None) -> str:
        """Return the hint for an ASDU that is not wanted, with advice if its VLAN is not the chosen one."""
        hint = f"only other streams are coming, such as {_name(asdu.stream)}"
        vlan = stripped_vlan if asdu.vlan is None else asdu.vlan
        if self._subscription.vlan in (None, vlan):
            return hint
        if vlan is None:
            return f"{hint} with no VLAN tag; leave vlan out to take it"
        return f"{hint} on VLAN {vlan}; set vlan = {vlan} to take it"

    def _number(self, asdu: Asdu, arrival_ns: int) -> int | None:
        """Return an ASDU's sample number in the newest run, or None while the rate is not yet verified."""
        if asdu.stream != self._stream or len(asdu.samples) != self._size:
            self._check_stream(asdu)
        count, rate = asdu.sample_count, self._rate
        if count >= rate:
            raise SourceError(f"smpCnt goes beyond {rate - 1}, so sample_rate is not {rate}")
        number = None
        if self._newest:
            step = self._step(asdu, arrival_ns, self._newest)
            if step is not None:
                number = self._newest.number + step
                if step <= 0:  # a duplicate, or a frame that was overtaken
                    return number if self._runs else None
        if number is None or (self._verified and not self._runs):
            number = count
            self._recent.clear()
            if self._verified:
                self._runs.append(ReorderBuffer(math.ceil(_PATIENCE * rate), self.counts))
        self._recent[count] = asdu.samples
        self._newest = _Sample(number, count, asdu.synch, arrival_ns)
        return number if self._verified else None

    def _step(self, asdu: Asdu, arrival_ns: int, last: _Sample) -> int | None:
        """Return the samples since `last`, or None if smpCnt has jumped. A wrap verifies the sample rate."""
        count, rate = asdu.sample_count, self._rate
        elapsed = (arrival_ns - last.arrival_ns) * rate / 1e9
        step = count - last.smp_count + rate * round((elapsed - count + last.smp_count) / rate)
        if count < 8 < last.smp_count and 0.02 * rate < step - elapsed and not self._verified:
            raise SourceError(f"smpCnt wraps after {last.smp_count}, so sample_rate is not {rate}")
        if count < last.smp_count and 0 < step < 0.02 * rate:
            self._verified = True
        for skipped in range(1, min(step, rate)):
            self._recent.pop((last.smp_count + skipped) % rate, None)
        is_new_content = step <= 0 and self._recent.get(count, asdu.samples) != asdu.samples
        is_same_clock = asdu.synch == last.synch or -_PATIENCE * rate <= step <= 0
        # Late frames are no jump: a publisher or a switch may have held them up.
        is_in_step = -_JUMP * rate < step < elapsed + _JUMP * rate
        return step if is_same_clock and is_in_step and not is_new_content else None

    @property
    def _size(self) -> int:
        return 8 * (self._subscription.currents + self._subscription.voltages)

    def _check_stream(self, asdu: Asdu) -> None:
        if self._stream is not None and self._stream != asdu.stream:
            raise SourceError(
                f"two streams match: {_name(self._stream)} and {_name(asdu.stream)}; set sv_id or app_id"
            )
        if len(asdu.samples) != self._size:
            raise SourceError(f"it has {len(asdu.samples) // 8} channels; set currents and voltages to match")
        self._stream = asdu.stream

    def take(self, flush: bool = False) -> Block | None:
        """Return the next samples that follow on without a gap, or None. `flush` stops waiting for a gap."""
        while len(self._runs) > 1 and not self._runs[0]:
            del self._runs[0]
            self._afresh = True
            self._second_ns = None
        first, run = self._runs[0].take(flush or len(self._runs) > 1) if self._runs else (0, [])
        if not run:
            return None
        synch, host_ns, _ = run[0]
        within_ns = round(first * SECOND / self._rate)
        # The second is chosen anew only on a clear miss, or a host half a second off would make it flap.
        if self._second_ns is None or abs(host_ns - within_ns - self._second_ns) > 0.75 * SECOND:
            self._second_ns = nearest_second(host_ns - within_ns)
        time_ns = self._second_ns + within_ns
        samples = sv_values(
            [values for _, _, values in run], self._subscription.currents, self._subscription.accept_test
        )
        state = self._state(synch, host_ns - time_ns, time_ns)
        afresh, self._afresh = self._afresh, False
        return Block(first, samples, [Mark(first, time_ns)], state=state, afresh=afresh)

    def _state(self, synch: int, late_ns: int, time_ns: int) -> ClockState:
        """Return the merging unit's state, given smpSynch and how long after its time a sample arrived."""
        is_local = synch not in (0, _GLOBAL_CLOCK)
        apart_ns = abs(late_ns)
        if synch == 0:
            reason = "the merging unit follows no clock (smpSynch 0)"
        elif is_local and not self._subscription.trust_local_clock:
            reason = f"the merging unit follows a local clock (smpSynch {synch}); "
            if synch == _UNNAMED_CLOCK:
                reason += "some units, such as ABB's SSC600, send 1 whenever they are synchronised; "
            reason += "set trust_local_clock if that clock follows UTC"
        elif is_local and not 0 <= late_ns <= _CONVINCING_NS and self._contradicts_host(late_ns):
            reason = "the merging unit's local clock does not follow UTC, by the synchronised host's clock"
        elif apart_ns > _CONVINCING_NS and apart_ns + self._host_error_ns() > NAMING_LIMIT_NS:
            reason = "the host's clock is not good enough to name the merging unit's second"
        else:
            self._locked_until_ns = time_ns
            return ClockState(True, _SYNCHRONISED_ERROR_NS)
        return ClockState(False, math.inf, self._locked_until_ns, reason)

    def _contradicts_host(self, late_ns: int) -> bool:
        """Return whether a sample came earlier or later than any network and the host's error can explain."""
        error_ns = self._host_error_ns()
        return not -error_ns <= late_ns <= _CONVINCING_NS + error_ns


def _name(stream: StreamIdentity) -> str:
    simulated = ", simulated" if stream.is_simulated else ""
    return f'"{stream.sv_id}" (APPID {stream.app_id:#06x}{simulated})'
