"""A utility's usual meters on any feeder, and the readings that they would give."""

import math
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from feedertwin.errors import InputError
from feedertwin.estimation.plan import Plan
from feedertwin.estimation.probes import I_SIZE, V
from feedertwin.estimation.telemetry import Meter, Scan
from feedertwin.network.elements import Generator, Line
from feedertwin.network.feeder import Feeder
from feedertwin.network.network import Circuit, Network, Settings
from feedertwin.network.nodes import phase_name
from feedertwin.network.state import State
from feedertwin.numerics.arrays import Complexes, Floats
from feedertwin.powerflow.solver import FlowSolver


def meter_plan(
    feeder: Feeder,
    *,
    seed: int = 0,
    flows: int | None = None,
    currents: int | None = None,
    voltages: int | None = None,
    smart_share: float = 0.1,
) -> tuple[Meter, ...]:
    """P, Q and V at each head, P and Q on `flows` lines, currents on `currents` others, V on `voltages` buses, and P,
    Q and V at `smart_share` of the loads. Counts that are not given grow with the feeder.

    An id is `kind.place.phase`, such as `p.650632.a`. Three-wire sections get line voltages and total powers.
    """
    if not 0 <= smart_share <= 1:
        raise InputError(f"smart_share must be from 0 to 1, not {smart_share}")
    sites, rng = Sites(Network(feeder)), np.random.default_rng(seed)
    usual = math.sqrt(len(sites.network.nodes.bus_names))
    flows, currents, voltages = (
        math.ceil(usual / apart) if count is None else count
        for count, apart in ((flows, 5), (currents, 5), (voltages, 2))
    )
    meters: list[Meter] = []
    heads = [sites.head(source) for source in range(len(feeder.sources))]
    for branch, bus in heads:
        meters += [*sites.voltage(bus), *sites.flow(branch, bus)]
    lines = sites.mains(flows + currents, [branch for branch, _ in heads], rng)
    for number, (branch, bus) in enumerate(lines):
        meters += sites.flow(branch, bus) if number < flows else sites.current(branch, bus)
    loaded = rng.permutation(np.flatnonzero(sites.is_supplied)).tolist()
    n_smart = round(smart_share * len(loaded))
    for bus in list(dict.fromkeys(sites.network.device_bus[loaded[n_smart:]].tolist()))[:voltages]:
        meters += sites.voltage(bus)
    for load in sorted(loaded[:n_smart]):
        meters += sites.smart_meter(load)
    return tuple(dict.fromkeys(meters))


class Sites:
    """Where meters can go. A branch is metered at its bus on the source's side."""

    def __init__(self, network: Network) -> None:
        self.network, self.circuit = network, network.circuit()
        self.tree, n_loads = self.circuit.tree, len(network.feeder.loads)
        self.is_supplied = self.circuit.reach.fed[network.legs.head[network.legs.start[:n_loads]]]
        kw = np.abs([load.p_kw for load in network.feeder.loads]) * self.is_supplied
        self.kw_behind = self.tree.sum_behind(network.device_bus[:n_loads], kw)

    def head(self, source: int) -> tuple[int, int]:
        """The first whole line that carries all of a source's load, or else the source itself."""
        network, tree = self.network, self.tree
        bus = root = network.nodes.bus_index[network.feeder.sources[source].bus.lower()]
        while len(children := np.flatnonzero(tree.parent == bus)):
            child = int(children[self.kw_behind[children].argmax()])
            if self.kw_behind[child] < (1 - 1e-9) * self.kw_behind[root]:
                break
            line = network.branches[tree.branch[child]]
            if isinstance(line, Line) and len(line.nodes1) >= len(self._phases(child)):
                return int(tree.branch[child]), bus
            bus = child
        return source, root

    def mains(self, count: int, taken: list[int], rng: np.random.Generator) -> list[tuple[int, int]]:
        """Lines drawn by the load that they carry, no two of them with the same load behind."""
        found: dict[float, tuple[int, int]] = {}
        seen = {round(kw, 3) for kw in self.kw_behind[np.isin(self.tree.branch, taken)].tolist()} | {0.0}
        for bus in np.argsort(-self.kw_behind * rng.random(len(self.kw_behind)) ** 2).tolist():
            branch, kw = int(self.tree.branch[bus]), round(float(self.kw_behind[bus]), 3)
            if (
                len(found) < count
                and branch >= 0
                and isinstance(self.network.branches[branch], Line)
                and kw not in seen
            ):
                found.setdefault(kw, (branch, int(self.tree.parent[bus])))
        return list(found.values())

    def voltage(self, bus: int) -> list[Meter]:
        name, phases = self.network.nodes.bus_names[bus], self._phases(bus)
        if self._floats(bus) and len(phases) > 1:
            phases = [one + other for one, other in zip(phases, phases[1:] + phases[: len(phases) - 2], strict=False)]
        return [Meter(f"v.{name}.{phase}", "v", f"bus.{name}", phase) for phase in phases]

    def flow(self, branch: int, bus: int) -> list[Meter]:
        if self._floats(bus):
            return [*self._on_branch("pq", branch, bus, total=True), *self.current(branch, bus)]
        return list(self._on_branch("pq", branch, bus))

    def current(self, branch: int, bus: int) -> list[Meter]:
        return list(self._on_branch("i", branch, bus))

    def smart_meter(self, device: int) -> list[Meter]:
        load, bus = self.network.devices[device], int(self.network.device_bus[device])
        own = {phase_name(node) for node in load.nodes}
        volts = [meter for meter in self.voltage(bus) if set(meter.phase) <= own]
        return [*(Meter(f"{kind}.{load.id}", kind, load.id, "abc") for kind in "pq"), *volts[:1]]

    def _on_branch(self, kinds: str, branch: int, bus: int, *, total: bool = False) -> Iterator[Meter]:
        element = self.network.branches[branch]
        if isinstance(element, Line):
            terminal = 1 if element.bus1.lower() == self.network.nodes.bus_names[bus] else 2
            phases = [phase_name(node) for node in (element.nodes1, element.nodes2)[terminal - 1] if 1 <= node <= 3]
        else:
            terminal, phases = 1, self._phases(bus)
        for kind in kinds:
            for phase in ["abc"] if total else phases:
                yield Meter(f"{kind}.{element.id.removeprefix('line.')}.{phase}", kind, element.id, phase, terminal)

    def _phases(self, bus: int) -> list[str]:
        nodes = self.network.nodes
        numbers = nodes.number[nodes.bus_start[bus] : nodes.bus_start[bus + 1]].tolist()
        return [phase_name(number) for number in numbers if number <= 3]

    def _floats(self, bus: int) -> bool:
        return bool(self.circuit.floating[self.network.nodes.bus_start[bus]] >= 0)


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
        self._n_load_legs = int(network.legs.start[len(feeder.loads)])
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
        legs, errors, loads, pv = self.network.legs, self._errors, slice(self._n_load_legs), self._pv_legs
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
