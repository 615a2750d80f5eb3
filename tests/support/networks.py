"""Networks with a truth that is not ours: pandapower's power flow, or the figures of a paper."""

import subprocess
import sys
import warnings
from contextlib import contextmanager
from functools import cache

import numpy as np

from pdcd.applications.state.bad_data import Limits
from pdcd.applications.state.linear import SIGMA_PER_TVE, Channels, LinearEstimator
from pdcd.applications.state.measurements import Measurements, Part
from pdcd.applications.state.networks import load_network, matpower

network = cache(load_network)


def solved(net):
    import pandapower

    with warnings.catch_warnings(action="ignore"):
        pandapower.runpp(net, numba=False, tolerance_mva=1e-9, calculate_voltage_angles=True)
    return net


@cache
def panda(name):
    import pandapower.networks

    with warnings.catch_warnings(action="ignore"):
        return solved(getattr(pandapower.networks, name)())


def voltages_of(net):
    return (net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))).to_numpy()


def from_tables(kv, branches, loads=()):
    """Each branch is its two buses, impedance and shunt; each load is in MVA. All is per unit of 1 MVA."""
    count = max(max(branch[:2]) for branch in branches)
    loads = [*loads, *[0j] * (count - len(loads))]
    buses = [[n, 1 + 2 * (n == 1), s.real, s.imag, 0, 0, 1, 1, 0, kv] for n, s in enumerate(loads, 1)]
    lines = [[a, b, z.real, z.imag, shunt, 0, 0, 0, 0, 0, 1] for a, b, z, shunt in branches]
    return matpower.build(
        "test", 1, {"bus": np.array(buses), "gen": np.empty((0, 8)), "branch": np.array(lines)}
    )


def rural_feeder():
    """The 15 buses of Das, Kothari and Kalam (1995), as Barchi (2015) uses them."""
    starts, ends = (
        [1, 2, 3, 4, 2, 9, 2, 6, 6, 3, 11, 12, 4, 4],
        [2, 3, 4, 5, 9, 10, 6, 7, 8, 11, 12, 13, 14, 15],
    )
    r = [13531, 11702, 8411, 15235, 20132, 16867, 25573, 10882, 12514, 17955, 24485, 20132, 22308, 11970]
    x = [13235, 11446, 8227, 10276, 13579, 11377, 17249, 7340, 8441, 12111, 16515, 13579, 15047, 8074]
    ohms, (small, medium, large) = (
        (np.array(r) + 1j * np.array(x)) / 1e4,
        (0.0441 + 0.0447j, 0.07 + 0.071j, 0.14 + 0.142j),
    )
    loads = [
        0j,
        small,
        medium,
        large,
        small,
        large,
        large,
        medium,
        medium,
        small,
        large,
        medium,
        small,
        medium,
        large,
    ]
    return from_tables(11, [(a, b, z / 121, 0) for a, b, z in zip(starts, ends, ohms, strict=True)], loads)


def finnmark():
    """The network of Karlsen (2016), and its voltages."""
    ends = [(1, 2), (1, 3), (2, 4), (3, 4), (4, 5), (5, 7), (5, 6), (6, 7), (7, 8), (8, 9), (9, 10)]
    r = [0.22669, 0.19224, 0.25195, 0.37478, 0.49047, 0.56704, 0.39337, 0.0871, 0.300256, 0.353396, 0.316168]
    x = [1.3055, 0.7807, 1.30183, 1.52958, 2.01225, 1.9329, 1.61331, 0.35686, 0.786273, 0.925427, 0.82794]
    b = np.array([5260, 2570, 2720, 4080, 4040, 3750, 3240, 710, 1505, 1771, 1584]) / 1e6
    sizes = [1.0521, 1.0489, 1.0568, 1.0454, 1.05, 1.0394, 1.0381, 1.0425, 1.0471, 1.0508]
    angles = [74.2, 72.1, 74.96, 73.93, 78.4, 78.04, 78.17, 79.45, 81.02, 82.5]
    branches = [(*pair, complex(*z), shunt) for pair, *z, shunt in zip(ends, r, x, b, strict=True)]
    return from_tables(132, branches), sizes * np.exp(1j * np.radians(angles))


def pmu_channels(grid, buses, floor=1e-4):
    """Each has its voltage and all its branches' currents."""
    own = [[grid.node(bus), *grid.branch_places(bus)] for bus in buses]
    places = np.concatenate(own)
    return Channels(
        places, np.full(len(places), 0.01), np.full(len(places), floor), np.repeat(buses, list(map(len, own)))
    )


def estimator(grid, buses, limits=None):
    return LinearEstimator(grid, pmu_channels(grid, buses), limits or Limits())


def noisy(phasors, random, tve=0.01):
    return phasors * (1 + random.normal(0, SIGMA_PER_TVE * tve, (*phasors.shape, 2)) @ [1, 1j])


def measurement_set(grid, sizes=(), angles=(), powers=()):
    """By their places."""
    groups = {Part.MAGNITUDE: sizes, Part.ANGLE: angles, Part.P: powers, Part.Q: powers}
    parts = np.repeat(list(groups), [len(places) for places in groups.values()])
    return Measurements(grid, parts, np.array([place for places in groups.values() for place in places]))


def scada_set(grid):
    """Every magnitude and injection, and the flows at the first ends."""
    return measurement_set(
        grid, range(grid.size), powers=range(grid.size, 2 * grid.size + len(grid.branches))
    )


@contextmanager
def simulating(folder, *options):
    line = [sys.executable, "-m", "pdcd", "simulate", "--port", "0", "--settings", folder / "made.toml"]
    with subprocess.Popen([*line, *map(str, options)], stderr=subprocess.PIPE, text=True) as process:
        try:
            assert "serving" in process.stderr.readline()
            text = (folder / "made.toml").read_text().replace('[http]\nlisten = "127.0.0.1:9420"', "")
            yield text.replace(":4722", ":0")
        finally:
            process.kill()
