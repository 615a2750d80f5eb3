"""The handshake and the watchdog, on a made-up clock. Times are seconds since the start."""

import random
from dataclasses import replace

import pytest

from c37118 import Codec, Command
from c37118.net import link_machine
from c37118.net.link_machine import (
    Close,
    Deliver,
    ForgetStored,
    LinkCounters,
    LinkMachine,
    Redial,
    Send,
    Traits,
    UseConfig,
    Warn,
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

    def __init__(
        self, *, spontaneous=False, lossy=False, timeout=5.0, ask_cfg3=True, stored=None, check=0, **traits
    ):
        self.now = 0.0
        self.counters = LinkCounters()
        self.machine = LinkMachine(
            7,
            timeout=timeout,
            long_gap=60.0,
            ask_cfg3=ask_cfg3,
            stored=stored,
            counters=self.counters,
            check_interval=check,
        )
        self.machine.traits = Traits(is_spontaneous=spontaneous, is_lossy=lossy, **traits)

    def start(self):
        return self.machine.start(self.now)

    def config(self, config, is_cfg3=False):
        return self.machine.config_received(config, self.now, is_cfg3=is_cfg3)

    def unscaled_cfg3(self, config):
        return self.machine.config_received(config, self.now, is_cfg3=True, is_unscaled=True)

    def flow_to(self, end):
        """Run with data that passes the gate all the time, and stop at the first actions."""
        while self.machine.deadline <= end:
            self.machine.gate.saw_data = True
            if timeline := self.run_to(self.machine.deadline):
                return [action for _, action in timeline]
        self.now = end
        return []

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


def data_on_at(*times):
    return [(time, ON) for time in times]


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
    assert bench.run_to(9) == [*data_on_at(2, 4), (6, OFF), (6, Close("no data for 5 s"))]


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
    # It asks at each first look that is over 2 s after a command.
    assert bench.run_to(9) == [(4.5, ON), (5.5, CFG2), (7.5, ON), (8.5, CFG2)]
    assert (bench.config(CONFIG), bench.machine.uses_stored) == ([UseConfig(CONFIG)], False)
    bench.data(data(1))
    assert bench.run_to(14) == data_on_at(10.5, 12.5)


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
    assert bench.run_to(9)[-2:] == [(5, OFF), (5, Close("no answer in 5 s"))]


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
    assert bench.run_to(5) + bench.data(data(2, BIT_10)) == data_on_at(2, 4)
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


@pytest.mark.parametrize(
    ("timeout", "first_look", "repeats", "end"),
    [(1.25, 0.25, [1.25], 1.5), (5, 1, [2, 4], 6), (30, 1, range(2, 31, 2), 31)],
)
def test_silence_closes_the_link_at_the_first_look_after_the_timeout(timeout, first_look, repeats, end):
    bench = streaming(timeout=timeout)
    assert bench.machine.deadline == first_look
    assert bench.run_to(99) == [
        *data_on_at(*repeats),
        (end, OFF),
        (end, Close(f"no data for {timeout:.0f} s")),
    ]


def test_frames_that_pass_the_gate_keep_the_link_open_and_clear_the_complaint():
    bench = streaming()
    bench.machine.reject("a stray frame")
    for second in range(1, 21):
        bench.machine.gate.saw_data = True
        assert bench.run_to(second) == []
    assert bench.machine.complaint == ""
    bench.machine.reject("junk")
    assert bench.run_to(99) == [*data_on_at(21, 23, 25), (26, OFF), (26, Close("no data for 5 s (junk)"))]


@pytest.mark.parametrize(("rate", "end"), [(1, 7), (-10, 25), (-120, 245)])
def test_a_slow_stream_may_miss_two_frames_before_the_timeout_counts(rate, end):
    bench = streaming(config_of(rate=rate))
    assert bench.run_to(999) == [
        *data_on_at(end - 4, end - 2),
        (end, OFF),
        (end, Close(f"no data for {end} s")),
    ]


def test_after_a_long_gap_the_configuration_is_asked_for_before_data_is_used():
    bench = streaming(timeout=100)
    assert bench.run_to(99) == [*data_on_at(*range(2, 61, 2)), (61, CFG2), *data_on_at(*range(63, 100, 2))]
    extended_hold = bench.data(data(1)) + bench.run_to(180) + bench.data(data(2))
    assert extended_hold == data_on_at(*range(101, 180, 2))
    assert bench.config(CONFIG) == [UseConfig(CONFIG), Deliver(data(1)), Deliver(data(2))]


def test_data_that_another_client_turned_off_is_turned_on_at_the_first_silent_look():
    bench = streaming()
    assert bench.flow_to(10) + bench.run_to(11) == [(11, ON)]
    assert bench.flow_to(60) == []


# A stall of our own process


def after_a_stall(bench, seconds):
    bench.now += seconds
    return bench.machine.deadline_reached(bench.now)


@pytest.mark.parametrize("kind", [{}, {"lossy": True}, {"spontaneous": True}, {"timeout": 0.5}])
def test_after_a_stall_the_sockets_are_read_before_silence_is_judged(kind):
    bench = streaming(**kind)
    assert after_a_stall(bench, 6) == []
    assert bench.flow_to(20) == []


def test_a_stall_does_not_use_up_the_handshake_or_the_wait_for_a_spontaneous_source():
    bench, listening = Bench(), Bench(spontaneous=True)
    assert bench.start() + after_a_stall(bench, 6) + bench.run_to(6.2) == [OFF, (6.1, CFG3)]
    assert listening.start() + after_a_stall(listening, 6) + listening.config(CONFIG) == [UseConfig(CONFIG)]


def test_a_stall_does_not_use_up_the_time_that_data_may_be_held():
    bench = streaming()
    bench.data(data(1, BIT_10))
    bench.now = 9
    assert bench.data(data(2, BIT_10)) == []
    assert bench.config(CONFIG) == [UseConfig(CONFIG), Deliver(data(1, BIT_10)), Deliver(data(2, BIT_10))]


def test_a_process_that_is_always_late_still_finds_a_dead_link():
    bench = streaming()
    assert Close("no data for 5 s") in [action for _ in range(20) for action in after_a_stall(bench, 2)]


# Checks of the configuration


def test_a_check_holds_no_data_and_hides_no_edge():
    bench = streaming(check=20)
    assert (bench.flow_to(20), bench.now >= 10) == ([CFG2], True)
    assert bench.data(data(1)) + bench.config(CONFIG) == [Deliver(data(1))]
    assert bench.data(data(2, BIT_10)) == [FORGET, CFG2]


def test_a_check_finds_a_silent_change_and_says_how_long_it_may_have_lasted():
    bench = streaming(check=20)
    bench.flow_to(20)
    warning, use = bench.config(SLOWER)
    assert (f"up to {bench.now:.0f} s" in warning.text, use) == (True, UseConfig(SLOWER))


def test_a_position_that_wanders_is_no_change():
    bench = streaming(check=20)
    bench.flow_to(20)
    assert bench.config(replace(CONFIG, pmus=[replace(CONFIG.pmus[0], latitude=52.5)])) == []


def test_an_answer_that_may_be_older_than_an_edge_releases_nothing():
    bench = streaming(check=20)
    bench.flow_to(20)
    assert bench.data(data(1, BIT_10)) + bench.config(CONFIG) == [FORGET, CFG2, CFG2]
    assert bench.config(SLOWER) == [UseConfig(SLOWER), Deliver(data(1, BIT_10))]


def test_a_source_that_ignores_checks_keeps_its_link():
    bench = streaming(check=20)
    assert [bench.flow_to(999) for _ in range(20)] == [[CFG2]] * 20
    assert bench.data(data(1)) == [Deliver(data(1))]


def test_a_source_that_stops_when_checked_is_turned_on_and_never_checked_again():
    bench = streaming(check=20)
    bench.flow_to(20)
    bench.config(CONFIG)
    assert [type(action) for _, action in bench.run_to(bench.now + 2)] == [Warn, Send]
    assert bench.flow_to(999) == []


@pytest.mark.parametrize(("seconds", "is_blamed"), [(0, True), (3, False)])
def test_a_hang_up_is_blamed_on_the_first_check_unless_data_followed_its_answer(seconds, is_blamed):
    bench = streaming(check=20)
    bench.flow_to(20)
    bench.config(CONFIG)
    bench.flow_to(bench.now + seconds)
    bench.machine.disconnected("gone", bench.now)
    assert bench.machine.check.has_done_harm == is_blamed


def test_a_fleet_does_not_check_in_step():
    benches = [streaming(check=20) for _ in range(200)]
    assert {(*bench.flow_to(20), bench.now) for bench in benches} > {(CFG2, now) for now in range(12, 19)}


def test_data_that_returns_after_a_silence_is_checked_at_once():
    bench = streaming(check=3600)
    assert bench.run_to(2) + bench.flow_to(3) == [(2, ON), CFG2]


@pytest.mark.parametrize(("baud", "asked"), [(19_200, []), (115_200, [CFG2])])
def test_a_serial_line_is_checked_only_if_it_has_room(baud, asked):
    bench = streaming(check=20, lossy=True, bytes_per_second=baud / 10)
    bench.machine.config_received(CONFIG, 0, is_cfg3=False, size=len(wire.cfg2(7)))
    assert bench.flow_to(99) == asked


# A CFG-3 that lacks scales

UNSCALED = config_of(format=1, unit=100_000)
SCALED = config_of(format=1, unit=2_725_785)


def asking_for_scales():
    bench = Bench()
    bench.start()
    bench.run_to(0.5)
    assert bench.unscaled_cfg3(UNSCALED) == [CFG2]
    return bench


def test_data_is_not_turned_on_before_the_scales_have_come():
    bench = asking_for_scales()
    assert bench.config(SCALED) == [UseConfig(SCALED), ON]
    assert not bench.machine.has_unconfirmed_scales


def test_a_source_with_no_cfg2_is_believed_with_a_warning():
    bench = asking_for_scales()
    warning = Warn(link_machine.UNCONFIRMED_SCALES)
    assert bench.run_to(3) == [(1.5, CFG2), (2.5, CFG2), (3, UseConfig(UNSCALED)), (3, warning), (3, ON)]
    assert (bench.unscaled_cfg3(UNSCALED), bench.machine.has_unconfirmed_scales) == ([], True)
    assert (bench.config(SCALED), bench.machine.has_unconfirmed_scales) == ([UseConfig(SCALED)], False)


def test_a_source_whose_cfg2_cannot_be_read_is_not_believed():
    bench = asking_for_scales()
    bench.machine.note_junk("junk")
    assert [type(action) for _, action in bench.run_to(9)] == [Send, Send, Send, Close]
    assert "its CFG-2 cannot be read (have it send floats" in bench.machine.why_no_config()


def test_after_a_change_data_waits_for_the_scales_too():
    bench, frame = streaming(), wire.frame(1, 7, bytes(10))
    assert bench.data(frame) + bench.unscaled_cfg3(UNSCALED) == [FORGET, CFG2, CFG2]
    assert bench.config(SCALED) == [UseConfig(SCALED), Deliver(frame)]
    assert bench.unscaled_cfg3(SCALED) + bench.data(frame) == [CFG2, Deliver(frame)]


# Commands by TCP, data by UDP


def detached(**options):
    bench = streaming(has_separate_data=True, **options)
    assert bench.machine.disconnected("it hung up", 0) == []
    return bench


def test_data_outlives_the_command_link():
    bench = detached()
    assert bench.flow_to(600) + bench.data(data(1)) == [Deliver(data(1))]
    assert [action for _, action in bench.run_to(603)] == [Close("it hung up")]


def test_a_source_that_stops_with_its_command_link_is_soon_dialled_again():
    assert detached().run_to(9) == [(0.29, Close("it hung up"))]


def test_the_command_link_is_dialled_again_for_a_change():
    bench = detached()
    assert bench.data(data(1, BIT_10)) == [Redial(), FORGET, CFG2]
    assert bench.config(SLOWER) == [UseConfig(SLOWER), Deliver(data(1, BIT_10))]


def test_a_check_that_cannot_dial_costs_no_data():
    bench = detached(check=20)
    for _ in range(3):
        assert bench.flow_to(bench.now + 6) == [Redial(), CFG2]
        assert bench.machine.disconnected("refused", bench.now) + bench.data(data(1)) == [Deliver(data(1))]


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


FLOWING = (State.STREAMING, State.STREAMING_STORED, State.DETACHED, State.DETACHED_STORED)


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
        check=chance.choice([0, 0.01]),
        has_separate_data=not spontaneous and chance.random() < 0.5,
    )
    machine = bench.machine

    def wait(seconds=(0.1, 0.6, 1.2, 2.6, 63)):
        timeline = bench.run_to(bench.now + chance.choice(seconds), chance.random() < 0.3)
        return [action for _, action in timeline]

    reports, weights = zip(
        (wait, 10),
        (lambda: bench.data(data(0, chance.choice([0, BIT_10]), chance.choice([1, 1, 2]))), 16),
        (lambda: bench.config(chance.choice([CONFIG, SLOWER]), chance.random() < 0.5), 2),
        (lambda: bench.unscaled_cfg3(chance.choice([CONFIG, SLOWER])), 1.5),
        (lambda: machine.note_junk("junk") or [], 0.5),
        (lambda: machine.sender_changed(bench.now), 2),
        (lambda: machine.ask_header(bench.now), 1),
        (lambda: machine.close("closed", bench.now), 0.5),
        (lambda: machine.disconnected("gone", bench.now), 1.5),
        strict=True,
    )
    series = chance.choices(reports, weights, k=16)
    if machine.traits.has_separate_data and chance.random() < 0.5:  # or few lives would get this far
        get_config = chance.choice([lambda: bench.config(CONFIG), lambda: wait([0.09, 2.6])])
        series[:0] = [get_config, lambda: machine.disconnected("gone", bench.now)]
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
            if machine.state not in FLOWING:
                assert machine.gate.stats is None  # no frame can bypass the machine
    assert {state: rows.unused for state, rows in table.items() if rows.unused} == {}


def test_every_state_event_and_step_is_in_a_table():
    rows = [item for table in (COMMANDED, SPONTANEOUS) for rows in table.values() for item in rows.items()]
    assert {*COMMANDED, *SPONTANEOUS} == set(State)
    assert {event for event, _ in rows} == set(Event)
    assert {step for _, row in rows for step in row.steps} == set(Step)
