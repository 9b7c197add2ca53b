"""The estimator, as users call it."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from feedertwin.diagnosis.adjustables import Adjustables
from feedertwin.diagnosis.limits import Limits
from feedertwin.diagnosis.robust import reweigh
from feedertwin.diagnosis.screen import blackout, screen
from feedertwin.diagnosis.search import Diagnosis, Search, Toolkit
from feedertwin.diagnosis.switches import Switches
from feedertwin.errors import InputError, SolveError
from feedertwin.estimation.plan import Plan, Readings
from feedertwin.estimation.priors import DECLARED, Forecast, Priors
from feedertwin.estimation.solver import TOLERANCE_PU, Solution, Solver
from feedertwin.estimation.tableau import Problem, Tableau
from feedertwin.estimation.telemetry import Scan
from feedertwin.estimation.tracker import Tracker
from feedertwin.estimation.uncertainty import Lookups, Posterior
from feedertwin.monitoring.estimate import Estimate
from feedertwin.network.feeder import Feeder
from feedertwin.numerics.arrays import Ints
from feedertwin.powerflow.solver import FlowSolver

if TYPE_CHECKING:
    from feedertwin.demand.aggregation import Demand
    from feedertwin.observability.rank import Determination


class Estimator(Tracker):
    """Tracks one feeder from scan to scan. It is not safe to share between threads.

    `load_sigma` is each load's own relative error, and `common_sigma` the one that a feeder's loads share. `demand`
    gives priors that follow the time of day; without it they are the model's loads, and with `pseudo=False` there are
    none. `false_alarm_rate` is the share of faultless scans that get a finding. `robust` bounds each meter's pull
    (Huber). `limits` is ansi, en50160 or prodist.
    """

    def __init__(
        self,
        feeder: Feeder,
        *,
        demand: "Demand | None" = None,
        load_sigma: float = 0.15,
        common_sigma: float = 0.15,
        pseudo: bool = True,
        false_alarm_rate: float = 0.01,
        robust: bool = False,
        limits: str = "ansi",
        tolerance_pu: float = TOLERANCE_PU,
    ) -> None:
        for name, value, fits, rule in (
            ("load_sigma", load_sigma, 0 < load_sigma < math.inf, "positive"),
            ("common_sigma", common_sigma, 0 <= common_sigma < math.inf, "0 or more"),
            ("false_alarm_rate", false_alarm_rate, 0 < false_alarm_rate <= 0.5, "above 0 and at most 0.5"),
            ("tolerance_pu", tolerance_pu, 1e-11 <= tolerance_pu <= 1e-2, "from 1e-11 to 0.01"),
        ):
            if not fits:
                raise InputError(f"{name} must be {rule}, not {value}")
        super().__init__(feeder, demand)
        network, self._pseudo, self._robust = self._network, pseudo, robust
        self._false_alarm_rate, self._tolerance = false_alarm_rate, tolerance_pu
        self._limits = Limits(network, limits)
        self._priors = Priors(network, load_sigma, common_sigma, None if demand is None else demand.factors())
        self._flows = FlowSolver(network)
        self._kit_circuit = self._circuit
        self._kit: Toolkit | None = None
        self._last: Solution | None = None
        self._determined: tuple[object, Determination] | None = None

    def reset(self) -> None:
        """Start the next scan cold. The told settings stay."""
        self._last = None

    def _rest(self) -> None:
        """For a holder of many feeders: give back a fifth of the memory, at the price of factoring anew next time."""
        if self._kit is not None:
            self._kit.solver.rest()

    def estimate(self, scan: Scan, *, state_only: bool = False) -> Estimate:
        """Return the likeliest state, with the meters and declarations that disagree with it.

        `state_only` skips the sigmas and the diagnosis. A scan that is refused with `InputError` changes nothing.
        """
        plan, readings, forecast = self._take(scan)
        kit = self._toolkit(plan)
        read, known = self._problem(plan, readings, forecast)
        try:
            start, screened, first = self._solve(kit.solver, read, exact=self._robust or not state_only)
            diagnosis = Diagnosis(read, first) if state_only else Search(kit, read, start, screened).run(first)
            if len(screened) and (reason := blackout(read, diagnosis.solution)):
                raise SolveError(reason)
        except SolveError as error:
            return Estimate(scan.time, Diagnosis(read, kit.solver.failed(read, str(error))), None, self._limits)

        posterior = diagnosis.evidence.posterior if diagnosis.evidence else None
        solution = diagnosis.solution
        self._last = solution if solution.converged and solution.problem.circuit is read.circuit else start
        if self._robust and solution.converged:
            posterior = reweigh(posterior or Posterior(solution, kit.solver, kit.lookups), kit.solver)
            evidence = diagnosis.evidence.moved_to(posterior) if diagnosis.evidence else None
            diagnosis = replace(diagnosis, solution=posterior.solution, evidence=evidence)
        return Estimate(scan.time, diagnosis, None if state_only else posterior, self._limits, known)

    def _toolkit(self, plan: Plan) -> Toolkit:
        kit, circuit = self._kit, self._circuit
        if kit is not None and kit.solver.tableau.plan is plan and circuit is self._kit_circuit:
            return kit
        told = frozenset(element for element in circuit.settings if element.startswith("transformer."))
        if kit is None or kit.solver.tableau.plan is not plan or not kit.solver.tableau.floating.serves(circuit):
            tableau = Tableau(plan, self._priors.parameters, circuit)
            solver, adjustables = Solver(tableau, self._flows, self._tolerance), Adjustables(tableau, told)
            kit = Toolkit(solver, Lookups(tableau), adjustables, Switches(tableau), self._false_alarm_rate)
        elif told != kit.adjustables.told:
            kit = replace(kit, adjustables=Adjustables(kit.solver.tableau, told))
        self._kit, self._kit_circuit = kit, circuit
        return kit

    def _problem(self, plan: Plan, readings: Readings, forecast: Forecast) -> "tuple[Problem, Determination | None]":
        """Without pseudo-measurements, only those that restore observability are used. No other estimate feels them."""
        known = None if self._pseudo else self._determine(plan, readings, forecast)
        prior = self._priors.prior(forecast, plan, readings, known.restoring if known else None)
        problem = Problem(self._circuit, prior, readings.value, readings.sigma, readings.present)
        return problem, None if known is None or known.observable else known

    def _determine(self, plan: Plan, readings: Readings, forecast: Forecast) -> "Determination":
        from feedertwin.observability.rank import determine

        key = self._circuit, plan, readings.present.tobytes(), readings.declared.tobytes()
        if self._determined is None or self._determined[0] != key:
            legs = self._network.legs
            fixed, preference = np.zeros((2, len(legs.head)), dtype=bool), np.full((2, len(legs.head)), np.inf)
            fixed[:, : legs.n_device_legs] = self._priors.roles(plan, readings)[:, legs.device] == DECLARED
            fixed[1, legs.n_device_legs :] = True
            sigma = self._priors.deviations(forecast)
            preference[:, : sigma.shape[1]], preference[0, legs.n_device_legs :] = sigma, 0.0
            self._determined = key, determine(self._circuit, plan, readings.present, fixed, preference)
        return self._determined[1]

    def _solve(self, solver: Solver, read: Problem, exact: bool) -> tuple[Solution, Ints, Solution]:
        """The start, the impossible readings, and the solution without them. A failed warm start gets a cold one."""
        start = solver.start(read, self._last)
        screened = screen(read, start)
        solution = solver.solve(
            read.without(screened) if len(screened) else read, start, exact=exact, careful=start is not self._last
        )
        if not solution.converged and self._last is not None:
            self._last = None
            return self._solve(solver, read, exact)
        return start, screened, solution
