"""Observability, restoration and redundancy of a plan of meters (Fantin et al., 2012).

A combination y of the rows with Aᵀy = 0 is a check that the readings must pass. A measurement that is in no check is
critical. Two that are in every check in the same proportion cannot be told apart, and belong to one critical set.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from feedertwin.estimation.priors import Priors
from feedertwin.estimation.probes import I_ANGLE, I_SIZE
from feedertwin.estimation.telemetry import Meter, Scan
from feedertwin.network.feeder import Feeder
from feedertwin.network.network import Network, Settings
from feedertwin.network.state import LIVE_PU, Table
from feedertwin.numerics.arrays import Bools, Floats, Ints, Values, sum_by
from feedertwin.numerics.sparse import Sparse
from feedertwin.observability.flat import FlatStart
from feedertwin.observability.grouping import parallel_rows
from feedertwin.observability.jacobian import FlatJacobian
from feedertwin.observability.metering import Metering
from feedertwin.observability.offers import Offers
from feedertwin.observability.qr import FAITHFUL, NOISE, SparseQR
from feedertwin.observability.rank import N_SAMPLES, Extent, find_extent

_SIGMA = 0.15  # only the order of the priors' sigmas matters here, and this is the estimator's default


@dataclass(frozen=True, eq=False, repr=False)
class Redundancy(Table):
    """One row for each reading. `role` is critical, critical_set or redundant.

    `set` is the id of a critical set's first meter, and `pseudo_in_set` counts its members that are not meters. An
    irrelevant meter has no say in any observable island.
    """

    id: Values
    role: Values
    set: Values
    irrelevant: Bools
    pseudo_in_set: Ints


@dataclass(frozen=True, eq=False, repr=False)
class Restoration(Table):
    """A smallest set of pseudo-measurements that makes the feeder observable. `sigma` is in V, kW or kvar."""

    kind: Values
    element: Values
    phase: Values
    sigma: Floats


@dataclass(frozen=True, eq=False, repr=False)
class Islands(Table):
    """One row for each node. `status` is observable, unobservable or dead.

    Within an island all magnitudes and all differences of angle are known. Islands are numbered from 1, the largest
    first, and other nodes have 0. `tied_to_source` says that the angle is also known against the source's.
    """

    bus: Values
    phase: Values
    island: Ints
    status: Values
    tied_to_source: Bools


@dataclass(frozen=True, eq=False)
class Observability:
    """`reason` names the buses that keep the feeder from being observable."""

    observable: bool
    reason: str
    redundancy: Redundancy
    restoration: Restoration
    islands: Islands
    warnings: tuple[str, ...]


def observe(
    feeder: Feeder, meters: Sequence[Meter] | Scan, *, pseudo: bool = True, settings: Settings | None = None
) -> Observability:
    """Say what these meters determine, what would complete them, and which of them nothing checks.

    With `pseudo`, the estimator's priors count as measurements. A scan in place of the meters also brings its declared
    outputs and its statuses; `settings` has further statuses, by element id.
    """
    return analyse(Metering.build(Priors(Network(feeder), _SIGMA, _SIGMA), meters, settings), pseudo)


def analyse(metering: Metering, pseudo: bool) -> Observability:
    plan, rng = metering.plan, np.random.default_rng(0)
    jacobian = FlatJacobian(FlatStart(metering.circuit), metering.fixed)
    known = np.flatnonzero(metering.readings.present)
    n_meters = int((known < len(plan.meters)).sum())
    measured = jacobian.rows(plan.probes)[known]
    if pseudo:
        priors = jacobian.first_leg + np.flatnonzero(jacobian.free.T.ravel())
        measured = sparse.vstack([measured, sparse.eye_array(jacobian.width, format="csr")[priors]], format="csr")
    offers = Offers.build(metering, jacobian, measured)
    a: Sparse = sparse.vstack([measured, jacobian.kirchhoff()], format="csr")
    a.resize((a.shape[0], len(offers.turn)))
    a = sparse.vstack([a, offers.rows])
    qr = SparseQR(a, offers.turn, -offers.sigma)

    extent = find_extent(jacobian, qr)
    targets = np.zeros((qr.shape[1], 2))
    targets[: jacobian.width] = np.column_stack([_island_quantity(jacobian, extent, rng) for _ in range(2)])
    say, checks = qr.combinations(targets, N_SAMPLES, rng)
    say = np.abs(say).max(axis=1)
    irrelevant = qr.empty | (say <= NOISE * max(1.0, 1e-5 * say.max())) & (not extent.observable)
    meters = [plan.meters[row] for row in known[:n_meters]]
    redundancy = _redundancy(meters, checks[: measured.shape[0]], irrelevant[:n_meters])

    missing = np.flatnonzero(qr.dead & ~np.isnan(offers.sigma))
    if len(missing):
        preferred = np.flatnonzero(SparseQR(a, offers.turn, -offers.sigma, FAITHFUL).dead & ~np.isnan(offers.sigma))
        missing = preferred if len(preferred) == len(missing) else missing
    taken = [offers.describe(column) for column in missing.tolist()]
    kind, element, phase = (np.array([offer[k] for offer in taken], dtype=object) for k in range(3))
    restoration = Restoration(kind, element, phase, np.array([offer[3] for offer in taken], dtype=float))
    warnings = [
        f"{meter.id} is a critical current magnitude: it fits two directions of flow, so the estimate is not unique"
        for meter, role, lone in zip(meters, redundancy.role, _lone_currents(metering, known), strict=False)
        if lone and role == "critical"
    ]
    islands = _islands(jacobian.flat, extent)
    return Observability(extent.observable, extent.reason, redundancy, restoration, islands, tuple(warnings))


def _island_quantity(jacobian: FlatJacobian, extent: Extent, rng: np.random.Generator) -> Floats:
    """A random sum of what the islands know: magnitudes, differences of angle, and the powers of legs."""
    flat, legs = jacobian.flat, jacobian.flat.network.legs
    v = flat.point[: flat.n_nodes]
    nodes = np.flatnonzero((extent.island > 0) & (np.abs(v) > LIVE_PU))
    island, (size, turn) = extent.island[nodes], rng.standard_normal((2, len(nodes)))
    turn -= sum_by(island, turn, 0)[island] / np.bincount(island)[island]
    slope = (size - 1j * turn) / v[nodes]
    quantity = np.zeros(jacobian.width)
    quantity[2 * nodes], quantity[2 * nodes + 1] = slope.real, -slope.imag
    inside = jacobian.first_leg + np.flatnonzero(extent.island[legs.head[: legs.n_device_legs]].repeat(2))
    quantity[inside] = rng.standard_normal(len(inside)) * extent.column[inside]
    return quantity


def _redundancy(meters: list[Meter], checks: Floats, irrelevant: Bools) -> Redundancy:
    """`checks` has a row for each meter, and then one for each pseudo-measurement."""
    n, rows = len(meters), np.arange(len(checks))
    checked = np.flatnonzero(np.linalg.norm(checks, axis=1) > NOISE)
    leader = rows.copy()
    leader[checked] = checked[parallel_rows(checks[checked], NOISE)]
    _, first, member, count = np.unique(leader, return_index=True, return_inverse=True, return_counts=True)
    in_set = count[member[:n]] > 1
    role = np.where(in_set, "critical_set", np.where(np.isin(rows[:n], checked), "redundant", "critical"))
    ids = np.array([meter.id for meter in meters], dtype=object)
    others = np.bincount(member[n:], minlength=len(count))[member[:n]]
    return Redundancy(ids, role.astype(object), np.where(in_set, ids[first[member[:n]]], ""), irrelevant, others)


def _lone_currents(metering: Metering, rows: Ints) -> list[bool]:
    """Which rows are a current's magnitude that is not half of a phasor."""
    plan, present = metering.plan, metering.readings.present
    place = [(meter.element, meter.terminal, meter.phase) for meter in plan.meters]
    angles = {place[row] for row in np.flatnonzero(present & (plan.kind == I_ANGLE))}
    return [plan.kind[row] == I_SIZE and place[row] not in angles for row in rows]


def _islands(flat: FlatStart, extent: Extent) -> Islands:
    island = extent.island
    status = np.where(flat.supplied, np.where(island > 0, "observable", "unobservable"), "dead").astype(object)
    return Islands(*flat.network.nodes.labels, island, status, extent.angle & (island > 0))
