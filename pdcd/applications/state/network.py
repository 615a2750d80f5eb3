"""A balanced network, as the positive sequence per unit.

A *node* is a bus, several buses that closed switches join, or a point inside a transformer. A *branch* is a
line or a transformer, and a *terminal* is one of its two ends.

Every phasor that can be measured is linear in the nodes' voltages, so it is one row of a matrix, times the
voltages. That matrix is `Network.rows`, and the number of a row is called a *place*. In order, they are:

    the nodes' voltages | their injected currents | the branches' currents at the first end | at the second

A node's number is therefore also the place of its voltage. Terminals are numbered like the last two parts.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from c37118.row import Values
from pdcd.model.arrays import Complexes, Integers, Mask

Matrix = Any  # SciPy's compressed sparse rows, real or complex
MOST_BUSES = 20_000
_LEAST_AREA_SHIFT = np.pi / 7  # rad; a smaller shift steers the flow in a loop, and turns no area
_MOST_BRANCHES_NAMED = 12


@dataclass(frozen=True, eq=False)
class Network:
    """A network in one switching state. Arrays are by node, unless they say otherwise."""

    name: str
    base_mva: float
    nodes: Mapping[int, int]  # by the bus's number
    base_kv: Values  # between phases; 0: not known
    shunts: Complexes
    demand: Complexes
    generation: Complexes
    held: Values  # the magnitude that a generator holds, or NaN
    sources: Mapping[int, float]  # the slack nodes, and their angles
    branches: Sequence[str]  # their names
    ends: Integers  # the nodes, by end and branch
    admittances: Complexes  # by the current's end, the voltage's end, and branch
    shifts: Values  # by branch: the angle by which the second end lags with no load
    closed: Mask  # by end and branch
    is_out: Mask  # by branch: out of service, and so open at both ends
    nominal: int = 50  # Hz
    digest: bytes = field(default=b"", repr=False)  # of the network as it was read

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Network) and self.digest == other.digest

    @property
    def size(self) -> int:
        """The number of nodes, which is also the place of the first injection."""
        return len(self.base_kv)

    @property
    def first_branch_place(self) -> int:
        """The place of the current at terminal 0, after all voltages and injections."""
        return 2 * self.size

    @property
    def injections(self) -> Complexes:
        """Each node's generation less its demand, as a new array."""
        return self.generation - self.demand

    def is_voltage(self, places: Integers) -> Mask:
        """Return which of these places are voltages; the others are currents."""
        return places < self.size

    @cached_property
    def node_at(self) -> Integers:
        """The node of each place."""
        return np.concatenate([np.arange(self.size), np.arange(self.size), self.ends.ravel()])

    @cached_property
    def numbers(self) -> dict[int, int]:
        """The lowest bus number of each node that has one."""
        return {node: bus for bus, node in sorted(self.nodes.items(), reverse=True)}

    @cached_property
    def joined_nodes(self) -> set[int]:
        """The nodes that consist of several buses."""
        return {node for bus, node in self.nodes.items() if self.numbers[node] != bus}

    @cached_property
    def _terminals_by_node(self) -> list[list[int]]:
        terminals: list[list[int]] = [[] for _ in range(self.size)]
        for terminal, node in enumerate(self.ends.ravel().tolist()):
            terminals[node].append(terminal)
        return terminals

    def switched(self, closed: Mask) -> "Network":
        """Return the network with these terminals closed, by end and branch, and the others open."""
        return replace(self, closed=closed)

    def with_voltage_level(self, default_kv: float | None) -> "Network":
        """Return the network with this voltage level at every node that has none."""
        return replace(self, base_kv=np.where(self.base_kv > 0, self.base_kv, default_kv or 0.0))

    @cached_property
    def rows(self) -> Matrix:
        """The matrix, by place and node, that turns the voltages into every phasor."""
        currents = self._terminal_currents()
        count = self.ends.size
        sums_by_node = sparse.csr_array(
            (np.ones(count), (self.ends.ravel(), np.arange(count))), shape=(self.size, count)
        )
        injections = sums_by_node @ currents + sparse.diags_array(self.shunts)
        parts: list[Matrix] = [sparse.eye_array(self.size), injections, currents]
        rows = sparse.vstack(parts, format="csr")
        rows.eliminate_zeros()
        return rows

    def _terminal_currents(self) -> Matrix:
        """Return the rows of the terminals. A branch that is open at one end still charges from the other."""
        own = self.admittances[[0, 1], [0, 1]]  # by end and branch
        mutual = self.admittances[[0, 1], [1, 0]]
        far_end_open = own - mutual * mutual[::-1] / own[::-1]
        far_end_open[np.abs(far_end_open) < 1e-12 * np.abs(own)] = 0  # only rounding: it has no charging
        is_through = self.closed.all(axis=0)
        by_own_voltage = np.where(is_through, own, far_end_open * self.closed)
        by_far_voltage = mutual * is_through
        values = np.concatenate([by_own_voltage.ravel(), by_far_voltage.ravel()])
        terminals = np.tile(np.arange(self.ends.size), 2)
        nodes = np.concatenate([self.ends.ravel(), self.ends[::-1].ravel()])
        return sparse.csr_array((values, (terminals, nodes)), shape=(self.ends.size, self.size))

    @cached_property
    def bases(self) -> Values:
        """The 1 per unit of each place, in volts to ground or in amperes."""
        volts = self.base_kv[self.node_at] * 1e3 / np.sqrt(3)
        with np.errstate(divide="ignore"):
            amperes = self.base_mva * 1e6 / 3 / volts
        return np.concatenate([volts[: self.size], amperes[self.size :]])

    @cached_property
    def adjacency(self) -> Matrix:
        """The number of closed branches between each two nodes."""
        first, second = self.ends[:, self.closed.all(axis=0)]
        one_way = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(self.size, self.size))
        return one_way + one_way.T

    @cached_property
    def _islands(self) -> Integers:
        _, labels = connected_components(self.adjacency, directed=False)
        return labels.astype(np.int64)

    def joined_to(self, nodes: Mask | list[int]) -> Mask:
        """Return all the nodes that closed branches join to one of these, and these themselves."""
        return np.isin(self._islands, self._islands[nodes])

    @cached_property
    def is_fed(self) -> Mask:
        """Which nodes are joined to a source."""
        return self.joined_to(list(self.sources))

    @cached_property
    def flat_start(self) -> Complexes:
        """The voltages that iterations start from: 1 everywhere, but turned by the transformers' shifts."""
        is_through = self.closed.all(axis=0)
        firsts, seconds = self.ends[:, is_through].tolist()
        shifts = np.where(np.abs(self.shifts) > _LEAST_AREA_SHIFT, self.shifts, 0.0)[is_through].tolist()
        lags = {}
        for first, second, shift in zip(firsts, seconds, shifts, strict=True):
            lags[first, second] = shift
            lags[second, first] = -shift
        angles = np.full(self.size, np.nan)
        for root in (*self.sources, *np.flatnonzero(~self.is_fed).tolist()):
            if np.isnan(angles[root]):
                order, parents = breadth_first_order(self.adjacency, root, return_predecessors=True)
                angles[root] = self.sources.get(root, 0.0)
                for node in order[1:].tolist():
                    angles[node] = angles[parents[node]] - lags[parents[node], node]
        return np.asarray(np.exp(1j * angles))

    def node(self, bus: int) -> int:
        """Return a bus's node, which is also the place of its voltage, or raise ValueError."""
        if bus not in self.nodes:
            raise ValueError(f"there is no bus {bus}; they run from {min(self.nodes)} to {max(self.nodes)}")
        return self.nodes[bus]

    def injection_place(self, bus: int) -> int:
        """Return the place of the current injected at a bus, or raise ValueError."""
        if self.node(bus) in self.joined_nodes:
            raise ValueError(
                f"a closed switch joins bus {bus} to another, so its injected current is only a part"
            )
        return self.size + self.node(bus)

    def branch_places(self, bus: int) -> list[int]:
        """Return the places of the currents from a bus into each of its branches."""
        return [self.first_branch_place + terminal for terminal in self._terminals_by_node[self.node(bus)]]

    def branch_of(self, place: int) -> int:
        """Return the number of the branch whose current is at this place."""
        return (place - self.first_branch_place) % len(self.branches)

    def branch_name(self, place: int) -> str:
        """Return the name, such as "line 3", of the branch whose current is at this place."""
        return self.branches[self.branch_of(place)]

    def far_node(self, place: int) -> int:
        """Return the node at the other end of the branch whose current is at this place."""
        return int(self.ends[::-1].flat[place - self.first_branch_place])

    def branch_place(self, bus: int, to: int | None, name: str | None) -> int:
        """Return the place of the current from a bus into a branch, given its far bus, its name, or both.

        Raises ValueError unless exactly one branch fits.
        """
        if to is None and not name:
            self.node(bus)  # a wrong bus is the first thing to mend
            raise ValueError("it needs to or branch, to say which branch")
        places = fitting = self.branch_places(bus)
        if to is not None:
            far = self.node(to)
            fitting = [place for place in fitting if self.far_node(place) == far]
        if name:
            squeezed = "".join(name.lower().split())
            fitting = [place for place in fitting if self.branch_name(place).replace(" ", "") == squeezed]
        if len(fitting) == 1:
            return fitting[0]
        choices = ", ".join(map(self._describe_branch, (fitting or places)[:_MOST_BRANCHES_NAMED])) or "none"
        if fitting:
            raise ValueError(f"several branches join buses {bus} and {to}; add branch, one of {choices}")
        wanted = "branch"
        if name:
            wanted += f' "{name}"'
        if to is not None:
            wanted += f" to bus {to}"
        raise ValueError(f"bus {bus} has no {wanted}; it has {choices}")

    def _describe_branch(self, place: int) -> str:
        name = f'"{self.branch_name(place)}"'
        far_bus = self.numbers.get(self.far_node(place))
        return name if far_bus is None else f"{name} to {far_bus}"

    def buses_where(self, nodes: Mask) -> list[int]:
        """Return the numbers of the buses at these nodes."""
        chosen = nodes.tolist()
        return [bus for bus, node in self.nodes.items() if chosen[node]]


def two_ports(series: Complexes, shunts: Complexes, ratios: Complexes) -> Complexes:
    """Return `Network.admittances` for π branches, each with an ideal transformer at its first end.

    The series impedance and the total shunt admittance are by end and branch, as seen from that end.
    """
    first_series, second_series = 1 / series
    first_own, second_own = 1 / series + shunts / 2
    return np.array(
        [
            [first_own / np.abs(ratios) ** 2, -first_series / ratios.conj()],
            [-second_series / ratios, second_own],
        ]
    )
