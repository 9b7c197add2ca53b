"""A feeder compiled to arrays, and its equations in one state of taps and switches."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from feedertwin.errors import InputError, suggestion
from feedertwin.network import equations
from feedertwin.network.elements import Branch, Generator, Line, Load, Source, Transformer
from feedertwin.network.feeder import Feeder
from feedertwin.network.legs import build_legs
from feedertwin.network.nodes import GROUND, NodeIndex, phase_name
from feedertwin.network.ports import NO_TAP, PortsBuilder
from feedertwin.network.series import SeriesGroup, series_groups
from feedertwin.network.topology import Reach, Tree, find_floating, find_reach
from feedertwin.network.windings import core_groups
from feedertwin.numerics.arrays import Bools, Complexes, Floats, Index, Ints, ints, owners, pointers, row_pointers
from feedertwin.numerics.ordering import elimination_order

Settings = Mapping[str, float]
"""Departures from the model, by element id: a transformer's tap in steps from neutral, or another branch's status."""

_KEPT_CIRCUITS = 4
_STRAY_PER_MVA = 1e-9  # holds a node that only loads join to the rest, should they all be zero


class Network:
    """All that does not change at run time. Quantities are per unit of each bus's base and of `base_va`.

    The unknowns x are the node voltages, followed by the currents of the branches in impedance form.
    """

    def __init__(self, feeder: Feeder, *, base_va: float = 1e6, all_currents: bool = False) -> None:
        """With `all_currents`, every series branch is in impedance form."""
        self.feeder = feeder
        self.base_va = base_va
        self.nodes = NodeIndex.build(feeder)
        self.branches: list[Branch | Source] = [
            *feeder.sources,
            *feeder.lines,
            *feeder.transformers,
            *feeder.capacitors,
            *feeder.reactors,
        ]
        self.devices: list[Load | Generator] = [*feeder.loads, *feeder.generators]
        self.branch_index = {branch.id: i for i, branch in enumerate(self.branches)}
        self.device_index = {device.id: i for i, device in enumerate(self.devices)}

        transformers = [(i, b) for i, b in enumerate(self.branches) if isinstance(b, Transformer)]
        others = [(i, b) for i, b in enumerate(self.branches) if not isinstance(b, Transformer)]
        self.first_tap = pointers([len(b.windings) if isinstance(b, Transformer) else 0 for b in self.branches])
        self.taps = np.array([winding.tap_pu for _, unit in transformers for winding in unit.windings], dtype=float)
        self.closed = np.array([isinstance(branch, Source) or branch.closed for branch in self.branches])

        builder = PortsBuilder()
        self.series = list(series_groups(others, self.nodes, base_va, builder, all_currents))
        self.cores = list(core_groups(transformers, self.first_tap, self.nodes, base_va, builder))
        self.ports = builder.build()
        self.slot_start = row_pointers(self.ports.slot_branch, len(self.branches))
        self.size = len(self.nodes) + int((self.ports.slot_terminal == 0).sum())
        sources = [(source, self.currents_of(i)) for i, source in enumerate(feeder.sources)]
        self.legs = build_legs(self.devices, sources, self.nodes, base_va)
        self.source_nodes = self.ports.slot_unknown[: self.slot_start[len(sources)]]
        self.source_nodes = self.source_nodes[self.source_nodes < len(self.nodes)]
        self._circuits: dict[frozenset[tuple[str, float]], Circuit] = {}

    def currents_of(self, branch: int) -> Ints:
        """The current unknowns of a branch, which has none unless it is in impedance form."""
        slots = slice(self.slot_start[branch], self.slot_start[branch + 1])
        return ints(self.ports.slot_unknown[slots][self.ports.slot_terminal[slots] == 0])

    @cached_property
    def device_bus(self) -> Ints:
        return self.nodes.bus[self.legs.head[self.legs.start[:-1]]]

    def leg_phase(self, leg: int) -> str:
        """A device leg's name: `a` in a wye, and `ab` in a delta."""
        ends = [int(self.nodes.number[node]) for node in (self.legs.head[leg], self.legs.tail[leg]) if node != GROUND]
        return "".join(phase_name(number) for number in ends if number == ends[0] or number <= 3)

    def find_branch(self, element_id: str) -> int:
        if element_id not in self.branch_index:
            raise self.unknown_element(element_id)
        return self.branch_index[element_id]

    def unknown_element(self, element_id: str) -> InputError:
        known = [*self.branch_index, *self.device_index, *(f"bus.{name}" for name in self.nodes.bus_names)]
        if element_id in known:
            return InputError(f"{element_id} is not the kind of element that is needed here")
        qualified = [name for name in known if name.partition(".")[2] == element_id]
        hint = f"; did you mean {qualified[0]}?" if qualified else suggestion(element_id, known)
        return InputError(f"{element_id} is not in the model{hint}")

    @cached_property
    def bus_edges(self) -> tuple[Ints, Ints, Ints]:
        """(branch, bus, other bus) for every branch that joins two buses, from its first terminal to each other."""
        real = self.ports.slot_terminal > 0
        branch, bus = self.ports.slot_branch[real], self.nodes.bus[self.ports.slot_unknown[real]]
        first = bus[np.searchsorted(branch, branch)]
        edges = np.unique(np.stack([branch, first, bus])[:, first != bus], axis=1)
        return edges[0], edges[1], edges[2]

    @cached_property
    def bus_rank(self) -> Ints:
        """Each bus's turn in the elimination: leaves first and sources last, with open switches counted as edges."""
        branch, tails, heads = self.bus_edges
        roots = self.nodes.bus[self.source_nodes]
        return np.argsort(elimination_order(len(self.nodes.bus_names), tails, heads, self.closed[branch], roots))

    @cached_property
    def branch_rank(self) -> Ints:
        """The turn of the first bus of each branch to be eliminated."""
        real = self.ports.slot_terminal > 0
        rank = np.full(len(self.branches), len(self.nodes.bus_names))
        buses = self.nodes.bus[self.ports.slot_unknown[real]]
        np.minimum.at(rank, self.ports.slot_branch[real], self.bus_rank[buses])
        return rank

    @cached_property
    def unknown_rank(self) -> Ints:
        """A current goes with its branch's first bus, so every pivot block is a well-posed circuit of its own."""
        rank = np.empty(self.size, np.int64)
        rank[self.ports.slot_unknown] = self.branch_rank[self.ports.slot_branch]
        rank[: len(self.nodes)] = self.bus_rank[self.nodes.bus]
        return rank

    def bus_at_rank(self, rank: int) -> str:
        return self.nodes.bus_names[int(np.argmin(np.abs(self.bus_rank - rank)))]

    def pattern(self) -> tuple[Ints, Ints]:
        """Rows and columns of M, with repeats, in the order of `Circuit.entries`."""
        diagonal = np.arange(len(self.nodes))
        rows = self.ports.slot_unknown[owners(self.ports.f_start)]
        return np.concatenate([rows, diagonal]), np.concatenate([self.ports.f_column, diagonal])

    def tap_position(self, branch: int) -> float:
        """The model's own tap of a transformer, in steps from neutral."""
        unit = self.branches[branch]
        assert isinstance(unit, Transformer)
        return round((unit.windings[unit._tapped].tap_pu - 1.0) / (tap_step(unit) or 1.0), 6)

    def model_setting(self, branch: int) -> float:
        """The tap or status that the model itself gives a branch."""
        unit = self.branches[branch]
        if isinstance(unit, Transformer):
            return self.tap_position(branch)
        hanging = isinstance(unit, Line) and len(unit.nodes1) in (len(unit.open1), len(unit.open2))
        return float(self.closed[branch] and not hanging)

    def check_setting(self, element_id: str, value: float) -> None:
        branch = self.branches[self.find_branch(element_id)]
        if isinstance(branch, Transformer):
            low, high = tap_range(branch)
            if not low - 1e-6 <= value <= high + 1e-6:
                raise InputError(f"{element_id} has taps from {low:g} to {high:g}, not {value:g}")
        elif isinstance(branch, Source):
            raise InputError(f"{element_id} has no status; put a switch in front of it")
        elif value not in (0, 1):
            raise InputError(f"the status of {element_id} must be 1 (closed) or 0 (open), not {value:g}")

    def circuit(self, settings: Settings | None = None) -> "Circuit":
        """The equations with these taps and statuses, whose elements may be in any letter case."""
        key = frozenset({element.lower(): value for element, value in (settings or {}).items()}.items())
        circuit = self._circuits.pop(key, None) or self._configure(dict(key))
        self._circuits[key] = circuit
        if len(self._circuits) > _KEPT_CIRCUITS:
            del self._circuits[next(iter(self._circuits))]
        return circuit

    def _configure(self, settings: dict[str, float]) -> "Circuit":
        taps, closed, commanded = self.taps.copy(), self.closed.copy(), np.zeros(len(self.branches), dtype=bool)
        for element_id, value in settings.items():
            self.check_setting(element_id, value)
            i = self.branch_index[element_id]
            if isinstance(unit := self.branches[i], Transformer):
                taps[self.first_tap[i] + unit._tapped] = 1.0 + value * tap_step(unit)
            else:
                closed[i], commanded[i] = bool(value), True

        ends = [group.closed_ends(closed, commanded) for group in self.series]
        through = [(group, at[0] & at[1]) for group, at in zip(self.series, ends, strict=True)]
        conducting = closed.copy()
        for group, conductors in through:
            conducting[group.branch] = conductors.any(axis=1)
        n_legs = self.legs.n_device_legs
        reach = find_reach(
            self.nodes,
            through,
            [(group, closed[group.branch]) for group in self.cores],
            np.stack([self.legs.head[:n_legs], self.legs.tail[:n_legs]]),
            self.source_nodes,
        )
        y = np.zeros(len(self.ports.y_column), complex)
        for group, at in zip(self.series, ends, strict=True):
            group.fill(y, at, reach.live)
        for cores in self.cores:
            cores.fill(y, closed)
        b = self.ports.b_value / np.append(taps, 1.0)[self.ports.b_tap]
        assert NO_TAP == GROUND == -1
        # A dead node's equation is v = 0.
        b *= np.append(reach.live, np.ones(self.size - len(self.nodes), dtype=bool))[self.ports.b_column]
        diagonal = np.where(reach.live, ~reach.wired * _STRAY_PER_MVA * 1e6 / self.base_va, 1.0)
        return Circuit(self, settings, taps, conducting, through, reach, b, y[self.ports.y_order], diagonal)


def tap_step(unit: Transformer) -> float:
    winding = unit.windings[unit._tapped]
    return (winding.max_tap_pu - winding.min_tap_pu) / winding.tap_steps


def tap_range(unit: Transformer) -> tuple[float, float]:
    """The lowest and highest position, in steps from neutral."""
    winding, step = unit.windings[unit._tapped], tap_step(unit) or 1.0
    return round((winding.min_tap_pu - 1.0) / step, 6), round((winding.max_tap_pu - 1.0) / step, 6)


@dataclass(frozen=True, eq=False)
class LegState:
    """What `Circuit.mismatch` leaves behind: see `equations.leg_currents`."""

    current: Complexes
    slopes: Complexes
    region: equations.Regions

    @classmethod
    def empty(cls, n_legs: int) -> "LegState":
        return cls(np.zeros(n_legs, complex), np.zeros((n_legs, 4), complex), np.zeros(n_legs, np.int8))


@dataclass(frozen=True, eq=False)
class Circuit:
    network: Network = field(repr=False)
    settings: Settings
    taps: Floats
    closed: Bools  # by branch: whether any of its conductors is
    conductors: list[tuple[SeriesGroup, Bools]]
    reach: Reach
    b: Floats
    y: Complexes
    diagonal: Floats

    def setting(self, branch: int) -> float:
        """A branch's tap or status: as told, or else the model's own."""
        return self.settings.get(self.network.branches[branch].id, self.network.model_setting(branch))

    @cached_property
    def tree(self) -> Tree:
        network = self.network
        branch, tails, heads = network.bus_edges
        on = self.closed[branch]
        roots = network.nodes.bus[network.source_nodes]
        return Tree.build(len(network.nodes.bus_names), branch[on], tails[on], heads[on], roots)

    @cached_property
    def floating(self) -> Ints:
        """By node, the number of its ungrounded section, or -1."""
        cores = [(group, self.closed[group.branch]) for group in self.network.cores]
        return np.where(self.reach.live, find_floating(len(self.network.nodes), self.conductors, cores), -1)

    @cached_property
    def flows(self) -> Complexes:
        """The entries of F, which takes x to the current into each slot."""
        return self.network.ports.flows(self.b, self.y)

    @property
    def entries(self) -> Complexes:
        """The entries of M, in the order of `Network.pattern`."""
        return np.concatenate([self.flows, self.diagonal])

    @cached_property
    def dead(self) -> Ints:
        return ints(np.flatnonzero(~self.reach.live))

    @cached_property
    def _held(self) -> Ints:
        return ints(np.flatnonzero(self.diagonal))

    def _currents(self, x: Complexes, target: Index, size: int) -> Complexes:
        p, out = self.network.ports, np.zeros(size, complex)
        equations.branch_currents(p.b_start, p.b_column, self.b, p.y_start, p.y_column, self.y, target, x, out)
        return out

    def multiply(self, x: Complexes) -> Complexes:
        """M x."""
        out = self._currents(x, self.network.ports.b_column, len(x))
        if len(self._held):
            out[self._held] += self.diagonal[self._held] * x[self._held]
        return out

    def slot_currents(self, x: Complexes) -> Complexes:
        """F x."""
        ports = self.network.ports
        return self._currents(x, ports.b_slot, len(ports.slot_branch))

    def mismatch(self, x: Complexes, s: Complexes, state: LegState, *, frozen: bool = False) -> Complexes:
        """g(x, s). The legs' currents and slopes are left in `state`."""
        g = self.multiply(x)
        self.draw(x, s, state, g, frozen=frozen)
        return g

    def draw(self, x: Complexes, s: Complexes, state: LegState, g: Complexes, *, frozen: bool = False) -> None:
        """Add the legs' currents to g."""
        legs = self.network.legs
        laws = legs.head, legs.tail, legs.law, legs.rated_pu, legs.laws
        equations.leg_currents(*laws, x, s, state.region, frozen, state.current, state.slopes, g)
