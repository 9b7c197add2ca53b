"""The tables that say how each meter and each generator fared."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from feedertwin.diagnosis.causes import PRIOR, detectable
from feedertwin.diagnosis.search import Diagnosis
from feedertwin.estimation.points import TOTAL
from feedertwin.estimation.priors import DECLARED, METERED
from feedertwin.network.network import Network
from feedertwin.network.state import Table
from feedertwin.numerics.arrays import Bools, Floats, Ints, Values

_USELESS_SIGMAS = 100.0


@dataclass(frozen=True, eq=False, repr=False)
class Residuals(Table):
    """One row for each reading, in its own unit. A rejected reading's `estimate` is what it should have been.

    `smallest_error` would be caught nine times in ten. A meter is not `detectable` if that is more than its whole
    reading and a hundred sigmas.
    """

    id: Values
    kind: Values
    element: Values
    phase: Values
    value: Floats
    sigma: Floats
    estimate: Floats
    rejected: Bools
    estimate_sigma: Floats | None = None
    normalised: Floats | None = None
    smallest_error: Floats | None = None
    detectable: Bools | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Generation(Table):
    """For each generator, a row `abc` with its total and a row for each leg if it has several.

    `verdict` is confirmed, mismatched, not_verifiable, metered or forecast. `expected` output is the declared one, or
    the forecast. `smallest_error_kw` is the error in declared output that would be caught nine times in ten.
    """

    element: Values
    phase: Values
    verdict: Values
    expected_p_kw: Floats
    expected_q_kvar: Floats
    p_kw: Floats
    q_kvar: Floats
    sigma_p_kw: Floats
    sigma_q_kvar: Floats
    smallest_error_kw: Floats


def residuals(diagnosis: Diagnosis) -> Residuals:
    solution, read, evidence = diagnosis.solution, diagnosis.read, diagnosis.evidence
    plan = solution.tableau.plan
    present = read.used[: len(plan.meters)]
    rows = slice(len(present)) if present.all() else np.flatnonzero(present)
    unit, used, residual = plan.per_unit[rows], solution.problem.used[rows], solution.point.residual[rows]
    size = np.abs(unit)
    value, sigma = read.value[rows] / unit + 0.0, read.sigma[rows] / size
    name, kind, element, phase = (label[rows] for label in plan.labels)
    columns = name, kind, element, phase, value, sigma, solution.expected[rows] / unit + 0.0, ~used
    if evidence is None:
        return Residuals(*columns)
    posterior = evidence.posterior
    variance = posterior.reading_variance[rows]
    # The sigma of a meter's disagreement with all the rest.
    apart = np.sqrt(np.where(used, 1 / np.maximum(posterior.weight[rows], 1e-300), read.sigma[rows] ** 2 + variance))
    checked = evidence.testable[rows] | ~used
    normalised = np.where(used, solution.multiplier[rows] * apart, residual / apart) * checked * np.sign(unit)
    sigmas = np.where(plan.on_customer[rows], *map(detectable, evidence.prices.of_meters))
    smallest = np.where(checked, sigmas * apart / size, np.inf)
    seen = smallest <= np.maximum(np.abs(value), _USELESS_SIGMAS * sigma)
    return Residuals(*columns, np.sqrt(variance) / size, normalised + 0.0, smallest, seen)


class _Layout:
    """The rows of one network's generation table."""

    def __init__(self, network: Network) -> None:
        n_loads, generators = len(network.feeder.loads), network.feeder.generators
        self.legs = network.legs.of_generators
        self.first_legs = network.legs.start[n_loads:-1] - self.legs.start
        unit = network.legs.device[self.legs] - n_loads
        several = np.flatnonzero(np.bincount(unit)[unit] > 1)
        owner = np.concatenate([np.arange(len(generators)), unit[several]])
        order = np.argsort(owner, kind="stable")
        self.unit: Ints = owner[order]
        # Among the generators' totals, followed by all their legs.
        self.source: Ints = np.concatenate([np.arange(len(generators)), len(generators) + several])[order]
        phases = [TOTAL] * len(generators) + [network.leg_phase(leg) for leg in self.legs.start + several]
        self.element = np.array([device.id for device in generators], dtype=object)[self.unit]
        self.phase = np.array(phases, dtype=object)[order]


_LAYOUTS: WeakKeyDictionary[Network, _Layout] = WeakKeyDictionary()


def generation(diagnosis: Diagnosis) -> Generation:
    assert diagnosis.evidence is not None
    network, posterior, prior = diagnosis.solution.tableau.network, diagnosis.evidence.posterior, diagnosis.read.prior
    layout = _LAYOUTS.get(network) or _LAYOUTS.setdefault(network, _Layout(network))
    n_loads, kilo = len(network.feeder.loads), network.base_va / 1e3
    judged = [
        _verdict(diagnosis, device) if DECLARED in roles else ("metered" if METERED in roles else "forecast", np.inf)
        for device, roles in enumerate(prior.role[:, n_loads:].T.tolist(), n_loads)
    ]
    verdict, smallest = np.array([word for word, _ in judged], dtype=object), np.array([size for _, size in judged])
    expected, found = prior.mean[layout.legs], diagnosis.solution.state.leg_power[layout.legs]
    by_leg = np.array([expected.real, expected.imag, found.real, found.imag])
    totals = np.add.reduceat(by_leg, layout.first_legs, axis=1)
    powers = 0.0 - kilo * np.concatenate([totals, by_leg], axis=1).take(layout.source, 1)
    sigmas = np.concatenate([posterior.device_sigma[:, n_loads:], posterior.generator_leg_sigma], axis=1)
    numbers = *powers, *(kilo * sigmas.take(layout.source, 1)), kilo * smallest[layout.unit]
    return Generation(layout.element.copy(), layout.phase.copy(), verdict[layout.unit], *numbers)


def _verdict(diagnosis: Diagnosis, device: int) -> tuple[str, float]:
    """And the smallest error in the unit's total, shared equally among its legs, that the meters would show."""
    assert diagnosis.evidence is not None
    evidence, parameters, prior = diagnosis.evidence, diagnosis.solution.tableau.parameters, diagnosis.read.prior
    unit, part = evidence.units[device], int(prior.role[0, device] != DECLARED)
    narrow = np.abs(parameters.square(prior.loading, device, part).diagonal())
    own = slice(part * len(narrow), (part + 1) * len(narrow))
    wide = narrow * prior.ratio[parameters.columns(device)][own]
    concluded = [c for c in diagnosis.conclusions if c.cause[:2] == (PRIOR, device)]
    # What the meters alone know of the parameters, along an error of one per unit.
    if concluded:
        direction = 1 / (len(wide) * wide)
        precision = direction @ np.linalg.inv(unit.covariance)[own, own] @ direction - direction @ direction
    else:
        direction = 1 / (len(narrow) * narrow)
        precision = direction @ (direction - unit.covariance[own, own] @ direction)
    dof, reach = len(unit.covariance) if concluded else unit.dof, wide.sum()
    price = concluded[0].price if concluded else evidence.generator_price(dof)
    smallest = detectable(price, dof) / float(precision) ** 0.5 if precision * reach**2 > 1e-3 else np.inf
    if concluded:
        return "mismatched", smallest
    suspected = any((PRIOR, device) == other[:2] for c in diagnosis.conclusions for other in c.alternatives)
    # The released sigma is twice the unit's rating.
    return "confirmed" if smallest <= reach / 2 and not suspected else "not_verifiable", smallest
