"""The network at the no-load flat start, in a form whose ranks can be trusted.

Every conductor and every pair of windings is a *port* with its current j as an unknown:

    [ G  Bᵀ ] [v]   [ −leg currents ]
    [ B  −Z ] [j] = [ source voltages ]

No admittance appears, so a switch is exactly Z = 0. Shunts are left out: their couplings of a part per million would
raise a rank without telling an estimator anything. G only gives each ungrounded section a reference.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from feedertwin.network.elements import Branch, Capacitor, Line, Reactor, Source, Transformer
from feedertwin.network.network import Circuit
from feedertwin.network.nodes import GROUND
from feedertwin.network.state import LIVE_PU
from feedertwin.network.topology import find_floating
from feedertwin.numerics.arrays import Bools, Complexes, Ints, owners
from feedertwin.numerics.sparse import Sparse, incidence, matrix

_PERFECT_PU_PER_MVA, _PERFECT_PCT = 1e-6, 0.1  # no meter sees the drop across less
_TYPICAL, _LEAST = 0.1, 1e-5  # of Z, once it is scaled
_ROUNDING = 1e-11
_LAG = np.exp(-1j * math.acos(0.92))


@dataclass(frozen=True, eq=False)
class _Blocks:
    """G square blocks of Z, in per unit of 1 MVA."""

    port: Ints  # [G, n]
    z: Complexes  # [G, n, n]
    branch: Ints  # [G]
    closed: Bools  # [G, n]


class FlatStart:
    """The complex unknowns are the nodes' voltages and then the ports' currents; the legs' currents follow them."""

    def __init__(self, circuit: Circuit) -> None:
        network, ports = circuit.network, circuit.network.ports
        self.circuit, self.network = circuit, network
        self.n_nodes = n = len(network.nodes)
        shunt = np.array([_is_shunt(branch) for branch in network.branches])
        conductors = [(group, closed & ~shunt[group.branch, None]) for group, closed in circuit.conductors]
        self._conductors = [(replace(g, conducts_to_ground=np.ones(len(g.z), bool)), on) for g, on in conductors]
        self._port_of = owners(ports.y_start)[np.argsort(ports.y_order)]  # by entry of Y, as it was declared
        blocks, port_of_current = self._blocks()

        # Every tap is at neutral, and `circuit.b` is zero on dead nodes.
        wired = (ports.b_column < n) & (circuit.b != 0)
        closed = np.concatenate([block.port[block.closed] for block in blocks])
        kept = np.intersect1d(closed, ports.b_port[wired])
        place = np.full(len(ports.b_start), -1)
        place[kept] = np.arange(len(kept))
        on = wired & (place[ports.b_port] >= 0)
        port, self.size = place[ports.b_port[on]], n + len(kept)
        b = matrix(ports.b_value[on], port, ports.b_column[on], (len(kept), n))
        b.eliminate_zeros()
        self.m = sparse.block_array([[self._references(), b.T], [b, -self._impedances(blocks, place, b)]], format="csr")

        legs = network.legs
        self.width = self.size + len(legs.head)
        self.slots = matrix(ports.b_value[on], ports.b_slot[on], n + port, (len(ports.slot_branch), self.width))
        head = np.where(legs.head < n, legs.head, n + place[port_of_current[legs.head]])
        self.incidence = incidence(head, legs.tail, self.size)

        # A current belongs with the later of its branch's buses, so that a bus's front holds its own Kirchhoff law.
        self.rank = np.append(network.bus_rank[network.nodes.bus], np.zeros(len(kept), np.int64))
        np.maximum.at(self.rank, n + port, self.rank[ports.b_column[on]])
        self.leg_rank = self.rank[head]

    def _blocks(self) -> tuple[list[_Blocks], Ints]:
        network, port_of = self.network, self._port_of
        per_mva = 1e6 / network.base_va
        blocks, port_of_current = [], np.zeros(network.size, np.int64)
        for group, closed in self._conductors:
            port = port_of[group.series_at[:, :, 0] if group.link_at is None else group.link_at[0]]
            blocks.append(_Blocks(port, group.z * per_mva, group.branch, closed))
            if group.currents is not None:
                port_of_current[group.currents] = port
        for cores in network.cores:
            _, p, w, _ = cores.ends.shape
            closed, k = self.circuit.closed[cores.branch, None], w - 1
            z = np.linalg.inv(cores.core_y[:, 0, : k * k].reshape(-1, k, k)) * per_mva
            for phase in range(p):
                blocks.append(
                    _Blocks(port_of[cores.core_at[:, phase, : k * k : k]], z, cores.branch, closed.repeat(k, 1))
                )
            unit, winding = np.nonzero(cores.earthed != GROUND)
            z = per_mva / cores.shunt_y[unit, winding, p, None, None]
            blocks.append(_Blocks(port_of[cores.shunt_at[unit, winding, p, None]], z, 0 * unit - 1, closed[unit]))
        return blocks, port_of_current

    def _impedances(self, blocks: list[_Blocks], place: Ints, b: Sparse) -> Sparse:
        """Z, on the power base that makes the shorter lines about `_TYPICAL`."""
        ideal = np.array([*map(_is_ideal, self.network.branches), False])
        sizes = [np.abs(block.z).max(axis=(1, 2)) * ~ideal[block.branch] for block in blocks]
        real = np.concatenate([size[size >= _PERFECT_PU_PER_MVA] for size in sizes])
        scale = _TYPICAL / np.quantile(real, 0.25) if len(real) else 1.0
        parts = []
        for block, size in zip(blocks, sizes, strict=True):
            at = np.where(block.closed, place[block.port], -1)
            rows, columns = np.broadcast_arrays(at[:, :, None], at[:, None, :])
            on = (rows >= 0) & (columns >= 0) & (size >= max(_PERFECT_PU_PER_MVA, _LEAST / scale))[:, None, None]
            parts.append((block.z[on] * scale, rows[on], columns[on]))
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        z = matrix(values, rows, columns, (b.shape[0],) * 2)
        return z + sparse.diags_array(1j * _TYPICAL * _on_loops(b, z.diagonal() == 0))

    def _references(self) -> Sparse:
        """G: an ungrounded section's voltages add up to zero at its widest bus, and a dead node's is zero."""
        network, n, live = self.network, self.n_nodes, self.circuit.reach.live
        cores = [(group, self.circuit.closed[group.branch]) for group in network.cores]
        section = find_floating(n, self._conductors, cores)
        nodes = np.flatnonzero(live & (section >= 0))
        keys = section[nodes] * len(network.bus_rank) + network.bus_rank[network.nodes.bus[nodes]]
        pairs, pair, count = np.unique(keys, return_inverse=True, return_counts=True)
        best = np.lexsort((pairs, count))[::-1]
        chosen = np.isin(pair, best[np.unique(pairs[best] // len(network.bus_rank), return_index=True)[1]])
        w = matrix(np.ones(chosen.sum()), pair[chosen], nodes[chosen], (len(pairs), n))
        return w.T @ w + sparse.diags_array(1.0 * ~live)

    @cached_property
    def _factors(self) -> Any:
        # Windings can leave a voltage free in ways that no graph shows. A leak fixes it, and `_solve` refines.
        leak = sparse.diags_array(_ROUNDING * (np.arange(self.size) < self.n_nodes))
        return splu(sparse.csc_array(self.m + leak, dtype=complex))

    def _solve(self, leg_current: Complexes) -> Complexes:
        right, x = -(self.incidence @ leg_current), np.zeros(self.size, complex)
        for _ in range(5):
            x += self._factors.solve(right - self.m @ x)
        return np.append(np.where(np.abs(x) > _ROUNDING, x, 0.0), leg_current)

    @cached_property
    def point(self) -> Complexes:
        """The no-load solution, with every source at its nominal voltage."""
        legs, sources = self.network.legs, self.network.feeder.sources
        emf = legs.power[legs.n_device_legs :] / np.array([source.v_pu for source in sources])[legs.source]
        return self._solve(np.append(np.zeros(legs.n_device_legs), emf))

    @cached_property
    def supplied(self) -> Bools:
        """By node. A neutral has no voltage to show it, so it is supplied if its bus is."""
        nodes, reach = self.network.nodes, self.circuit.reach
        phase = reach.fed | (np.abs(self.point[: self.n_nodes]) > LIVE_PU)
        return np.asarray(phase | (reach.live & (nodes.number > 3) & np.isin(nodes.bus, nodes.bus[phase])))

    @cached_property
    def leg_direction(self) -> Complexes:
        """The direction of each leg's voltage; 0 where it has none."""
        n = self.network.legs.n_device_legs
        u = np.append((self.incidence.T @ self.point[: self.size])[:n], self.point[self.size + n :])
        return np.asarray(np.where(np.abs(u) > LIVE_PU, u, 0.0) / np.maximum(np.abs(u), LIVE_PU))

    @cached_property
    def loaded(self) -> Complexes:
        """The currents when all legs draw alike at a power factor of 0.92: a current meter needs a direction."""
        drawn = 1.0 * (np.arange(len(self.leg_direction)) < self.network.legs.n_device_legs)
        return self._solve(self.leg_direction * drawn * _LAG / max(drawn.sum(), 1.0))


def _is_shunt(branch: Branch | Source) -> bool:
    """A bank of capacitors or reactors; not one in series, nor one that grounds a neutral."""
    if not isinstance(branch, Capacitor | Reactor):
        return False
    beside = (branch.bus2 or branch.bus1).lower() == branch.bus1.lower() or not any(branch.nodes2)
    return beside and (isinstance(branch, Capacitor) or all(1 <= node <= 3 for node in branch.nodes1))


def _is_ideal(branch: Branch | Source) -> bool:
    if isinstance(branch, Transformer):
        return max(branch.x_pct) <= _PERFECT_PCT
    return isinstance(branch, Line) and branch.is_switch


def _on_loops(b: Sparse, perfect: Bools) -> Bools:
    """The perfect conductors that are left when loose ends are cut off. They need an impedance to share a current."""
    touches = (b != 0).astype(np.int64)
    while (loose := perfect & (touches @ (touches.T @ perfect == 1) > 0)).any():
        perfect = perfect & ~loose
    return perfect
