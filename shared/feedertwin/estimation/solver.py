"""The Gauss-Newton iteration on the tableau, which factors it only when the old factors no longer serve."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from feedertwin.errors import SolveError
from feedertwin.estimation.pace import ROUGH_PU, Pace
from feedertwin.estimation.probes import I_ANGLE, I_SIZE, V_ANGLE
from feedertwin.estimation.tableau import Point, Problem, Tableau
from feedertwin.network.network import Circuit, LegState
from feedertwin.network.state import State
from feedertwin.numerics.arrays import Bools, Complexes, Floats, sum_by
from feedertwin.numerics.factors import SingularMatrixError
from feedertwin.powerflow.solver import FlowSolver

TOLERANCE_PU = 1e-6
_METER_SIGMAS_PER_PU = 2e5  # turns the tolerance into one on the meters' rows, for networks too stiff to show in volts
_MAX_ITERATIONS = 40
_UNEVEN = 1.5  # how much more than its share of the generation one phase may carry
_LIMIT_ROUNDS, _MISSED_SIGMAS = 4, 2.0
_FRESH = 2000.0  # times the tolerance: how far from the solution the factors that give its sigmas may be from


@dataclass(frozen=True, eq=False)
class Solution:
    tableau: Tableau = field(repr=False)
    problem: Problem
    point: Point
    offset: float
    iterations: int
    failure: str | None = None

    @property
    def converged(self) -> bool:
        return self.failure is None

    @property
    def theta(self) -> Floats:
        return self.tableau.theta(self.point.z)

    @property
    def multiplier(self) -> Floats:
        """Of the meters' rows."""
        return self.point.z[self.tableau.first_meter :]

    @property
    def expected(self) -> Floats:
        """What each row should read; an angle within half a turn of its reading."""
        expected, angles = self.point.h.copy(), self.tableau.plan.angles
        expected[angles] = (self.problem.value - self.point.residual)[angles]
        return expected

    @cached_property
    def objective(self) -> float:
        """J: the squared residuals of the meters and of the priors, each in its own sigmas."""
        scaled = self.multiplier * self.problem.sigma
        return float(scaled @ scaled + self.theta @ self.theta)

    @cached_property
    def state(self) -> State:
        return State(self.problem.circuit, self.tableau.x(self.point.z), self.point.legs.current)


class Solver:
    def __init__(self, tableau: Tableau, flows: FlowSolver, tolerance: float = TOLERANCE_PU) -> None:
        self.tableau = tableau
        self.tolerance = tolerance
        self._flows = flows
        self._factored: Problem | None = None
        self._exact_for: Solution | None = None
        self._behind: tuple[Circuit, Complexes, Floats] | None = None
        self._currents = np.flatnonzero((tableau.plan.kind == I_SIZE) | (tableau.plan.kind == I_ANGLE))

    def start(self, problem: Problem, near: Solution | None = None) -> Solution:
        """A point to iterate from: `near` if it is on the same circuit, or else a rough power flow."""
        tableau = self.tableau
        if near is not None and near.tableau is tableau and near.problem.circuit is problem.circuit:
            return near
        z = np.zeros(tableau.size)
        if near is not None and near.problem.prior.loading is problem.prior.loading:
            tableau.theta(z)[:] = near.theta
        s = tableau.powers(problem.prior, tableau.theta(z))
        tableau.x(z)[:] = self._flow(problem, s, None if near is None else near.state.x)
        return Solution(tableau, problem, self._evaluate(problem, z, 0.0), 0.0, 0)

    def _flow(self, problem: Problem, s: Complexes, x: Complexes | None) -> Complexes:
        try:
            return self._flows.sweep.solve(problem.circuit, s, x, ROUGH_PU).state.x
        except SolveError:
            return self._flows.linear_start(problem.circuit, s)

    def solve(self, problem: Problem, start: Solution, *, exact: bool = True, careful: bool = False) -> Solution:
        """Iterate from `start`. If `exact`, the last factors are those of the solution.

        A current's magnitude fits two directions of flow, so the other meters choose between them first: for every
        current if `careful`, and otherwise where generation could turn the flow round.
        """
        if len(held := self.tableau.plan.set_points):
            problem = problem.without(held[self._flows.control.voltage(start.state) == 0])
        before, rows = 0, self._currents if careful else self._currents[self._reversible(problem)]
        if problem.used[rows].any():
            rough = self._iterate(problem.without(rows), start, 10 * ROUGH_PU, False)
            start, before = rough if rough.converged else start, rough.iterations
        solution = self._iterate(problem, start, self.tolerance, exact, before)
        for _ in range(_LIMIT_ROUNDS if len(self.tableau.plan.set_points) else 0):
            limited, must = self._at_limits(solution) if solution.converged else (None, False)
            if limited is None:
                break
            other = self._iterate(limited, solution, self.tolerance, exact, solution.iterations)
            if not (must or (other.converged and other.objective < solution.objective)):
                break
            solution = other
        return solution

    def _reversible(self, problem: Problem) -> Bools:
        """Which current meters read less than the generation behind them."""
        circuit, mean = problem.circuit, problem.prior.mean
        if self._behind is None or self._behind[0] is not circuit or self._behind[1] is not mean:
            self._behind = circuit, mean, self._generation_behind(problem)
        return np.asarray(problem.value[self._currents] < self._behind[2])

    def _generation_behind(self, problem: Problem) -> Floats:
        """By current meter. It is infinite for an angle, and minus infinity where there is none."""
        network, plan, rows = self.tableau.network, self.tableau.plan, self._currents
        legs = network.legs.of_generators
        if not len(rows) or legs.start == legs.stop:
            return np.full(len(rows), -np.inf)
        tree = problem.circuit.tree
        behind = tree.sum_behind(network.device_bus[network.legs.device[legs]], np.abs(problem.prior.mean[legs]))
        far = tree.far_end(plan.branch[rows], plan.bus[rows])
        generation = behind[far] * np.minimum(_UNEVEN / np.diff(network.nodes.bus_start)[far], 1.0)
        return np.where(generation > 0, np.where(plan.kind[rows] == I_ANGLE, np.inf, generation), -np.inf)

    def failed(self, problem: Problem, reason: str) -> Solution:
        return Solution(
            self.tableau, problem, self._evaluate(problem, np.zeros(self.tableau.size), 0.0), 0.0, 0, reason
        )

    def linearise(self, problem: Problem, start: Solution) -> Solution:
        """One whole step from `start`: the optimum of the problem made linear there."""
        tableau, (z, offset) = self.tableau, self._begin(problem, start)
        g = problem.circuit.multiply(tableau.x(z))
        point = tableau.evaluate(problem, z, offset, LegState.empty(len(problem.prior.mean)), g)
        self._factor(problem, point, False)
        z += tableau.solve(tableau.right_side(problem, point, g)[0])
        self._exact_for = Solution(tableau, problem, point, offset, 1, "it was not iterated")
        return self._exact_for

    def prepare(self, solution: Solution) -> None:
        """Make the tableau's factors those of this solution."""
        if self._exact_for is not solution:
            self._factor(solution.problem, solution.point, False)
            self._exact_for = solution

    def rest(self) -> None:
        """Give back the memory of the factors, and of the power flow that a cold start needs."""
        self._factored = self._exact_for = None
        self.tableau.factors.discard()
        self._flows.rest()

    def _factor(self, problem: Problem, point: Point, curved: bool) -> None:
        self._factored = self._exact_for = None
        self.tableau.factor(problem, point, curved)
        self._factored = problem

    def _evaluate(self, problem: Problem, z: Floats, offset: float, legs: LegState | None = None) -> Point:
        network = self.tableau.network
        frozen, legs = legs is not None, legs or LegState.empty(len(network.legs.head))
        return self.tableau.evaluate(problem, z, offset, legs, np.zeros(network.size, complex), frozen)

    def _begin(self, problem: Problem, start: Solution) -> tuple[Floats, float]:
        """Carry a point over to another problem, and centre the synchrophasors' offset on it."""
        tableau, z = self.tableau, start.point.z.copy()
        old, new = start.problem.prior, problem.prior
        if old.loading is not new.loading:
            tableau.theta(z)[(old.ratio != new.ratio) | (old.vague != new.vague)] = 0.0
        angles = tableau.plan.angles[problem.used[tableau.plan.angles]]
        if not len(angles):
            return z, 0.0
        z[tableau.n_w - 1] = 0.0
        voltages = angles[tableau.plan.kind[angles] == V_ANGLE]
        turns = np.exp(1j * self._evaluate(problem, z, 0.0).residual[voltages if len(voltages) else angles])
        middle = turns.sum() or 1.0
        return z, float(np.angle(middle) + np.median(np.angle(turns / middle)))

    def _fits(self, problem: Problem) -> bool:
        old = self._factored
        same = old is not None and old.circuit is problem.circuit and old.prior.loading is problem.prior.loading
        return old is not None and same and bool((old.used == problem.used).all())

    def _iterate(self, problem: Problem, start: Solution, tolerance: float, exact: bool, before: int = 0) -> Solution:
        tableau, n_voltages = self.tableau, 2 * len(self.tableau.network.nodes)
        z, offset = self._begin(problem, start)
        legs = LegState.empty(len(problem.prior.mean))
        pace = Pace(n_voltages, exact, min(ROUGH_PU, _FRESH * self.tolerance), renew=not self._fits(problem))
        failure: str | None = f"the estimate did not converge in {_MAX_ITERATIONS} iterations"
        for iteration in range(1, _MAX_ITERATIONS + 1):  # noqa: B007
            g = problem.circuit.multiply(tableau.x(z))
            point = tableau.evaluate(problem, z, offset, legs, g, pace.frozen)
            if pace.renew:
                try:
                    self._factor(problem, point, pace.curved)
                except SingularMatrixError as error:
                    failure = f"the equations are singular at {tableau.describe(error.unknown)}"
                    break
            right, misfit = tableau.right_side(problem, point, g)
            step = tableau.solve(right)
            size = float(np.abs(step[:n_voltages]).max())
            if pace.runs_away(size):
                failure = "the estimate ran away; the readings fit no state of this network"
                break
            progress = max(size, misfit / _METER_SIGMAS_PER_PU)
            z += pace.take(step, size, progress, final=progress <= tolerance)
            if progress <= tolerance:
                failure = None
                break
        tableau.x(z)[problem.circuit.dead] = 0.0
        point = self._evaluate(problem, z, offset, legs if pace.frozen else None)
        solution = Solution(tableau, problem, point, offset, before + iteration, failure)
        if failure is None and pace.factors_are_exact:
            self._exact_for = solution
        return solution

    def _at_limits(self, solution: Solution) -> tuple[Problem | None, bool]:
        """The problem with voltage-controlled generators held at their reactive limits, and whether they must be.

        They must if they have passed them. They may be, if they miss their voltage.
        """
        control, tableau, problem = self._flows.control, self.tableau, solution.problem
        rows = tableau.plan.set_points
        q = -sum_by(control.unit, solution.point.s[control.legs].imag, len(control.devices))
        held, miss = np.clip(q, control.least, control.most), solution.point.residual[rows] / problem.sigma[rows]
        must = bool(((held != q) & problem.used[rows]).any())
        if not must:
            held = np.where(np.abs(miss) > _MISSED_SIGMAS, np.where(miss > 0, control.most, control.least), q)
        beyond = (held != q) & np.isfinite(held) & problem.used[rows]
        if not beyond.any():
            return None, False
        legs = control.legs[beyond[control.unit]]
        mean = problem.prior.mean.copy()
        mean.imag[legs] = -held[control.unit[beyond[control.unit]]] * control.share[beyond[control.unit]]
        reactive = np.isin(tableau.parameters.leg, legs) & (problem.prior.loading.imag != 0)
        prior = replace(problem.prior, mean=mean, loading=np.where(reactive, 0.0, problem.prior.loading))
        return replace(problem.without(tableau.plan.set_points[beyond]), prior=prior), must
