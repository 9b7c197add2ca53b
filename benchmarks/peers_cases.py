"""The work that we and the peers are given: networks, meters, priors and scans."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from feedertwin import Feeder, Generator, Load, Meter, Scan, read_model
from feedertwin.numerics.arrays import Floats
from feedertwin.simulation.generator import synthetic_feeder
from feedertwin.simulation.metering import meter_plan
from feedertwin.simulation.telemetry import Simulator

PUBLIC_FEEDERS = Path(__file__).resolve().parents[2] / "shared" / "feeders" / "ieee"
TOLERANCE_PU = 1e-6
LOAD_SIGMA = 0.15

Job = Callable[[], Sequence[Floats]]
"""Estimates some scans, whose readings are already in the tool's own form. Gives each one's voltages by node."""


@dataclass(frozen=True)
class Case:
    name: str
    feeder: Feeder
    buses: list[str]  # in the order of the voltages, three nodes each
    scans: list[Scan]
    truth: Floats  # [scans, nodes]


def european_lv(n_scans: int, *, voltages: bool) -> Case:
    feeder = read_model(PUBLIC_FEEDERS / "LVTestCase" / "Master.dss")
    # The peers have no loads that turn into impedances away from their rated voltage.
    loads = [replace(load, model="constant_power", v_min_pu=0.5, v_max_pu=1.5) for load in feeder.loads]
    return _case("European LV", replace(feeder, loads=tuple(loads)), n_scans, by_phase=True, voltages=voltages)


def generated(nodes: int, n_scans: int, *, voltages: bool) -> Case:
    return _case("generated", synthetic_feeder(nodes, seed=1, plain=True), n_scans, by_phase=True, voltages=voltages)


def balanced(nodes: int, n_scans: int) -> Case:
    feeder = synthetic_feeder(nodes, seed=1, plain=True)
    spread: dict[str, Any] = {
        group: tuple(replace(device, nodes=(1, 2, 3)) for device in getattr(feeder, group))
        for group in ("loads", "generators")
    }
    return _case("balanced", replace(feeder, **spread), n_scans, by_phase=False, voltages=True)


def prior(device: Load | Generator) -> tuple[complex, complex]:
    """A device's expected kW + j·kvar, and their sigmas: the prior that our estimator gives it."""
    mean = complex(device.p_kw, device.q_kvar)
    if isinstance(device, Generator) and device.kind == "generator":
        return mean, 1e-3 * abs(mean) * (1 + 1j)
    return mean, LOAD_SIGMA * complex(mean.real, max(abs(mean.imag), 0.2 * mean.real))


def sequence(matrix: Any) -> tuple[float, float]:
    """The positive- and zero-sequence values of a transposed line's matrix."""
    return matrix[0][0] - matrix[0][1], matrix[0][0] + 2 * matrix[0][1]


def _case(name: str, feeder: Feeder, n_scans: int, *, by_phase: bool, voltages: bool) -> Case:
    """The usual meters and one at the source, as the peers' sensors need them: all phases, or else totals.

    Without `voltages` only the source's is measured. That is where iterative_linear needs the fewest iterations.
    """
    meters, usual = [], [meter for meter in meter_plan(feeder, currents=0) if voltages or meter.kind != "v"]
    for meter in (Meter("source", "v", f"bus.{feeder.sources[0].bus}", "a"), *usual):
        if not by_phase:
            phases = ["a" if meter.kind == "v" else "abc"]
        elif isinstance(load := None if meter.kind == "v" else feeder.element(meter.element), Load):
            phases = ["abc"[node - 1] for node in load.nodes]
        else:
            phases = ["a", "b", "c"]
        meters += [replace(meter, id=f"{meter.kind}.{meter.element}.{phase}", phase=phase) for phase in phases]
    simulator = Simulator(feeder, list(dict.fromkeys(meters)), seed=1, load_sigma=LOAD_SIGMA, common_sigma=0)
    draws = [(scan, state.magnitude) for scan, state in (simulator.draw() for _ in range(n_scans))]
    scans, truth = zip(*draws, strict=True)
    return Case(name, feeder, simulator.network.nodes.bus_names, list(scans), np.array(truth))
