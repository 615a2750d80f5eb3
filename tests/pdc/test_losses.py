"""An input that loses frames is named, with the cause, and a healthy one never is."""

import logging
import random
import re
import threading
import time
from contextlib import ExitStack, suppress

import pytest

from pdcd.monitoring.condition_log import ConditionLog
from pdcd.monitoring.losses import LossWatch
from tests.support import pdc, wire
from tests.support.processes import eventually

SECOND = 10**9
EPOCH = 1_800_000_000


def frames(seconds, rate=60, lost=0.0, corrupt=0.0, seed=1):
    """Each frame's arrival and stamp in seconds, and whether its checksum is good."""
    chance = random.Random(f"{seed} {seconds}")
    times = (count / rate for count in range(round(seconds[0] * rate), round(seconds[1] * rate)))
    return [(time + 0.03, time, chance.random() >= corrupt) for time in times if chance.random() >= lost]


def watch(script, rate=60):
    """The loss and the completeness at each look, about a second apart."""
    watcher, waiting = LossWatch(), sorted(script, key=lambda frame: frame[0])[::-1]
    now, received, errors, stamp, seen = 0.4, 0, 0, None, []
    while waiting:
        now += 1.003
        while waiting and waiting[-1][0] <= now:
            _, time, is_good = waiting.pop()
            if is_good:
                received, stamp = received + 1, EPOCH * SECOND + round(time * 1e6) * 1000
            else:
                errors += 1
        if stamp:
            watcher.sample(round(now * SECOND), rate, stamp, received, errors)
        seen.append((watcher.loss, watcher.completeness))
    return seen


def story(seen):
    states = [loss.state if loss else "ok" for loss, _ in seen]
    return [state for n, state in enumerate(states) if n == 0 or state != states[n - 1]]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    ("fault", "state", "share", "words"),
    [
        ({"lost": 0.8}, "lossy", 0.2, r"lost (7|8)\d % of its frames.*network"),
        ({"lost": 0.06}, "lossy", 0.94, r"lost \d % of its frames"),
        ({"corrupt": 0.5}, "corrupt", 0.5, r"lost (4|5)\d % of its frames.*checksum.*cable"),
        ({"rate": 10}, "slowed", 1 / 6, r"10 frames/s.*says 60 frames/s"),
        ({"rate": 50}, "slowed", 5 / 6, r"50 frames/s.*says 60 frames/s"),
        ({"rate": 1}, "slowed", 1 / 60, r"1 frames/s.*says 60 frames/s"),
    ],
)
def test_a_fault_is_named_soon_and_clears(fault, state, share, words, seed):
    seen = watch(frames((0, 20)) + frames((20, 50), seed=seed, **fault) + frames((50, 65)))
    assert story(seen) == ["ok", state, "ok"]
    assert seen[27][0].state == state
    assert re.search(words, seen[45][0].problem)
    assert seen[45][1] == pytest.approx(share, abs=0.06)
    assert seen[-1] == (None, 1.0)


def test_one_fault_gives_way_to_another():
    script = frames((0, 20), lost=0.8) + frames((20, 40), corrupt=0.5) + frames((40, 60), rate=10)
    assert [state for state in story(watch(script)) if state != "lossy"] == ["ok", "corrupt", "slowed"]
    assert story(watch(script))[1] == "lossy"


def test_outages_that_keep_coming_are_a_loss():
    script = [frame for frame in frames((0, 60)) if frame[1] % 10 < 5]
    assert story(watch(script)) == ["ok", "lossy"]


def test_rates_below_one_frame_a_second():
    assert story(watch(frames((0, 200), rate=0.2), rate=-5)) == ["ok"]
    seen = watch(frames((0, 200), rate=0.1), rate=-5)
    assert "one frame in 10 s" in seen[-1][0].problem
    assert seen[-1][1] == 0.5


def test_bad_checksums_are_named_though_another_path_brings_the_frames():
    bad_copies = [frame for frame in frames((0, 20), corrupt=0.5) if not frame[2]]
    loss, completeness = watch(frames((0, 20)) + bad_copies)[-1]
    assert (loss.state, completeness) == ("corrupt", 1.0)
    assert "lost" not in loss.problem


def shifted(script, seconds):
    return [(arrival, time + seconds, is_good) for arrival, time, is_good in script]


HEALTHY = {
    "an outage": frames((0, 20)) + frames((36, 60)),
    "two reconnects": frames((0, 20)) + frames((21, 25)) + frames((26, 40)),
    "stalls and bursts": [(-(-arrival // 4) * 4, time, True) for arrival, time, _ in frames((0, 40))],
    "a slow replay": [(arrival * 10, time, True) for arrival, time, _ in frames((0, 6))],
    "a fast replay": [(arrival / 10, time, True) for arrival, time, _ in frames((0, 200))],
    "more than it says": frames((0, 30), rate=120),
    "a clock that keeps jumping": [
        frame for n in range(12) for frame in shifted(frames((2 * n, 2 * n + 2)), 3600 * (n % 3))
    ],
    "frames out of order": [
        (arrival + 0.1 * (n % 3), time, True) for n, (arrival, time, _) in enumerate(frames((0, 30)))
    ],
}


@pytest.mark.parametrize("case", HEALTHY)
def test_healthy_streams_are_not_named(case):
    assert story(watch(HEALTHY[case])) == ["ok"]


def test_a_few_single_frames_and_one_dropout_are_not_named():
    lost = {114, 572, 1246, 2093, 2250, 2369, 2685, 2914, 3989, 4129, *range(4164, 4216), 4748}
    script = [frame for n, frame in enumerate(frames((0, 180), rate=30)) if n not in lost]
    assert story(watch(script, rate=30)) == ["ok"]


def test_an_announced_rate_starts_the_count_again():
    watcher = LossWatch()
    for second in range(1, 20):
        rate = 60 if second < 10 else 10
        watcher.sample(
            second * SECOND, rate, second * SECOND, 60 * min(second, 9) + 10 * max(second - 9, 0), 0
        )
        assert watcher.loss is None
    assert watcher.completeness == 1


def test_the_log_has_a_line_for_each_fault_and_none_for_its_figures(caplog):
    caplog.set_level(logging.INFO, "pdcd")
    log = ConditionLog()
    looks = [
        ("ok", "", ""),
        ("lossy", "lost 80 %", "lossy"),
        ("lossy", "lost 81 %", "lossy"),
        ("silent", "no data", "lossy"),
        ("lossy", "lost 79 %", "lossy"),
        ("corrupt", "checksums", "corrupt"),
        *[("unsynchronised", "no lock; checksums", "corrupt")] * 2,
        *[("unsynchronised", "no lock", "")] * 2,
        *[("ok", "", "")] * 2,
    ]
    for look in looks:
        log.note("input A", *look)
    said = [message.removeprefix("input A: ") for message in caplog.messages]
    assert said == ["lost 80 %", "checksums", "no lock; checksums", "no lock", "good again"]


def test_a_running_pdcd_names_each_fault(daemons):
    """The inputs are faster than pdcd aligns. One is only forwarded, and one has no lock."""
    chance, stop = random.Random(1), threading.Event()

    def send(devices):
        slot = int(time.time() * 60)
        while not stop.wait(max(0, (slot := slot + 1) / 60 - time.time())):
            raw = [wire.data(id, slot, rate=60, stat=0x2000 if id == 5 else 0) for id in range(1, 6)]
            if chance.random() < 0.8:
                raw[0] = raw[4] = b""
            if chance.random() < 0.5:
                raw[1] = raw[1][:-1] + bytes([raw[1][-1] ^ 1])
            if slot % 6:
                raw[2] = b""
            for device, frame in zip(devices, raw, strict=True):
                with suppress(OSError):
                    device.send(frame)

    with ExitStack() as stack:
        devices = [stack.enter_context(wire.Device(wire.cfg2(id, rate=60))) for id in range(1, 6)]
        outputs = f'{pdc.OUTPUT}pmus = [2, 3, 4, 5]\n[[output]]\nurl = "127.0.0.1:0"\nid = 1\nforward = 1\n'
        daemon = pdc.start(daemons, *map(pdc.table, devices), rest=outputs, pdc="rate = 30\nwait_ms = 5000")
        pdc.ready(daemon, *devices)
        (thread := threading.Thread(target=send, args=[devices])).start()
        stack.callback(thread.join)
        stack.callback(stop.set)

        def named():
            inputs = daemon.status()["inputs"]
            states = [entry["state"] for entry in inputs]
            is_named = states[:3] == ["lossy", "corrupt", "slowed"] and "lost" in inputs[4]["problem"]
            return is_named and inputs

        inputs = eventually(named)
        assert [entry["completeness"] for entry in inputs] == pytest.approx(
            [0.2, 0.5, 1 / 6, 1, 0.2], abs=0.15
        )
        assert [entry["lossy"] for entry in inputs] == [True, False, False, False, True]
        assert inputs[4]["state"] == "unsynchronised"
        assert "not 30" in inputs[2]["problem"]
        for line in ("ID 1: it has lost", "ID 2: .*checksum", "ID 3: it sends 10 frames/s"):
            daemon.wait_for_log(line)
        assert re.search(r'pdcd_input_slowed\{id="3",.*\} 1.0', daemon.get("/metrics")[1])
