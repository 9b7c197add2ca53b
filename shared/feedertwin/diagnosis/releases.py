"""Tests of priors and declarations, from their Lagrange multipliers.

A parameter's prior has the multiplier θ, of covariance S = I − Cov θ. Making the prior k times wider lowers J by
θᵀ(S + D⁻¹)⁻¹θ, with D = k² − 1. For a declared output, whose k is huge, that is Colombo's tᵀ(EᵀWE)⁻¹t.
"""

from dataclasses import dataclass

import numpy as np

from feedertwin.estimation.uncertainty import Posterior
from feedertwin.numerics.arrays import Floats, Ints, ints, sum_by

_LOOKED_AT = 6
_JOINTLY = 12
_SLACK = 0.2  # of the change: how far past zero an estimate may lie and still be zero


@dataclass(frozen=True, slots=True)
class Release:
    group: int
    gain: float
    dof: float  # how many of its parameters the meters can see
    shift: Floats  # what releasing it would add to its θ
    covariance: Floats  # of its θ


def _columns(posterior: Posterior, groups: Ints) -> Ints:
    start = posterior.tableau.parameters.group_start
    return ints(start[groups, None] + np.arange(start[groups[0] + 1] - start[groups[0]]))


def _explained(theta: Floats, spread: Floats, ratio: Floats) -> tuple[Floats, Floats, Floats]:
    """The gain, the degrees of freedom and the shift of the prior's mean, over any leading axes."""
    root = np.sqrt(ratio**2 - 1)
    seen, axes = np.linalg.eigh(spread * root[..., :, None] * root[..., None, :])
    seen = np.maximum(seen, 0.0)
    along, left = ((theta * root)[..., None, :] @ axes)[..., 0, :], 1 / (seen + 1)
    return np.vecdot(along * along, left), np.vecdot(seen, left), root * np.vecdot(axes, (along * left)[..., None, :])


def releases(posterior: Posterior, groups: Ints) -> list[Release]:
    """What releasing each of these groups alone would do."""
    solution = posterior.solution
    found: list[Release] = []
    start = posterior.tableau.parameters.group_start
    sizes = start[groups + 1] - start[groups]
    for size in set(sizes.tolist()):
        alike = groups[sizes == size]
        columns = _columns(posterior, alike)
        covariance = posterior.covariance(posterior.tableau.n_x + columns)
        ratio = solution.problem.prior.ratio[columns]
        gain, dof, shift = _explained(solution.theta[columns], np.eye(size) - covariance, ratio)
        shift = np.vecdot(covariance, shift[:, None])
        found += map(Release, alike.tolist(), gain.tolist(), dof.tolist(), shift, covariance)
    return found


def most_strained(posterior: Posterior, excluded: Ints) -> Ints:
    """The few groups whose parameters, taken one by one, explain the most."""
    tableau, ratio = posterior.tableau, posterior.solution.problem.prior.ratio
    added = ratio**2 - 1
    gain = posterior.solution.theta**2 * added / (np.maximum(1 - posterior.theta_variance, 0.0) * added + 1)
    group = tableau.column_group
    total = sum_by(group, gain[: len(group)], int(group[-1]) + 1)
    total[excluded] = 0.0
    best = np.argsort(-total)[:_LOOKED_AT]
    return ints(best[total[best] > 1.0])


def keeps_its_sign(posterior: Posterior, release: Release) -> bool:
    """Whether a released load would still consume, or a released generator still produce."""
    network, solution = posterior.tableau.network, posterior.solution
    legs, block = posterior.tableau.parameters.block(solution.problem.prior.loading, release.group)
    if legs[0] >= network.legs.n_device_legs:
        return True
    sign = 1.0 if network.legs.device[legs[0]] < len(network.feeder.loads) else -1.0
    expected = sign * solution.problem.prior.mean[legs].real.sum()
    power = sign * (solution.point.s[legs] + block @ release.shift).real.sum()
    return bool(power >= min(expected, 0.0) - _SLACK * abs(power - expected))


def cost_of_restoring(posterior: Posterior, group: int, ratio: Floats) -> float:
    """How much J would rise if a released group got its prior back. `ratio` is by column, before any release."""
    columns = _columns(posterior, ints([group]))[0]
    columns = columns[ratio[columns] > 1]
    theta = posterior.solution.theta[columns]
    covariance = posterior.covariance(posterior.tableau.n_x + columns[None])[0]
    return float(theta @ np.linalg.solve(covariance + np.diag(1 / (ratio[columns] ** 2 - 1)), theta))


def collinear_set(posterior: Posterior, tested: list[tuple[Release, float]]) -> tuple[list[int], float]:
    """Colombo's collinearity test among generators, each given with its price: a set, and what it explains.

    The set expands down the ranking to every unit that the multipliers point at, however weakly. It is then refined: a
    unit leaves if the rest come as near to the residuals, to within its price, without it. The factors must be those
    of the posterior.
    """
    tableau, solution = posterior.tableau, posterior.solution
    ranked = sorted((pair for pair in tested if pair[0].gain > pair[0].dof), key=lambda pair: pair[1] - pair[0].gain)
    price = {release.group: cost for release, cost in ranked[:_JOINTLY]}
    columns = np.concatenate([_columns(posterior, ints([group]))[0] for group in price])
    owner = tableau.column_group[columns]
    spread = np.eye(len(columns)) + np.stack([tableau.column(tableau.n_x + c)[tableau.n_x + columns] for c in columns])
    spread = (spread + spread.T) / 2

    def explained(groups: list[int]) -> float:
        keep = np.isin(owner, groups)
        theta, ratio = solution.theta[columns[keep]], solution.problem.prior.ratio[columns[keep]]
        return float(_explained(theta, spread[np.ix_(keep, keep)], ratio)[0])

    suspects = list(price)
    while len(suspects) > 1:
        whole = explained(suspects)
        margin = {unit: whole - explained([u for u in suspects if u != unit]) - price[unit] for unit in suspects}
        weakest = min(suspects, key=margin.__getitem__)
        if margin[weakest] > 0:
            break
        suspects.remove(weakest)
    return suspects, explained(suspects)
