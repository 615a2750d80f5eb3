"""The rules of docs/alignment.md, case by case, through the real inputs on a made-up clock."""

import pytest

from pdcd.alignment.wait_window import WaitWindow
from tests.support.scripted import DAY, UNSYNCHRONISED, Bench, Frame, pmu

HOST_ERRORS = [0, 0.3, -0.3, 2, -2, 3600, -40 * DAY]


def slots(bench, output=0):
    return [sent.slot for sent in bench.sent[output]]


def counts(first_s, end_s):
    return list(range(round(50 * first_s), round(50 * end_s)))


def verdicts(bench, number):
    """Whether the archive marks exactly the frames whose stamps are wrong."""
    return {(count != stamp, is_marked) for count, stamp, is_marked in bench.archived()[number]}


@pytest.mark.parametrize("host_error", [0, 3600])
def test_unsynchronised_inputs_do_not_take_over_while_the_right_ones_are_silent(host_error):
    right = [pmu(n, (0, 3)) + pmu(n, (10, 13)) for n in range(5)]
    wrong = [pmu(n, (0, 13), error=DAY, stat=UNSYNCHRONISED) for n in (5, 6)]
    bench = Bench(7, [(range(7), 0.2)], host_error=host_error).play(*right, *wrong, end=13.015)
    assert slots(bench) == counts(0, 13)
    assert bench.delivered(0, 4) == counts(0, 3) + counts(10, 13)
    assert (bench.misplaced(0), bench.aligner.jumps) == ([], 0)


def test_after_a_long_time_an_unsynchronised_input_is_followed_until_a_right_one_returns():
    scripts = pmu(0, (0, 1)) + pmu(0, (40, 45)), pmu(1, (0, 45), error=DAY, stat=UNSYNCHRONISED)
    bench = Bench(2, [([0, 1], 0.2)]).play(*scripts, end=45.015)
    followed = [sent.time for sent in bench.sent[0] if 1 in sent.counts]
    assert 31 < followed[0] < 33
    assert bench.delivered(0, 0)[-200:] == counts(41, 45)
    assert bench.aligner.jumps == 2


def test_a_lone_unsynchronised_input_is_delivered_from_its_first_frame():
    scripts = pmu(0, (0, 2)), pmu(1, (0, 2), error=DAY, stat=UNSYNCHRONISED)
    bench = Bench(2, [([0], 0.2), ([1], 0.2)]).play(*scripts, end=2.015)
    assert [sent.counts for sent in bench.sent[1]] == [{1: count} for count in counts(0, 2)]


@pytest.mark.parametrize("host_error", HOST_ERRORS)
@pytest.mark.parametrize("latency", [0.4, 2, 3, 5])
def test_slow_inputs_cost_a_prompt_one_nothing_and_a_patient_output_has_them(latency, host_error):
    slow = [pmu(n, (2, 14), latency=latency) for n in (1, 2, 3)]
    outputs = [([0], 0.2), (range(4), 0.2), (range(4), 6), ([1], 0.2)]
    bench = Bench(4, outputs, host_error=host_error).play(pmu(0, (0, 14)), *slow, end=21)
    assert [(sent.slot, round(sent.time, 3)) for sent in bench.sent[0][50:700]] == [
        (slot, round(slot / 50 + 0.03, 3)) for slot in range(50, 700)
    ]
    for output in (0, 1, 2):
        assert bench.delivered(output, 0) == counts(0, 14)
        assert slots(bench, output) == list(range(len(bench.sent[output])))
    assert bench.delivered(2, 3) == counts(2, 14)
    assert bench.delivered(3, 1)[-300:] == counts(8, 14)


@pytest.mark.parametrize("host_error", HOST_ERRORS)
@pytest.mark.parametrize("others", [0, 2])
@pytest.mark.parametrize("latency", [0.03, 2])
@pytest.mark.parametrize(("error", "length"), [(1, 0.1), (4, 2), (0.3, 1), (-1, 2), (-DAY, 1), (18, 2.5)])
def test_stamps_that_jump_are_not_used_and_displace_nothing(error, length, latency, others, host_error):
    script = [
        *pmu(0, (0, 2), latency=latency),
        *pmu(0, (2, 2 + length), latency=latency, error=error),
        *pmu(0, (2 + length, 8), latency=latency),
    ]
    healthy = [pmu(n, (0, 8), latency=latency) for n in range(1, others + 1)]
    bench = Bench(1 + others, [(range(1 + others), 3), ([0], 0.2)], host_error=host_error)
    bench.play(script, *healthy, end=8.1 + latency)
    for output in (0, 1):
        assert bench.delivered(output, 0) == counts(0, 2) + counts(2 + length, 8)
        assert bench.misplaced(output) == []
    assert bench.delivered(0, others) == counts(0, 8) or not others
    assert verdicts(bench, 0) == {(False, False), (True, True)}


def test_stamps_that_jump_displace_nothing_on_redundant_paths():
    script = pmu(0, (0, 2)) + pmu(0, (2, 2.1), error=1) + pmu(0, (2.1, 5))
    second_path = [frame._replace(arrival=frame.arrival + 0.005, path=1) for frame in script]
    bench = Bench(1, [([0], 0.2)], url=["127.0.0.1:1", "127.0.0.1:2"]).play(script, second_path, end=5.1)
    assert (bench.delivered(0, 0), bench.misplaced(0)) == (counts(0, 2) + counts(2.1, 5), [])


@pytest.mark.parametrize("error", [1, 18, -18])
def test_a_lone_input_that_leaves_the_hosts_time_is_not_followed_for_a_long_time(error):
    script = pmu(0, (0, 2)) + pmu(0, (2, 20), error=error) + pmu(0, (20, 22))
    bench = Bench(1, [([0], 0.2)]).play(script, end=22.015)
    assert (slots(bench), bench.misplaced(0)) == (counts(0, 22), [])
    assert bench.delivered(0, 0) == counts(0, 2) + counts(20, 22)


@pytest.mark.parametrize("error", [2, 8, DAY, -DAY])
def test_an_output_that_has_followed_a_wrong_clock_comes_back(error):
    bench = Bench(2, [([0, 1], 0.2)]).play(pmu(0, (0, 12), error=error), pmu(1, (4, 12)), end=12.3)
    assert bench.delivered(0, 1)[-200:] == counts(8, 12)
    assert bench.aligner.jumps == (abs(error) > 3)
    assert verdicts(bench, 1) == {(False, False)}


@pytest.mark.parametrize("error", [4, 18, DAY, -DAY])
def test_no_majority_outvotes_the_host_and_one_input(error):
    wrong = [pmu(n, (0, 4), error=error, latency=0.02) for n in (1, 2, 3)]
    bench = Bench(4, [(range(4), 0.2)]).play(pmu(0, (0, 4)), *wrong, end=4.015)
    assert [sent.counts for sent in bench.sent[0]] == [{0: count} for count in counts(0, 4)]
    assert (verdicts(bench, 0), verdicts(bench, 1)) == ({(False, False)}, {(True, True)})


def test_an_output_of_a_replay_runs_beside_a_live_one_but_one_of_an_early_clock_does_not():
    scripts = pmu(0, (0, 3)), pmu(1, (0, 3), error=-DAY), pmu(2, (0, 3), error=18)
    bench = Bench(3, [([0, 1], 0.2), ([1], 0.2), ([2], 0.2)]).play(*scripts, end=3.015)
    assert [sent.counts for sent in bench.sent[0]] == [{0: count} for count in counts(0, 3)]
    assert [sent.counts for sent in bench.sent[1]] == [{1: count} for count in counts(0, 3)]
    assert bench.sent[2]
    assert not any(sent.counts for sent in bench.sent[2])


@pytest.mark.parametrize("disciplined", [False, True])
def test_a_clock_one_second_ahead_is_certainly_wrong_only_beside_a_disciplined_host(disciplined):
    bench = Bench(2, [([0, 1], 0.2)], disciplined=disciplined)
    bench.play(pmu(0, (0, 4)), pmu(1, (0, 4), error=1), end=4.3)
    assert bench.delivered(0, 0) == counts(0, 4)
    assert bool(bench.misplaced(0)) != disciplined


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize("step", [40 * DAY, -40 * DAY, 10, -10, -2])
def test_a_step_of_the_hosts_clock_costs_no_frame(step, absolute):
    bench = Bench(2, [([0, 1], 0.2)], host_error=lambda time: step * (3 < time < 8), absolute=absolute)
    bench.play(pmu(0, (0, 12)), pmu(1, (0, 12), latency=0.1), end=12.09)
    assert [sent.counts for sent in bench.sent[0]] == [{0: count, 1: count} for count in counts(0, 12)]


@pytest.mark.parametrize(("error", "offset"), [(18, -18), (-0.5, 0.5), (-1024 * 7 * DAY, 1024 * 7 * DAY)])
def test_an_offset_puts_a_clock_right_for_the_stream_and_the_archive(error, offset):
    bench = Bench(1, [([0], 0.2)], time_offset_s=offset).play(pmu(0, (0, 2), error=error), end=2.015)
    assert (bench.delivered(0, 0), verdicts(bench, 0)) == (counts(0, 2), {(False, False)})


def test_an_offset_that_leads_before_1970_is_named():
    bench = Bench(1, [([0], 0.2)], time_offset_s=-2e9).play(pmu(0, (0, 1)), end=1.1)
    assert (bench.sent, bench.inputs[0].counters.rejected) == ([[]], 50)
    assert "time_offset_s" in bench.inputs[0].stamp_problem


def test_an_overtaken_frame_is_delivered_and_one_that_comes_twice_does_no_harm():
    script = [frame for frame in pmu(0, (0, 5)) if frame.count != 100]
    script += [Frame(3.5, 0, 100, 100), Frame(4.001, 0, 50, 50), Frame(4.002, 0, 51, 51)]
    bench = Bench(1, [([0], 2)]).play(script, end=5.015)
    assert bench.delivered(0, 0) == counts(0, 5)


def test_catching_up_beside_a_silent_input_takes_work_in_proportion_to_the_stall(monkeypatch):
    looks = []
    usual = WaitWindow.first_arrival
    monkeypatch.setattr(WaitWindow, "first_arrival", lambda *both: looks.append(1) or usual(*both))

    def work(seconds):
        looks.clear()
        bench = Bench(2, [([0, 1], 0.2)])
        bench.play(pmu(0, (0, seconds + 2)), stalls=[(1, 1 + seconds)], end=seconds + 2.3)
        assert bench.delivered(0, 0) == counts(0, seconds + 2)
        return len(looks)

    assert work(40) < 2.2 * work(20)


def stretches(number, *parts, rate=50):
    """Each part is a start, an end, and perhaps the clock's error, the latency and STAT."""
    return [
        frame
        for first, end, *more in parts
        for frame in pmu(
            number, (first, end), rate, **dict(zip(("error", "latency", "stat"), more, strict=False))
        )
    ]


def assert_only_the_right_frames_pass(bench, script, output=0):
    number = script[0].pmu
    assert bench.delivered(output, number) == [frame.count for frame in script if frame.count == frame.stamp]
    assert bench.misplaced(output) == []
    assert verdicts(bench, number) <= {(False, False), (True, True)}


@pytest.mark.parametrize("error", [-4, -18, 3600])
def test_a_glitch_that_lands_on_a_wrong_hosts_time_costs_nobody_else(error):
    script = stretches(0, (0, 3), (3, 4, error), (4, 8))
    bench = Bench(2, [([0, 1], 0.2)], host_error=error).play(script, pmu(1, (0, 8)), end=8.3)
    assert_only_the_right_frames_pass(bench, script)
    assert bench.delivered(0, 1) == counts(0, 8)


@pytest.mark.parametrize(
    ("rate", "parts"),
    [
        (1, [(0, 10), (10, 11, 1), (11, 15)]),
        (1, [(0, 5), (5, 12, -1), (12, 15)]),
        (10, [(0, 5), (5, 6, 0.2), (6, 15)]),
        (10, [(0, 5), (5, 13, -1), (13, 15)]),
        (10, [(0, 5), (5, 13, 0.2), (13, 15)]),
        (10, [(0, 5), (5, 6, -1), (6, 7, -0.5), (7, 15)]),
        (10, [(0, 5), (5, 7, 4), (7, 8, -1), (8, 15)]),
        (10, [(0, 5), (5, 6, DAY), (6, 7, 18), (9, 15)]),
    ],
)
def test_small_lasting_and_repeated_jumps(rate, parts):
    script = stretches(0, *parts, rate=rate)
    bench = Bench(2, [([0, 1], 2)], rate).play(script, pmu(1, (0, 15), rate), end=17.5)
    assert_only_the_right_frames_pass(bench, script)


def test_a_jump_followed_by_a_loss_of_the_same_length_ends():
    bench = Bench(1, [([0], 0.2)]).play(stretches(0, (0, 2), (2, 2.1, 1), (3.1, 6)), end=6.1)
    assert (bench.delivered(0, 0), bench.misplaced(0)) == (counts(0, 2) + counts(3.12, 6), [])


def test_a_quicker_route_is_no_jump():
    script = stretches(0, (0, 3, 0, 0.5), (5, 8))
    assert_only_the_right_frames_pass(Bench(2, [([0, 1], 2)]).play(script, pmu(1, (0, 8)), end=10), script)

    bench = Bench(1, [([0], 1)], url=["127.0.0.1:1", "127.0.0.1:2"])
    quick = [frame._replace(path=1) for frame in pmu(0, (3, 6))]
    bench.play(pmu(0, (0, 6), latency=0.4), quick, actions=[(3, lambda: bench.connect(0))], end=7)
    assert bench.delivered(0, 0) == counts(0, 6)


@pytest.mark.parametrize(("host_error", "latency"), [(-0.1, 0.03), (0, 0.6)])
def test_most_clocks_being_a_little_ahead_costs_the_right_one_nothing(host_error, latency):
    script = stretches(0, (0, 3, 0, latency), (6, 9, 0, latency))
    ahead = [pmu(n, (1, 9), error=2) for n in (1, 2)]
    bench = Bench(3, [([0, 1, 2], 0.2)], host_error=host_error).play(script, *ahead, end=10)
    assert bench.delivered(0, 0)[-250:] == counts(1, 3) + counts(6, 9)


@pytest.mark.parametrize("error", [0.5, -0.5, 2, -2])
def test_a_clock_that_locks_again_with_a_step_is_believed_at_once(error):
    script = stretches(0, (0, 5, error, 0.03, UNSYNCHRONISED), (5, 9))
    bench = Bench(2, [([0, 1], 0.2)]).play(script, pmu(1, (0, 9)), end=9.3)
    assert bench.delivered(0, 0)[-195:] == counts(5.1, 9)
    assert not any(is_marked for count, _, is_marked in bench.archived()[0] if count >= 250)


def test_a_jump_is_seen_after_a_clock_has_been_slewed_right():
    slewed = [Frame(count / 10 + 0.03 - max(0, 1 - count / 300), 0, count, count) for count in range(10, 400)]
    script = slewed + stretches(0, (40, 40.5, 1), (40.5, 43), rate=10)
    assert_only_the_right_frames_pass(Bench(1, [([0], 0.2)], 10).play(script, end=43.3), script)


def test_a_patient_output_keeps_its_prompt_input_beside_very_slow_ones_on_a_wrong_host():
    slow = [pmu(n, (0, 12), 10, latency=8) for n in (1, 2)]
    bench = Bench(3, [([0, 1, 2], 15)], 10, host_error=3600).play(pmu(0, (0, 22), 10), *slow, end=22)
    assert bench.delivered(0, 0)[:120] == bench.delivered(0, 2) == list(range(120))


def test_a_path_that_brought_jumped_stamps_and_died_does_not_hide_the_true_frames():
    script = stretches(0, (0, 2), (2, 2.1, 4), (2.1, 8))
    second_path = [f._replace(arrival=f.arrival + 0.005, path=1) for f in script if f.count == f.stamp]
    bench = Bench(1, [([0], 0.2)], url=["127.0.0.1:1", "127.0.0.1:2"]).play(
        script[:105], second_path, end=8.1
    )
    assert_only_the_right_frames_pass(bench, script)


@pytest.mark.parametrize(
    "parts",
    [
        [(0, 4), (4, 5, DAY), (5, 8), (8, 9, -4), (9, 14)],
        [(0, 4), (5, 8), (8, 9, -4), (9, 14)],
        [(0, 4), (4.02, 5), (5, 6, -1), (6, 14)],
    ],
)
def test_a_jump_back_does_not_fill_an_earlier_gap(parts):
    script = stretches(0, *parts)
    bench = Bench(2, [([0, 1], 5)]).play(script, pmu(1, (0, 14), latency=4.5), end=20)
    assert_only_the_right_frames_pass(bench, script)


@pytest.mark.parametrize(("delay", "lost"), [(0.305, []), (0.3001, []), (0.2999, [100])])
def test_overtaken_frames_are_delivered_but_for_the_first_that_comes_in_the_next_ones_place(delay, lost):
    script = [f._replace(arrival=f.arrival + delay * (f.count in (100, 150, 200))) for f in pmu(0, (0, 6))]
    bench = Bench(1, [([0], 1)]).play(script, end=6.1)
    assert bench.delivered(0, 0) == [count for count in counts(0, 6) if count not in lost]


def test_a_stall_in_the_middle_of_a_jump_does_not_make_it_a_quicker_route():
    script = stretches(0, (0, 3, 0, 2.4), (3, 5, 1, 2.4), (5, 10, 0, 2.4))
    bench = Bench(2, [([0, 1], 3)]).play(script, pmu(1, (0, 13)), stalls=[(7, 9.5)], end=16)
    assert_only_the_right_frames_pass(bench, script)


def test_a_jump_into_a_gap_that_begins_in_a_burst_is_seen_when_the_burst_ends():
    script = stretches(0, (0, 4), (5, 8), (8, 9, -4), (9, 14))
    script = [
        f._replace(arrival=max(f.arrival, 8.135 + f.count / 1e6)) if f.count > 380 else f for f in script
    ]
    bench = Bench(2, [([0, 1], 5)]).play(script, pmu(1, (0, 14), latency=4.5), end=20)
    assert bench.misplaced(0) == list(range(200, 206))  # those of the burst look like a backlog
    assert bench.delivered(0, 0) == [frame.count for frame in script if frame.count == frame.stamp]


def test_frames_that_wait_for_one_output_do_not_reach_another_when_their_clock_is_mended():
    script = stretches(0, (0, 10, 12), (10, 20))
    bench = Bench(2, [([0, 1], 1), ([0], 0.2)], host_error=-2).play(
        script, pmu(1, (0, 20), latency=0.4), end=21
    )
    assert bench.misplaced(0) == []
    assert bench.delivered(0, 0)[-300:] == counts(14, 20)


def test_a_jump_soon_after_an_outage_is_no_quicker_route():
    script = stretches(0, (0, 3, 0, 1), (5, 6, 0, 1), (6, 7, 0.4, 1), (7, 10, 0, 1))
    assert_only_the_right_frames_pass(Bench(1, [([0], 1)]).play(script, end=11.5), script)


def test_a_jump_back_that_begins_in_a_stall_of_pdcd_is_not_used():
    script = stretches(0, (0, 5), (5, 7, -0.4), (7, 10))
    bench = Bench(2, [([0, 1], 1)]).play(script, pmu(1, (0, 10)), stalls=[(4, 6)], end=11.5)
    assert_only_the_right_frames_pass(bench, script)
