"""Real pdcd processes and real NATS servers."""

import asyncio
import json
import ssl
import struct
from unittest import mock

import numpy as np
import pytest
import trustme

from c37118.config_bytes import parse_config
from pdcd.protocols.nats.connection import Broker
from pdcd.protocols.nats.output import NatsOutput
from pdcd.protocols.nats.settings import NatsOutputSettings
from pdcd.settings import NatsSettings
from tests.support import pdc, wire
from tests.support.archives import frames, size_at
from tests.support.broker import Cluster
from tests.support.fleet import fleet
from tests.support.processes import PATIENCE, command, eventually


def publishing(daemons, cluster, devices, subject, nats="", output=""):
    rest = f'[[output]]\nsubject = "{subject}"\nid = 50\n{output}\n{cluster.table}{nats}\n'
    return pdc.start(daemons, *map(pdc.table, devices), rest=rest)


def output_of(daemon):
    return daemon.status()["outputs"][0]


def wait_for_more(daemon, count):
    before = output_of(daemon)["sent"]
    eventually(lambda: output_of(daemon)["sent"] >= before + count and output_of(daemon)["spooled"] < 10)


def assert_every_slot_once(messages, id):
    slots = [wire.slot_of(message.data) for message in messages]
    assert set(np.diff(slots)) == {1}
    assert [struct.unpack_from(">f", message.data, 16)[0] for message in messages] == [
        size_at(id, s) for s in slots
    ]
    return slots


def test_shards_and_a_joiner_survive_the_leaders_death(daemons, tmp_path):
    with Cluster(tmp_path, 3) as cluster, fleet(4) as (devices, _):
        cluster.start()
        shards = [
            publishing(daemons, cluster, own, name)
            for own, name in ((devices[:2], "north"), (devices[2:], "south"))
        ]
        for shard in shards:
            wait_for_more(shard, 10)
        inputs = "".join(
            f'[[input]]\nsubject = "{name}"\nid = 50\ntimeout_s = 30\n' for name in ("north", "south")
        )
        joiner = daemons.start("pdcd", f"[pdc]\nwait_ms = 30000\n{inputs}{pdc.OUTPUT}{cluster.table}")
        eventually(lambda: output_of(joiner)["pmus"] == [1, 2, 3, 4] and joiner.status()["slots"] > 25)
        with wire.Consumer(joiner.port, 100) as consumer:
            consumer.start()
            taken = consumer.take(25)
            leader = cluster.ask(lambda jetstream: jetstream.stream_info("SYNCHROD")).cluster.leader
            cluster.kill(int(leader[1:]))
            killed = pdc.now_slot()
            while wire.slot_of(taken[-1]) < killed + 50:
                taken += consumer.take(1)
            taken += consumer.take(50)
        slots = [wire.slot_of(raw) for raw in taken]
        assert set(np.diff(slots)) == {1}
        assert [pdc.magnitudes(raw, 4) for raw in taken] == [
            [size_at(id, slot) for id in (1, 2, 3, 4)] for slot in slots
        ]
        for name, id in (("north", 1), ("south", 3)):
            assert set(slots) <= set(
                assert_every_slot_once(cluster.messages(f"synchrod.{name}.data")[25:], id)
            )


def test_it_spools_while_the_broker_is_away_and_catches_up(daemons, tmp_path):
    with Cluster(tmp_path) as cluster, fleet(1) as (devices, _):
        daemon = publishing(daemons, cluster, devices, "north")
        for _ in range(2):
            eventually(lambda: output_of(daemon)["spooled"] > 30)
            assert "the broker is away" in daemon.status()["problems"][0]
            assert "\npdcd_broker_connected 0.0\n" in daemon.get("/metrics")[1]
            cluster.start()
            wait_for_more(daemon, 40)
            assert (daemon.status()["problems"], output_of(daemon)["dropped"]) == ([], 0)
            assert len(assert_every_slot_once(cluster.messages("synchrod.north.data"), 1)) >= 40
            cluster.kill(0)


def test_the_spool_has_a_bound(daemons, tmp_path):
    with Cluster(tmp_path) as cluster, fleet(1) as (devices, _):
        daemon = publishing(daemons, cluster, devices, "north", nats="spool_mb = 0.005")
        assert eventually(lambda: (found := output_of(daemon))["dropped"] > 10 and found)["spooled"] <= 12
        cluster.start()
        wait_for_more(daemon, 20)
        (config,) = {message.data for message in cluster.messages("synchrod.north.config.*")}
        assert config[:2] == b"\xaa\x31"


def test_a_redundant_concentrator_makes_no_duplicates(daemons, tmp_path):
    with Cluster(tmp_path) as cluster, fleet(1) as (first, _), fleet(1) as (second, _):
        cluster.start()
        pair = [publishing(daemons, cluster, devices, "north") for devices in (first, second)]
        eventually(lambda: sum(output_of(daemon)["duplicates"] for daemon in pair) > 25)
        pair[0].process.kill()
        wait_for_more(pair[1], 25)
        messages = sorted(
            cluster.messages("synchrod.north.data"), key=lambda message: wire.slot_of(message.data)
        )
        assert len(assert_every_slot_once(messages, 1)) > 50


def test_json_behind_a_password_and_tls(daemons, tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "server.pem")
    guard = 'authorization { user: pdc, password: "s3cret" }\n'
    guard += f'tls {{ cert_file: "{tmp_path}/server.pem", key_file: "{tmp_path}/server.pem" }}'
    (tmp_path / "password").write_text("wrong\n")
    login = 'user = "pdc"\npassword_file = "password"\ntls = { ca = "ca.pem" }'
    with Cluster(tmp_path, extra=guard) as cluster, fleet(1) as (devices, _):
        cluster.start()
        refused = publishing(daemons, cluster, devices, "north", login, 'encoding = "json"')
        eventually(lambda: "authorization violation" in " ".join(refused.status()["problems"]).lower())
        refused.stop()
        (tmp_path / "password").write_text("s3cret\r\n")
        daemon = publishing(daemons, cluster, devices, "north", login, 'encoding = "json"')
        wait_for_more(daemon, 5)
        options = {
            "user": "pdc",
            "password": "s3cret",
            "tls": ssl.create_default_context(cafile=tmp_path / "ca.pem"),
        }
        config, message = cluster.messages("synchrod.north.>", **options)[:2]
    assert config.subject == f"synchrod.north.config.{message.headers['Synchrod-Config']}"
    assert json.loads(config.data)["pmus"][0]["phasors"] == [{"name": "V0", "unit": "V"}]
    record = json.loads(message.data)
    slot = round(np.datetime64(record["time"][:-1]).astype(int) / 20_000)
    assert message.headers["Nats-Msg-Id"] == f"synchrod.north.data/{record['time']}"
    assert (record["id"], record["pmus"][0]["phasors"][0]["mag"]) == (50, size_at(1, slot))
    assert "s3cret" not in daemon.log


def test_an_input_follows_a_new_layout_and_tells_what_is_wrong(daemons, tmp_path):
    with Cluster(tmp_path) as cluster, wire.Device(wire.cfg2(7)) as device:
        cluster.start()
        shard = publishing(daemons, cluster, [device], "north", output='forward = "7"')
        inputs = '[[input]]\nsubject = "north"\nid = {}\ntimeout_s = 30\n'
        joiner = daemons.start(
            "pdcd", f'{inputs.format(50)}{inputs.format(51)}{pdc.OUTPUT}forward = "50"\n{cluster.table}'
        )
        pdc.ready(shard, device)

        def feed(phasors):
            device.send(frames(7, [pdc.now_slot()], phasors))
            return joiner.status()["inputs"]

        eventually(lambda: (found := feed(1))[0]["received"] and "frames with ID 50" in found[1]["problem"])
        with wire.Consumer(joiner.port, 100) as consumer:
            narrow = consumer.start()
            device.config = wire.cfg2(7, phasors=2)
            eventually(lambda: feed(2) and joiner.log.count("carries PMU 7") == 2)
            while (raw := consumer.read())[1] >> 4 == 0:
                assert len(raw) == 34
            assert (len(raw) - len(narrow), len(consumer.read())) == (20, 42)


async def consumers_of(jetstream):
    return [info.name for info in await jetstream.consumers_info("SYNCHROD")]


@pytest.mark.parametrize("lost", ["consumer", "stream"])
def test_an_input_that_loses_its_place_takes_all_that_is_new_and_nothing_old(daemons, tmp_path, lost):
    with Cluster(tmp_path) as cluster, wire.Device(wire.cfg2(7)) as device:
        cluster.start()
        shard = publishing(daemons, cluster, [device], "north", output='forward = "7"')
        pdc.ready(shard, device)
        first = pdc.now_slot()
        device.send(frames(7, range(first, first + 100)))
        eventually(lambda: output_of(shard)["sent"] == 100)
        joiner = daemons.start("pdcd", f'[[input]]\nsubject = "north"\nid = 50\n{pdc.OUTPUT}{cluster.table}')
        (consumer,) = eventually(lambda: cluster.ask(consumers_of))

        def received_after(slots, expected):
            device.send(frames(7, slots))
            return eventually(
                lambda: (count := joiner.status()["inputs"][0]["received"]) >= expected and count
            )

        if lost == "consumer":  # before its first message
            cluster.ask(lambda jetstream: jetstream.delete_consumer("SYNCHROD", consumer))
        assert received_after(range(first + 100, first + 110), 10) == 10
        if lost == "stream":
            cluster.ask(lambda jetstream: jetstream.delete_stream("SYNCHROD"))
        assert received_after(range(first + 110, first + 120), 20) == 20


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ('[[input]]\nurl = "nats://127.0.0.1"', 'write subject = "NAME"'),
        ('[[input]]\nurl = "nats://127.0.0.1"\nport = 4222', 'write subject = "NAME"'),
        ('[[input]]\nsubject = "a.*"', "one word"),
        ('[[input]]\nsubject = "a"\nurl = "127.0.0.1"', "takes no url"),
        ('[[input]]\nsubject = "a"\n[[output]]\nsubject = "a"', "both an input and an output"),
        ('[[input]]\nsubject = "a"\n[[output]]\nencoding = "json"', "for an output with a subject"),
        ('[[input]]\nsubject = "a"\n[nats]\nservers = "nats://u:p@127.0.0.1"', "takes no password"),
    ],
)
def test_wrong_settings(tmp_path, settings, cause):
    (tmp_path / "a.toml").write_text(settings)
    done = command("pdcd", "check", "-c", tmp_path / "a.toml")
    assert (done.returncode, cause in done.stderr) == (2, True), done.stderr


def test_tls_never_falls_back_and_an_oversized_message_harms_only_its_own_output(daemons, tmp_path):
    trustme.CA().cert_pem.write_to_path(tmp_path / "ca.pem")
    with Cluster(tmp_path, extra="max_payload: 1024") as cluster, fleet(2, phasors=40) as (devices, _):
        cluster.start()
        guarded = publishing(daemons, cluster, devices[:1], "secret", 'tls = { ca = "ca.pem" }')
        small = '[[output]]\nsubject = "small"\nchannels = ["V0"]'
        daemon = publishing(daemons, cluster, devices[1:], "large", output=small)
        eventually(lambda: daemon.status()["outputs"][1]["sent"] > 50 and output_of(guarded)["spooled"] > 50)
        assert "max_payload is 1024" in output_of(daemon)["problem"]
        assert (output_of(guarded)["sent"], guarded.status()["broker"]["connected"]) == (0, False)


def test_frames_that_were_ahead_or_looped_do_not_displace_others_even_across_a_restart(tmp_path):
    with Cluster(tmp_path) as cluster:
        cluster.start()
        first = pdc.now_slot() + 100
        slots = range(first, first + 10)

        async def publish(laps, host_slot):
            broker = Broker(NatsSettings(servers=cluster.urls))
            broker.start()
            with mock.patch("time.time_ns", return_value=host_slot * 20_000_000):
                output = NatsOutput(NatsOutputSettings(subject="north"), broker)
                output.configure_frames(parse_config(wire.cfg2(7), 7))
                for slot in [*slots] * laps:
                    for _copy in range(2):
                        output.send_frame(frames(7, [slot]))
            async with asyncio.timeout(PATIENCE):
                while len(output.spool):
                    await asyncio.sleep(0.01)
            await output.spool.close()
            await broker.close()

        asyncio.run(publish(1, host_slot=first - 400))
        for _partner in range(2):
            asyncio.run(publish(2, host_slot=first + 10))
        messages = cluster.messages("synchrod.north.data")
    assert [wire.slot_of(message.data) for message in messages] == [*slots] * 3
    assert all(message.headers["Nats-Msg-Id"].endswith("Z") for message in messages[10:20])


def small_store(folder, size=1):
    cluster = Cluster(folder, size)
    for path in folder.glob("nats-*.conf"):
        path.write_text(path.read_text().replace("jetstream {", "jetstream { max_file_store: 262144,"))
    return cluster


def stream_info(cluster):
    return cluster.ask(lambda jetstream: jetstream.stream_info("SYNCHROD"))


@pytest.mark.parametrize(
    ("nodes", "setting", "max_bytes"),
    [(1, "", 196_608), (3, "", 196_608), (1, "max_size_gb = 1e-4", 100_000)],
)
def test_a_stream_that_it_creates_drops_old_messages_to_fit(daemons, tmp_path, nodes, setting, max_bytes):
    with small_store(tmp_path, nodes) as cluster, fleet(1, phasors=400) as (devices, _):
        cluster.start()
        daemon = publishing(daemons, cluster, devices, "north", setting, '[[output]]\nsubject = "south"')
        wait_for_more(daemon, 100)
        info = stream_info(cluster)
        assert (info.config.max_bytes, info.state.first_seq > 1) == (max_bytes, True)
        assert (output_of(daemon)["problem"], output_of(daemon)["dropped"]) == ("", 0)


def test_a_full_store_is_told_in_the_servers_words(daemons, tmp_path):
    with small_store(tmp_path) as cluster, fleet(1, phasors=400) as (devices, _):
        cluster.start()
        cluster.ask(lambda jetstream: jetstream.add_stream(name="SYNCHROD", subjects=["synchrod.>"]))
        daemon = publishing(daemons, cluster, devices, "north")
        daemon.wait_for_log("insufficient resources")
        eventually(lambda: "insufficient resources" in " ".join(daemon.status()["problems"]))
        eventually(lambda: "\npdcd_subjects_failing 1.0\n" in daemon.get("/metrics")[1])
        assert "is off" not in daemon.log
        cluster.ask(lambda jetstream: jetstream.delete_stream("SYNCHROD"))
        wait_for_more(daemon, 20)
        assert "\npdcd_subjects_failing 0.0\n" in daemon.get("/metrics")[1]
