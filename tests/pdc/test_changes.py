"""A source or a setting changes, and no value may be read with the wrong configuration."""

import ssl
import struct
from dataclasses import replace

import pytest
import trustme

from c37118 import AnalogChannel, Codec, Config, ConfigFrame, DigitalWord, FrameType, PhasorChannel, PmuConfig
from pdcd.inputs.redundancy import same_meaning
from tests.support import wire
from tests.support.links import udp_socket
from tests.support.pdc import OUTPUT, all_ports, magnitudes, now_slot, ready, start, stats, table
from tests.support.processes import PATIENCE, command, eventually


def scaled(volts_per_count):
    return wire.cfg2(1, format=13, unit=round(volts_per_count * 1e5))


def counts(slot, count, stat=0):
    return wire.frame(1, 1, struct.pack(">HHhff", stat, count, 0, 50, 0), slot // 50, slot % 50 * 20_000)


def first_input(daemon):
    return daemon.status()["inputs"][0]


def next_measured(consumer):
    while (raw := consumer.read())[1] != 1 or stats(raw, 1)[0] & 0xC000:
        pass
    return magnitudes(raw, 1)[0]


def pushed(daemons, udp, port, more=""):
    daemon = start(daemons, f'url = "udp-push://127.0.0.1:{port}"\n{more}', pdc='state_dir = "s"')
    eventually(lambda: udp.sendto(scaled(1), ("127.0.0.1", port)) and first_input(daemon)["connected"])
    return daemon


@pytest.mark.parametrize(("before", "after"), [(0, 0x0400), (0x0400, 0)])
def test_a_spontaneous_source_is_not_read_past_an_edge_of_bit_10(daemons, tmp_path, before, after):
    port = wire.free_port()
    with udp_socket() as udp:
        daemon, first = pushed(daemons, udp, port), now_slot()
        eventually(lambda: list(tmp_path.glob("s/*.cfg")))
        changed = [counts(first + n, 23_000, after) for n in (1, 2, 3)]
        for frame in (counts(first, 230, before), scaled(1), *changed):
            udp.sendto(frame, ("127.0.0.1", port))
        eventually(lambda: first_input(daemon)["rejected"] == 2 and not list(tmp_path.glob("s/*.cfg")))
        assert first_input(daemon)["received"] == 1
        for frame in (scaled(0.01), counts(first + 4, 23_000, after)):
            udp.sendto(frame, ("127.0.0.1", port))
        eventually(lambda: first_input(daemon)["received"] == 2 and list(tmp_path.glob("s/*.cfg")))


def test_a_change_of_our_own_costs_a_spontaneous_receiver_nothing(daemons):
    url = f'url = "udp-push://127.0.0.1:{wire.free_port()}"\nid = 7\n'
    upper = start(daemons, url)
    eventually(lambda: "waiting" in first_input(upper)["problem"])
    with wire.Device(wire.cfg2(1)) as device:
        lower = start(daemons, table(device), rest=f"[[output]]\n{url}forward = 1\nconfig_interval_s = 3600")
        assert device.is_on.wait(PATIENCE)
        first = now_slot()
        for count, stat in enumerate((0, 0x0400, 0x0400, 0, 0), 1):
            device.send(wire.data(1, first + count, stat=stat))
            eventually(lambda count=count: first_input(upper)["received"] == count)
    assert first_input(lower)["rejected"] == first_input(upper)["rejected"] == 0


def test_a_rival_with_the_same_id_is_named_and_never_takes_over(daemons):
    port = wire.free_port()
    with udp_socket("127.0.0.2") as own, udp_socket("127.0.0.3") as rival:
        daemon, slots = pushed(daemons, own, port), iter(range(now_slot(), 2**62))

        def both_send():
            for udp in (own, rival, own):
                udp.sendto(counts(next(slots), 230), ("127.0.0.1", port))
            return "127.0.0.3" in first_input(daemon)["problem"]

        eventually(both_send)
        before = eventually(lambda: (entry := first_input(daemon))["state"] == "silent" and entry)
        rival.sendto(counts(next(slots), 11_000), ("127.0.0.1", port))
        eventually(lambda: first_input(daemon)["rejected"] > before["rejected"])
        assert first_input(daemon)["received"] == before["received"]


def test_a_device_that_is_slow_to_boot_is_not_read_with_its_old_configuration(daemons):
    with wire.Device(scaled(1)) as device:
        daemon = daemons.start("pdcd", f"[[input]]\n{table(device)}\ntimeout_s = 1\n{OUTPUT}")
        assert device.is_on.wait(PATIENCE)
        device.config = wire.cfg2(9)  # it answers nothing
        device.hang_up()
        daemon.wait_for_log("got no configuration for ID 1")
        assert not first_input(daemon)["stored_config"]


def test_a_corrected_config_file_is_read_on_sighup_and_outlives_a_stray_frame(daemons, tmp_path):
    (tmp_path / "a.cfg").write_bytes(scaled(1))
    port = wire.free_port()
    daemon = start(daemons, f'url = "udp-push://127.0.0.1:{port}"\nconfig_file = "a.cfg"\n#one')
    with udp_socket() as udp, wire.Consumer(daemon.port, 100) as consumer:
        consumer.start()
        (tmp_path / "a.cfg").write_bytes(scaled(0.01))
        daemon.reload("#one", "#two")

        def send():
            for frame in (counts(now_slot(), 23_000), wire.data(1, now_slot(), [(1, 0)] * 2)):
                udp.sendto(frame, ("127.0.0.1", port))
            return first_input(daemon)["received"] > 3

        eventually(send)
        assert next_measured(consumer) == 230


def test_an_idle_caller_does_not_keep_a_spontaneous_source_out(daemons):
    port = wire.free_port()
    entry = f'[[input]]\nurl = "tcp-push://127.0.0.1:{port}"\nspontaneous = true\ntimeout_s = 0.5\n'
    daemon = daemons.start("pdcd", entry + OUTPUT)
    eventually(lambda: "waiting" in first_input(daemon)["problem"])
    with wire.Consumer(port, 1) as idle, pytest.raises(ConnectionError):
        idle.read()


def test_of_two_flawed_copies_the_better_is_used_and_forwarded(daemons):
    with wire.Device(wire.cfg2(1)) as main, wire.Device(wire.cfg2(1)) as backup:
        rest = OUTPUT + '[[output]]\nurl = "127.0.0.1:0"\nid = 101\nforward = 1'
        daemon = start(daemons, f'url = ["{main.url}", "{backup.url}"]\ncfg3 = false', rest=rest)
        ports = all_ports(daemon, 2)
        with wire.Consumer(ports[0], 100) as aligned, wire.Consumer(ports[1], 101) as forwarded:
            aligned.start(), forwarded.start()
            ready(daemon, main, backup)
            first = now_slot()
            for count, (one, two) in enumerate([(0x0200, 0x8000), (0x8000, 0)], 1):
                main.send(wire.data(1, first + count, stat=one))
                eventually(lambda count=count: first_input(daemon)["received"] == count)
                backup.send(wire.data(1, first + count, stat=two))
                assert [stats(c.read(), 1) for c in (aligned, forwarded)] == [[min(one, two)]] * 2


def test_a_backup_that_returns_with_another_layout_is_not_believed(daemons):
    with wire.Device(wire.cfg2(1)) as main, wire.Device(wire.cfg2(1)) as backup:
        daemon = start(daemons, f'url = ["{main.url}", "{backup.url}"]\ncfg3 = false')
        eventually(lambda: main.is_on.is_set() and backup.is_on.is_set())
        backup.config = wire.cfg2(1, phasors=2)
        backup.hang_up()
        eventually(lambda: first_input(daemon)["connects"] == 3)
        main.send(wire.data(1, now_slot()))
        eventually(lambda: first_input(daemon)["received"] == 1)


def test_paths_disagree_if_any_name_does():
    def config(analogs, bit):
        channels = [AnalogChannel(name) for name in analogs]
        return Config(1, 50, [PmuConfig(1, "", [], analogs=channels, digitals=[DigitalWord([bit])])])

    assert same_meaning(config(["a name longer than 16"], "x"), config(["a name longer th"], "x"))
    assert not same_meaning(config(["MW", "MVAR"], "x"), config(["MVAR", "MW"], "x"))
    assert not same_meaning(config([], "x"), config([], "y"))


def test_a_changed_cfg2_overrules_a_cfg3_though_its_count_is_the_same():
    codec = Codec()
    cfg3 = Codec().encode(ConfigFrame(Codec().decode(scaled(1)).config, FrameType.CFG3))
    for raw in (cfg3, scaled(1), scaled(0.01)):
        codec.decode(raw)
    assert codec.decode(counts(0, 23_000)).pmus[0].phasors[0].magnitude == pytest.approx(230)


def test_during_the_notice_channels_are_found_by_identity(daemons):
    def cfg2(phasors, words):
        pmu = PmuConfig(1, "", [PhasorChannel("V")] * phasors, digitals=[DigitalWord([w]) for w in words])
        return Codec().encode(ConfigFrame(Config(1, 50, [pmu])))

    def data(slot, phasors, *words):
        body = wire.data(1, slot, [(1, 0)] * phasors)[14:-2] + struct.pack(">2H", *words)
        return wire.frame(1, 1, body, slot // 50, slot % 50 * 20_000)

    with wire.Device(cfg2(2, ["BREAKER", "ALARM"])) as device:
        daemon = start(daemons, table(device))
        with wire.Consumer(daemon.port, 100) as consumer:
            (codec := Codec()).decode(consumer.start())
            ready(daemon, device)
            device.send(data(first := now_slot(), 2, 1, 0))
            consumer.read()
            device.send(cfg2(3, ["ALARM", "BREAKER"]), data(first + 1, 3, 0, 1))
            block = codec.decode(consumer.read()).pmus[0]
    assert (block.stat, list(block.digitals)) == (0x4400, [1, 0])  # which V is which, nobody can say


def test_editing_an_input_does_not_change_the_output(daemons):
    with wire.Device(wire.cfg2(1)) as device:
        daemon = start(daemons, table(device))
        with wire.Consumer(daemon.port, 100) as consumer:
            consumer.start()
            ready(daemon, device)
            device.send(wire.data(1, first := now_slot()))
            consumer.read()
            daemon.reload("timeout_s = 30", "timeout_s = 31")
            eventually(
                lambda: daemon.status()["inputs"][0]["connected"] and device.commands.count(wire.OFF) > 1
            )
            device.send(wire.data(1, first + 1))
            assert stats(consumer.read(), 1) == [0]


def test_a_slower_input_is_interpolated_beside_a_fast_one(daemons):
    with wire.Device(wire.cfg2(1, rate=10)) as slow, wire.Device(wire.cfg2(2)) as fast:
        rest = OUTPUT + '[fill]\nmethod = "interpolate"'
        daemon = start(daemons, table(slow), table(fast), rest=rest)
        with wire.Consumer(daemon.port, 100) as consumer:
            consumer.start()
            ready(daemon, slow, fast)
            first = now_slot() // 5 * 5
            slow.send(wire.data(1, first, [(100, 0)]))
            fast.send(*(wire.data(2, first + n) for n in range(6)))
            received = consumer.take(1)
            slow.send(wire.data(1, first + 5, [(105, 0)]))
            received += consumer.take(5)
    assert [magnitudes(raw, 1)[0] for raw in received] == list(range(100, 106))


def test_what_cannot_work_is_reported(daemons):
    config = Codec().decode(wire.cfg2(1, rate=25)).config
    config = replace(config, pmus=[replace(config.pmus[0], analogs=[AnalogChannel("MW", scale=0.1)])])
    rest = OUTPUT + '[[output.pmu]]\nid = 60\n[[output]]\nurl = 0\nrate = 10\ndownsample = "filter"\n'
    with wire.Device(Codec().encode(ConfigFrame(config, FrameType.CFG3))) as device:
        daemon = start(daemons, table(device), rest=rest + "[[output]]\nurl = 0\nforward = 1")
        outputs = eventually(lambda: all(o["pmus"] for o in daemon.status()["outputs"]) and daemon.status())
    for output, words in zip(outputs["outputs"], ("block ID 60", "is slower", 'analog "MW"'), strict=True):
        assert words in output["problem"]


def test_an_authority_that_is_taken_away_is_no_longer_trusted(daemons, tmp_path):
    old, new = trustme.CA(), trustme.CA()
    old.cert_pem.write_to_path(tmp_path / "ca.pem")
    new.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "own.pem")
    port = wire.free_port()

    def ask(authority):
        new.configure_trust(context := ssl.create_default_context())
        authority.issue_cert("client.example").configure_cert(context)
        with (
            wire.Consumer(port, 1) as plain,
            context.wrap_socket(plain.socket.dup(), server_hostname="127.0.0.1") as secure,
            secure.makefile("rb") as file,
        ):
            secure.sendall(wire.command(1, wire.CFG2))
            return wire.read_frame(file)

    with wire.Device(wire.cfg2(1)) as device:
        rest = f'[[output]]\nurl = {port}\ntls = {{ ca = "ca.pem", cert = "own.pem" }}\n#one'
        daemon = start(daemons, table(device), rest=rest)
        assert daemon.port == port
        assert ask(old)[1] == 0x31
        new.cert_pem.write_to_path(tmp_path / "ca.pem")
        daemon.reload("#one", "#two")
        assert ask(new)[1] == 0x31
        with pytest.raises((ssl.SSLError, ConnectionError)):
            ask(old)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('url = 4712\nallow = ["127.0.0.9"]', "allow is for an input that listens"),
        ('url = 4712\n[[output]]\ntls = { cert = "c.pem", name = "x" }', "name is for the dialling end"),
        ('url = 4712\nspontaneous = true\ndata_url = "udp://127.0.0.1:4713"', "write udp-push"),
        ('url = "udp-push://0.0.0.0:4713"', "takes data from anyone"),
    ],
)
def test_a_guard_that_would_not_guard_is_named(tmp_path, text, words):
    (tmp_path / "s.toml").write_text(f"[[input]]\n{text}")
    result = command("pdcd", "check", "-c", tmp_path / "s.toml")
    assert words in result.stdout + result.stderr
