"""Measurement areas: what lies behind a metered branch, and behind no other."""

from dataclasses import dataclass

import numpy as np

from feedertwin.estimation.plan import Plan
from feedertwin.network.network import Circuit
from feedertwin.network.state import Table
from feedertwin.numerics.arrays import Floats, Ints, Values, ints


@dataclass(frozen=True, eq=False, repr=False)
class Areas(Table):
    """One row for each area and metered phase. An area is named after the element that its meters are on.

    The powers are those of the area's adjustable `loads`, before and after, as that phase of the meter sees them and
    without losses. `residual_sigmas` is how far the phase's worst meter is left from the result. `status` is matched,
    unmatched, negative_load, nothing_to_adjust or unmetered.
    """

    area: Values
    phase: Values
    status: Values
    loads: Ints
    prior_kw: Floats
    prior_kvar: Floats
    p_kw: Floats
    q_kvar: Floats
    residual_sigmas: Floats


@dataclass(frozen=True, eq=False)
class Partition:
    """Area 0 is all that is dead. Each source has an area too, metered or not."""

    names: list[str]
    leg: Ints  # by device leg, its area
    row: Ints  # by given row of the plan, the area that it heads, or -1 if its branch is open or closes a loop
    forward: Floats  # by given row, 1 if it counts power into its area as positive, else -1

    @classmethod
    def build(cls, circuit: Circuit, plan: Plan, rows: Ints) -> "Partition":
        """`rows` are the flow meters that are present."""
        network, tree = circuit.network, circuit.tree
        branch, one, other = network.bus_edges
        below = np.where(tree.parent[other] == one, other, np.where(tree.parent[one] == other, one, -1))
        fed = np.full(len(network.branches), -1)
        on_tree = circuit.closed[branch] & (below >= 0)
        fed[branch[on_tree][::-1]] = below[on_tree][::-1]
        at_source = plan.branch[rows] < len(network.feeder.sources)
        head = np.where(at_source, plan.bus[rows], fed[plan.branch[rows]])

        names = {network.nodes.bus_index[source.bus.lower()]: source.id for source in network.feeder.sources[::-1]}
        for bus, row in zip(head[::-1].tolist(), rows[::-1].tolist(), strict=True):
            if bus >= 0:
                names[bus] = plan.meters[row].element
        # In node-depth order all that lies behind a head is one slice, and a deeper head comes later.
        heads = sorted(names, key=lambda bus: tree.start[bus])
        in_order = np.zeros(len(tree.order), np.int64)
        for area, bus in enumerate(heads, 1):
            in_order[tree.start[bus] : tree.end[bus]] = area
        area_of = in_order[tree.start]
        forward = np.where((head == plan.bus[rows]) & ~(at_source & (plan.branch[rows] < 0)), -1.0, 1.0)
        leg = area_of[network.device_bus[network.legs.device]]
        return cls(["", *(names[bus] for bus in heads)], leg, ints(np.where(head >= 0, area_of[head], -1)), forward)
