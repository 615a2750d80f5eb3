"""A balanced network. Every phasor that can be measured in it is a row of one matrix, times the voltages."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from c37118.layout import Values
from pdcd.model.arrays import Complexes, Integers, Mask

Matrix = Any  # SciPy's compressed sparse rows, real or complex
MOST_BUSES = 20_000


@dataclass(frozen=True, eq=False)
class Network:
    """A *node* is a bus, several that closed switches join, or a point inside a transformer.

    A *place* is a row: each node's voltage, then each node's injection, then each branch's current at its
    first end, and at its second.
    """

    name: str
    base_mva: float
    nodes: Mapping[int, int]  # by the bus's number
    base_kv: Values  # between phases; 0: not known
    shunts: Complexes
    demand: Complexes
    generation: Complexes
    held: Values  # the magnitude that a generator holds, or NaN
    sources: Mapping[int, float]  # the slack nodes, and their angles
    branches: Sequence[str]
    ends: Integers  # by end and branch
    admittances: Complexes  # by the current's end, the voltage's end, and branch
    shifts: Values  # by which the second end lags with no load
    closed: Mask  # by end and branch
    is_out: Mask  # by branch: out of service, and so open at both ends
    nominal: int = 50
    digest: bytes = field(default=b"", repr=False)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Network) and self.digest == other.digest

    @property
    def size(self) -> int:
        return len(self.base_kv)

    @cached_property
    def at(self) -> Integers:
        """The node of each place."""
        return np.concatenate([np.arange(self.size), np.arange(self.size), self.ends.ravel()])

    @cached_property
    def numbers(self) -> dict[int, int]:
        """The lowest bus number of each node that has one."""
        return {node: bus for bus, node in sorted(self.nodes.items(), reverse=True)}

    @cached_property
    def joined_nodes(self) -> set[int]:
        return {node for bus, node in self.nodes.items() if self.numbers[node] != bus}

    @cached_property
    def _terminals(self) -> list[list[int]]:
        found: list[list[int]] = [[] for _ in range(self.size)]
        for terminal, node in enumerate(self.ends.ravel().tolist()):
            found[node].append(terminal)
        return found

    def switched(self, closed: Mask) -> "Network":
        return replace(self, closed=closed)

    def with_voltage_level(self, default_kv: float | None) -> "Network":
        return replace(self, base_kv=np.where(self.base_kv > 0, self.base_kv, default_kv or 0.0))

    @cached_property
    def rows(self) -> Matrix:
        """A branch that is open at one end still takes its charging current at the other."""
        y, both, count = self.admittances, self.closed.all(axis=0), len(self.branches)
        own, mutual = y[[0, 1], [0, 1]], y[[0, 1], [1, 0]]
        alone = own - mutual * mutual[::-1] / own[::-1]
        alone[np.abs(alone) < 1e-12 * np.abs(own)] = 0
        values = np.concatenate([np.where(both, own, alone * self.closed).ravel(), (mutual * both).ravel()])
        terminals, nodes = np.arange(2 * count), np.concatenate([self.ends.ravel(), self.ends[::-1].ravel()])
        currents = sparse.csr_array((values, (np.tile(terminals, 2), nodes)), shape=(2 * count, self.size))
        sums = sparse.csr_array(
            (np.ones(2 * count), (self.ends.ravel(), terminals)), shape=currents.shape[::-1]
        )
        parts: list[Matrix] = [sparse.eye_array(self.size), sums @ currents + sparse.diags_array(self.shunts)]
        rows = sparse.vstack([*parts, currents], format="csr")
        rows.eliminate_zeros()
        return rows

    @cached_property
    def bases(self) -> Values:
        """Of each place: V to ground, or A."""
        volts = self.base_kv[self.at] * 1e3 / np.sqrt(3)
        with np.errstate(divide="ignore"):
            amperes = self.base_mva * 1e6 / 3 / volts
        return np.concatenate([volts[: self.size], amperes[self.size :]])

    @cached_property
    def adjacency(self) -> Matrix:
        first, second = self.ends[:, self.closed.all(axis=0)]
        one_way = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(self.size, self.size))
        return one_way + one_way.T

    @cached_property
    def _islands(self) -> Integers:
        return connected_components(self.adjacency, directed=False)[1].astype(np.int64)

    def joined_to(self, nodes: Mask | list[int]) -> Mask:
        """All that closed branches join to one of these."""
        return np.isin(self._islands, self._islands[nodes])

    @cached_property
    def is_fed(self) -> Mask:
        return self.joined_to(list(self.sources))

    @cached_property
    def flat_start(self) -> Complexes:
        """1 everywhere, but turned by the transformers' shifts."""
        is_on, angles, lags = self.closed.all(axis=0), np.full(self.size, np.nan), {}
        for first, second, shift in zip(
            *self.ends[:, is_on].tolist(), self.shifts[is_on].tolist(), strict=True
        ):
            shift = shift if abs(shift) > np.pi / 7 else 0.0  # a small one steers a loop, and turns no area
            lags[first, second], lags[second, first] = shift, -shift
        for root in (*self.sources, *np.flatnonzero(~self.is_fed).tolist()):
            if np.isnan(angles[root]):
                order, parents = breadth_first_order(self.adjacency, root, return_predecessors=True)
                angles[root] = self.sources.get(root, 0.0)
                for node in order[1:].tolist():
                    angles[node] = angles[parents[node]] - lags[parents[node], node]
        return np.asarray(np.exp(1j * angles))

    def node(self, bus: int) -> int:
        if bus not in self.nodes:
            raise ValueError(f"there is no bus {bus}; they run from {min(self.nodes)} to {max(self.nodes)}")
        return self.nodes[bus]

    def injection_place(self, bus: int) -> int:
        if self.node(bus) in self.joined_nodes:
            raise ValueError(
                f"a closed switch joins bus {bus} to another, so its injected current is only a part"
            )
        return self.size + self.node(bus)

    def branch_places(self, bus: int) -> list[int]:
        return [2 * self.size + terminal for terminal in self._terminals[self.node(bus)]]

    def branch_of(self, place: int) -> int:
        return (place - 2 * self.size) % len(self.branches)

    def far_node(self, place: int) -> int:
        return int(self.ends[::-1].flat[place - 2 * self.size])

    def branch_place(self, bus: int, to: int | None, name: str | None) -> int:
        """Of the current from a bus into a branch. Raises ValueError."""
        own, far = self.branch_places(bus), None if to is None else self.node(to)
        if far is None and not name:
            raise ValueError("it needs to or branch, to say which branch")
        found = [
            place
            for place in own
            if far in (None, self.far_node(place))
            and (
                not name
                or "".join(name.lower().split()) == self.branches[self.branch_of(place)].replace(" ", "")
            )
        ]
        if len(found) == 1:
            return found[0]
        choices = ", ".join(self._describe_branch(place) for place in (found or own)[:12]) or "none"
        if found:
            raise ValueError(f"several branches join buses {bus} and {to}; add branch, one of {choices}")
        wanted = " ".join([*([f'"{name}"'] if name else []), *([] if to is None else [f"to bus {to}"])])
        raise ValueError(f"bus {bus} has no branch {wanted}; it has {choices}")

    def _describe_branch(self, place: int) -> str:
        far = self.numbers.get(self.far_node(place))
        return f'"{self.branches[self.branch_of(place)]}"' + f" to {far}" * (far is not None)

    def buses_where(self, nodes: Mask) -> list[int]:
        chosen = nodes.tolist()
        return [bus for bus, node in self.nodes.items() if chosen[node]]


def two_ports(series: Complexes, shunts: Complexes, ratios: Complexes) -> Complexes:
    """Of π branches. Impedance and total shunt are as seen from each end; the ratio lies at the first."""
    y = 1 / series
    own = y + shunts / 2
    return np.array([[own[0] / np.abs(ratios) ** 2, -y[0] / ratios.conj()], [-y[1] / ratios, own[1]]])
