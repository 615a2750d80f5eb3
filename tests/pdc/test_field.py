"""pdcd as a process: links, outputs, changes while it runs, and what devices do in the field."""

import contextlib
import socket
import struct
import time

import pytest
import trustme

from c37118 import Codec, Format
from synchrod.times import parse_time
from tests.pdc.test_daemon import ready, stats
from tests.protocol.test_links import udp_socket
from tests.support import wire
from tests.support.processes import PATIENCE, command, eventually
from tests.support.wire import free_port

OUTPUT = '[[output]]\nurl = "127.0.0.1:0"\nid = 100\n'


def start(daemons, *inputs, rest=OUTPUT, pdc="wait_ms = 5000"):
    tables = "".join(f"[[input]]\ntimeout_s = 30\n{entry}\n" for entry in inputs)
    return daemons.start("pdcd", f"[pdc]\n{pdc}\n{tables}{rest}")


def table(device):
    return f'url = "{device.url}"\ncfg3 = false\nid = {int.from_bytes(device.config[4:6])}'


def now_slot():
    return time.time_ns() // 20_000_000


def all_ports(daemon, count):
    return eventually(lambda: len(daemon.ports) == count and daemon.ports)


def magnitudes(raw, blocks):
    return [struct.unpack_from(">f", raw, 16 + 18 * block)[0] for block in range(blocks)]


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
    with (
        wire.Device(wire.cfg2(9)) as mute,
        wire.Device(wire.cfg2(2)) as other,
    ):  # the first never answers for ID 1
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


def test_each_output_has_its_own_shape(daemons, tshark):
    rest = """
[[output]]
url = "127.0.0.1:0"
id = 100
pmus = [2, 1]
channels = ["V0"]
format = "integer-rectangular"
voltage_range = 300
current_range = 10
[[output.pmu]]
id = 1
new_id = 41
station = "RENAMED"
channels = ["V2", "V1"]
names = { V2 = "BUS" }
[[output]]
url = "127.0.0.1:0"
id = 101
rate = 10
pmus = [2]
[[output]]
url = "127.0.0.1:0"
id = 102
forward = 1
"""
    with (
        wire.Device(wire.cfg2(1, phasors=3)) as one,
        wire.Device(wire.cfg2(2)) as two,
        contextlib.ExitStack() as stack,
    ):
        daemon = start(daemons, table(one), table(two), rest=rest)
        shaped, slow, forwarded = (
            stack.enter_context(wire.Consumer(p, id)) for id, p in enumerate(all_ports(daemon, 3), 100)
        )
        configs = [consumer.start() for consumer in (shaped, slow, forwarded)]
        ready(daemon, one, two)
        first = now_slot() // 5 * 5
        sent = [wire.data(1, first + n, [(10, 0), (20, 1), (30, -1)], stat=0x0400) for n in range(6)]
        one.send(*sent)
        assert [raw[6:-2] for raw in forwarded.take(6)] == [
            raw[6:-2] for raw in sent
        ]  # before the other input is in
        two.send(*(wire.data(2, first + n) for n in range(6)))
        assert [(wire.slot_of(raw) - first, stats(raw, 1)) for raw in slow.take(2)] == [
            (0, [0x0200]),
            (5, [0x0200]),
        ]
        blocks = tshark.dissect_frames([configs[0], shaped.read()])[1].blocks
    assert [(pmu.id, pmu.format) for pmu in Codec().decode(configs[0]).config.pmus] == [
        (2, Format.FLOAT_ANALOGS),
        (41, Format.FLOAT_ANALOGS),
    ]
    assert [(b.station, b.stat, [(n, round(m, 1), round(a)) for n, m, a in b.phasors]) for b in blocks] == [
        ("PMU 2", 0, [("V0", 230, 29)]),
        ("RENAMED", 0, [("BUS", 30, -57), ("V1", 20, 57)]),
    ]
    assert [Codec().decode(raw).config.rate for raw in configs] == [50, 10, 50]


def test_an_output_too_large_is_refused_with_advice(daemons, tmp_path):
    with contextlib.ExitStack() as stack:
        devices = [stack.enter_context(wire.Device(wire.cfg2(id, phasors=3000))) for id in (1, 2, 3)]
        daemon = start(daemons, *map(table, devices))
        eventually(lambda: "streams of at most 2" in daemon.status()["outputs"][0]["problem"])
    (tmp_path / "big.cfg").write_bytes(devices[0].config)
    (tmp_path / "s.toml").write_text(
        "".join(f'[[input]]\n{table(device)}\nconfig_file = "big.cfg"\n' for device in devices)
    )
    result = command("pdcd", "check", "-c", tmp_path / "s.toml")
    assert (result.returncode, "streams of at most 2" in result.stderr) == (2, True)


def test_a_new_layout_is_followed_by_openpdc_and_by_the_standard(daemons):
    with wire.Device(wire.cfg2(1, phasors=2)) as device:
        daemon = start(daemons, table(device), rest=OUTPUT + "change_notice_s = 0.1")
        with wire.Consumer(daemon.port, 100) as consumer:
            frames = [consumer.start(wire.CFG3)]
            ready(daemon, device)
            first = now_slot()
            device.send(wire.data(1, first, [(1, 0), (2, 0)]))
            frames += consumer.take(1)
            device.config = wire.frame(
                0x31, 1, wire.cfg2(1, phasors=3)[14:-2].replace(b"V0", b"VN").replace(b"V2", b"V0")
            )
            device.send(*(wire.data(1, first + n, [(7, 0), (2, 0), (1, 0)]) for n in range(1, 9)))
            frames += consumer.take(9)
            consumer.send(wire.CFG3)  # as a client by the standard does, now that bit 10 has fallen
            asked = consumer.read()
    codec = Codec()
    decoded = [codec.decode(raw) for raw in frames]
    blocks = [frame.pmus[0] for frame in decoded if hasattr(frame, "pmus")]
    assert [raw[1] for raw in frames] == [0x52, *[0x01] * 6, 0x52, *[0x01] * 3]
    assert [block.stat for block in blocks] == [0, *[0x0400] * 5, 0, 0, 0]
    assert [[p.magnitude for p in block.phasors] for block in blocks] == [[1, 2]] * 6 + [[7, 2, 1]] * 3
    assert codec.decode(asked).config == decoded[7].config
    assert decoded[7].config.pmus[0].change_count == 1


def test_a_new_rate_is_adopted(daemons):
    with wire.Device(wire.cfg2(1)) as device:
        daemon = start(daemons, table(device), rest=OUTPUT + '[fill]\nmethod = "predict"')
        with wire.Consumer(daemon.port, 100) as consumer:
            consumer.start()
            ready(daemon, device)
            first = now_slot() // 2 * 2
            device.send(wire.cfg2(1, rate=25), *(wire.data(1, first + n) for n in (0, 2, 4)))
            assert [stats(raw, 1)[0] for raw in consumer.take(5)] == [0, 0x0200, 0, 0x0200, 0]
            assert daemon.status()["inputs"][0]["missing"] == 0


def test_sighup_changes_only_what_has_changed_and_a_bad_file_nothing(daemons):
    with (
        wire.Device(wire.cfg2(1)) as one,
        wire.Device(wire.cfg2(2)) as two,
        socket.create_server(("127.0.0.1", 0)) as taken,
    ):
        daemon = start(daemons, table(one), rest=OUTPUT + "pmus = [1]\n#more")
        with wire.Consumer(daemon.port, 100) as consumer:
            consumer.start()
            ready(daemon, one)
            first = now_slot()
            one.send(wire.data(1, first))
            received = consumer.take(1)
            for wrong, message in (
                ("pmu_s = 3", "unknown key"),
                (f"[[output]]\nurl = {taken.getsockname()[1]}", "already in use"),
            ):
                status = daemon.reload("#more", wrong)
                assert message in status["problems"][0]
                assert len(status["outputs"]) == 1
                daemon.settings_path.write_text(daemon.settings_path.read_text().replace(wrong, "#more"))
            more = f'[[output]]\nurl = "tcp://localhost:0"\nid = 101\n[[input]]\n{table(two)}\n'
            assert daemon.reload("#more", more)["reloads_failed"] == 2
            eventually(lambda: daemon.status()["outputs"][1]["pmus"] == [1, 2])
            one.send(wire.data(1, first + 1))
            received += consumer.take(1)
            assert len(daemon.reload(more, "")["inputs"]) == 1
            eventually(lambda: not two.is_on.is_set())
            one.send(wire.data(1, first + 2))
            received += consumer.take(1)
        assert [(wire.slot_of(raw) - first, stats(raw, 1)) for raw in received] == [
            (n, [0]) for n in range(3)
        ]
        assert one.commands == [wire.OFF, wire.CFG2, wire.ON]


def test_pmud_reloads_its_outputs_and_nothing_else(daemons):
    pmud = daemons.pmud(7)
    with wire.Consumer(pmud.port, 7) as consumer:
        consumer.start()
        assert len(pmud.reload("[http]", '[[output]]\nurl = "udp://127.0.0.1:0"\n[http]')["outputs"]) == 2
        assert "[pmu] needs a restart" in " ".join(pmud.reload("id = 7", "id = 8")["problems"])
        assert consumer.take(100)[-1][5] == 7


@pytest.mark.parametrize("step", [1, -1])
def test_a_leap_second_loses_no_frame(daemons, step):
    """Two inputs flag it. The third has no flags and, like Linux, repeats the second before midnight."""
    midnight = parse_time("2030-07-01") // 20_000_000
    direction = 0x40 * (step < 0)

    def frame(id, n):  # n counts straight on from midnight
        is_after = n >= (0 if id == 3 and step > 0 else 50 * step)
        quality = 0 if id == 3 else direction | (0x20 if is_after else 0x10)
        return wire.data(id, midnight + n - 50 * step * is_after, [(n + 200, 0)], quality=quality)

    with contextlib.ExitStack() as stack:
        devices = [stack.enter_context(wire.Device(wire.cfg2(id))) for id in (1, 2, 3)]
        daemon = start(daemons, *map(table, devices))
        consumer = stack.enter_context(wire.Consumer(daemon.port, 100))
        consumer.start()
        ready(daemon, *devices)
        began, numbers = time.monotonic(), range(-125 - 25 * (step < 0), 75)
        for count, n in enumerate(numbers):
            time.sleep(max(0, began + count / 50 - time.monotonic()))
            for id, device in enumerate(devices, 1):
                device.send(frame(id, n))
        received = consumer.take(len(numbers))
    assert [magnitudes(raw, 3) for raw in received] == [[n + 200] * 3 for n in numbers]
    assert [raw[6:14] for raw in received[50:]] == [frame(1, n)[6:14] for n in numbers[50:]]


def test_field_faults_cost_a_good_stream_nothing_and_are_named(daemons):
    behind = round(4.8 * 86_400 * 50)
    faults = {
        2: (lambda slot: wire.data(2, slot - behind), "its clock is 4.8 days behind"),
        3: (lambda slot: wire.data(3, slot % 1000), "years behind"),
        4: (lambda slot: wire.data(4, slot + 5 * 365 * 86_400 * 50), "its clock is 5.0 years ahead"),
        5: (lambda slot: b"\xaa\x01\xff\xff" * 20, "no good C37.118 frame"),
        6: (
            lambda slot: wire.frame(1, 6, wire.data(6, 0)[14:-2], slot // 50, slot % 50 * 20_000 + 5000),
            "between the reporting instants",
        ),
        7: (lambda slot: wire.data(7, slot ^ 1) * 2 + wire.command(7, wire.OFF), ""),
        8: (lambda slot: b"", "no data is coming"),
        9: (lambda slot: wire.data(9, slot, freq=0.01), "needs freq_is_deviation"),
    }
    with contextlib.ExitStack() as stack:
        devices = {id: stack.enter_context(wire.Device(wire.cfg2(id))) for id in (1, *faults)}
        daemon = start(daemons, *map(table, devices.values()), pdc="wait_ms = 1500")
        consumer, deaf = (stack.enter_context(wire.Consumer(daemon.port, 100)) for _ in range(2))
        consumer.start(), deaf.start()
        ready(daemon, *devices.values())
        first = now_slot() // 2 * 2
        for slot in range(first, first + 170):
            time.sleep(max(0, (slot + 1) / 50 - time.time()))
            for id, (make, _) in faults.items():
                devices[id].send(make(slot))
            devices[1].send(wire.data(1, slot))
        inputs = daemon.status()["inputs"]
        received = consumer.take(170)
    assert [wire.slot_of(raw) for raw in received] == list(range(first, first + 170))
    assert {tuple(stats(raw, 9)) for raw in received} == {(0, *[0x8000] * 4, 0x1000, 0, 0x8000, 0x4000)}
    for entry, (_, words) in zip(inputs[1:], faults.values(), strict=True):
        assert words in entry["problem"]
    assert inputs[6]["duplicate"] + inputs[6]["late"] >= 160
    assert "ID 2: connected, but its clock is 4.8 days behind" in daemon.log


def test_a_half_open_connection_is_given_up_and_dialled_again(daemons):
    with wire.Device(wire.cfg2(1)) as device:
        daemon = daemons.start("pdcd", f"[[input]]\n{table(device)}\ntimeout_s = 1\n{OUTPUT}")
        daemon.wait_for_log("no data for 1 s; trying again")
        eventually(lambda: device.commands.count(wire.ON) > 1)


def test_a_device_that_describes_itself_only_when_stopped_is_followed(daemons):
    class Shy(wire.Device):
        def _obey(self, raw):
            return self.is_on.is_set() or super()._obey(raw)

    with Shy(wire.cfg2(1)) as device:
        daemon = daemons.start("pdcd", f"[[input]]\n{table(device)}\ntimeout_s = 1\n{OUTPUT}")
        assert device.is_on.wait(PATIENCE)
        device.config = wire.cfg2(1, phasors=2)

        def has_adopted():
            with contextlib.suppress(OSError):
                if device.is_on.is_set():
                    device.send(wire.data(1, now_slot(), [(1, 0)] * 2))
            return daemon.status()["inputs"][0]["received"]

        eventually(has_adopted)


def test_names_of_a_device_from_before_2005():
    block = (
        b"OLD".ljust(16)
        + struct.pack(">5H", 1, 0, 0, 0, 1)
        + b"WORD".ljust(16)
        + struct.pack(">4H", 0, 0, 1, 0)
    )
    raw = wire.frame(0x31, 1, struct.pack(">IH", 1_000_000, 1) + block + struct.pack(">h", 50))
    assert Codec().decode(raw).config.pmus[0].digitals[0].names[:2] == ("WORD", "")
