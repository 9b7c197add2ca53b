"""Where the next meters should go, and what each present one is worth."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from numbers import Integral
from typing import get_args

import numpy as np
from scipy import sparse

from feedertwin.errors import InputError, suggestion
from feedertwin.estimation.plan import Plan
from feedertwin.estimation.priors import Prior, Priors
from feedertwin.estimation.telemetry import Meter, Scan
from feedertwin.network.feeder import Feeder
from feedertwin.network.network import Network, Settings
from feedertwin.network.state import Table
from feedertwin.numerics.arrays import Floats, Ints, Values, ints
from feedertwin.observability.analysis import analyse
from feedertwin.observability.goals import GoalName, make_goal
from feedertwin.observability.greedy import Greedy
from feedertwin.observability.linearised import Linearised
from feedertwin.observability.metering import Metering
from feedertwin.observability.rank import determine
from feedertwin.observability.sites import Site, find_sites


@dataclass(frozen=True, eq=False, repr=False)
class Sites(Table):
    """One row for each new instrument, the best first. `before` and `after` are the goal's figure, in `unit`.

    Without pseudo-measurements, `critical` and `missing` count the critical meters and the measurements that
    observability still lacks, once this instrument and the earlier ones are in.
    """

    rank: Ints
    element: Values
    terminal: Ints
    kinds: Values
    phases: Values
    before: Floats
    after: Floats
    unit: Values
    gain_pct: Floats
    critical: Ints | None
    missing: Ints | None


@dataclass(frozen=True, eq=False, repr=False)
class LossCosts(Table):
    """One row for each present meter, the costliest first: the voltages' sigmas without it.

    `sigma_pu` is their root mean square and `worst_sigma_pu` the largest. They are infinite for a critical meter.
    """

    id: Values
    sigma_pu: Floats
    rise_pct: Floats
    worst_sigma_pu: Floats


@dataclass(frozen=True, eq=False)
class Placement:
    """`meters` are the readings of all the `sites`, ready to be added to the plan."""

    sites: Sites
    meters: tuple[Meter, ...]
    loss_costs: LossCosts


def place_meters(
    feeder: Feeder,
    meters: Sequence[Meter] | Scan,
    count: int = 5,
    *,
    goal: GoalName = "voltage",
    candidates: Sequence[Meter] | None = None,
    pseudo: bool = True,
    load_sigma: float = 0.15,
    common_sigma: float = 0.15,
    settings: Settings | None = None,
) -> Placement:
    """Choose up to `count` new instruments, and say what the loss of each present meter would cost.

    The `goal` voltage lowers the voltages' sigmas, redundancy has the present meters checked, and generators lowers
    the sigmas with which the meters see the generators' output. `candidates` on one element and terminal are one
    instrument. The other arguments are as for `observe` and `Estimator`.
    """
    _check(feeder, count, goal, load_sigma, common_sigma)
    metering = Metering.build(Priors(Network(feeder), load_sigma, common_sigma), meters, settings)
    sites = find_sites(metering, candidates, loads=not pseudo)
    prior = metering.prior if pseudo else _without_pseudo(metering)
    model = Linearised(metering, prior)
    costs = _loss_costs(model, pseudo)
    if goal == "generators":
        units = list(range(len(feeder.loads), len(metering.network.devices)))
        model = Linearised(metering, prior.released(metering.priors.parameters, units))

    target, chosen, figures = make_goal(goal, model), list[Site](), list[float]()
    if sites and count:
        rows, sigma = model.rows(Plan(metering.network, tuple(meter for site in sites for meter in site)))
        greedy = Greedy(model, target, sparse.diags_array(1 / sigma) @ rows, ints([len(site) for site in sites]))
        figures.append(greedy.figure)
        for site in islice(greedy, count):
            chosen.append(sites[site])
            figures.append(greedy.figure)
    critical, missing = (None, None) if pseudo else _counts(metering, chosen)
    before, after = np.array(figures[:-1]), np.array(figures[1:])
    table = Sites(
        rank=np.arange(1, len(chosen) + 1),
        element=np.array([site[0].element for site in chosen], dtype=object),
        terminal=ints([site[0].terminal for site in chosen]),
        kinds=np.array([" ".join(dict.fromkeys(meter.kind for meter in site)) for site in chosen], dtype=object),
        phases=np.array([" ".join(dict.fromkeys(meter.phase for meter in site)) for site in chosen], dtype=object),
        before=before,
        after=after,
        unit=np.full(len(chosen), target.unit, dtype=object),
        gain_pct=100 * (1 - after / before),
        critical=critical,
        missing=missing,
    )
    return Placement(table, tuple(meter for site in chosen for meter in site), costs)


def _check(feeder: Feeder, count: int, goal: str, load_sigma: float, common_sigma: float) -> None:
    goals = get_args(GoalName)
    if goal not in goals:
        raise InputError(f"{goal!r} is not a goal{suggestion(goal, goals) or '; use ' + ', '.join(goals)}")
    if not isinstance(count, Integral) or count < 0:
        raise InputError(f"the number of meters must be a whole number that is not negative, not {count!r}")
    if not (0 < load_sigma < math.inf and 0 <= common_sigma < math.inf):
        raise InputError(f"load_sigma must be positive and common_sigma 0 or more, not {load_sigma} and {common_sigma}")
    if goal == "generators" and not feeder.generators:
        raise InputError(f"{feeder.name} has no generator to verify; choose another goal")


def _without_pseudo(metering: Metering) -> Prior:
    """As in the estimator, only the pseudo-measurements that restore observability stay."""
    plan, readings, priors = metering.plan, metering.readings, metering.priors
    known = determine(metering.circuit, plan, readings.present, metering.fixed, metering.leg_sigma)
    return priors.prior(priors.nominal, plan, readings, known.restoring)


def _loss_costs(model: Linearised, pseudo: bool) -> LossCosts:
    """Without row i the covariance gains ccᵀ / Wᵢᵢ, where c is that row's column of the tableau's inverse."""
    plan, tableau, weight = model.metering.plan, model.tableau, model.posterior.weight
    read = np.flatnonzero(model.problem.used[: len(plan.meters)])
    nodes, magnitudes = model.magnitudes()
    variance = model.posterior.voltage_sigma[nodes] ** 2
    needed = np.zeros(len(read), dtype=bool) if pseudo else analyse(model.metering, False).redundancy.role == "critical"
    sigma, worst = np.full((2, len(read)), np.inf)
    for k in np.flatnonzero(~needed).tolist():
        moved = magnitudes @ tableau.column(tableau.first_meter + read[k])[: tableau.n_w]
        without = variance + moved**2 / max(weight[read[k]], 1e-300)
        sigma[k], worst[k] = math.sqrt(without.mean()), math.sqrt(without.max())
    order, rise = np.argsort(-sigma, kind="stable"), 100 * (sigma / math.sqrt(variance.mean()) - 1)
    return LossCosts(plan.labels[0][read[order]], sigma[order], rise[order], worst[order])


def _counts(metering: Metering, chosen: list[Site]) -> tuple[Ints, Ints]:
    counts = []
    for site in chosen:
        scan, blank = metering.scan, np.zeros(len(site))
        scan = Scan((*scan.meters, *site), np.append(scan.values, blank), np.append(scan.sigmas, blank * np.nan))
        metering = Metering.build(metering.priors, scan, metering.circuit.settings)
        found = analyse(metering, pseudo=False)
        counts.append(((found.redundancy.role == "critical").sum(), len(found.restoration)))
    critical, missing = ints(counts).reshape(-1, 2).T
    return critical, missing
