"""True states of a feeder, and the readings that its meters would give of them."""

import math
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from feedertwin.errors import InputError
from feedertwin.estimation.plan import Plan
from feedertwin.estimation.probes import I_SIZE, V
from feedertwin.estimation.telemetry import Meter, Scan
from feedertwin.network.elements import Generator
from feedertwin.network.feeder import Feeder
from feedertwin.network.network import Circuit, Network, Settings
from feedertwin.network.state import State
from feedertwin.numerics.arrays import Complexes, Floats
from feedertwin.powerflow.solver import FlowSolver


class Draw(NamedTuple):
    scan: Scan
    state: State  # the truth


class Simulator:
    """Draws true states of a feeder, and its meters' readings of them.

    A true load is the model's times (1 + c + e), where c is common to all loads and e is its own, drawn apart for P and
    Q. PV varies likewise, with a common error of its own. `memory` is the correlation of these errors between one draw
    and the next: near 1 the feeder drifts as a real one does.
    """

    def __init__(
        self,
        feeder: Feeder,
        meters: Sequence[Meter],
        *,
        seed: int,
        load_sigma: float = 0.15,
        common_sigma: float = 0.15,
        source_sigma: float = 0.005,
        memory: float = 0.0,
    ) -> None:
        if not (min(load_sigma, common_sigma, source_sigma) >= 0 and 0 <= memory <= 1):
            raise InputError("a simulator's sigmas must not be negative, and its memory must be from 0 to 1")
        self.network = network = Network(feeder)
        self.meters = tuple(meters)
        self._plan = Plan(network, self.meters)
        self._binding = self._plan.bind(self.meters)
        self._is_magnitude = np.isin(self._plan.kind, (V, I_SIZE))
        self._solver = FlowSolver(network)
        self._rng, self._memory = np.random.default_rng(seed), memory
        self._load_sigma, self._common_sigma, self._source_sigma = load_sigma, common_sigma, source_sigma
        is_pv = np.array([isinstance(d, Generator) and d.kind == "pvsystem" for d in network.devices], dtype=bool)
        self._pv_legs = np.flatnonzero(is_pv[network.legs.device])
        self._errors = self._rng.standard_normal((len(network.devices) + len(feeder.sources) + 1, 2))
        self._last: tuple[Circuit, Complexes, Complexes] | None = None

    def draw(
        self,
        time: datetime | None = None,
        settings: Settings | None = None,
        generation: Mapping[str, ArrayLike] | None = None,
        scale: float = 1.0,
        noise: bool = True,
        *,
        sun: float = 1.0,
        mean: Complexes | None = None,
    ) -> Draw:
        """The next scan, stamped `time`, with the state that it measures.

        `settings` has the true taps and statuses. `generation` has true outputs in kW, or as kW + j·kvar: a total, or
        one for each leg. `scale` multiplies the loads and `sun` the PV. `mean` stands in for the model's leg powers, as
        a demand forecast gives them. Without `noise` the readings are exact, and the loads still vary.
        """
        s = self._powers(self.network.legs.power if mean is None else mean, scale, sun)
        for element, output in (generation or {}).items():
            self._generate(s, element.lower(), np.asarray(output, dtype=complex))
        circuit = self.network.circuit(settings)
        if self._last is not None and self._last[0] is circuit:
            _, coefficients, start = self._last
            state = self._solver.solve(circuit, s, start=start).state
        else:
            coefficients, state = self._plan.probes.coefficients(circuit), self._solver.solve(circuit, s).state
        self._last = circuit, coefficients, state.x
        true = self._plan.probes.measure(coefficients, state.x, state.leg_current)[0]
        return Draw(self._read(true, circuit, time, noise), state)

    def _powers(self, mean: Complexes, scale: float, sun: float) -> Complexes:
        legs, errors, loads, pv = self.network.legs, self._errors, slice(self.network.legs.n_load_legs), self._pv_legs
        errors *= self._memory
        errors += math.sqrt(1 - self._memory**2) * self._rng.standard_normal(errors.shape)
        load_error, pv_error = self._common_sigma * errors[-1]
        s = mean.copy()
        own = self._load_sigma * errors[legs.device]
        s.view(np.float64).reshape(-1, 2)[loads] *= scale * (1 + load_error + own[loads])
        s[pv] *= sun * np.maximum(1 + pv_error + own[pv, 0], 0.0)
        s[legs.n_device_legs :] *= 1 + self._source_sigma * errors[len(self.network.devices) + legs.source, 0]
        return s

    def _generate(self, s: Complexes, element: str, kva: Complexes) -> None:
        network = self.network
        device = network.device_index.get(element, -1)
        if device < len(network.feeder.loads):
            raise network.unknown_element(element)
        own = network.legs.of(device)
        if kva.shape not in ((), (len(own),)) or not np.isfinite(kva).all():
            raise InputError(f"the output of {element} must be one number, or one for each of its {len(own)} legs")
        s[own.start : own.stop] = -1e3 / network.base_va * (kva if kva.ndim else kva / len(own))

    def _read(self, true: Floats, circuit: Circuit, time: datetime | None, noise: bool) -> Scan:
        plan, binding = self._plan, self._binding
        sigma = plan.default_sigma(true)
        read = true + sigma * self._rng.standard_normal(len(true)) if noise else true
        read = np.where(self._is_magnitude, np.abs(read), read)
        values, sigmas = np.full((2, len(self.meters)), np.nan)
        values[binding.places] = (read / plan.per_unit)[binding.rows]
        sigmas[binding.places] = (sigma / np.abs(plan.per_unit))[binding.rows]
        for place in binding.settings:
            values[place] = circuit.setting(self.network.find_branch(self.meters[place].element))
        return Scan(self.meters, values, sigmas, time)
