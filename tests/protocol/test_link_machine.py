"""The handshake and the watchdog, on a made-up clock. Times are seconds since the start."""

import random

import pytest

from c37118 import Codec, Command
from c37118.net import link_machine
from c37118.net.link_machine import (
    Close,
    Deliver,
    ForgetStored,
    LinkCounters,
    LinkMachine,
    Send,
    Traits,
    UseConfig,
)
from c37118.net.link_table import COMMANDED, SPONTANEOUS, Event, State, Step
from tests.support import wire

OFF = Send(Command.DATA_OFF)
ON = Send(Command.DATA_ON)
CFG2 = Send(Command.SEND_CFG2)
CFG3 = Send(Command.SEND_CFG3)
FORGET = ForgetStored()
BIT_10 = 0x0400
NO_NEW_CONFIG = Close("its configuration has changed, and it does not send the new one while data is on")


def config_of(**fields):
    return Codec().decode(wire.cfg2(7, **fields)).config


CONFIG = config_of()
SLOWER = config_of(rate=25)  # another configuration with the same frame size
WIDER = config_of(phasors=2)


def data(slot, stat=0, phasors=1):
    return wire.data(7, slot, [(230.0, 0.5)] * phasors, stat=stat)


class Bench:
    """A machine and its clock."""

    def __init__(self, *, spontaneous=False, lossy=False, timeout=5.0, ask_cfg3=True, stored=None):
        self.now = 0.0
        self.counters = LinkCounters()
        self.machine = LinkMachine(
            7, timeout=timeout, long_gap=60.0, ask_cfg3=ask_cfg3, stored=stored, counters=self.counters
        )
        self.machine.traits = Traits(is_spontaneous=spontaneous, is_lossy=lossy)

    def start(self):
        return self.machine.start(self.now)

    def config(self, config, is_cfg3=False):
        return self.machine.config_received(config, self.now, is_cfg3=is_cfg3)

    def data(self, frame):
        return self.machine.data_received(frame, self.now)

    def run_to(self, end, is_cfg3_arriving=False):
        """Meet each deadline up to `end`, and return the actions with their times."""
        timeline = []
        while self.machine.deadline is not None and self.machine.deadline <= end:
            self.now = self.machine.deadline
            actions = self.machine.deadline_reached(self.now, is_cfg3_arriving=is_cfg3_arriving)
            timeline += [(round(self.now, 6), action) for action in actions]
        self.now = end
        return timeline


def streaming(config=CONFIG, **options):
    """A link that got its CFG-2 and its first data frame at time 0."""
    bench = Bench(ask_cfg3=False, **options)
    bench.start()
    bench.config(config)
    assert bench.data(data(0)) == [Deliver(data(0))]
    assert bench.run_to(0) == []
    return bench


# The handshake


def test_cfg3_is_answered():
    bench = Bench()
    assert (bench.start(), bench.machine.deadline) == ([OFF], 0.05)
    assert (bench.run_to(0.25), bench.machine.deadline) == ([(0.05, CFG3)], 0.55)
    assert bench.config(CONFIG, is_cfg3=True) == [UseConfig(CONFIG), ON]
    assert (bench.run_to(0.25), bench.machine.deadline) == ([], 1.25)
    assert (bench.machine.state, bench.machine.uses_stored) == (State.STREAMING, False)


def test_cfg3_is_ignored_so_cfg2_is_asked_for_each_second():
    bench = Bench()
    bench.start()
    assert bench.run_to(3) == [(0.05, CFG3), (0.55, CFG2), (1.55, CFG2), (2.55, CFG2)]
    assert bench.config(CONFIG) == [UseConfig(CONFIG), ON]


def test_cfg3_may_be_left_out():
    bench = Bench(ask_cfg3=False)
    bench.start()
    assert bench.run_to(2) == [(0.05, CFG2), (1.05, CFG2)]


def test_a_short_timeout_leaves_time_for_cfg2():
    bench = Bench(timeout=0.4)
    bench.start()
    assert bench.run_to(9) == [(0.05, CFG3), (0.25, CFG2), (0.4, OFF), (0.4, Close("no answer in 0.4 s"))]


def test_a_cfg3_that_is_still_arriving_is_waited_for():
    bench = Bench()
    bench.start()
    assert bench.run_to(1.2, is_cfg3_arriving=True) == [(0.05, CFG3), (0.55, CFG3), (1.05, CFG3)]
    assert bench.run_to(2) == [(1.55, CFG2)]


@pytest.mark.parametrize(
    ("at", "state"), [(0.01, State.CLOSED), (0.3, State.HUNG_UP_ON_CFG3), (0.6, State.CLOSED)]
)
def test_a_hang_up_is_blamed_on_cfg3_only_while_that_request_is_open(at, state):
    bench = Bench()
    bench.start()
    bench.run_to(at)
    assert bench.machine.disconnected("it hung up", at) == [Close("it hung up")]
    assert (bench.machine.state, bench.machine.deadline) == (state, None)
    assert bench.machine.why_no_config() == (
        "got no configuration for ID 7: it hung up (is the ID right? Does it need TLS or a certificate?)"
    )


def test_a_source_that_never_answers_is_given_up_at_the_timeout():
    bench = Bench()
    bench.start()
    assert bench.run_to(9)[-3:] == [(4.55, CFG2), (5, OFF), (5, Close("no answer in 5 s"))]
    assert (
        bench.machine.why_no_config() == "got no configuration for ID 7: no answer in 5 s (is the ID right?)"
    )
    bench.machine.reject("it sends frames with ID 8")
    assert bench.machine.why_no_config().endswith("no answer in 5 s (it sends frames with ID 8)")


def test_data_before_the_configuration_is_ignored():
    bench = Bench(stored=CONFIG)
    bench.start()
    assert (bench.data(data(0)), bench.counters.rejected) == ([], 0)


def test_a_configuration_that_comes_before_the_start_is_not_asked_for():
    bench = Bench()
    assert (bench.config(CONFIG), bench.machine.deadline) == ([UseConfig(CONFIG)], None)
    assert bench.start() == [OFF, ON]
    assert bench.run_to(9) == [(6, OFF), (6, Close("no data for 5 s"))]


def test_a_call_before_the_deadline_does_nothing():
    bench = Bench()
    bench.start()
    assert (bench.machine.deadline_reached(0.049), bench.machine.deadline) == ([], 0.05)


def test_closing_turns_data_off_once():
    machine = streaming().machine
    assert machine.close("enough", 1) == [OFF, Close("enough")]
    assert machine.close("again", 1) + machine.disconnected("gone", 1) + machine.ask_header(1) == []
    assert (machine.data_received(data(1), 1), machine.deadline) == ([], None)


# Stored configurations


def test_a_stored_configuration_stands_in_while_the_source_is_still_asked():
    bench = Bench(stored=CONFIG)
    bench.start()
    assert bench.run_to(3) == [(0.05, CFG3), (0.55, CFG2), (1.55, CFG2), (2.5, UseConfig(CONFIG)), (2.5, ON)]
    assert (bench.data(data(0)), bench.machine.uses_stored) == ([Deliver(data(0))], True)
    assert bench.run_to(9) == [(5.5, CFG2), (8.5, CFG2)]  # each first look that is over 2 s after a command
    assert (bench.config(CONFIG), bench.machine.uses_stored) == ([UseConfig(CONFIG)], False)
    bench.data(data(1))
    assert bench.run_to(14) == []


def test_silence_on_a_stored_configuration_doubts_the_id():
    bench = Bench(stored=CONFIG)
    bench.start()
    reason = "no data for 5 s (it gave no configuration either; is the ID right?)"
    assert bench.run_to(20)[-2:] == [(8.5, OFF), (8.5, Close(reason))]
    assert bench.machine.uses_stored


def test_another_size_than_the_stored_one_is_rejected():
    bench = Bench(stored=CONFIG)
    bench.start()
    bench.run_to(3)
    assert (bench.data(data(0, phasors=2)), bench.counters.rejected) == ([], 1)
    assert bench.machine.state is State.STREAMING_STORED


def test_a_new_sender_during_the_handshake_rules_out_the_stored_configuration():
    bench = Bench(stored=CONFIG, lossy=True)
    bench.start()
    assert bench.machine.sender_changed(0) == [FORGET]
    assert bench.run_to(9)[-2:] == [(2.5, OFF), (2.5, Close("no answer in 5 s"))]


# Changes of the configuration


@pytest.mark.parametrize(("before", "after"), [(0, BIT_10), (BIT_10, 0)])
def test_at_either_edge_of_bit_10_data_waits_for_the_answer(before, after):
    bench = Bench()
    bench.start()
    bench.config(CONFIG, is_cfg3=True)
    assert bench.data(data(0, before)) == [Deliver(data(0, before))]
    assert bench.data(data(1, after)) == [FORGET, CFG3]
    assert (bench.data(data(2, after)), bench.machine.gate.stats) == ([], None)
    assert bench.config(SLOWER) == [UseConfig(SLOWER), Deliver(data(1, after)), Deliver(data(2, after))]


def test_other_bits_of_stat_are_no_change():
    assert streaming().data(data(1, 0xFBFF)) == [Deliver(data(1, 0xFBFF))]


def test_a_configuration_sent_ahead_of_the_edge_spares_the_request():
    bench = streaming()
    assert bench.config(CONFIG) == []
    assert bench.data(data(1, BIT_10)) == [Deliver(data(1, BIT_10))]


def test_another_size_is_asked_about_at_most_once_a_second():
    bench = streaming()
    assert bench.data(data(1, phasors=2)) == [FORGET, CFG2]
    assert (bench.config(CONFIG), bench.counters.rejected) == ([UseConfig(CONFIG)], 1)
    bench.run_to(0.99)
    assert (bench.data(data(2, phasors=2)), bench.counters.rejected) == ([], 2)
    assert "do not have the size" in bench.machine.complaint
    bench.run_to(1)
    assert bench.data(data(3, phasors=2)) == [FORGET, CFG2]
    assert bench.config(WIDER) == [UseConfig(WIDER), Deliver(data(3, phasors=2))]


def test_data_is_held_for_no_longer_than_the_timeout():
    bench = streaming()
    bench.data(data(1, BIT_10))
    assert bench.run_to(5) + bench.data(data(2, BIT_10)) == []
    assert bench.run_to(5.01) + bench.data(data(3, BIT_10)) == [OFF, NO_NEW_CONFIG]


def test_no_more_than_1024_frames_are_held():
    bench = streaming()
    answers = [bench.data(data(slot, BIT_10)) for slot in range(1024)]
    assert answers == [[FORGET, CFG2], *[[]] * 1022, [OFF, NO_NEW_CONFIG]]


def test_a_new_sender_has_to_describe_itself():
    bench = streaming(lossy=True)
    assert bench.machine.sender_changed(0) == [FORGET, CFG2]
    assert bench.data(data(1)) == []
    assert bench.machine.sender_changed(0) == [FORGET, CFG2]
    assert bench.data(data(2)) == []
    assert bench.config(CONFIG) == [UseConfig(CONFIG), Deliver(data(2))]


# Lossy links


def test_a_lossy_link_repeats_the_request_while_data_is_held():
    bench = streaming(lossy=True)
    assert bench.data(data(1, BIT_10)) == [FORGET, CFG2]
    assert bench.run_to(1) + bench.data(data(2, BIT_10)) == []
    assert bench.run_to(1.01) + bench.data(data(3, BIT_10)) == [CFG2]
    assert bench.data(data(4, BIT_10)) == []


def test_a_lossy_link_repeats_data_on_in_a_silence():
    bench = streaming(lossy=True, timeout=3.75)  # the watchdog looks every 0.75 s
    assert bench.run_to(9) == [(1.5, ON), (3, ON), (4.5, OFF), (4.5, Close("no data for 4 s"))]


# The watchdog


@pytest.mark.parametrize(("timeout", "first_look", "end"), [(1.25, 0.25, 1.5), (5, 1, 6), (30, 1, 31)])
def test_silence_closes_the_link_at_the_first_look_after_the_timeout(timeout, first_look, end):
    bench = streaming(timeout=timeout)
    assert bench.machine.deadline == first_look
    assert bench.run_to(99) == [(end, OFF), (end, Close(f"no data for {timeout:.0f} s"))]


def test_frames_that_pass_the_gate_keep_the_link_open_and_clear_the_complaint():
    bench = streaming()
    bench.machine.reject("a stray frame")
    for second in range(1, 21):
        bench.machine.gate.saw_data = True
        assert bench.run_to(second) == []
    assert bench.machine.complaint == ""
    bench.machine.reject("junk")
    assert bench.run_to(99) == [(26, OFF), (26, Close("no data for 5 s (junk)"))]


@pytest.mark.parametrize(("rate", "end"), [(1, 7), (-10, 25), (-120, 245)])
def test_a_slow_stream_may_miss_two_frames_before_the_timeout_counts(rate, end):
    bench = streaming(config_of(rate=rate))
    assert bench.run_to(999) == [(end, OFF), (end, Close(f"no data for {end} s"))]


def test_after_a_long_gap_the_configuration_is_asked_for_before_data_is_used():
    bench = streaming(timeout=100)
    assert bench.run_to(99) == [(61, CFG2)]
    assert bench.data(data(1)) + bench.run_to(180) + bench.data(data(2)) == []  # the hold is extended
    assert bench.config(CONFIG) == [UseConfig(CONFIG), Deliver(data(1)), Deliver(data(2))]


# Spontaneous sources


def test_a_spontaneous_source_is_sent_nothing():
    bench = Bench(spontaneous=True, lossy=True)
    assert (bench.start(), bench.machine.deadline) == ([], None)
    assert bench.run_to(600) + bench.machine.ask_header(600) == []
    assert bench.config(CONFIG) == [UseConfig(CONFIG)]
    assert bench.run_to(999) == [(606, Close("no data for 5 s"))]


def test_a_spontaneous_connection_is_kept_only_while_frames_come():
    bench = Bench(spontaneous=True)
    bench.start()
    assert (bench.data(data(0)), bench.counters.rejected) == ([], 1)
    assert bench.run_to(99) == [(10, Close("data is coming, but no configuration for it yet"))]
    silent = Bench(spontaneous=True)
    silent.start()
    assert silent.run_to(99) == [(5, Close("no data for 5 s"))]
    assert silent.machine.why_no_config() == "no data for 5 s"


def test_spontaneous_data_that_fits_the_stored_configuration_is_used_at_once():
    bench = Bench(spontaneous=True, stored=CONFIG)
    bench.start()
    assert bench.data(data(0, phasors=2)) == []
    assert (bench.data(data(1)), bench.machine.uses_stored) == ([UseConfig(CONFIG), Deliver(data(1))], True)
    assert (bench.config(CONFIG), bench.machine.uses_stored) == ([UseConfig(CONFIG)], False)


@pytest.mark.parametrize(("repeated", "released"), [(CONFIG, [Deliver(data(3, BIT_10))]), (SLOWER, [])])
def test_after_a_spontaneous_change_only_the_last_frame_may_be_used(repeated, released):
    bench = streaming(spontaneous=True)
    assert [bench.data(data(slot, BIT_10)) for slot in (1, 2, 3)] == [[FORGET], [], []]
    assert (bench.run_to(2), bench.counters.rejected) == ([], 2)
    assert bench.machine.complaint == "its configuration may have changed, and it has not sent it since"
    assert bench.config(repeated) == [UseConfig(repeated), *released]


def test_a_routine_repeat_does_not_hide_the_edge_behind_it():
    bench = streaming(spontaneous=True)
    assert bench.config(CONFIG) == []
    assert bench.data(data(1, BIT_10)) == [FORGET]


# The tables as a whole


class WatchedRows(dict):
    """The rows of one state, which note each event that finds its row."""

    def __init__(self, rows):
        super().__init__(rows)
        self.unused = set(rows)

    def get(self, event):
        self.unused.discard(event)
        return super().get(event)


def random_life(chance, spontaneous):
    """Yield a machine's answers to a random series of reports."""
    bench = Bench(
        spontaneous=spontaneous,
        lossy=chance.random() < 0.5,
        timeout=chance.choice([0.04, 0.08, 3, 3, 64]),
        ask_cfg3=chance.random() < 0.7,
        stored=chance.choice([None, CONFIG, CONFIG]),
    )
    machine = bench.machine

    def wait():
        timeline = bench.run_to(bench.now + chance.choice([0.1, 0.6, 1.2, 2.6, 63]), chance.random() < 0.3)
        return [action for _, action in timeline]

    reports, weights = zip(
        (wait, 10),
        (lambda: bench.data(data(0, chance.choice([0, BIT_10]), chance.choice([1, 1, 2]))), 16),
        (lambda: bench.config(chance.choice([CONFIG, SLOWER]), chance.random() < 0.5), 2),
        (lambda: machine.sender_changed(bench.now), 2),
        (lambda: machine.ask_header(bench.now), 1),
        (lambda: machine.close("closed", bench.now), 0.5),
        (lambda: machine.disconnected("gone", bench.now), 0.5),
        strict=True,
    )
    series = chance.choices(reports, weights, k=16)
    series.insert(chance.choice([0, 0, 0, 2, 6]), bench.start)
    for report in series:
        yield machine, report()


@pytest.mark.parametrize("name", ["COMMANDED", "SPONTANEOUS"])
def test_every_row_is_reached_and_keeps_the_links_promises(monkeypatch, name):
    table = {state: WatchedRows(rows) for state, rows in getattr(link_machine, name).items()}
    monkeypatch.setattr(link_machine, name, table)
    chance, is_spontaneous = random.Random(1), name == "SPONTANEOUS"
    for _ in range(3000):
        config, has_ended = None, False
        for machine, actions in random_life(chance, is_spontaneous):
            for action in actions:
                assert not has_ended or action == FORGET
                assert not (is_spontaneous and isinstance(action, Send))
                if isinstance(action, UseConfig):
                    config = action.config
                elif isinstance(action, Deliver):
                    assert len(action.frame) == config.data_frame_size
                elif isinstance(action, Close):
                    has_ended = True
                    assert action.reason
                    assert machine.deadline is None
            if machine.state not in (State.STREAMING, State.STREAMING_STORED):
                assert machine.gate.stats is None  # no frame can bypass the machine
    assert {state: rows.unused for state, rows in table.items() if rows.unused} == {}


def test_every_state_event_and_step_is_in_a_table():
    rows = [item for table in (COMMANDED, SPONTANEOUS) for rows in table.values() for item in rows.items()]
    assert {*COMMANDED, *SPONTANEOUS} == set(State)
    assert {event for event, _ in rows} == set(Event)
    assert {step for _, row in rows for step in row.steps} == set(Step)
