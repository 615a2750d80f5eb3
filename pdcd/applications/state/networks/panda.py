"""pandapower's networks, through its own conversion to per unit. Raises ValueError with the cause.

That conversion gives MATPOWER's tables, but leaves out every branch that is switched off. A breaker may
close such a branch later, so everything is closed before the conversion, and opened again in the result.
"""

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
#: The tables of branches, and the word for each in the table of switches.
_SWITCHED = {"line": "l", "trafo": "t", "trafo3w": "t3", "impedance": ""}

#: A branch: the name of its table, and its index there.
_Element = tuple[str, int]
#: The buses at which a branch has an open switch, by the switches' word for its table and its index.
_OpenEnds = dict[tuple[str | None, int], list[int]]


def _module(name: str) -> Any:
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    return import_extra(name, "network")


def read_case(name: str) -> Network:
    """Return the network of pandapower's library with a name such as "case118", in any letter case."""
    library = _module("pandapower.networks")
    cases = {case.lower(): case for case in dir(library) if case.startswith("case")}
    if name.lower() not in cases:
        raise ValueError(f'there is no such file or case; the nearest case is "{nearest(name, cases)}"')
    return _converted(getattr(library, cases[name.lower()]), name)


def read_json(text: str, name: str) -> Network:
    """Return the network in the text of a file that pandapower has saved."""
    if "pandapowerNet" not in text[:1000] and '"bus"' not in text:
        raise ValueError("it is JSON, but no network that pandapower saved")
    read = _module("pandapower").from_json_string
    return _converted(lambda: read(text, convert=True), name)


def _converted(read: Callable[[], Any], name: str) -> Network:
    try:
        with warnings.catch_warnings(action="ignore"):
            net = read()
            unknown = [kind for kind in _NOT_MODELLED if kind in net and net[kind].in_service.any()]
            out_of_service, open_ends = _close_everything(net)
            ppc = _per_unit(net)
    except Exception as error:  # pandapower raises many kinds
        raise ValueError(f"pandapower cannot read it: {error}") from None
    if unknown:
        raise ValueError(f"it has a {unknown[0]}, which is not modelled")
    elements = _elements(net, len(ppc["branch"]))
    network = _from_tables(ppc, name, [f"{kind} {index}" for kind, index in elements])
    nodes = {int(bus): int(net._pd2ppc_lookups["bus"][bus]) for bus in net.bus.index[net.bus.in_service]}
    is_out = network.is_out | [element in out_of_service for element in elements]
    closed = np.array([~is_out, ~is_out])
    for branch, (kind, index) in enumerate(elements):
        for bus in open_ends.get((_SWITCHED.get(kind), index), ()):
            closed[:, branch] &= network.ends[:, branch] != nodes.get(bus)
    return replace(network, nodes=nodes, closed=closed, is_out=is_out, nominal=60 if net.f_hz == 60 else 50)


def _elements(net: Any, count: int) -> list[_Element]:
    """Return the element behind each converted branch. A three-winding transformer gives three branches."""
    elements = [("branch", row) for row in range(count)]
    for kind, (first, end) in net._pd2ppc_lookups["branch"].items():
        indices = net[kind].index if kind in _SWITCHED else range(end - first)
        elements[first:end] = [(kind, index) for index in np.resize(indices, end - first).tolist()]
    return elements


def _per_unit(net: Any) -> Any:
    """Convert as pandapower's power flow does. The public to_ppc drops iron losses and asymmetry."""
    auxiliary = _module("pandapower.auxiliary")
    net["_options"] = {}
    auxiliary._add_ppc_options(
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
    auxiliary._add_auxiliary_elements(net)
    ppc, _ = _module("pandapower.pd2ppc")._pd2ppc(net)
    return ppc


def _close_everything(net: Any) -> tuple[set[_Element], _OpenEnds]:
    """Put every branch in service and close its switches, and return what was out and what was open."""
    out_of_service = set()
    for kind in _SWITCHED:
        out_of_service |= {(kind, index) for index in net[kind].index[~net[kind].in_service.astype(bool)]}
        net[kind]["in_service"] = True
    open_ends: _OpenEnds = {}
    at_branches = net.switch.et != "b"
    for switch in net.switch[at_branches & ~net.switch.closed.astype(bool)].itertuples():
        open_ends.setdefault((switch.et, switch.element), []).append(switch.bus)
    net.switch.loc[at_branches, "closed"] = True
    return out_of_service, open_ends


def _from_tables(ppc: Any, name: str, branches: list[str]) -> Network:
    columns = _module("pandapower.pypower.idx_brch")
    tables = {key: ppc[key].real for key in ("bus", "gen", "branch")}

    def complex_column(real: int, imaginary: int) -> Any:
        return tables["branch"][:, [real, imaginary]] @ [1, 1j]

    # The ASYM columns hold what the second end sees more than the first.
    series = complex_column(columns.BR_R, columns.BR_X)
    shunts = complex_column(columns.BR_G, columns.BR_B)
    sides = (
        np.array([series, series + complex_column(columns.BR_R_ASYM, columns.BR_X_ASYM)]),
        np.array([shunts, shunts + complex_column(columns.BR_G_ASYM, columns.BR_B_ASYM)]),
    )
    return build(name, float(ppc["baseMVA"]), tables, sides, branches)
