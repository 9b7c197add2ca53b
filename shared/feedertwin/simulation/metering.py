"""A utility's usual meters on any feeder."""

import math
from collections.abc import Iterator

import numpy as np

from feedertwin.errors import InputError
from feedertwin.estimation.telemetry import Meter
from feedertwin.network.elements import Line
from feedertwin.network.feeder import Feeder
from feedertwin.network.network import Network
from feedertwin.network.nodes import phase_name, phase_pairs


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
            phases = phase_pairs(phases)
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
