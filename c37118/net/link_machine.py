"""Runs the tables of link_table.py for one link, with no I/O and no clock.

The caller reports what has happened and passes the time, in seconds on any steady clock. The machine
finds the event, looks up its row, takes the row's steps, and answers with the actions that the caller
must carry out, in order. After each answer, `deadline` says when to call `deadline_reached`.

Nearly all data frames bypass the machine: the caller delivers a frame that `gate` knows by sight, and
sets `gate.saw_data`. The machine shuts the gate whenever it has to see every frame.

A deadline that is reported late shows that our own process has stood still. That time is not counted
against the source, and the deadline is put off once, so that the sockets are read first.
"""

import math
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple, assert_never

from c37118.config import Config
from c37118.frames import Command
from c37118.net.config_check import ConfigCheck, differ_only_in_place, line_has_room
from c37118.net.data_gate import DataGate
from c37118.net.link_table import COMMANDED, DESCRIBED_STATES, SPONTANEOUS, STORED_STATES, Event, State, Step
from c37118.scales import lacks_scales
from c37118.timing import SECOND, slot_time

_COMMAND_PAUSE = 0.05  # s after "data off"; openPDC reads one command from each segment
_CFG3_PATIENCE = 0.5  # s before CFG-2 is asked for instead; 2005 devices ignore the request
_REQUEST_INTERVAL = 1.0  # s between repeated commands
_STORED_PATIENCE = 2.5  # s, after which a stored configuration is used
_STORED_REQUEST_INTERVAL = 2.0  # s between requests while a stored configuration is in use
_WATCHDOG_INTERVAL = 1.0  # s, or a fifth of the timeout if that is less
_SCALES_PATIENCE = 2.5  # s, after which a source is taken to have no CFG-2
_SHORT_SILENCE = 0.75  # s, after which data may be off; one whole interval of the watchdog exceeds it
_DETACHED_PATIENCE = 0.25  # s in which data must go on when the command link first closes
_STALL = 0.05  # s by which a deadline must be late to show that our process has stood still
_SOCKETS_TURN = 0.1  # s for reading the sockets after a stall
_MOST_HELD = 1024  # frames

_WRONG_SIZE = "its data frames do not have the size that its configuration describes"
_UNREADABLE_SCALES = "its CFG-3 gives no scales for its integers, and its CFG-2 cannot be read"
_SCALES_ADVICE = "have it send floats, or fewer PMUs in a stream"
_CHECKS_GIVEN_UP = (
    "its stream broke off when it was asked for its configuration, so that is not checked again"
)
UNCONFIRMED_SCALES = (
    "its CFG-3 scales all integers by 1.0, as openPDC's wrongly does, and no CFG-2 confirms that"
)


@dataclass(frozen=True, slots=True)
class Traits:
    """What kind of link this is. The traits are fixed before the first frame comes."""

    is_spontaneous: bool = False  # the source takes no commands, so none are sent
    is_lossy: bool = False  # a command may get lost, and no connection shows that the source is there
    has_separate_data: bool = False  # data comes by UDP, and can outlive the connection for commands
    bytes_per_second: float = math.inf  # of a serial line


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


@dataclass(frozen=True, slots=True)
class Redial:
    """Open the command link again, and then send the commands that follow. Report a failure as its loss."""


@dataclass(frozen=True, slots=True)
class Warn:
    """Tell the operator this about the source."""

    text: str


Action = Send | UseConfig | Deliver | ForgetStored | Close | Redial | Warn


class _Timer(Enum):
    """What the deadline is for."""

    PAUSE = auto()
    ANSWER = auto()
    LISTEN = auto()
    DETACHED = auto()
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
    `check_interval` is the longest time in seconds between checks of the configuration; 0 means no checks.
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
        check_interval: float = 0.0,
    ) -> None:
        self.traits = Traits()
        self.state = State.NEW
        self.deadline: float | None = None
        self.config: Config | None = None
        self.complaint = ""  # the last thing that was wrong with what the source sent
        self.has_unconfirmed_scales = False  # `config` is a CFG-3 that lacks scales
        self.gate = DataGate()
        self.check = ConfigCheck(check_interval)
        self._id = id
        self._timeout = timeout
        self._long_gap = long_gap
        self._stored = stored
        self._counters = counters
        self._request = Command.SEND_CFG3 if ask_cfg3 else Command.SEND_CFG2
        self._actions: list[Action] = []
        self._timer = _Timer.PAUSE
        self._is_put_off = False  # the deadline has been moved for a stall
        self._handshake_began_at = math.inf
        self._handshake_patience = timeout
        self._check_request = Command.SEND_CFG2  # a kind that the source has given
        self._answer_size = 0  # bytes in its largest configuration frame
        self._kept_cfg3: Config | None = None
        self._has_seen_junk = False  # since the scales were asked for
        self._detached_reason = ""  # why the command link last closed
        self._rejected_before_listening = 0
        self._last_command_at = -math.inf
        self._data_on_repeated_at = -math.inf
        self._last_data_at = -math.inf  # as the watchdog saw it
        self._held: list[bytes] = []
        self._held_since = -math.inf
        self._last_open_state = State.NEW  # set as the link ends
        self._end_reason = ""

    @property
    def uses_stored(self) -> bool:
        """Whether `config` is a stored one that the source has not confirmed, also after the end."""
        return self.state in STORED_STATES or self._last_open_state in STORED_STATES

    @property
    def awaits_config(self) -> bool:
        """Whether a configuration frame is to be expected."""
        return self.check.is_open or self.state not in DESCRIBED_STATES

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

    def note_junk(self, complaint: str) -> None:
        """Keep the complaint about bytes that are no frame."""
        self._has_seen_junk = True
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
        if self.traits.has_separate_data:
            return self._answer(Event.COMMAND_LINK_LOST, _Details(now, reason=reason))
        if self.state is State.STREAMING:
            self._note_break(now)
        return self._answer(Event.DISCONNECTED, _Details(now, reason=reason))

    def sender_changed(self, now: float) -> list[Action]:
        """Report that another host has taken over the sending of datagrams."""
        return self._answer(Event.NEW_SENDER, _Details(now))

    def config_received(
        self, config: Config, now: float, *, is_cfg3: bool, is_unscaled: bool = False, size: int = 0
    ) -> list[Action]:
        """Report a CFG-2 or a whole CFG-3, whether it was asked for or not.

        `config` is the configuration in force after the frame, and `size` is the frame's, in bytes.
        `is_unscaled`: the frame is a CFG-3 that lacks scales, though `config` may have earlier ones.
        """
        if is_cfg3:
            self._request = self._check_request = Command.SEND_CFG3
        self._answer_size = max(self._answer_size, size)
        may_give_cfg2 = not (self.traits.is_spontaneous or self.has_unconfirmed_scales)
        event = self._config_event(config, needs_cfg2=is_unscaled and may_give_cfg2)
        is_change = event in (Event.NEW_CONFIG, Event.NEW_CFG3_LACKS_SCALES)
        if is_change and self.check.is_open and self.state is State.STREAMING:
            self._warn_of_silent_change(now)
        if event is not Event.SAME_CFG3_LACKS_SCALES:
            self.check.note_answer(now)
        self._fire(event, _Details(now, config=config))
        if not is_unscaled:
            self.has_unconfirmed_scales = False
        elif event is Event.NEW_CONFIG and self.config is config and lacks_scales(config):
            self._doubt_scales()
        return self._take_actions()

    def data_received(self, frame: bytes, now: float) -> list[Action]:
        """Report a data frame with the right ID and a good checksum, which `gate` did not know by sight."""
        self._excuse_stall(now)
        self._fire(self._data_event(frame, now), _Details(now, frame))
        if self._held:
            self._check_hold(now)
        return self._take_actions()

    def deadline_reached(self, now: float, *, is_cfg3_arriving: bool = False) -> list[Action]:
        """Report that `deadline` has come. `is_cfg3_arriving`: a part of a CFG-3 frame has been received."""
        self._excuse_stall(now)
        if self.deadline is None or now < self.deadline:
            return []
        self.deadline = None
        self._is_put_off = False
        match self._timer:
            case _Timer.PAUSE:
                self._end_pause(now)
            case _Timer.ANSWER if self.state is State.ASKING_SCALES:
                self._end_wait_for_scales(now)
            case _Timer.ANSWER:
                self._end_wait_for_answer(now, is_cfg3_arriving)
            case _Timer.LISTEN:
                self._end_listening(now)
            case _Timer.DETACHED:
                self._look_after_detaching(now)
            case _Timer.WATCHDOG:
                self._watch(now)
        return self._take_actions()

    # Finding the events

    def _excuse_stall(self, now: float) -> None:
        """If the deadline is long past, take the lost time out of every wait for the source."""
        if self.deadline is None or now - self.deadline < _STALL:
            return
        stall = now - self.deadline
        self._handshake_began_at += stall
        self._held_since += stall
        self._last_data_at += stall
        # A process that is always late must still find a dead link.
        self.deadline = now if self._is_put_off else now + _SOCKETS_TURN
        self._is_put_off = True

    def _config_event(self, config: Config, needs_cfg2: bool) -> Event:
        is_same = config == self.config
        if self.check.is_open and self.config and not is_same:
            is_same = differ_only_in_place(config, self.config)
        if needs_cfg2:
            return Event.SAME_CFG3_LACKS_SCALES if is_same else Event.NEW_CFG3_LACKS_SCALES
        if not is_same:
            return Event.NEW_CONFIG
        if self.check.is_open and self.state not in STORED_STATES:
            return Event.CHECK_PASSED
        return Event.SAME_CONFIG

    def _warn_of_silent_change(self, now: float) -> None:
        seconds = math.ceil(now - self.check.confirmed_at)
        text = (
            f"its configuration has changed without notice; up to {seconds} s of data may have been misread"
        )
        self._actions.append(Warn(text))

    def _note_break(self, now: float) -> None:
        if self.check.takes_blame(now):
            self._actions.append(Warn(_CHECKS_GIVEN_UP))

    @property
    def _handshake_ends_at(self) -> float:
        return self._handshake_began_at + self._handshake_patience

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

    def _end_wait_for_scales(self, now: float) -> None:
        if now < self._handshake_ends_at:
            self._fire(Event.NO_ANSWER, _Details(now))
        elif self._has_seen_junk:  # openPDC sends a CFG-2 that is too large with a wrong FRAMESIZE
            self.complaint = _SCALES_ADVICE
            self._fire(Event.SCALES_UNREADABLE, _Details(now, reason=_UNREADABLE_SCALES))
        else:
            self._fire(Event.NO_SCALES, _Details(now))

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

    def _look_after_detaching(self, now: float) -> None:
        if self.gate.saw_data:
            self._watch(now)
        else:
            self._set_timer(_Timer.WATCHDOG, now)
            self._report_silence(now)

    def _watch(self, now: float) -> None:
        """Look at the link's silence, which is also how a half-open connection is found.

        Every command restarts the intervals between commands, so one look sends at most one command.
        """
        self._set_timer(_Timer.WATCHDOG, now + min(self._timeout / 5, _WATCHDOG_INTERVAL))
        saw_data = self.gate.saw_data
        if saw_data:
            self.gate.saw_data = False
            self.check.note_data(since=self._last_data_at)
            self._last_data_at = now
            self._fire(Event.DATA_SEEN, _Details(now))
        silence = now - self._last_data_at - self._usual_gap()
        if silence >= self._timeout:
            self._note_break(now)
            self._fire(Event.SILENT_TOO_LONG, _Details(now, reason=self._describe_silence()))
        if silence > self._long_gap:
            self._fire(Event.LONG_GAP, _Details(now))
        if now - self._last_command_at > _STORED_REQUEST_INTERVAL:
            self._fire(Event.NOT_ASKED_LATELY, _Details(now))
        if silence > _SHORT_SILENCE:
            if now - max(self._last_command_at, self._data_on_repeated_at) > _REQUEST_INTERVAL:
                self._report_silence(now)
        elif saw_data and self.check.is_due(now) and self._has_room_for_answer():
            self._fire(Event.CHECK_DUE, _Details(now))

    def _report_silence(self, now: float) -> None:
        if self.deadline is not None:  # else the link has just ended
            self._note_break(now)
            self._fire(Event.DATA_MAY_BE_OFF, _Details(now, reason=self._detached_reason))

    def _has_room_for_answer(self) -> bool:
        assert self.config is not None  # the watchdog starts with the first configuration
        return line_has_room(self.traits.bytes_per_second, self.config, self._answer_size)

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
            case Step.REPEAT_DATA_ON:
                self._data_on_repeated_at = now
                self._actions.append(Send(Command.DATA_ON))
                self.check.bring_forward()
            case Step.ASK_HEADER:
                self._send(Command.SEND_HEADER, now)
            case Step.ASK_CFG3:
                self._ask(Command.SEND_CFG3, now, patience=min(_CFG3_PATIENCE, self._timeout / 2))
            case Step.ASK_CFG2:
                self._ask(Command.SEND_CFG2, now, patience=_REQUEST_INTERVAL)
            case Step.ASK_AGAIN:
                self._send(self._request, now)
            case Step.ASK_SCALES:
                self._send(Command.SEND_CFG2, now)
            case Step.CHECK:
                self.check.note_request(now, way=self.state, trial_time=self._timeout + self._usual_gap())
                self._send(self._check_request, now)
            case Step.CHECK_SCALES:
                self.check.is_open = True
                self._send(Command.SEND_CFG2, now)
            case Step.DETACH:
                self._detach(details)
            case Step.REDIAL:
                self._actions.append(Redial())

            case Step.PAUSE:
                self._pause(now)
            case Step.EXTEND_HANDSHAKE:
                self._handshake_patience = self._timeout
            case Step.AWAIT_SCALES:
                self._handshake_began_at = now
                self._handshake_patience = min(self._timeout, _SCALES_PATIENCE)
                self._has_seen_junk = False
            case Step.KEEP_CFG3:
                self._kept_cfg3 = details.config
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
            case Step.USE_KEPT_CFG3:
                self._use(self._kept_cfg3)
                self._doubt_scales()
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
        self._handshake_began_at = now
        if self._stored:
            self._handshake_patience = min(self._timeout, _STORED_PATIENCE)
        self._set_timer(_Timer.PAUSE, now + _COMMAND_PAUSE)

    def _detach(self, details: _Details) -> None:
        is_first_time = not self._detached_reason
        self._detached_reason = details.reason
        self.check.is_open = False
        self.check.bring_forward()
        if is_first_time and self.gate.stats is not None:  # most sources stop their data with the link
            self.gate.saw_data = False
            self._set_timer(_Timer.DETACHED, details.now + _DETACHED_PATIENCE + self._usual_gap())

    def _doubt_scales(self) -> None:
        self.has_unconfirmed_scales = True
        self._actions.append(Warn(UNCONFIRMED_SCALES))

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
