"""What the daemons send of a device's names, and what they say of where UDP data goes."""

import re
import socket
import subprocess
import sys

from c37118 import Codec, Config, ConfigFrame, PhasorChannel, PmuConfig
from pdcd.inputs.redundancy import same_meaning
from tests.protocol.test_names import NAMES, device_cfg2
from tests.support import pdc, wire
from tests.support.processes import PATIENCE, command, eventually


def test_8_bit_names_pass_through_outputs_the_archive_and_a_replay(daemons, tmp_path):
    names = [*NAMES["cp1251"][:3], *NAMES["short"][:2]]
    padded = b"".join(name.ljust(16) for name in names)

    def check(port, id):
        with wire.Consumer(port, id) as consumer:
            config = consumer.start()
        assert config.count(3 * padded) == 5
        assert all(name.ljust(16) + n.to_bytes(2) in config for n, name in enumerate(names, 1))

    with wire.Device(device_cfg2(names)) as device:
        rest = f'{pdc.OUTPUT}[[output]]\nurl = "127.0.0.1:0"\nid = 101\nforward = 7\n'
        daemon = pdc.start(daemons, pdc.table(device), rest=f'{rest}[archive]\npath = "{tmp_path}/archive"\n')
        pdc.ready(daemon, device)
        for port, id in zip(pdc.all_ports(daemon, 2), (100, 101), strict=True):
            check(port, id)
        device.send(wire.frame(0x01, 7, bytes(5 * 72), pdc.now_slot() // 50))
        eventually(lambda: daemon.status()["archive"]["written"])
        daemon.stop()
    arguments = ["replay", tmp_path / "archive", "--url", "127.0.0.1:0", "--id", "9", "--loop"]
    with subprocess.Popen(
        [sys.executable, "-m", "pdcd", *arguments], stderr=subprocess.PIPE, text=True
    ) as replay:
        try:
            check(next(int(m[1]) for line in replay.stderr if (m := re.search(r"on tcp:\S+:(\d+)", line))), 9)
        finally:
            replay.terminate()


def test_status_shows_where_udp_data_goes(daemons):
    with wire.Device(wire.cfg2(7)) as device, socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind(("127.0.0.1", 0))
        udp.settimeout(PATIENCE)
        port = udp.getsockname()[1]
        ours, group = f"udp://127.0.0.1:{port}", f"udp://239.255.0.1:{port}"
        links = [
            'url = "udp://127.0.0.1:0"',
            'url = "127.0.0.1:0"',
            f'url = "127.0.0.1:0"\ndata_url = "{ours}"',
            f'url = "udp-push://127.0.0.1:{port}"',
            f'url = "udp-push://239.255.0.1:{port}"',
        ]
        rest = "".join(f"[[output]]\n{link}\nid = {id}\n" for id, link in enumerate(links, 100))
        daemon = pdc.start(daemons, pdc.table(device), rest=rest)
        outputs = daemon.status()["outputs"]
        assert [output["data_to"] for output in outputs] == [[], [], [ours], [ours], [group]]
        udp.sendto(wire.command(100, wire.ON), ("127.0.0.1", int(outputs[0]["url"].rpartition(":")[2])))
        eventually(lambda: daemon.status()["outputs"][0]["data_to"] == [ours])


def test_pmud_shows_where_udp_data_goes(daemons, tmp_path):
    data_url = f"udp://127.0.0.1:{wire.free_port()}"
    settings = (
        '[pmu]\nid = 7\n[source]\nkind = "simulator"\n[clock]\nkind = "simulated"\n'
        f'[[output]]\nurl = "127.0.0.1:0"\ndata_url = "{data_url}"\n'
    )
    (tmp_path / "checked.toml").write_text(settings)
    assert f"data by {data_url}" in command("pmud", "check", "-c", tmp_path / "checked.toml").stdout
    assert daemons.start("pmud", settings).status()["outputs"][0]["data_to"] == [data_url]


def test_a_path_with_shortened_names_agrees_with_one_that_has_them_whole():
    phasors = [PhasorChannel(f"North busbar voltage {phase}") for phase in "ABC"]
    whole = Config(7, 50, [PmuConfig(7, "", phasors)])
    assert same_meaning(Codec().decode(Codec().encode(ConfigFrame(whole))).config, whole)
