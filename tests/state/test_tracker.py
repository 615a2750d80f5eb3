"""What is marked doubtful when meters, breakers and snapshots do not fit together."""

import copy

import numpy as np
import pytest

from pdcd.applications.state.mapping import Mapping
from pdcd.applications.state.networks import load_network
from pdcd.applications.state.scada import read_snapshots, write_snapshot
from pdcd.applications.state.tracker import Tracker
from pdcd.settings.state import StateSettings
from tests.support.networks import network, panda, pmu_channels, scada_set, voltages_of

SECOND, NOON = 10**9, 1_800_014_400 * 10**9


def tracker(grid, buses, **more):
    phasors = [
        {"channel": f"{bus}.{place}", "bus": bus}
        | ({"branch": grid.branches[grid.branch_of(place)]} if place != bus else {})
        for bus in buses
        for place in pmu_channels(grid, [bus]).places.tolist()
    ]
    mapping = Mapping(StateSettings.model_validate({"network": "any", "phasor": phasors} | more), grid)
    assert mapping.faults == []
    return Tracker(mapping, False), mapping


@pytest.mark.parametrize("silent", [1, 5, 6, 8])
def test_a_pmu_that_sends_zeros_makes_no_good_dead_bus(silent):
    grid, truth = network("case14"), voltages_of(panda("case14"))
    own, mapping = tracker(grid, [1, 5, 6, 8])
    is_alive = [not name.startswith(f"{silent}.") for name in mapping.names]
    estimate = own.estimate(0, grid.rows[mapping.channels.places] @ truth * is_alive, np.empty(0))
    is_good = mapping.stats(estimate, True) == 0x0200
    assert (is_good.any(), estimate.voltages[is_good]) == (True, pytest.approx(truth[is_good], abs=1e-6))


def test_a_snapshot_from_before_a_switching_is_doubtful_whenever_it_comes(tmp_path):
    grid, path = network("case14"), tmp_path / "scada.csv"
    everything = scada_set(grid)
    with path.open("w") as file:
        write_snapshot(
            file,
            everything,
            everything.values(voltages_of(panda("case14"))),
            np.full(len(everything), 1e-2),
            NOON,
        )
    own, mapping = tracker(
        grid, [], method="wls", scada=path, breaker=[{"channel": "1.B", "bus": 8, "to": 13}]
    )
    stats = [
        set(mapping.stats(own.estimate(NOON + n * SECOND, np.empty(0), np.array([closed])), True))
        for n, closed in enumerate([1, 0, 1])
    ]
    assert stats == [{0x0200}, {0x4200}, {0x4200}]


def test_joined_buses_and_a_line_with_two_open_switches(tmp_path):
    import pandapower as pp

    net = copy.deepcopy(panda("case14"))
    pp.create_switch(net, 2, pp.create_bus(net, 135), "b")
    for bus in (0, 1):
        pp.create_switch(net, bus, 0, "l", closed=False)
    pp.to_json(net, tmp_path / "net.json")
    grid = load_network(str(tmp_path / "net.json"))
    (tmp_path / "s.csv").write_text("kind,bus,value,sigma\np,2,-40,3\np,14,-50,4")
    (snapshot,) = read_snapshots(tmp_path / "s.csv", grid)
    assert (snapshot.values, snapshot.sigmas) == pytest.approx((-0.9, 0.05))
    own, mapping = tracker(grid, [0], breaker=[{"channel": "1.B", "bus": 0, "to": 1}])
    estimate = own.estimate(0, grid.rows[mapping.channels.places] @ np.ones(grid.size), np.array([1]))
    assert grid.buses_where(~np.isnan(estimate.voltages)) == [0, 4]
