"""The pseudo-measurements on offer to restore observability.

Most are one leg's P or Q, which is a column of the Jacobian already. But a bus may have more unknown legs than
independent currents: a delta load, or two loads on one phase. Fixing them leg by leg would take more than the feeder
needs, so there the offers are the powers by phase. Those, and the voltages at the sources' buses, are *derived*: each
gets a column t of its own and a row h − t = 0.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from feedertwin.estimation.plan import Plan
from feedertwin.estimation.telemetry import Meter
from feedertwin.network.nodes import GROUND, phase_name
from feedertwin.numerics.arrays import Bools, Floats, Ints, ints
from feedertwin.numerics.sparse import Sparse, matrix
from feedertwin.observability.jacobian import FlatJacobian
from feedertwin.observability.metering import Metering


@dataclass(frozen=True, eq=False)
class Offers:
    jacobian: FlatJacobian
    derived: tuple[Meter, ...]
    rows: Sparse  # h − t, by derived offer
    turn: Ints  # by column, the derived ones last
    sigma: Floats  # by column, in per unit; NaN for one that is not on offer

    @classmethod
    def build(cls, metering: Metering, jacobian: FlatJacobian, measured: Sparse) -> "Offers":
        network, legs = metering.network, metering.network.legs
        bus = network.device_bus[legs.device]
        pooled = _pooled_legs(jacobian, measured)
        on_offer = jacobian.free & np.append(~pooled, np.zeros(len(legs.source), dtype=bool))
        leg_sigma = metering.leg_sigma
        sigma = np.full(jacobian.width, np.nan)
        sigma[jacobian.first_leg : jacobian.offset] = np.where(on_offer, leg_sigma, np.nan).T.ravel()

        n_devices = Counter(network.device_bus.tolist())
        points: dict[tuple[str, str, str], None] = {}
        for source in network.feeder.sources:
            back = phase_name(source.neutral) if source.neutral else ""
            points |= dict.fromkeys(("v", f"bus.{source.bus}", phase_name(node) + back) for node in source.nodes)
        n_voltages = len(points)
        for leg in np.flatnonzero(pooled).tolist():
            alone = n_devices[bus[leg]] == 1
            element = network.devices[legs.device[leg]].id if alone else f"bus.{network.nodes.bus_names[bus[leg]]}"
            points |= dict.fromkeys((kind, element, phase) for phase in network.leg_phase(leg) for kind in "pq")
        plan = Plan(network, tuple(Meter(":".join(point), *point) for point in points))
        h = jacobian.rows(plan.probes)[: len(points)]
        spread = np.sqrt(h[:, jacobian.first_leg : jacobian.offset].power(2) @ leg_sigma.T.ravel() ** 2)
        spread[:n_voltages] = leg_sigma[0, legs.n_device_legs :].max()
        turn = np.append(jacobian.rank, network.bus_rank[plan.bus[: len(points)]])
        rows = sparse.hstack([h, -sparse.eye_array(len(points))])
        return cls(jacobian, plan.meters, rows, turn, np.append(sigma, spread))

    def describe(self, column: int) -> tuple[str, str, str, float]:
        """An offer's kind, element and phase, and its sigma in that kind's unit."""
        jacobian, network = self.jacobian, self.jacobian.flat.network
        if column >= jacobian.width:
            meter = self.derived[column - jacobian.width]
            point = meter.kind, meter.element, meter.phase
        else:
            leg, part = divmod(column - jacobian.first_leg, 2)
            point = "pq"[part], network.devices[network.legs.device[leg]].id, network.leg_phase(leg)
        unit = network.base_va / 1e3
        if point[0] == "v":
            unit = network.nodes.bus_base_v[network.nodes.bus_index[point[1].removeprefix("bus.")]]
        return *point, float(self.sigma[column] * unit)


def _pooled_legs(jacobian: FlatJacobian, measured: Sparse) -> Bools:
    """By device leg: whether it is unknown, on a bus where the legs without meters of their own close a loop."""
    network = jacobian.flat.network
    legs, nodes, n = network.legs, network.nodes, network.legs.n_device_legs
    large = sparse.csr_array(abs(measured) > 1e-9)
    large.eliminate_zeros()
    metered = np.zeros(jacobian.width, dtype=bool)
    metered[large.indices[large.indptr[:-1][np.diff(large.indptr) == 1]]] = True
    unknown = (jacobian.free & ~metered[jacobian.first_leg : jacobian.offset].reshape(-1, 2).T).any(axis=0)[:n]

    head, tail, bus = legs.head[:n], legs.tail[:n], network.device_bus[legs.device]
    size = len(nodes) + len(nodes.bus_names)  # each bus has a ground of its own
    far = np.where(tail == GROUND, len(nodes) + bus, tail)
    count, part = connected_components(matrix(np.ones(unknown.sum()), head[unknown], far[unknown], (size, size)), False)
    looped = np.bincount(part[head[unknown]], minlength=count) >= np.bincount(part)
    # Powers by phase say all only where the legs have one return. At a source's bus they would count the source in.
    back = np.where(tail == GROUND, 0, nodes.number[tail])
    odd = (nodes.number[head] > 3) | (back > 4) | ((back == 4) & np.isin(bus, bus[back == 0]))
    unfit = np.append(bus[odd], nodes.bus[network.source_nodes])
    pools = np.setdiff1d(ints(bus[unknown & looped[part[head]]]), unfit)
    return np.asarray(np.isin(bus, pools) & jacobian.free[:, :n].any(axis=0))
