"""The tables that say how each meter and each generator fared."""

from dataclasses import dataclass, replace

import numpy as np

from feedertwin.diagnosis.causes import PRIOR, detectable
from feedertwin.diagnosis.search import Diagnosis
from feedertwin.estimation.points import TOTAL
from feedertwin.estimation.priors import DECLARED, METERED
from feedertwin.network.state import Table
from feedertwin.numerics.arrays import Bools, Floats, Values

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
    rows = np.flatnonzero(read.used[: len(plan.meters)])
    unit, used, residual = plan.per_unit[rows], solution.problem.used[rows], solution.point.residual[rows]
    value, sigma = read.value[rows] / unit + 0.0, read.sigma[rows] / np.abs(unit)
    name, kind, element, phase = (label[rows] for label in plan.labels)
    table = Residuals(name, kind, element, phase, value, sigma, solution.expected[rows] / unit + 0.0, ~used)
    if evidence is None:
        return table
    posterior = evidence.posterior
    variance = posterior.reading_variance[rows]
    # The variance of a meter's disagreement with all the rest.
    apart = np.where(used, 1 / np.maximum(posterior.weight[rows], 1e-300), read.sigma[rows] ** 2 + variance)
    checked = evidence.testable[rows] | ~used
    normalised = np.where(used, solution.multiplier[rows] * apart, residual) * checked / np.sqrt(apart) * np.sign(unit)
    prices, which = np.unique(evidence.meter_price[rows], return_inverse=True)
    sigmas = np.array([detectable(price) for price in prices])[which]
    smallest = np.where(checked, sigmas * np.sqrt(apart) / np.abs(unit), np.inf)
    seen = smallest <= np.maximum(np.abs(value), _USELESS_SIGMAS * sigma)
    spread = np.sqrt(variance) / np.abs(unit)
    return replace(table, estimate_sigma=spread, normalised=normalised + 0.0, smallest_error=smallest, detectable=seen)


def generation(diagnosis: Diagnosis) -> Generation:
    assert diagnosis.evidence is not None
    network, posterior, prior = diagnosis.solution.tableau.network, diagnosis.evidence.posterior, diagnosis.read.prior
    n_loads, kilo = len(network.feeder.loads), network.base_va / 1e3
    legs = np.arange(network.legs.start[n_loads], network.legs.n_device_legs)
    unit = network.legs.device[legs] - n_loads
    role = prior.role[:, n_loads:]
    verdict = np.where((role == METERED).any(axis=0), "metered", "forecast").astype(object)
    smallest = np.full(len(verdict), np.inf)
    for k in np.flatnonzero((role == DECLARED).any(axis=0)).tolist():
        verdict[k], smallest[k] = _verdict(diagnosis, n_loads + k)

    power = -kilo * np.stack([prior.mean[legs], diagnosis.solution.state.leg_power[legs]])
    by_leg = np.vstack(
        [power[0].real, power[0].imag, power[1].real, power[1].imag, kilo * posterior.generator_leg_sigma]
    )
    totals = np.stack([np.bincount(unit, column, len(verdict)) for column in by_leg])
    totals[4:] = kilo * posterior.device_sigma[:, n_loads:]
    several = np.diff(network.legs.start)[n_loads:][unit] > 1
    owner = np.concatenate([np.arange(len(verdict)), unit[several]])
    order = np.argsort(owner, kind="stable")
    names = np.array([device.id for device in network.feeder.generators], dtype=object)
    phases = np.array([TOTAL] * len(verdict) + [network.leg_phase(leg) for leg in legs[several]], dtype=object)
    numbers = np.hstack([totals, by_leg[:, several]])[:, order] + 0.0
    columns = names[owner[order]], phases[order], verdict[owner[order]], *numbers, kilo * smallest[owner[order]]
    return Generation(*columns)


def _verdict(diagnosis: Diagnosis, device: int) -> tuple[str, float]:
    """And the smallest error in the unit's total, shared equally among its legs, that the meters would show."""
    assert diagnosis.evidence is not None
    evidence, tableau, prior = diagnosis.evidence, diagnosis.solution.tableau, diagnosis.read.prior
    columns = tableau.parameters.columns(device)
    covariance = evidence.posterior.covariance(tableau.n_x + np.arange(columns.start, columns.stop)[None])[0]
    ratio, identity = prior.ratio[columns], np.eye(len(covariance))
    concluded = [c for c in diagnosis.conclusions if c.cause[:2] == (PRIOR, device)]
    # What the meters alone know of the parameters, in units of their released sigma.
    known = np.linalg.inv(covariance) - identity if concluded else (identity - covariance) * np.outer(ratio, ratio)
    part = int(prior.role[0, device] != DECLARED)
    legs, block = tableau.parameters.block(prior.loading, device)
    own = slice(part * len(legs), (part + 1) * len(legs))
    wide = np.abs(block[:, own].diagonal()) * ratio[own]
    direction = 1 / (len(legs) * wide)
    precision = float(direction @ known[own, own] @ direction)
    dof = len(covariance) if concluded else evidence.units[device].dof
    price = concluded[0].price if concluded else evidence.generator_price(dof)
    smallest = detectable(price, dof) / np.sqrt(precision) if precision * wide.sum() ** 2 > 1e-3 else np.inf
    if concluded:
        return "mismatched", smallest
    suspected = any((PRIOR, device) == other[:2] for c in diagnosis.conclusions for other in c.alternatives)
    # The released sigma is twice the unit's rating.
    return "confirmed" if smallest <= wide.sum() / 2 and not suspected else "not_verifiable", smallest
