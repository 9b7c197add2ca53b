"""The work on the IEEE 8500-node feeder: a power flow beside OpenDSS, and estimates around a switch change."""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
from dss import DSS

from benchmarks.peers_cases import PUBLIC_FEEDERS, TOLERANCE_PU
from feedertwin import Estimator, Feeder, Scan
from feedertwin.formats.opendss.script import Script
from feedertwin.network.network import Network
from feedertwin.powerflow.solver import FlowSolver
from feedertwin.simulation.metering import meter_plan
from feedertwin.simulation.telemetry import Simulator

MASTER = PUBLIC_FEEDERS / "8500-Node" / "Master-unbal.dss"
_SAME_PU = 1e-4


def _ms(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return 1e3 * (time.process_time() - start)


def power_flows(feeder: Feeder) -> tuple[float, float, float]:
    """Our median ms, OpenDSS's, and the largest gap in pu. All loads move between solutions; the controls are off."""
    network = Network(feeder)
    solver, circuit = FlowSolver(network), network.circuit()
    x = solver.solve(circuit).state.x
    with tempfile.TemporaryDirectory() as scratch:
        DSS.AllowChangeDir = False
        DSS.DataPath = scratch
        script = Script(DSS, Path(scratch))
        script.run(MASTER)
        for command in ("set mode=snapshot maxiterations=200 maxcontroliter=200", "solve", "set controlmode=off"):
            script.send(command)
    # Some of the model's loads are fixed, and the load multiplier would not move those.
    script.send("batchedit load..* status=variable")
    theirs = DSS.ActiveCircuit
    theirs.Solution.Tolerance = TOLERANCE_PU

    def ours(scale: float) -> None:
        nonlocal x
        s = network.legs.power.copy()
        s[: network.legs.n_load_legs] *= scale
        x = solver.solve(circuit, s, start=x, tolerance=TOLERANCE_PU).state.x

    def opendss(scale: float) -> None:
        theirs.Solution.LoadMult = scale
        theirs.Solution.Solve()

    scales = np.random.default_rng(0).normal(0.9, 0.05, 40).tolist()
    times = np.median([[_ms(partial(solve, scale)) for solve in (ours, opendss)] for scale in scales], axis=0)
    nodes = network.nodes
    names = [f"{nodes.bus_names[bus]}.{number}" for bus, number in zip(nodes.bus, nodes.number, strict=True)]
    found = dict(zip(names, np.abs(x), strict=False))
    gap = max(abs(found[name] - v) for name, v in zip(theirs.AllNodeNames, theirs.AllBusVmagPu, strict=True))
    if gap > _SAME_PU:
        raise RuntimeError(f"the two power flows are {gap:.1e} pu apart, so they did not do the same work")
    return float(times[0]), float(times[1]), float(gap)


def estimates(feeder: Feeder) -> tuple[float, float, float]:
    """Median ms of a full estimate: warm, cold-started, and just after a switch has opened for the first time."""
    meters = meter_plan(feeder, smart_share=0.02)
    simulator, estimator = Simulator(feeder, meters, seed=1, common_sigma=0.05), Estimator(feeder)

    def estimate(scan: Scan, settings: dict[str, float]) -> object:
        estimator.settings = settings
        found = estimator.estimate(scan)
        return found.voltages, found.findings

    def next_ms(settings: dict[str, float]) -> float:
        return _ms(partial(estimate, simulator.draw(settings=settings, scale=0.9).scan, settings))

    warm, cold, changed = [next_ms({}) for _ in range(12)][2:], [], []
    switches = [line.id for line in feeder.lines if line.is_switch and line.closed]
    for switch in switches[:: max(len(switches) // 7, 1)]:
        estimator.reset()
        cold.append(next_ms({}))
        changed.append(next_ms({switch: 0}))
        next_ms({})
    return median(warm), median(cold), median(changed)
