"""pandapower's networks, through its own conversion to per unit. Raises ValueError with the cause."""

import logging
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pdcd.applications.state.network import Network
from pdcd.applications.state.networks.matpower import build
from synchrod.extras import import_extra
from synchrod.text import nearest

_NOT_MODELLED = ("tcsc", "svc", "ssc", "vsc")
_SWITCHED = {"line": "l", "trafo": "t", "trafo3w": "t3", "impedance": ""}


def _module(name: str) -> Any:
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    return import_extra(name, "network")


def read_case(name: str) -> Network:
    library = _module("pandapower.networks")
    cases = {case.lower(): case for case in dir(library) if case.startswith("case")}
    if name.lower() not in cases:
        raise ValueError(f'there is no such file or case; the nearest case is "{nearest(name, cases)}"')
    return _converted(getattr(library, cases[name.lower()]), name)


def read_json(text: str, name: str) -> Network:
    if "pandapowerNet" not in text[:1000] and '"bus"' not in text:
        raise ValueError("it is JSON, but no network that pandapower saved")
    read = _module("pandapower").from_json_string
    return _converted(lambda: read(text, convert=True), name)


def _converted(read: Callable[[], Any], name: str) -> Network:
    try:
        with warnings.catch_warnings(action="ignore"):
            net = read()
            unknown = [kind for kind in _NOT_MODELLED if kind in net and net[kind].in_service.any()]
            is_off, open_ends = _close_everything(net)
            ppc = _per_unit(net)
    except Exception as error:  # pandapower raises many kinds
        raise ValueError(f"pandapower cannot read it: {error}") from None
    if unknown:
        raise ValueError(f"it has a {unknown[0]}, which is not modelled")
    lookups, elements = net._pd2ppc_lookups, [("branch", row) for row in range(len(ppc["branch"]))]
    for kind, (first, end) in lookups["branch"].items():
        indices = net[kind].index if kind in _SWITCHED else range(end - first)
        elements[first:end] = [(kind, index) for index in np.resize(indices, end - first).tolist()]
    network = _from_tables(ppc, name, [f"{kind} {index}" for kind, index in elements])
    nodes = {int(bus): int(lookups["bus"][bus]) for bus in net.bus.index[net.bus.in_service]}
    is_out = network.is_out | [element in is_off for element in elements]
    closed = np.array([~is_out, ~is_out])
    for branch, (kind, index) in enumerate(elements):
        for bus in open_ends.get((_SWITCHED.get(kind), index), ()):
            closed[:, branch] &= network.ends[:, branch] != nodes.get(bus)
    return replace(network, nodes=nodes, closed=closed, is_out=is_out, nominal=60 if net.f_hz == 60 else 50)


def _per_unit(net: Any) -> Any:
    """As its power flow does. The public to_ppc drops the columns for iron losses and asymmetry."""
    inner, net["_options"] = _module("pandapower.auxiliary"), {}
    inner._add_ppc_options(
        net,
        calculate_voltage_angles=True,
        trafo_model="t",
        check_connectivity=False,
        mode="pf",
        switch_rx_ratio=2,
        init_vm_pu="flat",
        init_va_degree="flat",
        enforce_q_lims=False,
        enforce_p_lims=False,
        recycle=None,
    )
    inner._add_auxiliary_elements(net)
    return _module("pandapower.pd2ppc")._pd2ppc(net)[0]


def _close_everything(net: Any) -> tuple[set[tuple[str, int]], dict[tuple[str | None, int], list[int]]]:
    """So that every branch is converted, and a breaker can close it later. Returns what was open."""
    is_off = set()
    for kind in _SWITCHED:
        is_off |= {(kind, index) for index in net[kind].index[~net[kind].in_service.astype(bool)]}
        net[kind]["in_service"] = True
    open_ends: dict[tuple[str | None, int], list[int]] = {}
    at_branches = net.switch.et != "b"
    for switch in net.switch[at_branches & ~net.switch.closed.astype(bool)].itertuples():
        open_ends.setdefault((switch.et, switch.element), []).append(switch.bus)
    net.switch.loc[at_branches, "closed"] = True
    return is_off, open_ends


def _from_tables(ppc: Any, name: str, branches: list[str]) -> Network:
    at, tables = (
        _module("pandapower.pypower.idx_brch"),
        {key: ppc[key].real for key in ("bus", "gen", "branch")},
    )

    def from_both_ends(real: str, imaginary: str) -> Any:
        first, more = (
            tables["branch"][:, [getattr(at, f"BR_{part}{ending}") for part in (real, imaginary)]] @ [1, 1j]
            for ending in ("", "_ASYM")
        )
        return np.array([first, first + more])

    return build(
        name, float(ppc["baseMVA"]), tables, (from_both_ends("R", "X"), from_both_ends("G", "B")), branches
    )
