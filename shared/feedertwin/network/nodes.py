"""Numbering of buses and nodes, and their voltage bases."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from feedertwin.network.elements import Nodes, Transformer, Winding
from feedertwin.network.feeder import Feeder
from feedertwin.numerics.arrays import Floats, Ints, Values, ints, pointers

GROUND = -1
PHASE_NUMBERS = {"a": 1, "b": 2, "c": 3, "n": 4}
_PHASE_NAMES = {number: name for name, number in PHASE_NUMBERS.items()}


def phase_name(number: int) -> str:
    return _PHASE_NAMES.get(number) or str(number)


def phase_pairs(phases: list[str]) -> list[str]:
    """What the line voltages are called: ab, bc and ca of three phases, one pair of two, and none of one."""
    return [one + other for one, other in zip(phases, phases[1:] + phases[: max(len(phases) - 2, 0)], strict=False)]


@dataclass(frozen=True, eq=False)
class NodeIndex:
    """Every conductor that exists, bus by bus. Bus names are in lower case."""

    bus_names: list[str]
    bus_index: dict[str, int]
    bus_base_v: Floats
    bus_start: Ints
    bus: Ints
    number: Ints

    @classmethod
    def build(cls, feeder: Feeder) -> "NodeIndex":
        numbers: dict[str, set[int]] = {}
        for bus, nodes in _terminals(feeder):
            numbers.setdefault(bus.lower(), set()).update(nodes)
        listed = [bus.name.lower() for bus in feeder.buses]
        names = [name for name in dict.fromkeys([*listed, *numbers]) if name in numbers]
        per_bus = [sorted(numbers[name] - {0}) for name in names]
        counts = [len(nodes) for nodes in per_bus]
        bases = _bases_kv(feeder)
        return cls(
            bus_names=names,
            bus_index={name: i for i, name in enumerate(names)},
            bus_base_v=np.array([1e3 * bases.get(name, 1.0) for name in names]),
            bus_start=pointers(counts),
            bus=np.repeat(np.arange(len(names)), counts),
            number=ints([number for nodes in per_bus for number in nodes]),
        )

    def __len__(self) -> int:
        return len(self.bus)

    @cached_property
    def base_v(self) -> Floats:
        return self.bus_base_v[self.bus]

    @cached_property
    def labels(self) -> tuple[Values, Values]:
        """Each node's bus and phase, by name."""
        phases = np.array([phase_name(number) for number in self.number.tolist()], dtype=object)
        buses = np.array(self.bus_names, dtype=object)[self.bus]
        buses.flags.writeable = phases.flags.writeable = False  # every table shares them
        return buses, phases

    def buses(self, names: list[str]) -> Ints:
        return ints([self.bus_index[name.lower()] for name in names])

    def find(self, buses: Ints, numbers: Ints) -> Ints:
        """The nodes with these numbers on these buses (broadcast together); GROUND for 0 or a node that is absent."""
        wanted = (buses << 16) | numbers
        at = np.minimum(np.searchsorted(self._keys, wanted), len(self) - 1)
        return np.where(self._keys[at] == wanted, at, GROUND)

    @cached_property
    def _keys(self) -> Ints:
        return (self.bus << 16) | self.number


def _terminals(feeder: Feeder) -> Iterator[tuple[str, Nodes]]:
    for source in feeder.sources:
        yield source.bus, (*source.nodes, source.neutral)
    for transformer in feeder.transformers:
        for winding in transformer.windings:
            unused = winding.connection == "delta" and transformer.phases > 2
            yield winding.bus, winding.nodes[: transformer.phases] if unused else winding.nodes
    for group in (feeder.lines, feeder.reactors, feeder.capacitors):
        for branch in group:
            yield branch.bus1, branch.nodes1
            yield branch.bus2 or branch.bus1, branch.nodes2
    for device in (*feeder.loads, *feeder.generators):
        yield device.bus, (*device.nodes, device.neutral if device.connection == "wye" else 0)


def source_kv_ln(kv: float, n_phases: int) -> float:
    return kv if n_phases == 1 else kv / (2 * math.sin(math.pi / n_phases))


def _winding_kv_ln(transformer: Transformer, winding: Winding) -> float:
    between_phases = transformer.phases > 1 or sum(1 <= node <= 3 for node in winding.nodes) == 2
    return winding.kv / math.sqrt(3) if between_phases else winding.kv


def _bases_kv(feeder: Feeder) -> dict[str, float]:
    """A bus without a base takes its neighbour's across a line or a regulator, or else its winding's rating."""
    bases = {bus.name.lower(): bus.base_kv_ln for bus in feeder.buses if bus.base_kv_ln}
    for source in feeder.sources:
        bases.setdefault(source.bus.lower(), source_kv_ln(source.kv, len(source.nodes)))
    same_level = [(b.bus1, b.bus2) for g in (feeder.lines, feeder.reactors, feeder.capacitors) for b in g if b.bus2]
    rated = []
    for transformer in sorted(feeder.transformers, key=lambda t: -t.phases):
        first = transformer.windings[0]
        same_level += [(first.bus, w.bus) for w in transformer.windings[1:] if w.kv == first.kv]
        rated += [(w.bus.lower(), _winding_kv_ln(transformer, w)) for w in transformer.windings]
    neighbours: dict[str, list[str]] = {}
    for one, other in same_level:
        neighbours.setdefault(one.lower(), []).append(other.lower())
        neighbours.setdefault(other.lower(), []).append(one.lower())

    def spread(queue: deque[str]) -> None:
        while queue:
            bus = queue.popleft()
            for other in neighbours.get(bus, ()):
                if other not in bases:
                    bases[other] = bases[bus]
                    queue.append(other)

    spread(deque(bases))
    for bus, kv in rated:
        if bus not in bases:
            bases[bus] = kv
            spread(deque([bus]))
    return bases
