"""The three scenarios of Avelino et al. on the Mux feeder, whose transformers are all delta-wye.

1. Equation 9 on the secondaries: the mismatch of primary phase a goes to the loads of secondary phase a.
2. No transformers: the aggregated demand sits on the primary, phase to ground, and is adjusted there.
3. The demand reflected to the primary, which is `LoadEstimator`.

Usage: python benchmarks/study_allocation.py [FOLDER], the folder with primary.dss, customers.csv and curves.csv.
"""

import sys
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np

from feedertwin import Meter, SolveError, read_model
from feedertwin.demand.aggregation import Demand
from feedertwin.demand.allocation import LoadEstimator
from feedertwin.estimation.plan import Plan
from feedertwin.formats.billing import read_curves, read_customers
from feedertwin.network.network import Network
from feedertwin.powerflow.solver import FlowSolver
from feedertwin.simulation.telemetry import Simulator

MUX = Path(__file__).resolve().parents[2] / "shared/feeders/brazil/mux"
DRAWS, ITERATIONS, COMMON_SIGMA = 100, 100, 0.15
TIMES = [datetime(2024, 1, 17, hour) for hour in (3, 11, 19)]
LINES = "line.smt_905", "line.smt_1658"  # the head, and one midway: two areas, as in the paper
METERS = (
    *(
        Meter(f"{kind}{k}{phase}", kind, line, phase)
        for k, line in enumerate(LINES)
        for kind in "pq"
        for phase in "abc"
    ),
    *(Meter(f"v{phase}", "v", "bus.1_tap2_1", phase) for phase in "abc"),
)


class ByPhase:
    """Equations 8 and 9 as they stand, on loads that are each between one phase and a neutral or the ground."""

    def __init__(self, feeder):
        self.network = network = Network(feeder)
        self.circuit, self.solver, self.plan = network.circuit(), FlowSolver(network), Plan(network, METERS)
        self.coefficients = self.plan.probes.coefficients(self.circuit)
        line = network.branches[network.find_branch(LINES[1])]
        head = max(network.nodes.buses([line.bus1, line.bus2]), key=lambda bus: self.circuit.tree.start[bus])
        nodes = network.legs.head[: network.legs.n_device_legs]
        self.group = 3 * self.circuit.tree.is_behind(network.nodes.bus[nodes], head) + network.nodes.number[nodes] - 1

    def allocate(self, scan, s, iterations):
        """The last state, and whether it meets the meters."""
        readings, s, n, state = self.plan.read(scan), s.copy(), len(self.group), None
        s[n:] *= readings.value[12:].mean() / np.abs(s[n:]).mean()
        for _ in range(iterations):
            try:
                state = self.solver.solve(
                    self.circuit, s, method="sweep", start=state and state.x, tolerance=1e-6
                ).state
            except SolveError:
                break
            mismatch = (readings.value - self.plan.probes.measure(self.coefficients, state.x, state.leg_current)[0])[
                :12
            ]
            if (np.abs(mismatch) <= 2 * readings.sigma[:12]).all():
                return state, True
            by_area = mismatch.reshape(2, 2, 3)
            by_area[0] -= by_area[1]
            for part, own in zip((s[:n].real, s[:n].imag), by_area.transpose(1, 0, 2), strict=True):
                part *= 1 + (own.ravel() / np.bincount(self.group, part))[self.group]
        return state, False


def on_the_primary(feeder):
    units = {unit.name.lower(): unit for unit in feeder.transformers if unit.windings[1].kv < 1}
    loads = [
        replace(load, bus=units[load.name.lower()].windings[0].bus, neutral=0, leg_kv=None) for load in feeder.loads
    ]
    regulators = [unit for unit in feeder.transformers if unit.name.lower() not in units]
    return replace(feeder, transformers=regulators, reactors=(), loads=loads)


def primary_kw(branches, names):
    """[transformers, phases]."""
    rows = np.flatnonzero(branches.terminal == 1)
    found = {(branches.element[row], branches.phase[row]): branches.p_kw[row] for row in rows}
    return np.array([[found[name, phase] for phase in "abc"] for name in names])


def study(demand, own_errors):
    """By scenario: the share of scans that converge, and each transformer and phase's mean absolute error in %."""
    feeder, rng = demand.feeder, np.random.default_rng(1)
    names = [f"transformer.{load.name}".lower() for load in feeder.loads]
    simulator = Simulator(feeder, METERS, seed=1, load_sigma=0.0, common_sigma=COMMON_SIGMA)
    secondary, primary, reflected = (
        ByPhase(feeder),
        ByPhase(on_the_primary(feeder)),
        LoadEstimator(feeder, demand=demand),
    )
    legs, n = primary.network.legs, primary.network.legs.n_device_legs
    errors, converged, true_kw = np.zeros((3, len(names), 3)), np.zeros(3), np.zeros((len(names), 3))
    for time in TIMES:
        forecast = demand.forecast(simulator.network, time)
        relative = forecast.sigma_p[:n] / np.maximum(forecast.mean[:n].real, 1e-12)
        for _ in range(DRAWS):
            mean = forecast.mean.copy()
            mean[:n] *= np.maximum(1 + own_errors * relative * rng.standard_normal(n), 0)
            scan, truth = simulator.draw(time, mean=mean)
            true = primary_kw(truth.branches(), names)
            true_kw += np.abs(true)
            if time == TIMES[-1]:
                converged[0] += len(TIMES) * secondary.allocate(scan, forecast.mean, ITERATIONS)[1]
            state, met = primary.allocate(scan, forecast.mean, ITERATIONS)
            injected = np.zeros_like(true)
            injected[legs.device, primary.group % 3] = 1e3 * state.leg_power.real
            allocation = reflected.allocate(scan)
            errors[1:] += np.abs([injected - true, primary_kw(allocation.branches, names) - true])
            converged[1:] += met, not allocation.reason
    # A phase that carries next to nothing has no meaningful error in per cent.
    scans = DRAWS * len(TIMES)
    return converged / scans, 100 * (errors / true_kw)[:, true_kw / scans > 1.0]


def main(folder=MUX):
    if not folder.is_dir():
        print(f"The Mux feeder is not in {folder}.")
        return
    model = read_model(folder / "primary.dss")
    demand = Demand(model, read_customers(folder / "customers.csv"), read_curves(folder / "curves.csv"))
    print("| Loads' own error | Scenario | Within two sigmas | Best | Median | Worst | Paper, best to worst |")
    print("|---|---|---|---|---|---|---|")
    scenarios = {
        "1, at the secondary": "diverges",
        "2, no transformers": "7.0 % to 139 %",
        "3, reflected": "4.4 % to 9.3 %",
    }
    for label, own_errors in (("equation 3", 1), ("none", 0)):
        converged, errors = study(demand, own_errors)
        for k, (name, paper) in enumerate(scenarios.items()):
            figures = [f"{value:.1f} %" if k else "" for value in np.percentile(errors[k], [0, 50, 100])]
            print(f"| {label} | {name} | {converged[k]:.0%} | {' | '.join(figures)} | {paper} |", flush=True)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
