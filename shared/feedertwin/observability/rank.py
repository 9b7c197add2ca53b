"""What a set of measurements determines.

A quantity is observable if no solution of A x = 0 moves it. A few random solutions stand for them all.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from feedertwin.errors import listing
from feedertwin.estimation.plan import Plan
from feedertwin.network.network import Circuit
from feedertwin.network.state import LIVE_PU
from feedertwin.numerics.arrays import Bools, Floats, Ints
from feedertwin.observability.flat import FlatStart
from feedertwin.observability.grouping import equal_rows
from feedertwin.observability.jacobian import FlatJacobian
from feedertwin.observability.qr import NOISE, SparseQR

N_SAMPLES = 6
_NAMED = 8
_ROUNDING = 1e-13  # of a null vector's largest entry


@dataclass(frozen=True, eq=False)
class Extent:
    """How far the measurements see. What is dead is known to be zero, and so counts as observable."""

    magnitude: Bools  # by node
    angle: Bools  # by node, counted from the source's
    island: Ints  # by node, from 1 and the largest first; 0 outside the islands
    flow: Bools  # by slot
    leg: Bools  # by device leg
    column: Bools  # by column of the Jacobian
    observable: bool
    reason: str


@dataclass(frozen=True, eq=False)
class Determination(Extent):
    restoring: Bools  # [2, legs]: the pseudo-measurements that, with the meters, determine every leg


def determine(circuit: Circuit, plan: Plan, known_rows: Bools, fixed: Bools, preference: Floats) -> Determination:
    """Analyse the `known_rows` of a plan. `fixed` and `preference` are [2, legs]: what is declared, and the sigmas.

    A feeder is observable when its voltages and flows are. How two loads of one node share their power may still be
    open, so `restoring` need not be empty then.
    """
    jacobian = FlatJacobian(FlatStart(circuit), fixed)
    a = sparse.vstack([jacobian.kirchhoff(), jacobian.rows(plan.probes)[np.flatnonzero(known_rows)]])
    legs = slice(jacobian.first_leg, jacobian.offset)
    order = np.full(jacobian.width, np.nan)
    order[legs] = -np.nan_to_num(preference, nan=np.inf).T.ravel()
    qr = SparseQR(a, jacobian.rank, order)
    return Determination(**vars(find_extent(jacobian, qr)), restoring=qr.dead[legs].reshape(-1, 2).T & jacobian.free)


def find_extent(jacobian: FlatJacobian, qr: SparseQR) -> Extent:
    flat, network = jacobian.flat, jacobian.flat.network
    values = np.random.default_rng(0).standard_normal((qr.shape[1], N_SAMPLES))
    # A voltage that the network's own equations leave free is held by the shunts that were left out.
    values[: jacobian.first_leg] = values[jacobian.offset] = 0.0
    null = qr.null_vectors(values)[: jacobian.width]
    noise = max(NOISE, _ROUNDING * np.abs(null).max())

    def still(moves: Floats) -> Bools:
        return np.asarray(moves.max(axis=1) <= noise)

    change, v = jacobian.changes(null), flat.point[: flat.n_nodes]
    whole, phase = still(np.abs(change)), np.abs(v) > LIVE_PU
    relative = change[: flat.n_nodes] / np.where(phase, v, 1.0)[:, None]
    magnitude = np.where(phase, still(np.abs(relative.real)), whole[: flat.n_nodes])
    angle = np.where(phase, still(np.abs(relative.imag)), whole[: flat.n_nodes])
    flow = still(np.abs(flat.slots @ change))

    island, inside = np.zeros(flat.n_nodes, np.int64), np.flatnonzero(phase & magnitude)
    leader = equal_rows(relative.imag[inside], np.full(len(inside), 2 * noise))
    _, member, count = np.unique(leader, return_inverse=True, return_counts=True)
    island[inside] = 1 + np.argsort(np.argsort(-count, kind="stable"))[member]
    # A neutral has no angle of its own, and goes with its bus.
    by_bus = np.zeros(len(network.bus_rank), np.int64)
    np.maximum.at(by_bus, network.nodes.bus, island)
    island = np.where(phase, island, by_bus[network.nodes.bus] * (magnitude & flat.supplied))

    dark, what = np.flatnonzero(~(magnitude & angle)), "voltage at"
    if not len(dark):
        dark, what = network.ports.slot_unknown[~flow], "flows at"
    reason = _reason([network.nodes.bus_names[bus] for bus in np.unique(network.nodes.bus[dark])], what)
    leg = whole[flat.size : flat.size + network.legs.n_device_legs]
    return Extent(magnitude, angle, island, flow, leg, still(np.abs(null)), not reason, reason)


def _reason(buses: list[str], what: str) -> str:
    if not buses:
        return ""
    return f"the meters do not determine the {what} bus{'es' * (len(buses) > 1)} {listing(buses, _NAMED)}"
