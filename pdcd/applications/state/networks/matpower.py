"""MATPOWER's case format, as a .m or .mat file. Raises ValueError with the cause."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from c37118.layout import Values
from pdcd.applications.state.network import MOST_BUSES, Network, two_ports
from pdcd.model.arrays import Complexes

_LEAST_COLUMNS = {"bus": 10, "gen": 8, "branch": 11}
_NUMBER = re.compile(r"(?i)[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|nan)")
_PV, _SLACK, _ISOLATED = 2, 3, 4


def read_text(text: str, name: str) -> Network:
    code = re.sub(r"(?ms)^\s*%\{\s*$.*?^\s*%\}\s*$", "", re.sub(r"\r\n?", "\n", text))
    code = re.sub(r"\.\.\..*\n", " ", re.sub(r"[%#].*", "", code))
    rest = re.sub(r"\b(bus|gen|branch)\s*=\s*\[[^]]*]\s*[;\n]", ";", code + "\n")
    changes = re.search(r"\b(bus|gen|branch)\s*(\([^=\n]*\)\s*)?=(?!=)|^\s*mpc\s*=.*\bmpc\b", rest, re.M)
    assigned = re.findall(r"\b(bus|gen|branch|baseMVA)\s*=", code)
    if changes or len(set(assigned)) < len(assigned):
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


def _table(key: str, body: str) -> Values:
    if found := re.search(r"\S*\d,\d+[ \t]+-?\d\S*", body):
        raise ValueError(f'in {key}, "{found[0]}" seems to have a decimal comma; MATLAB takes only points')
    rows = [cells for line in re.split(r"[;\n]", body) if (cells := line.replace(",", " ").split())]
    for number, cells in enumerate(rows, 1):
        if len(cells) != len(rows[0]):
            raise ValueError(
                f"row {number} of {key} has {len(cells)} values, and the first has {len(rows[0])}"
            )
        if odd := [cell for cell in cells if not _NUMBER.fullmatch(cell)]:
            raise ValueError(f'row {number} of {key} has "{odd[0]}", which is no plain number')
    return np.array(rows, float) if rows else np.empty((0, _LEAST_COLUMNS[key]))


def read_binary(path: Path) -> Network:
    from scipy.io import loadmat

    try:
        found = loadmat(path, simplify_cells=True)
    except NotImplementedError:
        raise ValueError("it is in MATLAB's format 7.3; save it with -v7") from None
    except Exception as error:  # SciPy raises many kinds
        raise ValueError(f"it is damaged: {error}") from None
    for case in (*found.values(), found):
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
    """`sides` has each branch's impedance and total shunt from each end, where the table does not say all."""
    for key, least in _LEAST_COLUMNS.items():
        if key not in tables or tables[key].shape[1] < least:
            raise ValueError(f"it needs a table {key} with at least {least} columns")
    bus, gen, branch = (tables[key] for key in _LEAST_COLUMNS)
    if not (2 <= len(bus) <= MOST_BUSES and len(branch) and base_mva > 0):
        raise ValueError(f"a network needs 2 to {MOST_BUSES:,} buses, a branch, and a positive base power")
    for key, used in (
        ("bus", bus[:, [0, 1, 2, 3, 4, 5, 9]]),
        ("branch", branch[:, [0, 1, 2, 3, 4, 8, 9, 10]]),
    ):
        if len(faulty := np.flatnonzero(~np.isfinite(used).all(axis=1))):
            raise ValueError(f"row {faulty[0] + 1} of {key} lacks a value")
    nodes = {int(number): node for node, number in enumerate(bus[:, 0])}
    if len(nodes) < len(bus):
        raise ValueError("two buses have one number")
    if strangers := {*branch[:, :2].ravel().tolist(), *gen[:, 0].tolist()} - nodes.keys():
        raise ValueError(f"a branch or generator is at bus {min(strangers):g}, which is not there")
    series, shunts = sides or (
        np.tile(branch[:, 2] + 1j * branch[:, 3], (2, 1)),
        np.tile(1j * branch[:, 4], (2, 1)),
    )
    names = names or [f"branch {number}" for number in range(1, len(branch) + 1)]
    if not series.all():
        raise ValueError(f"{names[np.flatnonzero(~series.all(axis=0))[0]]} has no impedance")
    ends = np.array([[nodes[int(number)] for number in column] for column in branch[:, :2].T])
    generation, held = np.zeros(len(bus), complex), np.full(len(bus), np.nan)
    for row in gen[gen[:, 7] > 0]:
        node = nodes[int(row[0])]
        generation[node] += complex(row[1], row[2]) / base_mva
        held[node] = row[5] if bus[node, 1] in (_PV, _SLACK) else np.nan
    slack, shifts = np.flatnonzero(bus[:, 1] == _SLACK), np.radians(branch[:, 9])
    held[slack] = np.where(np.isnan(held[slack]), bus[slack, 7], held[slack])
    is_on = (branch[:, 10] > 0) & (bus[ends, 1] != _ISOLATED).all(axis=0)
    return Network(
        name=name,
        base_mva=base_mva,
        nodes={number: node for number, node in nodes.items() if bus[node, 1] != _ISOLATED},
        base_kv=bus[:, 9],
        shunts=np.asarray(bus[:, 4:6] @ [1, 1j], complex) / base_mva,
        demand=np.asarray(bus[:, 2:4] @ [1, 1j], complex) / base_mva,
        generation=generation,
        held=held,
        sources={int(node): float(np.radians(bus[node, 8])) for node in slack},
        branches=names,
        ends=ends,
        admittances=two_ports(series, shunts, np.where(branch[:, 8], branch[:, 8], 1) * np.exp(1j * shifts)),
        shifts=shifts,
        closed=np.array([is_on, is_on]),
        is_out=~is_on,
    )
