"""MATPOWER's case format, as a .m or .mat file. Raises ValueError with the cause."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from c37118.row import Values
from pdcd.applications.state.network import MOST_BUSES, Network, two_ports
from pdcd.model.arrays import Complexes

_LEAST_COLUMNS = {"bus": 10, "gen": 8, "branch": 11}
# The columns, under MATPOWER's own names.
_BUS_I, _BUS_TYPE, _PD, _QD, _GS, _BS, _BUS_AREA, _VM, _VA, _BASE_KV = range(10)
_GEN_BUS, _PG, _QG, _QMAX, _QMIN, _VG, _MBASE, _GEN_STATUS = range(8)
_F_BUS, _T_BUS, _BR_R, _BR_X, _BR_B, _RATE_A, _RATE_B, _RATE_C, _TAP, _SHIFT, _BR_STATUS = range(11)
_NEEDED_COLUMNS = {
    "bus": [_BUS_I, _BUS_TYPE, _PD, _QD, _GS, _BS, _BASE_KV],
    "branch": [_F_BUS, _T_BUS, _BR_R, _BR_X, _BR_B, _TAP, _SHIFT, _BR_STATUS],
}
_PV, _SLACK, _ISOLATED = 2, 3, 4  # types of bus
_NUMBER = re.compile(r"(?i)[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|nan)")


def read_text(text: str, name: str) -> Network:
    """Return the network of a .m file. Its tables must be plain numbers, because no code is run."""
    code = _without_comments(text)
    if _changes_its_tables(code):
        raise ValueError("it changes its tables with code, which is not run; save it with savecase")
    base = re.search(r"\bbaseMVA\s*=\s*([-+\d.eE]+)\s*[;\n]", code)
    tables = {
        key: _table(key, body) for key, body in re.findall(r"\b(bus|gen|branch)\s*=\s*\[([^]]*)]", code)
    }
    if not tables:
        raise ValueError("it is neither pandapower's JSON nor a MATPOWER case")
    if not base:
        raise ValueError("its baseMVA must be a plain number")
    return build(name, float(base[1]), tables)


def _without_comments(text: str) -> str:
    text = re.sub(r"\r\n?", "\n", text)
    text = re.sub(r"(?ms)^\s*%\{\s*$.*?^\s*%\}\s*$", "", text)  # block comments
    text = re.sub(r"[%#].*", "", text)
    return re.sub(r"\.\.\..*\n", " ", text)  # continued lines


def _changes_its_tables(code: str) -> bool:
    """Return whether anything is assigned twice, or otherwise than as a literal table."""
    without_literals = re.sub(r"\b(bus|gen|branch)\s*=\s*\[[^]]*]\s*[;\n]", ";", code + "\n")
    other_assignment = r"\b(bus|gen|branch)\s*(\([^=\n]*\)\s*)?=(?!=)|^\s*mpc\s*=.*\bmpc\b"
    assigned = re.findall(r"\b(bus|gen|branch|baseMVA)\s*=", code)
    return bool(re.search(other_assignment, without_literals, re.M)) or len(set(assigned)) < len(assigned)


def _table(key: str, body: str) -> Values:
    if found := re.search(r"\S*\d,\d+[ \t]+-?\d\S*", body):
        raise ValueError(f'in {key}, "{found[0]}" seems to have a decimal comma; MATLAB takes only points')
    lines = re.split(r"[;\n]", body.replace(",", " "))
    rows = [line.split() for line in lines if line.strip()]
    for number, cells in enumerate(rows, 1):
        if len(cells) != len(rows[0]):
            raise ValueError(
                f"row {number} of {key} has {len(cells)} values, and the first has {len(rows[0])}"
            )
        if odd := [cell for cell in cells if not _NUMBER.fullmatch(cell)]:
            raise ValueError(f'row {number} of {key} has "{odd[0]}", which is no plain number')
    return np.array(rows, float) if rows else np.empty((0, _LEAST_COLUMNS[key]))


def read_binary(path: Path) -> Network:
    """Return the network of a .mat file."""
    from scipy.io import loadmat

    try:
        variables = loadmat(path, simplify_cells=True)
    except NotImplementedError:
        raise ValueError("it is in MATLAB's format 7.3; save it with -v7") from None
    except Exception as error:  # SciPy raises many kinds
        raise ValueError(f"it is damaged: {error}") from None
    for case in (*variables.values(), variables):  # a struct, or else loose variables
        if isinstance(case, dict) and "baseMVA" in case:
            tables = {key: np.atleast_2d(np.array(case[key], float)) for key in _LEAST_COLUMNS if key in case}
            return build(path.stem, float(case["baseMVA"]), tables)
    raise ValueError("it holds no MATPOWER case")


def build(
    name: str,
    base_mva: float,
    tables: Mapping[str, Values],
    sides: tuple[Complexes, Complexes] | None = None,
    names: Sequence[str] = (),
) -> Network:
    """Return the network of MATPOWER's tables `bus`, `gen` and `branch`.

    `sides` has each branch's impedance and total shunt as seen from each end, where the table does not say
    all. Without `names`, the branches are named by their rows.
    """
    _check_tables(base_mva, tables)
    bus, gen, branch = tables["bus"], tables["gen"], tables["branch"]
    nodes = {int(number): node for node, number in enumerate(bus[:, _BUS_I])}
    if len(nodes) < len(bus):
        raise ValueError("two buses have one number")
    end_buses = branch[:, [_F_BUS, _T_BUS]].T
    if strangers := {*end_buses.ravel().tolist(), *gen[:, _GEN_BUS].tolist()} - nodes.keys():
        raise ValueError(f"a branch or generator is at bus {min(strangers):g}, which is not there")
    series, shunts = sides or (
        np.tile(branch[:, _BR_R] + 1j * branch[:, _BR_X], (2, 1)),
        np.tile(1j * branch[:, _BR_B], (2, 1)),
    )
    names = names or [f"branch {number}" for number in range(1, len(branch) + 1)]
    if not series.all():
        raise ValueError(f"{names[np.flatnonzero(~series.all(axis=0))[0]]} has no impedance")

    ends = np.array([[nodes[int(number)] for number in numbers] for numbers in end_buses])
    shifts = np.radians(branch[:, _SHIFT])
    taps = np.where(branch[:, _TAP] == 0, 1, branch[:, _TAP])  # 0 stands for a line
    is_on = (branch[:, _BR_STATUS] > 0) & (bus[ends, _BUS_TYPE] != _ISOLATED).all(axis=0)

    generation = np.zeros(len(bus), complex)
    held = np.full(len(bus), np.nan)
    for generator in gen[gen[:, _GEN_STATUS] > 0]:
        node = nodes[int(generator[_GEN_BUS])]
        generation[node] += complex(generator[_PG], generator[_QG]) / base_mva
        if bus[node, _BUS_TYPE] in (_PV, _SLACK):
            held[node] = generator[_VG]
    slack = np.flatnonzero(bus[:, _BUS_TYPE] == _SLACK)
    held[slack] = np.where(np.isnan(held[slack]), bus[slack, _VM], held[slack])

    return Network(
        name=name,
        base_mva=base_mva,
        nodes={number: node for number, node in nodes.items() if bus[node, _BUS_TYPE] != _ISOLATED},
        base_kv=bus[:, _BASE_KV],
        shunts=np.asarray(bus[:, _GS] + 1j * bus[:, _BS], complex) / base_mva,
        demand=np.asarray(bus[:, _PD] + 1j * bus[:, _QD], complex) / base_mva,
        generation=generation,
        held=held,
        sources={int(node): float(np.radians(bus[node, _VA])) for node in slack},
        branches=names,
        ends=ends,
        admittances=two_ports(series, shunts, taps * np.exp(1j * shifts)),
        shifts=shifts,
        closed=np.array([is_on, is_on]),
        is_out=~is_on,
    )


def _check_tables(base_mva: float, tables: Mapping[str, Values]) -> None:
    for key, least in _LEAST_COLUMNS.items():
        if key not in tables or tables[key].shape[1] < least:
            raise ValueError(f"it needs a table {key} with at least {least} columns")
    if not (2 <= len(tables["bus"]) <= MOST_BUSES and len(tables["branch"]) and base_mva > 0):
        raise ValueError(f"a network needs 2 to {MOST_BUSES:,} buses, a branch, and a positive base power")
    for key, columns in _NEEDED_COLUMNS.items():
        faulty_rows = np.flatnonzero(~np.isfinite(tables[key][:, columns]).all(axis=1))
        if len(faulty_rows):
            raise ValueError(f"row {faulty_rows[0] + 1} of {key} lacks a value")
