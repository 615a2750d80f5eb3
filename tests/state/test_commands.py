"""The commands and the live daemon, against pandapower's power flow."""

import copy
import csv
import io

import numpy as np
import pytest

from c37118 import Codec
from pdcd.applications.state.scada import read_snapshots
from pdcd.applications.state.scada_watch import ScadaFile
from tests.support import wire
from tests.support.networks import network, panda, simulating, solved, voltages_of
from tests.support.pdc import answer
from tests.support.processes import command, eventually


def test_placing_and_searching(tmp_path):
    buses, net = answer("place", "case14", "--json")["buses"], panda("case14")
    links = [*net.line[["from_bus", "to_bus"]].to_numpy(), *net.trafo[["hv_bus", "lv_bus"]].to_numpy()]
    assert (len(buses), {bus for link in links if set(link) & set(buses) for bus in link}) == (
        4,
        set(range(14)),
    )
    order = answer("place", "case33bw", "--json", "--plot", tmp_path / "curve.svg")
    assert (order["buses"][:2], "predicted" in (tmp_path / "curve.svg").read_text()) == ([29, 16], True)
    answer("sensitivity", "case33bw", "--restarts", 2, "-o", tmp_path / "best.csv")
    judged = answer("sensitivity", "case33bw", "--measurements", tmp_path / "best.csv", "--json")
    assert (len(judged["measurements"]), 0.5 < judged["average"] < 0.913) == (65, True)


def test_check_names_each_wrong_mapping_and_the_blind_buses(tmp_path):
    def check(*entries):
        tables = "".join(f"[[state.phasor]]\n{entry}\n" for entry in entries)
        (tmp_path / "s.toml").write_text(f'[[input]]\nurl = 4712\n[state]\nnetwork = "case14"\n{tables}')
        return command("pdcd", "check", "-c", tmp_path / "s.toml")

    done = check('channel = "1.V"\nbus = 14', 'channel = "1.I"\nbus = 0\nto = 2', 'channel = "1.v"\nbus = 0')
    assert done.returncode == 2
    for words in (
        'no. 1, "1.V": there is no bus 14',
        'no. 2, "1.I": bus 0 has no branch to bus 2',
        "mapped twice",
    ):
        assert words in done.stderr
    done = check('channel = "1.V"\nbus = 0', 'channel = "1.I"\nbus = 0\nto = 4')
    assert (done.returncode, "12 buses stay unobservable: 1, 2, 3, 5," in done.stderr) == (0, True)


def scada_text(net):
    lines = [
        "kind,bus,to,value",
        *(f"v,{bus},,{size * net.bus.vn_kv[bus]}" for bus, size in net.res_bus.vm_pu.items()),
    ]
    for kind, unit in (("p", "mw"), ("q", "mvar")):
        lines += [f"{kind},{bus},,{-power}" for bus, power in net.res_bus[f"{kind}_{unit}"].items()]
    return "\n".join(
        [*lines, f"p,0,1,{net.res_line.p_from_mw[0]}", f"i,0,1,{1e3 * net.res_line.i_from_ka[0]}", ""]
    )


def states(folder, settings, *arguments):
    (folder / "s.toml").write_text(f'[state]\nnetwork = "case33bw"\n{settings}')
    rows = list(csv.DictReader(io.StringIO(answer("state", *arguments, "-c", folder / "s.toml"))))
    stats, sizes, angles = (
        np.array([[float(row[f"bus{bus}.{part}"] or "nan") for bus in range(33)] for row in rows])
        for part in ("stat", "mag", "ang")
    )
    return stats, sizes * np.exp(1j * np.radians(angles)) / (12_660 / np.sqrt(3)), rows


def test_scada_alone(tmp_path):
    (tmp_path / "scada.csv").write_text(scada_text(panda("case33bw")))
    stats, voltages, _ = states(tmp_path, 'method = "wls"\nscada = "scada.csv"')
    assert (set(stats[0]), voltages[0]) == ({0x2200}, pytest.approx(voltages_of(panda("case33bw")), abs=1e-6))


def test_a_scada_table_as_spreadsheets_save_it_and_as_it_changes(tmp_path, monkeypatch):
    grid, path, text = network("case33bw"), tmp_path / "scada.csv", scada_text(panda("case33bw"))
    path.write_text(text)
    (clean,) = read_snapshots(path, grid)
    path.write_text(
        "Messwerte Süd\n\n" + text.upper().replace(",", ";").replace(".", ",") + ";;;\n",
        "utf-16",
        newline="\r\n",
    )
    assert read_snapshots(path, grid)[0].values == pytest.approx(clean.values)
    for line, words in (
        ("p,3,9,1", "no branch"),
        ("p,3,,1,5", "more cells"),
        ("pw,3,,1", "no kind"),
    ):
        path.write_text(text + line)
        with pytest.raises(ValueError, match=f"line 103: .*{words}"):
            read_snapshots(path, grid)
    for table, words in (
        ("kind,bus,value\nv,3,0.99", "v is in kV"),
        ("kind,bus,value\nv,3,7.3", "between phases"),
        ("time,validated,kind,bus,value\n2026-01-31 12:00:00,no,p,3,1", 'column "validated" is none of'),
        ("time,utc_offset,kind,bus,value\n2026-01-31 12:00:00,1,p,3,1", 'column "utc_offset" is none of'),
        ("kind,bus,value,unit\np,3,90,kW", 'column "unit" is none of'),
        (
            "Time (UTC+1),kind,bus,value\n2026-01-31 12:00:00,p,3,1",
            'its times are "UTC\\+1"; save them in UTC$',
        ),
    ):
        path.write_text(table)
        with pytest.raises(ValueError, match=words):
            read_snapshots(path, grid)
    path.write_text(
        "Notes,Time (UTC),kind,bus,value\n2020-01-01,2026-01-31 12:00:00,p,3,1\n,2026-01-31 12:00:10,p,3,2"
    )
    assert [own.time_ns % 60_000_000_000 for own in read_snapshots(path, grid)] == [0, 10**10]
    monkeypatch.setattr("pdcd.applications.state.scada_watch._POLL_INTERVAL", 0)
    path.write_text(text)
    watched = ScadaFile(path, grid, True)
    assert watched.at(10**18) is None  # it may still be growing
    first = watched.at(10**18)
    path.write_text("kind,bus\nv,99")
    assert (watched.at(10**18) is watched.at(10**18) is first, "no bus 99" in watched.problem) == (True, True)


def recording(path, nets, buses, lines=(), words=None):
    """A row for each solved network, turning off nominal; with each line's current at its first end."""
    with path.open("w") as file:
        for number, net in enumerate(nets):
            volts = voltages_of(net) * 12_660 / np.sqrt(3) * np.exp(0.7j * number)
            powers = (net.res_line.p_from_mw + 1j * net.res_line.q_from_mvar).to_numpy() * 1e6 / 3
            phasors = {f"{bus + 1}.V": volts[bus] for bus in buses}
            for line, bus in net.line.from_bus[list(lines)].items():
                phasors[f"{bus + 1}.I{line}"] = np.conj(powers[line] / volts[bus])
            row = {"time": number / 10} | {f"{bus + 1}.freq": 50.1 for bus in buses}
            for name, phasor in phasors.items():
                row |= {f"{name}.mag": abs(phasor), f"{name}.ang": np.angle(phasor, deg=True)}
            row |= {f"{buses[0] + 1}.digital1": words[number]} if words else {}
            file.writelines(
                ",".join(map(str, cells)) + "\n" for cells in ([row] * (not number) + [row.values()])
            )
    return np.array([voltages_of(net) * np.exp(0.7j * number) for number, net in enumerate(nets)])


def mapped(buses):
    return "".join(f'[[state.phasor]]\nchannel = "{bus + 1}.V"\nbus = {bus}\n' for bus in buses)


def test_a_breaker_brings_a_tie_line_in(tmp_path):
    radial, meshed = panda("case33bw"), copy.deepcopy(panda("case33bw"))
    meshed.line.loc[32, "in_service"] = True  # from 20 to 7
    truth = recording(tmp_path / "r.csv", [radial, solved(meshed), radial], [20], [32], [1, 5, 1])
    settings = mapped([20]) + '[[state.phasor]]\nchannel = "21.I32"\nbus = 20\nto = 7\n'
    settings += '[[state.breaker]]\nchannel = "21.digital1.2"\nbus = 20\nto = 7\n'
    stats, voltages, _ = states(tmp_path, settings, tmp_path / "r.csv")
    assert [list(np.flatnonzero(row == 0x0200)) for row in stats] == [[20], [7, 20], [20]]
    assert (np.isnan(voltages) == (stats == 0x8200)).all()
    assert voltages[1, 7] == pytest.approx(truth[1, 7], abs=1e-6)


@pytest.mark.parametrize(("method", "within"), [("bayesian", 0.004), ("hybrid", 0.004)])
def test_a_feeder_with_three_pmus(tmp_path, method, within):
    net = copy.deepcopy(panda("case33bw"))
    net.load["scaling"], net.ext_grid["vm_pu"] = 0.8, 1.03
    truth = recording(tmp_path / "r.csv", [solved(net)] * 5, [0, 16, 29])
    (tmp_path / "scada.csv").write_text(scada_text(net))
    settings = f'method = "{method}"\n' + 'scada = "scada.csv"\n' * (method == "hybrid") + mapped([0, 16, 29])
    stats, voltages, _ = states(tmp_path, settings, tmp_path / "r.csv")
    assert (set(stats.ravel()), voltages) == ({0x0200}, pytest.approx(truth, abs=within))


def test_case118_live(daemons, tmp_path):
    net, buses = panda("case118"), answer("place", "case118", "--json")["buses"]
    links = [*net.line[["from_bus", "to_bus"]].to_numpy(), *net.trafo[["hv_bus", "lv_bus"]].to_numpy()]
    lost, spoiled = buses[8], 11
    blind = set(range(118)) - {bus for link in links if set(link) & (set(buses) - {lost}) for bus in link}
    faults = [
        f"--{kind}={bus}@{start + n}-{start + n + 2}"
        for start in range(0, 300, 9)
        for kind, bus, n in (("spoil", spoiled, 0), ("lose", lost, 4))
    ]
    with simulating(tmp_path, "case118", "--swing", 0, *faults) as settings:
        daemon = daemons.start("pdcd", settings.replace("rate = 60", "rate = 60\nwait_ms = 900"))
        eventually(
            lambda: (s := daemon.status()["analytics"])["ok"] and s["slots"] > 120 and s["lag_seconds"] < 0.1
        )
        with wire.Consumer(daemon.port, 100) as consumer:
            (codec := Codec()).decode(consumer.start())
            frames = [codec.decode(raw) for raw in consumer.take(600)]
        name = f'"{buses.index(spoiled) + 1}.V"'
        daemon.wait_for_log(f"bad data: {name} is left out")
        daemon.wait_for_log(f"unobservable buses: {', '.join(map(str, sorted(blind)))} ")
        assert f"\npdcd_state_bad_data_frames_total{{channel={name}}}" in daemon.get("/metrics")[1]
    truth, seen = voltages_of(net) * net.bus.vn_kv.to_numpy() * 1e3 / np.sqrt(3), []
    for frame in frames:
        stats, found = zip(
            *((b.stat, b.phasors[0][0] * np.exp(1j * b.phasors[0][1])) for b in frame.pmus[32:]), strict=True
        )
        ratios = np.array(found) / truth / np.exp(2j * np.pi * (frame.time_ns % (50 * 10**9)) / 50e9)
        assert (np.abs(ratios - 1)[np.array(stats) == 0x0200] < 0.02).all()
        seen.append(set(np.flatnonzero(np.array(stats) != 0x0200)))
    assert set(np.diff([frame.time_ns for frame in frames]).round(-5)) == {16_700_000}
    assert (seen.count(set()) > 200, seen.count(blind) > 50) == (True, True)
    assert seen.count(set()) + seen.count(blind) >= 0.9 * len(frames)  # a busy machine may make some late


def test_the_hybrid_live_with_moving_loads(daemons, tmp_path):
    with simulating(
        tmp_path, "case14", "--bus", "1,8", "--rate", 30, "--scada", tmp_path / "scada.csv"
    ) as settings:
        daemon = daemons.start("pdcd", settings)

        def is_whole():
            state = daemon.status()["analytics"].get("state") or {}
            return {bus["stat"] for bus in state.get("voltages", ())} == {0x0200}

        eventually(is_whole)
        status = daemon.reload('"case14"', '"case41"')
        assert (status["reloads_failed"], "the nearest case" in status["problems"][0]) == (1, True)
        eventually(is_whole)
