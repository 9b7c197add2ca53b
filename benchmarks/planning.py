"""Observability, placement and the single step: speed, memory, and how true their predictions are.

The public feeders are read from ../shared/feeders, or from the folder that FEEDERS names.
"""

import os
import resource
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from feedertwin.errors import SolveError
from feedertwin.estimation.priors import Priors
from feedertwin.estimation.telemetry import Meter, Scan
from feedertwin.formats.models import read_model
from feedertwin.monitoring.estimator import Estimator
from feedertwin.monitoring.scenarios import Scenario, generation_scenarios, switching_scenarios
from feedertwin.monitoring.screening import screen_scenarios
from feedertwin.network.feeder import Feeder
from feedertwin.network.network import Network
from feedertwin.observability.analysis import observe
from feedertwin.observability.metering import Metering
from feedertwin.observability.placement import place_meters
from feedertwin.observability.sites import find_sites
from feedertwin.powerflow.single_step import SingleStep
from feedertwin.powerflow.solver import FlowSolver
from feedertwin.simulation.metering import meter_plan
from feedertwin.simulation.published import ieee13
from feedertwin.simulation.telemetry import Simulator

FOLDER = Path(os.environ.get("FEEDERS", Path(__file__).resolve().parents[2] / "shared/feeders"))
REAL = {
    "IEEE 13": "ieee/13Bus/IEEE13Nodeckt.dss",
    "IEEE 37": "ieee/37Bus/ieee37.dss",
    "IEEE 123": "ieee/123Bus/IEEE123Master.dss",
    "Iowa 240": "iowa240/Master.dss",
    "European LV": "ieee/LVTestCase/Master.dss",
    "EPRI ckt5": "epri/ckt5/Master_ckt5.dss",
    "EPRI ckt24": "epri/ckt24/master_ckt24.dss",
    "IEEE 8500": "ieee/8500-Node/Master-unbal.dss",
    "Brazil, MUX": "brazil/mux/average_load.dss",
    "Brazil, ULAS628": "brazil/ulas628/Master_ULAS628_DU_linux.dss",
}
STUDIES = [f"bus22_{letter}" for letter in "abcde"] + [f"bus141_{letter}" for letter in "fghi"]
SCANS, RANDOM_PLANS = 400, 5


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def header(*names: str) -> None:
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def speed(large: Feeder) -> None:
    header("Figure", "Measured", "Target")
    for share, pseudo in ((0.1, True), (0.1, False), (1.0, False)):
        meters = meter_plan(large, smart_share=share)
        taken = seconds(lambda meters=meters, pseudo=pseudo: observe(large, meters, pseudo=pseudo))
        row(f"IEEE 8500, analysis of {len(meters):,} meters{'' if pseudo else ', no priors'}", f"{taken:.1f} s", "5 s")
    row("Peak memory so far", f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB", "1 GB")
    meters = meter_plan(large)
    taken = seconds(lambda: place_meters(large, meters, 10))
    row(f"IEEE 8500, placing 10 meters and costing {len(meters):,}", f"{taken:.1f} s", "10 s")

    network = Network(read_model(FOLDER / "studies/single_step/bus141_f.dss"))
    circuit, n, flows = network.circuit(), network.legs.n_device_legs, FlowSolver(network)
    s = np.tile(network.legs.power, (1000, 1))
    s[:, :n] *= np.random.default_rng(0).uniform(0.5, 1.2, (1000, n))
    start = flows.solve(circuit).state.x
    step = seconds(lambda: SingleStep(network).profiles(circuit, s), 3)
    exact = seconds(lambda: [flows.solve(circuit, one, start=start).state.magnitude for one in s], 3)
    figure = f"{1e3 * step:.1f} ms against {1e3 * exact:.0f} ms: {exact / step:.0f} times"
    row("141 buses, 1,000 scenarios, single step against warm-started exact", figure, "10 times")


def simulated_gains(feeder: Feeder, present: Sequence[Meter], additions: list[Sequence[Meter]]) -> list[float]:
    """How much each addition lowers the estimator's error in voltage, over the same true states and readings."""
    plans = [(*present, *more) for more in ((), *additions)]
    every = tuple(dict.fromkeys(meter for plan in plans for meter in plan))
    place = {meter: k for k, meter in enumerate(every)}
    picks, estimators = [[place[meter] for meter in plan] for plan in plans], [Estimator(feeder) for _ in plans]
    simulator, squares = Simulator(feeder, every, seed=0), np.zeros(len(plans))
    for _ in range(SCANS):
        scan, truth = simulator.draw()
        for k, (plan, pick, estimator) in enumerate(zip(plans, picks, estimators, strict=True)):
            found = estimator.estimate(Scan(plan, scan.values[pick], scan.sigmas[pick]), state_only=True).voltages
            squares[k] += np.mean((found.v_pu - truth.magnitude)[truth.energised] ** 2)
    return list(100 * (1 - np.sqrt(squares[1:] / squares[0])))


def placement(feeders: dict[str, Feeder]) -> None:
    header("10 meters on", "Predicted gain", "Simulated", "Apart (target 20 %)", f"Best of {RANDOM_PLANS} at random")
    for name in ("IEEE 123", "EPRI ckt5", "IEEE 8500"):
        feeder, rng = feeders[name], np.random.default_rng(0)
        present = meter_plan(feeder, flows=2, currents=2, voltages=3, smart_share=0)
        placed = place_meters(feeder, present, 10)
        sites = find_sites(Metering.build(Priors(Network(feeder), 0.15, 0.15), present, None), None, loads=False)
        drawn = [[m for k in rng.choice(len(sites), 10, replace=False) for m in sites[k]] for _ in range(RANDOM_PLANS)]
        predicted = 100 * (1 - placed.sites.after[-1] / placed.sites.before[0])
        found, *chance = simulated_gains(feeder, present, [placed.meters, *drawn])
        row(name, *(f"{x:.1f} %" for x in (predicted, found, 100 * abs(found / predicted - 1), max(chance))))


def step_error(feeder: Feeder, keep_reactance: bool = False) -> str:
    network = Network(feeder)
    exact = FlowSolver(network).solve(network.circuit()).state
    try:
        step = SingleStep(network, keep_reactance=keep_reactance).solve(exact.circuit)
    except SolveError:
        return "no real value"
    return f"{np.abs(step.magnitude - exact.magnitude)[exact.energised].max():.{4 if len(feeder.transformers) else 7}f}"


def screening_error(feeder: Feeder, scenarios: list[Scenario]) -> str:
    scenarios = scenarios[:: max(len(scenarios) // 8, 1)]
    errors = screen_scenarios(feeder, scenarios, confirm=len(scenarios)).error_pu
    if np.isnan(errors).all():
        return "no real value" if len(errors) else "no open line"
    return f"{np.nanmax(errors):.4f}" + (
        f", {np.isnan(errors).sum()} with no real value" if np.isnan(errors).any() else ""
    )


def errors(feeders: dict[str, Feeder]) -> None:
    header("Scenario", "Largest error, pu")
    for name in STUDIES:
        row(name, step_error(read_model(FOLDER / f"studies/single_step/{name}.dss")))
    header(
        "Largest error, pu", "Single step", "Reactance kept", "Screening: load × 0.8, 1.2", "generation", "switching"
    )
    for name, feeder in feeders.items():
        growth = [Scenario(f"{scale}", load_scale=scale) for scale in (0.8, 1.2)]
        plants = generation_scenarios(feeder, 0.1 * sum(load.p_kw for load in feeder.loads))
        screened = (screening_error(feeder, family) for family in (growth, plants, switching_scenarios(feeder)))
        row(name, step_error(feeder), step_error(feeder, keep_reactance=True), *screened)


def main() -> None:
    if not FOLDER.is_dir():
        raise SystemExit(f"{FOLDER} does not exist; name the folder of the public feeders in FEEDERS")
    place_meters(ieee13(), meter_plan(ieee13()), 1, pseudo=False)  # compiles the kernels
    large = read_model(FOLDER / REAL["IEEE 8500"])
    speed(large)
    feeders = {name: large if name == "IEEE 8500" else read_model(FOLDER / path) for name, path in REAL.items()}
    placement(feeders)
    errors(feeders)


if __name__ == "__main__":
    main()
