"""Runs the tables of link_table.py for one link, with no I/O and no clock.

The caller reports what has happened and passes the time, in seconds on any steady clock. The machine
finds the event, looks up its row, takes the row's steps, and answers with the actions that the caller
must carry out, in order. After each answer, `deadline` says when to call `deadline_reached`.

Nearly all data frames bypass the machine: the caller delivers a frame that `gate` knows by sight, and
sets `gate.saw_data`. The machine shuts the gate whenever it has to see every frame.
"""

import math
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple, assert_never

from c37118.config import Config
from c37118.frames import Command
from c37118.net.data_gate import DataGate
from c37118.net.link_table import COMMANDED, SPONTANEOUS, STORED_STATES, Event, State, Step
from c37118.timing import SECOND, slot_time

_COMMAND_PAUSE = 0.05  # s after "data off"; openPDC reads one command from each segment
_CFG3_PATIENCE = 0.5  # s before CFG-2 is asked for instead; 2005 devices ignore the request
_REQUEST_INTERVAL = 1.0  # s between repeated commands
_STORED_PATIENCE = 2.5  # s, after which a stored configuration is used
_STORED_REQUEST_INTERVAL = 2.0  # s between requests while a stored configuration is in use
_WATCHDOG_INTERVAL = 1.0  # s, or a fifth of the timeout if that is less
_MOST_HELD = 1024  # frames

_WRONG_SIZE = "its data frames do not have the size that its configuration describes"


@dataclass(frozen=True, slots=True)
class Traits:
    """What kind of link this is. The traits are fixed before the first frame comes."""

    is_spontaneous: bool = False  # the source takes no commands, so none are sent
    is_lossy: bool = False  # a command may get lost, and no connection shows that the source is there


@dataclass(slots=True)
class LinkCounters:
    """Totals that may outlive a connection."""

    crc_errors: int = 0
    junk_bytes: int = 0
    rejected: int = 0  # good checksum, but a foreign ID, a wrong size or a body that cannot be read


@dataclass(frozen=True, slots=True)
class Send:
    """Send this command to the source."""

    command: Command


@dataclass(frozen=True, slots=True)
class UseConfig:
    """Read the data frames that follow with this configuration."""

    config: Config


@dataclass(frozen=True, slots=True)
class Deliver:
    """Pass on this data frame, which the last `UseConfig` describes."""

    frame: bytes


@dataclass(frozen=True, slots=True)
class ForgetStored:
    """Stop trusting any stored configuration of this source."""


@dataclass(frozen=True, slots=True)
class Close:
    """Close the connection, if it is still open. The link has ended for this reason."""

    reason: str


Action = Send | UseConfig | Deliver | ForgetStored | Close


class _Timer(Enum):
    """What the deadline is for."""

    PAUSE = auto()
    ANSWER = auto()
    LISTEN = auto()
    WATCHDOG = auto()


class _Details(NamedTuple):
    """What the steps need to know about an event."""

    now: float
    frame: bytes = b""
    config: Config | None = None
    reason: str = ""  # why the link ends, if the event's row ends it


class LinkMachine:
    """The handshake and the watchdog of one link to the stream with ID `id`.

    `timeout` is the time in seconds that the source has for an answer. It is also the longest silence, which
    begins two reporting periods after a data frame.
    After `long_gap` seconds of silence, the source has to give its configuration again.
    `stored` stands in for a source that gives no configuration.
    """

    def __init__(
        self,
        id: int,
        *,
        timeout: float,
        long_gap: float,
        ask_cfg3: bool,
        stored: Config | None,
        counters: LinkCounters,
    ) -> None:
        self.traits = Traits()
        self.state = State.NEW
        self.deadline: float | None = None
        self.config: Config | None = None
        self.complaint = ""  # the last thing that was wrong with what the source sent
        self.gate = DataGate()
        self._id = id
        self._timeout = timeout
        self._long_gap = long_gap
        self._stored = stored
        self._counters = counters
        self._request = Command.SEND_CFG3 if ask_cfg3 else Command.SEND_CFG2
        self._actions: list[Action] = []
        self._timer = _Timer.PAUSE
        self._handshake_ends_at = math.inf
        self._rejected_before_listening = 0
        self._last_command_at = -math.inf
        self._last_data_at = -math.inf  # as the watchdog saw it
        self._held: list[bytes] = []
        self._held_since = -math.inf
        self._last_open_state = State.NEW  # set as the link ends
        self._end_reason = ""

    @property
    def uses_stored(self) -> bool:
        """Whether `config` is a stored one that the source has not confirmed, also after the end."""
        return self.state in STORED_STATES or self._last_open_state in STORED_STATES

    def why_no_config(self) -> str:
        """Return the message for a link that has ended without a configuration."""
        if self.traits.is_spontaneous:
            return self._end_reason
        guess = "is the ID right?"
        if self.state is not State.UNANSWERED and not self.traits.is_lossy:
            guess += " Does it need TLS or a certificate?"
        return f"got no configuration for ID {self._id}: {self._end_reason} ({self.complaint or guess})"

    def reject(self, complaint: str) -> None:
        """Count a frame that cannot be used, and keep the complaint."""
        self._counters.rejected += 1
        self.complaint = complaint

    # What the caller reports

    def start(self, now: float) -> list[Action]:
        """Begin the handshake, once the transport is there."""
        return self._answer(Event.START, _Details(now))

    def ask_header(self, now: float) -> list[Action]:
        """Ask for the header frame, if the source takes commands."""
        return self._answer(Event.HEADER_WANTED, _Details(now))

    def close(self, reason: str, now: float) -> list[Action]:
        """End the link from our side."""
        return self._answer(Event.CLOSE, _Details(now, reason=reason))

    def disconnected(self, reason: str, now: float) -> list[Action]:
        """Report that the transport has gone."""
        return self._answer(Event.DISCONNECTED, _Details(now, reason=reason))

    def sender_changed(self, now: float) -> list[Action]:
        """Report that another host has taken over the sending of datagrams."""
        return self._answer(Event.NEW_SENDER, _Details(now))

    def config_received(self, config: Config, now: float, *, is_cfg3: bool) -> list[Action]:
        """Report a CFG-2 or a whole CFG-3, whether it was asked for or not."""
        if is_cfg3:
            self._request = Command.SEND_CFG3
        event = Event.SAME_CONFIG if config == self.config else Event.NEW_CONFIG
        return self._answer(event, _Details(now, config=config))

    def data_received(self, frame: bytes, now: float) -> list[Action]:
        """Report a data frame with the right ID and a good checksum, which `gate` did not know by sight."""
        self._fire(self._data_event(frame, now), _Details(now, frame))
        if self._held:
            self._check_hold(now)
        return self._take_actions()

    def deadline_reached(self, now: float, *, is_cfg3_arriving: bool = False) -> list[Action]:
        """Report that `deadline` has come. `is_cfg3_arriving`: a part of a CFG-3 frame has been received."""
        if self.deadline is None or now < self.deadline:
            return []
        self.deadline = None
        match self._timer:
            case _Timer.PAUSE:
                self._end_pause(now)
            case _Timer.ANSWER:
                self._end_wait_for_answer(now, is_cfg3_arriving)
            case _Timer.LISTEN:
                self._end_listening(now)
            case _Timer.WATCHDOG:
                self._watch(now)
        return self._take_actions()

    # Finding the events

    def _data_event(self, frame: bytes, now: float) -> Event:
        if self.config is None:
            if self._stored and len(frame) == self._stored.data_frame_size:
                return Event.DATA_FITS_STORED
            return Event.DATA_UNDESCRIBED
        if len(frame) == self.gate.size:
            return Event.BIT_10_EDGE if self.gate.has_bit_10_edge(frame) else Event.DATA
        if now - self._held_since < _REQUEST_INTERVAL:
            return Event.OTHER_SIZE_AGAIN
        return Event.OTHER_SIZE

    def _check_hold(self, now: float) -> None:
        if self._may_have_lost_command(now):
            self._fire(Event.REQUEST_MAY_BE_LOST, _Details(now))
        if len(self._held) >= _MOST_HELD or now - self._held_since > self._timeout:
            reason = "its configuration has changed, and it does not send the new one while data is on"
            self._fire(Event.HELD_TOO_LONG, _Details(now, reason=reason))

    def _may_have_lost_command(self, now: float) -> bool:
        return self.traits.is_lossy and now - self._last_command_at > _REQUEST_INTERVAL

    def _end_pause(self, now: float) -> None:
        if now >= self._handshake_ends_at:
            self._end_handshake(now)
        elif self._request == Command.SEND_CFG3:
            self._fire(Event.PAUSE_OVER, _Details(now))
        else:
            self._fire(Event.PAUSE_OVER_NO_CFG3, _Details(now))

    def _end_wait_for_answer(self, now: float, is_cfg3_arriving: bool) -> None:
        if not is_cfg3_arriving:
            self._request = Command.SEND_CFG2
        if now >= self._handshake_ends_at:
            self._end_handshake(now)
        elif is_cfg3_arriving:
            self._fire(Event.CFG3_ARRIVING, _Details(now))
        else:
            self._fire(Event.NO_ANSWER, _Details(now))

    def _end_handshake(self, now: float) -> None:
        if self._stored:
            self._fire(Event.TIME_UP_WITH_STORED, _Details(now))
        else:
            self._fire(Event.TIME_UP, _Details(now, reason=f"no answer in {self._timeout:g} s"))

    def _end_listening(self, now: float) -> None:
        if self._counters.rejected == self._rejected_before_listening:
            reason = self.complaint or f"no data for {self._timeout:g} s"
            self._fire(Event.NOTHING_HEARD, _Details(now, reason=reason))
        else:
            self._fire(Event.ONLY_REJECTS_HEARD, _Details(now))

    def _watch(self, now: float) -> None:
        """Look at the link's silence, which is also how a half-open connection is found.

        Every command restarts the intervals between commands, so one look sends at most one command.
        """
        self._set_timer(_Timer.WATCHDOG, now + min(self._timeout / 5, _WATCHDOG_INTERVAL))
        if self.gate.saw_data:
            self.gate.saw_data = False
            self._last_data_at = now
            self._fire(Event.DATA_SEEN, _Details(now))
        silence = now - self._last_data_at - self._usual_gap()
        if silence >= self._timeout:
            self._fire(Event.SILENT_TOO_LONG, _Details(now, reason=self._describe_silence()))
        if silence > self._long_gap:
            self._fire(Event.LONG_GAP, _Details(now))
        if silence > _REQUEST_INTERVAL and self._may_have_lost_command(now):
            self._fire(Event.DATA_ON_MAY_BE_LOST, _Details(now))
        if now - self._last_command_at > _STORED_REQUEST_INTERVAL:
            self._fire(Event.NOT_ASKED_LATELY, _Details(now))

    def _usual_gap(self) -> float:
        """Return the seconds without data that do not count as silence: two reporting periods."""
        if self.config is None or self.config.rate == 0:
            return 0.0
        return 2 * slot_time(1, self.config.rate) / SECOND

    def _describe_silence(self) -> str:
        text = f"no data for {self._timeout + self._usual_gap():.0f} s"
        if self.complaint:
            return f"{text} ({self.complaint})"
        if self.uses_stored and not self.traits.is_spontaneous:
            return f"{text} (it gave no configuration either; is the ID right?)"
        return text

    # Following the table

    def _fire(self, event: Event, details: _Details) -> None:
        table = SPONTANEOUS if self.traits.is_spontaneous else COMMANDED
        row = table[self.state].get(event)
        if row is not None:
            for step in row.steps:
                self._take(step, details)
            self.state = row.next_state

    def _answer(self, event: Event, details: _Details) -> list[Action]:
        self._fire(event, details)
        return self._take_actions()

    def _take_actions(self) -> list[Action]:
        actions = self._actions
        self._actions = []
        return actions

    def _take(self, step: Step, details: _Details) -> None:
        now = details.now
        match step:
            case Step.DELIVER:
                self._deliver(details.frame)
            case Step.REJECT_SIZE:
                self.reject(_WRONG_SIZE)
            case Step.REJECT_UNDESCRIBED:
                self.reject("data is coming, but no configuration for it yet")
            case Step.CLEAR_COMPLAINT:
                self.complaint = ""

            case Step.SEND_DATA_OFF:
                self._send(Command.DATA_OFF, now)
            case Step.SEND_DATA_ON:
                self._send(Command.DATA_ON, now)
            case Step.ASK_HEADER:
                self._send(Command.SEND_HEADER, now)
            case Step.ASK_CFG3:
                self._ask(Command.SEND_CFG3, now, patience=min(_CFG3_PATIENCE, self._timeout / 2))
            case Step.ASK_CFG2:
                self._ask(Command.SEND_CFG2, now, patience=_REQUEST_INTERVAL)
            case Step.ASK_AGAIN:
                self._send(self._request, now)

            case Step.PAUSE:
                self._pause(now)
            case Step.LISTEN:
                self._listen(now)
            case Step.START_WATCHDOG:
                self.gate.saw_data = True  # so that silence counts from the first look, which is at once
                self._set_timer(_Timer.WATCHDOG, now)

            case Step.USE_CONFIG:
                self._use(details.config)
            case Step.CONFIRM_CONFIG:
                self.complaint = ""
                self.gate.reset()
            case Step.USE_STORED:
                self._use(self._stored)
            case Step.FORGET_STORED:
                self._stored = None
                self._actions.append(ForgetStored())

            case Step.BEGIN_HOLD:
                self.gate.shut()
                self._held.clear()
                self._held_since = now
            case Step.EXTEND_HOLD:
                self._held_since = now
            case Step.HOLD:
                self._hold(details.frame)
            case Step.HOLD_LATEST:
                if self._held:
                    self._held.clear()
                    self.reject("its configuration may have changed, and it has not sent it since")
                self._hold(details.frame)
            case Step.DELIVER_HELD:
                for frame in self._held:
                    self._deliver(frame)
                self._held.clear()
            case Step.DISCARD_HELD:
                self._held.clear()

            case Step.END:
                self._end(details.reason)
            case _:
                assert_never(step)

    def _set_timer(self, timer: _Timer, deadline: float) -> None:
        self._timer = timer
        self.deadline = deadline

    def _send(self, command: Command, now: float) -> None:
        self._last_command_at = now
        self._actions.append(Send(command))

    def _ask(self, request: Command, now: float, patience: float) -> None:
        self._send(request, now)
        self._set_timer(_Timer.ANSWER, min(now + patience, self._handshake_ends_at))

    def _pause(self, now: float) -> None:
        patience = min(self._timeout, _STORED_PATIENCE) if self._stored else self._timeout
        self._handshake_ends_at = now + patience
        self._set_timer(_Timer.PAUSE, now + _COMMAND_PAUSE)

    def _listen(self, now: float) -> None:
        self._rejected_before_listening = self._counters.rejected
        if not self.traits.is_lossy:  # a lossy link has no connection that could be dead
            self._set_timer(_Timer.LISTEN, now + self._timeout)

    def _use(self, config: Config | None) -> None:
        assert config is not None  # the event that leads here has brought or found one
        self.config = config
        self.complaint = ""
        self.gate.configure(config)
        self._actions.append(UseConfig(config))

    def _deliver(self, frame: bytes) -> None:
        if self.gate.admit(frame):
            self._actions.append(Deliver(frame))
        else:
            self.reject(_WRONG_SIZE)

    def _hold(self, frame: bytes) -> None:
        self.gate.saw_data = True
        self._held.append(frame)

    def _end(self, reason: str) -> None:
        self.gate.shut()
        self.deadline = None
        self._held.clear()
        self._last_open_state = self.state
        self._end_reason = reason
        self._actions.append(Close(reason))
