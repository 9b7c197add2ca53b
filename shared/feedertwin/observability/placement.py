"""Where the next meters should go, and what each present one is worth."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from numbers import Integral
from typing import get_args

import numpy as np

from feedertwin.errors import InputError, suggestion
from feedertwin.estimation.plan import Plan
from feedertwin.estimation.priors import Prior, Priors
from feedertwin.estimation.telemetry import Meter, Scan
from feedertwin.network.feeder import Feeder
from feedertwin.network.network import Network, Settings
from feedertwin.network.state import Table
from feedertwin.numerics.arrays import Bools, Floats, Ints, Values, ints
from feedertwin.observability.analysis import analyse
from feedertwin.observability.goals import UNITS, GoalName, gaps, make_goal
from feedertwin.observability.greedy import Greedy
from feedertwin.observability.linearised import Linearised
from feedertwin.observability.metering import Metering
from feedertwin.observability.rank import determine
from feedertwin.observability.sites import Site, find_sites


@dataclass(frozen=True, eq=False, repr=False)
class Sites(Table):
    """One row for each new instrument, the best first. `before` and `after` are the goal's figure, in `unit`.

    Without pseudo-measurements, `critical` and `missing` count the critical meters and the measurements that
    observability still lacks, once this instrument and the earlier ones are in. While any is missing, the voltages'
    sigma is infinite and its gain is NaN.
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
    search = _Search(metering, goal, sites)
    steps = list(islice(search.with_pseudo() if pseudo else search.without_pseudo(), count + 1))
    chosen, figures = [step.site for step in steps[1:]], np.array([step.figure for step in steps])
    before, after = figures[:-1], figures[1:]
    table = Sites(
        rank=np.arange(1, len(chosen) + 1),
        element=np.array([site[0].element for site in chosen], dtype=object),
        terminal=ints([site[0].terminal for site in chosen]),
        kinds=np.array([" ".join(dict.fromkeys(meter.kind for meter in site)) for site in chosen], dtype=object),
        phases=np.array([" ".join(dict.fromkeys(meter.phase for meter in site)) for site in chosen], dtype=object),
        before=before,
        after=after,
        unit=np.full(len(chosen), UNITS[goal], dtype=object),
        gain_pct=100 * (1 - after / np.where(np.isfinite(before), before, np.nan)),
        critical=None if pseudo else ints([step.critical for step in steps[1:]]),
        missing=None if pseudo else ints([step.missing for step in steps[1:]]),
    )
    return Placement(table, tuple(meter for site in chosen for meter in site), _loss_costs(metering, pseudo))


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


@dataclass(frozen=True)
class _Step:
    site: Site
    figure: float
    critical: int = 0
    missing: int = 0


class _Search:
    """Both searches yield the plan as it is, and then one step for each site."""

    def __init__(self, metering: Metering, goal: GoalName, sites: list[Site]) -> None:
        self._metering, self._goal, self._sites = metering, goal, sites
        self._candidates = Plan(metering.network, tuple(meter for site in sites for meter in site))
        self._sizes = ints([len(site) for site in sites])

    def _model(self, metering: Metering, prior: Prior) -> Linearised:
        """A generator is verified by what the meters say of it when its declaration is set aside."""
        network = metering.network
        units = range(len(network.feeder.loads), len(network.devices)) if self._goal == "generators" else ()
        return Linearised(metering, prior.released(metering.priors.parameters, list(units)))

    def with_pseudo(self) -> Iterator[_Step]:
        model = self._model(self._metering, self._metering.prior)
        target = make_goal(self._goal, model, self._metering.read)
        yield _Step((), float(target.figure(np.zeros(1))))
        if self._sites:
            greedy = Greedy(model, target, self._candidates, self._sizes)
            for site in greedy:
                yield _Step(self._sites[site], greedy.figure)

    def without_pseudo(self) -> Iterator[_Step]:
        """Closing a gap takes a variance down by more digits than an update keeps, so each step starts afresh."""
        metering, site, taken = self._metering, Site(), list[int]()
        while True:
            found = analyse(metering, pseudo=False)
            critical = metering.read[found.redundancy.role == "critical"]
            model = self._model(metering, _prior(metering, np.zeros_like(metering.fixed)))
            target = make_goal(self._goal, model, self._metering.read)
            blind = self._goal == "voltage" and not found.observable
            figure = math.inf if blind else float(target.figure(np.zeros(1)))
            yield _Step(site, figure, len(critical), len(found.restoration))
            if not self._sites:
                return
            if blind:
                target = gaps(model, found.restoration)
            elif self._goal == "redundancy" and len(critical):
                target = make_goal(self._goal, model, critical)
            greedy = Greedy(model, target, self._candidates, self._sizes)
            greedy.open[taken] = False
            if (best := next(iter(greedy), None)) is None:
                return
            site, taken = self._sites[best], [*taken, best]
            metering = metering.with_meters(site)


def _prior(metering: Metering, pseudo: Bools) -> Prior:
    return metering.priors.prior(metering.priors.nominal, metering.plan, metering.readings, pseudo)


def _loss_costs(metering: Metering, pseudo: bool) -> LossCosts:
    """Without row i the covariance gains ccᵀ / Wᵢᵢ, where c is that row's column of the tableau's inverse."""
    plan, prior, read = metering.plan, metering.prior, metering.read
    needed = np.zeros(len(read), dtype=bool)
    if not pseudo:
        # As in the estimator, the pseudo-measurements that restore observability stay.
        known = determine(metering.circuit, plan, metering.readings.present, metering.fixed, metering.leg_sigma)
        prior, needed = _prior(metering, known.restoring), analyse(metering, False).redundancy.role == "critical"
    model = Linearised(metering, prior)
    tableau, weight = model.tableau, model.posterior.weight
    nodes, magnitudes = model.magnitudes()
    variance = model.posterior.voltage_sigma[nodes] ** 2
    sigma, worst = np.full((2, len(read)), np.inf)
    for k in np.flatnonzero(~needed).tolist():
        moved = magnitudes @ tableau.column(tableau.first_meter + read[k])[: tableau.n_w]
        without = variance + moved**2 / max(weight[read[k]], 1e-300)
        sigma[k], worst[k] = math.sqrt(without.mean()), math.sqrt(without.max())
    order, rise = np.argsort(-sigma, kind="stable"), 100 * (sigma / math.sqrt(variance.mean()) - 1)
    return LossCosts(plan.labels[0][read[order]], sigma[order], rise[order], worst[order])
