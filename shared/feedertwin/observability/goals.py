"""What new meters are for. A goal watches some quantities, and has a figure that falls with their variances."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import sparse

from feedertwin.errors import InputError
from feedertwin.estimation.plan import Plan
from feedertwin.estimation.telemetry import Meter
from feedertwin.numerics.arrays import Floats, Ints
from feedertwin.numerics.sparse import Sparse
from feedertwin.observability.analysis import Restoration
from feedertwin.observability.linearised import Linearised

GoalName = Literal["voltage", "redundancy", "generators"]
UNITS = {"voltage": "pu", "redundancy": "sigmas", "generators": "kVA"}

_WATCHED = 96  # quantities that the first, rough, ranking of the sites looks at
_UNCHECKED = 1e-6  # a meter whose residual shows less of its variance is as good as critical


@dataclass(frozen=True, eq=False)
class Spread:
    """The root mean square of the quantities' sigmas."""

    rows: Sparse
    variance: Floats

    def figure(self, removed: Floats) -> Floats:
        """With this much of each variance removed, [..., quantities]."""
        return np.asarray(np.sqrt(np.maximum(self.variance - removed, 0.0).mean(axis=-1)))

    def sketch(self, samples: Floats) -> Sparse:
        """A few combinations of the quantities that hold nearly all of their variance."""
        if len(self.variance) <= _WATCHED:
            return self.rows
        return sparse.csr_array(np.linalg.qr(self.rows @ samples[:_WATCHED].T)[0].T @ self.rows)

    def rough_gain(self, removed: Floats, more: Floats) -> Floats:
        """The worth of removing `more` [sites, sketched quantities] as well."""
        return np.asarray(more.sum(axis=-1))


@dataclass(frozen=True, eq=False)
class Exposure:
    """The error, in its meter's sigmas, that moves the normalised residual by 1: a geometric mean over the meters.

    That error is 1 / √ρ, where ρ = 1 − Var(estimate of the reading) / σ² is the share that the other meters check.
    """

    rows: Sparse  # over σ
    checked: Floats  # ρ

    @property
    def _weakest(self) -> Ints:
        # Ties, as among critical meters, are broken at random, so that the watched ones are spread over the feeder.
        return np.argsort(self.checked * np.random.default_rng(0).uniform(1, 10, len(self.checked)))[:_WATCHED]

    def figure(self, removed: Floats) -> Floats:
        return np.asarray(np.exp(-0.5 * np.log(np.minimum(self.checked + removed, 1.0)).mean(axis=-1)))

    def sketch(self, samples: Floats) -> Sparse:
        return self.rows[self._weakest]

    def rough_gain(self, removed: Floats, more: Floats) -> Floats:
        now = (self.checked + removed)[self._weakest]
        return np.asarray(np.log(np.minimum(now + more, 1.0) / now).sum(axis=-1))


def make_goal(name: GoalName, model: Linearised, read: Ints) -> Spread | Exposure:
    """`read` are the rows of the plan that redundancy is wanted for."""
    network, posterior, plan = model.metering.network, model.posterior, model.metering.plan
    if name == "voltage":
        nodes, rows = model.magnitudes()
        return Spread(rows, posterior.voltage_sigma[nodes] ** 2)
    if name == "generators":
        units, kilo = network.feeder.generators, network.base_va / 1e3
        outputs = tuple(Meter(f"{kind}:{unit.id}", kind, unit.id) for kind in "pq" for unit in units)
        sigma = posterior.device_sigma[:, len(network.feeder.loads) :].ravel()
        return Spread(model.rows(Plan(network, outputs))[0] * kilo, (sigma * kilo) ** 2)
    if not len(read):
        raise InputError("there is no meter to make redundant; place the first ones for the goal voltage")
    sigma = model.problem.sigma[read]
    rows = sparse.diags_array(1 / sigma) @ model.rows(plan)[0][read]
    return Exposure(rows, np.clip(sigma**2 * posterior.weight[read], _UNCHECKED, 1.0))


def gaps(model: Linearised, missing: Restoration) -> Spread:
    """The measurements that observability lacks. Each counts alike, however wide it is."""
    points = zip(missing.kind, missing.element, missing.phase, strict=True)
    rows = model.rows(Plan(model.metering.network, tuple(Meter(str(k), *point) for k, point in enumerate(points))))[0]
    width = np.sqrt(((rows @ model.samples(_WATCHED, np.random.default_rng(0)).T) ** 2).mean(axis=1))
    # The widths are rough, so the variances are put safely above 1. Only what a site removes decides its rank.
    return Spread(sparse.diags_array(1 / np.maximum(width, 1e-12)) @ rows, np.full(len(width), 4.0))
