"""The aligner on a made-up clock. Times are milliseconds from the first slot."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pdcd.alignment.aligner import Aligner
from pdcd.alignment.input_timing import InputTiming
from pdcd.alignment.wait_window import WaitWindow

MS = 1_000_000
UTC = 1_800_000_000_000  # ms
FIRST = UTC // 20
DAY = 86_400_000


class Rig:
    """`outputs` lists each one's inputs and wait; by default there is one, with all."""

    def __init__(self, inputs=2, wait=200, absolute=False, host_error=0, outputs=None, look_ahead=0):
        self.aligner, self.timings = Aligner(50, absolute), [InputTiming() for _ in range(inputs)]
        self.host_offset = -(UTC + host_error) * MS
        self.now, self.deadline = 0, None
        self.by_window, self.slots = {}, []
        for chosen, own_wait in outputs or [(range(inputs), wait)]:
            self.by_window[window := WaitWindow()] = []  # slot, when it left, which inputs it had
            window.set_inputs([self.timings[index] for index in chosen], own_wait * MS, look_ahead)
        self.sent = next(iter(self.by_window.values()))
        self.aligner.arrange(self.timings, list(self.by_window))
        for timing in self.timings:
            self.aligner.set_connected(timing, True)

    def _note(self, results):
        for window, slot in results:
            self.slots.append(slot)
            had = [timing.index for timing, frame in zip(window.timings, slot.frames, strict=True) if frame]
            self.by_window[window].append((slot.number - FIRST, self.now / MS, had))

    def until(self, time):
        """Like the daemon, it does not look at the deadline again just because a frame has come."""
        if self.aligner.front is None:
            self.deadline = self.aligner.next_deadline(self.now)
        while self.deadline is not None and self.deadline <= time * MS:
            self.now = max(self.now, self.deadline)
            self._note(self.aligner.take_due(self.now, self.host_offset))
            self.deadline = self.aligner.next_deadline(self.now)
        self.now = round(time * MS)

    def play(self, *streams, end):
        """Each stream lists (arrival, stamp)."""
        events = sorted((at, index, stamp) for index, stream in enumerate(streams) for at, stamp in stream)
        for at, index, stamp in events:
            self.until(at)
            self.aligner.add(self.timings[index], round((UTC + stamp) * MS), b"frame", self.now)
            self._note(self.aligner.take_complete())
        self.until(end)
        return self.sent


def stream(slots, delay=30, clock=0):
    return [(20 * slot + delay, 20 * slot + clock) for slot in slots]


def numbers(sent):
    return [number for number, _, _ in sent]


def test_a_complete_slot_leaves_at_once():
    sent = Rig().play(stream(range(3)), stream(range(3), delay=45), end=100)
    assert sent == [(0, 45, [0, 1]), (1, 65, [0, 1]), (2, 85, [0, 1])]


@pytest.mark.parametrize(("absolute", "leaves"), [(False, 250), (True, 220)])
def test_an_incomplete_slot_leaves_when_its_wait_ends_and_order_is_kept(absolute, leaves):
    rig = Rig(absolute=absolute)
    sent = rig.play(stream(range(3)), [*stream([0, 2]), (255, 20)], end=256)
    assert sent[:3] == [(0, 30, [0, 1]), (1, leaves, [0]), (2, leaves, [0, 1])]
    assert rig.timings[1].late == 1


def test_a_later_slots_wait_can_end_an_earlier_ones():
    sent = Rig(3).play(stream([0, 2]), stream(range(3), delay=130), stream([0]), end=300)
    assert sent[1:3] == [(1, 270, [1]), (2, 270, [0, 1])]


def test_stamps_go_to_the_nearest_slot_and_duplicates_are_counted():
    rig = Rig()
    sent = rig.play([(30, 9.9), (50, 10.1), (51, 20)], [(31, -9.9), (52, 29.9)], end=60)
    assert sent == [(0, 31, [0, 1]), (1, 52, [0, 1])]
    assert rig.timings[0].duplicate == 1


def test_an_input_that_is_down_is_not_waited_for():
    rig = Rig()
    rig.play(stream(range(2)), stream([0]), end=60)
    rig.aligner.set_connected(rig.timings[1], False)
    assert [slot.number - FIRST for _, slot in rig.aligner.take_complete()] == [1]
    assert rig.play(stream([2]), end=80)[-1] == (2, 70, [0])


@pytest.mark.parametrize("host_error", [0, 5 * DAY])
def test_the_cadence_goes_on_through_silence(host_error):
    slots = [*range(5), *range(1000, 1005)]
    sent = Rig(1, host_error=host_error).play(stream(slots), end=20_215)
    assert numbers(sent) == list(range(1005))
    assert sent[500] == (500, 10_230, [])
    assert [number for number, _, inputs in sent if inputs] == slots


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize("clock", [-UTC, -5 * DAY, -10_000, 10_000, 3650 * DAY])
def test_a_wrong_clock_costs_the_other_input_nothing(clock, absolute):
    rig = Rig(absolute=absolute)
    sent = rig.play(stream(range(1000), delay=25, clock=clock), stream(range(1000)), end=20_015)
    assert numbers(sent) == list(range(1000))
    assert all(inputs == [1] for _, _, inputs in sent)
    assert sent[50:] == [(slot, 20 * slot + 30, [1]) for slot in range(50, 1000)]
    may_be_only_late = clock == -10_000
    assert rig.timings[0].lead == (0 if may_be_only_late else pytest.approx(clock * MS, abs=50 * MS))


def test_a_clock_slightly_ahead_does_not_start_the_wait_too_soon():
    sent = Rig().play(stream(range(200), clock=500), stream(range(200)), end=4015)
    assert numbers(sent) == list(range(200))
    assert all(1 in inputs for _, _, inputs in sent)


def test_two_inputs_outvote_one_when_the_host_is_wrong_too():
    rig = Rig(3, host_error=5 * DAY)
    sent = rig.play(stream(range(100), 20, clock=4 * DAY), stream(range(100)), stream(range(100)), end=2015)
    assert [(number, inputs) for number, _, inputs in sent] == [(slot, [1, 2]) for slot in range(100)]


def test_one_wild_stamp_changes_nothing():
    frames = stream(range(100))
    frames[50] = (frames[50][0], 365 * DAY)
    rig = Rig(1, host_error=DAY)
    assert [number for number, _, inputs in rig.play(frames, end=2015) if not inputs] == [50]
    assert (rig.aligner.jumps, rig.timings[0].early) == (0, 1)


def test_a_good_input_takes_over_from_a_wrong_one_that_came_first():
    rig = Rig()
    sent = rig.play(stream(range(300), clock=365 * DAY), stream(range(100, 300)), end=6015)
    assert sent[-100:] == [(slot, 20 * slot + 30, [1]) for slot in range(200, 300)]
    assert rig.aligner.jumps == 1


def test_the_only_input_failing_to_1970_does_not_take_the_stream_along():
    sent = Rig(1).play(stream(range(50)) + stream(range(50, 500), clock=-UTC), end=10_215)
    assert numbers(sent) == list(range(500))


def test_a_step_of_the_hosts_clock_is_harmless_to_a_relative_wait():
    rig = Rig()
    rig.play(stream(range(50)), stream(range(50)), end=1015)
    rig.host_offset += 3600_000 * MS
    sent = rig.play(stream(range(50, 200)), stream(range(50, 200)), end=4015)
    assert sent == [(slot, 20 * slot + 30, [0, 1]) for slot in range(200)]


def test_a_lasting_rise_in_latency_is_followed():
    sent = Rig(1).play(stream(range(50)) + stream(range(50, 200), delay=700), end=4685)
    assert numbers(sent) == list(range(200))
    assert all(inputs for _, _, inputs in sent[100:])


@pytest.mark.parametrize("speed", [10, 1000])
def test_a_replay_faster_than_real_time_loses_nothing(speed):
    first, second = ([(20 * slot / speed + lag, 20 * slot) for slot in range(1501)] for lag in (0, 20))
    sent = Rig(host_error=6000 * DAY).play(first, second, end=30_000 / speed + 21)
    assert [(number, inputs) for number, _, inputs in sent] == [(slot, [0, 1]) for slot in range(1501)]


def test_a_long_suspension_is_skipped_not_replayed():
    rig = Rig(1)
    rig.play(stream(range(5)), end=120)
    assert len(rig.aligner.take_due(DAY * MS, rig.host_offset)) == 0
    assert rig.aligner.jumps == 1


@given(st.lists(st.lists(st.tuples(st.integers(0, 60), st.integers(5, 600))), min_size=2, max_size=3))
def test_every_slot_leaves_once_in_order_and_every_frame_is_accounted_for(deliveries):
    streams = [[(1, 0)] + [(20 * slot + delay, 20 * slot) for slot, delay in frames] for frames in deliveries]
    rig = Rig(len(streams))
    sent = rig.play(*streams, end=3000)
    assert numbers(sent) == list(range(len(sent)))
    for index, timing in enumerate(rig.timings):
        used = sum(index in inputs for _, _, inputs in sent)
        assert used + timing.late + timing.early + timing.duplicate + timing.discarded == len(streams[index])


def test_one_wrong_second_does_not_displace_the_true_frame():
    frames = stream(range(100))
    frames[20] = (frames[20][0], 20 * 70)
    rig = Rig(1)
    rig.play(frames, end=2015)
    assert (rig.timings[0].early, rig.timings[0].duplicate) == (1, 0)


@pytest.mark.parametrize(("good", "delay", "host_error"), [(3, 600, 0), (1, 30, 3_600_000)])
def test_a_clock_that_steps_a_second_ahead_costs_the_others_nothing(good, delay, host_error):
    stepping = stream(range(50), delay) + stream(range(50, 300), delay, clock=1000)
    rig = Rig(good + 1, host_error=host_error)
    sent = rig.play(stepping, *[stream(range(300), delay)] * good, end=5985 + delay)
    assert [number for number, _, inputs in sent if good in inputs] == list(range(300))


def test_a_backlog_never_turns_the_stream_back():
    frames = [
        (max(20 * slot + 30, 5000 + 10 * (slot - 50) if slot >= 50 else 0), 20 * slot) for slot in range(600)
    ]
    sent = Rig().play(frames, frames, end=12_015)
    assert numbers(sent) == list(range(600))
    assert sent[-1][2] == [0, 1]


def test_a_replay_that_starts_again_is_followed():
    rig = Rig(1, host_error=DAY)
    sent = rig.play(stream(range(250)) + stream(range(250, 500), clock=-5000), end=10_015)
    assert (rig.aligner.jumps, sent[-1]) == (1, (249, 10_010, [0]))


def test_each_output_has_its_own_inputs_and_wait():
    rig = Rig(3, outputs=[([0], 200), ([0, 1], 50), ([0, 1], 300), ([2], 50)])
    rig.play(stream(range(50)), stream(range(50), delay=130), stream(range(50), delay=700), end=1690)
    alone, hasty, patient, slow = (
        [entry[1:] for entry in sent if entry[0] == 40] for sent in rig.by_window.values()
    )
    assert (alone, hasty, patient, slow) == ([(830, [0])], [(880, [0])], [(930, [0, 1])], [(1500, [2])])
    assert rig.timings[1].late == 0  # one output still had use for its frames


def test_a_slower_input_is_awaited_only_at_its_own_instants():
    rig = Rig()
    rig.timings[1].stride = 5
    rig.aligner.arrange(rig.timings, list(rig.by_window))
    sent = rig.play(stream(range(11)), stream([0, 5, 10], delay=35), end=240)
    assert sent == [
        (slot, 20 * slot + (30 if slot % 5 else 35), [0] if slot % 5 else [0, 1]) for slot in range(11)
    ]


def test_a_clock_under_a_second_ahead_is_named_and_not_merged():
    rig = Rig(3)
    rig.aligner.set_host_disciplined(True)
    sent = rig.play(stream(range(100), clock=400), stream(range(100)), stream(range(100)), end=2015)
    assert [inputs for _, _, inputs in sent] == [[1, 2]] * 100
    assert rig.timings[0].lead == 400 * MS


def test_the_frame_after_a_gap_is_offered_for_interpolation():
    rig = Rig(look_ahead=5)
    rig.play(stream(range(30)), stream([0, 3, 4, 20]), end=400)
    assert [slot.later_frames for slot in rig.slots[1:6]] == [{1: (FIRST + 3, b"frame")}] * 2 + [{}] * 3


def test_inputs_come_and_go_without_disturbing_open_slots():
    rig = Rig()
    rig.play(stream(range(3)), stream([0]), end=80)
    (window,), rig.timings = rig.by_window, [InputTiming(), rig.timings[0]]
    window.set_inputs(rig.timings, 200 * MS)
    rig.aligner.arrange(rig.timings, [window])
    assert rig.play([], stream([3]), end=95)[1:] == [(1, 90, [1]), (2, 90, [1]), (3, 90, [1])]


def test_reordering_within_the_wait_costs_nothing():
    sent = Rig(1).play([(30, 0), (70, 40), (75, 20), (90, 60)], end=95)
    assert sent == [(0, 30, [0]), (1, 75, [0]), (2, 75, [0]), (3, 90, [0])]


def test_an_ordered_input_is_not_awaited_for_a_slot_that_it_has_passed():
    aligner, timings, window = Aligner(50), [InputTiming(), InputTiming()], WaitWindow()
    window.set_inputs(timings, 15 * 10**9)
    aligner.arrange(timings, [window])
    for timing, numbers in zip(timings, ([0, 1, 2, 3], [2, 3]), strict=True):
        timing.is_ordered = True
        aligner.set_connected(timing, True)
        for number in numbers:
            aligner.add(timing, 10**18 + number * 20_000_000, b"frame", 10**9 + number * 20_000_000)
    assert [slot.missing.tolist() for _, slot in aligner.take_due(1_100_000_000, 10**9 - 10**18)] == [
        [False, True]
    ] * 2 + [[False, False]] * 2
