"""The states of a link to a data source, and the tables that lead from one state to the next.

A C37.118 data frame does not say what it holds, so a receiver needs the source's configuration before
it can use any data. The standard has no acknowledgements and no error frames: a source ignores a
command that it does not like. The receiver therefore sends a command, waits, and tries something else.

With a source that takes commands, the receiver turns data off, asks for CFG-3, falls back to CFG-2,
and turns data on. If the source does not answer, a stored configuration may stand in:

    NEW -> STOPPING -> ASKING_CFG3 -> ASKING_CFG2 -> STREAMING_STORED -> HOLDING_STORED
                            |              |                |                  |
                            +--------------+-------+--------+------------------+
                                                   | a configuration comes
                                                   v
                                               STREAMING <-> HOLDING

A CFG-3 that lacks the scales of its integers (see scales.py) is half an answer. The receiver then asks for
CFG-2 as well: in ASKING_SCALES during the handshake, and in HOLDING later.

Where data comes by UDP and commands use TCP, the source may close the idle command link and go on sending.
The link is then DETACHED. It uses the data, and dials again when it has something to ask.

A spontaneous source takes no commands, so the receiver waits in LISTENING until the source repeats its
configuration, or until a data frame fits the stored one.

While data flows, an edge of STAT bit 10, another frame size or another sender means that the
configuration may have changed. The link then holds the data back until the source has described itself
again. A watchdog looks at the link about once a second. It turns data on again in a silence, closes a link
that brings no data, and now and then checks the configuration of a link that does (see config_check.py).

There is one table for each kind of source. Find the present state, and then the event. The row gives
the next state, and the steps to take in that order. An event that has no row is ignored.
`LinkMachine` finds the events and takes the steps; only these tables change its state.
"""

from enum import Enum, auto


class State(Enum):
    """How far a link has come, and whether its configuration can be trusted."""

    NEW = auto()  # not started, though frames may come already
    STOPPING = auto()  # "data off" has been sent, as some devices describe themselves only when stopped
    ASKING_CFG3 = auto()
    ASKING_CFG2 = auto()
    ASKING_SCALES = auto()  # for the CFG-2 that completes a CFG-3
    LISTENING = auto()  # for the configuration of a spontaneous source
    STREAMING = auto()  # with the configuration that the source has given
    STREAMING_STORED = auto()  # with a stored configuration, which the source has not confirmed
    DETACHED = auto()  # streaming by UDP, while the command link is closed
    DETACHED_STORED = auto()  # the same, with a stored configuration
    HOLDING = auto()  # the configuration may have changed, so data is held back
    HOLDING_STORED = auto()  # the same, and the last configuration was a stored one
    UNANSWERED = auto()  # ended: the source gave no configuration in time
    HUNG_UP_ON_CFG3 = auto()  # ended while the request for CFG-3 was open
    CLOSED = auto()  # ended in any other way


class Event(Enum):
    """Something that has happened to a link."""

    # From the link's owner and its transport
    START = auto()
    HEADER_WANTED = auto()
    CLOSE = auto()
    DISCONNECTED = auto()
    COMMAND_LINK_LOST = auto()  # disconnected, but the data has a way of its own
    NEW_SENDER = auto()  # datagrams with the source's ID come from another host

    # Configuration frames
    NEW_CONFIG = auto()
    SAME_CONFIG = auto()  # equal to the configuration in use
    CHECK_PASSED = auto()  # the same, as the answer to a check
    NEW_CFG3_LACKS_SCALES = auto()
    SAME_CFG3_LACKS_SCALES = auto()

    # Data frames, while there is no configuration
    DATA_FITS_STORED = auto()
    DATA_UNDESCRIBED = auto()

    # Data frames, once there is a configuration
    DATA = auto()
    BIT_10_EDGE = auto()
    OTHER_SIZE = auto()
    OTHER_SIZE_AGAIN = auto()  # within 1 s of the last doubt, so asking again would not help

    # After a data frame has been held back
    REQUEST_MAY_BE_LOST = auto()  # the link is lossy, and the last command is over 1 s old
    HELD_TOO_LONG = auto()  # for longer than the timeout, or there is no more room

    # The timer, while there is no configuration
    PAUSE_OVER = auto()
    PAUSE_OVER_NO_CFG3 = auto()  # the owner does not want CFG-3 to be asked for
    NO_ANSWER = auto()
    CFG3_ARRIVING = auto()  # no whole answer yet, but the first bytes of a CFG-3
    TIME_UP = auto()
    TIME_UP_WITH_STORED = auto()
    NO_SCALES = auto()  # the source has no CFG-2 to give
    SCALES_UNREADABLE = auto()  # it has answered the request for CFG-2 with junk
    NOTHING_HEARD = auto()  # a spontaneous source has sent no frame for the length of the timeout
    ONLY_REJECTS_HEARD = auto()  # it has sent frames, but none could be used

    # The watchdog, in this order
    DATA_SEEN = auto()  # since the watchdog last looked
    SILENT_TOO_LONG = auto()  # for the timeout, beyond two reporting periods
    LONG_GAP = auto()  # silent for so long that a whole announced change could have passed
    NOT_ASKED_LATELY = auto()  # the last command is over 2 s old, not counting a repeated "data on"
    DATA_MAY_BE_OFF = auto()  # the link is silent, and the last command is over 1 s old
    CHECK_DUE = auto()  # data flows, and the source has not described itself for a while


class Step(Enum):
    """Something that a link does on its way to the next state."""

    SEND_DATA_OFF = auto()
    SEND_DATA_ON = auto()
    REPEAT_DATA_ON = auto()  # ours may have been lost, or another client may have turned data off for all
    ASK_HEADER = auto()
    ASK_CFG3 = auto()  # and set the timer for the answer
    ASK_CFG2 = auto()  # and set the timer for the answer
    ASK_AGAIN = auto()  # for the kind of configuration that this source is likely to give
    ASK_SCALES = auto()  # which are in CFG-2
    CHECK = auto()  # ask for the kind of configuration that is in use
    CHECK_SCALES = auto()
    DETACH = auto()  # look soon whether data goes on, and check soon whether it has changed
    REDIAL = auto()  # commands wait for the new command link

    PAUSE = auto()  # also begins the time that the whole handshake may take
    EXTEND_HANDSHAKE = auto()  # to the whole timeout
    AWAIT_SCALES = auto()  # also begins the time that they may take
    KEEP_CFG3 = auto()  # until its scales come
    LISTEN = auto()
    START_WATCHDOG = auto()

    USE_CONFIG = auto()
    CONFIRM_CONFIG = auto()  # the next data frame sets the level of bit 10 anew
    USE_KEPT_CFG3 = auto()
    USE_STORED = auto()
    FORGET_STORED = auto()

    DELIVER = auto()
    REJECT_SIZE = auto()
    REJECT_UNDESCRIBED = auto()
    CLEAR_COMPLAINT = auto()

    BEGIN_HOLD = auto()
    EXTEND_HOLD = auto()  # the time that frames may be held counts from here
    HOLD = auto()
    HOLD_LATEST = auto()  # and reject the frame held before
    DELIVER_HELD = auto()
    DISCARD_HELD = auto()

    END = auto()  # with the reason that came with the event


class Row:
    """The state that an event leads to, and the steps on the way."""

    def __init__(self, next_state: State, *steps: Step) -> None:
        self.next_state = next_state
        self.steps = steps


Rows = dict[Event, Row]
Table = dict[State, Rows]

STORED_STATES = (State.STREAMING_STORED, State.DETACHED_STORED, State.HOLDING_STORED)
DESCRIBED_STATES = (State.STREAMING, State.DETACHED)  # data flows, and the source has described it

_ANY_CONFIG = (Event.NEW_CONFIG, Event.SAME_CONFIG)
_ANY_HALF_CONFIG = (Event.NEW_CFG3_LACKS_SCALES, Event.SAME_CFG3_LACKS_SCALES)
_ANY_OTHER_SIZE = (Event.OTHER_SIZE, Event.OTHER_SIZE_AGAIN)
_ANY_DATA = (Event.DATA, Event.BIT_10_EDGE, *_ANY_OTHER_SIZE)


def _each(events: tuple[Event, ...], row: Row) -> Rows:
    """Return the same row for each of the events."""
    return dict.fromkeys(events, row)


def _ended(state: State) -> Rows:
    """Return the rows of a link that has ended. Its port stays open, and may hear another sender."""
    return {Event.NEW_SENDER: Row(state, Step.FORGET_STORED)}


# A source that takes commands

_BEGIN_DATA = (Step.SEND_DATA_ON, Step.START_WATCHDOG)
_DOUBT_AND_ASK = (Step.FORGET_STORED, Step.BEGIN_HOLD, Step.ASK_AGAIN)
_HOLD_FOR_SCALES = (Step.BEGIN_HOLD, Step.ASK_SCALES)


def _open(state: State, ends_as: State = State.CLOSED) -> Rows:
    """Return the rows of every state in which commands can be sent."""
    return {
        Event.HEADER_WANTED: Row(state, Step.ASK_HEADER),
        Event.CLOSE: Row(ends_as, Step.SEND_DATA_OFF, Step.END),
        **_each((Event.DISCONNECTED, Event.COMMAND_LINK_LOST), Row(ends_as, Step.END)),
    }


def _handshake(state: State) -> Rows:
    """Return the rows of the three states between "data off" and the first configuration."""
    return {
        Event.NEW_CONFIG: Row(State.STREAMING, Step.USE_CONFIG, *_BEGIN_DATA),
        Event.TIME_UP_WITH_STORED: Row(State.STREAMING_STORED, Step.USE_STORED, *_BEGIN_DATA),
        Event.TIME_UP: Row(State.UNANSWERED, Step.SEND_DATA_OFF, Step.END),
        Event.NEW_CFG3_LACKS_SCALES: Row(
            State.ASKING_SCALES, Step.KEEP_CFG3, Step.AWAIT_SCALES, Step.ASK_CFG2
        ),
        Event.NEW_SENDER: Row(state, Step.FORGET_STORED, Step.EXTEND_HANDSHAKE),
    }


def _watched(state: State) -> Rows:
    """Return the rows of the four states that have a configuration and a command link."""
    return {
        Event.DATA_MAY_BE_OFF: Row(state, Step.REPEAT_DATA_ON),
        Event.SILENT_TOO_LONG: Row(State.CLOSED, Step.SEND_DATA_OFF, Step.END),
    }


def _holding(state: State) -> Rows:
    """Return the rows of the two states in which data waits for the answer to a request."""
    return {
        **_each(_ANY_DATA, Row(state, Step.HOLD)),
        # The answer came after the held frames, so it describes them.
        **_each(_ANY_CONFIG, Row(State.STREAMING, Step.USE_CONFIG, Step.DELIVER_HELD)),
        **_each(_ANY_HALF_CONFIG, Row(state, Step.ASK_SCALES)),
        Event.REQUEST_MAY_BE_LOST: Row(state, Step.ASK_AGAIN),
        Event.HELD_TOO_LONG: Row(State.CLOSED, Step.SEND_DATA_OFF, Step.END),
        Event.NEW_SENDER: Row(state, *_DOUBT_AND_ASK),
        Event.LONG_GAP: Row(state, Step.EXTEND_HOLD),
    }


def _detached(state: State, attached: State, holding: State) -> Rows:
    """Return the rows of the two states in which data comes while the command link is closed."""
    return {
        Event.DATA: Row(state, Step.DELIVER),
        Event.BIT_10_EDGE: Row(holding, Step.REDIAL, *_DOUBT_AND_ASK, Step.HOLD),
        Event.OTHER_SIZE: Row(holding, Step.REDIAL, *_DOUBT_AND_ASK, Step.HOLD),
        Event.NEW_SENDER: Row(holding, Step.REDIAL, *_DOUBT_AND_ASK),
        Event.NEW_CONFIG: Row(State.DETACHED, Step.USE_CONFIG),
        Event.NEW_CFG3_LACKS_SCALES: Row(holding, Step.REDIAL, *_HOLD_FOR_SCALES),
        Event.HEADER_WANTED: Row(attached, Step.REDIAL, Step.ASK_HEADER),
        Event.DATA_SEEN: Row(state, Step.CLEAR_COMPLAINT),
        Event.CHECK_DUE: Row(attached, Step.REDIAL, Step.CHECK),
        # A source that has fallen silent too may be starting anew, so it needs a whole handshake.
        **_each((Event.DATA_MAY_BE_OFF, Event.SILENT_TOO_LONG, Event.CLOSE), Row(State.CLOSED, Step.END)),
    }


COMMANDED: Table = {
    State.NEW: {
        Event.START: Row(State.STOPPING, Step.SEND_DATA_OFF, Step.PAUSE),
        Event.NEW_CONFIG: Row(State.STREAMING, Step.USE_CONFIG),  # START is still to come
        Event.NEW_SENDER: Row(State.NEW, Step.FORGET_STORED),
        **_open(State.NEW),
    },
    State.STOPPING: {
        Event.PAUSE_OVER: Row(State.ASKING_CFG3, Step.ASK_CFG3),
        Event.PAUSE_OVER_NO_CFG3: Row(State.ASKING_CFG2, Step.ASK_CFG2),
        **_handshake(State.STOPPING),
        **_open(State.STOPPING),
    },
    State.ASKING_CFG3: {
        Event.NO_ANSWER: Row(State.ASKING_CFG2, Step.ASK_CFG2),  # a 2005 device knows no CFG-3
        Event.CFG3_ARRIVING: Row(State.ASKING_CFG3, Step.ASK_CFG3),
        **_handshake(State.ASKING_CFG3),
        **_open(State.ASKING_CFG3, ends_as=State.HUNG_UP_ON_CFG3),
    },
    State.ASKING_CFG2: {
        Event.NO_ANSWER: Row(State.ASKING_CFG2, Step.ASK_CFG2),
        Event.CFG3_ARRIVING: Row(State.ASKING_CFG2, Step.ASK_CFG2),
        **_handshake(State.ASKING_CFG2),
        **_open(State.ASKING_CFG2),
    },
    State.ASKING_SCALES: {
        Event.NEW_CONFIG: Row(State.STREAMING, Step.USE_CONFIG, *_BEGIN_DATA),
        Event.NEW_CFG3_LACKS_SCALES: Row(State.ASKING_SCALES, Step.KEEP_CFG3),
        Event.NO_ANSWER: Row(State.ASKING_SCALES, Step.ASK_CFG2),
        Event.NO_SCALES: Row(State.STREAMING, Step.USE_KEPT_CFG3, *_BEGIN_DATA),
        Event.SCALES_UNREADABLE: Row(State.UNANSWERED, Step.SEND_DATA_OFF, Step.END),
        Event.NEW_SENDER: Row(State.ASKING_SCALES, Step.FORGET_STORED),
        **_open(State.ASKING_SCALES),
    },
    State.STREAMING: {
        Event.START: Row(State.STREAMING, Step.SEND_DATA_OFF, *_BEGIN_DATA),
        Event.DATA: Row(State.STREAMING, Step.DELIVER),
        Event.BIT_10_EDGE: Row(State.HOLDING, *_DOUBT_AND_ASK, Step.HOLD),
        Event.OTHER_SIZE: Row(State.HOLDING, *_DOUBT_AND_ASK, Step.HOLD),
        Event.OTHER_SIZE_AGAIN: Row(State.STREAMING, Step.REJECT_SIZE),
        Event.NEW_SENDER: Row(State.HOLDING, *_DOUBT_AND_ASK),
        Event.NEW_CONFIG: Row(State.STREAMING, Step.USE_CONFIG),
        Event.SAME_CONFIG: Row(State.STREAMING, Step.CONFIRM_CONFIG),
        Event.CHECK_PASSED: Row(State.STREAMING),  # it must not hide the next edge of bit 10
        Event.NEW_CFG3_LACKS_SCALES: Row(State.HOLDING, *_HOLD_FOR_SCALES),
        Event.SAME_CFG3_LACKS_SCALES: Row(State.STREAMING, Step.CHECK_SCALES),
        Event.CHECK_DUE: Row(State.STREAMING, Step.CHECK),
        Event.DATA_SEEN: Row(State.STREAMING, Step.CLEAR_COMPLAINT),
        Event.LONG_GAP: Row(State.HOLDING, Step.BEGIN_HOLD, Step.ASK_AGAIN),
        **_watched(State.STREAMING),
        **_open(State.STREAMING),
        Event.COMMAND_LINK_LOST: Row(State.DETACHED, Step.DETACH),
    },
    State.STREAMING_STORED: {
        Event.DATA: Row(State.STREAMING_STORED, Step.DELIVER),
        Event.BIT_10_EDGE: Row(State.HOLDING_STORED, *_DOUBT_AND_ASK, Step.HOLD),
        Event.OTHER_SIZE: Row(State.STREAMING_STORED, Step.REJECT_SIZE),
        Event.NEW_SENDER: Row(State.HOLDING_STORED, *_DOUBT_AND_ASK),
        **_each(_ANY_CONFIG, Row(State.STREAMING, Step.USE_CONFIG)),
        Event.DATA_SEEN: Row(State.STREAMING_STORED, Step.CLEAR_COMPLAINT),
        **_each(_ANY_HALF_CONFIG, Row(State.HOLDING_STORED, *_HOLD_FOR_SCALES)),
        Event.LONG_GAP: Row(State.HOLDING_STORED, Step.BEGIN_HOLD, Step.ASK_AGAIN),
        Event.NOT_ASKED_LATELY: Row(State.STREAMING_STORED, Step.ASK_AGAIN),  # it may have been booting
        **_watched(State.STREAMING_STORED),
        **_open(State.STREAMING_STORED),
        Event.COMMAND_LINK_LOST: Row(State.DETACHED_STORED, Step.DETACH),
    },
    State.DETACHED: _detached(State.DETACHED, State.STREAMING, State.HOLDING),
    State.DETACHED_STORED: _detached(State.DETACHED_STORED, State.STREAMING_STORED, State.HOLDING_STORED),
    State.HOLDING: {
        Event.START: Row(State.HOLDING, Step.SEND_DATA_OFF, *_BEGIN_DATA),
        Event.CHECK_PASSED: Row(State.HOLDING, Step.ASK_AGAIN),  # it may be older than the held frames
        **_holding(State.HOLDING),
        **_watched(State.HOLDING),
        **_open(State.HOLDING),
    },
    State.HOLDING_STORED: {
        Event.NOT_ASKED_LATELY: Row(State.HOLDING_STORED, Step.ASK_AGAIN),
        **_holding(State.HOLDING_STORED),
        **_watched(State.HOLDING_STORED),
        **_open(State.HOLDING_STORED),
    },
    State.UNANSWERED: _ended(State.UNANSWERED),
    State.HUNG_UP_ON_CFG3: _ended(State.HUNG_UP_ON_CFG3),
    State.CLOSED: _ended(State.CLOSED),
}


# A spontaneous source, to which nothing is ever sent

_DOUBT = (Step.FORGET_STORED, Step.BEGIN_HOLD)
_ENDINGS = _each((Event.CLOSE, Event.DISCONNECTED), Row(State.CLOSED, Step.END))


def _overheard(state: State) -> Rows:
    """Return the rows of the four states that have a configuration, which may have come before START."""
    return {
        Event.START: Row(state, Step.START_WATCHDOG),
        Event.SILENT_TOO_LONG: Row(State.CLOSED, Step.END),
        **_ENDINGS,
    }


def _awaiting_repeat(state: State) -> Rows:
    """Return the rows of the two states in which data waits for the source to repeat its configuration."""
    return {
        **_each(_ANY_DATA, Row(state, Step.HOLD_LATEST)),
        Event.SAME_CONFIG: Row(State.STREAMING, Step.USE_CONFIG, Step.DELIVER_HELD),
        # Nothing says on which side of the change the held frame lies.
        Event.NEW_CONFIG: Row(State.STREAMING, Step.USE_CONFIG, Step.DISCARD_HELD),
        Event.NEW_SENDER: Row(state, *_DOUBT),
    }


SPONTANEOUS: Table = {
    State.NEW: {
        Event.START: Row(State.LISTENING, Step.LISTEN),
        Event.NEW_CONFIG: Row(State.STREAMING, Step.USE_CONFIG),
        Event.DATA_FITS_STORED: Row(State.STREAMING_STORED, Step.USE_STORED, Step.DELIVER),
        Event.DATA_UNDESCRIBED: Row(State.NEW, Step.REJECT_UNDESCRIBED),
        Event.NEW_SENDER: Row(State.NEW, Step.FORGET_STORED),
        **_ENDINGS,
    },
    State.LISTENING: {
        Event.NEW_CONFIG: Row(State.STREAMING, Step.USE_CONFIG, Step.START_WATCHDOG),
        Event.DATA_FITS_STORED: Row(
            State.STREAMING_STORED, Step.USE_STORED, Step.DELIVER, Step.START_WATCHDOG
        ),
        Event.DATA_UNDESCRIBED: Row(State.LISTENING, Step.REJECT_UNDESCRIBED),
        Event.ONLY_REJECTS_HEARD: Row(State.LISTENING, Step.LISTEN),
        Event.NOTHING_HEARD: Row(State.CLOSED, Step.END),  # the connection may be dead, or a stranger's
        Event.NEW_SENDER: Row(State.LISTENING, Step.FORGET_STORED),
        **_ENDINGS,
    },
    State.STREAMING: {
        Event.DATA: Row(State.STREAMING, Step.DELIVER),
        Event.BIT_10_EDGE: Row(State.HOLDING, *_DOUBT, Step.HOLD_LATEST),
        **_each(_ANY_OTHER_SIZE, Row(State.HOLDING, *_DOUBT, Step.HOLD_LATEST)),
        Event.NEW_SENDER: Row(State.HOLDING, *_DOUBT),
        Event.NEW_CONFIG: Row(State.STREAMING, Step.USE_CONFIG),
        Event.SAME_CONFIG: Row(State.STREAMING),  # a routine repeat must not hide the next edge of bit 10
        Event.DATA_SEEN: Row(State.STREAMING, Step.CLEAR_COMPLAINT),
        **_overheard(State.STREAMING),
    },
    State.STREAMING_STORED: {
        Event.DATA: Row(State.STREAMING_STORED, Step.DELIVER),
        Event.BIT_10_EDGE: Row(State.HOLDING_STORED, *_DOUBT, Step.HOLD_LATEST),
        Event.OTHER_SIZE: Row(State.STREAMING_STORED, Step.REJECT_SIZE),
        Event.NEW_SENDER: Row(State.HOLDING_STORED, *_DOUBT),
        **_each(_ANY_CONFIG, Row(State.STREAMING, Step.USE_CONFIG)),
        Event.DATA_SEEN: Row(State.STREAMING_STORED, Step.CLEAR_COMPLAINT),
        **_overheard(State.STREAMING_STORED),
    },
    State.HOLDING: {
        **_awaiting_repeat(State.HOLDING),
        **_overheard(State.HOLDING),
    },
    State.HOLDING_STORED: {
        **_awaiting_repeat(State.HOLDING_STORED),
        **_overheard(State.HOLDING_STORED),
    },
    State.CLOSED: _ended(State.CLOSED),
}
