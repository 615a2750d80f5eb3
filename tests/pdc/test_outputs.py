"""Each output's shape, and how it follows its sources and a reload."""

import contextlib
import socket
import weakref

from c37118 import Codec, Format
from pdcd.outputs.aligned import AlignedOutput
from tests.support import wire
from tests.support.pdc import OUTPUT, all_ports, now_slot, ready, start, stats, table
from tests.support.processes import command, eventually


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
        # Before the other input is in.
        assert [raw[6:-2] for raw in forwarded.take(6)] == [raw[6:-2] for raw in sent]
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
        # Silence repeats "data on", so it is "data off" that shows a new connection.
        assert (one.commands[:3], one.commands.count(wire.OFF)) == ([wire.OFF, wire.CFG2, wire.ON], 1)


def test_pmud_reloads_its_outputs_and_nothing_else(daemons):
    pmud = daemons.pmud(7)
    with wire.Consumer(pmud.port, 7) as consumer:
        consumer.start()
        assert len(pmud.reload("[http]", '[[output]]\nurl = "udp://127.0.0.1:0"\n[http]')["outputs"]) == 2
        assert "[pmu] needs a restart" in " ".join(pmud.reload("id = 7", "id = 8")["problems"])
        assert consumer.take(100)[-1][5] == 7


def test_an_output_that_a_reload_removes_is_freed_without_waiting_for_the_garbage_collector():
    output = AlignedOutput(adapter=None, settings=None, leaps=None)
    feed = weakref.ref(output.feed)
    del output
    assert feed() is None
