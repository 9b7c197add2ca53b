"""The estimator's mathematics, against finite differences, SciPy and sampling."""

import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from feedertwin import Estimator, Generator, Transformer, Winding
from feedertwin.network.network import LegState
from feedertwin.powerflow.solver import FlowSolver
from feedertwin.simulation.generator import synthetic_feeder
from feedertwin.simulation.metering import meter_plan
from feedertwin.simulation.published import ieee13, ieee37
from feedertwin.simulation.telemetry import Simulator
from scans import draw, feeder, line, load, meters

EVERY_KIND = meters(
    *("v bus.650", "v bus.675 ab,cn", "v_angle bus.671", "v_angle bus.632 ab", "pq line.650632", "i line.632670"),
    *("i_angle line.632670 a", "pq transformer.xfm1 abc", "pq load.671 ab,a,abc", "p bus.675 b,abc", "i load.671 c"),
    *("q line.671692 c", "p bus.sourcebus abc", "p generator.dg1 abc", "i capacitor.cap1 a"),
)


def ungrounded():
    """A delta secondary with no charging, held only by its anti-float shunts, and metered to the ground."""
    sides = [Winding(bus=bus, kv=kv, kva=900, connection="delta") for bus, kv in (("a", 12.47), ("b", 4.16))]
    model = feeder(
        [line("s", "a"), line("b", "c"), line("c", "d")],
        [load("c", 300, connection="delta"), load("d", 100, nodes=(1, 2), connection="delta")],
        transformers=[Transformer("t", windings=sides, x_pct=(5.0,))],
        generators=[Generator("g", bus="d", p_kw=0, rating_kva=200, connection="delta")],
    )
    return model, meters("v bus.c", "v bus.s", "pq line.b_c", "pq line.c_d")


CASES = {
    "every kind": lambda: (ieee13(generators=True), EVERY_KIND),
    "three-wire": lambda: (ieee37(generators=True), meter_plan(ieee37())),
    "ungrounded": ungrounded,
    "services and pv": lambda: (synthetic_feeder(80, seed=4), meter_plan(synthetic_feeder(80, seed=4))),
}


def solved(case):
    model, plan = CASES[case]()
    estimate = Estimator(model, tolerance_pu=1e-9).estimate(draw(model, plan).scan)
    assert not estimate.findings
    return estimate, estimate._diagnosis.solution


def equations(solution, w):
    """(g, h) at the variables w."""
    tableau, problem = solution.tableau, solution.problem
    z = np.concatenate([w, np.zeros(tableau.size - len(w))])
    g = problem.circuit.multiply(tableau.x(z))
    point = tableau.evaluate(problem, z, solution.offset, LegState.empty(len(problem.prior.mean)), g)
    return np.concatenate([g.view(float), point.h * problem.used])


@pytest.mark.parametrize("case", ["every kind", "services and pv"])
def test_the_factored_jacobian_agrees_with_finite_differences(case):
    solution = solved(case)[1]
    tableau, w = solution.tableau, solution.point.z[: solution.tableau.n_w]
    tableau.factor(solution.problem, solution.point)
    rng = np.random.default_rng(1)
    for _ in range(3):
        # A step dw with no multipliers has the right side (−P dw, A dw).
        step = rng.standard_normal(len(w)) * np.where(np.arange(len(w)) < tableau.n_x, 1e-3, 1.0)
        change = (equations(solution, w + 1e-6 * step) - equations(solution, w - 1e-6 * step)) / 2e-6
        right = np.concatenate([np.zeros(tableau.n_x), -step[tableau.n_x :], change])
        assert tableau.solve(right)[: tableau.n_x] == pytest.approx(step[: tableau.n_x], abs=2e-5)


@pytest.mark.parametrize("case", ["every kind", "services and pv"])
def test_variances_agree_with_scipys_sparse_solver(case):
    estimate, solution = solved(case)
    tableau, problem, w = solution.tableau, solution.problem, solution.point.z[: solution.tableau.n_w]
    nudges = 1e-8 * np.eye(len(w)) * np.where(np.arange(len(w)) < tableau.n_x, 1.0, 1e4)
    a = np.column_stack([(equations(solution, w + d) - equations(solution, w - d)) / (2 * d.max()) for d in nudges])
    prior = np.diag(np.arange(len(w)) >= tableau.n_x).astype(float)
    noise = np.diag(np.concatenate([np.zeros(tableau.n_x), problem.sigma**2]))
    inverse = splu(csc_array(np.block([[-prior, a.T], [a, noise]]))).solve(np.eye(tableau.size))
    posterior = estimate._posterior
    assert posterior.theta_variance == pytest.approx(-inverse.diagonal()[tableau.n_x : tableau.n_w], rel=2e-3, abs=1e-7)
    assert posterior.weight[problem.used] == pytest.approx(
        inverse.diagonal()[tableau.first_meter :][problem.used], rel=2e-3
    )


@pytest.mark.parametrize("case", CASES)
def test_the_optimum_and_every_sigma_agree_with_least_squares_around_the_power_flow(case):
    estimate, solution = solved(case)
    tableau, problem = solution.tableau, solution.problem
    flows, probes, used = FlowSolver(tableau.network), tableau.plan.probes, problem.used

    def state(theta):
        return flows.solve(problem.circuit, tableau.powers(problem.prior, theta), tolerance=1e-11).state

    def misfit(theta):
        found = state(theta)
        h = probes.measure(probes.coefficients(problem.circuit), found.x, found.leg_current)[0]
        error = problem.value - h
        turned = error[tableau.plan.angles] - solution.offset - 10 * theta[-1]
        error[tableau.plan.angles] = np.angle(np.exp(1j * turned))
        return np.concatenate([(error / problem.sigma)[used], theta])

    def outputs(theta):
        found = state(theta)
        branches, devices = found.branches(), found.devices()
        return np.concatenate([found.voltages().v_pu, branches.p_kw, branches.q_kvar, devices.p_kw, devices.q_kvar])

    def slope(function, theta):
        return np.column_stack([(function(theta + d) - function(theta - d)) / 2e-3 for d in 1e-3 * np.eye(len(theta))])

    fit = least_squares(misfit, 0.9 * solution.theta, jac=lambda theta: slope(misfit, theta), max_nfev=4)
    assert estimate.objective == pytest.approx(2 * fit.cost, rel=1e-4)
    assert estimate.voltages.v_pu == pytest.approx(state(fit.x).voltages().v_pu, abs=1e-5)
    gradient = slope(outputs, fit.x)
    expected = np.sqrt(np.einsum("ij,jk,ik->i", gradient, np.linalg.inv(fit.jac.T @ fit.jac), gradient))
    n, branches, devices = len(estimate.voltages), estimate.branches, estimate.devices
    powers = np.concatenate([branches.sigma_p_kw, branches.sigma_q_kvar, devices.sigma_p_kw, devices.sigma_q_kvar])
    assert estimate.voltages.sigma_pu == pytest.approx(expected[:n], rel=0.01, abs=1e-7)
    assert powers == pytest.approx(expected[n:], rel=0.01, abs=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_errors_lie_within_their_sigmas_and_j_follows_chi_square(seed):
    model = synthetic_feeder(250, seed=seed)
    simulator, estimator = Simulator(model, meter_plan(model, seed=seed), seed=seed), Estimator(model)
    inside, objective = [], []
    for _ in range(100):
        scan, truth = simulator.draw()
        estimate = estimator.estimate(scan)
        voltages, branches, true = estimate.voltages, estimate.branches, truth.branches()
        flowing = branches.i_a > 10 * branches.sigma_i_a + 0.1
        inside.append([
            np.mean(np.abs(voltages.v_pu - truth.voltages().v_pu) <= 1.96 * voltages.sigma_pu),
            np.mean((np.abs(branches.p_kw - true.p_kw) <= 1.96 * branches.sigma_p_kw)[flowing]),
            np.mean((np.abs(branches.i_a - true.i_a) <= 1.96 * branches.sigma_i_a)[flowing]),
        ])  # fmt: skip
        objective.append(estimate.objective / estimate.dof)
    assert np.mean(inside, axis=0) == pytest.approx([0.95] * 3, abs=0.035)
    # The priors allow for unbalance, a wider source voltage and duller days than the simulator draws.
    assert 0.8 < np.mean(objective) < 1.05
