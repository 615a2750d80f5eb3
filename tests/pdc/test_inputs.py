"""pdcd's inputs: shared ports, stacking, redundant paths and stored configurations."""

import time
from contextlib import ExitStack

import pytest
import trustme

from c37118 import Codec
from tests.support import wire
from tests.support.links import udp_socket
from tests.support.pdc import OUTPUT, magnitudes, now_slot, ready, start, stats, table
from tests.support.processes import PATIENCE, command, eventually
from tests.support.wire import free_port


def test_several_senders_on_one_udp_port_with_colliding_ids(daemons):
    port = free_port()
    url = f'url = "udp-push://127.0.0.1:{port}"\n'
    inputs = [
        url + 'id = 1\nallow = ["127.0.0.2"]',
        url + 'id = 1\nname = "east"\nallow = ["127.0.0.3"]',
        url + "id = 2",
    ]
    daemon = start(daemons, *inputs, rest=OUTPUT + '[[output.pmu]]\nid = 1\ninput = "east"\nnew_id = 11')
    with udp_socket("127.0.0.2") as west, udp_socket("127.0.0.3") as east, udp_socket("127.0.0.4") as third:
        senders = [(west, 1), (east, 1), (third, 2)]
        eventually(
            lambda: (
                [udp.sendto(wire.cfg2(id), ("127.0.0.1", port)) for udp, id in senders]
                and len(daemon.status()["outputs"][0]["pmus"]) == 3
            )
        )
        with wire.Consumer(daemon.port, 100) as consumer:
            assert [pmu.id for pmu in Codec().decode(consumer.start()).config.pmus] == [1, 11, 2]
            ready(daemon)
            slot = now_slot()
            third.sendto(wire.data(1, slot, [(9.0, 0)]), ("127.0.0.1", port))  # not allowed for that ID
            for size, (udp, id) in enumerate(senders, 1):
                udp.sendto(wire.data(id, slot, [(size, 0)]), ("127.0.0.1", port))
            assert magnitudes(consumer.read(), 3) == [1, 2, 3]


def test_pdcd_stacks_on_pdcd_over_tls_and_pmud_speaks_udp(daemons, tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "own.pem")
    tls, port = 'tls = { ca = "ca.pem", cert = "own.pem" }\n', free_port()
    pushed = f'url = "udp-push://127.0.0.1:{port}"\n'
    pmud = daemons.start(
        "pmud",
        f'[pmu]\nid = 7\n[clock]\nkind = "simulated"\n'
        f'[[output]]\nurl = "udp://127.0.0.1:0"\n[[output]]\n{pushed}config_interval_s = 0.2',
    )
    lower = start(
        daemons, f'url = "udp://127.0.0.1:{pmud.port}"\nid = 7', pushed + "id = 7", rest=OUTPUT + tls
    )
    eventually(lambda: len(lower.status()["outputs"][0]["pmus"]) == 2)
    upper = start(daemons, f'url = "{lower.url}"\nid = 100\n{tls}')
    with wire.Consumer(upper.port, 100) as consumer:
        codec = Codec()
        assert [pmu.service_class for pmu in codec.decode(consumer.start(wire.CFG3)).config.pmus] == ["P", ""]
        first, second = codec.decode(consumer.take(10)[-1]).pmus
    assert first == second
    assert first.phasors[0] == pytest.approx((230, 0), abs=1e-3)
    tapped = command(
        "pdcd",
        "tap",
        lower.url,
        "--id",
        100,
        "--frames",
        1,
        "--ca",
        tmp_path / "ca.pem",
        "--cert",
        tmp_path / "own.pem",
    )
    assert "VA 230.000 V" in tapped.stdout
    assert (
        command("pdcd", "tap", lower.url, "--id", 100, "--frames", 1, "--ca", tmp_path / "ca.pem").returncode
        == 1
    )


def test_the_first_good_copy_of_redundant_paths_wins(daemons):
    with wire.Device(wire.cfg2(1)) as main, wire.Device(wire.cfg2(1)) as backup:
        daemon = start(daemons, f'url = ["{main.url}", "{backup.url}"]\nid = 1\ncfg3 = false')
        with wire.Consumer(daemon.port, 100) as consumer:
            consumer.start()
            ready(daemon, main, backup)
            first, received = now_slot(), []
            main.send(wire.data(1, first, [(1, 0)]), wire.data(1, first + 1, [(1, 0)], stat=0x8000))
            received += consumer.take(1)
            backup.send(*(wire.data(1, first + n, [(2, 0)]) for n in range(3)))
            received += consumer.take(2)
            backup.config = wire.cfg2(5)  # so that it stays away
            backup.hang_up()
            main.send(wire.data(1, first + 3, [(1, 0)]))
            received += consumer.take(1)
            status = eventually(lambda: (entry := daemon.status()["inputs"][0])["paths_up"] == 1 and entry)
    assert [(stats(raw, 1), magnitudes(raw, 1)) for raw in received] == [
        ([0], [size]) for size in (1, 2, 2, 1)
    ]
    assert (status["received"], status["redundant"], status["late"], status["connected"]) == (4, 2, 0, True)


def test_a_stored_configuration_and_the_last_known_one(daemons, tmp_path):
    (tmp_path / "capture").write_bytes(wire.cfg2(1) + wire.data(1, 1))
    assert (
        command("pdcd", "decode", tmp_path / "capture", "--save-config", tmp_path / "one.cfg").returncode == 0
    )
    # The first never answers for ID 1.
    with wire.Device(wire.cfg2(9)) as mute, wire.Device(wire.cfg2(2)) as other:
        inputs = [f'url = "{mute.url}"\nid = 1\nconfig_file = "one.cfg"', table(other)]
        daemon = start(daemons, *inputs, pdc='state_dir = "state"')
        assert mute.is_on.wait(PATIENCE)
        eventually(lambda: daemon.status()["inputs"][0]["stored_config"])
        daemon.stop()
        other.config = wire.cfg2(9)  # and now the second does not, either
        daemon = start(daemons, *inputs, pdc='state_dir = "state"')
        with wire.Consumer(daemon.port, 100) as consumer:
            assert [pmu.station for pmu in Codec().decode(consumer.start()).config.pmus] == ["PMU 1", "PMU 2"]
            eventually(lambda: daemon.status()["inputs"][0]["connected"])
            mute.send(wire.data(1, now_slot()))
            assert stats(consumer.read(), 2) == [0, 0x8000]


def test_a_good_third_copy_wins_over_two_flawed_ones(daemons):
    with (
        wire.Device(wire.cfg2(1)) as one,
        wire.Device(wire.cfg2(1)) as two,
        wire.Device(wire.cfg2(1)) as three,
    ):
        daemon = start(daemons, f'url = ["{one.url}", "{two.url}", "{three.url}"]\nid = 1\ncfg3 = false')
        with wire.Consumer(daemon.port, 100) as consumer:
            consumer.start()
            ready(daemon, one, two, three)
            one.send(wire.data(1, first := now_slot()))
            consumer.take(1)
            for device in (one, two):
                device.send(wire.data(1, first + 1, stat=0x8000))
            eventually(lambda: daemon.status()["inputs"][0]["redundant"])
            three.send(wire.data(1, first + 1))
            assert stats(consumer.read(), 1) == [0]


def test_flagged_frames_are_counted_once_and_with_the_applications_on(daemons):
    with wire.Device(wire.cfg2(1)) as device:
        rest = f"{OUTPUT}{OUTPUT}[events]\n[fill]\nmethod = 'hold'"
        daemon = start(daemons, table(device), rest=rest, pdc="wait_ms = 2000")
        ready(daemon, device)
        first, flags = now_slot(), {0: 0, 2: 0x4000, 3: 0x2000, 4: 0x2000, 5: 0x8000}
        device.send(*(wire.data(1, first + n, stat=stat) for n, stat in flags.items()))
        status = eventually(lambda: (found := daemon.status())["slots"] > 6 and found["inputs"][0])
    assert [status[key] for key in ("invalid", "unsynchronised", "filled")] == [2, 2, 1]


@pytest.mark.parametrize(
    ("frame", "words"),
    [(wire.frame(0x83, 1, bytes(20)), "the 2024 edition"), (wire.cfg2(7), "frames with ID 7 come from")],
    ids=["edition", "id"],
)
def test_a_udp_input_that_cannot_use_what_comes_says_why(daemons, frame, words):
    port = free_port()
    daemon = start(daemons, f'url = "udp-push://127.0.0.1:{port}"\nid = 1')
    with udp_socket("127.0.0.1") as udp:
        eventually(
            lambda: (
                udp.sendto(frame, ("127.0.0.1", port)) and words in daemon.status()["inputs"][0]["problem"]
            )
        )


def test_flags_show_for_an_input_that_no_output_aligns(daemons):
    with wire.Device(wire.cfg2(1)) as device:
        daemon = start(daemons, table(device), rest="")
        ready(daemon, device)

        def counts(stat):
            device.send(wire.data(1, now_slot(), stat=stat))
            status = daemon.status()["inputs"][0]
            return status["pmus_invalid"], status["pmus_unsynchronised"]

        eventually(lambda: counts(0x2000) == (0, 1))
        eventually(lambda: counts(0x6000) == (1, 0))
        eventually(lambda: counts(0) == (0, 0))


def test_an_input_at_twice_the_rate_is_heard_whichever_frames_are_lost(daemons):
    """The slow input opens each slot, so that the fast ones take the short way through pdcd."""
    with ExitStack() as stack:
        rates = {1: 50, 2: 100, 3: 100}
        slow, *fast = (stack.enter_context(wire.Device(wire.cfg2(id, rate=rates[id]))) for id in rates)
        daemon = start(daemons, *map(table, (slow, *fast)))
        ready(daemon, slow, *fast)
        for slot in range(first := now_slot(), first + 601):
            time.sleep(max(0, (slot + 1) / 50 - time.time()))
            slow.send(wire.data(1, slot))
            time.sleep(0.005)
            for id, device in enumerate(fast, 2):
                numbers = [2 * slot] if (id, slot) == (3, first + 20) else [2 * slot, 2 * slot + 1]
                device.send(*(wire.data(id, number, rate=100) for number in numbers))
            if slot > first and (slot - first) % 100 == 0:
                states = [entry["state"] for entry in daemon.status()["inputs"]]
                if "silent" not in states:  # which a busy machine can cause once
                    break
    assert states == ["ok", "other-rate", "other-rate"]


def test_another_rate_does_not_hide_what_a_pmu_flags(daemons):
    with wire.Device(wire.cfg2(1, rate=25)) as device:
        daemon = start(daemons, table(device))
        ready(daemon, device)

        def problem():
            device.send(wire.data(1, now_slot() // 2, stat=0x0200, rate=25))
            status = daemon.status()["inputs"][0]
            return status["state"] == "other-rate" and status["problem"]

        assert "filled or computed" in eventually(problem)
