"""Which meters tell which loads."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from feedertwin.demand.areas import Partition
from feedertwin.demand.reflection import Reflection
from feedertwin.demand.sources import SourceMeter, source_meters
from feedertwin.estimation.plan import Plan
from feedertwin.estimation.probes import Q
from feedertwin.network.network import Circuit
from feedertwin.numerics.arrays import Bools, Ints, ints


@dataclass(frozen=True, eq=False)
class Layout:
    """What the meters that are present can tell, in one topology."""

    plan: Plan
    reflection: Reflection
    partition: Partition
    sources: list[SourceMeter]
    present: Bools  # by row of the plan
    local: Ints  # the rows on devices and buses
    flows: Ints  # the rows on branches
    local_shares: csr_array
    flow_shares: csr_array
    metered: Bools  # [2, legs]: whether a local row gives the leg's P, and its Q
    adjustable: Bools  # by leg
    tied: Bools  # by leg: no meter of its area tells Q

    @classmethod
    def build(cls, circuit: Circuit, plan: Plan, reflection: Reflection, present: Bools, voltages: Bools) -> "Layout":
        network, used = circuit.network, present & reflection.usable
        legs = network.legs
        local, flows = np.flatnonzero(used & reflection.local), np.flatnonzero(used & ~reflection.local)
        local_shares, flow_shares = reflection.shares[local], reflection.shares[flows]
        is_load = legs.device < len(network.feeder.loads)
        entries = local_shares.tocoo()
        row, leg = local[entries.row], entries.col
        # A bus's meter tells its loads, and its generators only if it has none. A device's own meter comes first.
        metered = np.zeros((2, legs.n_device_legs), dtype=bool)
        told = (plan.device[row] >= 0) | is_load[leg] | ~np.isin(row, row[is_load[leg]])
        metered[ints(plan.kind[row[told]] == Q), leg[told]] = True
        partition = Partition.build(circuit, plan, flows)
        live = np.abs(reflection.idle[legs.head[: legs.n_device_legs]]) > 0
        tied = ~np.isin(partition.leg, partition.row[plan.kind[flows] == Q])
        if (plan.kind[flows[partition.row < 0]] == Q).any():
            tied[flow_shares[np.flatnonzero((partition.row < 0) & (plan.kind[flows] == Q))].indices] = False
        sources = source_meters(circuit, plan, voltages, reflection.node)
        adjustable = is_load & live & ~metered[0]
        return cls(
            plan,
            reflection,
            partition,
            sources,
            present,
            local,
            flows,
            local_shares,
            flow_shares,
            metered,
            adjustable,
            tied,
        )

    @cached_property
    def movable(self) -> Bools:
        """By flow row: whether there is a load to adjust in the area that it heads, or else anywhere behind it."""
        sees = abs(self.flow_shares) @ self.adjustable.astype(float) > 0
        has_loads = np.isin(self.partition.row, self.partition.leg[self.adjustable])
        return np.asarray(sees & (has_loads | (self.partition.row < 0)))
