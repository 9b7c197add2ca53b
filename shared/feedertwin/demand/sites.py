"""Where on the feeder an element's customers are connected, and which of the model's loads they stand for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from feedertwin.network.elements import Capacitor, Connection, Line, Load, Reactor, Transformer, Winding
from feedertwin.network.feeder import Feeder
from feedertwin.network.nodes import NodeIndex
from feedertwin.network.windings import winding_volts
from feedertwin.numerics.arrays import ints

_PHASES = 1, 2, 3
_NEUTRAL = 4
_MEDIUM_VOLTAGE_V = 1000.0
# How converters of ANEEL's BDGD name the transformer whose code is {}.
_CONVERTED_NAMES = "transformer.{}", "transformer.trf_{}a", "transformer.trf_{}"


@dataclass(frozen=True)
class Site:
    """`load` is a pattern without power, or the model's own load if that is the element."""

    element: str
    load: Load

    @property
    def is_own_load(self) -> bool:
        return self.element == self.load.id

    def masks(self) -> list[int]:
        """By leg, one bit for each phase that it touches."""
        return [sum(1 << node - 1 for node in set(leg) if node in _PHASES) for leg in self.load._legs]


class Sites:
    def __init__(self, feeder: Feeder) -> None:
        self.feeder = feeder
        self._loads = {load.id: load for load in feeder.loads}
        self._transformers = {unit.id: unit for unit in feeder.transformers}
        self._coils: dict[str, list[tuple[Transformer, Winding]]] = {}
        for unit in feeder.transformers:
            for winding in _secondaries(unit):
                self._coils.setdefault(winding.bus.lower(), []).append((unit, winding))

    def find(self, element: str) -> Site | str:
        """The site, or why there is none."""
        if element in self._loads:
            return Site(element, self._loads[element])
        for name in (element, *(pattern.format(element) for pattern in _CONVERTED_NAMES)):
            if unit := self._transformers.get(name):
                return self._secondary(unit) if _secondaries(unit) else "not a distribution transformer"
        kind, _, name = element.partition(".")
        if kind == "bus" and name in self._nodes.bus_index:
            return self._bus(name)
        if element in self.feeder._by_id:
            return "not a transformer, load or bus"
        return "unknown element"

    def _secondary(self, unit: Transformer) -> Site:
        """Single-phase units that feed one bus are a bank, whose phases are open to the customers of each."""
        bus = _secondaries(unit)[0].bus
        star: dict[int, tuple[int, float]] = {}
        ring: dict[int, float] = {}
        for member, winding in self._coils[bus.lower()]:
            ends, kv = (*winding.nodes, 0)[: member.phases + 1], winding_volts(member, winding) / 1e3
            phases = [node for node in ends if node in _PHASES]
            returns = [node for node in ends if node not in _PHASES]
            if returns and (winding.connection == "wye" or member.phases == 1):
                star |= dict.fromkeys(phases, (returns[0], kv))
            else:
                ring |= dict.fromkeys(phases, kv if winding.connection == "delta" or member.phases == 1 else winding.kv)
        if star:
            neutral, kv = star[min(star)]
            return Site(unit.id, _pattern(unit.name, bus, sorted(star), "wye", neutral, kv))
        return Site(unit.id, _pattern(unit.name, bus, sorted(ring), "delta", 0, ring.get(min(ring, default=0))))

    def _bus(self, name: str) -> Site:
        """A customer at medium voltage has its own transformer, nearly always with a delta primary."""
        nodes, bus = self._nodes, self._nodes.bus_index[name]
        numbers = nodes.number[nodes.bus_start[bus] : nodes.bus_start[bus + 1]].tolist()
        phases = [number for number in numbers if number in _PHASES]
        medium = nodes.bus_base_v[bus] > _MEDIUM_VOLTAGE_V
        connection: Connection = "delta" if medium and len(phases) > 1 else "wye"
        neutral = _NEUTRAL if _NEUTRAL in numbers and not medium else 0
        return Site(f"bus.{name}", _pattern(name, name, phases, connection, neutral, None))

    @cached_property
    def _nodes(self) -> NodeIndex:
        return NodeIndex.build(self.feeder)

    def replaced(self, sites: list[Site]) -> set[str]:
        """The model's loads on these buses and behind these transformers, but for those with customers of their own."""
        buses = {site.load.bus.lower() for site in sites if site.element.startswith("bus.")}
        secondaries = [site.load.bus.lower() for site in sites if site.element.startswith("transformer.")]
        if secondaries and self._loads:
            buses |= self._behind(secondaries)
        own = {site.element for site in sites if site.is_own_load}
        return {name for name, load in self._loads.items() if load.bus.lower() in buses} - own

    def _behind(self, secondaries: list[str]) -> set[str]:
        """By voltage level rather than by a tree, so that a secondary grid with several supplies ends at them."""
        feeder, index = self.feeder, self._nodes.bus_index
        series: list[Line | Reactor | Capacitor] = [*feeder.lines, *feeder.reactors, *feeder.capacitors]
        pairs = [(branch.bus1, branch.bus2) for branch in series if branch.bus2 and branch.closed]
        steps = []
        for unit in feeder.transformers:
            high = max(unit.windings, key=lambda winding: winding.kv)
            steps += [(high.bus, winding.bus) for winding in _secondaries(unit)]
            pairs += [(high.bus, winding.bus) for winding in unit.windings if winding.kv == high.kv]
        level, down = (
            ints([[index[bus.lower()] for bus in pair] for pair in both]).reshape(-1, 2).T for both in (pairs, steps)
        )
        graph = coo_array((np.ones(level.shape[1], bool), (level[0], level[1])), shape=(len(index), len(index)))
        section = connected_components(graph, directed=False)[1]
        reached = np.zeros(len(index), dtype=bool)
        new = section[[index[bus] for bus in secondaries]]
        while len(new):
            reached[new] = True
            new = section[down[1][reached[section[down[0]]] & ~reached[section[down[1]]]]]
        return {name for name, behind in zip(index, reached[section].tolist(), strict=True) if behind}


def _secondaries(unit: Transformer) -> list[Winding]:
    """The windings of lowest voltage. A regulator has none."""
    low, high = min(w.kv for w in unit.windings), max(w.kv for w in unit.windings)
    return [winding for winding in unit.windings if winding.kv == low < high]


def _pattern(name: str, bus: str, phases: list[int], connection: Connection, neutral: int, kv: float | None) -> Load:
    """A bill is energy that was really drawn, so the load keeps its power at any voltage that a feeder runs at."""
    nodes = tuple(phases)
    return Load(
        name,
        bus=bus,
        p_kw=0.0,
        nodes=nodes,
        connection=connection,
        neutral=neutral,
        leg_kv=kv,
        v_min_pu=0.7,
        v_max_pu=1.3,
    )
