"""Sets each source's voltage by its substation's voltage meter."""

from dataclasses import dataclass

import numpy as np

from feedertwin.demand.reflection import Reflection
from feedertwin.estimation.plan import Plan, Readings
from feedertwin.estimation.probes import V
from feedertwin.network.network import Circuit
from feedertwin.numerics.arrays import Bools, Complexes, Floats, Ints, ints

_LOAD_BEHIND = 0.8  # of the source's, for a bus to count as the substation's
_CREDIBLE = 0.25  # a reading further than this share from the unloaded voltage is a failed transducer's


@dataclass(frozen=True, eq=False)
class SourceMeter:
    legs: Ints  # the source's
    rows: Ints
    own_leg: Ints | None  # by row, if each is on a terminal of the source

    def scale(self, s: Complexes, readings: Readings, h: Floats, tolerance: float) -> float:
        """Correct the source's legs in `s`, and return by how many sigmas the meters still differed.

        All phases move together unless the meters tell them apart, since a balanced source is the likelier.
        """
        value, sigma, now = readings.value[self.rows], readings.sigma[self.rows], h[self.rows]
        common = (value * now / sigma**2).sum() / (now**2 / sigma**2).sum()
        ratio = np.full(len(self.rows), common)
        if self.own_leg is not None and (np.abs(value - common * now) > tolerance * sigma).any():
            ratio = value / now
            s[self.own_leg] *= ratio / common
        s[self.legs] *= common
        return float((np.abs(ratio - 1) * now / sigma).max())


def credible(plan: Plan, readings: Readings, reflection: Reflection) -> Bools:
    """The voltage readings that may set a source."""
    rows = (plan.kind == V) & readings.present & (np.abs(readings.value / reflection.voltage - 1) < _CREDIBLE)
    rows &= reflection.idle[reflection.node] != 0
    rows[plan.set_points] = False
    return np.asarray(rows)


def source_meters(circuit: Circuit, plan: Plan, candidates: Bools, node: Ints) -> list[SourceMeter]:
    """For each source, the metered bus nearest to it that still has nearly all of its load behind."""
    network, tree = circuit.network, circuit.tree
    legs, n_loads = network.legs, len(network.feeder.loads)
    behind = tree.sum_behind(network.device_bus[:n_loads])
    found, rows = [], np.flatnonzero(candidates)
    for number, source in enumerate(network.feeder.sources):
        root = network.nodes.bus_index[source.bus.lower()]
        bus = plan.bus[rows]
        near = bus[(bus == root) | ((tree.root[bus] == root) & (behind[bus] >= _LOAD_BEHIND * behind[root]))]
        if len(near):
            chosen = near[tree.start[near].argmin()]
            own, own_legs = rows[bus == chosen], legs.n_device_legs + np.flatnonzero(legs.source == number)
            by_node = dict(zip(source.nodes, own_legs.tolist(), strict=True))
            single = all(len(plan.meters[row].phase) == 1 for row in own.tolist())
            matching = [by_node.get(k, -1) for k in network.nodes.number[node[own]].tolist()]
            direct = chosen == root and single and -1 not in matching and len(set(matching)) == len(matching)
            found.append(SourceMeter(own_legs, own, ints(matching) if direct else None))
    return found
