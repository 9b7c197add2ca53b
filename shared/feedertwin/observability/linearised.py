"""The estimator made linear at the expected state, for asking what other meters would change."""

import numpy as np
from scipy import sparse

from feedertwin.errors import SolveError
from feedertwin.estimation.plan import Plan
from feedertwin.estimation.priors import Prior
from feedertwin.estimation.probes import MeterJacobian
from feedertwin.estimation.solver import Solver
from feedertwin.estimation.tableau import OFFSET_SIGMA, Problem, Tableau
from feedertwin.estimation.uncertainty import Lookups, Posterior
from feedertwin.numerics.arrays import Floats, Ints
from feedertwin.numerics.sparse import Sparse, matrix
from feedertwin.observability.metering import Metering
from feedertwin.powerflow.solver import FlowSolver


class Linearised:
    """The variables w have the covariance C, which is minus the first block of the tableau's inverse."""

    def __init__(self, metering: Metering, prior: Prior) -> None:
        self.metering, circuit, plan, readings = metering, metering.circuit, metering.plan, metering.readings
        flows = FlowSolver(metering.network)
        state = flows.solve(circuit, prior.mean).state
        value = plan.probes.measure(plan.probes.coefficients(circuit), state.x, state.leg_current)[0]
        value[plan.set_points] = readings.value[plan.set_points]
        sigma = np.where(metering.rated, readings.sigma, plan.default_sigma(value))
        self.tableau = Tableau(plan, metering.priors.parameters, circuit)
        self.problem, solver = Problem(circuit, prior, value, sigma, readings.present), Solver(self.tableau, flows)
        solution = solver.solve(self.problem, solver.start(self.problem))
        if not solution.converged:
            raise SolveError(f"the present meters give no estimate to improve on: {solution.failure}")
        self.posterior = Posterior(solution, solver, Lookups(self.tableau))
        self.state = solution.state

    def rows(self, plan: Plan) -> tuple[Sparse, Floats]:
        """∂h/∂w of another plan's meters, and their default sigmas."""
        tableau, solution, n = self.tableau, self.posterior.solution, len(plan.meters)
        coefficients = plan.probes.coefficients(self.problem.circuit)
        h, gradient = plan.probes.measure(coefficients, self.state.x, self.state.leg_current)
        pattern = MeterJacobian.build(plan.probes, tableau.legs)
        values = pattern.values(coefficients, gradient, tableau.leg_entries(solution.problem, solution.point))
        shape, angles = (len(plan), tableau.n_w), plan.angles
        offset = matrix(np.full(len(angles), OFFSET_SIGMA), angles, 0 * angles + tableau.n_w - 1, shape)
        return (matrix(values, pattern.rows, pattern.columns, shape) + offset)[:n], plan.default_sigma(h)[:n]

    def magnitudes(self) -> tuple[Ints, Sparse]:
        """The energised phases, and ∂|v|/∂w of them."""
        nodes = np.flatnonzero(self.state.energised & (self.metering.network.nodes.number <= 3))
        along = np.exp(1j * np.angle(self.state.x[nodes])).view(np.float64)
        places = np.arange(len(nodes)).repeat(2), (2 * nodes[:, None] + [0, 1]).ravel()
        return nodes, matrix(along, *places, (len(nodes), self.tableau.n_w))

    def covariances(self, rows: Sparse) -> Floats:
        """[k, w]: C times each row."""
        rows, n_w = sparse.csr_array(rows), self.tableau.n_w
        out = np.empty(rows.shape)
        for k in range(len(out)):
            right, entries = np.zeros(self.tableau.size), slice(rows.indptr[k], rows.indptr[k + 1])
            right[rows.indices[entries]] = -rows.data[entries]
            out[k] = self.tableau.solve(right)[:n_w]
        return out

    def samples(self, count: int, rng: np.random.Generator) -> Floats:
        """[count, w]: draws from N(0, C). Each is the estimate's answer to random errors of the priors and meters."""
        tableau = self.tableau
        spread = np.sqrt(tableau.variances(self.problem, self.posterior.solution.point))
        out = np.empty((count, tableau.n_w))
        for k in range(count):
            right = np.zeros(tableau.size)
            right[tableau.n_x : tableau.n_w] = rng.standard_normal(tableau.n_w - tableau.n_x)
            right[tableau.first_meter :] = spread * rng.standard_normal(len(spread))
            out[k] = tableau.solve(right)[: tableau.n_w]
        return out
